"""One option from each axis of the table, and how such combinations are drawn."""

import random
from functools import cached_property

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.crossing.options import OPTIONS, REFUSALS

PLAINEST = {axis: next(iter(options)) for axis, options in OPTIONS.items()}
AXES_REDRAWN, MOST_REDRAWS = 4, 200_000


class Combination:
    """Each axis is an attribute that holds its option's name. An axis left out has its first."""

    def __init__(self, **chosen):
        self.chosen = PLAINEST | chosen
        vars(self).update(self.chosen)

    def __repr__(self):
        unusual = [
            f"{axis}={name!r}" for axis, name in self.chosen.items() if name != PLAINEST[axis]
        ]
        return f"Combination({', '.join(unusual)})"

    @cached_property
    def options(self):
        return [OPTIONS[axis][name] for axis, name in self.chosen.items()]

    def but(self, **changes):
        return Combination(**self.chosen | changes)

    def fact(self, name, default=None):
        """What any of the chosen options says under this name."""
        return next((each.facts[name] for each in self.options if name in each.facts), default)

    @property
    def is_meaningful(self):
        return all(option.needs(self) for option in self.options if option.needs)

    @property
    def refusals(self):
        return [refusal for refusal in REFUSALS.values() if refusal.covers(self)]


def combinations(key, conditions):
    """A strategy for meaningful combinations that meet the conditions; give the rarest first.

    Hypothesis supplies only the entropy. Its `sampled_from` favours first entries and near repeats,
    and its filters give up on rare conditions, so few of its draws would cross several options.
    """
    conditions = [*conditions, lambda combination: combination.is_meaningful]

    def search(entropy):
        rng = random.Random(key.encode() + entropy)
        found = Combination(**{axis: any_option(axis, rng) for axis in OPTIONS})
        for k, condition in enumerate(conditions):
            found = redrawn_until(condition, conditions[:k], found, rng)
        return found

    return st.binary(min_size=23, max_size=23).map(search)


def any_option(axis, rng):
    return rng.choices(list(OPTIONS[axis]), [each.often for each in OPTIONS[axis].values()])[0]


def redrawn_until(condition, kept, combination, rng):
    """Redraw a few axes at a time, and never give up a condition that is to be kept."""
    for _ in range(MOST_REDRAWS):
        if condition(combination):
            return combination
        axes = rng.sample(list(OPTIONS), AXES_REDRAWN)
        other = combination.but(**{axis: any_option(axis, rng) for axis in axes})
        if all(holds(other) for holds in kept):
            combination = other
    raise LookupError(f"No combination meets the conditions; the search ended at {combination}.")


def draw(key, count, *conditions):
    """The same `key` gives the same combinations."""
    drawn = []

    @seed(key)
    @settings(
        max_examples=count,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(combinations(key, conditions))
    def collect(combination):
        drawn.append(combination)

    collect()
    return drawn
