"""A large matrix that is sparse but for a part of low rank.

With many curves, a row of the gradient involves its own group's parameters and a few shared ones.
Theta's coordinates, influence values and covariance are then block diagonal plus low rank. Sums and
products keep that form, so they take a time in proportion to the number of groups.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from marreg._limits import memory_for_design
from marreg._typing import Bools, Floats

_THIN = 32  # a product with no more rows or columns than this is a plain array


class ArrayStandIn(NDArrayOperatorsMixin):
    """Takes the place of a read-only 2-d array, which it builds for whatever it cannot do itself.

    The array is then kept: the result is the same, and only the memory is lost.
    """

    ndim, dtype = 2, np.dtype(np.float64)
    shape: tuple[int, int]

    def toarray(self) -> Floats:
        raise NotImplementedError

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, ArrayStandIn) for each in options.get("out", ())):
            return NotImplemented
        return getattr(ufunc, method)(*_as_arrays(inputs), **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self._whole.astype(dtype or self.dtype, copy=bool(copy))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._whole, name)

    @cached_property
    def _whole(self) -> Floats:
        whole = self.toarray()
        whole.flags.writeable = False
        return whole


class BlockMatrix(ArrayStandIn):
    """`entries + u @ v`, where `entries` is sparse and `u` has few columns."""

    def __init__(self, entries: Any, u: Floats | None = None, v: Floats | None = None) -> None:
        self.entries = sparse.csr_array(entries, dtype=np.float64)
        self.shape = rows, columns = self.entries.shape
        self.u = np.empty((rows, 0)) if u is None else u
        self.v = np.empty((0, columns)) if v is None else v

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockMatrix, (self.entries, self.u, self.v)

    @property
    def T(self) -> "BlockMatrix":
        return BlockMatrix(self.entries.T, self.v.T, self.u.T)

    def toarray(self) -> Floats:
        with memory_for_design(*self.shape):
            whole = self.u @ self.v
        filled = self.entries.tocoo()
        np.add.at(whole, (filled.row, filled.col), filled.data)
        return whole

    def diagonal(self) -> Floats:
        return np.asarray(self.entries.diagonal() + np.einsum("ir,ri->i", self.u, self.v))

    def sum(self, axis: int) -> Floats:
        return np.asarray((self if axis else self.T) @ np.ones(self.shape[axis]))

    def any(self, axis: int) -> Bools:
        return np.asarray(abs(as_sparse(self)).sum(axis=axis) != 0)

    def __getitem__(self, key: Any) -> Any:
        match key:
            case slice() | np.ndarray(ndim=1):
                return BlockMatrix(self.entries[key], self.u[key], self.v)
            case (slice(start=None, stop=None, step=None), np.ndarray(ndim=1) as columns):
                return self.T[columns].T
        return self._whole[key]

    def __setitem__(self, rows: Bools, values: Any) -> None:
        places = sparse.identity(len(self), format="csc")[:, np.flatnonzero(rows)]
        changed = self * ~rows[:, None] + _product(BlockMatrix(places), _as_block(values))
        self.entries, self.u, self.v = changed.entries, changed.u, changed.v
        vars(self).pop("_whole", None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and (result := _applied(ufunc, inputs)) is not None:
            return result
        return super().__array_ufunc__(ufunc, method, *inputs, **options)

    def __array_function__(self, func: Any, types: Any, args: Any, options: Any) -> Any:
        if func in _FUNCTIONS:
            return _FUNCTIONS[func](*args, **options)
        return func(*_as_arrays(args), **{key: _as_arrays(each) for key, each in options.items()})

    def row_products(self, other: Any) -> Floats:
        """The inner product of each row with the same row of `other`."""
        other = _as_block(other)
        own = self.entries.multiply(other.entries) @ np.ones(self.shape[1])
        own += np.einsum("ir,ir->i", self.entries @ other.v.T, other.u)
        across = other.entries @ self.v.T + other.u @ (other.v @ self.v.T)
        return np.asarray(own + np.einsum("ir,ir->i", across, self.u))


def as_sparse(matrix: Any) -> sparse.csr_array:
    """The matrix in sparse form, for one whose part of low rank is mostly zeros."""
    matrix = _as_block(matrix)
    return matrix.entries + sparse.csr_array(matrix.u) @ sparse.csr_array(matrix.v)


def diagonal_like(model: Any, values: Floats) -> Any:
    """The diagonal matrix of `values`: a BlockMatrix if `model` is one."""
    return BlockMatrix(sparse.diags(values)) if isinstance(model, BlockMatrix) else np.diag(values)


def identity_like(model: Any) -> Any:
    """The identity matrix with as many columns as `model`, and of its kind."""
    return diagonal_like(model, np.ones(model.shape[1]))


def outer_like(model: Any, column: Floats, row: Floats) -> Any:
    """The outer product: a BlockMatrix if `model` is one."""
    if not isinstance(model, BlockMatrix):
        return np.outer(column, row)
    return BlockMatrix((len(column), len(row)), column[:, None], row[None])


def _as_arrays(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_as_arrays, value))
    return value._whole if isinstance(value, ArrayStandIn) else value


def _as_block(matrix: Any) -> BlockMatrix:
    if isinstance(matrix, BlockMatrix):
        return matrix
    return BlockMatrix(matrix if sparse.issparse(matrix) else np.asarray(matrix))


def _applied(ufunc: np.ufunc, inputs: Sequence[Any]) -> Any:
    """The ufunc's result; None for an operation that does not keep the form."""
    first, second = inputs[0], inputs[-1]
    if ufunc is np.matmul:
        return _matmul(first, second)
    if ufunc is np.negative:
        return first * -1.0
    if ufunc is np.subtract:
        return _applied(np.add, (first, -second))
    if ufunc is np.power and np.isscalar(second) and second == 2:
        return _squared(first)
    if ufunc is np.divide and not isinstance(second, ArrayStandIn):
        return _applied(np.multiply, (first, 1 / np.asarray(second)))
    if ufunc not in (np.add, np.multiply):
        return None
    own, other = (first, second) if isinstance(first, BlockMatrix) else (second, first)
    if ufunc is np.add and isinstance(other, BlockMatrix):
        u, v = np.hstack([own.u, other.u]), np.vstack([own.v, other.v])
        return BlockMatrix(own.entries + other.entries, u, v)
    if (factors := _broadcast_factors(other, own.shape)) is None:
        return None
    return own + outer_like(own, *factors) if ufunc is np.add else _scaled(own, *factors)


