"""Maximum likelihood for Y = B'x + e, where e is normal with an unstructured covariance.

With dropout alone, the likelihood factors into a least-squares regression of each measurement on x
and the earlier ones, among the subjects who have it. EM reduces data with gaps to that case: it
fills in the gaps only, and so converges much faster than if it filled in the dropouts too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from marreg._limits import require_memory
from marreg._messages import counted
from marreg._sorting import rows_by
from marreg._typing import Bools, Floats, Ints
from marreg.exceptions import IdentificationError
from marreg.least_squares.orthonormal_basis import orthonormal_basis
from marreg.longitudinal.mmrm.panel import Panel, length_to_last

_MOST_STEPS = 2000
_SETTLED = 1e-10  # a step, in standard deviations of the measurements
_NO_VARIANCE = 1e-10  # the share of a measurement's variance that its regression leaves
_FEWER_VISITS = "Leave that visit out, merge it with a neighbour, or use a smaller model."
_SPARSE_HISTORY = (
    "A column in history= must be measured at every visit but the last. Leave it out of history=, "
    "or leave that visit out."
)
_LESS_HISTORY = "Check that no column in history= restates the response or another column."


@dataclass(frozen=True)
class NormalFit:
    coefficients: Floats  # B, (p, M)
    root: Floats  # L, lower triangular; the covariance is L L'
    converged: bool = True


def maximum_likelihood(panel: Panel, x: Floats) -> NormalFit:
    """The fit. Its coefficients refer to `x`, the design in orthonormal coordinates."""
    size, (codes, masks) = x.shape[1], panel.patterns
    _require_enough(panel, masks, np.bincount(codes))
    first, residuals, scales = _separate_fits(panel, x)
    grams = pattern_grams(panel, np.hstack([x, residuals / scales]))
    counts, depths = np.bincount(codes, panel.unit_weights), length_to_last(masks)
    within = (depths > np.arange(len(scales))[:, None]).astype(float)  # (M, patterns)
    has_gaps = masks.sum(axis=1) < depths
    fixed = np.tensordot(within[:, ~has_gaps], grams[~has_gaps], 1)

    fit = NormalFit(np.zeros_like(first), np.eye(len(scales)))
    for _ in range(_MOST_STEPS):
        filled = _expected_grams(fit, grams[has_gaps], masks[has_gaps], counts[has_gaps])
        totals = fixed + np.tensordot(within[:, has_gaps], filled, 1)
        before, fit = fit, _regressions(panel, totals, within @ counts, size)
        step = np.vstack([fit.coefficients - before.coefficients, fit.root - before.root])
        if converged := not has_gaps.any() or np.abs(step).max() < _SETTLED:
            break
    return NormalFit(first + fit.coefficients * scales, scales[:, None] * fit.root, bool(converged))


def pattern_grams(panel: Panel, columns: Floats) -> Floats:
    """The weighted cross-products of the columns within each pattern."""
    codes, masks = panel.patterns
    if panel.weights is not None:
        columns = columns * np.sqrt(panel.unit_weights)[:, None]
    parts = (columns.take(rows, axis=0) for rows in rows_by(codes, len(masks)))
    return np.array([part.T @ part for part in parts])


def padded_covariances(root: Floats, masks: Bools) -> Floats:
    """Each pattern's covariance, with the identity for the measurements that it lacks."""
    both = masks[:, :, None] & masks[:, None, :]
    return np.where(both, root @ root.T, np.eye(len(root)))


def _require_enough(panel: Panel, masks: Bools, counts: Ints) -> None:
    size, width = panel.exog.shape[1], masks.shape[1]
    require_memory(
        2 * (size + width) ** 2 * (width**2 + len(masks)),
        f"A model of {size:,} coefficients for each of {width:,} measurements",
        "Use fewer visits, terms or columns in history=.",
    )
    together = (masks.T * counts) @ masks
    for position, count in enumerate(together.diagonal().astype(int).tolist()):
        if count <= size + position:
            remedy = _SPARSE_HISTORY if position % len(panel.variables) else _FEWER_VISITS
            raise IdentificationError(
                f"{panel.describe(position)} is observed for {counted(count, 'subject')}, and its "
                f"regression on the covariates and earlier visits needs more than "
                f"{size + position}. {remedy}"
            )
    if not together.all():
        first, second = map(panel.describe, np.argwhere(together == 0)[0].tolist())
        raise IdentificationError(
            f"No subject has both {first} and {second}, so their covariance cannot be estimated. "
            "Leave one of those visits out, or number the visits from each subject's entry."
        )


