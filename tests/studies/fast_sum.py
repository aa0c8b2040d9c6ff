"""The accuracy of algorithm="auto" against the plain double sum, where fast routes tend to break.

Run `python -m tests.studies.fast_sum`. It exits with status 1 if any case misses a target.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from marreg import MARNonlinearRegression
from marreg.exceptions import MarregWarning

# For smooth h and for the rest: the error in standard errors, and that of the standard error.
TARGETS = {True: (0.001, 0.01), False: (0.05, 0.03)}
# The true error may be three times the reported one, wherever it exceeds a fifth of its target.
MOST_UNDERSTATEMENT = 3

ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "t1.5": lambda rng, n: rng.standard_t(1.5, n),
}


@dataclass(frozen=True)
class Case:
    name: str
    h: Callable
    smooth: bool = False
    errors: str = "normal"
    levels: int | None = None  # of x, with the rows sorted by it
    integers: bool = False
    formula: str = "y ~ x"
    by: str | None = None
    weighted: bool = False


def x_exp_xy(x, y):
    return x["x"] * np.exp(x["x"] * y)


def logistic(x, y):
    return expit(3 * (y - x["x"]))


def above_x(x, y):
    return y > x["x"]


def excess(x, y):
    return np.maximum(y - x["x"], 0)


CASES = [
    Case("x exp(xy)", x_exp_xy, smooth=True),
    Case("x exp(xy), lognormal errors", x_exp_xy, smooth=True, errors="lognormal"),
    Case("x exp(xy), groups by x", x_exp_xy, smooth=True, by="band"),
    Case("y^2, t1.5 errors", lambda x, y: y**2, smooth=True, errors="t1.5"),
    Case("logistic, t3 errors", logistic, smooth=True, errors="t3"),
    Case("logistic, t1.5 errors", logistic, smooth=True, errors="t1.5"),
    Case("logistic, intercept only", logistic, smooth=True, formula="y ~ 1"),
    Case("exp(y) on 0.1% of rows", lambda x, y: (x["x"] > 0.998) * np.exp(y), smooth=True),
    Case("y > x", above_x),
    Case("y > x, lognormal errors", above_x, errors="lognormal"),
    Case("y > x, t1.5 errors", above_x, errors="t1.5"),
    Case("y > x, survey weights", above_x, weighted=True),
    Case("y > x, groups by x", above_x, by="band"),
    Case("y > x, groups of 16 rows and up", above_x, by="doubling"),
    Case("max(y - x, 0)", excess),
    Case("max(y - x, 0), t1.5 errors", excess, errors="t1.5"),
    Case("floor(y)", lambda x, y: np.floor(y)),
    Case("y > 4.5, about 1 in 2,000", lambda x, y: y > 4.5),
    Case("y > 15, t3 errors", lambda x, y: y > 15, errors="t3"),
    Case("y > 1, intercept only", lambda x, y: y > 1, formula="y ~ 1"),
    Case("y > 3, 4 values of x", lambda x, y: y > 3, levels=4),
    Case("y > 1, 4 values of x, integer y", lambda x, y: y > 1, levels=4, integers=True),
    Case(
        "y >= 3, 10 values of x, integer y, t3 errors",
        lambda x, y: y >= 3,
        levels=10,
        integers=True,
        errors="t3",
    ),
    Case("y, and a jump on 0.1% of rows", lambda x, y: y + 300 * (x["x"] > 0.998) * (y > 2)),
    Case(
        "y, and a spike 0.02 wide, intercept only",
        lambda x, y: y + 50 * (np.abs(y - 0.3) < 0.01),
        formula="y ~ 1",
    ),
]


def simulate(case, n, rng):
    x = rng.uniform(-1, 1, n)
    if case.levels:
        x = np.sort(rng.choice(np.linspace(-1, 1, case.levels), n))
    y = 2 * x + ERRORS[case.errors](rng, n)
    return pd.DataFrame(
        {
            "x": x,
            "y": np.where(rng.random(n) < expit(x), y.round() if case.integers else y, np.nan),
            "band": np.digitize(x, [-0.6, -0.2, 0.2, 0.6]),
            "doubling": np.log2(1 + rng.permutation(n) / 16).astype(int),
            "weight": rng.lognormal(size=n),
        }
    )


def compare(case, n, rng):
    """The worst, over the groups and the estimators, of each of the three measures."""
    weights = "weight" if case.weighted else None
    model = MARNonlinearRegression.from_formula(
        case.formula, simulate(case, n, rng), sample_weights=weights
    )
    res = model.fit()
    fast, exact = (res.functional(case.h, by=case.by, algorithm=name) for name in ("auto", "exact"))
    found, truth = fast.comparison(), exact.comparison()
    usable = truth["std_err"] > 0
    errors = ((found["estimate"] - truth["estimate"]).abs() / truth["std_err"])[usable]
    std_errors = (found["std_err"] / truth["std_err"] - 1).abs()[usable]
    gaps = np.abs(fast.params - exact.params).to_numpy()
    matters = gaps > TARGETS[case.smooth][0] / 5 * exact.bse.to_numpy()
    ratios = gaps[matters] / np.broadcast_to(fast.numerical_error, gaps.shape)[matters]
    return [np.max(np.asarray(each), initial=0.0) for each in (errors, std_errors, ratios)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=6000, help="above 4,500, or both are exact")
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", MarregWarning)
    print("| h and data | error, in standard errors | of the standard error | true / reported |")
    print("|---|---|---|---|")
    misses = 0
    for number, case in enumerate(CASES):
        rng = np.random.default_rng([options.rows, number])
        worst = np.max([compare(case, options.rows, rng) for _ in range(options.runs)], axis=0)
        missed = not (worst <= [*TARGETS[case.smooth], MOST_UNDERSTATEMENT]).all()
        misses += missed
        ratio = f"{worst[2]:.1f}" if worst[2] else ""
        name = case.name + (" (missed)" if missed else "")
        print(f"| {name} | {worst[0]:.2g} | {worst[1]:.2%} | {ratio} |", flush=True)
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
