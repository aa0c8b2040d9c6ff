"""The efficient one-step improvement of least squares (Section 5 of the paper)."""

from dataclasses import dataclass, replace

import numpy as np

from marreg._block_matrix import BlockMatrix, identity_like
from marreg._notes import Note, StepFallback
from marreg._typing import Floats, Ints, Rows
from marreg._wide_matrix import in_coordinates, is_finite, row_squares, weighted_gram
from marreg.exceptions import FallbackWarning
from marreg.fitting.onestep.estimating_equation import (
    LEAST_SLACK,
    CentredGradient,
    Equation,
    influence_values,
    linearise,
    newton_step,
    split_gradient,
)
from marreg.fitting.onestep.independence_tests import (
    SPREAD_VARIES,
    long_step_reason,
    refutation,
    spread_varies,
    step_is_too_long,
)
from marreg.fitting.onestep.score import estimate_score
from marreg.fitting.onestep.ties import EffectiveSample, describe_sample, lattice_width
from marreg.inference.checks.error_independence import ExaminedCases
from marreg.inference.checks.score_tests import Units
from marreg.inference.checks.verdicts import examined
from marreg.least_squares.block_inverses import factors_of, solved
from marreg.least_squares.curve import Bounds, Curve, LinearCurve
from marreg.least_squares.orthonormal_basis import Basis

_FEWEST_CASES = 20
_FEWEST_PER_PARAMETER = 5
_FEWEST_EFFECTIVE = 8
# A step that moves the residuals by less than this, on the score's scale, hardly alters the score.
_SETTLED = 0.03
_USUAL_STEPS = 4
# Gross outliers bias the start, and each step removes most of the bias that is left.
_MOST_STEPS = 60
_MOST_HALVINGS = 6


@dataclass(frozen=True)
class OneStep:
    """An estimate of theta from m complete cases.

    `influence` and `corrected` are (m, p), in basis coordinates and with survey weights included:
    the error of `params` is about `basis.to_params @ influence.mean(0)`. `corrected` allows for
    leverage and for the choice of the score. `model_cov` (p, p) is Lemma 5.1's covariance in the
    same coordinates. `moved` is False if the result is least squares.
    """

    params: Floats
    influence: Floats
    corrected: Floats
    model_cov: Floats
    moved: bool
    notes: tuple[Note, ...]


class _Abandoned(Exception):
    """The one-step estimate cannot be trusted; the message says why."""


@dataclass(frozen=True)
class _StepInputs:
    curve: Curve
    response: Floats
    basis: Basis
    bounds: Bounds | None
    resolution: float  # residuals below this are rounding error


@dataclass(frozen=True)
class _Position:
    params: Floats
    residuals: Floats


def one_step(
    curve: Curve,
    response: Floats,
    start: Floats,
    basis: Basis,
    *,
    weights: Floats | None,
    bounds: Bounds | None,
    clusters: Ints | None,
) -> OneStep:
    """Improve the least-squares fit `start`, at which `basis` is taken, with a kernel score.

    All arrays are over the complete cases. `weights` have mean 1; `clusters` are integer codes.
    """
    m = len(response)
    mass = np.full(m, 1 / m) if weights is None else weights / m
    origin = _Position(start, response - curve.values(start))
    magnitude = float(np.abs(response).sum() + np.abs(origin.residuals).sum()) / m
    problem = _StepInputs(curve, response, basis, bounds, resolution=1e-13 * magnitude)
    try:
        solution = _solve(problem, origin, mass, clusters)
    except _Abandoned as reason:
        note = StepFallback(
            f"Least squares is used instead of the one-step: {reason}.", FallbackWarning
        )
        return _least_squares(origin, basis.gradient, mass, (note,))
    if solution is None:
        return _least_squares(origin, basis.gradient, mass, ())
    return solution


def _least_squares(
    origin: _Position, gradient: Floats, mass: Floats, notes: tuple[Note, ...]
) -> OneStep:
    m, p = gradient.shape
    weighted = mass * origin.residuals
    slack = np.maximum(1 - row_squares(gradient) * mass, LEAST_SLACK)
    influence = gradient * (m * weighted)[:, None]
    corrected = influence * (1 / slack)[:, None]
    model_cov = identity_like(gradient) * (weighted @ origin.residuals / max(m - p, 1))
    return OneStep(origin.params, influence, corrected, model_cov, False, notes)


def _solve(
    problem: _StepInputs, origin: _Position, mass: Floats, clusters: Ints | None
) -> OneStep | None:
    """The improved fit, or None if least squares leaves nothing to gain."""
    gradient = problem.basis.gradient
    m, p = gradient.shape
    perfect = np.abs(origin.residuals).max() <= 10 * problem.resolution
    # With a constant gradient, zeta is the residual and the sample mean is efficient.
    if perfect or (p == 1 and np.ptp(gradient) < 1e-6):
        return None
    needed = max(_FEWEST_CASES, _FEWEST_PER_PARAMETER * p)
    if m < needed:
        raise _Abandoned(f"learning the errors' shape takes {needed} complete cases, not {m}")
    sample = describe_sample(problem.response, origin.residuals, mass, clusters, problem.resolution)
    if sample.size < _FEWEST_EFFECTIVE:
        raise _Abandoned(
            f"with their weights, clusters and repeated rows, the {m} complete cases count as "
            f"{sample.size:.1f}, too few to learn the errors' shape"
        )
    solution = _fit_without_lattice(problem, origin, sample)
    if solution is None:
        return None
    position, equation = solution
    if spread_varies(equation, position.residuals, sample):
        raise _Abandoned(SPREAD_VARIES)
    if step_is_too_long(equation, origin.residuals, position.residuals, sample):
        raise _Abandoned(long_step_reason(m, p))
    influence, corrected = influence_values(equation, position.residuals, mass)
    rows = examined(m)
    cases = _examined_cases(problem, position, rows, Units.of(m, rows, mass, clusters))
    unweighted = influence[rows].T / (m * mass[rows])
    if reason := refutation(cases, unweighted, problem.basis.to_params, equation, sample):
        raise _Abandoned(reason)
    model_cov = equation.inverse_information / m
    return OneStep(position.params, influence, corrected, model_cov, True, ())


