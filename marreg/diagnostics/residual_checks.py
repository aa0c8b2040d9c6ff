"""Checks of the regression: its mean function, its errors, and the estimate of theta."""

import math
from dataclasses import dataclass, replace

import numpy as np

from marreg._notes import StepFallback
from marreg._typing import Floats
from marreg.diagnostics.directions import (
    clipped,
    leading_covariates,
    new_directions,
    orthonormal,
    standardised,
)
from marreg.diagnostics.score_tests import (
    TOO_FEW,
    Units,
    independence_test,
    level_test,
    score_test,
    zero_mean_test,
)
from marreg.diagnostics.verdicts import NotApplicable, RuleOfThumb, Test, examined, per_fit
from marreg.fitting.fit import Fit

# Relative to the range of the fitted values, smaller residuals can be the optimiser's or float32's.
_NUMERICAL_NOISE = 1e-6
_SCORE_WIDTH = 2.5  # median absolute deviations, which is 1.7 standard deviations of a normal
_MOST_STEPS = 50
_SETTLED = 0.02  # of that width; the scores do not depend on so small a move, to first order
_LEAST_EFFECTIVE_SHARE = 0.8  # lost when the residuals' mean is half their standard deviation

_PERFECT = NotApplicable("The fit is perfect, so there are no residuals to examine.")
_SATURATED = NotApplicable("The model already fits every pattern that the test looks for.")
_NO_COVARIATE = NotApplicable("No covariate varies among the complete cases.")


@dataclass(frozen=True)
class ResidualChecks:
    mean: Test | NotApplicable
    spread: Test | NotApplicable
    shape: Test | NotApplicable


@dataclass(frozen=True)
class _ExaminedCases:
    """The complete cases that are examined; functions of them are (k, cases)."""

    units: Units
    residuals: Floats  # at most 1 in size
    gradient: Floats  # in coordinates in which it is about orthonormal
    index: Floats  # the standardised fitted values, unless they are constant
    covariates: Floats
    precision: Floats | None  # of the errors, in a weighted fit

    @classmethod
    def of(cls, fit: Fit) -> "_ExaminedCases":
        sample, size = fit.sample, len(fit.residuals)
        rows, variance = examined(size), fit.relative_variance
        residuals = fit.residuals[rows]
        return cls(
            Units.of(size, rows, sample.case_weights, sample.cases.of(sample.design.clusters)),
            residuals / (np.abs(residuals).max() or 1.0),
            _in_basis(fit, fit.case_gradient[rows]),
            standardised(fit.case_fitted[rows]),
            leading_covariates(sample.case_curve.covariates()[rows]),
            1 / variance[rows] if isinstance(variance, np.ndarray) else None,
        )


@per_fit
def residual_checks(fit: Fit) -> ResidualChecks:
    noise = _NUMERICAL_NOISE * np.ptp(fit.case_fitted)
    if fit.is_perfect or np.abs(fit.residuals).max() <= noise:
        return ResidualChecks(_PERFECT, _PERFECT, _PERFECT)
    cases = _ExaminedCases.of(fit)
    estimated = len(fit.residuals) - fit.df_resid
    if cases.units.most_directions == 0 or len(fit.residuals) < 3 * estimated:
        return ResidualChecks(TOO_FEW, TOO_FEW, TOO_FEW)
    return ResidualChecks(_mean_form(cases, estimated > 0), *_spread_and_shape(cases))


def _in_basis(fit: Fit, gradient: Floats) -> Floats:
    if fit.method.theta_method == "fixed":
        return standardised(gradient)
    return fit.theta.to_params.T @ gradient.T


def _mean_form(cases: _ExaminedCases, estimated: bool) -> Test | NotApplicable:
    """Ramsey's RESET with the covariates and their squares added, as a robust score test."""
    units = cases.units if cases.precision is None else cases.units.reweighted(cases.precision)
    mass, index = units.mass, clipped(cases.index)
    basis = orthonormal(cases.gradient, mass) if estimated else cases.gradient[:0]
    residuals, tests = _less_fit(cases.residuals, basis, mass), []
    # Without an intercept, the residuals' mean is a test of its own.
    for constant in new_directions(np.ones((1, len(mass))), basis, mass, 1):
        tests.append(level_test(constant, residuals, units))
        basis = np.vstack([basis, constant])
    powers = [
        index * index,
        index * index * index,
        cases.covariates,
        clipped(cases.covariates) ** 2,
    ]
    directions = new_directions(np.vstack(powers), basis, mass, units.most_directions)
    if len(directions):
        tests.append(score_test(directions, _less_fit(residuals, basis, mass), units))
    if not tests:
        return _SATURATED
    worst = min(tests, key=lambda test: test.pvalue)
    pvalue = worst.pvalue if len(tests) == 1 else worst.pvalue * (2 - worst.pvalue)  # Sidak
    return replace(worst, pvalue=pvalue, effect=math.hypot(*(test.effect for test in tests)))


