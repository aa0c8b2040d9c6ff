"""The sums for a response with a discrete law, where chi_i = sum_k P(Y = k | r_i) h(X_i, k)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from marreg._typing import Floats, Rows
from marreg._wide_matrix import select_rows
from marreg.double_sum.interface import DoubleSum, Integrand, NotFiniteError, Pairs, Weighting
from marreg.inference.influence import blocks, group_totals

# On a block of b rows: chi and its derivative in the mean r, each (b, k).
Conditional: TypeAlias = Callable[[Rows], tuple[Floats, Floats]]

_MOST_KEPT = 1 << 22  # values of chi; more are computed again when they are read


class NotFiniteOnSupportError(NotFiniteError):
    """h is NaN or infinite at a value that the response can take."""

    def __init__(self, value: float) -> None:
        ValueError.__init__(self, value)
        self.value = value

    def __str__(self) -> str:
        return (
            f"h is NaN or infinite where the response is {self.value:g}, a value that the model "
            "allows, so its mean is not defined. Change h, as from log(y) to log1p(y)."
        )


def finite(values: Floats, y: Floats | float) -> Floats:
    """`values`, which are h at y, (b, k). Raises if any is not finite."""
    if not np.isfinite(values).all():
        broken = ~np.isfinite(values).all(axis=1)
        raise NotFiniteOnSupportError(float(np.broadcast_to(y, len(values))[broken][0]))
    return values


@dataclass(frozen=True)
class TwoPoints:
    """Any h of a response with two values is the line through h at those values."""

    h: Integrand
    low: float
    high: float

    @property
    def width(self) -> int:
        return self.h.width

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        return lambda y: self.line(rows, y)[0]

    def line(self, rows: Rows, y: Floats) -> tuple[Floats, Floats]:
        """The line's height at y, and its slope."""
        bound = self.h.on(rows)
        with np.errstate(all="ignore"):
            low, high = (
                finite(np.array(bound(np.full(len(y), value))), value)
                for value in (self.low, self.high)
            )
        slope = (high - low) / (self.high - self.low)
        return low + slope * (y - self.low)[:, None], slope


def conditional_sums(
    conditional: Conditional,
    width: int,
    pairs: Pairs,
    weightings: Sequence[Weighting],
    *,
    with_residuals: bool = False,
) -> list[DoubleSum]:
    """The law depends on theta alone, so hbar is the same for every residual.

    `with_residuals` is for a chi that is linear in r. It averages chi(r_i + e_j) over the
    residuals e_j, as (1.2) does, which for h = y gives the sums of `linear_sums`.
    """
    (rows, size), count = pairs.gradient.shape, pairs.n_groups
    level, rise = np.zeros((2, len(weightings), count, width))
    gradient = np.zeros((len(weightings), count, width, size))
    kept = np.empty((2, rows, width)) if rows * width <= _MOST_KEPT else None
    for block in blocks(rows, width):
        chi, slope = conditional(block)
        if kept is not None:
            kept[:, block] = chi, slope
        groups = None if pairs.groups is None else pairs.groups[block]
        for u, weighting in enumerate(weightings):
            weights = weighting.rows[block]
            level[u] += group_totals(weights, chi, groups, count)
            rise[u] += group_totals(weights, slope, groups, count)
            gradient[u] += _products(
                weights, slope, select_rows(pairs.gradient, block), groups, count
            )
    read = conditional if kept is None else lambda block: (kept[0, block], kept[1, block])
    residuals = pairs.residuals if with_residuals else np.zeros(len(pairs.residuals))

    def finish(u: int, cases: Floats) -> DoubleSum:
        offset = cases @ residuals
        through_residuals = rise[u][:, :, None] * (cases @ pairs.case_gradient) * with_residuals

        def chi(block: Rows) -> Floats:
            height, slope = read(block)
            return height + offset * slope

        return DoubleSum(
            total=level[u] + offset * rise[u],
            chi=chi,
            hbar=lambda block: level[u] + residuals[block, None, None] * rise[u],
            gradient=gradient[u] - through_residuals,
            error=np.zeros((count, width)),
        )

    return [finish(u, weighting.cases) for u, weighting in enumerate(weightings)]


def _products(
    weights: Floats, slope: Floats, gradient: Floats, groups: np.ndarray | None, count: int
) -> Floats:
    """sum_i A_i chi'_i J_i in each group, (G, k, p)."""
    if groups is None:
        return ((slope.T * weights) @ gradient)[None]
    if slope.shape[1] < gradient.shape[1]:  # the shorter loop, in which a wide gradient stays so
        return np.stack(
            [group_totals(weights * s, gradient, groups, count) for s in slope.T], axis=1
        )
    totals = [group_totals(weights * column, slope, groups, count) for column in gradient[:].T]
    return np.stack(totals, axis=2)
