"""From the arguments of res.functional, res.mean, res.cdf and the rest to their measures."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from marreg._messages import check_choice
from marreg._notes import Note
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.grids import read_grid
from marreg.inputs.integrands import read_integrand
from marreg.inputs.response import IDENTITY, SQUARE_ROOT, Scale
from marreg.quantities.distribution import Cdf, Gini, Quantiles
from marreg.quantities.expectations import Algorithm, Expectation, Moment, SecondMoments
from marreg.quantities.fitted_model import (
    Axis,
    FittedModel,
    LabelledMeasure,
    LabelledQuantity,
    Request,
)

_FEWEST_FOR_A_CURVE = 4


@dataclass(frozen=True)
class Catalogue:
    fitted_model: FittedModel
    request: Request
    algorithm: Algorithm = "auto"

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, ("auto", "exact"))

    def expectation(self, h: Any) -> LabelledQuantity:
        fitted_model, scope = self.fitted_model, Scope.of_caller()

        def measure_on(table: Table) -> LabelledMeasure:
            integrand = read_integrand(h, fitted_model.spec, table, scope, fitted_model.fit)
            return LabelledMeasure(
                Expectation(integrand, self.algorithm),
                integrand.names,
                [*integrand.notes, *self._negative_root_notes],
            )

        return fitted_model.describe(measure_on, self.request, scope, any_column=True)

    def moment(self, power: Any) -> LabelledQuantity:
        if not (isinstance(power, Real) and np.isfinite(float(power))):
            raise ValueError(f"k must be a number, such as 2; got {power!r}.")
        of = self._response if power == 1 else f"{self._response}**{_number(power)}"
        return self._describe(Moment(float(power), self._scale, self.algorithm), [f"mean({of})"])

    def spread(self, statistic: Literal["var", "std"]) -> LabelledQuantity:
        measure = SecondMoments(statistic, self._scale, self.algorithm)
        return self._describe(measure, [f"{statistic}({self._response})"])

    def association(
        self, statistic: Literal["covariance", "correlation"], column: Hashable
    ) -> LabelledQuantity:
        spec = self.fitted_model.spec
        name = spec.table.require(column)
        if name in spec.left.columns:
            raise ValueError(f"{name!r} is the response. Name a covariate, or use var().")

        def measure_on(table: Table) -> LabelledMeasure:
            other = read_numbers(table.raw(name), repr(name))
            if not np.isfinite(other).all():
                raise ValueError(
                    f"{name!r} is missing or infinite on {table.describe(~np.isfinite(other))}. "
                    "Only the response may be missing: fill it in, or refit with subset=."
                )
            label = f"{'cov' if statistic == 'covariance' else 'corr'}({self._response}, {name})"
            return LabelledMeasure(
                SecondMoments(statistic, self._scale, self.algorithm, other), [label], self._notes
            )

        return self.fitted_model.describe(measure_on, self.request, Scope.of_caller())

    def cdf(self, t: Any) -> LabelledQuantity:
        points = read_grid(t, "t")
        names = [f"P({self._response} <= {_number(point)})" for point in points]
        axis = Axis(points, "t", f"P({self._response} <= t)", is_share=True)
        return self._describe(Cdf(points, self._scale), names, axis=axis)

    def quantile(self, q: Any) -> LabelledQuantity:
        levels, spec = read_grid(q, "q"), self.fitted_model.spec
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(
                f"q must lie strictly between 0 and 1, as 0.5 does for the median; got {q!r}."
            )
        names = [f"quantile({self._response}, {_number(level)})" for level in levels]
        measure = Quantiles(levels, self._scale, (spec.response, spec.original_response))
        axis = Axis(levels, "level", f"quantile of {self._response}", is_share=False)
        return self._describe(measure, names, axis=axis)

    def gini(self) -> LabelledQuantity:
        notes = []
        if self._scale.lowest < 0 and self._share_below_zero() > 0.01:
            text = (
                f"About {self._share_below_zero():.0%} of the imputed responses are negative, "
                "which raises the Gini coefficient. If the response cannot be negative, model "
                "its logarithm."
            )
            notes.append(Note(text, DataWarning))
        return self._describe(
            Gini(self._scale, self.algorithm), [f"gini({self._response})"], *notes
        )

    @property
    def _scale(self) -> Scale:
        return self.fitted_model.spec.left.scale or IDENTITY

    @property
    def _response(self) -> str:
        return self.fitted_model.response_name

    @property
    def _notes(self) -> list[Note]:
        left = self.fitted_model.spec.left
        if left.scale is None:
            return [Note(f"The left side cannot be inverted, so this is about {left.text} itself.")]
        return self._negative_root_notes

    @property
    def _negative_root_notes(self) -> list[Note]:
        if self._scale is SQUARE_ROOT and self._share_below_zero() > 0.001:
            text = (
                f"About {self._share_below_zero():.1%} of the imputed square roots are negative. "
                "Expressions and moments square them; cdf() and quantile() count them as 0."
            )
            return [Note(text)]
        return []

    def _share_below_zero(self) -> float:
        """Of the imputed responses, on the scale of the left side."""
        fit = self.fitted_model.fit
        return float(
            np.searchsorted(np.sort(fit.residuals), -np.sort(fit.fitted)).mean()
            / len(fit.residuals)
        )

    def _describe(
        self, measure: Any, names: list[str], *notes: Note, axis: Axis | None = None
    ) -> LabelledQuantity:
        is_curve = len(names) >= _FEWEST_FOR_A_CURVE
        measured = LabelledMeasure(
            measure, names, [*self._notes, *notes], axis if is_curve else None
        )
        return self.fitted_model.describe(lambda _: measured, self.request, Scope.of_caller())


def _number(value: Any) -> str:
    return f"{float(value):.12g}"
