"""The efficient estimating equation, linearised: its step and its influence values.

With G the gradient, mu its mean, C = G - mu and s the score scaled to a mean slope of 1, the
equation is mean[C s + ratio mu e] = 0, where ratio = var(s) / var(e). That is the mean of the
paper's zeta over the Fisher information.
"""

import math
from dataclasses import dataclass

import numpy as np

from marreg._block_matrix import BlockMatrix, identity_like, outer_like
from marreg._typing import Floats
from marreg._wide_matrix import row_squares, scaled_and_mapped, weighted_gram
from marreg.fitting.onestep.score import Score
from marreg.fitting.onestep.ties import EffectiveSample
from marreg.inference.influence import blocks, unit_weights
from marreg.least_squares.block_inverses import floored_inverse

# A case that alone fixes a parameter has leverage 1 and a residual of rounding error.
LEAST_SLACK = 1e-4
# Dependence on X may not shrink the derivative below this share of its value under independence.
_LEAST_DERIVATIVE = 0.3


@dataclass(frozen=True)
class CentredGradient:
    """An orthonormal gradient (m, p), split into its mean (p,) and the rest.

    `to_basis` (p, p) takes its coordinates to those of the starting basis. `variance_along_mean` is
    the gradient's, exactly 0 with an intercept. `leverage` (m,) is that of the centred gradient,
    for a case with its copies.
    """

    gradient: Floats
    to_basis: Floats
    mean: Floats
    variance_along_mean: float
    leverage: Floats


def split_gradient(gradient: Floats, to_basis: Floats, sample: EffectiveSample) -> CentredGradient:
    """Centre an orthonormal gradient, without making a centred copy."""
    mean = sample.mass @ gradient
    length = float(mean @ mean)
    along = gradient @ mean - length
    variance_along_mean = float(sample.mass @ (along * along)) / length if length > 1e-20 else 1.0
    squares = row_squares(gradient) - 2 * along - length
    leverage = np.minimum(squares * sample.own, 1 - LEAST_SLACK)
    # The threshold is above the squared error of a numerical derivative of a constant.
    return CentredGradient(
        gradient,
        to_basis,
        mean,
        variance_along_mean if variance_along_mean > 1e-12 else 0.0,
        leverage,
    )


@dataclass(frozen=True)
class Equation:
    """Case i's influence is (G_i - centre) @ by_score s_i + by_residual e_i, in the starting basis.

    `centre` and `by_residual` are (p,), `by_score` is (p, p). The score is learnt at leave-one-out
    residuals; `fitted_scores` (m,) is its size within the fit. `variance` is that of its values,
    `ratio` that over the residuals', and `roughness` the standard deviation of its slopes.
    `inverse_information` (p, p) estimates E(zeta zeta')^-1.
    """

    design: CentredGradient
    score: Score
    fitted_scores: Floats
    variance: float
    ratio: float
    roughness: float
    centre: Floats
    by_score: Floats
    by_residual: Floats
    inverse_information: Floats


def linearise(
    design: CentredGradient, score: Score, residuals: Floats, sample: EffectiveSample
) -> Equation:
    """Invert the equation's derivative; `residuals` are those that the score was learnt from."""
    mass, mean = sample.mass, design.mean
    variance = float(mass @ score.values**2)
    ratio = variance / float(mass @ (residuals - mass @ residuals) ** 2)

    # If errors are independent of X, the derivative is 1 across the mean and `along` along it.
    # Treating the two apart keeps rounding in C from swamping a tiny ratio.
    length = float(mean @ mean)
    parallel = outer_like(design.gradient, mean, mean) / (length or 1.0)
    across = identity_like(design.gradient) - parallel
    along = design.variance_along_mean + ratio * length
    whiten = across + parallel / math.sqrt(along)
    whiten_centred = whiten if design.variance_along_mean else across

    factor, shift, roughness = _dependence(design, score.slopes, mass, whiten_centred)
    back = whiten @ design.to_basis.T
    inverse = factor @ back
    return Equation(
        design=design,
        score=score,
        fitted_scores=(1 - design.leverage) * score.values,
        variance=variance,
        ratio=ratio,
        roughness=roughness,
        centre=mean + shift,
        by_score=whiten_centred @ inverse,
        by_residual=ratio / math.sqrt(along) * mean @ inverse,
        inverse_information=variance * back.T @ back,
    )


