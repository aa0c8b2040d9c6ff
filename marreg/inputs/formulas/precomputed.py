"""An expression whose data parts are computed once, leaving a quick function of the rest."""

import ast
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._typing import Rows
from marreg.inputs.data.columns import as_column, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression, compiled
from marreg.inputs.formulas.scope import Coded


@dataclass(frozen=True, eq=False)
class Staged:
    expression: Expression
    code: Any
    by_row: dict[str, np.ndarray]  # float64 or bool
    constants: dict[str, Any]
    remainder: ast.expr  # the tree of `code`
    methods: dict[str, str]  # the constants such as z.pow, each with the method's name

    def __call__(self, varying: dict[str, Any]) -> Any:
        return self.expression.run(self.code, {**self.constants, **self.by_row, **varying})

    def take(self, rows: Rows) -> "Staged":
        by_row = {name: part[rows] for name, part in self.by_row.items()}
        methods = {
            name: getattr(pd.Series(by_row[f"{name}_owner"]), method)
            for name, method in self.methods.items()
        }
        return replace(self, by_row=by_row, constants=self.constants | methods)

    @property
    def is_elementwise(self) -> bool:
        """If not, it may read other rows, or data that `take` does not select from."""
        are_numbers = all(map(np.isscalar, self.constants.values()))
        return are_numbers and self.expression.is_elementwise(self.remainder)


def stage(
    expression: Expression,
    table: Table,
    varying: Collection[str],
    skip: Collection[Hashable] = (),
) -> Staged:
    """Compute every part that holds none of the `varying` identifiers; `skip` their columns."""
    remainder, parts = expression.split(varying)
    columns = expression.series(table, skip)
    by_row, constants, methods = {}, {}, {}
    for identifier, node in parts.items():
        value = expression.evaluate(columns, node)
        if isinstance(value, Coded) or getattr(value, "ndim", 0) == 2:
            raise ValueError(
                f"In {expression.text!r}, C() and splines give several columns, so they belong in "
                'a patsy formula. For a category, write a comparison: (name == "level").'
            )
        if np.ndim(value) == 1 and len(value) == len(table):
            by_row[identifier] = _numeric(value, _source_of(node, expression))
            continue
        constants[identifier] = value
        owner = getattr(value, "__self__", None)
        if isinstance(owner, pd.Series) and len(owner) == len(table) and owner.dtype.kind in "fiub":
            by_row[f"{identifier}_owner"] = _numeric(owner, _source_of(node, expression))
            methods[identifier] = value.__name__
    return Staged(expression, compiled(remainder), by_row, constants, remainder, methods)


def _numeric(value: Any, name: str) -> np.ndarray:
    column = as_column(value, name)
    if not isinstance(column, pd.Categorical) and column.dtype == np.bool_:
        return column
    return read_numbers(column, name, ' For a category, write a comparison: (name == "level").')


def _source_of(node: Any, expression: Expression) -> str:
    reference = expression.references.get(getattr(node, "id", ""))
    return repr(reference.column) if reference else f"A part of {expression.text!r}"
