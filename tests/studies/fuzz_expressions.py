"""Generated formulas and expressions, against NumPy and pandas, for longer than the tests run.

python -m tests.studies.fuzz_expressions [CPU seconds] [first seed]
"""

import itertools
import sys
import time
import traceback
from collections import Counter

from tests import generated_expressions as generated


def main(seconds=300, first_seed=0):
    frames, checks = generated.frames(), [*generated.CHECKS, generated.check_mistyped]
    failures, start = Counter(), time.process_time()
    for seed in itertools.count(first_seed):
        if time.process_time() - start > seconds:
            break
        check, depth = checks[seed % len(checks)], 1 + seed % 4
        try:
            generated.run(check, seed, frames, depth)
        except Exception as error:
            cause = error.__cause__ or error.__context__ or error
            place = traceback.extract_tb(cause.__traceback__)[-1]
            kind = (check.__name__, type(cause).__name__, place.name)
            failures[kind] += 1
            if failures[kind] <= 3:
                print(f"seed {seed}, depth {depth}, {kind}: {str(error)[:300]!r}", flush=True)
    print(f"{seed - first_seed:,} cases, {failures.total():,} failures")
    return failures.total() > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