def _broadcast_factors(value: Any, shape: tuple[int, int]) -> tuple[Floats, Floats] | None:
    """The column and row whose outer product `value` is broadcast to; None for a whole matrix."""
    if np.shape(value) == (shape[0], 1):
        return np.asarray(value, float)[:, 0], np.ones(shape[1])
    if np.shape(value) in ((), shape[1:]):
        return np.ones(shape[0]), np.full(shape[1], value, float)
    return None


def _scaled(matrix: BlockMatrix, by_row: Floats, by_column: Floats) -> BlockMatrix:
    own = matrix.entries
    values = own.data * np.repeat(by_row, np.diff(own.indptr)) * by_column[own.indices]
    entries = sparse.csr_array((values, own.indices.copy(), own.indptr.copy()), own.shape)
    return BlockMatrix(entries, matrix.u * by_row[:, None], matrix.v * by_column)


def _squared(matrix: BlockMatrix) -> BlockMatrix | None:
    """The matrix squared entry by entry."""
    u, v, filled = matrix.u, matrix.v, matrix.entries.tocoo()
    first, second = np.triu_indices(len(v))
    if len(first) > min(matrix.shape):
        return None
    filled.sum_duplicates()
    beneath = np.einsum("ir,ri->i", u[filled.row], v[:, filled.col])
    filled.data = filled.data * (filled.data + 2 * beneath)
    copies = np.where(first == second, 1, 2)
    return BlockMatrix(filled, u[:, first] * u[:, second] * copies, v[first] * v[second])