def _dependence(
    design: CentredGradient, slopes: Floats, mass: Floats, whiten: Floats
) -> tuple[Floats, Floats, float]:
    """The whitened derivative's inverse, the shift in the gradient's centre, and sd(slopes).

    The first two are I and 0 if errors are independent of X. Otherwise the score's slope varies
    with the gradient, and they are those of an M-estimator with a free location. Each departure
    is shrunk by the size that it would have by chance.
    """
    p = len(design.mean)
    slope_deviations = slopes - 1
    excess = mass * slope_deviations
    noise = float(excess @ slope_deviations)
    moment, mean = excess @ design.gradient, design.mean
    cross = outer_like(whiten, moment - excess.sum() / 2 * mean, mean)
    second = whiten @ (weighted_gram(design.gradient, excess) - cross - cross.T) @ whiten.T
    margin = noise * (1 + 2 / p)
    second = _shrink(second, margin * float(design.leverage @ design.leverage))
    shift = _shrink(moment, margin * float(mass @ design.leverage))
    whitened = whiten @ shift
    second = second - outer_like(second, whitened, whitened)
    if isinstance(second, BlockMatrix):
        inverse = floored_inverse(identity_like(second) + second, _LEAST_DERIVATIVE)
        return inverse, shift, math.sqrt(noise)
    roots, vectors = np.linalg.eigh(second)
    return vectors / np.maximum(1 + roots, _LEAST_DERIVATIVE) @ vectors.T, shift, math.sqrt(noise)


def _shrink(departure: Floats, chance: float) -> Floats:
    observed = float(np.vdot(departure, departure))
    return departure * (1 - chance / observed if observed > chance else 0.0)


def newton_step(equation: Equation, residuals: Floats, mass: Floats) -> Floats:
    """The step that solves the linearised equation, (p,), in the starting basis."""
    weighted = mass * equation.fitted_scores
    total = weighted @ equation.design.gradient - weighted.sum() * equation.design.mean
    return total @ equation.by_score + (mass @ residuals) * equation.by_residual


def influence_values(equation: Equation, residuals: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """The plain and the corrected influence values, each (m, p)."""
    gradient, by_score, m = equation.design.gradient, equation.by_score, len(mass)
    weights = mass * m
    level, scores = weights * residuals, weights * equation.fitted_scores
    widening = _skew_widening(level, equation.score.decile_skewness)
    usual_leverage = float(mass @ equation.design.leverage)
    inflated = np.empty(m)
    for rows in blocks(m, 8):  # its temporaries then stay in the cache
        inflated[rows] = weights[rows] * _inflated_scores(equation, rows, usual_leverage)
    loadings = np.concatenate([by_score, [-equation.centre @ by_score, equation.by_residual]])
    # The last step has solved the equation, but the scores date from before it.
    mean = np.append(scores @ gradient, [scores.sum(), level.sum()]) @ loadings / m
    widened = np.concatenate([loadings[:-1], [widening * equation.by_residual]])
    columns = [scores, level, unit_weights(m)]
    return (
        scaled_and_mapped(gradient, scores, columns, np.concatenate([loadings, [-mean]])),
        scaled_and_mapped(gradient, inflated, [inflated, level], widened),
    )


def _inflated_scores(equation: Equation, rows: slice, usual_leverage: float) -> Floats:
    """Leave-one-out scores, enlarged for the choice of the blend and for leverage.

    A rough score is near 0 for most cases and large for a few. A handful of high-leverage cases
    can all be of the first kind by luck, so their squares are drawn up towards the mean square.
    The factors 10 and 2 are set by simulation.
    """
    values = equation.score.values[rows]
    squares = values * values
    lift = np.maximum(equation.variance - squares, 0)
    lift *= np.maximum(equation.design.leverage[rows] - usual_leverage, 0)
    squares += 10 * equation.roughness * lift
    return np.copysign(np.sqrt(squares, out=squares), values) * (1 + 2 * equation.score.optimism)


def _skew_widening(level: Floats, decile_skewness: float) -> float:
    """The factor by which a symmetric interval for the mean of skewed errors has to grow.

    Edgeworth's expansion gives 1 + 1.1 skewness^2 / m at 95%. The sample skewness is under half
    the true one in the samples that miss, hence 5. One outlier from a symmetric law also looks
    like skewness, so the deciles have to lean the same way, by more than they do by chance.
    """
    squares = level * level
    variance = float(squares.sum()) / len(level)
    skewness = float(squares @ (level / math.sqrt(variance))) / variance / len(level)
    support = max(math.copysign(1, skewness) * decile_skewness - 0.2, 0.0)
    return 1 + min(5 * skewness**2, 400 * support**2) / len(level)
