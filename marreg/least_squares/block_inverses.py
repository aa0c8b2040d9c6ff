"""Inverses and roots of a square BlockMatrix: of each diagonal block, then of the low-rank rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from marreg._block_matrix import BlockMatrix, identity_like
from marreg._typing import Floats, Ints

_RANK_TOLERANCE = 1e-12  # relative to the largest eigenvalue
_UNCHANGED = 1e-13  # an eigenvalue of the whitened rest that is only rounding


@dataclass(frozen=True)
class Factors:
    """Factors of a positive semidefinite A.

    root' root = A, and whitener' A whitener is a projection.

    `spread` is about the ratio of A's smallest eigenvalue to its largest.
    """

    root: Any
    whitener: Any
    spread: float

    @property
    def inverse(self) -> Any:
        """The inverse of A, or a generalised one if A is singular."""
        return self.whitener @ self.whitener.T


def factors_of(matrix: Any, tolerance: float = _RANK_TOLERANCE) -> Factors:
    """The matrix's factors.

    With D the blocks, A = D^(1/2) (I + Q L Q') D^(1/2) for a Q of few orthonormal columns.
    """
    matrix = matrix if isinstance(matrix, BlockMatrix) else BlockMatrix(matrix)
    blocks, u, v = _split(BlockMatrix((matrix.entries + matrix.entries.T) / 2, matrix.u, matrix.v))
    values, axes = block_spectrum(blocks)
    u, v = axes.T @ u, v @ axes
    # Where the rest holds nearly all of a direction's size, that size moves to the blocks.
    sizes = values + np.einsum("ir,ri->i", u, v)
    least = tolerance * max(sizes.max(), 0.0)
    moved = np.flatnonzero((values < 1e-6 * sizes) & (sizes > least))
    chosen = sparse.identity(len(sizes), format="csr")[moved].toarray()
    u, v = np.hstack([u, chosen.T * (values - sizes)[moved]]), np.vstack([v, chosen])
    values[moved] = sizes[moved]
    lengths, reciprocals = _roots(values, least)
    u, v = u * reciprocals[:, None], v * reciprocals
    span = np.linalg.qr(np.hstack([u, v.T]))[0] if len(v) else u
    small = (span.T @ u) @ (v @ span)
    changes, turn = np.linalg.eigh((small + small.T) / 2)
    kept = np.abs(changes) > _UNCHANGED
    q, rest = span @ turn[:, kept], 1 + changes[kept]
    stretches, shrinks = _roots(rest, tolerance * rest.max(initial=1.0))
    root = BlockMatrix(axes.T) * lengths[:, None]
    whitener = BlockMatrix(axes) * reciprocals
    return Factors(
        BlockMatrix(root.entries, q * (stretches - 1), q.T @ root.entries),
        BlockMatrix(whitener.entries, whitener.entries @ q * (shrinks - 1), q.T),
        float(values.min() * rest.min(initial=1.0) / (values.max() * rest.max(initial=1.0) or 1.0)),
    )


def inverse_of(matrix: Any) -> Any:
    """The inverse: by Woodbury's formula for a BlockMatrix, whose diagonal blocks must have one."""
    if not isinstance(matrix, BlockMatrix):
        return np.linalg.inv(matrix)
    blocks, u, v = _split(matrix)
    inverse = _assembled([(at, np.linalg.inv(each)) for at, each in _batches(blocks)])
    u = inverse @ u
    return BlockMatrix(inverse, -u, np.linalg.solve(np.eye(len(v)) + v @ u, v @ inverse))


def solved(matrix: Any, right_side: Floats) -> Any:
    if isinstance(matrix, BlockMatrix):
        return inverse_of(matrix) @ right_side
    return np.linalg.solve(matrix, right_side)


def floored_inverse(matrix: BlockMatrix, floor: float) -> Any:
    """The inverse of a symmetric matrix whose eigenvalues below `floor` are raised to it."""
    size, margin = len(matrix), 1e-6 * floor
    # Usually none is below the floor, which the signs of the factors show without a search.
    count = 0 if factors_of(matrix - identity_like(matrix) * (floor - margin)).spread > 0 else 4
    operator = LinearOperator(matrix.shape, matrix.__matmul__, dtype=np.float64)
    values, vectors = np.empty(0), np.empty((size, 0))
    while count and values.max(initial=-np.inf) < floor and len(values) < size:
        if count < size / 8:
            values, vectors = eigsh(operator, count, which="SA", v0=np.cos(np.arange(size)))
        else:
            values, vectors = np.linalg.eigh(np.asarray(matrix))
        count *= 4
    low = values < floor
    raised = BlockMatrix(matrix.shape, vectors[:, low] * (floor - values[low]), vectors[:, low].T)
    return factors_of(matrix + raised).inverse


def block_spectrum(blocks: sparse.csr_array) -> tuple[Floats, sparse.csr_array]:
    """The eigenvalues and eigenvectors of a symmetric block-diagonal matrix.

    Each eigenvector takes a column of its own block.
    """
    values, axes = np.empty(blocks.shape[0]), []
    for at, each in _batches(blocks):
        values[at], vectors = np.linalg.eigh(each)
        axes.append((at, vectors))
    return values, _assembled(axes)


def _roots(values: Floats, least: float) -> tuple[Floats, Floats]:
    """Square roots and their reciprocals, both 0 for the values that count as 0."""
    roots = np.sqrt(np.where(values > least, values, 0.0))
    return roots, np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0)


def _split(matrix: BlockMatrix) -> tuple[sparse.csr_array, Floats, Floats]:
    """Diagonal blocks, u and v. The arrow's long rows and columns join the part of low rank."""
    entries, size = matrix.entries, len(matrix)
    counts = np.diff(entries.indptr) + np.bincount(entries.indices, minlength=size)
    is_long = counts > 4 * max(np.median(counts), 4)
    filled = entries.tocoo()
    inside = is_long[filled.row] == is_long[filled.col]
    at = (filled.row[inside], filled.col[inside])
    chosen = sparse.identity(size, format="csr")[is_long].toarray()
    columns, rows = entries @ chosen.T * ~is_long[:, None], chosen @ entries * ~is_long
    u, v = np.hstack([matrix.u, columns, chosen.T]), np.vstack([matrix.v, chosen, rows])
    used = u.any(axis=0) & v.any(axis=1)
    return sparse.csr_array((filled.data[inside], at), entries.shape), u[:, used], v[used]


def _batches(blocks: sparse.csr_array) -> Iterator[tuple[Ints, Floats]]:
    """For each size k, the places of the blocks of that size, (b, k), and the blocks, (b, k, k)."""
    labels = connected_components(blocks, directed=False)[1]
    sizes, filled = np.bincount(labels)[labels], blocks.tocoo()
    order, place = np.argsort(labels, kind="stable"), np.empty(len(labels), np.intp)
    for size in np.unique(sizes):
        at = order[sizes[order] == size]
        place[at] = np.arange(len(at))
        own, stack = sizes[filled.row] == size, np.zeros((len(at), size))
        stack[place[filled.row[own]], place[filled.col[own]] % size] = filled.data[own]
        yield at.reshape(-1, size), stack.reshape(-1, size, size)


def _assembled(batches: list[tuple[Ints, Any]]) -> sparse.csr_array:
    """The reverse of `_batches`."""
    rows = np.concatenate([at.repeat(at.shape[1]) for at, _ in batches])
    columns = np.concatenate([np.tile(at, at.shape[1]).ravel() for at, _ in batches])
    return sparse.csr_array(
        (np.concatenate([each.ravel() for _, each in batches]), (rows, columns))
    )
