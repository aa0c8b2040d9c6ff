"""The wide difference of h from its values in the strata, by interpolating between them.

That costs no evaluations, and it is as good as the exact difference wherever many light cases lie
near a jump. Where a few cases or a heap decide it, h is also evaluated a step away from them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints
from marreg.double_sum.residual_views import ResidualViews

# The difference treats each cell of the sorted cases as one point.
_BODY_CELLS = 4096
_TAIL_CELLS = 256
# The share of the difference that interpolation may leave in doubt, and the most spent on it.
# It is small because the gradient is what remains after the row and case terms nearly cancel.
_DOUBT = 0.001
_MOST_STEPS = 160


@dataclass(frozen=True)
class Sidesteps:
    """Extra evaluations, each a step above or below one atom."""

    ranks: Ints  # of a case in the atom
    shifts: Floats


def cell_edges(cases: ResidualViews, strata: Ints) -> Ints:
    """Ranks that cut the strata into cells, which split no atom and are finer in the tails."""
    m = cases.size
    tail = np.geomspace(1, m / 2, _TAIL_CELLS)
    ranks = np.concatenate([np.linspace(0, m, _BODY_CELLS + 1), tail, m - tail])
    return np.union1d(strata, cases.ranking.snap(ranks))


def choose_sidesteps(
    cases: ResidualViews, cells: Ints, centres: Floats, changes: Floats
) -> Sidesteps:
    """Steps beyond both extremes, and from the atoms whose difference is most in doubt.

    `changes`, (S - 1, k), is how much h changes between the `centres` of adjacent strata.
    """
    ranking, step, sizes = cases.ranking, cases.step, np.diff(cells)
    ranks = np.tile((cells[:-1] + cells[1:] - 1) // 2, 2)
    shifts = np.repeat([-step, step], len(sizes))
    points = ranking.residuals[ranks] + shifts
    chosen = np.array([0, len(points) - 1])
    if len(changes):
        atoms = np.tile(np.diff(np.searchsorted(ranking.atom_edges, cells)), 2)
        link = np.clip(np.searchsorted(centres, points) - 1, 0, len(changes) - 1)
        # Nothing is known beyond the extremes, so h may change there as it does anywhere.
        outside = (points < centres[0]) | (points > centres[-1])
        change = np.where(outside[:, None], changes.max(axis=0), changes[link])
        running = np.vstack([np.zeros(changes.shape[1]), np.cumsum(changes, axis=0)])
        climbed = np.array([np.interp(points, centres, each) for each in running.T])
        whole = climbed @ (np.sign(shifts) * np.tile(sizes, 2))
        # A jump may be on either side of a point. Over the atoms, these doubts add up in squares.
        doubt = np.nan_to_num(change / whole).max(axis=1) * np.tile(sizes, 2) / 2
        squares = np.where(atoms == 1, np.minimum(doubt, 1.0) ** 2, 0.0)
        order = np.argsort(squares, kind="stable")
        doubtful = order[np.cumsum(squares[order]) > _DOUBT**2]
        chosen = np.union1d(chosen, doubtful[-_MOST_STEPS:])
    return Sidesteps(ranks[chosen], shifts[chosen])


def difference_matrix(knots: Floats, residuals: Floats, step: float) -> sparse.csr_array:
    """The matrix, (C, B), from h at the knots to its wide difference at the residuals."""
    order = np.argsort(knots, kind="stable")
    ordered, points = knots[order], np.concatenate([residuals + step, residuals - step])
    right = np.clip(np.searchsorted(ordered, points), 1, len(knots) - 1)
    span = ordered[right] - ordered[right - 1]
    share = np.divide(points - ordered[right - 1], span, out=np.zeros_like(span), where=span > 0)
    share = np.clip(share, 0, 1)
    signs = np.repeat([0.5 / step, -0.5 / step], len(residuals))
    entries = np.concatenate([signs * share, signs * (1 - share)])
    places = order[np.concatenate([right, right - 1])], np.tile(np.arange(len(residuals)), 4)
    return sparse.csr_array((entries, places), shape=(len(knots), len(residuals)))
