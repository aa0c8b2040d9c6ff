"""The level of each diagnostic test at n = 500, and its power against the fault that it names.

Run as ``python -m tests.studies.diagnostic_tests``.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import marreg
from tests.studies.common import Study, flagged, print_table

ROWS, CLUSTERS, LEVEL = 500, 100, 0.05
ERRORS = {  # of mean 0 and variance 1
    "normal": lambda rng, n: rng.normal(size=n),
    "lognormal": lambda rng, n: (rng.lognormal(size=n) - np.e**0.5) / np.sqrt(np.e**2 - np.e),
    "t(3)": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
}
DIAGNOSTICS = [
    "mean function",
    "error spread",
    "error shape",
    "one-step vs least squares",
    "missingness",
    "propensity model",
]
SPECIFICATION = ["specification: mean", "specification: share", "specification: 15 shares"]


@dataclass(frozen=True)
class Design:
    """y = 2x - u + d / 2 + error, with x uniform, u normal and d a dummy that is 1 on 30%."""

    errors: str = "normal"
    intercept: bool = True
    slope: float = 1.0  # of the log odds of a response, in x
    survey: bool = False  # clusters of 5 that share u and part of the error; unequal weights
    curvature: float = 0.0  # an omitted x**2
    spread: float = 0.0  # the slope of the errors' log standard deviation in x
    mirrored: bool = False  # the errors change sign where x > 0
    bend: float = 0.0  # an omitted x**2 in the log odds of a response

    def fit(self, rng):
        x, u, d = rng.uniform(-1, 1, ROWS), rng.normal(size=ROWS), rng.random(ROWS) < 0.3
        errors, options, fit_options = ERRORS[self.errors](rng, ROWS), {}, {}
        if self.survey:
            groups = np.arange(ROWS) % CLUSTERS
            u, errors = u[groups], errors + rng.normal(0, 0.5, CLUSTERS)[groups]
            options = {"sample_weights": rng.uniform(1, 4, ROWS)}
            fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        errors *= np.exp(self.spread * x) * np.where(self.mirrored & (x > 0), -1, 1)
        y = 2 * x - u + d / 2 + self.curvature * x**2 + errors
        y[rng.random(ROWS) > expit(self.slope * x + self.bend * (x**2 - 1 / 3))] = np.nan
        exog = np.column_stack([x, u, d, np.ones(ROWS)][: 3 + self.intercept])
        return marreg.MARNonlinearRegression(y, exog, **options).fit(**fit_options)


NULLS = {
    f"{errors}{label}": Design(errors, **options)
    for label, options in {
        "": {},
        ", flat": {"slope": 0.0},
        ", no intercept": {"intercept": False},
        ", survey": {"slope": 0.0, "survey": True},
    }.items()
    for errors in ("normal", "lognormal")
} | {"t(3)": Design("t(3)")}
FAULTS = [
    ("mean function", "omitted 0.8 x^2", Design(curvature=0.8)),
    ("error spread", "sd exp(0.4 x)", Design(spread=0.4)),
    ("error spread", "sd exp(0.8 x)", Design(spread=0.8)),
    ("error shape", "errors mirrored where x > 0", Design(mirrored=True)),
    ("one-step vs least squares", "sd exp(0.4 x)", Design(spread=0.4)),
    ("one-step vs least squares", "sd exp(0.8 x)", Design(spread=0.8)),
    ("one-step vs least squares", "errors mirrored where x > 0", Design(mirrored=True)),
    ("missingness", "log odds 0.6 x", Design(slope=0.6)),
    ("propensity model", "omitted 1.5 x^2", Design(bend=1.5)),
    ("specification: mean", "omitted 0.8 x^2", Design(curvature=0.8)),
    ("specification: share", "sd exp(0.8 x)", Design(spread=0.8)),
    ("specification: 15 shares", "sd exp(0.8 x)", Design(spread=0.8)),
]


def p_values(res, tests):
    found = pd.Series(np.nan, tests)
    if set(tests) & set(DIAGNOSTICS):
        table = res.diagnostics().summary_frame()
        # A step that the fit itself has rejected counts as a rejection.
        found = table["pvalue"].mask(table["detail"].str.contains("is used instead"), 0.0)
    functionals = (res.mean, lambda: res.cdf(1.7), lambda: res.cdf(np.linspace(-2.5, 3, 15)))
    for name, functional in zip(SPECIFICATION, functionals, strict=True):
        if name in tests:
            found[name] = functional().specification_test().pvalue
    return {name: found[name] for name in tests}


def rejections(study, design, tests, reps):
    """1 for a rejection, and NaN where a test does not apply."""

    def analyse(res):
        return pd.DataFrame({"estimate": p_values(res, tests)})

    values = study.run(design.fit, analyse, 0.0, reps).estimates
    return (values < LEVEL).astype(float).where(values.notna())


def cell(rejected, lowest=0.0, highest=100.0):
    """In percent; with the number of runs, where the test did not apply in 5% or more."""
    if rejected.count() < 2:
        return "n/a"
    rate = round(100 * rejected.mean(), 1)
    runs = f" of {rejected.count()}" if rejected.count() < 0.95 * len(rejected) else ""
    return f"{flagged(str(rate), lowest <= rate <= highest)} ({100 * rejected.sem():.1f}){runs}"


def level(study):
    tests = DIAGNOSTICS + SPECIFICATION

    def row(name, design):
        rejected = rejections(study, design, tests, 1000)
        cells = {test: cell(rejected[test], 3, 7) for test in tests}
        return [name, *(cells | ({"missingness": "not null"} if design.slope else {})).values()]

    print_table(["errors, design", *tests], (row(*item) for item in NULLS.items()))


def power(study):
    def row(test, fault, design):
        cells = [
            "no fault"
            if errors == "normal" and (design.mirrored or test.startswith("one-step"))
            else cell(rejections(study, replace(design, errors=errors), [test], 200)[test])
            for errors in ("normal", "lognormal")
        ]
        return [test, fault, *cells]

    print_table(["test", "fault", "normal", "lognormal"], (row(*item) for item in FAULTS))


if __name__ == "__main__":
    Study(__doc__, seed=2026).main(level, power)
