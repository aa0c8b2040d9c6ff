"""missing="indicator": each way to give the covariates, with their gaps filled and marked.

The model's table keeps its gaps, so that h and where= can never mistake a filling for a value.
"""

import ast
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.exceptions import DataWarning, OverlapWarning
from marreg.fitting.families import Binomial, Family
from marreg.inputs.data.columns import Column, is_missing, read_labels
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.expressions import Expression, Reference, copied
from marreg.inputs.formulas.filled_design import (
    MISSING_LEVEL,
    FilledDesign,
    indicator_name,
    references_to_fill,
    spanned_columns,
    with_missing_level,
)
from marreg.inputs.specification.mean_functions import (
    ArrayColumns,
    Covariates,
    MeanFunction,
    NonlinearFormula,
)
from marreg.inputs.specification.parameters import by_name, read_bounds
from marreg.inputs.specification.response import LeftSide
from marreg.inputs.specification.row_options import on_how_many_rows
from marreg.inputs.specification.values_by_level import ParameterLevels
from marreg.least_squares.curve import Bounds, Curve


def with_gaps_filled(
    covariates: Covariates, table: Table, observed: Bools, family: Family | None
) -> Covariates:
    for reference in covariates.references:
        if is_missing(reference.read(table)).all():
            raise ValueError(f"{reference.column!r} is missing on every row. Leave it out.")
    if isinstance(covariates, DesignMatrix):
        return FilledDesign(covariates, observed)
    if isinstance(covariates, NonlinearFormula):
        return FilledFormula(covariates, table, observed, family)
    assert isinstance(covariates, ArrayColumns)
    return FilledArrays.of(covariates, table, observed)


def require_fillable(mean: MeanFunction) -> None:
    if mean.func is not None and isinstance(mean.covariates, FilledDesign | FilledArrays):
        raise ValueError(
            'missing="indicator" adds columns to exog, which a mean function of your own does not '
            "expect. Write the mean as a nonlinear formula, or fill the gaps and add their "
            "indicators yourself."
        )


def require_whole_left_side(left: LeftSide, gaps: Mapping[Hashable, Bools], table: Table) -> None:
    for name in left.expression.columns if left.expression else ():
        if name in gaps:
            raise ValueError(
                f"The left side reads {name!r}, which is missing on {table.describe(gaps[name])}. "
                "A filled-in value cannot stand in for it there. Model the response itself, with "
                "that covariate on the right side, or make the left side a column of the data."
            )


def filled_variable(name: str, values: Any) -> dict[str, Any]:
    """Labels with a level for their gaps; or numbers with their mean there, and an indicator."""
    if not (gaps := is_missing(values)).any():
        return {name: values}
    if isinstance(values, pd.Categorical):
        return {name: with_missing_level(values)}
    filled = np.where(gaps, values[~gaps].mean(), values)
    return {name: filled, indicator_name([name]): gaps.astype(np.float64)}


def filling_notes(gaps: Mapping[Hashable, Bools], covariates: Covariates) -> list[Note]:
    text = (
        f"Missing covariates were filled in and given an indicator or a level of their own: "
        f"{on_how_many_rows(gaps)}. The response must then be missing at random given the values "
        "that were recorded, and which those are."
    )
    notes = [Note(text)]
    if unanswered := getattr(covariates, "unanswered", []):
        text = (
            f"No observed response informs {listed(unanswered)}, so the model leaves that out. "
            "Rows that lack the covariate are imputed as if it had a typical value there."
        )
        notes.append(Note(text, OverlapWarning))
    return notes


def own_effect_warning(gaps: Mapping[Hashable, Bools], use: str) -> Note:
    """The warning for a request about filled covariates' effect, or one that they confound."""
    text = (
        f"{use} a covariate with missing values ({on_how_many_rows(gaps)}). Filling it in serves "
        "to predict the response, but can bias its own effect and any that it confounds. Unless it "
        "is only a baseline covariate in a randomised trial, impute it several times and combine "
        "the results with marreg.pool."
    )
    return Note(text, DataWarning)


def _answered(others: Floats, indicators: Floats, observed: Bools) -> tuple[list[int], list[int]]:
    """The indicators that the responses determine, and those that only other rows could."""
    matrix, first = np.column_stack([others, indicators]), others.shape[1]
    added = list(range(first, matrix.shape[1]))
    spanned, anyway = (spanned_columns(rows, added) for rows in (matrix[observed], matrix))
    kept = [k - first for k in added if k not in spanned]
    return kept, [k - first for k in spanned if k not in anyway]


@dataclass(frozen=True)
class FilledArrays(ArrayColumns):
    means: Floats
    marked: list[int]  # the columns that have an indicator
    unanswered: list[str]

    @classmethod
    def of(cls, given: ArrayColumns, table: Table, observed: Bools) -> "FilledArrays":
        values = given.matrix(table).reshape(len(table), -1)
        gaps, means = np.isnan(values), np.nanmean(values, axis=0)
        marked, lost = _answered(np.where(gaps, means, values), gaps, observed)
        unanswered = [indicator_name([given.columns[k]]) for k in lost]
        return cls(given.columns, given.is_vector, given.is_named, means, marked, unanswered)

    @property
    def column_names(self) -> list[str]:
        return [*super().column_names, *(indicator_name([self.columns[k]]) for k in self.marked)]

    def as_given(self, table: Table) -> Floats:
        return super().matrix(table)

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        values = self.as_given(table).reshape(len(table), -1)
        gaps = np.isnan(values)
        return np.column_stack([np.where(gaps, self.means, values), gaps[:, self.marked]])


