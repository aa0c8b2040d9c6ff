"""The ways to give r(theta, X), each able to produce a curve on any table."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd
from scipy import sparse

from marreg._block_matrix import BlockMatrix
from marreg._messages import listed
from marreg._typing import Bools, Floats
from marreg.fitting.families import Link, LinkedCurve
from marreg.inputs.data import limits
from marreg.inputs.data.columns import Column, read_labels, read_numbers
from marreg.inputs.data.integers_and_dates import days_since_first
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import Guarded
from marreg.inputs.formulas.expressions import Expression, Reference, names_in
from marreg.inputs.formulas.precomputed import Staged, stage
from marreg.inputs.formulas.stateful_transforms import learnt
from marreg.inputs.formulas.syntax import outside_brackets, syntax_tree
from marreg.inputs.specification.formula_groups import looked_up, split_groupings
from marreg.inputs.specification.offset import Offset
from marreg.inputs.specification.other_rows import safe_to_subset
from marreg.inputs.specification.user_curves import FormulaCurve, FunctionCurve
from marreg.inputs.specification.values_by_level import ParameterLevels
from marreg.least_squares.curve import Bounds, Curve, LinearCurve
from marreg.least_squares.grouped_curve import (
    GroupedCurve,
    ManyCurves,
    has_many_levels,
    main_factor,
)


class Covariates(Protocol):
    """How a table becomes `exog`."""

    @property
    def references(self) -> list[Reference]: ...

    @property
    def column_names(self) -> list[str]: ...

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats: ...


@dataclass(frozen=True)
class ArrayColumns:
    """The columns of an `exog` that the user gave directly."""

    columns: list[Hashable]
    is_vector: bool
    is_named: bool  # by the user, so that a new frame must use the same names

    @property
    def references(self) -> list[Reference]:
        return [Reference(column, verbatim=False) for column in self.columns]

    @property
    def column_names(self) -> list[str]:
        return [str(column) for column in self.columns]

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        advice = " For categories, use a formula."
        numbers = [read_numbers(table.raw(name), repr(name), advice) for name in self.columns]
        return numbers[0] if self.is_vector else np.column_stack(numbers)


class NonlinearFormula:
    """A nonlinear formula.

    Its `exog` is the columns that it reads, with dummies for categories and groups.

    The first call of `matrix` fixes the levels of its groups, and its knots and centres.
    """

    def __init__(self, expression: Expression, parameters: list[str]) -> None:
        self.expression, self.groupings = split_groupings(expression, parameters)
        self.parameters = parameters

    @property
    def references(self) -> list[Reference]:
        indices = [grouping.reference for grouping in self.groupings]
        return list(dict.fromkeys([*self.expression.references.values(), *indices]))

    @property
    def label_references(self) -> list[Reference]:
        """The columns that index a parameter or a table, whether they hold words or numbers."""
        return [*looked_up(self.expression), *(grouping.reference for grouping in self.groupings)]

    def variables(self, table: Table) -> dict[Hashable, Column]:
        """The columns that it reads, with a Categorical for each that it uses as labels."""
        read = {ref.column: ref.read(table) for ref in self.references}
        for ref in self.label_references:
            read[ref.column] = read_labels(ref.read(table), repr(ref.column))
        return read

    @property
    def parameter_levels(self) -> ParameterLevels:
        levels = {name: group.levels for group in self.groupings for name in group.parameters}
        return ParameterLevels({name: levels.get(name) for name in self.parameters})

    @property
    def column_names(self) -> list[str]:
        """The names of the parameters."""
        return self.parameter_levels.names

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        """`exog` on this table. With `observed`, every level must have complete cases."""
        self.expression = learnt(self.expression, table, self.parameters)
        self.groupings = [grouping.learnt(table) for grouping in self.groupings]
        read = self.variables(table)
        for grouping in self.groupings:
            column, codes = grouping.reference.column, grouping.codes(table)
            limits.check_design(len(table), len(self.column_names), f"the levels of {column!r}")
            if observed is not None:
                grouping.require_responses(table, codes, observed)
            read[column] = pd.Categorical.from_codes(codes, pd.RangeIndex(len(grouping.levels)))
        if self._has_many_levels:
            return _with_sparse_dummies(read, self.groupings[main_factor(*self._layout)].reference)
        columns = [_as_numbers(values, name) for name, values in read.items()]
        return np.column_stack([np.empty((len(table), 0)), *columns])

    def curve(self, table: Table, bounds: Bounds | None) -> Curve:
        staged = stage(self.expression, table, self.parameters)
        curve = self._curve(staged, table, bounds)
        if not staged.is_elementwise:
            curve = safe_to_subset(curve, len(table), len(self.column_names))
        if isinstance(curve, GroupedCurve) and self._has_many_levels:
            return ManyCurves(*(getattr(curve, each.name) for each in fields(curve)))
        return curve

    @property
    def _layout(self) -> tuple[list[int], list[int | None]]:
        """How many values each parameter has, and the grouping that it varies with."""
        factor_of = {name: k for k, group in enumerate(self.groupings) for name in group.parameters}
        sizes = [len(levels) if levels else 1 for levels in self.parameter_levels.levels.values()]
        return sizes, [factor_of.get(name) for name in self.parameters]

    @property
    def _has_many_levels(self) -> bool:
        return bool(self.groupings) and has_many_levels(*self._layout)

    def _curve(self, staged: Staged, table: Table, bounds: Bounds | None) -> Curve:
        if not self.groupings:
            return FormulaCurve(staged, self.parameters, len(table), bounds)
        return GroupedCurve(
            FormulaCurve(staged, self.parameters, len(table), None),
            *self._layout,
            np.array([grouping.codes(table) for grouping in self.groupings]),
            bounds,
            [(each.reference.column, partial(each.leaving_out, table)) for each in self.groupings],
        )


def _with_sparse_dummies(read: dict[Hashable, Any], factor: Reference) -> Floats:
    """A BlockMatrix whose entries are the factor's dummies, and whose `u` is the other columns."""
    labels = read[factor.column].remove_unused_categories()
    dummies = sparse.identity(len(labels.categories), format="csr")[labels.codes][:, 1:]
    parts = []
    for name, values in read.items():
        if name == factor.column:
            parts.append(BlockMatrix(dummies))
        else:
            columns = np.column_stack([_as_numbers(values, name)])
            parts.append(BlockMatrix(columns.shape, columns, np.eye(columns.shape[1])))
    return cast(Floats, np.hstack(parts))