def _less_fit(residuals: Floats, basis: Floats, mass: Floats) -> Floats:
    """Least squares' residuals, whichever estimate of theta the fit holds."""
    return residuals - (basis @ (mass * residuals)) @ basis


def _spread_and_shape(cases: _ExaminedCases) -> tuple[Test | NotApplicable, Test | NotApplicable]:
    """Glejser's test with bounded scores: the square and the cube of tanh(residual / width).

    Under skewed errors those scores react to the error in theta. Taking away the multiple of
    tanh that has the same mean derivative removes that.
    """
    units, mass = cases.units, cases.units.mass
    constant = np.ones((1, len(mass)))
    linear = clipped(np.vstack([cases.index, cases.covariates]))
    candidates = np.vstack([linear[:1], linear[:1] ** 2, linear[1:], linear[1:] ** 2])
    directions = new_directions(candidates, constant, mass, units.most_directions)
    if len(directions) == 0:
        return _NO_COVARIATE, _NO_COVARIATE
    basis = orthonormal(np.vstack([constant, cases.gradient]), mass)
    bounded = _bounded_residuals(cases.residuals, basis, mass)
    squares = bounded * bounded
    sensitivity = mass * (1 - squares)
    sensitivity /= sensitivity.sum()
    spread = squares - 2 * (sensitivity @ bounded) * bounded
    shape = (squares - 3 * (sensitivity @ squares)) * bounded
    return independence_test(directions, spread, units), independence_test(directions, shape, units)


def _bounded_residuals(residuals: Floats, basis: Floats, mass: Floats) -> Floats:
    """tanh(residual / width) after a robust refit, since outliers tilt least squares."""
    # Where most residuals are tied, the width must not close in on the ties.
    least_width = 1e-3 * np.abs(residuals - _median(residuals)).mean()
    if least_width <= 1e-12:
        return np.zeros(len(residuals))
    residuals = residuals - _median(residuals)
    for _ in range(_MOST_STEPS):
        width = max(_SCORE_WIDTH * _median(np.abs(residuals)), least_width)
        step = basis @ (mass * np.tanh(residuals / width))
        # The score's slope is at most 1, so any multiple below 2 descends.
        residuals = residuals - (1.4 * width * step) @ basis
        if step @ step < _SETTLED**2:
            break
    return np.tanh(residuals / width)


def _median(values: Floats) -> float:
    """Symmetric in the sign of the values, and several times quicker than NumPy's."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    lower, upper = np.partition(values, middle)[middle]
    return float(lower + upper) / 2


@per_fit
def step_check(fit: Fit) -> Test | NotApplicable:
    """Hausman's test: do the normal equations of least squares hold at the one-step estimate?"""
    if fit.method.theta_method != "onestep":
        return NotApplicable("Theta was not estimated by the one-step method.")
    if not fit.theta.improved:
        reasons = [note.text for note in fit.theta.notes if isinstance(note, StepFallback)]
        return NotApplicable(" ".join(reasons) or "The step is zero, so the two are the same.")
    sample, size = fit.sample, len(fit.residuals)
    rows = examined(size)
    units = Units.of(size, rows, sample.case_weights, sample.cases.of(sample.design.clusters))
    mass, influence = units.mass, fit.theta.influence[rows].T
    if sample.case_weights is not None:
        influence = influence / sample.case_weights[rows]
    gradient, residuals = _in_basis(fit, fit.case_gradient[rows]), fit.residuals[rows]
    # Both estimators take the level from the residuals' mean, so only the slopes can differ.
    gradient = gradient - (gradient @ mass)[:, None]
    directions = new_directions(orthonormal(gradient, mass), gradient[:0], mass, units.count // 3)
    if len(directions) == 0:
        return TOO_FEW
    plain = directions * (residuals - mass @ residuals)
    stepped = (directions * mass) @ gradient.T @ influence
    # This slope tends to 1. Estimating it keeps the test's level where the step is tiny.
    slope = np.sum((plain * stepped) @ mass) / np.sum((stepped * stepped) @ mass)
    totals = units.totals(plain - slope * stepped)
    gap = totals.sum(axis=1)
    return Test(*zero_mean_test(totals), float(np.sqrt(gap @ gap / (mass @ residuals**2))))


def weight_check(fit: Fit) -> RuleOfThumb | NotApplicable:
    """The share of the effective sample that the empirical-likelihood weights keep."""
    if fit.is_perfect:
        return _PERFECT
    weights = fit.law.centring
    if weights is None:
        return RuleOfThumb(0.0, True, "No weights centre the residuals, which all have one sign.")
    share = float(1 / (fit.plain_masses @ (weights * weights)))
    text = (
        f"The weights run from {weights.min():.3g} to {weights.max():.3g} and keep {share:.1%} "
        "of the effective sample."
    )
    return RuleOfThumb(share, share < _LEAST_EFFECTIVE_SHARE, text)
