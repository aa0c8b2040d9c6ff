"""Expectations of a user's h, and the moments of the response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.estimators.expectation import estimate_all
from marreg.estimators.summands import General, Response, Summand
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate
from marreg.inputs.integrands import UserIntegrand
from marreg.inputs.response import IDENTITY, Scale
from marreg.quantities.recipe import Context

Algorithm = Literal["auto", "exact"]

_UNDEFINED = Note(
    "Unavailable, because a variance that it needs is not positive.", InferenceWarning
)


@dataclass(frozen=True)
class Rowwise:
    """An integrand from a function that fixes its rows."""

    width: int
    bind: Callable[[Rows], Callable[[Floats], Floats]]

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        return np.errstate(all="ignore")(self.bind(rows))


@dataclass(frozen=True)
class Expectation:
    h: UserIntegrand
    algorithm: Algorithm

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        h, population = self.h, context.population
        h.require_unchanged()
        summand: Summand = Response(population)
        if not h.is_response or self.algorithm == "exact":
            integrand = Rowwise(len(h.names), lambda rows: h.on(context.original(rows)))
            summand = General(
                population,
                integrand,
                self.algorithm,
                lambda rows: h.as_entered(context.original(rows)),
            )
        return estimate_all(population, summand, estimators, context.shift)


@dataclass(frozen=True)
class Moment:
    power: float
    scale: Scale
    algorithm: Algorithm

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        summand: Summand = Response(context.population)
        if self.power != 1 or self.scale is not IDENTITY:
            powers = Rowwise(1, lambda rows: lambda y: self.scale.inverse(y)[:, None] ** self.power)
            summand = General(context.population, powers, self.algorithm)
        return estimate_all(context.population, summand, estimators, context.shift)


@dataclass(frozen=True)
class SecondMoments:
    """Taken about a first guess of each group's mean, so that a large mean costs no digits."""

    statistic: Literal["var", "std", "covariance", "correlation"]
    scale: Scale
    algorithm: Algorithm
    other: Floats | None = None  # a covariate, on the model's rows

    def __call__(self, context: Context, estimators: Sequence[str]) -> list[Estimate]:
        summand = General(context.population, self._integrand(context), self.algorithm)
        estimates = estimate_all(context.population, summand, estimators, context.shift)
        return [self._combine(estimate, summand.width) for estimate in estimates]

    def _integrand(self, context: Context) -> Rowwise:
        members = context.population.rows

        def group_means(values: Floats) -> Floats:
            means = members.totals(members.weights * values) / members.totals(members.weights)
            return np.broadcast_to(members.per_member(means), len(values))

        centre = group_means(self.scale.inverse(context.population.pairs.fitted))
        other = None if self.other is None else self.other[context.original(slice(None))]
        deviations = None if other is None else other - group_means(other)

        def bind(rows: Rows) -> Callable[[Floats], Floats]:
            level, x = centre[rows], None if deviations is None else deviations[rows]

            def products(y: Floats) -> Floats:
                d = self.scale.inverse(y) - level
                return np.array([d, d * d] if x is None else [d, d * d, x, x * x, x * d]).T

            return products

        return Rowwise(2 if other is None else 5, bind)

    def _combine(self, estimate: Estimate, width: int) -> Estimate:
        """From the means of d, d^2 and perhaps x, x^2 and x d."""
        means, unit = estimate.value.reshape(-1, width), np.eye(width)

        def central(product: int, first: int, second: int) -> tuple[Floats, Floats]:
            a, b = means[:, [first]], means[:, [second]]
            return means[:, [product]] - a * b, unit[product] - b * unit[first] - a * unit[second]

        value, slopes = variance, variance_slopes = central(1, 0, 0)
        with np.errstate(all="ignore"):
            if self.statistic == "std":
                value = np.sqrt(variance)
                slopes = variance_slopes / (2 * value)
            elif self.statistic != "var":
                value, slopes = central(4, 0, 2)
            if self.statistic == "correlation":
                x_variance, x_variance_slopes = central(3, 2, 2)
                norm = np.sqrt(variance * x_variance)
                value = np.where(norm > 0, value / norm, np.nan)
                slopes = (
                    slopes / norm
                    - value * (variance_slopes / variance + x_variance_slopes / x_variance) / 2
                )
        undefined = (np.isnan(value) & ~np.isnan(variance)).any()
        return estimate.mapped_by_group(
            value, slopes[:, None, :], [_UNDEFINED] if undefined else []
        )
