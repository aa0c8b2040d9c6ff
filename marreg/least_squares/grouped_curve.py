"""A curve in which some parameters take one value for each level of a factor."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from marreg._sorting import rows_by
from marreg._typing import Bools, Floats, Ints
from marreg._wide_matrix import WideMatrix
from marreg.least_squares.curve import Bounds, Curve
from marreg.least_squares.dual_numbers import exact_jacobian
from marreg.least_squares.finite_differences import numerical_jacobian
from marreg.least_squares.orthonormal_basis import gram_root
from marreg.least_squares.separate_differences import separate_derivatives

_FEWEST_LEVELS = 30  # from about here on, working by blocks is quicker


class RowWiseCurve(Curve, Protocol):
    """A curve in k arguments, each of which may be a number or have a value for each row."""

    @property
    def size(self) -> int:
        """The number of rows."""

    def values(self, params: Any) -> Floats: ...

    def evaluate(self, arguments: list[Any]) -> Any:
        """As `values`, unchecked, so that dual numbers pass through."""

    def take(self, rows: Ints) -> "RowWiseCurve": ...

    def within(self, bounds: Bounds | None) -> "RowWiseCurve":
        """The same function, to be evaluated inside these bounds only."""


@dataclass(frozen=True, eq=False)
class GroupedCurve:
    """r(theta, x_i) = pooled(a_i, x_i), where a_ij = theta[first_j + level of row i in factor j].

    Argument j has the `sizes[j]` consecutive parameters from `first[j]` on. `factor_of[j]` is its
    row in `levels`, (factors, rows), or None if all rows share it. `columns` has each factor's
    name, and what gives the line of code that drops some of its levels.

    The parameters of the factor that has the most are its levels' *own*. The rest are *shared*.
    """

    pooled: RowWiseCurve
    sizes: list[int]
    factor_of: list[int | None]
    levels: Ints
    bounds: Bounds | None
    columns: Sequence[tuple[Hashable, Callable[[Bools], str]]]

    @property
    def first(self) -> Ints:
        return np.cumsum([0, *self.sizes[:-1]])

    @property
    def factor(self) -> int:
        return main_factor(self.sizes, self.factor_of)

    @property
    def codes(self) -> Ints:
        return np.asarray(self.levels[self.factor])

    @property
    def own(self) -> list[int]:
        """The k arguments that vary with the factor."""
        return [j for j, factor in enumerate(self.factor_of) if factor == self.factor]

    @cached_property
    def own_positions(self) -> Ints:
        """Each level's places in theta, (G, k)."""
        return self.first[self.own] + np.arange(self.sizes[self.own[0]])[:, None]

    @cached_property
    def has_exact_derivatives(self) -> bool:
        arguments = self.arguments(np.ones(sum(self.sizes)))
        return exact_jacobian(self.pooled.evaluate, arguments, self.pooled.size) is not None

    def by_name(self, params: Floats) -> list[Floats]:
        """Each argument's parameters."""
        return np.split(params, self.first[1:])

    def values(self, params: Floats) -> Floats:
        return self.pooled.values(self.arguments(params))

    def jacobian(self, params: Floats) -> Floats:
        rows = self.pooled.size
        slopes = exact_jacobian(self.pooled.evaluate, self.arguments(params), rows)
        if slopes is None:
            return numerical_jacobian(self.values, params, self.bounds)
        jacobian = np.zeros((rows, len(params)), order="F")
        for position, slope in zip(self._positions(), slopes.T, strict=True):
            jacobian[np.arange(rows), position] = slope
        return jacobian

    def take(self, rows: Ints) -> Self:
        return replace(self, pooled=self.pooled.take(rows), levels=self.levels[:, rows])

    def covariates(self) -> Floats:
        return self.pooled.covariates()

    def gram_root(self, jacobian: Floats) -> Floats:
        """As the function of that name, but level by level: their rows are 0 in most columns."""
        parts = []
        for rows, columns in self._blocks:
            small = np.linalg.qr(jacobian[np.ix_(rows, columns)], mode="r")
            parts.append(np.zeros((len(small), jacobian.shape[1])))
            parts[-1][:, columns] = small
        return gram_root(np.vstack(parts))

    @cached_property
    def _blocks(self) -> list[tuple[Ints, Ints]]:
        """The rows of each level of the largest factor, and the parameters that they involve."""
        positions = np.array(np.broadcast_arrays(*self._positions()))
        levels = rows_by(max(self.levels, key=np.max))
        return [(rows, np.unique(positions[:, rows])) for rows in levels if len(rows)]

    def arguments(self, params: Floats) -> list[Any]:
        return [params[position] for position in self._positions()]

    def _positions(self) -> list[Any]:
        return [
            first if factor is None else first + self.levels[factor]
            for first, factor in zip(self.first, self.factor_of, strict=True)
        ]


