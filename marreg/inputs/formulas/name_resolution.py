"""What the names in an expression stand for: parameters, columns, or the caller's variables."""

import ast
from collections.abc import Collection, Hashable
from types import ModuleType
from typing import Any

import pandas as pd

from marreg._messages import unknown_name
from marreg.inputs.data.columns import Column, read_covariate
from marreg.inputs.data.frames import snapshot
from marreg.inputs.data.integers_and_dates import holds_dates, holds_integers, holds_long_integers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas import vectorise
from marreg.inputs.formulas.expressions import Expression, Reference, bound_names, names_in
from marreg.inputs.formulas.level_typos import match_levels, unfilled
from marreg.inputs.formulas.scope import DEFAULTS, NOT_FOUND, Scope
from marreg.inputs.formulas.syntax import FOREIGN_NAMES, RESPONSE_SUMMARIES, syntax_tree


def parse(
    text: str,
    table: Table,
    scope: Scope,
    *,
    free: Collection[str] = (),
    advice: str = "",
    response: Collection[Hashable] = (),
) -> Expression:
    """Resolve every name to a `free` name, a column, or a value in scope, in that order.

    `advice` ends the error for an unknown name. The `response` columns will be imputed.
    """
    text, tree = text.strip(), syntax_tree(text)
    resolver = _Resolver(text, tree, table, scope, free, advice, response)
    tree = resolver.visit(tree)
    parts = (resolver.references, resolver.namespace, resolver.local_columns)
    if not isinstance(tree, ast.Name):
        written = Expression(text, tree, *parts)
        if len(table):
            match_levels(written, table.with_columns(written.local_columns))
        tree = vectorise.rewrite(tree, written.value_of, resolver.has_long_integers)
    resolver.namespace.update(vectorise.HELPERS)
    return Expression(text, tree, *parts)


