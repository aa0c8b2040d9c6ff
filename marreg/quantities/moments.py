"""Expectations of a user's h, and the moments of the response."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from marreg._notes import Unavailable
from marreg._typing import Floats, Rows
from marreg.double_sum.summands import General, Response, Summand
from marreg.estimators.expectation import expectations
from marreg.estimators.shares import Events
from marreg.estimators.weights import EstimatorWeights
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate
from marreg.inference.share_origin import ShareOrigin
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.integrands import UserIntegrand, read_integrand
from marreg.inputs.specification.response import IDENTITY, Scale
from marreg.quantities.fitted_model import FittedModel, LabelledMeasure
from marreg.quantities.recipe import Context

Statistic: TypeAlias = Literal["var", "std", "cov", "corr"]

_UNDEFINED = Unavailable(
    "Unavailable, because a variance that it needs is not positive.", InferenceWarning
)


def with_events(
    h: Summand, estimators: list[EstimatorWeights | Estimate], estimates: list[Estimate]
) -> list[Estimate]:
    """The `estimates` of E h, marked so that their intervals know whether h counts events."""
    events, marked = None, []
    for estimate, weights in zip(estimates, estimators, strict=True):
        value, origin = estimate.value, None
        if isinstance(weights, EstimatorWeights):
            events = events or Events(h, weights.population)
            origin = ShareOrigin(partial(events.basis, weights))
            if weights.definition.rearranges and np.any((value < 0) | (value > 1)):
                value = events.in_range(value)
        marked.append(replace(estimate, value=value, shares=origin))
    return marked


@dataclass(frozen=True)
class Expectation:
    h: UserIntegrand

    @classmethod
    def labelled(cls, h: Any, model: FittedModel, table: Table) -> LabelledMeasure:
        integrand = read_integrand(h, model.spec, table, Scope.of_caller(), model.fit)
        notes = [*integrand.notes, *model.scale_notes]
        return LabelledMeasure(cls(integrand), integrand.names, notes)

    def summand(self, context: Context) -> Summand:
        h = self.h
        h.require_unchanged()
        if h.is_response and not context.exact:
            return Response()
        return General(
            len(h.names),
            lambda rows: h.on(context.original(rows)),
            context.exact,
            lambda rows: h.as_entered(context.original(rows)),
        )

    def __call__(self, context: Context) -> list[Estimate]:
        summand = self.summand(context)
        estimators = context.weights(summand.width)
        return with_events(summand, estimators, expectations(summand, estimators))


@dataclass(frozen=True)
class Moment:
    power: float
    scale: Scale

    @classmethod
    def labelled(cls, power: Any, model: FittedModel, table: Table) -> LabelledMeasure:
        if not (isinstance(power, Real) and np.isfinite(float(power))):
            raise ValueError(f"k must be a number, such as 2; got {power!r}.")
        name = f"mean({model.response_name}{'' if power == 1 else f'**{float(power):.12g}'})"
        return LabelledMeasure(cls(float(power), model.scale), [name], model.scale_notes)

    def __call__(self, context: Context) -> list[Estimate]:
        summand: Summand = Response()
        if self.power != 1 or self.scale is not IDENTITY:
            summand = General(1, lambda rows: self._powers, context.exact)
        estimators = context.weights(summand.width)
        return with_events(summand, estimators, expectations(summand, estimators))

    def _powers(self, y: Floats) -> Floats:
        return self.scale.inverse(y)[:, None] ** self.power


@dataclass(frozen=True)
class SecondMoments:
    """A variance, standard deviation, covariance or correlation.

    Moments are taken about a first guess of each group's mean, so that a large mean costs no
    digits.
    """

    statistic: Statistic
    scale: Scale
    other: Floats | None = None  # a covariate, on the model's rows

    @classmethod
    def of_response(cls, statistic: Statistic, model: FittedModel, table: Table) -> LabelledMeasure:
        names = [f"{statistic}({model.response_name})"]
        return LabelledMeasure(cls(statistic, model.scale), names, model.scale_notes)

    @classmethod
    def with_column(
        cls, statistic: Statistic, column: Hashable, model: FittedModel, table: Table
    ) -> LabelledMeasure:
        name = table.require(column)
        if name in model.spec.left.columns:
            raise ValueError(f"{name!r} is the response. Name a covariate, or use var().")
        other = read_numbers(table.raw(name), repr(name))
        if not np.isfinite(other).all():
            raise ValueError(
                f"{name!r} is missing or infinite on {table.describe(~np.isfinite(other))}. "
                "Only the response may be missing: fill it in, or refit with subset=."
            )
        names = [f"{statistic}({model.response_name}, {name})"]
        return LabelledMeasure(cls(statistic, model.scale, other), names, model.scale_notes)

    def __call__(self, context: Context) -> list[Estimate]:
        summand = self._summand(context)
        estimates = expectations(summand, context.weights(summand.width))
        return [self._combine(estimate, summand.width) for estimate in estimates]

    def _summand(self, context: Context) -> General:
        members = context.population.rows

        def group_means(values: Floats) -> Floats:
            means = members.means(members.weights, values)
            return np.broadcast_to(members.per_member(means), len(values))

        centre = group_means(self.scale.inverse(context.population.pairs.fitted))
        other = None if self.other is None else self.other[context.original(slice(None))]
        deviations = None if other is None else other - group_means(other)

        def on(rows: Rows) -> Callable[[Floats], Floats]:
            level, x = centre[rows], None if deviations is None else deviations[rows]

            def products(y: Floats) -> Floats:
                d = self.scale.inverse(y) - level
                return np.array([d, d * d] if x is None else [d, d * d, x, x * x, x * d]).T

            return products

        return General(2 if other is None else 5, on, context.exact)

    def _combine(self, estimate: Estimate, width: int) -> Estimate:
        """The statistic, from the means of the deviations d, d^2 and perhaps x, x^2 and x d."""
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
            if self.statistic == "corr":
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
