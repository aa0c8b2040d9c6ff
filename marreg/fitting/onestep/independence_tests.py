"""Checks of the one-step's assumption that the errors are independent of the covariates.

Without it the step can be biased and less precise than least squares, which needs no such
assumption. The tests that diagnostics() reports look along a few chosen directions. Two more look
along the whole gradient and use every case, which shows a fault that is spread over many small
groups.
"""

import numpy as np
from scipy.special import chdtrc, chdtri

from marreg._typing import Floats
from marreg.fitting.onestep.estimating_equation import Equation
from marreg.fitting.onestep.ties import EffectiveSample
from marreg.inference.checks.directions import MOST_DIRECTIONS
from marreg.inference.checks.error_independence import ExaminedCases, hausman_test, spread_and_shape
from marreg.inference.checks.verdicts import FAILING_LEVEL, NotApplicable, Test

# A false alarm forfeits the whole gain, so the levels are small.
_SPREAD_LEVEL = 1e-3
_DISAGREEMENT_LEVEL = 1e-4
_DIAGNOSTICS_LEVEL = 1e-4
# A weaker trend in the spread is left to the standard errors, however significant it is.
_MATERIAL_SHARE = 0.04

SPREAD_VARIES = "the errors' spread depends on the covariates, which can bias the step"
SHAPE_VARIES = "the errors' shape depends on the covariates, which can bias the step"


def long_step_reason(cases: int, size: int) -> str:
    """For `size` parameters. Hausman's test is blamed on the model only where it holds its level.

    Its statistic is off by a share of about size / cases, and is known to about 1 / sqrt(size).
    """
    if size**1.5 > cases:
        return (
            "the step is too long to be trusted. The mean function may be wrong or the errors may "
            f"depend on the covariates, but with {cases / size:.0f} complete cases for each "
            "parameter this can happen under a right model too"
        )
    return (
        "the two differ by more than chance, so the mean function is wrong or the errors depend on "
        "the covariates"
    )


def refutation(
    cases: ExaminedCases,
    influence: Floats,
    to_params: Floats,
    equation: Equation,
    sample: EffectiveSample,
) -> str | None:
    """Why the tests of diagnostics() rule the step out, if they do. Arguments as in hausman_test.

    Dependence on the covariates does so if it is strong, or if it has moved the estimate.
    """
    level = _DIAGNOSTICS_LEVEL * _share_retained(equation)
    faults = {
        reason: test.effect
        for reason, test in zip((SPREAD_VARIES, SHAPE_VARIES), spread_and_shape(cases), strict=True)
        if isinstance(test, Test) and test.fails and _rejects(test, level, sample)
    }
    for reason, effect in faults.items():
        if effect**2 > _MATERIAL_SHARE:
            return reason
    # With few parameters, step_is_too_long has already made this test at the stricter level.
    if not faults and len(to_params) <= MOST_DIRECTIONS:
        return None
    step = hausman_test(cases, influence, to_params)
    if _rejects(step, FAILING_LEVEL if faults else level, sample):
        return next(iter(faults), long_step_reason(len(sample.mass), len(to_params)))
    return None


def _rejects(test: Test | NotApplicable, level: float, sample: EffectiveSample) -> bool:
    """Copies of a row, as in a bootstrap resample, multiply the statistic and are no evidence."""
    if isinstance(test, NotApplicable) or test.pvalue >= level:
        return False
    copies = (sample.mass @ sample.own) / (sample.mass @ sample.mass)
    return bool(chdtrc(test.df, chdtri(test.df, test.pvalue) / copies) < level)


def _share_retained(equation: Equation) -> float:
    """The share of least squares' variance that the one-step keeps.

    The greater the gain, the more evidence it takes to give it up.
    """
    return max(equation.ratio, 0.01)


def spread_varies(equation: Equation, residuals: Floats, sample: EffectiveSample) -> bool:
    """Whether the gradient explains a material share of a bounded measure of the errors' size."""
    score, mass = equation.score, sample.mass
    size = np.tanh((residuals - score.median) * (2.56 / score.span))
    size *= size
    size -= mass @ size
    weighted = mass * size
    slopes = weighted @ equation.design.gradient
    explained, total = slopes @ slopes, weighted @ size
    chance = total * (mass @ equation.design.leverage) * _cluster_effect(sample)
    material = explained > chance + _MATERIAL_SHARE * total
    level = _SPREAD_LEVEL * _share_retained(equation)
    return bool(material and explained > chance * _critical_ratio(equation, level))


def step_is_too_long(
    equation: Equation, before: Floats, after: Floats, sample: EffectiveSample
) -> bool:
    """Hausman's test: whether the two sets of residuals differ by more than chance."""
    mass = sample.mass
    change = after - before
    change -= mass @ change
    gap = after - equation.fitted_scores
    gap -= mass @ gap
    chance = (mass * equation.design.leverage) @ (gap * gap) * _cluster_effect(sample)
    return bool(mass @ (change * change) > chance * _critical_ratio(equation, _DISAGREEMENT_LEVEL))


def _cluster_effect(sample: EffectiveSample) -> float:
    """The variance inflation from clusters; leverage already holds that of weights and copies."""
    return 1 / (float(sample.mass @ sample.own) * sample.size)


def _critical_ratio(equation: Equation, level: float) -> float:
    """The upper quantile of a chi-square over its mean, on the rank of the centred gradient."""
    rank = max(len(equation.design.mean) - (equation.design.variance_along_mean == 0), 1)
    return float(chdtri(rank, level)) / rank
