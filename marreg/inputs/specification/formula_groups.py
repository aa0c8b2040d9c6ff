"""Vm[state] in a nonlinear formula: a parameter with one value for each level of a column."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._typing import Bools, Ints
from marreg.exceptions import IdentificationError
from marreg.inputs.data.columns import read_labels
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import (
    Expression,
    Reference,
    bound_names,
    copied,
    names_in,
)


@dataclass(frozen=True)
class Grouping:
    """A column that indexes parameters, and the levels that it has on the model's rows."""

    reference: Reference
    parameters: list[str]
    levels: list[Any]

    def learnt(self, table: Table) -> "Grouping":
        return self if self.levels else replace(self, levels=list(self._labels(table).categories))

    def codes(self, table: Table) -> Ints:
        """Each row's place in `levels`."""
        labels = self._labels(table)
        position = {level: code for code, level in enumerate(self.levels)}
        if unseen := [level for level in labels.categories if level not in position]:
            raise ValueError(
                f"{self.reference.column!r} has levels that the model does not know, so it has no "
                f"{listed(self.parameters)} for them: {listed(unseen)}. "
                f"Use one of {listed(self.levels)}."
            )
        return np.array([position[level] for level in labels.categories], np.intp)[labels.codes]

    def require_responses(self, table: Table, codes: Ints, observed: Bools) -> None:
        """Raise unless each level has a response for each parameter of its own."""
        counts = np.bincount(codes[observed], minlength=len(self.levels))
        if counts.min() >= len(self.parameters):
            return
        too_few, column = counts < len(self.parameters), self.reference.column
        fault = "Too few responses are" if counts[too_few].any() else "No response is"
        levels = [self.levels[code] for code in np.flatnonzero(too_few)]
        raise IdentificationError(
            f"{fault} observed where {column} is {listed(levels)}, so {listed(self.parameters)} "
            "cannot be estimated there. Merge such a level with another, let the levels share a "
            f"parameter, or leave its rows out: {self.leaving_out(table, too_few)}"
        )

    def leaving_out(self, table: Table, chosen: Bools) -> str:
        """The line of pandas that drops the `chosen` levels, spelt as they are in the data."""
        column = self.reference.column
        values = pd.Series(table.raw(column))[chosen[self.codes(table)]].drop_duplicates().tolist()
        shown = [
            ("pd." if type(x).__module__.startswith("pandas") else "") + repr(x) for x in values
        ]
        return f"data = data[~data[{column!r}].isin([{', '.join(shown)}])]"

    def _labels(self, table: Table) -> pd.Categorical:
        name = repr(self.reference.column)
        labels = read_labels(self.reference.read(table), name)
        if labels.isna().any():
            raise ValueError(
                f"{name} has no level on {table.describe(labels.isna())}. "
                "Give them one, or leave those rows out with subset=."
            )
        return labels


def without_levels(declared: list[str], right_side: str) -> list[str]:
    """Vm for Vm[treated], so that a fit's params can name another model's parameters.

    A name that the formula spells out, such as X[:, 0], is one of patsy's terms.
    """

    def stem(name: str) -> str:
        match = re.match(r"(\w+)\[.*?\]", name)
        if match is None or "".join(match[0].split()) in "".join(right_side.split()):
            return name
        return match[1] if re.search(rf"\b{match[1]}\s*\[", right_side) else name

    return list(dict.fromkeys(map(stem, declared)))


def looked_up(expression: Expression) -> list[Reference]:
    """The columns that serve only as keys, as in offsets[site] or site.map(offsets)."""
    nodes, keys = list(ast.walk(expression.tree)), set()
    for node in nodes:
        match node:
            case ast.Subscript(slice=key):
                keys.add(key)
            case ast.Call(ast.Attribute(key, "map"), [table]) if isinstance(
                table, ast.Dict
            ) or isinstance(expression.value_of(table), Mapping | pd.Series):
                keys.add(key)
    otherwise = {node.id for node in nodes if isinstance(node, ast.Name) and node not in keys}
    return [ref for name, ref in expression.references.items() if name not in otherwise]


def split_groupings(expression: Expression, names: list[str]) -> tuple[Expression, list[Grouping]]:
    """The expression with Vm in the place of Vm[state], and the columns that were indices.

    Only parameters are read in this way. Any other name[...] keeps Python's meaning.
    """
    remover = _IndexRemover(expression, set(names) - bound_names(expression.tree))
    tree = remover.visit(copied(expression.tree))
    by_index: dict[Reference, list[str]] = {}
    for name in names:
        index, *others = remover.indices.get(name, [None])
        if any(other != index for other in others):
            raise ValueError(
                f"The parameter {name!r} must have the same index wherever it stands in the "
                "formula. Repeat the index, or give the other use a name of its own."
            )
        if index is not None:
            by_index.setdefault(index, []).append(name)
    if not by_index:
        return expression, []
    used = names_in(tree)
    references = {key: value for key, value in expression.references.items() if key in used}
    groupings = [Grouping(index, parameters, []) for index, parameters in by_index.items()]
    return replace(expression, tree=tree, references=references), groupings


class _IndexRemover(ast.NodeTransformer):
    """`indices` holds each parameter's index at each use: None where it has none."""

    def __init__(self, expression: Expression, parameters: set[str]) -> None:
        self._references, self._parameters = expression.references, parameters
        self.indices: dict[str, list[Reference | None]] = {}

    def visit_Name(self, node: ast.Name) -> ast.AST:
        self.indices.setdefault(node.id, []).append(None)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if not (isinstance(node.value, ast.Name) and node.value.id in self._parameters):
            return self.generic_visit(node)
        name = node.value.id
        match node.slice:
            case ast.Name(id=key) | ast.Call(ast.Name(id="C"), [ast.Name(id=key)], []) if (
                key in self._references
            ):
                index = Reference(self._references[key].column, verbatim=True)
                self.indices.setdefault(name, []).append(index)
                return node.value
            case ast.Constant(value=None):  # NumPy's new axis
                return self.generic_visit(node)
        raise ValueError(
            f"The index of the parameter {name!r} must be one column, as in {name}[group]. For a "
            "condition or a combination of columns, add it to the data as a column first."
        )
