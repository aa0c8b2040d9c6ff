"""The ways to give r(theta, X), each able to produce a curve on any table."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._typing import Bools, Floats
from marreg.inputs.data import limits
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import Guarded
from marreg.inputs.formulas.expressions import Expression, Reference, names_in
from marreg.inputs.formulas.precomputed import stage
from marreg.inputs.formulas.stateful_transforms import learnt
from marreg.inputs.formulas.syntax import outside_brackets, syntax_tree
from marreg.inputs.user_curves import FormulaCurve, FunctionCurve
from marreg.least_squares.curve import Bounds, Curve, LinearCurve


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


@dataclass
class NonlinearFormula:
    """Its `exog` is the columns that it reads, with dummies for categories."""

    expression: Expression
    column_names: list[str]  # of the parameters

    @property
    def references(self) -> list[Reference]:
        return list(self.expression.references.values())

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        self.expression = learnt(self.expression, table, self.column_names)  # at the first call
        columns = [np.empty((len(table), 0))]
        for reference in {ref.column: ref for ref in self.references}.values():
            values = reference.read(table)
            if isinstance(values, pd.Categorical):
                limits.check_design(len(table), len(values.categories), repr(reference.column))
                values = values.codes[:, None] == np.arange(1, len(values.categories))
            elif values.dtype.kind in "Mm":
                moments = pd.Series(values)
                values = (moments - moments.min()) / pd.Timedelta(days=1)
            columns.append(np.asarray(values, dtype=np.float64))
        return np.column_stack(columns)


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

    @property
    def is_linear(self) -> bool:
        return self.func is None and not isinstance(self.covariates, NonlinearFormula)

    @property
    def is_plainly_row_wise(self) -> bool:
        """Linear in columns as they are, so that a row's mean cannot depend on other rows."""
        expressions = getattr(self.covariates, "expressions", [])
        return self.is_linear and all(expression.is_column for expression in expressions)

    def curve(self, table: Table, bounds: Bounds | None, exog: Floats | None = None) -> Curve:
        """`exog` saves building the design again."""
        covariates = self.covariates
        if isinstance(covariates, NonlinearFormula):
            names = covariates.column_names
            return FormulaCurve(
                stage(covariates.expression, table, names), names, len(table), bounds
            )
        exog = covariates.matrix(table) if exog is None else exog
        if self.func is None:
            return LinearCurve(exog.reshape(len(exog), -1))
        return FunctionCurve(_guarded(self.func), self.jac and _guarded(self.jac), exog, bounds)


def _guarded(function: Callable[..., Any]) -> Guarded:
    return Guarded(lambda exog, params: function(params, exog))