class _Resolver(ast.NodeTransformer):
    def __init__(
        self,
        text: str,
        tree: ast.expr,
        table: Table,
        scope: Scope,
        free: Collection[str],
        advice: str,
        response: Collection[Hashable],
    ) -> None:
        self.text, self.table, self.scope, self.advice = text, table, scope, advice
        self.references: dict[str, Reference] = {}
        self.namespace: dict[str, Any] = {}
        self.local_columns: dict[Hashable, Column] = {}
        nodes = list(ast.walk(tree))
        self.parameters, self.free = free, {*free, *bound_names(tree)}
        self.called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.owners = {id(node.value) for node in nodes if isinstance(node, ast.Attribute)}
        self.labels = {id(operand) for node in nodes for operand in _label_operands(node)}
        self.beside_text = {id(unfilled(part)) for node in nodes for part in _beside_text(node)}
        self.codes = {id(operand) for node in nodes for operand in _code_operands(node)}
        self.tested = {id(operand) for node in nodes for operand in _tested_operands(node)}
        self.root, self.response, self.has_long_integers = tree, response, False
        self.data = {id(tree), *(id(operand) for node in nodes for operand in _operands(node))}
        self.settings = {id(operand) for node in nodes for operand in _settings(node)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() | int() as name)]):
                return self._column(name, node)
            case ast.Call(ast.Name(id=name), [argument]) if name in RESPONSE_SUMMARIES:
                self._refuse_summary_of_response(name, argument)
            case ast.Call(func=ast.Attribute(ast.Name(id=name), "map")) if id(
                node
            ) not in self.labels and self._is_undeclared(name):
                self.generic_visit(node)
                return ast.Call(ast.Name("_scores", ast.Load()), [node], [])
        return self._visit_chain(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)  # Solar.R, as R writes it
        if id(node) not in self.called and self.table.find(dotted) is not None:
            return self._column(dotted, node)
        return self._visit_chain(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._visit_chain(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        called = id(node) in self.called
        if node.id in self.free:
            if called and node.id in self.parameters:
                raise ValueError(
                    f"{node.id!r} is a parameter, not a function. Write {node.id}*(...)."
                )
            return node
        if not called and self.table.find(node.id) is not None:
            return self._column(node.id, node)
        value = self.scope.look_up(node.id, called=called)
        if value is NOT_FOUND or (id(node) in self.data and _is_code(value)):
            raise self._unknown(node)
        return self._variable(node.id, node.id, value, node)

    def _visit_chain(self, node: ast.expr) -> ast.AST:
        """frame.x and X[:, 0] are variables like any other, so they are aligned and follow rows."""
        root = _root(node)
        names = names_in(node)
        if root is None or any(n in self.free or self.table.find(n) is not None for n in names):
            return self.generic_visit(node)
        owner = self.scope.look_up(root.id, called=id(root) in self.called)
        if owner is NOT_FOUND or _is_code(owner) or self._has_a_value_a_row(owner):
            return self.generic_visit(node)
        found = {name: self.scope.look_up(name, called=False) for name in names}
        namespace = {name: value for name, value in found.items() if value is not NOT_FOUND}
        name = ast.unparse(node)
        value = snapshot(Expression(self.text, node, {}, namespace, {}).evaluate({}))
        return self._variable(name, f"_value{len(self.namespace)}", value, node)

    def _variable(self, name: str, identifier: str, value: Any, node: ast.expr) -> ast.Name:
        if id(node) not in self.settings and self._has_a_value_a_row(value):
            self.local_columns[name] = self.table.side(value, repr(name))
            return self._reference(name, node)
        self.namespace[identifier] = value
        return ast.Name(identifier, ast.Load())

    def _refuse_summary_of_response(self, name: str, argument: ast.expr) -> None:
        reads_it = any(self.table.find(word) in self.response for word in names_in(argument))
        if reads_it and self.scope.look_up(name, called=True) is NOT_FOUND:
            raise ValueError(
                f"h works row by row, so it cannot take the {name} of the response. "
                f'Write a name m, and pass given={{"m": res.{RESPONSE_SUMMARIES[name]}}}.'
            )

    def _is_undeclared(self, name: str) -> bool:
        """Whether it is a column that the user did not make a Categorical."""
        column = self.table.find(name) if len(self.table) else None
        return column is not None and not isinstance(self.table.raw(column), pd.Categorical)

    def _has_a_value_a_row(self, value: Any) -> bool:
        is_vector = isinstance(value, list | pd.Categorical) or getattr(value, "ndim", 0) == 1
        return is_vector and len(value) in (len(self.table.source_index), len(self.table))

    def _unknown(self, node: ast.Name) -> ValueError:
        is_function = id(node) in self.called
        if node.id in FOREIGN_NAMES and (
            is_function or id(node) in self.owners or node.id.isupper()
        ):
            return ValueError(f"Unknown name {node.id!r}. {FOREIGN_NAMES[node.id]}")
        if is_function:
            functions = [name for name, value in DEFAULTS.items() if callable(value)]
            advice = "Other functions must be defined or imported where the call is made."
            return unknown_name(node.id, functions, advice=advice)
        if node.id in self.table.source_index.names:
            return ValueError(f"{node.id!r} is in the data's index. Pass data.reset_index().")
        known = [*self.table.names, *self.free]
        return unknown_name(node.id, known, in_code=True, advice=self.advice)

    def _column(self, name: Hashable, node: ast.expr) -> ast.Name:
        column = self.table.find(name)
        if column is None:
            raise unknown_name(name, self.table.names, in_code=True)
        return self._reference(column, node)

    def _reference(self, column: Hashable, node: ast.expr) -> ast.Name:
        reference = Reference(column, self._is_verbatim(column, node))
        known = [key for key, other in self.references.items() if other == reference]
        identifier = known[0] if known else f"_column{len(self.references)}"
        self.references[identifier] = reference
        return ast.Name(identifier, ast.Load())

    def _is_verbatim(self, name: Hashable, node: ast.expr) -> bool:
        """Whether to read the column as it is, since floats would lose text or an integer."""
        if id(node) in self.labels:
            return True
        if node is self.root or name in self.response or not len(self.table):
            return id(node) in self.beside_text
        column = self.local_columns[name] if name in self.local_columns else self.table.raw(name)
        if holds_long_integers(column):
            self.has_long_integers = True
            return True
        if id(node) in self.beside_text:
            return not holds_dates(column)
        if id(node) in self.tested:
            try:
                read_covariate(column, repr(name))
            except ValueError:  # any text can be missing, even if it is no covariate
                return True
        return id(node) in self.codes and holds_integers(column)


def _is_code(value: Any) -> bool:
    return callable(value) or isinstance(value, ModuleType)


def _root(node: ast.expr) -> ast.Name | None:
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node if isinstance(node, ast.Name) else None


def _operands(node: ast.AST) -> list[ast.expr]:
    """Where only data can stand, so that `type` or `id` is a missing column and not Python's."""
    match node:
        case ast.BinOp(left=left, right=right):
            return [left, right]
        case ast.Compare(left=left, comparators=others):
            return [left, *others]
        case (
            ast.Call(func=ast.Name(id="C"), args=[first, *_])
            | ast.Call(func=ast.Name(), args=[first])
        ):
            return [first]
    return []


def _settings(node: ast.AST) -> list[ast.expr]:
    """Where a list is no column, even if it happens to have a value for each row."""
    match node:
        case ast.keyword(arg="levels" | "knots" | "bins" | "labels", value=value):
            return [value]
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=others):
            return others
        case ast.Call(func=ast.Attribute(attr="isin" | "map"), args=arguments):
            return arguments
    return []


def _label_operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[value, *_]):
            return [value]
        case ast.Attribute(value=value, attr="str" | "cat"):
            return [unfilled(value)]
    return []


def _beside_text(node: ast.AST) -> list[ast.expr]:
    """The operands that `node` matches with text."""
    match node:
        case ast.Call(func=ast.Attribute(value, "isin" | "map" | "eq" | "ne")) if _has_text(node):
            return [value]
        case ast.Compare(left=left, comparators=others) if any(map(_is_text, [left, *others])):
            return [left, *others]
    return []


def _tested_operands(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Call(ast.Attribute(value, "isna" | "isnull" | "notna" | "notnull"), arguments):
            return arguments or [value]
    return []


def _code_operands(node: ast.AST) -> list[ast.AST]:
    """Where 1 and 1.0 differ: in an index, or on the way to text."""
    match node:
        case ast.Subscript(slice=value) | ast.Attribute(value, "astype" | "map" | "apply"):
            return _whole_parts(value)
    return []


def _whole_parts(node: ast.expr) -> list[ast.AST]:
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.FloorDiv() | ast.Mod(), right):
            return [*_whole_parts(left), *_whole_parts(right)]
        case ast.BinOp(ast.Constant(), ast.Mult(), part) | ast.BinOp(
            part, ast.Mult(), ast.Constant()
        ):
            return _whole_parts(part)
    return [node]


def _has_text(call: ast.Call) -> bool:
    return any(_is_text(argument) for argument in call.args)


def _is_text(node: ast.expr | None) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
        return any(map(_is_text, node.keys if isinstance(node, ast.Dict) else node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
