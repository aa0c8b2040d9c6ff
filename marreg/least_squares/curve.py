"""The mean function r(theta, X) on a fixed set of rows, as the numerics see it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg._wide_matrix import select_rows


class Curve(Protocol):
    """A mean function.

    Its values may be NaN or infinite at bad parameters, and evaluating them never warns.
    """

    def values(self, params: Floats) -> Floats:
        """The mean of each row, (rows,)."""

    def jacobian(self, params: Floats) -> Floats:
        """The gradient of each row's mean, (rows, p). Not to be written to."""

    def take(self, rows: Ints) -> "Curve":
        """The same function on a selection or repetition of the rows."""

    def covariates(self) -> Floats:
        """The numbers that the function reads, (rows, any): a guide to the scale of theta."""


@dataclass(frozen=True)
class LinearCurve:
    """r = design @ theta + offset."""

    design: Floats
    offset: Floats | None = None

    def values(self, params: Floats) -> Floats:
        index = self.design @ params
        return index if self.offset is None else index + self.offset

    def jacobian(self, params: Floats) -> Floats:
        return self.design

    def take(self, rows: Ints) -> "LinearCurve":
        offset = None if self.offset is None else self.offset[rows]
        return LinearCurve(select_rows(self.design, rows), offset)

    def covariates(self) -> Floats:
        return self.design


@dataclass(frozen=True)
class Bounds:
    """Limits on theta, each (p,), infinite where there is none."""

    lower: Floats
    upper: Floats

    def contain(self, params: Floats) -> bool:
        return bool(np.all((self.lower <= params) & (params <= self.upper)))

    @property
    def held(self) -> Bools:
        """The parameters that equal bounds fix."""
        return np.asarray(self.lower == self.upper)

    @property
    def released(self) -> "Bounds":
        """The bounds without the equal ones, which leave no room for a difference quotient."""
        lower = np.where(self.held, -np.inf, self.lower)
        return Bounds(lower, np.where(self.held, np.inf, self.upper))


@dataclass(frozen=True)
class HeldCurve:
    """`whole` in the parameters that its `bounds` do not fix."""

    whole: Curve
    bounds: Bounds

    def completed(self, params: Floats) -> Floats:
        every = self.bounds.lower.copy()
        every[~self.bounds.held] = params
        return every

    def values(self, params: Floats) -> Floats:
        return self.whole.values(self.completed(params))

    def jacobian(self, params: Floats) -> Floats:
        jacobian = self.whole.jacobian(self.completed(params))
        return jacobian.take(np.flatnonzero(~self.bounds.held), axis=1)

    def take(self, rows: Ints) -> "HeldCurve":
        return HeldCurve(self.whole.take(rows), self.bounds)

    def covariates(self) -> Floats:
        return np.asarray(self.whole.covariates())