def _examined_cases(
    problem: _StepInputs, position: _Position, rows: Rows, units: Units
) -> ExaminedCases:
    """The cases to test, as diagnostics() will see them."""
    curve = problem.curve if isinstance(rows, slice) else problem.curve.take(rows)
    if isinstance(curve, LinearCurve):
        gradient = problem.basis.gradient[rows].T
    else:
        gradient = in_coordinates(curve.jacobian(position.params), problem.basis.to_params).T
    residuals = position.residuals[rows]
    fitted = problem.response[rows] - residuals
    return ExaminedCases(units, residuals, fitted, curve.covariates(), gradient)


def _fit_without_lattice(
    problem: _StepInputs, origin: _Position, sample: EffectiveSample
) -> tuple[_Position, Equation] | None:
    """Fit, and fit afresh with wider kernels if the steps have lined the residuals up in heaps."""
    gradient = problem.basis.gradient
    design = split_gradient(gradient, identity_like(gradient), sample)
    solution = _iterate(problem, origin, design, sample)
    if solution is None:
        return None
    position, equation = solution
    width = lattice_width(position.residuals, sample, equation.score.span)
    if width <= sample.min_width:
        return solution
    return _iterate(problem, origin, design, replace(sample, min_width=width))


def _iterate(
    problem: _StepInputs, position: _Position, design: CentredGradient, sample: EffectiveSample
) -> tuple[_Position, Equation] | None:
    """Estimate the score and take a step, repeatedly while that still changes the residuals."""
    left_out = position.residuals / (1 - design.leverage)
    for count in range(1, _MOST_STEPS + 1):
        score = estimate_score(left_out, sample)
        if score is None:
            return None
        if sample.heaped or score.span <= 1000 * problem.resolution:
            raise _Abandoned("the response or the residuals are heaped on a few values")
        equation = linearise(design, score, left_out, sample)
        step = newton_step(equation, position.residuals, sample.mass)
        before = position.residuals
        position, whole = _advance(problem, position, step, design)
        moved = position.residuals - before
        moved -= sample.mass @ moved
        change = (sample.mass @ (moved * moved)) / equation.variance
        within_noise = change < 2 * len(step) / sample.size
        if whole and (change < _SETTLED**2 or (count >= _USUAL_STEPS and within_noise)):
            return position, equation
        left_out = position.residuals + design.leverage * score.values
        if not isinstance(problem.curve, LinearCurve):
            design = _design_at(problem, position.params, sample)
    raise _Abandoned("its steps did not settle")


def _advance(
    problem: _StepInputs, position: _Position, step: Floats, design: CentredGradient
) -> tuple[_Position, bool]:
    """Take the step, halved until it is safe. The flag says whether it was taken whole."""
    move = problem.basis.to_params @ step
    for halvings in range(_MOST_HALVINGS + 1):
        share = 0.5**halvings
        params = position.params + share * move
        if problem.bounds is not None and not problem.bounds.contain(params):
            continue
        residuals = problem.response - problem.curve.values(params)
        if not isinstance(problem.curve, LinearCurve):
            predicted = design.gradient @ solved(design.to_basis, share * step)
            miss = np.abs(residuals - position.residuals + predicted)
            # Written so that a value which is not finite fails.
            if not miss.max() <= np.abs(predicted).max() / 2 + 1000 * problem.resolution:
                continue
        return _Position(params, residuals), halvings == 0
    raise _Abandoned("the step runs into a bound, or the curve cannot be followed that far")


def _design_at(problem: _StepInputs, params: Floats, sample: EffectiveSample) -> CentredGradient:
    """A nonlinear curve's gradient at new parameters, made orthonormal again."""
    jacobian = problem.curve.jacobian(params)
    if not is_finite(jacobian):
        raise _Abandoned("the curve has no finite gradient where the step leads")
    gradient = jacobian @ problem.basis.to_params
    if isinstance(gradient, BlockMatrix):
        factors = factors_of(weighted_gram(gradient, sample.mass))
        to_basis, spread = factors.whitener, factors.spread
    else:
        roots, vectors = np.linalg.eigh((gradient.T * sample.mass) @ gradient)
        with np.errstate(all="ignore"):
            to_basis, spread = vectors / np.sqrt(roots), roots[0] / roots[-1]
    # All eigenvalues are 1 at the start; this much imbalance leaves half the digits.
    if not spread > 1e-8:
        raise _Abandoned("the parameters cannot be told apart where the step leads")
    return split_gradient(gradient @ to_basis, to_basis, sample)
