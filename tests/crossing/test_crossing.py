"""Options drawn from one table, against relations that hold whatever the combination.

`tests/studies/crossing.py` draws many more.
"""

from functools import cache, partial

import pytest

from tests.crossing.combinations import draw
from tests.crossing.known_faults import KNOWN_FAULTS, faults_in
from tests.crossing.options import OPTIONS
from tests.crossing.relations import RELATIONS

ANY_RELATION = "row_order"  # which applies to every supported combination
DRAWS_FOR_A_FAULT = 30


@cache
def drawn_for(name):
    return RELATIONS[name].draw(name, RELATIONS[name].count)


def assert_holds(name, combinations, count):
    """`count` must be compared to the end. Any other, refused or wrong, must be a known fault."""
    held, new = 0, {}
    for combination in combinations:
        error = RELATIONS[name].failure(combination)
        held += error is None
        if error is not None and not faults_in(name, combination):
            new[combination] = error
        if held == count:
            break
    if new:
        listed = "\n".join(f"{combination}\n    {error!r}" for combination, error in new.items())
        raise AssertionError(f"{name} fails for\n{listed}") from next(iter(new.values()))
    assert held == count


@pytest.mark.parametrize("name", RELATIONS)
def test_relation_holds(name):
    assert_holds(name, drawn_for(name), RELATIONS[name].count)


def test_options_that_chance_left_out():
    def should_work(name, combination):
        return not combination.refusals and not faults_in(name, combination)

    used = {
        choice
        for name, relation in RELATIONS.items()
        for combination in drawn_for(name)[: relation.count]
        if should_work(name, combination)
        for choice in combination.chosen.items()
    }
    for choice in sorted({(axis, name) for axis in OPTIONS for name in OPTIONS[axis]} - used):

        def has_it(c, choice=choice):
            return choice in c.chosen.items()

        extra = draw(str(choice), 1, has_it, partial(should_work, ANY_RELATION))
        assert_holds(ANY_RELATION, extra, 1)


@pytest.mark.parametrize("name", [name for name, f in KNOWN_FAULTS.items() if not f.is_rare])
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="listed in known_faults.py")
def test_known_fault_is_mended(name):
    fault = KNOWN_FAULTS[name]
    broken = fault.relations[0] if fault.relations else ANY_RELATION

    def shows_it_alone(c):
        return RELATIONS[broken].applies(c) and faults_in(broken, c) == [name]

    for attempt in range(DRAWS_FOR_A_FAULT):
        (combination,) = draw(f"{name} {attempt}", 1, fault.concerns, shows_it_alone)
        assert RELATIONS[broken].failure(combination) is None, combination
