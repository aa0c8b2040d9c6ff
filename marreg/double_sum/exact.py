"""The plain double sum, in blocks of bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marreg._progress import progress
from marreg._sorting import order_of_codes
from marreg._typing import Floats, Ints
from marreg.double_sum.derivative_in_y import Steps, fill_slopes
from marreg.double_sum.interface import (
    DoubleSum,
    Integrand,
    NotFiniteError,
    Pairs,
    SharedWeights,
)

# Pairs in one call of h. Large blocks hide the overhead of pandas, but their memory costs more to
# obtain than a short sum repays.
_FEWEST_PAIRS, _MOST_PAIRS = 16384, 65536
_BLOCK_ROWS = 512


@dataclass(frozen=True)
class _Sums:
    """Running sums. The layers are h, its narrow difference and its wide difference."""

    chi: Floats  # (3 layers, k, V, n)
    hbar: Floats  # (U, G, k, m)
    case_term: Floats  # sum_j W_j hbar'_g(e_j) J_j, (U, G, 2 differences, k, V * p)
    jumps: Floats  # the evidence of jumps, (k,)


def exact_sums(h: Integrand, pairs: Pairs, weights: SharedWeights) -> list[DoubleSum]:
    """Sum over all n m pairs."""
    (n, p), m, k = pairs.gradient.shape, len(pairs.case_response), h.width
    by_group = (len(weights.rows), pairs.n_groups)
    sums = _Sums(
        chi=np.zeros((3, k, len(weights.cases), n)),
        hbar=np.zeros((*by_group, k, m)),
        case_term=np.zeros((*by_group, 2, k, len(weights.cases) * p)),
        jumps=np.zeros(k),
    )
    order = np.arange(n) if pairs.groups is None else order_of_codes(pairs.groups)
    height = _even_size(n, max(_BLOCK_ROWS, _block_pairs(pairs) // m))
    starts, steps, not_finite = range(0, n, height), Steps.of(pairs), 0
    with np.errstate(all="ignore"):
        for start in progress(starts, len(starts), "Double sum"):
            not_finite += _add_rows(h, pairs, weights, steps, order[start : start + height], sums)
    if not_finite:
        raise NotFiniteError(not_finite / (n * m))
    return [_finish(pairs, weights, sums, u, v) for u, v in weights.uses]


def _block_pairs(pairs: Pairs) -> int:
    share = len(pairs.fitted) * len(pairs.case_response) // 16
    return min(max(share, _FEWEST_PAIRS), _MOST_PAIRS)


def _even_size(count: int, limit: int) -> int:
    """The size of the fewest equal pieces, of at most `limit`, that cover `count`."""
    pieces = -(-count // limit)
    return -(-count // pieces)


def _add_rows(
    h: Integrand, pairs: Pairs, weights: SharedWeights, steps: Steps, rows: Ints, sums: _Sums
) -> int:
    """Pair `rows` with every complete case; return the number of pairs at which h is not finite."""
    m, k = len(pairs.case_response), h.width
    width = _even_size(m, max(1, _block_pairs(pairs) // len(rows)))
    bound = h.on(np.tile(rows, width))
    fitted = pairs.fitted[rows]
    present, sum_by_group = _group_summer(pairs, weights, rows)
    layers = np.empty((3, k, width * len(rows)))
    chi = np.zeros((*sums.chi.shape[:3], len(rows)))
    not_finite = 0
    for start in range(0, m, width):
        # The rows are bound for a full chunk, so the last one repeats a case and drops the repeats.
        padded = np.minimum(np.arange(start, start + width), m - 1)
        cases = slice(start, start + width)
        y = fitted - pairs.case_fitted[padded, None]
        y += pairs.case_response[padded, None]
        layers[0] = bound(y.flatten()).T
        block = layers.reshape(3, k, width, len(rows))[:, :, : m - start]
        if not np.isfinite(block[0].sum()):
            not_finite += int(np.count_nonzero(~np.isfinite(block[0]).all(axis=0)))
            continue
        layers[1] = bound(y.ravel() + steps.narrow).T
        layers[2] = bound(y.ravel() + steps.wide).T
        sums.jumps[:] += fill_slopes(layers, bound(y.ravel() - steps.wide).T, steps)
        case_weights = np.array([each[cases] for each in weights.cases])
        chi += case_weights @ block
        hbar = sum_by_group(block)
        sums.hbar[:, present, :, cases] += hbar[:, :, 0]
        weighted_gradient = case_weights.T[:, :, None] * pairs.case_gradient[cases, None]
        sums.case_term[:, present] += hbar[:, :, 1:] @ weighted_gradient.reshape(block.shape[2], -1)
    sums.chi[..., rows] = chi
    return not_finite


def _group_summer(
    pairs: Pairs, weights: SharedWeights, rows: Ints
) -> tuple[Ints | slice, Callable[[Floats], Floats]]:
    """The g groups among `rows`, and the weighted sum from (3, k, c, b) to (U, g, 3, k, c)."""
    row_weights = np.array([each[rows] for each in weights.rows])
    if pairs.groups is None:
        return slice(1), lambda block: (block @ row_weights.T).transpose(3, 0, 1, 2)[:, None]
    present, firsts = np.unique(pairs.groups[rows], return_index=True)

    def sum_by_group(block: Floats) -> Floats:
        summed = np.array([np.add.reduceat(block * each, firsts, axis=3) for each in row_weights])
        return summed.transpose(0, 4, 1, 2, 3)

    return present, sum_by_group


def _finish(pairs: Pairs, weights: SharedWeights, sums: _Sums, u: int, v: int) -> DoubleSum:
    p = pairs.gradient.shape[1]
    chi, narrow, wide = sums.chi[:, :, v]
    jumps = sums.jumps[:, None] > 0
    case_terms = sums.case_term[u, ..., v * p : (v + 1) * p]
    case_term = np.where(jumps, case_terms[:, 1], case_terms[:, 0])
    slope = np.where(jumps, wide, narrow) * weights.rows[u]
    if pairs.groups is None:
        total, row_term = (chi @ weights.rows[u])[None], (slope @ pairs.gradient)[None]
    else:
        total, row_term = np.zeros(case_term.shape[:2]), np.zeros_like(case_term)
        np.add.at(total, pairs.groups, (chi * weights.rows[u]).T)
        np.add.at(row_term, pairs.groups, slope.T[:, :, None] * pairs.gradient[:, None])
    return DoubleSum(
        total=total,
        chi=chi.T.copy().__getitem__,
        hbar=sums.hbar[u].transpose(2, 0, 1).__getitem__,
        gradient=row_term - case_term,
        error=np.zeros_like(total),
    )
