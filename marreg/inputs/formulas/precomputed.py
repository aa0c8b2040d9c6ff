"""An expression whose data parts are computed once, leaving a quick function of the rest."""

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

    def __call__(self, varying: dict[str, Any]) -> Any:
        return self.expression.run(self.code, {**self.constants, **self.by_row, **varying})

    def take(self, rows: Rows) -> "Staged":
        return replace(self, by_row={name: part[rows] for name, part in self.by_row.items()})


def stage(
    expression: Expression,
    table: Table,
    varying: Collection[str],
    skip: Collection[Hashable] = (),
) -> Staged:
    """Compute every part that holds none of the `varying` identifiers; `skip` their columns."""
    remainder, parts = expression.split(varying)
    columns = expression.series(table, skip)
    by_row, constants = {}, {}
    for identifier, node in parts.items():
        value = expression.evaluate(columns, node)
        if isinstance(value, Coded) or getattr(value, "ndim", 0) == 2:
            raise ValueError(
                f"In {expression.text!r}, C() and splines give several columns, so they belong in "
                'a patsy formula. For a category, write a comparison: (name == "level").'
            )
        if np.ndim(value) == 1 and len(value) == len(table):
            by_row[identifier] = _numeric(value, _source_of(node, expression))
        else:
            constants[identifier] = value
    return Staged(expression, compiled(remainder), by_row, constants)


def _numeric(value: Any, name: str) -> np.ndarray:
    column = as_column(value, name)
    if not isinstance(column, pd.Categorical) and column.dtype == np.bool_:
        return column
    return read_numbers(column, name, ' For a category, write a comparison: (name == "level").')


def _source_of(node: Any, expression: Expression) -> str:
    reference = expression.references.get(getattr(node, "id", ""))
    return repr(reference.column) if reference else f"A part of {expression.text!r}"
