"""The checks of a fit, as a report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from marreg.diagnostics import missingness_checks, residual_checks
from marreg.diagnostics.dispersion import FOLLOWS_FROM_MEAN
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import (
    MATERIAL_EFFECT,
    MOST_ROWS,
    Check,
    NotApplicable,
    RuleOfThumb,
    Test,
)
from marreg.quantities.fitted_model import FittedModel
from marreg.report import numbers
from marreg.report.layout import Grid
from marreg.report.regression_summary import model_facts, sample_facts
from marreg.report.summary import Summary

_DOUBTFUL_LEVEL = 0.05
_ROBUST = 'report estimator="balanced"'
_MODEL_THE_SPREAD = (
    'refit with "wls" and variance="power" or "~ terms" to model the heteroskedasticity'
)


@dataclass(frozen=True)
class Row:
    name: str
    null: str
    advice: str  # for when the null hypothesis fails
    check: Check

    @property
    def verdict(self) -> str:
        check = self.check
        if isinstance(check, NotApplicable):
            return "n/a"
        if check.fails:
            return "fails"
        if isinstance(check, RuleOfThumb) or check.pvalue >= _DOUBTFUL_LEVEL:
            return "ok"
        return "doubtful" if check.effect > MATERIAL_EFFECT else "slight"

    @property
    def detail(self) -> str:
        if isinstance(self.check, Test):
            return ""
        return self.check.text if isinstance(self.check, RuleOfThumb) else self.check.reason

    @property
    def cells(self) -> list[str]:
        check, figures = self.check, ["", "", ""]
        if isinstance(check, Test):
            pvalue = numbers.probability(check.pvalue)
            figures = [numbers.statistic(check.statistic), str(check.df), pvalue]
        elif isinstance(check, RuleOfThumb):
            figures[0] = f"{check.value:.1%}"
        return [self.name, *figures, self.verdict]

    @property
    def note(self) -> str:
        """The check's note, with advice only if it did not pass."""
        if self.verdict in ("ok", "slight", "n/a"):
            return self.detail and f"{self.name.capitalize()}. {self.detail}"
        parts = [
            f"{self.name.capitalize()}. H0: {self.null}.",
            self.detail,
            f"If not: {self.advice}.",
        ]
        return " ".join(filter(None, parts))

    @property
    def record(self) -> dict[str, object]:
        check = self.check
        test = check if isinstance(check, Test) else None
        figure = check.value if isinstance(check, RuleOfThumb) else math.nan
        return {
            "statistic": test.statistic if test else figure,
            "df": test.df if test else math.nan,
            "pvalue": test.pvalue if test else math.nan,
            "effect": test.effect if test else math.nan,
            "verdict": self.verdict,
            "null": self.null,
            "detail": self.detail,
            "advice": self.advice,
        }


@dataclass(repr=False)
class Diagnostics(Summary):
    """The checks that `marreg.MARRegressionResults.diagnostics` returns; it prints as a summary."""

    rows: Sequence[Row]

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate the checks.

        Returns
        -------
        DataFrame
            A row for each check, with NaN for the numbers that do not apply to it. ``statistic``
            is an F statistic with ``df`` and ``pvalue``, or a share where there is no p-value.
            ``effect`` is the size of the departure, as a correlation. ``verdict`` is "ok",
            "slight", "doubtful", "fails" or "n/a"; ``null``, ``detail`` and ``advice`` are text.
        """
        index = pd.Index([row.name for row in self.rows], name="check")
        return pd.DataFrame([row.record for row in self.rows], index)


def diagnostics_table(fitted_model: FittedModel) -> Diagnostics:
    rows = [*_regression_rows(fitted_model.fit), *_missingness_rows(fitted_model.fit)]
    header = ["check", "F or share", "df", "p-value", "verdict"]
    notes = [row.note for row in rows if row.note]
    if len(fitted_model.fit.sample) > MOST_ROWS:
        notes.append(f"Each test uses at most {MOST_ROWS:,} rows, in a fixed random draw.")
    facts = [*model_facts(fitted_model), *sample_facts(fitted_model.units)]
    grid = Grid(header, [row.cells for row in rows])
    return Diagnostics("MAR Regression Diagnostics", facts, [grid], notes, rows)


def _regression_rows(fit: Fit) -> list[Row]:
    residuals = residual_checks.residual_checks(fit)
    if "additive errors" not in fit.law.assumptions:
        return _family_rows(fit, residuals)
    if "independent errors" not in fit.law.assumptions and not fit.theta.improved:
        residuals = replace(residuals, spread=FOLLOWS_FROM_MEAN, shape=FOLLOWS_FROM_MEAN)
    errors, remedy = "errors", _MODEL_THE_SPREAD
    if "modelled spread" in fit.law.assumptions:
        errors, remedy = "standardised errors", "try other terms or another form in variance="
    return [
        Row(
            "mean function",
            "the residuals have mean zero at all values of the covariates",
            f"add terms or transform the response, or {_ROBUST}",
            residuals.mean,
        ),
        Row(
            "error spread",
            f"the {errors}' spread does not depend on the covariates",
            f"{remedy}, take the logarithm of the response, or {_ROBUST}",
            residuals.spread,
        ),
        Row(
            "error shape",
            f"the {errors}' skewness does not depend on the covariates",
            f"transform the response, or {_ROBUST}",
            residuals.shape,
        ),
        Row(
            "one-step vs least squares",
            "both estimate the same theta",
            'refit with theta_method="ols"',
            residual_checks.step_check(fit),
        ),
        Row(
            "likelihood weights",
            "the residuals need little reweighting to have mean zero",
            "add an intercept, or check the parameters",
            residual_checks.weight_check(fit),
        ),
    ]


def _family_rows(fit: Fit, residuals: residual_checks.ResidualChecks) -> list[Row]:
    mean = Row(
        "mean function",
        "the fitted mean is right at all values of the covariates",
        f"add terms or try another link in family=, or {_ROBUST}",
        residuals.mean,
    )
    dispersion = Row(
        "dispersion",
        "the counts' variance equals their mean",
        f"means stay right, but for shares, quantiles and variances {_ROBUST}",
        residuals.spread,
    )
    return [mean, dispersion] if "Poisson dispersion" in fit.law.assumptions else [mean]


def _missingness_rows(fit: Fit) -> list[Row]:
    return [
        Row(
            "missingness",
            "whether a response is missing does not depend on the covariates",
            'avoid estimator="complete_case"; the other estimators allow for this dependence',
            missingness_checks.dependence_check(fit),
        ),
        Row(
            "propensity model",
            "the propensities fit the share that responds, at all values of the covariates",
            'add terms to propensity=, or report estimator="balanced", which needs no such model',
            missingness_checks.propensity_check(fit),
        ),
        Row(
            "overlap",
            "every row has a fair chance of a response",
            f"{_ROBUST}, whose weights stay moderate, or narrow the population with where=",
            missingness_checks.overlap_check(fit),
        ),
        Row(
            "extrapolation",
            "few rows lie beyond the complete cases",
            "their imputations are extrapolated, so narrow the population with where=",
            missingness_checks.range_check(fit),
        ),
    ]
