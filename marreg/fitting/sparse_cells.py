"""Parts of the model that a handful of responses determine, such as the level of a rare category.

A *cell* is the changes of theta that move the fitted values of only k responding units, rows or
clusters: one for a level's dummy, several for a group's own curve. Those units' residuals alone
measure its error, with k - 1 degrees of freedom. An estimate that has the share s_c of its
variance from cell c then has Satterthwaite's

    1 / df = sum_c s_c^2 / (k_c - 1).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from marreg._block_matrix import BlockMatrix
from marreg._messages import listed
from marreg._notes import AboutStdErrors, Note
from marreg._typing import Floats, Ints
from marreg._wide_matrix import decomposed_ranges, row_products, row_squares, weighted_gram
from marreg.exceptions import InferenceWarning
from marreg.fitting.level_cells import candidate_effects, gathered_effects, moved_units
from marreg.fitting.sample import Sample
from marreg.fitting.theta import Theta
from marreg.inference.sampling_design import count_distinct
from marreg.inference.two_way_clusters import TwoWayClusters
from marreg.least_squares.block_inverses import factors_of
from marreg.least_squares.grouped_curve import ManyCurves

MOST_UNITS = 10  # with more, HC3 intervals on the usual degrees of freedom cover 0.93 or more
FEW_DEGREES = 3.5  # below this, an interval needs the errors to be normal
_ZERO = 1e-7  # relative to a change's largest effect on a fitted value
_SPANNED = 1e-5  # what is left of a direction of length 1 that others span
_UNSEEN_SHARE = 0.25  # of a variance; leaving out less makes a standard error 13% too small at most


@dataclass(frozen=True)
class SparseCells:
    root: Floats  # (p, p); |root @ slopes|^2 is a function of theta's variance, up to a factor
    directions: Floats  # (D, p), orthonormal in the coordinates of root @ slopes
    starts: Ints  # each cell's first direction, (C,)
    units: Ints  # k_c, (C,)

    def satterthwaite(self, slopes: Floats) -> Floats:
        """1 / df for functions of theta with these gradients, (p, q)."""
        return self._satterthwaite(self._shares(slopes))

    def inverse_df(self, slopes: Floats) -> Floats:
        """1 / df as in `satterthwaite`, but infinite where cells of a single unit matter.

        The residuals of such a unit sum to zero, and so say nothing of its error.
        """
        shares = self._shares(slopes)
        hidden = shares[self.units == 1].sum(axis=0)
        return np.where(hidden > _UNSEEN_SHARE, np.inf, self._satterthwaite(shares))

    def notes(self, slopes: Floats, names: Sequence[str], unit: str) -> list[Note]:
        inverse, labels = self.inverse_df(slopes), np.array(names, dtype=object)
        hidden, few = np.isinf(inverse), np.isfinite(inverse) & (inverse > 1 / FEW_DEGREES)
        texts = []
        if hidden.any():
            texts.append(
                f"No standard error can be given for {listed(labels[hidden])}: single {unit} "
                "determine them, as with a dummy for each, and then the residuals hide the error, "
                "because the fit makes them sum to zero there."
            )
        if few.any():
            texts.append(
                f"Only a few {unit} inform {listed(labels[few])}, so those intervals are wide and "
                "cannot be trusted far. Merge rare levels."
            )
        return [AboutStdErrors(text, InferenceWarning) for text in texts]

    def _satterthwaite(self, shares: Floats) -> Floats:
        scaled = shares.T / np.sqrt(np.maximum(self.units - 1, 1))
        return np.minimum(row_squares(scaled), 1.0)

    def _shares(self, slopes: Floats) -> Floats:
        scaled = self.root @ slopes
        variances, squares = row_squares(scaled.T), (self.directions @ scaled) ** 2
        each = np.arange(len(squares))
        by_cell = sparse.csr_array((np.ones(len(each)), each, np.r_[self.starts, len(each)]))
        parts = (BlockMatrix(by_cell) if isinstance(squares, BlockMatrix) else by_cell) @ squares
        return parts / np.where(variances > 0, variances, np.inf)


def find_cells(sample: Sample, jacobian: Floats, theta: Theta, cov_type: str) -> SparseCells | None:
    """The model's sparse cells, or None.

    `jacobian` is on the complete cases. The leverages of a cell's units add up to 1 or more.
    """
    if isinstance(sample.design, TwoWayClusters):
        samples = (replace(sample, design=way) for way in sample.design.ways)
        found = [find_cells(each, jacobian, theta, cov_type) for each in samples]
        return _side_by_side(found[0], found[1]) if found[0] and found[1] else found[0] or found[1]
    units, weights = sample.cases.of(sample.design.clusters), sample.case_weights
    # A single row is left to `theta`, which assumes an error of typical size for it, except in
    # surveys.
    fewest = 2 if units is None and cov_type != "survey" else 1
    if units is None:
        if fewest == 2 and theta.inflation.max() < 1 + 0.9 / MOST_UNITS:
            return None
        units = np.arange(len(jacobian))
    weights = np.ones(len(jacobian)) if weights is None else weights
    gradient = jacobian @ theta.to_params
    if isinstance(gradient, BlockMatrix) and isinstance(curve := sample.case_curve, ManyCurves):
        effects = partial(candidate_effects, curve, jacobian, theta.to_params.any(axis=1))
        return _cells_by_level(gradient, effects, weights, units, fewest)
    axes = theta.coordinates(np.eye(len(theta.params)))
    return cells_among(gradient, axes, weights, units, fewest)


def cells_among(
    gradient: Floats, axes: Floats, weights: Floats, units: Ints, fewest: int
) -> SparseCells | None:
    """The cells of `fewest` units or more. Column k of `axes` changes parameter k alone."""
    leverage, most = _leverage_and_most_units(gradient, weights, units)
    if leverage.max() * most < 0.9:
        return None
    by_unit = sparse.csc_array((np.ones(len(units)), units, np.arange(len(units) + 1)))
    chosen, members = [], []
    holders = np.zeros(len(leverage))  # how many of the chosen changes move each unit

    def choose(changes: np.ndarray) -> bool:
        for first in range(0, changes.shape[1], 64):
            effects = np.abs(gradient @ changes[:, first : first + 64])
            moved = by_unit @ (effects > _ZERO * effects.max(axis=0)) > 0
            counts = np.count_nonzero(moved, axis=0)
            found = np.flatnonzero((fewest <= counts) & (counts <= most))
            chosen.append(changes[:, first + found])
            members.append(sparse.csr_array(moved[:, found].T, dtype=float))
            holders[:] += moved[:, found].sum(axis=1)
        return bool(holders.any())

    # Each parameter alone may make a cell. So may a combination, as a baseline level does.
    may_hide_more = True
    if not choose(axes):
        one_unit = units == units[leverage[units].argmin()]
        if not choose(_cardinal(gradient, leverage[units], one_unit.astype(float))):
            return None
        may_hide_more = leverage[holders == 0].max(initial=0.0) * most >= 0.9
    if may_hide_more:
        choose(_cardinal(gradient, leverage[units], holders[units]))
    variances, directions = np.linalg.eigh(weighted_gram(gradient, weights**2))
    root = (directions * np.sqrt(np.maximum(variances, 0.0))).T
    return _gathered(root, (root @ np.hstack(chosen)).T, sparse.vstack(members, "csr"))


def _leverage_and_most_units(gradient: Any, weights: Floats, units: Ints) -> tuple[Floats, int]:
    """Each unit's leverage, and how many units a cell may have."""
    gram = weighted_gram(gradient, weights)
    inverse = factors_of(gram).inverse if isinstance(gram, BlockMatrix) else np.linalg.pinv(gram)
    leverage = np.bincount(units, weights * row_products(gradient @ inverse, gradient))
    return leverage.astype(np.float64), min(MOST_UNITS, count_distinct(units) // 2)


def _cells_by_level(
    gradient: Any, effects_given: Callable[[Floats], Any], weights: Floats, units: Ints, fewest: int
) -> SparseCells | None:
    """The sparse cells of a model with many curves.

    `effects_given` takes each case's priority as a pivot.
    """
    leverage, most = _leverage_and_most_units(gradient, weights, units)
    if leverage.max() * most < 0.9:
        return None
    effects = effects_given(_priority(leverage[units], np.zeros(len(units))))
    members = moved_units(effects, units, _ZERO)
    found = np.isin(np.diff(members.indptr), range(fewest, most + 1))
    if not found.any():
        return None
    weighted, effects = gradient * weights[:, None], sparse.diags(weights) @ effects[:, found]
    basis, starts, units = gathered_effects(sparse.csc_array(effects), members[:, found], _SPANNED)
    factors = factors_of(weighted_gram(weighted))
    directions = BlockMatrix(basis.T) @ weighted @ factors.whitener
    return SparseCells(factors.root, directions, starts, units)


def _side_by_side(first: SparseCells, second: SparseCells) -> SparseCells:
    """The cells of both ways of clustering, which have the same root."""
    directions = np.vstack([first.directions, second.directions])
    starts = np.r_[first.starts, len(first.directions) + second.starts]
    return SparseCells(first.root, directions, starts, np.r_[first.units, second.units])


def _gathered(root: Floats, directions: Floats, members: sparse.csr_array) -> SparseCells:
    """The cells: changes that move equally many units, some of them the same, make up one.

    `members` marks each change's units. What a smaller cell spans is not counted again.
    """
    directions = directions / np.linalg.norm(directions, axis=1)[:, None]
    counts, bases, units = np.diff(members.indptr), [directions[:0]], []
    for count in np.unique(counts):
        own, spanned = np.flatnonzero(counts == count), np.vstack(bases)
        rest = directions[own] - directions[own] @ spanned.T @ spanned
        size, cell_of = connected_components(members[own] @ members[own].T, directed=False)
        for cell in range(size):
            _, lengths, axes = np.linalg.svd(rest[cell_of == cell], full_matrices=False)
            if lengths[0] > _SPANNED:
                bases.append(axes[lengths > _SPANNED])
                units.append(count)
    starts = np.cumsum([len(basis) for basis in bases[:-1]])
    return SparseCells(root, np.vstack(bases), starts, np.array(units))


def _priority(leverage: Floats, favour: Floats) -> Floats:
    priority = np.minimum(np.median(leverage) / np.maximum(leverage, 1e-300), 1.0)
    return np.maximum(priority * 0.1 ** np.minimum(favour.max() - favour, 2), 1e-3) ** 2


def _cardinal(gradient: Floats, leverage: Floats, favour: Floats) -> Floats:
    """p changes, each of which moves one of p pivotal cases and none of the others.

    A cell must hold a pivot. If it holds just one, that pivot's change is the cell's. So the pivots
    are taken, as far as possible, from cases with `favour`, such as those in cells that are known
    already, and from units of low leverage.
    """
    priority = _priority(leverage, favour)
    pivots, size = np.empty(0, dtype=np.intp), gradient.shape[1]
    for block in decomposed_ranges(gradient):  # each block competes with the pivots so far
        rows = np.r_[pivots, block]
        scaled = gradient[rows] * priority[rows, None]
        pivots = rows[linalg.lu(scaled, p_indices=True, check_finite=False)[0] < size]
    return np.asarray(np.linalg.pinv(gradient[pivots]), dtype=np.float64)
