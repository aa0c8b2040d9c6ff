"""`regression()` against statsmodels: python -m tests.benchmarks.regressions

Each time is the least CPU time of a few repeats, from the frame to the standard errors, with the
default checks on. Half of the responses are missing, and the regression omits two covariates.
"""

import time
import tracemalloc

import numpy as np
import statsmodels.formula.api as smf

from marreg import MARNonlinearRegression
from tests.benchmarks.speed import FORMULA, MILLION, make_data
from tests.studies.common import flagged, print_table

SMALLER, LEVELS = "y ~ x1 + x2 + x3", 500


def balanced(data, terms="", **options):
    res = MARNonlinearRegression(FORMULA + terms, data=data).fit(estimator="balanced")
    return res.regression(SMALLER + terms, **options).bse


def least_squares(data, terms=""):
    return smf.ols(FORMULA + terms, data).fit().predict(data).mean()


def compared(work, ours, peer_name, peer, most, repeats):
    best = [np.inf, np.inf]
    for _ in range(repeats):
        for position, task in enumerate((ours, peer)):
            start = time.process_time()
            task()
            best[position] = min(best[position], time.process_time() - start)
    ratio = best[0] / best[1]
    shown = flagged(f"{ratio:.2f}", ratio <= most)
    return [work, f"{best[0]:.2f}", f"{peer_name}: {best[1]:.2f}", shown, most]


def peak_megabytes(task):
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:,.0f} MB"


def rows():
    peer, large = "`ols`, `predict`", make_data(MILLION, skewed=True)
    work = "least squares, a million rows"
    yield compared(work, lambda: balanced(large), peer, lambda: least_squares(large), 8, 3)

    data, rng = make_data(100_000, skewed=True), np.random.default_rng(1)
    whole = data.assign(y=data.eval("x1 - x2 / 2 + x3 / 4") + rng.gamma(3, size=len(data)) / 3**0.5)
    yield compared(
        "the median, 100,000 rows",
        lambda: balanced(data, quantile=0.5),
        "`QuantReg`, nothing missing",
        lambda: smf.quantreg(SMALLER, whole).fit(0.5).bse,
        2,
        3,
    )

    wide = data.assign(g=rng.integers(LEVELS, size=len(data)))
    ours, theirs = (lambda: balanced(wide, " + C(g)")), (lambda: least_squares(wide, " + C(g)"))
    work = f"{LEVELS} fixed effects, 100,000 rows"
    yield compared(work, ours, peer, theirs, 2, 1)
    yield ["its peak memory", peak_megabytes(ours), peak_megabytes(theirs), "", ""]


if __name__ == "__main__":
    print_table(["work", "seconds", "peer", "ratio", "at most"], rows())