class ManyCurves(GroupedCurve):
    """A grouped curve with so many levels that its Jacobian is kept sparse.

    A row must not read other rows.
    """

    def jacobian(self, params: Floats) -> Any:
        positions, count = self._positions(), len(self.sizes)
        sides = (self.bounds.lower, self.bounds.upper) if self.bounds else ()
        limits = [[side[at] for at in positions] for side in sides]
        slopes = row_slopes(self.pooled, self.arguments(params), range(count), limits)
        columns = np.column_stack(np.broadcast_arrays(*positions)).ravel()
        starts = np.arange(0, slopes.size + 1, count)
        return WideMatrix(
            sparse.csr_array((slopes.ravel(), columns, starts), (len(slopes), len(params)))
        )

    def split_jacobian(self, params: Floats, shared: Ints) -> tuple[Floats, Floats]:
        """Each row's derivatives in its own parameters, (m, k), and in those at `shared`."""
        entries = self.jacobian(params).left
        return self.own_columns(entries), entries[:, shared].toarray()

    def own_columns(self, entries: sparse.csr_array) -> Floats:
        """Each row's derivatives in its own parameters, from the sparse Jacobian's entries."""
        return np.asarray(entries.data.reshape(-1, len(self.sizes))[:, self.own])


def main_factor(sizes: Sequence[int], factor_of: Sequence[int | None]) -> int:
    """The factor with the most parameters."""
    pairs = [(f, size) for f, size in zip(factor_of, sizes, strict=True) if f is not None]
    factors, counts = np.transpose(pairs)
    return int(np.bincount(factors, counts).argmax())


def has_many_levels(sizes: Sequence[int], factor_of: Sequence[int | None]) -> bool:
    """Whether one factor has many levels, and at least four fifths of the parameters."""
    factor = main_factor(sizes, factor_of)
    own = [size for size, other in zip(sizes, factor_of, strict=True) if other == factor]
    return own[0] >= _FEWEST_LEVELS and 5 * sum(own) >= 4 * sum(sizes)


def row_slopes(
    pooled: RowWiseCurve, arguments: list[Any], chosen: Sequence[int], limits: Sequence[Any]
) -> Floats:
    """Each row's derivatives in its values of the `chosen` arguments.

    `limits` is empty, or has the lower and the upper bounds of each of those.
    """

    def with_changed(places: Sequence[int], values: Sequence[Any]) -> list[Any]:
        given = dict(zip(places, values, strict=True))
        return [given.get(j, value) for j, value in enumerate(arguments)]

    def numerical(k: int, j: int) -> Floats:
        sides = [side[k] for side in limits]
        return separate_derivatives(
            lambda moved: pooled.values(with_changed([j], [moved])), arguments[j], ..., *sides
        )

    exact = exact_jacobian(
        lambda duals: pooled.evaluate(with_changed(chosen, duals)),
        [arguments[j] for j in chosen],
        pooled.size,
    )
    return (
        np.column_stack([numerical(*each) for each in enumerate(chosen)])
        if exact is None
        else exact
    )


@dataclass(frozen=True, eq=False)
class LevelCurve:
    """`pooled` on one level's rows, in the arguments `free`, with the others held at `held`."""

    pooled: RowWiseCurve
    held: list[Any]
    free: list[int]
    bounds: Bounds | None

    def values(self, params: Floats) -> Floats:
        return self.pooled.values(self._arguments(list(params)))

    def jacobian(self, params: Floats) -> Floats:
        exact = exact_jacobian(
            lambda own: self.pooled.evaluate(self._arguments(own)), params, self.pooled.size
        )
        return numerical_jacobian(self.values, params, self.bounds) if exact is None else exact

    def take(self, rows: Ints) -> "LevelCurve":
        held = [value[rows] if np.ndim(value) else value for value in self.held]
        return replace(self, pooled=self.pooled.take(rows), held=held)

    def covariates(self) -> Floats:
        return self.pooled.covariates()

    def _arguments(self, own: list[Any]) -> list[Any]:
        given = dict(zip(self.free, own, strict=True))
        return [given.get(j, value) for j, value in enumerate(self.held)]
