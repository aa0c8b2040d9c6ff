"""A weighted sum of squares, and what is known of it at one value of the parameters."""

import math
from dataclasses import dataclass

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.curve import Bounds, Curve
from marreg.least_squares.finite_differences import precision_of
from marreg.least_squares.grouped_curve import GroupedCurve
from marreg.least_squares.orthonormal_basis import column_lengths, gram_root

# Larger lengths count as infinite, so that their squares and ratios cannot overflow.
_HUGE = 1e140


@dataclass(frozen=True)
class Evaluation:
    """The curve at `params`. `resid`, (m,), is weighted; `ssr` is infinite if it is not finite."""

    params: Floats
    values: Floats
    resid: Floats
    ssr: float


@dataclass(frozen=True)
class Point(Evaluation):
    """A fit with its weighted Jacobian J, (m, p).

    `root` is J's `gram_root`, `lengths` its column lengths and `downhill` is J' resid. `rounding`
    bounds the length of the rounding error in `resid`.
    """

    jacobian: Floats
    root: Floats
    lengths: Floats
    downhill: Floats
    rounding: float

    @property
    def sigma(self) -> float:
        """The residual standard deviation, but no less than rounding can account for."""
        rows, count = self.jacobian.shape
        return max(math.sqrt(self.ssr / max(rows - count, 1)), self.rounding, 1 / _HUGE)

    @property
    def ssr_rounding(self) -> float:
        """Sums of squares that differ by less than this cannot be ranked."""
        return self.rounding * (2 * math.sqrt(self.ssr) + self.rounding) + 1e-15 * self.ssr


@dataclass(frozen=True)
class SumOfSquares:
    """Minimise the sum of (root_weights * (response - curve))**2 within the bounds.

    Callers silence NumPy's floating-point warnings: overflow is routine at trial values.
    """

    curve: Curve
    response: Floats
    root_weights: Floats | None
    bounds: Bounds | None

    def weigh(self, rows: Floats) -> Floats:
        """Multiply a vector, or each column of a matrix, by the root weights."""
        return rows if self.root_weights is None else (rows.T * self.root_weights).T

    def clip(self, params: Floats) -> Floats:
        if self.bounds is None:
            return params
        return np.clip(params, self.bounds.lower, self.bounds.upper)

    def take(self, rows: Ints) -> "SumOfSquares":
        root_weights = None if self.root_weights is None else self.root_weights[rows]
        return SumOfSquares(self.curve.take(rows), self.response[rows], root_weights, self.bounds)

    def fit(self, params: Floats) -> Evaluation:
        values = np.asarray(self.curve.values(params), dtype=np.float64)
        resid = self.weigh(self.response - values)
        ssr = float(resid @ resid)
        return Evaluation(params, values, resid, ssr if ssr < _HUGE**2 else math.inf)

    def point(self, fit: Evaluation) -> Point | None:
        """Add the derivatives, or return None if anything is not finite."""
        if fit.ssr == math.inf:
            return None
        jacobian = self.weigh(self.curve.jacobian(fit.params))
        downhill = fit.resid @ jacobian
        if not math.isfinite(downhill.sum()):
            return None
        curve = self.curve
        root = curve.gram_root(jacobian) if isinstance(curve, GroupedCurve) else gram_root(jacobian)
        lengths = column_lengths(root)
        # Rounding a parameter moves the values too, which matters where large terms cancel.
        size = math.sqrt(fit.values @ fit.values) + float(lengths @ np.abs(fit.params))
        if not size < _HUGE:
            return None
        rounding = self.precision(fit) * size
        return Point(
            fit.params, fit.values, fit.resid, fit.ssr, jacobian, root, lengths, downhill, rounding
        )

    def precision(self, fit: Evaluation) -> float:
        """The relative rounding error of the curve's values."""
        return precision_of(self.curve.values, fit.params, fit.values, self.bounds)

    def blocked(self, params: Floats, direction: Floats) -> Bools:
        """The parameters that are on a bound which `direction` would cross."""
        if self.bounds is None:
            return np.zeros(len(params), dtype=bool)
        below = (params <= self.bounds.lower) & (direction < 0)
        return below | ((params >= self.bounds.upper) & (direction > 0))
