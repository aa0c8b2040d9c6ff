"""The contest for the coefficients of a regression that omits the variables behind the hiding.

Run as ``python -m tests.studies.contest_regressions``.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

import marreg
from marreg.fitting.estimating_equations.mean_equation import solve_mean
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.inputs.specification.family_argument import read_family
from tests.studies import contest_designs as designs
from tests.studies.common import print_table
from tests.studies.contest import SIZES, settings, typical_and_worst
from tests.studies.replicates import PairedStudy, covered, entries, log_error_ratio, squared_errors

RUNS = {"least_squares": (400, 100), "logit": (40, 12), "median": (40, 16)}  # at each of SIZES
LEVEL = 0.5
COUNTS = ("NMES1988",)  # whose median sits on a heap, where errors are often exactly 0


@dataclass(frozen=True)
class Table:
    """One kind of regression on one data set. The logit is of lying above the median."""

    kind: str
    name: str

    @property
    def right(self):
        return " + ".join(designs.DATA_SETS[self.name][1].split(" + ")[2:])

    @property
    def cut(self):
        return designs.population(self.name).iloc[:, 0].median()

    def design(self, frame):
        return patsy.dmatrix(self.right, frame, return_type="dataframe")

    def plain(self, frame, y):
        """By statsmodels, with nothing hidden."""
        design = self.design(frame)
        if self.kind == "median":
            return sm.QuantReg(y, design).fit(LEVEL)
        if self.kind == "logit":
            return sm.GLM(1.0 * (y > self.cut), design, sm.families.Binomial()).fit(cov_type="HC0")
        return sm.OLS(y, design).fit(cov_type="HC3")

    def ours(self, trial, **model):
        fitted = marreg.MARNonlinearRegression(trial.formula, trial.frame, **model)
        res = (
            fitted.fit("ols", estimator="aipw", check=False)
            if model
            else fitted.fit(estimator="balanced")
        )
        if self.kind == "logit":
            return res.regression(
                f"I({trial.response} > {self.cut}) ~ {self.right}", family="binomial"
            )
        level = LEVEL if self.kind == "median" else None
        return res.regression(f"{trial.response} ~ {self.right}", quantile=level)

    def oracle(self, trial):
        """AIPW with least squares and the true chances of response."""
        if self.kind == "median":
            return self.ours(trial, propensity=trial.propensity).params
        y, seen, design = trial.shown, trial.seen, self.design(trial.frame)
        chi = designs.least_squares(sm.add_constant(trial.covariates), y, seen)
        if self.kind == "logit":
            errors = np.sort((y - chi)[seen])
            y, chi = y > self.cut, 1 - errors.searchsorted(self.cut - chi, "right") / len(errors)
        pseudo = chi + np.where(seen, y - chi, 0) / trial.propensity
        family = read_family("binomial" if self.kind == "logit" else None)
        regressors = Regressors.of(design.to_numpy(), list(design))
        return pd.Series(
            solve_mean(regressors, np.ones(len(y)), pseudo, family).params, list(design)
        )

    def __call__(self, trial):
        ours, plain = self.ours(trial), self.plain(trial.frame, trial.complete)
        best, row = self.oracle(trial), {}
        row |= entries([f"oracle {name}" for name in best.index], best)
        for who, result in (("balanced", ours), ("complete", plain)):
            names = [f"{who} {name}" for name in result.params.index]
            row |= entries(names, result.params, *np.asarray(result.conf_int()).T)
        return row

    @property
    def __name__(self):
        return self.kind


@cache
def truths(table):
    data = designs.population(table.name)
    return table.plain(data, data.iloc[:, 0].to_numpy(float)).params


def cells(study, kind, n):
    """For each setting and coefficient, the log ratio of errors, and the two coverages."""
    ratios, coverages = {}, {}
    for setting in settings(n):
        if kind == "median" and setting.name in COUNTS:
            continue
        table = Table(kind, setting.name)
        runs = setting.runs(study, table, RUNS[kind][SIZES.index(n)])
        for name, truth in truths(table).items():
            errors = (
                squared_errors(runs, f"{who} {name}", truth) for who in ("balanced", "oracle")
            )
            ratios[setting, name] = log_error_ratio(*errors)
            own, plain = (covered(runs, f"{who} {name}", truth) for who in ("balanced", "complete"))
            coverages[setting.name, setting.mechanism, name] = own.mean(), plain.mean()
    return ratios, pd.DataFrame(coverages, ["own", "complete"]).T


def report(study, kind):
    def row(n):
        ratios, coverages = cells(study, kind, n)
        worst = max(ratios, key=lambda key: ratios[key][0])
        by_data = coverages["own"].groupby(level=0).mean()
        return [
            f"{n:,}",
            len(ratios),
            *typical_and_worst(ratios),
            f"{worst[0].name}: {worst[1]}",
            *(f"{each:.3f}" for each in coverages.mean()),
            f"{by_data.idxmin()}: {by_data.min():.2f}",
        ]

    header = ["n", "cells", "typical", "worst", "worst cell", "covers", "complete sample", "lowest"]
    print_table(header, map(row, SIZES))


def least_squares(study):
    report(study, "least_squares")


def logit(study):
    report(study, "logit")


def median(study):
    report(study, "median")


if __name__ == "__main__":
    PairedStudy(__doc__, seed=2718).main(least_squares, logit, median)
