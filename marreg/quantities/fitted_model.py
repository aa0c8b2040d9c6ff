"""A fitted model as the source of quantities."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from marreg._messages import check_choice
from marreg._notes import Note
from marreg._typing import Floats
from marreg.estimators.definitions import ESTIMATORS, FULLY_IMPUTED
from marreg.estimators.population import Population
from marreg.exceptions import UnavailableError
from marreg.fitting.fit import Fit
from marreg.inference.covariance import Covariance
from marreg.inputs.by_where_at import read_groups, read_settings
from marreg.inputs.data.table import Table
from marreg.inputs.fit_setup import curve_on
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.mean_functions import MeanFunction
from marreg.inputs.model_spec import Specification
from marreg.quantities.recipe import Leaf, Measure, Quantity, Stacked


@dataclass(frozen=True)
class Request:
    """The options that every functional takes."""

    estimator: str
    by: Any
    where: Any
    at: Any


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


@dataclass(frozen=True)
class LabelledQuantity:
    """A quantity with what a report says about it."""

    quantity: Quantity
    labels: list[tuple[str, str]]  # what each component is, and for which rows
    fitted_models: list["FittedModel"]
    notes: list[Note]
    axis: Axis | None = None

    @cached_property
    def names(self) -> list[str]:
        return _distinct([f"{kind}[{rows}]" if rows else kind for kind, rows in self.labels])

    @property
    def estimators(self) -> list[str]:
        return list(dict.fromkeys(leaf.estimator for leaf in self.quantity.leaves))


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: Specification
    mean: MeanFunction
    fit: Fit

    @cached_property
    def covariance(self) -> Covariance:
        return Covariance(self.fit.method.cov_type, self.fit.sample.clusters, self.fit.df_resid)

    @cached_property
    def notes(self) -> list[Note]:
        return [*self.spec.notes, *self.fit.notes, *self.covariance.notes]

    @property
    def response_name(self) -> str:
        """On the original scale, where the left side can be inverted."""
        left = self.spec.left
        return left.text if left.scale is None else str(left.columns[0])

    def require_same_sample(self, other: "FittedModel") -> None:
        """Influence values can be joined only if row i is the same unit in both."""
        mine, theirs = self.spec.table, other.spec.table
        shared = [name for name in mine.names if name in theirs.names] if mine is not theirs else []
        if not mine.index.equals(theirs.index) or (
            shared and not any(_equal(mine.raw(name), theirs.raw(name)) for name in shared)
        ):
            raise ValueError("These results come from different rows, so they cannot be stacked.")
        first, second = self.covariance, other.covariance
        if first.cov_type != second.cov_type or not _equal(first.clusters, second.clusters):
            raise ValueError("To be stacked, results need the same cov_type and the same clusters.")

    def describe(
        self,
        measure_on: Callable[[Table], LabelledMeasure],
        request: Request,
        scope: Scope,
        *,
        any_column: bool = False,
    ) -> LabelledQuantity:
        """A measure for each setting of the covariates, within each group."""
        check_choice("estimator", request.estimator, (*ESTIMATORS, "adaptive"))
        if request.at is not None and request.estimator not in FULLY_IMPUTED:
            raise UnavailableError(
                f"estimator={request.estimator!r} needs responses observed at the covariates in "
                'at=, and there are none. Use "full" or "unweighted".'
            )
        groups = read_groups(self.spec, request.by, request.where, scope)
        leaves, labels, notes = [], [], list(groups.notes)
        for setting in read_settings(self.spec, request.at, any_column=any_column):
            curve = (
                None
                if request.at is None
                else curve_on(setting.table, self.spec, self.mean, self.fit)
            )
            measured = measure_on(setting.table)
            population = Population(self.fit, groups.codes, groups.labels, curve)
            leaves.append(Leaf(population, measured.measure, request.estimator))
            for label in groups.labels:
                qualifier = ", ".join(filter(None, (label, groups.condition, setting.label)))
                labels += [(name, qualifier) for name in measured.names]
            notes += [*setting.notes, *measured.notes]
        return LabelledQuantity(
            Stacked(leaves), labels, [self], list(dict.fromkeys(notes)), measured.axis
        )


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
