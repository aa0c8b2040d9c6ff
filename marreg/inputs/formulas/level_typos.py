"""Comparisons that hold on no row only because of a typo or a mismatch of types."""

import ast
from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from marreg._messages import listed
from marreg.inputs.data import cells
from marreg.inputs.data.columns import holds_numbers, read_labels
from marreg.inputs.data.integers_and_dates import holds_dates
from marreg.inputs.data.new_values import as_levels
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression


def check_comparisons(expression: Expression, table: Table) -> None:
    """Refuse sex == "Femal", and sex == 1 where Stata's value labels have replaced the codes."""
    for node in ast.walk(expression.tree):
        for column, other in _compared(node):
            reference = expression.references.get(getattr(column, "id", ""))
            values = None if reference is None else _plain_values(other, expression)
            if reference is not None and values:
                require_level(table, reference.column, values, repr(expression.text))


def require_level(
    table: Table, name: Hashable, values: list[Any], where: str, *, exactly: bool = True
) -> None:
    """One of the values must be of the column's type and, for labels, occur in the data."""
    # A level that subset= has left out is no typo.
    whole = table if name in table.added else replace(table, positions=None, added={})
    column = whole.raw(name)
    if holds_dates(column):
        return
    if holds_numbers(column):
        if all(isinstance(value, str) for value in values):
            raise ValueError(
                f"{where} matches {name!r}, which holds numbers, with the text {listed(values)}. "
                "Write a number, without quotes."
            )
        return
    levels = read_labels(column, repr(name)).categories
    is_text = not isinstance(column, pd.Categorical)
    has_number = any(isinstance(value, Real) for value in values)
    if is_text and has_number and not cells.are_labels(levels, len(column)):
        return  # it is read as numbers
    declared = column.categories if isinstance(column, pd.Categorical) else ()
    known = {*levels, *map(cells.tidy, declared)}
    if not known.intersection(values if exactly else as_levels(values, known)):
        raise ValueError(
            f"{where} matches {name!r} with {listed(values)}, which it never holds. "
            f"Use one of {listed(levels)}."
        )


def _compared(node: ast.AST) -> list[tuple[ast.expr, ast.expr]]:
    match node:
        case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
            return [(left, right), (right, left)]
        case ast.Compare(left=left, ops=[ast.In() | ast.NotIn()], comparators=[right]):
            return [(left, right)]
        case ast.Call(func=ast.Attribute(value=left, attr="isin"), args=[right]):
            return [(left, right)]
    return []


def _plain_values(node: ast.expr, expression: Expression) -> list[Any] | None:
    """The numbers and strings that a literal or a variable stands for."""
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        value = expression.value_of(node)
    values = list(value) if isinstance(value, list | tuple | set) else [value]
    return values if all(isinstance(item, str | Real) for item in values) else None
