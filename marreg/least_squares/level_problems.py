"""One small least-squares problem for each level, all worked on at once.

There are G levels with k parameters of their own, and the shared parameters are held. Arrays by
level are (G,) or (G, k).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.curve import Bounds
from marreg.least_squares.grouped_curve import GroupedCurve, LevelCurve, RowWiseCurve, row_slopes
from marreg.least_squares.orthonormal_basis import COLLINEAR
from marreg.least_squares.sum_of_squares import SumOfSquares


@dataclass(frozen=True)
class LevelQR:
    """Each level's rows of some columns are those of `q`, (m, k), times its `r`, (G, k, k).

    A column that is left out, or that the earlier ones span, is 0 in `q` and has a pivot of 1.
    """

    q: Floats
    r: Floats
    is_spanned: Bools  # (G, k), among those that are not left out

    @cached_property
    def least_singular(self) -> Floats:
        """Each level's least singular value, with columns of length 1 so that units drop out."""
        scaled = self.r / np.hypot.reduce(self.r, axis=1, keepdims=True)
        least = np.linalg.svd(np.nan_to_num(scaled), compute_uv=False)[:, -1]
        return np.where(self.is_spanned.any(axis=1), 0.0, least)


@dataclass(frozen=True, eq=False)
class LevelProblems:
    pooled: RowWiseCurve
    arguments: list[Any]  # of `pooled`, as numbers or by row; those in `own` are replaced
    own: list[int]
    codes: Ints  # each row's level
    response: Floats
    root_weights: Floats
    lower: Floats
    upper: Floats
    precision: float  # the relative rounding error of the curve's values
    collinear: float  # the singular value that counts as 0

    @classmethod
    def of(cls, problem: SumOfSquares, curve: GroupedCurve, params: Floats) -> "LevelProblems":
        """The levels' problems, with the shared parameters held at those of `params`."""
        weights, endless = problem.root_weights, np.full(len(params), np.inf)
        bounds = problem.bounds or Bounds(-endless, endless)
        return cls(
            curve.pooled,
            curve.arguments(params),
            curve.own,
            curve.codes,
            problem.response,
            np.ones(len(problem.response)) if weights is None else weights,
            bounds.lower[curve.own_positions],
            bounds.upper[curve.own_positions],
            precision := problem.precision(problem.fit(params)),
            COLLINEAR if curve.has_exact_derivatives else precision**0.5,
        )

    def __len__(self) -> int:
        return len(self.lower)

    def among(self, chosen: Bools) -> "LevelProblems":
        rows = np.flatnonzero(chosen[self.codes])
        return replace(
            self,
            pooled=self.pooled.take(rows),
            arguments=[value[rows] if np.ndim(value) else value for value in self.arguments],
            codes=(chosen.cumsum() - 1)[self.codes[rows]],
            response=self.response[rows],
            root_weights=self.root_weights[rows],
            lower=self.lower[chosen],
            upper=self.upper[chosen],
        )

    def alone(self, level: int) -> SumOfSquares:
        one = self.among(np.arange(len(self)) == level)
        bounds = Bounds(one.lower[0], one.upper[0])
        curve = LevelCurve(one.pooled, one.arguments, self.own, bounds.released)
        return SumOfSquares(curve, one.response, one.root_weights, bounds)

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self))

    def totals(self, by_row: Floats) -> Floats:
        """Each level's sums: from (m,) to (G,), or from (m, any) to (G, any)."""
        return np.asarray(self._adding @ by_row)

    def values(self, own: Floats) -> Floats:
        return self.pooled.values(self._arguments(own))

    def resid(self, own: Floats) -> Floats:
        return self.root_weights * (self.response - self.values(own))

    def ssr(self, resid: Floats) -> Floats:
        """Each level's sum of squares; infinite where it is not finite."""
        totals = self.totals(resid * resid)
        return np.where(totals < 1e280, totals, np.inf)

    def slopes(self, own: Floats) -> Floats:
        """The weighted derivatives of each row's mean in its level's parameters, (m, k)."""
        slopes = row_slopes(self.pooled, self._arguments(own), self.own, self._bounds_by_row)
        return slopes * self.root_weights[:, None]

    def rounding(self, own: Floats, lengths: Floats) -> Floats:
        """A bound on the length of the rounding error in each level's residuals."""
        return self._size + self.precision * np.einsum("gk,gk->g", lengths, np.abs(own))

    def blocked(self, own: Floats, direction: Floats) -> Bools:
        """The parameters on a bound that `direction` would cross, or held by equal bounds."""
        return ((own <= self.lower) & (direction <= 0)) | ((own >= self.upper) & (direction >= 0))

    def qr(self, columns: Floats, left_out: Bools) -> LevelQR:
        """Each level's QR decomposition, by Gram-Schmidt applied twice for accuracy."""
        count, size = left_out.shape
        q = np.array(np.where(left_out[self.codes], 0.0, columns), order="F")
        r, is_spanned = np.zeros((count, size, size)), np.zeros((count, size), bool)
        for j in range(size):
            before = np.sqrt(self.totals(q[:, j] ** 2))
            for i in [*range(j), *range(j)]:
                along = self.totals(q[:, i] * q[:, j])
                q[:, j] -= along[self.codes] * q[:, i]
                r[:, i, j] += along
            length = np.sqrt(self.totals(q[:, j] ** 2))
            is_new = length > COLLINEAR / 100 * before
            r[:, j, j], is_spanned[:, j] = np.where(is_new, length, 1.0), ~is_new & ~left_out[:, j]
            q[:, j] = np.where(is_new[self.codes], q[:, j] / r[self.codes, j, j], 0.0)
        return LevelQR(q, np.nan_to_num(r), is_spanned)

    def projected(self, q: Floats, columns: Floats) -> tuple[Floats, Floats]:
        """Each level's regression of `columns`, (m, s), on `q`: slopes (G, k, s) and residuals."""
        slopes, rest = np.zeros((*self.lower.shape, columns.shape[1])), columns.copy()
        for j in 2 * list(range(q.shape[1])):
            along = self.totals(q[:, j, None] * rest)
            rest -= q[:, j, None] * along[self.codes]
            slopes[:, j] += along
        return slopes, rest

    def _arguments(self, own: Floats) -> list[Any]:
        given = dict(zip(self.own, own.T.take(self.codes, axis=1), strict=True))
        return [given.get(j, value) for j, value in enumerate(self.arguments)]

    @cached_property
    def _adding(self) -> sparse.csc_array:
        rows = len(self.codes)
        return sparse.csc_array((np.ones(rows), self.codes, np.arange(rows + 1)), (len(self), rows))

    @cached_property
    def _bounds_by_row(self) -> list[Floats]:
        limits = Bounds(self.lower, self.upper).released
        return [side.T.take(self.codes, axis=1) for side in (limits.lower, limits.upper)]

    @cached_property
    def _size(self) -> Floats:
        return self.precision * np.sqrt(self.totals((self.root_weights * self.response) ** 2))