def _separate_fits(panel: Panel, x: Floats) -> tuple[Floats, Floats, Floats]:
    """Each measurement on x alone: coefficients, residuals (0 if missing) and their deviation.

    EM works on these residuals, so that a large mean costs it no digits.
    """
    width = panel.measurements.shape[1]
    coefficients, scales = np.empty((x.shape[1], width)), np.empty(width)
    residuals, columns = np.empty((width, len(x))), np.ascontiguousarray(x.T)
    for position, values in enumerate(np.ascontiguousarray(panel.measurements.T)):
        present = ~np.isnan(values)
        values, weights = np.where(present, values, 0.0), panel.unit_weights * present
        weighted = columns * weights
        gram = weighted @ x
        if np.linalg.eigvalsh(gram)[0] < 1e-12 * len(x):
            raise _unidentified(panel, position, present)
        coefficients[:, position] = np.linalg.solve(gram, weighted @ values)
        residuals[position] = (values - coefficients[:, position] @ columns) * present
        scales[position] = np.sqrt(weights @ residuals[position] ** 2 / weights.sum())
        if scales[position] <= 1e-12 * np.abs(values).max():
            raise IdentificationError(
                f"{panel.describe(position)} is constant, or an exact function of the covariates, "
                "so it has no variance to estimate. Leave it out. A baseline measurement belongs "
                "among the covariates or among the visits, but not both."
            )
    return coefficients, residuals.T, scales


def _unidentified(panel: Panel, position: int, present: Bools) -> IdentificationError:
    reason = "The covariates are nearly collinear."
    try:
        orthonormal_basis(panel.exog[present], None, panel.exog_names)
    except IdentificationError as error:
        reason = str(error)
    return IdentificationError(
        f"The subjects who have {panel.describe(position)} do not determine that visit's "
        f"coefficients, as when all those of one level have left. {reason} Or leave that visit out."
    )


def _expected_grams(fit: NormalFit, grams: Floats, masks: Bools, counts: Floats) -> Floats:
    """The E step: the cross-products of (x, Y) that are expected, given what each pattern has."""
    size, covariance = len(fit.coefficients), fit.root @ fit.root.T
    inverses = np.linalg.inv(padded_covariances(fit.root, masks))
    slopes = covariance @ (inverses * masks[:, None, :])
    filling = np.tile(np.eye(size + len(covariance)), (len(masks), 1, 1))
    filling[:, size:, :size] = fit.coefficients.T - slopes @ fit.coefficients.T
    filling[:, size:, size:] = slopes
    expected = filling @ grams @ filling.transpose(0, 2, 1)
    expected[:, size:, size:] += counts[:, None, None] * (covariance - slopes @ covariance)
    return expected


def _regressions(panel: Panel, totals: Floats, counts: Floats, size: int) -> NormalFit:
    """The M step: `totals[k]` are the cross-products of the subjects who reach measurement k."""
    width = len(counts)
    slopes, deviations = np.zeros((width, size + width)), np.empty(width)
    for k, gram in enumerate(totals):
        end = size + k
        root, failed = linalg.lapack.dpotrf(gram[: end + 1, : end + 1] / counts[k], lower=True)
        if failed or (root.diagonal()[size:] ** 2).min() < _NO_VARIANCE:
            remedy = _FEWER_VISITS if len(panel.variables) == 1 else _LESS_HISTORY
            raise IdentificationError(
                f"{panel.describe(k)} cannot be regressed on the covariates and earlier "
                "measurements: among the subjects who have it, one of these is an exact function "
                f"of the others, or too few subjects have them all. {remedy}"
            )
        slopes[k, :end] = linalg.lapack.dtrtrs(root[:end, :end], root[end, :end], 1, 1)[0]
        deviations[k] = root[end, end]
    forward = np.tril(np.linalg.inv(np.eye(width) - slopes[:, size:]))
    return NormalFit((forward @ slopes[:, :size]).T, forward * deviations)
