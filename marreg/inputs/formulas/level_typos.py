"""Comparisons that would hold on no row because of a spelling, a typo or a mismatch of types."""

import ast
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from marreg._messages import listed
from marreg.inputs.data import cells
from marreg.inputs.data.columns import Column, holds_numbers, read_labels
from marreg.inputs.data.integers_and_dates import holds_dates
from marreg.inputs.data.new_values import as_levels
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression


def match_levels(expression: Expression, table: Table) -> None:
    """Read text such as "(0, 5]" as the level that it spells, by changing the expression's tree.

    Refuse sex == "Femal", and sex == 1 where Stata's value labels have replaced the codes.
    """
    spelt: dict[ast.AST, Any] = {}
    for node in ast.walk(expression.tree):
        for column, other, must_occur in _matched(node):
            reference = expression.references.get(getattr(unfilled(column), "id", ""))
            values = None if reference is None else _plain_values(other, expression)
            if reference is None or not values:
                continue
            if must_occur and not _may_be_filled_with(values, column, expression):
                levels = require_level(table, reference.column, values, repr(expression.text))
            elif any(isinstance(value, str) for value in values):
                levels = as_levels(values, _known_levels(table, reference.column))
            else:
                continue
            if levels != values:
                spelt[other] = _in_form_of(_value(other, expression), levels)
    if spelt:
        _Respeller(spelt, expression.namespace).visit(expression.tree)


def require_level(table: Table, name: Hashable, values: list[Any], where: str) -> list[Any]:
    """The values as levels. One must be of the column's type and, for labels, occur in the data."""
    column = _whole_column(table, name)
    if holds_dates(column):
        return values
    if holds_numbers(column):
        if all(isinstance(value, str) for value in values):
            raise ValueError(
                f"{where} matches {name!r}, which holds numbers, with the text {listed(values)}. "
                "Write a number, without quotes."
            )
        return values
    known = _known_levels(table, name)
    is_text = not isinstance(column, pd.Categorical)
    has_number = any(isinstance(value, Real) for value in values)
    if is_text and has_number and not cells.are_labels(list(known), len(column)):
        return values  # it is read as numbers
    levels = as_levels(values, known)
    if not any(level in known for level in levels):
        typed = (level if isinstance(level, Real) else str(level) for level in known)
        raise ValueError(
            f"{where} matches {name!r} with {listed(values)}, which it never holds. "
            f"Use one of {listed(typed)}."
        )
    return levels


def _whole_column(table: Table, name: Hashable) -> Column:
    """The column before subset=, since a level that subset= has left out is no typo."""
    return (table if name in table.added else replace(table, positions=None, added={})).raw(name)


def _known_levels(table: Table, name: Hashable) -> Collection[Any]:
    """The levels that occur, then those that are only declared. Numbers and dates have none."""
    column = _whole_column(table, name)
    if holds_dates(column) or holds_numbers(column):
        return ()
    declared = column.categories if isinstance(column, pd.Categorical) else ()
    return dict.fromkeys([*read_labels(column, repr(name)).categories, *map(cells.tidy, declared)])


def _matched(node: ast.AST) -> Iterator[tuple[ast.expr, ast.expr, bool]]:
    """What may be a column, what it is matched with, and whether that must be among its levels."""
    match node:
        case ast.Compare(left=first, ops=operators, comparators=others):
            for left, operator, right in zip([first, *others], operators, others, strict=False):
                is_membership = isinstance(operator, ast.In | ast.NotIn)
                must_occur = is_membership or isinstance(operator, ast.Eq | ast.NotEq)
                yield left, right, must_occur
                if not is_membership:
                    yield right, left, must_occur
        case ast.Call(
            ast.Attribute(column, "isin" | "eq" | "ne" | "map" | "fillna" as method), given
        ):
            for argument in [*given, *(keyword.value for keyword in node.keywords)]:
                yield column, argument, method == "isin"


def unfilled(node: ast.expr) -> ast.expr:
    """The column under fillna()."""
    match node:
        case ast.Call(ast.Attribute(column, "fillna")):
            return unfilled(column)
    return node


def _may_be_filled_with(values: list[Any], column: ast.expr, expression: Expression) -> bool:
    match column:
        case ast.Call(ast.Attribute(inner, "fillna"), given):
            filling = _plain_values(given[0], expression) if given else None
            is_among = filling is None or any(value in filling for value in values)
            return is_among or _may_be_filled_with(values, inner, expression)
    return False


def _value(node: ast.expr, expression: Expression) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        return expression.value_of(node)


def _plain_values(node: ast.expr, expression: Expression) -> list[Any] | None:
    """The numbers and strings that a literal or a variable stands for."""
    value = _value(node, expression)
    values = list(value) if isinstance(value, list | tuple | set | dict) else [value]
    return values if all(isinstance(item, str | Real) for item in values) else None


def _in_form_of(written: Any, levels: list[Any]) -> Any:
    if isinstance(written, dict):
        return dict(zip(levels, written.values(), strict=True))
    return levels[0] if isinstance(written, str) else levels


class _Respeller(ast.NodeTransformer):
    def __init__(self, spelt: dict[ast.AST, Any], namespace: dict[str, Any]) -> None:
        self.spelt, self.namespace = spelt, namespace

    def visit(self, node: ast.AST) -> Any:
        if node not in self.spelt:
            return self.generic_visit(node)
        identifier = f"_level{len(self.namespace)}"
        self.namespace[identifier] = self.spelt[node]
        return ast.Name(identifier, ast.Load())
