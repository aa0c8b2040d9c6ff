"""Checks of the regression: its mean function, its errors, and the estimate of theta."""

import math
from dataclasses import dataclass, replace

import numpy as np

from marreg._notes import StepFallback
from marreg._typing import Floats, Rows
from marreg._wide_matrix import in_coordinates, select_rows
from marreg.diagnostics.dispersion import FOLLOWS_FROM_MEAN, dispersion_check
from marreg.fitting.fit import Fit, per_fit
from marreg.inference.checks.directions import (
    clipped,
    leading_covariates,
    new_directions,
    orthonormal,
    standardised,
)
from marreg.inference.checks.error_independence import ExaminedCases, hausman_test, spread_and_shape
from marreg.inference.checks.score_tests import TOO_FEW, Units, level_test, score_test
from marreg.inference.checks.verdicts import NotApplicable, RuleOfThumb, Test, examined

# Relative to the range of the fitted values. Smaller residuals may come from the optimiser's
# tolerance or from float32.
_NUMERICAL_NOISE = 1e-6
_LEAST_EFFECTIVE_SHARE = 0.8  # lost when the residuals' mean is half their standard deviation

_PERFECT = NotApplicable("The fit is perfect, so there are no residuals to examine.")
_SATURATED = NotApplicable("The model already fits every pattern that the test looks for.")


@dataclass(frozen=True)
class ResidualChecks:
    mean: Test | NotApplicable
    spread: Test | NotApplicable
    shape: Test | NotApplicable


def _examined_cases(fit: Fit, rows: Rows) -> ExaminedCases:
    sample, gradient = fit.sample, select_rows(fit.case_gradient, rows)
    clusters = sample.cases.of(sample.design.clusters)
    is_fixed = fit.method.theta_method == "fixed"
    return ExaminedCases(
        Units.of(fit.n_cases, rows, sample.case_weights, clusters),
        fit.residuals[rows],
        fit.case_fitted[rows],
        sample.case_curve.covariates()[rows],
        standardised(gradient) if is_fixed else in_coordinates(gradient, fit.theta.to_params).T,
    )


@per_fit
def residual_checks(fit: Fit) -> ResidualChecks:
    return _checks(fit, of_errors=True)


@per_fit
def mean_check(fit: Fit) -> Test | NotApplicable:
    """The first of `residual_checks`, at half their cost."""
    return _checks(fit, of_errors=False).mean


def _checks(fit: Fit, *, of_errors: bool) -> ResidualChecks:
    noise = _NUMERICAL_NOISE * np.ptp(fit.case_fitted)
    if fit.is_perfect or np.abs(fit.residuals).max() <= noise:
        return ResidualChecks(_PERFECT, _PERFECT, _PERFECT)
    rows, variance = examined(fit.n_cases), fit.relative_variance
    if fit.separation is not None:  # such cases lie at infinity on the link's scale
        others = np.flatnonzero(~fit.separation.cases)
        rows = others[examined(len(others))]
    cases = _examined_cases(fit, rows)
    estimated = fit.n_cases - fit.df_resid
    if cases.units.most_directions == 0 or fit.n_cases < 3 * estimated:
        return ResidualChecks(TOO_FEW, TOO_FEW, TOO_FEW)
    precision = 1 / variance[rows] if isinstance(variance, np.ndarray) else None
    mean = _mean_form(*fit.law.working_cases(cases, precision), estimated > 0)
    if of_errors and "additive errors" in fit.law.assumptions:
        return ResidualChecks(mean, *spread_and_shape(_standardised_cases(fit, cases, rows)))
    return ResidualChecks(mean, dispersion_check(fit), FOLLOWS_FROM_MEAN)


def _standardised_cases(fit: Fit, cases: ExaminedCases, rows: Rows) -> ExaminedCases:
    """The cases divided by their modelled spread, which joins the covariates to test against."""
    if fit.modelled_spread is None:
        return cases
    spread = fit.modelled_spread.cases.values[rows]
    return replace(
        cases,
        residuals=fit.errors[rows],
        covariates=np.column_stack([np.log(spread), cases.covariates]),
        gradient=cases.gradient / spread,
    )


def _mean_form(
    cases: ExaminedCases, precision: Floats | None, estimated: bool
) -> Test | NotApplicable:
    """Ramsey's RESET with the covariates and their squares added, as a robust score test."""
    units = cases.units if precision is None else cases.units.reweighted(precision)
    mass, index = units.mass, clipped(standardised(cases.fitted))
    covariates = leading_covariates(cases.covariates)
    basis = orthonormal(cases.gradient, mass) if estimated else cases.gradient[:0]
    residuals, tests = _less_fit(cases.scaled_residuals, basis, mass), []
    # Without an intercept, the residuals' mean is a test of its own.
    for constant in new_directions(np.ones((1, len(mass))), basis, mass, 1):
        tests.append(level_test(constant, residuals, units))
        basis = np.vstack([basis, constant])
    powers = [index * index, index * index * index, covariates, clipped(covariates) ** 2]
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


@per_fit
def step_check(fit: Fit) -> Test | NotApplicable:
    """Hausman's test: do the normal equations of least squares hold at the one-step estimate?"""
    if fit.method.theta_method != "onestep":
        return NotApplicable("Theta was not estimated by the one-step method.")
    if not fit.theta.improved:
        reasons = [note.text for note in fit.theta.notes if isinstance(note, StepFallback)]
        return NotApplicable(" ".join(reasons) or "The step is zero, so the two are the same.")
    rows, weights = examined(fit.n_cases), fit.sample.case_weights
    influence = fit.theta.influence[rows].T / (1.0 if weights is None else weights[rows])
    cases, to_params, moves = _examined_cases(fit, rows), fit.theta.to_params, ~fit.theta.is_free
    estimated = to_params[to_params.any(axis=1)][:, moves]  # without those that bounds hold
    return hausman_test(replace(cases, gradient=cases.gradient[moves]), influence[moves], estimated)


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
