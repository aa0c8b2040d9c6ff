"""Tests that the errors are independent of the covariates.

They need arrays only, because the one-step runs them on its own result before it keeps it.
diagnostics() reports the same tests.
"""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.inference.checks.directions import (
    MOST_DIRECTIONS,
    clipped,
    informing_shares,
    new_directions,
    orthonormal,
    standardised,
)
from marreg.inference.checks.score_tests import TOO_FEW, Units, independence_test, zero_mean_test
from marreg.inference.checks.verdicts import NotApplicable, Test
from marreg.least_squares.block_inverses import inverse_of

_SCORE_WIDTH = 2.5  # median absolute deviations, which is 1.7 standard deviations of a normal
_MOST_STEPS = 50
_SETTLED = 0.02  # of that width; the scores do not depend on so small a move, to first order

_NO_COVARIATE = NotApplicable("No covariate varies among the complete cases.")


@dataclass(frozen=True)
class ExaminedCases:
    """The complete cases that are examined."""

    units: Units
    residuals: Floats  # (cases,)
    fitted: Floats  # (cases,)
    covariates: Floats  # (cases, k)
    gradient: Floats  # (p, cases), in coordinates in which it is about orthonormal

    @property
    def scaled_residuals(self) -> Floats:
        """The residuals, scaled to be at most 1 in size."""
        return self.residuals / (np.abs(self.residuals).max() or 1.0)


def spread_and_shape(cases: ExaminedCases) -> tuple[Test | NotApplicable, Test | NotApplicable]:
    """Tests that the errors' spread (heteroskedasticity) and shape depend on no covariate.

    They are Glejser's test with bounded scores: the square and the cube of tanh(residual / width).

    Under skewed errors those scores react to the error in theta. Taking away the multiple of
    tanh that has the same mean derivative removes that.
    """
    units, mass = cases.units, cases.units.mass
    constant = np.ones((1, len(mass)))
    covariates = cases.covariates
    if covariates.shape[1] > MOST_DIRECTIONS + 1:  # one may be the intercept
        order = np.argsort(-informing_shares(covariates), kind="stable")
        covariates = covariates[:, order[:MOST_DIRECTIONS]]
    linear = clipped(standardised(np.concatenate([cases.fitted[None], covariates.T]).T))
    candidates = np.concatenate([linear[:1], linear[:1] ** 2, linear[1:], linear[1:] ** 2])
    directions = new_directions(candidates, constant, mass, units.most_directions)
    if len(directions) == 0:
        return _NO_COVARIATE, _NO_COVARIATE
    basis = orthonormal(np.concatenate([constant, cases.gradient]), mass)
    bounded = _bounded_residuals(cases.scaled_residuals, basis, mass)
    squares = bounded * bounded
    sensitivity = mass * (1 - squares)
    sensitivity /= sensitivity.sum()
    spread = squares - 2 * (sensitivity @ bounded) * bounded
    shape = (squares - 3 * (sensitivity @ squares)) * bounded
    return independence_test(directions, spread, units), independence_test(directions, shape, units)


def _bounded_residuals(residuals: Floats, basis: Floats, mass: Floats) -> Floats:
    """tanh(residual / width) after a robust refit, since outliers tilt least squares."""
    residuals = residuals - _median(residuals)
    # Where most residuals are tied, the width must not close in on the ties.
    least_width = 1e-3 * np.abs(residuals).sum() / len(residuals)
    if least_width <= 1e-12:
        return np.zeros(len(residuals))
    for _ in range(_MOST_STEPS):
        width = max(_SCORE_WIDTH * _median(np.abs(residuals)), least_width)
        step = basis @ (mass * np.tanh(residuals / width))
        # The score's slope is at most 1, so any multiple below 2 descends.
        residuals = residuals - (1.4 * width * step) @ basis
        if step @ step < _SETTLED**2:
            break
    return np.tanh(residuals / width)


def _median(values: Floats) -> float:
    """The median: symmetric in the sign of the values, and several times quicker than NumPy's."""
    ordered, half = values.copy(), len(values) // 2
    ordered.partition(half)
    return float(ordered[half] if len(values) % 2 else (ordered[:half].max() + ordered[half]) / 2)


def hausman_test(
    cases: ExaminedCases, influence: Floats, to_params: Floats
) -> Test | NotApplicable:
    """Do the normal equations of least squares hold at the one-step estimate?

    `influence` (p, cases) is the one-step's, without survey weights, in the gradient's coordinates,
    which `to_params` maps to theta.
    """
    units, mass, residuals = cases.units, cases.units.mass, cases.residuals
    # Both estimators take the level from the residuals' mean, so only the slopes can differ.
    gradient = cases.gradient - (cases.gradient @ mass)[:, None]
    directions = _compared_directions(cases, gradient, to_params)
    if len(directions) == 0:
        return TOO_FEW
    plain = directions * (residuals - mass @ residuals)
    stepped = (directions * mass) @ gradient.T @ influence
    # This slope tends to 1. Estimating it keeps the test's level where the step is tiny.
    slope = np.sum((plain * stepped) @ mass) / np.sum((stepped * stepped) @ mass)
    totals = units.totals(plain - slope * stepped)
    gap = totals.sum(axis=1)
    return Test(*zero_mean_test(totals), float(np.sqrt(gap @ gap / (mass @ residuals**2))))


def _compared_directions(cases: ExaminedCases, centred: Floats, to_params: Floats) -> Floats:
    """The directions to compare: all slopes or, if too many, those that many cases inform.

    A fixed effect rests on a few cases, and hundreds of them would drown a biased slope.
    """
    mass, most = cases.units.mass, min(cases.units.count // 3, MOST_DIRECTIONS)
    if len(centred) <= most + 1:  # one may be the intercept
        return new_directions(orthonormal(centred, mass), centred[:0], mass, most)
    shares = informing_shares(cases.gradient.T @ inverse_of(to_params))
    common = np.count_nonzero(shares >= 1 / MOST_DIRECTIONS) or np.count_nonzero(shares)
    chosen = np.argsort(-shares, kind="stable")[: min(int(common), most)]
    # Row k of to_params @ gradient is column k less its regression on the others (Frisch-Waugh).
    return new_directions(to_params[chosen] @ centred, np.asarray(centred[:0]), mass, most)
