"""The warning that the one-step's coefficients rest on an assumption that may not hold."""

import numpy as np

from marreg._notes import Note
from marreg.diagnostics.residual_checks import residual_checks, step_check
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit
from marreg.inference.checks.score_tests import Units, zero_mean_test
from marreg.inference.checks.verdicts import FAILING_LEVEL, examined

_CLIP = 6.0  # median absolute deviations, or four standard deviations of normal errors


def step_caution(fit: Fit, response: str) -> Note | None:
    """The warning, or None if there was no step or nothing casts doubt on it."""
    if not fit.theta.improved or (finding := _finding(fit)) is None:
        return None
    text = (
        f"The one-step coefficients for {response} assume that the mean function is right and "
        f"that the errors are independent of the covariates. {finding} The coefficients may then "
        'be biased and their intervals may miss. Refit with theta_method="ols" unless you have '
        "reason to believe the assumption; the fit's summary shows both."
    )
    return Note(text, ModelWarning)


def _finding(fit: Fit) -> str | None:
    checks = residual_checks(fit)
    for check, meaning in (
        (checks.spread, "the errors' spread depends on the covariates (heteroskedasticity)"),
        (checks.shape, "the errors' shape depends on the covariates"),
        (checks.mean, "the mean function misses a pattern"),
        (step_check(fit), "the one-step is further from least squares than chance explains"),
    ):
        if check.fails:
            return f"diagnostics() finds that {meaning}."
    if symmetry_pvalue(fit) < FAILING_LEVEL:
        return (
            "The errors are skewed, so heteroskedasticity, even if too small to detect, is "
            "mistaken for a change in the mean."
        )
    return None


def symmetry_pvalue(fit: Fit) -> float:
    """The p-value of a test of symmetry: that a robust centre of the errors equals their mean.

    With u a centred residual over the mean absolute deviation, the statistic is the mean of
    tanh(u). Its influence values, tanh(u) - E[tanh'(u)] u, allow for the estimated mean. Far
    residuals are first drawn in, equally on both sides: one outlier would inflate that variance
    enough to hide any skewness.
    """
    sample, rows = fit.sample, examined(fit.n_cases)
    units = Units.of(
        fit.n_cases, rows, sample.case_weights, sample.cases.of(sample.design.clusters)
    )
    deviations = fit.residuals[rows] - np.median(fit.residuals[rows])
    reach = _CLIP * np.median(np.abs(deviations))
    clipped = deviations.clip(-reach, reach)
    centred = clipped - units.mass @ clipped
    scaled = centred / (units.mass @ np.abs(centred))
    bounded = np.tanh(scaled)
    influence = bounded - (1 - units.mass @ bounded**2) * scaled
    return zero_mean_test(units.totals(influence[None]))[2]
