"""Influence values of many groups, without their n by q matrix.

A row's influence is its part in its own group, which is sparse, plus parts that all groups share:
a few features of the row, such as its influence on theta, times each quantity's loadings. The sums
of squares and cubes that standard errors need then take a time that hardly grows with q.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from marreg._block_matrix import BlockMatrix
from marreg._typing import Floats, Ints

_BLOCK_ROWS = 4096  # their products of two features stay in the cache
_MOST_FILL = 8  # how many times its entries a map may give the sparse part


@dataclass(frozen=True)
class SharedPart:
    rows: Ints | None  # where the features are not 0, in increasing order; None for everywhere
    features: Floats  # (rows, r)
    loadings: Floats  # (r, q)


@dataclass(frozen=True)
class Factored:
    """psi = own + the sum of features @ loadings."""

    own: sparse.csr_array  # (n, q)
    shared: Sequence[SharedPart]

    @property
    def rank(self) -> int:
        return sum(len(part.loadings) for part in self.shared)

    def as_matrix(self) -> BlockMatrix:
        features = np.vstack([each for _, each, _ in self._features()])
        return BlockMatrix(self.own, features, self._loadings)

    def mapped(self, jacobian: Any) -> "Factored | None":
        """psi @ jacobian.T, unless that fills the sparse part."""
        transposed = sparse.csr_array(jacobian.T)
        if np.diff(transposed.indptr)[self.own.indices].sum() > _MOST_FILL * self.own.nnz:
            return None
        shared = [replace(part, loadings=part.loadings @ transposed) for part in self.shared]
        return Factored(self.own @ transposed, shared)

    def summed(self, units: Ints, weights: Floats | None = None) -> "Factored":
        """The influence values with the rows of each unit added up, each times its weight."""
        size = len(units)
        weights = np.ones(size) if weights is None else weights
        adding = sparse.csc_array((weights, units, np.arange(size + 1)))
        shared = [
            SharedPart(
                None, (adding if p.rows is None else adding[:, p.rows]) @ p.features, p.loadings
            )
            for p in self.shared
        ]
        return Factored(adding.tocsr() @ self.own, shared)

    def scaled(self, weights: Floats) -> "Factored":
        return self if (weights == 1).all() else self.summed(np.arange(len(weights)), weights)

    def zero(self) -> "Factored":
        return Factored(sparse.csr_array(self.own.shape), [])

    def power_sums(self) -> Floats:
        """Each column's sums of psi^2 and of psi^3, (2, q).

        With f the shared part and s the sparse one, those of f follow from the features' second and
        third moments, and (f + s)^k - f^k is added where s is not 0.
        """
        width, rank, loadings = self.own.shape[1], self.rank, self._loadings
        by_column, (first, second) = loadings.T.copy(), np.triu_indices(rank)
        gram, third = np.zeros((rank, rank)), np.zeros((len(first), rank))
        s, columns, starts = self.own.data, self.own.indices, self.own.indptr
        f = np.empty(len(s))
        for block, features, used in self._features():
            entries = slice(starts[block.start], starts[block.stop])
            repeats = np.diff(starts[block.start : block.stop + 1])
            f[entries] = np.einsum(
                "ij,ij->i",
                features.repeat(repeats, axis=0),
                by_column.take(columns[entries], axis=0),
            )
            values = features.compress(used, axis=0).T.copy()
            gram += values @ values.T
            third += (values[first] * values[second]) @ values.T
        pairs = loadings[first] * loadings[second] * np.where(first == second, 1, 2)[:, None]
        squares = np.einsum("rq,rq->q", gram @ loadings, loadings)
        squares += np.bincount(columns, s * (s + 2 * f), width)
        cubes = np.einsum("pq,pq->q", third @ loadings, pairs)
        cubes += np.bincount(columns, s * (s * s + 3 * f * (s + f)), width)
        return np.array([np.maximum(squares, 0.0), cubes])

    @property
    def _loadings(self) -> Floats:
        return np.vstack([np.empty((0, self.own.shape[1])), *(p.loadings for p in self.shared)])

    def _features(self) -> Iterator[tuple[slice, Floats, Any]]:
        """Blocks of rows, with all features side by side, and which rows have any."""
        size, ends = self.own.shape[0], np.cumsum([len(part.loadings) for part in self.shared])
        for start in range(0, size, _BLOCK_ROWS):
            block = slice(start, min(start + _BLOCK_ROWS, size))
            features = np.zeros((block.stop - start, self.rank))
            used = np.zeros(len(features), dtype=bool)
            for part, end in zip(self.shared, ends, strict=True):
                members: Any = block
                places: Any = slice(None)
                if part.rows is not None:
                    members = slice(*part.rows.searchsorted([start, block.stop]))
                    places = part.rows[members] - start
                features[places, end - len(part.loadings) : end] = part.features[members]
                used[places] = True
            yield block, features, used


def own_group_part(
    rows: Ints | None, groups: Any, values: Floats, size: int, count: int
) -> sparse.csr_array:
    """The `values` of some rows, (rows, k), in the columns of their groups: (size, count * k)."""
    width, starts = values.shape[1], np.zeros(size + 1, dtype=np.intp)
    starts[1:][slice(None) if rows is None else rows] = width
    columns = (width * groups[:, None] + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), columns, starts.cumsum()), (size, count * width))


def on_rows(rows: Ints | None, values: BlockMatrix, size: int) -> Factored:
    """The influence values of `size` rows, of which only some `rows` have any."""
    entries, counts = values.entries, np.zeros(size + 1, dtype=np.intp)
    counts[1:][slice(None) if rows is None else rows] = np.diff(entries.indptr)
    own = sparse.csr_array(
        (entries.data, entries.indices, counts.cumsum()), (size, values.shape[1])
    )
    return Factored(own, [SharedPart(rows, values.u, values.v)] if len(values.v) else [])


def added(parts: Sequence[Factored]) -> Factored:
    own = sum((part.own for part in parts[1:]), parts[0].own)
    return Factored(own, [each for part in parts for each in part.shared])


def joined_columns(parts: Sequence[Any]) -> Factored:
    """Parts with the same features, as two estimates from one theta have, share them."""
    ends = np.cumsum([part.own.shape[1] for part in parts])
    shared: dict[int, SharedPart] = {}
    for part, end in zip(parts, ends, strict=True):
        for each in part.shared:
            blank = replace(each, loadings=np.zeros((len(each.loadings), ends[-1])))
            joined = shared.setdefault(id(each.features), blank)
            joined.loadings[:, end - part.own.shape[1] : end] += each.loadings
    own = sparse.csr_array(sparse.hstack([part.own for part in parts], format="csr"))
    return Factored(own, list(shared.values()))
