"""The estimators of theta, each with its influence values."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from marreg._block_matrix import BlockMatrix, identity_like
from marreg._limits import memory_for_fit
from marreg._messages import listed
from marreg._notes import AboutTheta, Note, StepFallback
from marreg._typing import Bools, Floats
from marreg._wide_matrix import numbers_held, row_squares, weighted_gram
from marreg.exceptions import ConvergenceWarning, FallbackWarning, InferenceWarning
from marreg.fitting.estimated_weights import EstimatedWeights
from marreg.fitting.families import Family, LinkedCurve
from marreg.fitting.likelihood import Likelihood
from marreg.fitting.onestep.iteration import one_step
from marreg.fitting.sample import Sample
from marreg.fitting.variance_model import VarianceModel
from marreg.inference.covariance import CovType
from marreg.least_squares.block_inverses import inverse_of
from marreg.least_squares.curve import Bounds, HeldCurve, LinearCurve
from marreg.least_squares.grouped_curve import ManyCurves
from marreg.least_squares.solve import LeastSquares, least_squares

ThetaMethod: TypeAlias = Literal["onestep", "ols", "wls", "fixed", "ml"]

_MOST_REWEIGHTINGS = 200
_FULL_LEVERAGE = 1 - 1e-8
_NO_FOOTING = StepFallback(
    "The one-step needs a regular least-squares minimum to start from, so theta is estimated by "
    "least squares.",
    FallbackWarning,
)


@dataclass(frozen=True)
class Method:
    theta_method: ThetaMethod
    cov_type: CovType
    names: list[str]
    start: Floats | None
    bounds: Bounds | None
    search: bool = True  # whether other starts may be tried
    family: Family | None = None

    @property
    def n_estimated(self) -> int:
        if self.theta_method == "fixed":
            return 0
        return len(self.names) - (0 if self.bounds is None else int(self.bounds.held.sum()))


@dataclass(frozen=True)
class Theta:
    """The error of `params` is about to_params @ influence.mean(axis=0).

    Working in those coordinates keeps standard errors accurate when the design is ill-conditioned.
    """

    params: Floats  # (p,)
    to_params: Floats  # (p, p)
    influence: Floats  # (m, p)
    corrected: Floats  # (m, p), with the small-sample correction
    model_cov: Floats  # (p, p), the covariance of that mean under the model
    inflation: Floats  # (m,), undoes the shrinkage of each residual by the fit
    converged: bool
    improved: bool  # whether a step was taken from least squares
    notes: tuple[Note, ...]

    @property
    def is_free(self) -> Bools:
        """The coordinates that separation or equal bounds leave without an estimate, (p,)."""
        return np.asarray(~self.to_params.any(axis=0))

    def coordinates(self, changes: Floats) -> Floats:
        """Changes in the parameters, (p, any), in the coordinates of the influence values."""
        if isinstance(self.to_params, BlockMatrix):
            estimated, moves = self.to_params.any(axis=1), ~self.is_free
            found = np.zeros(changes.shape)
            found[moves] = inverse_of(self.to_params[estimated][:, moves]) @ changes[estimated]
            return found
        if self.is_free.any():
            return np.linalg.lstsq(self.to_params, changes, rcond=None)[0].astype(np.float64)
        return np.asarray(np.linalg.solve(self.to_params, changes), dtype=np.float64)


def estimate_theta(sample: Sample, method: Method) -> Theta:
    cases, size = len(sample.cases), len(method.names)
    if method.theta_method == "fixed":
        assert method.start is not None
        zeros: Any = BlockMatrix if isinstance(sample.curve, ManyCurves) else np.zeros
        nothing, zero = zeros((cases, size)), zeros((size, size))
        identity = identity_like(zero)
        return Theta(
            method.start, identity, nothing, nothing, zero, np.ones(cases), True, False, ()
        )
    if method.n_estimated < size:
        return _with_held_parameters(sample, method)
    if cases <= size:
        raise ValueError(
            f"Complete cases: {cases}; parameters: {size}. The model needs more complete cases "
            "than parameters. Use a smaller model or more data."
        )
    curve = sample.case_curve
    has_design = isinstance(curve, LinearCurve | LinkedCurve)
    entries = numbers_held(curve.covariates()) if has_design else None
    whole = curve.whole if isinstance(curve, HeldCurve) else curve
    if isinstance(whole, ManyCurves) and method.family is None:
        entries = cases * len(whole.sizes)
    with memory_for_fit(cases, size, entries):
        return _estimated(sample, method)


def _with_held_parameters(sample: Sample, method: Method) -> Theta:
    """The others are estimated, and each held one gets a coordinate that moves nothing."""
    bounds, names = method.bounds, np.array(method.names)
    assert bounds is not None
    curve, free = HeldCurve(sample.curve, bounds), ~bounds.held
    others = replace(
        method,
        names=names[free].tolist(),
        start=None if method.start is None else method.start[free],
        bounds=Bounds(bounds.lower[free], bounds.upper[free]),
    )
    theta, more = estimate_theta(replace(sample, curve=curve), others), (0, int(bounds.held.sum()))
    to_params = np.pad(theta.to_params, more)[np.argsort(np.argsort(bounds.held, kind="stable"))]
    text = f"Fixed by equal bounds, and not estimated: {listed(names[bounds.held])}."
    return replace(
        theta,
        params=curve.completed(theta.params),
        to_params=to_params,
        influence=np.pad(theta.influence, ((0, 0), more)),
        corrected=np.pad(theta.corrected, ((0, 0), more)),
        model_cov=np.pad(theta.model_cov, more),
        notes=(Note(text), *theta.notes),
    )


def _estimated(sample: Sample, method: Method) -> Theta:
    if method.family is not None:
        return _maximum_likelihood(sample, method, method.family)
    if method.theta_method == "wls":
        return _weighted(sample, method)
    fit = _solve(sample, method, sample.case_weights)
    if method.theta_method == "ols":
        return _with_influence(fit, None, sample, method)
    if not fit.interior:
        return _with_influence(replace(fit, notes=(*fit.notes, _NO_FOOTING)), None, sample, method)
    step = one_step(
        sample.case_curve,
        sample.case_response,
        fit.params,
        fit.basis,
        weights=sample.case_weights,
        bounds=method.bounds,
        clusters=sample.cases.of(sample.design.clusters),
    )
    if not step.moved:
        return _with_influence(replace(fit, notes=fit.notes + step.notes), None, sample, method)
    inflation, alone = _inflation(fit, sample.case_weights, method)
    corrected, notes = _with_lone_cases(step.corrected, alone, fit, sample, None)
    return Theta(
        step.params,
        fit.basis.to_params,
        step.influence,
        corrected,
        step.model_cov,
        inflation,
        fit.converged,
        True,
        fit.notes + step.notes + notes,
    )


def _maximum_likelihood(sample: Sample, method: Method, family: Family) -> Theta:
    """Theta by maximum likelihood, with influence values from the observed information.

    That differs from the expected one unless the link is canonical, and is the one that holds
    if the model is wrong.
    """
    cases, survey = len(sample.cases), sample.case_weights
    weights = np.ones(cases) if survey is None else survey
    likelihood = Likelihood(
        family, sample.case_curve, sample.case_response, weights, method.names, method.bounds
    )
    fit, point = likelihood.maximise(method.start, method.search)
    theta, gradient = _with_influence(fit, point.precision, sample, method), fit.basis.gradient
    inverse = np.linalg.inv(point.curvature)
    return replace(
        theta,
        influence=theta.influence @ inverse,
        corrected=theta.corrected @ inverse,
        model_cov=weighted_gram(gradient, weights**2 * point.precision) / cases**2,
    )


def _solve(sample: Sample, method: Method, weights: Floats | None) -> LeastSquares:
    return least_squares(
        sample.case_curve,
        sample.case_response,
        start=method.start,
        names=method.names,
        weights=weights,
        bounds=method.bounds,
        search=method.search,
    )


def _weighted(sample: Sample, method: Method) -> Theta:
    fit, precision = _reweighted(sample, method)
    theta, model = _with_influence(fit, precision, sample, method), sample.case_variance
    if not isinstance(model, VarianceModel):
        return theta
    weights, clustered = (
        EstimatedWeights(fit, precision, sample, model),
        method.cov_type == "cluster",
    )
    influence = weights.influence(theta.influence, weights.variance.scores)
    corrected = weights.influence(
        theta.corrected, weights.variance.corrected_scores(theta.inflation, clustered=clustered)
    )
    return replace(theta, influence=influence, corrected=corrected)


def _reweighted(sample: Sample, method: Method) -> tuple[LeastSquares, Floats]:
    """Solve sum J (y - r) / variance = 0; also return the precisions."""
    survey = 1.0 if sample.case_weights is None else sample.case_weights

    def solve(variance: Floats, method: Method) -> tuple[LeastSquares, Floats]:
        precision = (1 / variance) / np.mean(survey / variance)
        return _solve(sample, method, survey * precision), precision

    if sample.has_fixed_weights:
        return solve(sample.cases.of(sample.variance), method)
    first = fit = _solve(sample, method, sample.case_weights)
    fitted = sample.case_curve.values(fit.params)
    for _ in range(_MOST_REWEIGHTINGS):
        fit, precision = solve(
            sample.variances_at(fitted), replace(method, start=fit.params, search=False)
        )
        previous, fitted = fitted, sample.case_curve.values(fit.params)
        negligible = 1e-9 * np.std(sample.case_response - fitted) + 1e-13 * np.abs(fitted).max()
        if np.abs(fitted - previous).max() <= negligible:
            return replace(fit, notes=tuple(dict.fromkeys(first.notes + fit.notes))), precision
    note = Note(
        f"The weights had not settled after {_MOST_REWEIGHTINGS} rounds. Try a flatter variance "
        "function, or pass variance= as an array.",
        ConvergenceWarning,
    )
    return replace(fit, converged=False, notes=(*fit.notes, note)), precision


def _with_influence(
    fit: LeastSquares, precision: Floats | None, sample: Sample, method: Method
) -> Theta:
    gradient, survey = fit.basis.gradient, sample.case_weights
    cases, size = gradient.shape
    residuals = sample.case_response - sample.case_curve.values(fit.params)
    weights = survey if precision is None else precision * (1.0 if survey is None else survey)
    weighted = residuals if weights is None else weights * residuals
    influence = gradient * weighted[:, None]
    inflation, alone = _inflation(fit, weights, method)
    corrected, notes = _with_lone_cases(
        influence * inflation[:, None], alone, fit, sample, precision
    )
    # Survey weights do not describe the errors' variance, so they stay in a sandwich.
    sandwich = identity_like(gradient)
    if survey is not None and weights is not None:
        sandwich = weighted_gram(gradient, weights * survey) / cases
    model_cov = sandwich * (weighted @ residuals) / (cases - size) / cases
    return Theta(
        fit.params,
        fit.basis.to_params,
        influence,
        corrected,
        model_cov,
        inflation,
        fit.converged,
        False,
        fit.notes + notes,
    )


def _inflation(
    fit: LeastSquares, weights: Floats | None, method: Method
) -> tuple[Floats, np.ndarray]:
    """The residuals' small-sample factors, and the cases that the fit passes through.

    The factors are HC3's, or under clustering Stata's.
    """
    gradient = fit.basis.gradient
    cases, size = gradient.shape
    leverage = row_squares(gradient) / cases
    if weights is not None:
        leverage *= weights
    alone = leverage > _FULL_LEVERAGE
    if method.cov_type == "cluster":
        return np.full(cases, np.sqrt(cases / (cases - size))), alone
    leverage[alone] = 0.0
    return 1 / (1 - leverage), alone


def _with_lone_cases(
    corrected: Floats,
    alone: np.ndarray,
    fit: LeastSquares,
    sample: Sample,
    precision: Floats | None,
) -> tuple[Floats, tuple[Note, ...]]:
    """The influence values, with a typical error for each case that alone fixes a parameter.

    Such a case has residual 0, which hides its error.
    """
    if not alone.any():
        return corrected, ()
    cases, size = corrected.shape
    root = np.ones(cases) if precision is None else np.sqrt(precision)
    weights = root if sample.case_weights is None else root * sample.case_weights
    standardised = root * (sample.case_response - sample.case_curve.values(fit.params))
    typical = np.sqrt(standardised @ standardised / (cases - size))
    corrected[alone] = fit.basis.gradient[alone] * typical * weights[alone, None]
    text = (
        f"Complete cases that alone determine a parameter (leverage 1): {alone.sum()}. Their "
        "residuals are zero, so the default standard errors assume an error of typical size for "
        "each; HC0 assumes none. Merge rare levels."
    )
    # Under clustering, `sparse_cells` warns that such a parameter has no standard error at all.
    category = InferenceWarning if sample.design.clusters is None else None
    return corrected, (AboutTheta(text, category),)
