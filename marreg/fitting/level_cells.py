"""The cells of `sparse_cells` for many curves, found from the sparse gradient level by level."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.block_inverses import block_spectrum
from marreg.least_squares.grouped_curve import ManyCurves


def candidate_effects(
    curve: ManyCurves, gradient: Any, estimated: Bools, priority: Floats
) -> sparse.csc_array:
    """How each case's fitted value moves with each parameter, and with each pivotal change.

    A level with k parameters has k pivotal cases, taken where `priority` is high. A pivotal change
    moves one of them and none of the others.
    """
    codes, at, jacobian = curve.codes, curve.own_positions, gradient.left
    cases, size = np.arange(len(codes)), at.shape[1]
    moves = curve.own_columns(jacobian) * estimated[at][codes]
    for j in range(size):
        merit, best = np.abs(moves[:, j]) * priority, np.zeros(len(at))
        np.maximum.at(best, codes, merit)
        pivots, is_best = np.zeros(len(at), np.intp), merit == best[codes]
        pivots[codes[is_best]] = cases[is_best]
        on_pivot = moves[pivots[codes]]
        unit = moves[:, j] / np.where(on_pivot[:, j] == 0, np.inf, on_pivot[:, j])
        moves -= unit[:, None] * on_pivot
        moves[:, j] = unit
    places = (cases.repeat(size), at[codes].ravel())
    pivotal = sparse.csr_array((moves.ravel(), places), jacobian.shape)
    return sparse.csc_array(sparse.hstack([jacobian[:, estimated], pivotal[:, estimated]]))


def moved_units(effects: sparse.csc_array, units: Ints, zero: float) -> sparse.csc_array:
    """Marks, (units, changes), where an effect is over `zero` times that change's largest."""
    sizes = abs(effects)
    largest = sizes.max(axis=0).toarray().ravel()
    sizes.data = 1.0 * (sizes.data > zero * largest.repeat(np.diff(sizes.indptr)))
    by_unit = sparse.csc_array((np.ones(len(units)), units, np.arange(len(units) + 1)))
    return sparse.csc_array((by_unit @ sizes) > 0, dtype=float)


def gathered_effects(
    effects: sparse.csc_array, members: sparse.csc_array, spanned: float
) -> tuple[sparse.csc_array, Ints, Ints]:
    """Orthonormal effects in the order of their cells; each cell's first, and its units.

    Changes that move equally many units, some of them the same, make up one cell. What smaller
    cells leave of an effect counts only if its length is over `spanned`.
    """
    lengths = np.sqrt(effects.power(2).sum(axis=0))
    effects = sparse.csc_array(effects @ sparse.diags(1 / np.where(lengths > 0, lengths, np.inf)))
    counts, basis, sizes, units = np.diff(members.indptr), effects[:, :0], [], []
    for count in np.unique(counts):
        own, marks = effects[:, counts == count], members[:, counts == count]
        rest = own - basis @ (basis.T @ own)
        links = sparse.bmat([[None, marks.T], [marks, None]])
        cell_of = connected_components(links, directed=False)[1][: marks.shape[1]]
        gram = (rest.T @ rest).tocoo()
        gram.data *= cell_of[gram.row] == cell_of[gram.col]
        gram.eliminate_zeros()
        squares, axes = block_spectrum(sparse.csr_array(gram))
        kept = np.flatnonzero(squares > spanned**2)
        kept = kept[np.argsort(cell_of[kept], kind="stable")]
        new = rest @ sparse.csc_array(axes.multiply(squares.clip(spanned**2) ** -0.5))[:, kept]
        basis = sparse.csc_array(sparse.hstack([basis, new]))
        sizes.append(np.unique(cell_of[kept], return_counts=True)[1])
        units.append(np.full(len(sizes[-1]), count))
    ends = np.concatenate(sizes).cumsum()
    return basis, np.r_[0, ends[:-1]], np.concatenate(units)
