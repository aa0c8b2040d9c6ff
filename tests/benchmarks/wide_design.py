"""A factor with 500 levels on 500,000 rows: python -m tests.benchmarks.wide_design

Each analysis runs once, in a process of its own, whose peak memory includes Python and the data.
Times are CPU seconds from the frame to the result, with the default checks on.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
import statsmodels.formula.api as smf

from marreg import MARNonlinearRegression
from tests.benchmarks.speed import FORMULA, make_data
from tests.studies.common import flagged, print_table

ROWS, LEVELS, MOST_GB = 500_000, 500, 4
WIDE = FORMULA + " + C(g)"


def ours(data):
    return MARNonlinearRegression(WIDE, data=data).fit().mean().std_err


def summarised(data):
    return str(MARNonlinearRegression(WIDE, data=data).fit().mean().summary())


def peer(data):
    return smf.ols(WIDE, data).fit().predict(data).mean()


def cost(analysis, skewed):
    rng, data = np.random.default_rng(1), make_data(ROWS, skewed)
    data["g"] = rng.integers(LEVELS, size=ROWS)
    data["y"] += rng.normal(size=LEVELS)[data["g"]]
    start = time.process_time()
    analysis(data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / 1e9 * (1 if sys.platform == "darwin" else 1024)


def cost_alone(analysis, skewed):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(cost, (analysis, skewed))


def main():
    peer_time, peer_peak = cost_alone(peer, False)
    rows = [["`ols`, `predict`", f"{peer_time:.1f}", "1", f"{peer_peak:.1f}"]]
    for errors in ("normal", "skewed"):
        taken, peak = cost_alone(ours, errors == "skewed")
        ratio = flagged(f"{taken / peer_time:.2f}", taken <= peer_time)
        memory = flagged(f"{peak:.1f}", peak <= MOST_GB)
        rows.append([f"fit and mean, {errors} errors", f"{taken:.1f}", ratio, memory])
    taken, peak = cost_alone(summarised, True)
    rows.append(["its summary", f"{taken:.1f}", f"{taken / peer_time:.2f}", f"{peak:.1f}"])
    print_table(["work", "seconds", "ratio (at most 1)", f"peak GB (at most {MOST_GB})"], rows)


if __name__ == "__main__":
    main()
