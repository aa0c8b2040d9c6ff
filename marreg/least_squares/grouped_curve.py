"""A curve in which some parameters take one value for each level of a factor."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from marreg._sorting import rows_by
from marreg._typing import Floats, Ints
from marreg.least_squares.curve import Bounds, Curve
from marreg.least_squares.dual_numbers import exact_jacobian
from marreg.least_squares.finite_differences import numerical_jacobian
from marreg.least_squares.orthonormal_basis import gram_root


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
    row in `levels`, (factors, rows), or None if all rows share it.
    """

    pooled: RowWiseCurve
    sizes: list[int]
    factor_of: list[int | None]
    levels: Ints
    bounds: Bounds | None

    @property
    def first(self) -> Ints:
        return np.cumsum([0, *self.sizes[:-1]])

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

    def take(self, rows: Ints) -> "GroupedCurve":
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
