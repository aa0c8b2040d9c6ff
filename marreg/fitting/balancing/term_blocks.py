"""Linear algebra on the matrix B of the basis's terms, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints
from marreg.fitting.balancing.basis import BalancingBasis
from marreg.inference.influence import blocks, group_totals

# A block stays in the processor's cache, where building it again is as quick as fetching it.
BLOCK_ROWS = 2000
# Up to this many numbers (256 MB), blocks that are needed again are kept between passes.
MOST_KEPT = 32_000_000


@dataclass(frozen=True)
class TermBlock:
    """Some rows of B = [dense', levels]."""

    rows: slice
    dense: Floats  # (terms, rows)
    levels: sparse.csr_array | None  # (rows, levels)

    def times(self, coefficients: Floats) -> Floats:
        """B c."""
        product = self.dense.T @ coefficients[: len(self.dense)]
        if self.levels is not None:
            product += self.levels @ coefficients[len(self.dense) :]
        return product

    def totals(self, values: Floats) -> Floats:
        """B' v."""
        if self.levels is None:
            return self.dense @ values
        return np.concatenate([self.dense @ values, self.levels.T @ values])

    def squared_totals(self, values: Floats) -> Floats:
        """(B * B)' v."""
        levels = None if self.levels is None else self.levels.power(2)
        return TermBlock(self.rows, np.square(self.dense), levels).totals(values)

    def add_gram(self, gram: Floats, weights: Floats) -> None:
        """Add B' diag(weights) B to ``gram``."""
        k, root = len(self.dense), np.sqrt(weights)
        scaled = self.dense * root
        gram[:k, :k] += scaled @ scaled.T
        if self.levels is not None:
            levels = sparse.csr_array(self.levels.multiply(root[:, None]))
            across, within = levels.T @ scaled.T, (levels.T @ levels).tocoo()
            gram[k:, :k] += across
            gram[:k, k:] += across.T
            gram[k + within.row, k + within.col] += within.data

    def quadratic(self, matrix: Floats) -> Floats:
        """The diagonal of B M B', for a symmetric M."""
        k = len(self.dense)
        product = matrix[:k, :k] @ self.dense
        if self.levels is None:
            return np.einsum("ij,ij->j", product, self.dense)
        product += 2 * (self.levels @ matrix[k:, :k]).T
        shape = (self.dense.shape[1], -1)  # every row has one entry for each factor
        at, size = k + self.levels.indices.reshape(shape), self.levels.data.reshape(shape)
        within = np.einsum("ia,iab,ib->i", size, matrix[at[:, :, None], at[:, None]], size)
        return np.einsum("ij,ij->j", product, self.dense) + within


class TermBlocks:
    """B on all the rows of a basis, to be passed over any number of times."""

    def __init__(self, basis: BalancingBasis, *, keep: bool = False) -> None:
        self.basis = basis
        self.n_terms = basis.n_dense + len(basis.level_sizes)
        self._kept = (
            list(self._build()) if keep and basis.n_rows * basis.n_dense <= MOST_KEPT else None
        )

    def __iter__(self) -> Iterator[TermBlock]:
        return self._build() if self._kept is None else iter(self._kept)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_kept": None}  # workers build blocks faster than they receive them

    def times(self, coefficients: Floats) -> Floats:
        product = np.empty((self.basis.n_rows, *coefficients.shape[1:]))
        for block in self:
            product[block.rows] = block.times(coefficients)
        return product

    def totals(self, values: Floats) -> Floats:
        totals = np.zeros((self.n_terms, *values.shape[1:]))
        for block in self:
            totals += block.totals(values[block.rows])
        return totals

    def quadratic_of_sums(self, matrix: Floats, weights: Floats, units: Ints, count: int) -> Floats:
        """b' M b for each of `count` units, where b is the weighted sum of its rows of B."""
        k = self.basis.n_dense
        dense = np.zeros((count, k))
        for block in self:
            present, places = np.unique(units[block.rows], return_inverse=True)
            dense[present] += group_totals(weights[block.rows], block.dense.T, places, len(present))
        result = np.einsum("ij,ij->i", dense @ matrix[:k, :k], dense)
        if (levels := self._levels(slice(None))) is not None:
            adding = sparse.csr_array(
                (weights, (units, np.arange(len(units)))), (count, len(units))
            )
            levels = adding @ levels
            for some in blocks(count, self.n_terms):
                product = levels[some] @ matrix[k:]
                result[some] += 2 * np.einsum("ij,ij->i", product[:, :k], dense[some])
                result[some] += np.einsum("ij,ij->i", product[:, k:], levels[some].toarray())
        return result

    def _build(self) -> Iterator[TermBlock]:
        for start in range(0, self.basis.n_rows, BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            yield TermBlock(rows, self.basis.dense_terms(rows), self._levels(rows))

    def _levels(self, rows: slice) -> sparse.csr_array | None:
        places, sizes = self.basis.levels[:, rows].T, self.basis.level_sizes
        if not places.size:
            return None
        flat, starts = places.ravel(), np.arange(0, places.size + 1, places.shape[1])
        return sparse.csr_array((sizes[flat], flat, starts), shape=(len(places), len(sizes)))