def _matmul(first: Any, second: Any) -> Any:
    if _is_dense(second):
        second = np.asarray(second)
        return first.entries @ second + first.u @ (first.v @ second)
    if _is_dense(first):
        first = np.asarray(first)
        return first @ second.entries + (first @ second.u) @ second.v
    product = _product(_as_block(first), _as_block(second))
    return product if min(product.shape) > max(_THIN, len(product.v)) else product.toarray()


def _is_dense(operand: Any) -> bool:
    """Whether an operand is dense. A large array that is mostly zeros counts as sparse."""
    if isinstance(operand, BlockMatrix) or sparse.issparse(operand):
        return False
    operand = np.asarray(operand)
    is_large = operand.ndim == 2 and min(operand.shape) > _THIN
    return not (is_large and np.count_nonzero(operand) < operand.size / 8)


def _product(first: BlockMatrix, second: BlockMatrix) -> BlockMatrix:
    """A long column that meets a long row would fill the product, so the two join `u` and `v`."""
    left, right, shape = first.entries, second.entries, (len(first), second.shape[1])
    u = [left @ second.u + first.u @ (first.v @ second.u), first.u]
    v = [second.v, first.v @ right]
    down, across = np.bincount(left.indices, minlength=len(second)), np.diff(right.indptr)
    fills = (down * across > 2 * sum(shape)) & (np.minimum(down, across) > _THIN)
    if 0 < fills.sum() < min(shape) / 4:
        u.append(left[:, fills].toarray())
        v.append(right[fills].toarray())
        left, right = left[:, ~fills], right[~fills]
    return BlockMatrix(left @ right, np.hstack(u), np.vstack(v))


def _stacked(parts: Sequence[Any], axis: int = 0) -> BlockMatrix:
    is_vector = [np.shape(part)[1:] == () for part in parts]
    parts = [np.expand_dims(p, axis) if is_vector[k] else p for k, p in enumerate(parts)]
    blocks = [_as_block(part) for part in parts]
    if axis:
        return _stacked([block.T for block in blocks]).T
    u = sparse.block_diag([sparse.coo_array(block.u) for block in blocks]).toarray()
    entries = sparse.vstack([block.entries for block in blocks], "csr")
    return BlockMatrix(entries, u, np.vstack([block.v for block in blocks]))


def _padded(matrix: BlockMatrix, widths: Any) -> BlockMatrix:
    """The matrix with zeros after the last row and column."""
    (_, rows), (_, columns) = np.broadcast_to(widths, (2, 2))
    entries = matrix.entries.copy()
    entries.resize(len(matrix) + rows, matrix.shape[1] + columns)
    u, v = np.pad(matrix.u, ((0, rows), (0, 0))), np.pad(matrix.v, ((0, 0), (0, columns)))
    return BlockMatrix(entries, u, v)


def _without_nan(matrix: BlockMatrix) -> BlockMatrix:
    entries = matrix.entries.copy()
    entries.data = np.nan_to_num(entries.data)
    return BlockMatrix(entries, np.nan_to_num(matrix.u), np.nan_to_num(matrix.v))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.shape: lambda matrix: matrix.shape,
    np.sum: lambda matrix, axis=None: matrix.sum(0).sum() if axis is None else matrix.sum(axis),
    np.vdot: lambda first, second: _as_block(first).row_products(second).sum(),
    np.nan_to_num: _without_nan,
    np.pad: _padded,
    np.concatenate: _stacked,
    np.vstack: _stacked,
    np.hstack: partial(_stacked, axis=1),
    np.column_stack: partial(_stacked, axis=1),
}
