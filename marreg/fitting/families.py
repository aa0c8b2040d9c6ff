"""The binomial and Poisson families: a law for Y that its mean decides, and a link to that mean.

statsmodels supplies the links. Its families clip the mean, which would hide a mean out of range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import special

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.curve import Curve

# Within this distance of 1, a probability has no digits left for its complement.
_LEAST_VARIANCE = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Link:
    """index = g(mean). Evaluating it never warns."""

    function: Any  # one of statsmodels' links

    @property
    def name(self) -> str:
        name = type(self.function).__name__.lower()
        return f"power {self.function.power:g}" if name == "power" else name

    def index(self, mean: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(mean))

    def mean(self, index: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.function.inverse(index))

    def slope(self, index: Floats) -> Floats:
        """d mean / d index. Far in a tail, where statsmodels divides infinities, it is 0."""
        with np.errstate(all="ignore"):
            slope = self.function.inverse_deriv(index)
        return np.where(np.isnan(slope), 0.0, slope)


@dataclass(frozen=True)
class LinkedCurve:
    """r = g^-1(index(theta))."""

    index: Curve
    link: Link

    def values(self, params: Floats) -> Floats:
        return self.link.mean(self.index.values(params))

    def jacobian(self, params: Floats) -> Floats:
        return self.link.slope(self.index.values(params))[:, None] * self.index.jacobian(params)

    def take(self, rows: Ints) -> "LinkedCurve":
        return LinkedCurve(self.index.take(rows), self.link)

    def covariates(self) -> Floats:
        return self.index.covariates()


def linear_predictor(
    curve: Curve, params: Floats, rows: Ints | None
) -> Callable[[], tuple[Floats, Floats]] | None:
    """A function for the linear predictor and its gradient on these rows; None without a link."""
    if not isinstance(curve, LinkedCurve):
        return None
    return partial(_with_gradient, curve.index, params, rows)


def _with_gradient(curve: Curve, params: Floats, rows: Ints | None) -> tuple[Floats, Floats]:
    curve = curve if rows is None else curve.take(rows)
    return curve.values(params), curve.jacobian(params)


@dataclass(frozen=True)
class Binomial:
    """P(Y = 1) = mean."""

    link: Link
    name: ClassVar[str] = "binomial"
    canonical_link: ClassVar[str] = "logit"
    range_text: ClassVar[str] = "a probability between 0 and 1"
    highest: ClassVar[float] = 1.0

    def allows(self, mean: Floats) -> Bools:
        return (mean >= 0) & (mean <= 1)

    def variance(self, mean: Floats) -> Floats:
        return np.maximum(mean * (1 - mean), _LEAST_VARIANCE)

    def variance_slope(self, mean: Floats) -> Floats:
        return 1 - 2 * mean

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return -2 * np.log(np.maximum(np.where(y == 1, mean, 1 - mean), _LEAST_VARIANCE))


@dataclass(frozen=True)
class Poisson:
    """P(Y = k) = exp(-mean) mean^k / k!."""

    link: Link
    name: ClassVar[str] = "poisson"
    canonical_link: ClassVar[str] = "log"
    range_text: ClassVar[str] = "a finite count of 0 or more"
    highest: ClassVar[float] = np.inf

    def allows(self, mean: Floats) -> Bools:
        return (mean >= 0) & (mean < np.inf)

    def variance(self, mean: Floats) -> Floats:
        return np.maximum(mean, _LEAST_VARIANCE)

    def variance_slope(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)


Family: TypeAlias = Binomial | Poisson
