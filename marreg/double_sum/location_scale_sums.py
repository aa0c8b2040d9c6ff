"""The double sum of a location-scale law, y_ij = r_i + s_i e_j.

Divided by s_i, the response is r_i / s_i + e_j, which the general routes know how to sum over.
With h' the derivative in e, the gradient is

    sum_ij A_i W_j h'_ij [(dr_i / s_i + e_j d log s_i) - (dr_j / s_j + e_j d log s_j)].

Only e_j d log s_i is of a kind that the routes lack. It is the change in their gradient when the
case weights are tilted in proportion to e_j, which takes no further evaluations of h.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Rows
from marreg._wide_matrix import WideMatrix
from marreg.double_sum.choose_route import choose_route, shared_weights
from marreg.double_sum.distribution.scaled_pairs import ObservedValues
from marreg.double_sum.interface import DoubleSum, Integrand, Pairs, Weighting
from marreg.double_sum.residual_views import ResidualViews
from marreg.double_sum.spread import Spread
from marreg.double_sum.summands import General, Scaled
from marreg.inference.influence import group_totals

# Over the root of the cases. So slight a tilt can always share its draws; see `can_share_draws`.
_TILT = 0.01


def location_scale_mean(pairs: Pairs, weighting: Weighting) -> DoubleSum:
    """For h = y: chi_i = r_i + s_i sum_j W_j e_j, and hbar(e) = sum_i A_i (r_i + s_i e)."""
    (spread, case_spread), errors = pairs.spreads, pairs.errors
    rows, cases, by_group = weighting.rows, weighting.cases, (pairs.groups, pairs.n_groups)
    level, slope = (group_totals(rows, each, *by_group) for each in (pairs.fitted, spread.values))
    offset, scaled = cases @ errors, rows * spread.values
    row_term = spread.gradient(pairs.gradient, scaled, scaled * offset, *by_group)
    case_term = case_spread.gradient(pairs.case_gradient, cases, cases * errors)
    return DoubleSum(
        total=(level + slope * offset)[:, None],
        chi=lambda block: (pairs.fitted[block] + spread.values[block] * offset)[:, None],
        hbar=lambda block: (level + errors[block, None] * slope)[:, :, None],
        gradient=(row_term - slope[:, None] * case_term)[:, None, :],
        error=np.zeros((pairs.n_groups, 1)),
        hbar_slope=slope[:, None],
    )


def location_scale_sums(
    h: General | Scaled, pairs: Pairs, weightings: Sequence[Weighting]
) -> list[DoubleSum]:
    standardised, errors = _standardised(pairs), pairs.errors
    on_errors, route = _on_standardised(h, pairs), choose_route(pairs, exact=h.exact)
    spread, p = pairs.spreads[0], pairs.gradient.shape[1]
    if spread.in_mean is None and not spread.terms.size:
        return route(on_errors, standardised, shared_weights(weightings))
    tilt, sums = _TILT / np.sqrt(len(errors)) / np.abs(errors).max(), {}
    for cases in {id(w.cases): w.cases for w in weightings}.values():
        own, tilted = [w for w in weightings if w.cases is cases], cases * (1 + tilt * errors)
        both = shared_weights([*own, *(replace(w, cases=tilted) for w in own)])
        found = route(on_errors, standardised, both)
        for weighting, plain, moved in zip(own, found, found[len(own) :], strict=False):
            stretch = (moved.gradient - plain.gradient) / tilt
            sums[id(weighting)] = replace(
                plain, gradient=_folded(plain.gradient, stretch, p, spread)
            )
    return [sums[id(weighting)] for weighting in weightings]


def _standardised(pairs: Pairs) -> Pairs:
    """The gradients have p + q columns for the plain weights, then those for the tilted ones."""
    (rows, cases), errors = pairs.spreads, pairs.errors
    of_rows = [pairs.gradient * (1 / rows.values)[:, None], np.zeros_like(rows.terms)]
    of_cases = [
        pairs.case_gradient * cases.on_mean(np.ones(len(errors)), errors)[:, None],
        cases.terms * errors[:, None],
    ]
    if rows.in_mean is not None:
        of_rows.append(pairs.gradient * rows.in_mean[:, None])
        of_cases.append(pairs.case_gradient * np.zeros((len(errors), 1)))
    response, fitted = pairs.case_response / cases.values, pairs.case_fitted / cases.values
    return Pairs(
        pairs.fitted / rows.values,
        _beside(*of_rows, rows.terms),
        pairs.groups,
        pairs.n_groups,
        response,
        fitted,
        _beside(*of_cases, np.zeros_like(cases.terms)),
        response - fitted,
    )


def _folded(plain: Floats, stretch: Floats, p: int, spread: Spread) -> Floats:
    """The gradient, (G, k, p + q), from the columns of `_standardised`."""
    size = p + spread.terms.shape[1]
    gradient = plain[..., :size].copy()
    gradient[..., p if spread.in_mean is None else 0 :] += stretch[..., size:]
    return gradient


def _beside(*matrices: Floats) -> Floats:
    """The columns of all, which stay sparse if the first is."""
    if not isinstance(matrices[0], WideMatrix):
        return np.concatenate([each.T for each in matrices]).T
    parts = [
        each.left if isinstance(each, WideMatrix) and each.right is None else np.asarray(each)
        for each in matrices
    ]
    return cast(Floats, WideMatrix(sparse.hstack(list(map(sparse.csr_array, parts)), "csr")))


def _on_standardised(h: Integrand, pairs: Pairs) -> General:
    """h as a function of y / s_i."""
    # Imputations land on responses where rows share their mean, and on 0 if s is a multiple of it.
    responses = pairs.case_response
    if not ResidualViews(pairs).share_fitted_values:
        responses = responses[responses == 0]
    observed = ObservedValues(responses, pairs.fitted) if len(responses) else None

    def on(rows: Rows) -> Callable[[Floats], Floats]:
        bound, spread = h.on(rows), pairs.spreads[0].values[rows]
        if observed is None:
            return lambda u: bound(u * spread)
        return lambda u: bound(observed.restored(u * spread))

    return General(h.width, on)
