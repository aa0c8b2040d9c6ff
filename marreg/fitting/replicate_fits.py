"""Theta under each set of replicate weights."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marreg._block_matrix import diagonal_like
from marreg._messages import counted
from marreg._notes import Note
from marreg._parallel import for_each
from marreg._typing import Floats
from marreg._wide_matrix import weighted_gram
from marreg.exceptions import FallbackWarning
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Method, Theta, estimate_theta
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inference.sampling_design import IndependentRows
from marreg.least_squares.block_inverses import solved
from marreg.least_squares.curve import LinearCurve

_MOST_STEPS = 100
_SETTLED = 1e-9  # a step's effect on the fitted values, relative to the residuals


@dataclass(frozen=True)
class ReplicateThetas:
    changes: Floats  # (R, p); replicate r has the parameters params + to_params @ changes[r]
    notes: list[Note]


def reweighted(sample: Sample, factors: Floats) -> Sample:
    """The sample under replicate weights, for estimates that need no design of their own."""
    weights = factors if sample.weights is None else factors * sample.weights
    replicate = replace(sample, weights=weights, design=IndependentRows(len(sample)))
    vars(replicate).update(cases=sample.cases, case_curve=sample.case_curve)  # as cached
    return replicate


def linearised_note(failures: list[str], count: int) -> Note:
    text = (
        f"Refitting failed for {len(failures):,} of {counted(count, 'replicate')}, where a linear "
        f"approximation stands in. The first reason: {failures[0]}"
    )
    return Note(text, FallbackWarning)


def replicate_thetas(
    sample: Sample, method: Method, theta: Theta, design: ReplicateWeights
) -> ReplicateThetas:
    """Least squares is refitted. The one-step's move from there follows its influence values.

    Learning the score again would repeat choices, such as whether to step at all, that jump with
    the weights; the jackknife would multiply each jump's square by the number of replicates.
    """
    if method.theta_method == "fixed":
        return ReplicateThetas(np.zeros((len(design), len(theta.params))), [])
    method = replace(method, start=theta.params, search=False)
    if method.theta_method == "onestep":
        method = replace(method, theta_method="ols")
    changes = _first_order(sample, theta, design)
    plain = estimate_theta(sample, method) if theta.improved else theta
    run = partial(_refitted, sample, replace(method, start=plain.params), plain, design)
    outcomes = for_each(run, len(design), None, "replicates")
    expected = plain.params + _first_order(sample, plain, design) @ plain.to_params.T
    beyond = [
        np.zeros(len(guess)) if outcome.value is None else outcome.value - guess
        for outcome, guess in zip(outcomes, expected, strict=True)
    ]
    changes += theta.coordinates(np.transpose(beyond)).T
    failures = [outcome.failure for outcome in outcomes if outcome.failure]
    return ReplicateThetas(changes, [linearised_note(failures, len(design))] if failures else [])


def _first_order(sample: Sample, theta: Theta, design: ReplicateWeights) -> Floats:
    cases = sample.cases
    return np.array([(cases.of(f) - 1) @ theta.influence for f in design.factors]) / len(cases)


def _refitted(
    sample: Sample, method: Method, full: Theta, design: ReplicateWeights, replicate: int
) -> Floats:
    """Theta under one set of replicate weights.

    Scoring steps from the full fit are tried first: they are quick and take weights of any sign,
    but may not converge.
    """
    sample = reweighted(sample, design.factors_of(replicate))
    with np.errstate(all="ignore"), suppress(ValueError):
        if (params := _by_scoring(sample, method, full)) is not None:
            return params
    if sample.cases.of(sample.weights).min() < 0:
        raise ValueError("The regression did not converge under negative weights.")
    theta = estimate_theta(sample, method)
    if full.converged and not theta.converged:
        raise ValueError("The regression did not converge.")
    # Under separation, the two limits are no finite distance apart.
    if min(np.sum(~each.is_free) for each in (theta, full)) < method.n_estimated:
        raise ValueError("The responses are separated under these weights.")
    return theta.params


def _by_scoring(sample: Sample, method: Method, start: Theta) -> Floats | None:
    """Solve sum_j w_j J_j (y_j - r_j) / variance_j = 0, for as long as the steps shrink."""
    params, curve, last = start.params, sample.case_curve, np.inf
    is_linear = isinstance(curve, LinearCurve) and sample.has_fixed_weights
    for _ in range(_MOST_STEPS):
        fitted, gradient = curve.values(params), curve.jacobian(params) @ start.to_params
        if method.family is not None and not method.family.allows(fitted).all():
            return None
        residuals, weights = sample.case_response - fitted, sample.cases.of(sample.weights)
        if sample.variance is not None:
            weights = weights / sample.variances_at(fitted)
        information = weighted_gram(gradient, weights) + diagonal_like(
            gradient, start.is_free.astype(float)
        )
        step = solved(information, (weights * residuals) @ gradient)
        params, moved = params + start.to_params @ step, np.abs(gradient @ step).max()
        if not moved < last or (method.bounds is not None and not method.bounds.contain(params)):
            return None
        if is_linear or moved <= _SETTLED * np.abs(residuals).max():
            return params
        last = moved
    return None
