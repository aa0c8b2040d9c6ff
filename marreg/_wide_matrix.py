"""A tall matrix with many columns, held as a sparse matrix times a small dense one.

A design with a factor of many levels is mostly zeros. Its orthonormal gradient and theta's
influence values are not, but they are its rows, scaled and mapped, and so take as little room.
The functions at the end take such a matrix, a `BlockMatrix` or a plain array.
"""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from marreg._block_matrix import ArrayStandIn, BlockMatrix
from marreg._limits import memory_for_design
from marreg._typing import Bools, Floats, Ints, Rows

_BLOCK_CELLS = 2**15  # stay in the cache
_DECOMPOSED_CELLS = 2**22
_FEWEST_ROWS = 2048  # in a block, so that adding up its p by p product costs little


class WideMatrix(ArrayStandIn):
    """`left @ right`, or `left` alone, in the place of a read-only array of that shape.

    `take`, scaling the rows and a product with a square matrix give another of its kind. Other
    products, `[rows]` and `[:, columns]` give arrays.
    """

    def __init__(self, left: Any, right: Floats | None = None) -> None:
        self.left, self.right = sparse.csr_array(left), right
        self.shape = left.shape[0], (left if right is None else right).shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return WideMatrix, (self.left, self.right)

    def toarray(self) -> Floats:
        return np.asarray(self[:])

    def take(self, indices: Ints, axis: int) -> Any:
        if axis == 0:
            return select_rows(self, indices)
        return WideMatrix(self.left[:, indices]) if self.right is None else self[:, indices]

    def __getitem__(self, key: Any) -> Any:
        match key:
            case int():
                return self[np.array([key])][0]
            case slice() | np.ndarray(ndim=1):
                rows = self.left[key]
                with memory_for_design(rows.shape[0], self.shape[1]):
                    return rows.toarray() if self.right is None else rows @ self.right
            case (slice(start=None, stop=None, step=None), np.ndarray(ndim=1) as columns):
                if self.right is None:
                    return self.left[:, columns].toarray()
                return self.left @ self.mapped(np.eye(self.shape[1])[:, columns])
        return self._whole[key]

    def __setitem__(self, rows: Bools, values: Floats) -> None:
        """Each new row gets a column of `left` to itself."""
        chosen = sparse.identity(len(self), format="csc")[:, np.flatnonzero(rows)]
        self.left = sparse.csr_array(sparse.hstack([self._scaled(~rows), chosen]))
        self.right = np.vstack([self.mapped(np.eye(self.shape[1])), values])
        vars(self).pop("_whole", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and len(inputs) == 2:
            other = inputs[inputs[0] is self]
            if ufunc is np.multiply and np.shape(other) == (len(self), 1):
                return WideMatrix(self._scaled(other[:, 0]), self.right)
            if ufunc is np.matmul and isinstance(other, BlockMatrix) and self.right is None:
                return BlockMatrix(self.left) @ other
            if ufunc is np.matmul and isinstance(other, np.ndarray) and other.ndim <= 2:
                return self._times(other) if inputs[0] is self else self.after(other)
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def after(self, weights: Any) -> Floats:
        """`weights @ self`, also for sparse weights, with which SciPy would make `self` whole."""
        totals = weights @ self.left
        if self.right is not None:
            return np.asarray(totals @ self.right)
        return np.asarray(totals.toarray() if sparse.issparse(totals) else totals)

    def _times(self, other: Floats) -> Any:
        if other.shape == (self.shape[1], self.shape[1]):
            return WideMatrix(self.left, self.mapped(other))
        return self.left @ self.mapped(other)

    def mapped(self, other: Floats) -> Floats:
        """What `left` must be multiplied by to give `self @ other`."""
        return np.ascontiguousarray(other if self.right is None else self.right @ other)

    def _scaled(self, scales: Any) -> sparse.csr_array:
        left = self.left
        entries = left.data * np.repeat(scales, np.diff(left.indptr))
        return sparse.csr_array((entries, left.indices, left.indptr), left.shape)


def numbers_held(matrix: Any) -> int:
    if isinstance(matrix, BlockMatrix):
        return int(matrix.entries.nnz + matrix.u.size)
    return int(matrix.left.nnz if isinstance(matrix, WideMatrix) else matrix.size)


def is_finite(matrix: Any) -> bool:
    if isinstance(matrix, WideMatrix):
        return bool(finite_rows(matrix).all())
    return all(np.isfinite(matrix[rows]).all() for rows in _row_ranges(matrix))


def finite_rows(matrix: Any) -> Bools:
    if isinstance(matrix, WideMatrix):  # a row's mean is finite only if all its entries are
        return np.asarray(np.isfinite(matrix @ np.full(matrix.shape[1], 1 / matrix.shape[1])))
    return np.asarray(np.isfinite(matrix).all(axis=1))


def select_rows(matrix: Any, rows: Rows) -> Any:
    """`matrix[rows]`, which stays wide, or stored by columns, if it is."""
    if isinstance(matrix, WideMatrix):
        return WideMatrix(matrix.left[rows], matrix.right)
    if isinstance(matrix, BlockMatrix):
        return matrix[rows]
    if isinstance(rows, slice) or rows.dtype == bool or not matrix.flags.forc:
        return matrix[rows]
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else matrix.T.take(rows, -1).T


def with_column(matrix: Any, column: Floats) -> Any:
    if isinstance(matrix, WideMatrix) and matrix.right is None:
        return WideMatrix(sparse.hstack([matrix.left, sparse.csr_array(column[:, None])]))
    return np.column_stack([matrix, column])


def in_coordinates(matrix: Any, square: Floats) -> Any:
    """`matrix @ square`, stored by columns: NumPy works on long runs much faster."""
    return matrix @ square if isinstance(matrix, ArrayStandIn) else (square.T @ matrix.T).T


def weighted_sums(weights: Any, matrix: Any) -> Floats:
    """`weights @ matrix` for sparse weights, without the copy that SciPy would make."""
    if isinstance(matrix, WideMatrix):
        return matrix.after(weights)
    if isinstance(matrix, BlockMatrix):
        return np.asarray(BlockMatrix(weights) @ matrix)
    if matrix.flags.c_contiguous:
        return np.asarray(weights @ matrix)
    return np.column_stack([weights @ column for column in matrix.T])


def centred_columns(matrix: Any) -> Any:
    """Less the first row, which leaves exact zeros in a constant column, and then the mean."""
    rows, size = matrix.shape
    if not isinstance(matrix, WideMatrix) or matrix.right is not None:
        shifted = matrix - matrix[0]
        shifted -= np.ones(rows) @ shifted / rows
        return shifted
    ones = sparse.csr_array(np.ones((rows, 1)))
    shifted = matrix.left - ones @ matrix.left[:1]
    to_centred = np.vstack([np.eye(size), np.ones(rows) @ shifted / -rows])
    return WideMatrix(sparse.hstack([shifted, ones], format="csr"), to_centred)


def columns_of(matrix: Any) -> Iterator[Floats]:
    if not isinstance(matrix, WideMatrix) or matrix.right is not None:
        return iter(matrix.T)
    by_column = sparse.csr_array(matrix.left.T)
    return (by_column[k : k + 1].toarray()[0] for k in range(matrix.shape[1]))


def row_products(first: Any, second: Any) -> Floats:
    """The inner product of each row of one with the same row of the other."""
    if isinstance(first, BlockMatrix):
        return first.row_products(second)
    if not isinstance(first, WideMatrix):
        return np.asarray(np.einsum("ij,ij->i", first, second))
    products = np.empty(len(first))
    for rows in _row_ranges(first):
        block = first[rows]
        products[rows] = row_products(block, block if second is first else second[rows])
    return products


def row_squares(matrix: Any) -> Floats:
    return row_products(matrix, matrix)


def weighted_gram(matrix: Any, weights: Floats | None = None) -> Floats:
    """matrix' diag(weights) matrix."""
    if isinstance(matrix, BlockMatrix):
        return cast(Floats, (matrix.T if weights is None else matrix.T * weights) @ matrix)
    if not isinstance(matrix, WideMatrix):
        if weights is None:
            return np.asarray(matrix.T @ matrix)
        return np.asarray(sum((matrix[r].T * weights[r]) @ matrix[r] for r in _row_ranges(matrix)))
    weighted = matrix.left if weights is None else matrix._scaled(weights)
    if matrix.right is None:
        return matrix.after(weighted.T)
    # Mapping the Gram matrix of `left` on both sides would square the condition number.
    half = sum(weighted[rows].T @ matrix[rows] for rows in _row_ranges(matrix))
    gram = matrix.right.T @ half
    return np.asarray(gram + gram.T) / 2


def scaled_and_mapped(
    matrix: Any, scales: Floats, more_columns: Sequence[Floats], to_result: Floats
) -> Any:
    """[scales * matrix, more_columns] @ to_result, of the same kind as `matrix`."""
    rows, size = matrix.shape
    if isinstance(matrix, BlockMatrix):
        return np.hstack([matrix * scales[:, None], np.column_stack(more_columns)]) @ to_result
    if isinstance(matrix, WideMatrix):
        more = sparse.csr_array(np.column_stack(more_columns))
        left = sparse.hstack([matrix._scaled(scales), more], format="csr")
        return WideMatrix(left, np.vstack([matrix.mapped(to_result[:size]), to_result[size:]]))
    # Long rows broadcast much faster than short ones.
    result = np.empty((to_result.shape[1], rows))
    for block in _row_ranges(matrix):
        joined = np.empty((len(to_result), block.stop - block.start))
        np.multiply(matrix[block].T, scales[block], out=joined[:size])
        for place, column in enumerate(more_columns, size):
            joined[place] = column[block]
        np.matmul(to_result.T, joined, out=result[:, block])
    return result.T


def decomposed_ranges(matrix: Any) -> Iterator[slice]:
    """As many rows as QR or LU should take at a time."""
    rows, columns = matrix.shape
    return _ranges(rows, max(_DECOMPOSED_CELLS // columns, 2 * columns))


def _row_ranges(matrix: Any) -> Iterator[slice]:
    rows, columns = matrix.shape
    return _ranges(rows, max(_BLOCK_CELLS // columns, _FEWEST_ROWS))


def _ranges(rows: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))
