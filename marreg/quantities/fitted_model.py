"""A fitted model as the source of quantities."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from marreg._messages import check_choice
from marreg._notes import Note
from marreg._typing import Floats
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population
from marreg.exceptions import UnavailableError
from marreg.fitting.fit import Fit
from marreg.inference.covariance import Covariance
from marreg.inputs.by_where_at import Coordinate, Place, read_groups, read_settings
from marreg.inputs.data.table import Table
from marreg.inputs.fit_setup import curve_on
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.mean_functions import MeanFunction
from marreg.inputs.model_spec import Specification
from marreg.inputs.response import IDENTITY, SQUARE_ROOT, Scale
from marreg.quantities.recipe import Leaf, Measure, Quantity, Stacked, theta_measure


class Options(TypedDict, total=False):
    """What every functional takes."""

    estimator: str
    by: Any
    where: Any
    at: Any
    algorithm: Literal["auto", "exact"]


@dataclass(frozen=True)
class Axis:
    """Where the components of a measure trace a curve."""

    points: Floats
    across: str
    up: str
    is_share: bool


@dataclass(frozen=True)
class LabelledMeasure:
    """A measure with the names of its components."""

    measure: Measure
    names: Sequence[str]
    notes: Sequence[Note] = ()
    axis: Axis | None = None


# Reads a quantity's arguments, given the model's table or one with the covariates of at=.
MeasureOn: TypeAlias = Callable[["FittedModel", Table], LabelledMeasure]


@dataclass(frozen=True)
class LabelledQuantity:
    """A quantity with what a report says about it."""

    quantity: Quantity
    labels: list[tuple[str, str]]  # what each component is, and for which rows
    fitted_models: list["FittedModel"]
    notes: list[Note]
    axis: Axis | None = None
    places: dict[str, Place] = field(default_factory=dict)  # the rows' labels, in their parts

    @cached_property
    def names(self) -> list[str]:
        return _distinct([f"{kind}[{rows}]" if rows else kind for kind, rows in self.labels])

    @property
    def covariance(self) -> Covariance:
        return self.fitted_models[0].fit.covariance

    @property
    def estimators(self) -> list[str]:
        """Empty for a function of theta alone."""
        leaves = self.quantity.leaves
        return list(dict.fromkeys(leaf.estimator for leaf in leaves if not leaf.is_theta))


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: Specification
    mean: MeanFunction
    fit: Fit

    @cached_property
    def notes(self) -> list[Note]:
        return [*self.spec.notes, *self.fit.notes]

    @property
    def scale(self) -> Scale:
        return self.spec.left.scale or IDENTITY

    @property
    def response_name(self) -> str:
        """On the original scale, where the left side can be inverted."""
        left = self.spec.left
        return left.text if left.scale is None else str(left.columns[0])

    @property
    def scale_notes(self) -> list[Note]:
        """For the ready-made quantities, which are about the response on its original scale."""
        left = self.spec.left
        text = f"The left side cannot be inverted, so this is about {left.text} itself."
        return [Note(text)] if left.scale is None else self.negative_root_notes

    @property
    def negative_root_notes(self) -> list[Note]:
        if self.scale is not SQUARE_ROOT or self.share_below_zero <= 0.001:
            return []
        text = (
            f"About {self.share_below_zero:.1%} of the imputed square roots are negative. "
            "Expressions and moments square them; cdf() and quantile() count them as 0."
        )
        return [Note(text)]

    @cached_property
    def share_below_zero(self) -> float:
        """Of the imputed responses, on the scale of the left side."""
        residuals = np.sort(self.fit.residuals)
        return float(residuals.searchsorted(-np.sort(self.fit.fitted)).mean() / len(residuals))

    def require_same_sample(self, other: "FittedModel") -> None:
        """Influence values can be joined only if row i is the same unit in both."""
        mine, theirs = self.spec.table, other.spec.table
        shared = [name for name in mine.names if name in theirs.names] if mine is not theirs else []
        if not mine.index.equals(theirs.index) or (
            shared and not any(_equal(mine.raw(name), theirs.raw(name)) for name in shared)
        ):
            raise ValueError("These results come from different rows, so they cannot be stacked.")
        first, second = self.fit.covariance, other.fit.covariance
        same_units = _equal(first.design.clusters, second.design.clusters)
        if first.cov_type != second.cov_type or not same_units:
            raise ValueError("To be stacked, results need the same cov_type and the same clusters.")

    def parameters(self) -> LabelledQuantity:
        """Theta as a quantity, so that its functions stack and resample as functionals do."""
        leaf = Leaf(Population(self.fit, None, 1, None), theta_measure, "full")
        return LabelledQuantity(leaf, [(name, "") for name in self.fit.method.names], [self], [])

    def quantity(
        self,
        measure_on: MeasureOn,
        options: Options,
        *,
        any_column: bool = False,
    ) -> LabelledQuantity:
        """A measure for each setting of the covariates, within each group.

        `any_column` lets at= set columns that only the measure reads.
        """
        if unknown := [name for name in options if name not in Options.__annotations__]:
            known = list(Options.__annotations__)
            raise TypeError(f"Unknown option {unknown[0]!r}. Use one of {known}.")
        estimator, at = options.get("estimator", "full"), options.get("at")
        check_choice("algorithm", algorithm := options.get("algorithm", "auto"), ("auto", "exact"))
        check_choice("estimator", estimator, ESTIMATORS)
        if at is not None and ESTIMATORS[estimator].keeps_responses:
            raise UnavailableError(
                f"estimator={estimator!r} needs responses observed at the covariates in "
                'at=, and there are none. Use "full" or "unweighted".'
            )
        groups = read_groups(self.spec, options.get("by"), options.get("where"), Scope.of_caller())
        leaves, labels, notes = [], [], list(groups.notes)
        places, condition = {}, (Coordinate(groups.condition),) * bool(groups.condition)
        for setting in read_settings(self.spec, at, any_column=any_column):
            curve = None if at is None else curve_on(setting.table, self.spec, self.mean, self.fit)
            measured = measure_on(self, setting.table)
            population = Population(self.fit, groups.codes, len(groups.labels), curve)
            leaves.append(Leaf(population, measured.measure, estimator, algorithm == "exact"))
            for label, place in zip(groups.labels, groups.places, strict=True):
                qualifier = ", ".join(filter(None, (label, groups.condition, setting.label)))
                places[qualifier] = (*place, *condition, *setting.place)
                labels += [(name, qualifier) for name in measured.names]
            notes += [*setting.notes, *measured.notes]
        notes = list(dict.fromkeys(notes))
        return LabelledQuantity(Stacked(leaves), labels, [self], notes, measured.axis, places)


def _equal(first: Any, second: Any) -> bool:
    """For columns: equal, and not merely the same constant."""
    if first is None or second is None:
        return first is second
    values = pd.Series(first)
    return values.equals(pd.Series(second)) and values.nunique() > 1


def _distinct(names: Sequence[str]) -> list[str]:
    """A repeated name gets _2, _3 and so on."""
    seen: Counter[str] = Counter()
    taken, result = set(names), []
    for name in names:
        seen[name] += 1
        unique = name
        if seen[name] > 1:
            while (unique := f"{name}_{seen[name]}") in taken:
                seen[name] += 1
            taken.add(unique)
        result.append(unique)
    return result
