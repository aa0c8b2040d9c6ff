"""Do counts vary about their mean as much as the Poisson family says?"""

import math

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg.exceptions import ModelWarning
from marreg.fitting.fit import Fit, per_fit
from marreg.inference.checks.score_tests import TOO_FEW
from marreg.inference.checks.verdicts import NotApplicable, Test

FOLLOWS_FROM_MEAN = NotApplicable(
    "The mean of a response with two values determines its whole distribution."
)


@per_fit
def dispersion_check(fit: Fit) -> Test | NotApplicable:
    """The score test of Dean and Lawless (1989), on both sides.

    Under the model s = (Y - r)^2 - Y has mean 0, variance 2 r^2 and third moment 8 r^3 + 4 r^2.
    Its sum, with weights 1 / (1 + r), is referred to the gamma law with those moments. The effect
    is the relative error in the standard deviation.
    """
    if "Poisson dispersion" not in fit.law.assumptions:
        return FOLLOWS_FROM_MEAN
    mean, shrinkage = fit.case_fitted, fit.df_resid / fit.n_cases
    weights = fit.plain_masses / (1 + mean)
    variance = 2 * weights**2 @ mean**2 / shrinkage
    if shrinkage < 1 / 2 or not variance > 0:
        return TOO_FEW
    excess = float(weights @ (fit.residuals**2 / shrinkage - fit.sample.case_response))
    shape = 4 * variance**3 / (weights**3 @ (8 * mean**3 + 4 * mean**2) / shrinkage**2) ** 2
    point = max(shape + excess * math.sqrt(shape / variance), 0.0)
    pvalue = 2 * min(special.gammainc(shape, point), special.gammaincc(shape, point))
    ratio = max(1 + excess / float(weights @ mean), 0.0)
    return Test(float(excess**2 / variance), 1, float(pvalue), abs(math.sqrt(ratio) - 1))


def dispersion_notes(fit: Fit, *, relies_on_law: bool) -> list[Note]:
    """A warning if the fit's estimator or its standard errors rely on Poisson's law."""
    if not dispersion_check(fit).fails:
        return []
    weights = fit.plain_masses / (1 + fit.case_fitted)
    squares = weights @ fit.residuals**2 * len(weights) / fit.df_resid
    ratio = float(squares / np.maximum(weights @ fit.sample.case_response, 1e-300))
    safe = "Coefficients and means stay right, and so do their standard errors"
    if fit.method.cov_type == "nonrobust":
        safe = 'Coefficients and means stay right, but their standard errors need cov_type="robust"'
    text = (
        f"The counts are {'over' if ratio > 1 else 'under'}dispersed: their variance is about "
        f"{ratio:.3g} times what the Poisson family allows. {safe}. For shares, quantiles and "
        'variances, report estimator="balanced".'
    )
    matters = relies_on_law or fit.method.cov_type == "nonrobust"
    return [Note(text, ModelWarning if matters else None)]
