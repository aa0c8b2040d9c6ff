"""The delta method for a function known only by its values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from marreg._notes import Unavailable
from marreg._typing import Bools, Floats
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate
from marreg.inference.share_origin import Relation, made_from
from marreg.least_squares.finite_differences import numerical_jacobian
from marreg.least_squares.separate_differences import sparse_jacobian

_MANY_INPUTS = 200  # beyond which it pays to find out which of them each output reads
_UNDEFINED = Unavailable(
    "Unavailable, because g or its derivative is not finite at the estimates.", InferenceWarning
)


def delta_method(g: Callable[[Floats], Floats], estimate: Estimate) -> Estimate:
    known = np.flatnonzero(~np.isnan(estimate.value))
    value = g(estimate.value)
    defined = np.isfinite(value)
    if len(known) < len(estimate.value):  # pandas' sum and mean skip NaN, and so does a comparison
        size = 1 + np.abs(estimate.value[known]).sum()
        for stand_in in (-size, size):
            defined &= g(np.nan_to_num(estimate.value, nan=stand_in)) == value

    def on_known(values: Floats) -> Floats:
        full = estimate.value.copy()
        full[known] = values
        return g(full)[defined]

    jacobian = np.zeros((len(value), len(estimate.value)))
    if len(known) and defined.any():
        differentiate = sparse_jacobian if len(known) > _MANY_INPUTS else numerical_jacobian
        jacobian[np.ix_(defined, known)] = differentiate(on_known, estimate.value[known])
    defined &= np.isfinite(jacobian).all(axis=1)
    jacobian[~defined] = 0.0
    explained = defined.all() or len(known) < len(estimate.value)
    result = estimate.mapped(
        np.where(defined, value, np.nan), jacobian, [] if explained else [_UNDEFINED]
    )
    if estimate.shares is not None:
        is_linear = _is_linear(g, estimate.value, jacobian)
        relations = np.where(is_linear, Relation.LINEAR, Relation.CURVED)
        result = made_from(result, estimate, jacobian, relations)
    return through_replicates(g, estimate, result)


def _is_linear(g: Callable[[Floats], Floats], values: Floats, jacobian: Floats) -> Bools:
    """Whether each component of g is linear.

    That is judged by one step of about 1%, in which no two values move alike or leave the range
    from 0 to 1.
    """
    known = np.nan_to_num(values)
    step = np.geomspace(0.005, 0.01, len(values)) * np.where(known > 0.5, -known, abs(known) + 0.01)
    return np.abs(g(values + step) - g(values) - jacobian @ step) <= 1e-6 * abs(jacobian) @ abs(
        step
    )


def through_replicates(
    g: Callable[[Floats], Floats], estimate: Estimate, linear: Estimate
) -> Estimate:
    """g(estimate) with g applied to each replicate, where `linear` has applied its tangent."""
    if estimate.replicates is None or linear.replicates is None:
        return linear
    with np.errstate(all="ignore"):
        changes = (
            np.array([g(estimate.value + each) for each in estimate.replicates]) - linear.value
        )
    return replace(linear, replicates=np.where(np.isfinite(changes), changes, linear.replicates))
