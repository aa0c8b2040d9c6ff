"""Checks of the one-step's premise, that the errors are independent of the covariates.

Without it the step can be biased and less precise than least squares, which needs no such premise.
"""

import numpy as np
from scipy.special import chdtri

from marreg._typing import Floats
from marreg.fitting.onestep.estimating_equation import Equation
from marreg.fitting.onestep.ties import EffectiveSample

# A false alarm forfeits the whole gain, so both levels are small.
_SPREAD_LEVEL = 1e-3
_DISAGREEMENT_LEVEL = 1e-4
# A weaker trend in the spread is left to the standard errors, however significant it is.
_MATERIAL_SHARE = 0.04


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
    # The more there is to forfeit, the more evidence it takes.
    level = _SPREAD_LEVEL * max(equation.ratio, 0.01)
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