class FilledFormula(NonlinearFormula):
    """A gap gets the median or the commonest label, where the curve is surely defined.

    A further parameter then shifts the mean of those rows: for a family, its logit or logarithm.
    The index of a parameter by group gets a level instead.
    """

    def __init__(
        self, formula: NonlinearFormula, table: Table, observed: Bools, family: Family | None
    ) -> None:
        self._references, self.groupings = formula.references, formula.groupings
        self._fills = {
            reference: _typical_value(reference.read(table))
            for reference in references_to_fill(formula.expression, table)
        }
        incomplete = [ref for ref in self._references if is_missing(ref.read(table)).any()]
        self._gaps = {indicator_name([ref.column]): ref for ref in incomplete}
        marked = list(dict.fromkeys(indicator_name([ref.column]) for ref in self._fills))
        read = formula.expression.columns
        self._fills |= {ref: MISSING_LEVEL for ref in incomplete if ref.column not in read}
        self._own = table.with_columns(self._filled_columns(table))
        levels = [name for name, ref in self._gaps.items() if ref.column not in read]
        by_level, by_shift = self._marks(self._own, levels), self._marks(self._own, marked)
        kept, lost = _answered(by_level, by_shift, observed)
        self.indicators, self.unanswered = [marked[k] for k in kept], [marked[k] for k in lost]
        self.parameters = [*formula.parameters, *self.indicators]
        self.expression = _shifted(formula.expression, self.indicators, family)

    @property
    def references(self) -> list[Reference]:
        return self._references

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        filled = self._filled(table)
        # Gaps remain where the formula deals with them itself.
        known = np.nan_to_num(super().matrix(filled, observed))
        return np.column_stack([known, self._marks(filled, list(self._gaps))])

    def curve(self, table: Table, bounds: Bounds | None) -> Curve:
        return super().curve(self._filled(table), bounds)

    def with_shifts(self, start: Any, bounds: Any) -> tuple[Any, Any]:
        """The user's start values and bounds, with shifts that start at 0 and are unbounded."""
        levels = self.parameter_levels.levels.items()
        own = ParameterLevels({name: each for name, each in levels if name not in self.indicators})
        if (named := by_name(start)) is not None:
            start = dict.fromkeys(self.indicators, 0.0) | named
        elif isinstance(start, Collection) and len(start) in (len(own.levels), len(own.names)):
            start = [*start, *np.zeros(len(self.indicators))]
        if not isinstance(bounds, Mapping) and (read := read_bounds(own.bounds(bounds), own.names)):
            bounds = dict(zip(own.names, zip(read.lower, read.upper, strict=True), strict=True))
        return start, bounds

    def _filled(self, table: Table) -> Table:
        return table.with_columns(self._filled_columns(table)).read_like(self._own)

    def _filled_columns(self, table: Table) -> dict[Hashable, Column]:
        columns: dict[Hashable, Column] = {
            name: is_missing(ref.read(table)).astype(np.float64) for name, ref in self._gaps.items()
        }
        for reference, fill in self._fills.items():
            values = reference.read(table)
            if fill is MISSING_LEVEL:
                values = with_missing_level(read_labels(values, repr(reference.column)))
            else:
                values = values.copy()
                values[is_missing(values)] = fill
            columns[reference.column] = values
        return columns

    @staticmethod
    def _marks(filled: Table, names: list[str]) -> Floats:
        return np.column_stack([np.empty((len(filled), 0)), *map(filled.raw, names)])


def _typical_value(column: Column) -> Any:
    present = pd.Series(column).dropna()
    if isinstance(column, pd.Categorical):
        return present.mode().iloc[0]
    return present.sort_values().iloc[(len(present) - 1) // 2]


def _shifted(expression: Expression, indicators: list[str], family: Family | None) -> Expression:
    """The formula with a shift for each indicator, whose name is both a column and a parameter."""
    if not indicators:
        return expression
    shift = " + ".join(f"_shift{k} * _gap{k}" for k in range(len(indicators)))
    template = f"_mean + ({shift})" if family is None else f"_mean * _exp({shift})"
    if isinstance(family, Binomial):
        template += f" / (1 + _mean * (_exp({shift}) - 1))"

    class Completer(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            if node.id.startswith("_shift"):
                return ast.Name(indicators[int(node.id.removeprefix("_shift"))], ast.Load())
            return copied(expression.tree) if node.id == "_mean" else node

    gaps = {f"_gap{k}": Reference(name, verbatim=False) for k, name in enumerate(indicators)}
    return replace(
        expression,
        tree=Completer().visit(ast.parse(template, mode="eval").body),
        references=expression.references | gaps,
        namespace=expression.namespace | {"_exp": np.exp},
    )
