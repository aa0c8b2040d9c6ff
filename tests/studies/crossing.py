"""The crossing test on fresh combinations, for longer than the tests run.

python -m tests.studies.crossing [CPU seconds] [first seed] [part of a relation's name]

Each distinct failure is printed with the plainest combination that still shows it. To repeat one,
call ``RELATIONS[name].check(Analysis(combination))``.
"""

import itertools
import sys
import time
from collections import Counter

from tests.crossing.combinations import PLAINEST
from tests.crossing.known_faults import faults_in
from tests.crossing.relations import RELATIONS


def simplified(name, combination, error):
    """Put back each axis's first option, as long as the same kind of new failure remains."""
    relation = RELATIONS[name]
    for axis, plainest in 2 * list(reversed(PLAINEST.items())):
        simpler = combination.but(**{axis: plainest})
        if simpler.chosen == combination.chosen or faults_in(name, simpler):
            continue
        if simpler.is_meaningful and relation.applies(simpler):
            found = relation.failure(simpler)
            if type(found) is type(error):
                combination, error = simpler, found
    return combination, error


def drawn(first_seed, names):
    for seed in itertools.count(first_seed):
        for name in names:
            for combination in RELATIONS[name].draw(f"{name} {seed}", RELATIONS[name].count):
                yield name, combination


def main(seconds=300, first_seed=0, part=""):
    held, known, new, start = Counter(), Counter(), Counter(), time.process_time()
    for name, combination in drawn(int(first_seed), [name for name in RELATIONS if part in name]):
        if time.process_time() - start > float(seconds):
            break
        error = RELATIONS[name].failure(combination)
        if error is None:
            held[name] += 1
        elif faults := faults_in(name, combination):
            known[faults[0]] += 1
        else:
            combination, error = simplified(name, combination, error)
            failure = f"{name}: {combination}"
            new[failure] += 1
            if new[failure] == 1:
                print(f"{failure}\n    {type(error).__name__}: {str(error)[:300]}", flush=True)
    for title, counts in {"Held": held, "Known faults": known, "New failures": new}.items():
        print(f"\n{title}: {counts.total():,}")
        for what, count in counts.most_common():
            print(f"{count:7,}  {what}")
    return new.total() > 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