def _as_numbers(values: Column, name: Hashable) -> Floats:
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        limits.check_design(len(values), len(values.categories), repr(name))
        values = values.codes[:, None] == np.arange(1, len(values.categories))
    elif values.dtype.kind in "Mm":
        values = days_since_first(values)
    return np.asarray(values, dtype=np.float64)


def is_nonlinear(right_side: str, declared: list[str] | None, table: Table) -> bool:
    """Whether the right side is arithmetic in named parameters, rather than patsy's terms."""
    if declared is None or set(declared) <= {"Intercept", *map(str, table.names)}:
        return False
    try:
        used = names_in(syntax_tree(right_side))
    except ValueError:
        # patsy has interactions, and takes longer sums than Python does.
        words = set(re.findall(r"\w+", right_side)).intersection(declared)
        is_sum = "+" in right_side and all(table.find(word) is not None for word in words)
        if is_sum or ":" in outside_brackets(right_side):
            return False
        raise
    if all(table.find(name) is not None for name in used.intersection(declared)):
        return False
    if unused := [name for name in declared if name not in used]:
        raise ValueError(f"The formula does not use the parameters {listed(unused)}. Remove them.")
    if clashing := [name for name in declared if table.find(name) is not None]:
        raise ValueError(f"{listed(clashing)} names both a parameter and a column. Rename one.")
    return True


def refuse_clashing_names(design: Covariates, declared: list[str] | None) -> None:
    """exp(a + b*x) is also a valid patsy term if the data have columns named a and b."""
    columns = {reference.column for reference in design.references}
    if declared and columns.issuperset(declared) and not set(declared) <= set(design.column_names):
        raise ValueError(f"{listed(declared)} names both a parameter and a column. Rename one.")


@dataclass(frozen=True)
class MeanFunction:
    covariates: Covariates
    func: Callable[..., Any] | None = None
    jac: Callable[..., Any] | None = None
    link: Link | None = None  # for a linear model; any other is the mean itself
    offset: Offset | None = None  # likewise

    def references(self, table: Table | None = None) -> list[Reference]:
        """What it reads from the model's table, or from new rows with an offset of their own."""
        return [
            *self.covariates.references,
            *(self.offset.references(table) if self.offset else []),
        ]

    @property
    def is_linear(self) -> bool:
        return self.func is None and not isinstance(self.covariates, NonlinearFormula)

    @property
    def is_plainly_row_wise(self) -> bool:
        """Linear in columns as they are, so that a row's mean cannot depend on other rows."""
        expressions = getattr(self.covariates, "expressions", [])
        if self.offset is not None:
            expressions = [*expressions, *self.offset.expressions]
        return self.is_linear and all(expression.is_column for expression in expressions)

    @property
    def parameter_levels(self) -> ParameterLevels | None:
        """The parameters' levels; None unless some parameters vary by group."""
        formula = self.covariates
        if isinstance(formula, NonlinearFormula) and formula.groupings:
            return formula.parameter_levels
        return None

    def curve(self, table: Table, bounds: Bounds | None, exog: Floats | None = None) -> Curve:
        """The mean function on this table. Passing `exog` saves building the design again."""
        covariates = self.covariates
        if isinstance(covariates, NonlinearFormula):
            return covariates.curve(table, bounds)
        exog = covariates.matrix(table) if exog is None else exog
        if self.func is None:
            offset = None if self.offset is None else self.offset.values(table)
            index = LinearCurve(exog[:, None] if exog.ndim == 1 else exog, offset)
            return index if self.link is None else LinkedCurve(index, self.link)
        exog = np.asarray(exog, order="C")
        return FunctionCurve(_guarded(self.func), self.jac and _guarded(self.jac), exog, bounds)


def _guarded(function: Callable[..., Any]) -> Guarded:
    return Guarded(lambda exog, params: function(params, exog))
