"""Python expressions over a table's columns: parsing, name lookup and evaluation."""

import ast
import copy
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marreg.inputs import limits, vectorise
from marreg.inputs.columns import Column, is_missing, read_covariate, read_verbatim
from marreg.inputs.messages import unknown_name
from marreg.inputs.scope import NOT_FOUND, Scope
from marreg.inputs.table import Table


@dataclass(frozen=True)
class Reference:
    """A column as an expression uses it; `verbatim` if it is treated as labels or text."""

    column: Hashable
    verbatim: bool

    def read(self, table: Table) -> Column:
        reader = read_verbatim if self.verbatim else read_covariate
        return reader(table.raw(self.column), repr(self.column))


@dataclass(frozen=True, eq=False)
class Expression:
    """In `tree`, columns and local arrays go by the identifiers in `references`."""

    text: str
    tree: ast.expr
    references: dict[str, Reference]
    namespace: dict[str, Any]
    local_columns: dict[Hashable, Column]  # the caller's arrays with one value a row

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(reference.column for reference in self.references.values()))

    def series(self, table: Table, skip: Collection[Hashable] = ()) -> dict[str, pd.Series]:
        """The columns by identifier, as copies that the expression may do anything with."""
        return {
            identifier: pd.Series(reference.read(table), copy=True)
            for identifier, reference in self.references.items()
            if reference.column not in skip
        }

    def evaluate(self, values: dict[str, Any], node: ast.expr | None = None) -> Any:
        return self.run(compiled(self.tree if node is None else node), values)

    def run(self, code: Any, values: dict[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return eval(code, {**self.namespace, **values})
        except Exception as error:
            raise self.failure(error) from error

    def failure(self, error: BaseException) -> ValueError:
        return ValueError(
            f"Could not evaluate {self.text!r}: {type(error).__name__}: {error}. Expressions work "
            "on whole columns, so use NumPy's functions, such as maximum(a, b) or where(c, a, b)."
        )

    def split(self, varying: Collection[str]) -> tuple[ast.expr, dict[str, ast.expr]]:
        """Cut out the largest parts that read columns but none of the `varying` identifiers.

        Those parts are computed once, on all rows, so `x - x.mean()` means the same on any subset.
        """
        hoister = _Hoister(set(varying), set(self.references) - set(varying))
        return hoister.visit(copy.deepcopy(self.tree)), hoister.parts


def compiled(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<expression>", "eval")


def syntax_tree(text: str) -> ast.expr:
    limits.check_text(text)
    # R's and Stata's power sign would be Python's exclusive or, with another precedence.
    bare = limits.without_quoted(text)
    code = "".join("**" if mark == "^" else char for char, mark in zip(text, bare, strict=True))
    too_deep = ValueError(
        f"The expression chains more than {limits.MAX_OPERATION_DEPTH} operations. "
        "Compute its parts as columns, or pass a function."
    )
    try:
        tree = ast.parse(f"({code}\n)", mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Could not read {text!r}: {error.msg}. Write Python arithmetic, with names that hold "
            'spaces or punctuation as Q("my name").'
        ) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(limits.MAX_OPERATION_DEPTH + 2):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def parse(text: str, table: Table, scope: Scope, *, free: Collection[str] = ()) -> Expression:
    """Resolve every name to a `free` name, a column, or a value in scope, in that order."""
    tree = syntax_tree(text)
    resolver = _Resolver(tree, table, scope, free)
    resolved = vectorise.rewrite(resolver.visit(tree))
    namespace = {**resolver.namespace, **vectorise.HELPERS}
    return Expression(
        text.strip(), resolved, resolver.references, namespace, resolver.local_columns
    )


def require_complete(expression: Expression, table: Table, skip: Collection[Hashable] = ()) -> None:
    """A comparison with NaN is False, so a missing value would pass for an answer."""
    for reference in expression.references.values():
        if reference.column in skip:
            continue
        missing = is_missing(reference.read(table))
        if missing.any():
            raise ValueError(
                f"{expression.text!r} reads {reference.column!r}, which is missing on "
                f"{table.describe(missing)}. Only the response may be missing: fill the column "
                "in, or leave those rows out with subset=."
            )


class _Resolver(ast.NodeTransformer):
    def __init__(self, tree: ast.expr, table: Table, scope: Scope, free: Collection[str]) -> None:
        self.table, self.scope = table, scope
        self.references: dict[str, Reference] = {}
        self.namespace: dict[str, Any] = {}
        self.local_columns: dict[Hashable, Column] = {}
        nodes = list(ast.walk(tree))
        self.free = {*free, *_bound_names(nodes)}
        self.called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.verbatim = {id(operand) for node in nodes for operand in _text_operands(node)}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() | int() as name)]):
                return self._column(name, node)
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        called = id(node) in self.called
        if node.id in self.free:
            return node
        if not called and self.table.find(node.id) is not None:
            return self._column(node.id, node)
        value = self.scope.look_up(node.id, called=called)
        if value is NOT_FOUND:
            raise unknown_name(node.id, [*self.table.names, *self.free], in_code=True)
        if self._has_a_value_a_row(value):
            self.local_columns[node.id] = self.table.side(value, repr(node.id))
            return self._reference(node.id, node)
        self.namespace[node.id] = value
        return node

    def _has_a_value_a_row(self, value: Any) -> bool:
        is_vector = isinstance(value, list | pd.Categorical) or getattr(value, "ndim", 0) == 1
        return is_vector and len(value) in (len(self.table.source_index), len(self.table))

    def _column(self, name: Hashable, node: ast.expr) -> ast.Name:
        column = self.table.find(name)
        if column is None:
            raise unknown_name(name, self.table.names, in_code=True)
        return self._reference(column, node)

    def _reference(self, column: Hashable, node: ast.expr) -> ast.Name:
        reference = Reference(column, id(node) in self.verbatim)
        known = [key for key, other in self.references.items() if other == reference]
        identifier = known[0] if known else f"_column{len(self.references)}"
        self.references[identifier] = reference
        return ast.Name(identifier, ast.Load())


def _bound_names(nodes: list[ast.AST]) -> list[str]:
    """The variables of lambdas and comprehensions."""
    stored = [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    return stored + [node.arg for node in nodes if isinstance(node, ast.arg)]


def _text_operands(node: ast.AST) -> list[ast.expr]:
    """The operands that `node` treats as labels or text."""
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            return [first]
        case ast.Attribute(value=value, attr="str" | "cat"):
            return [value]
        case ast.Call(func=ast.Attribute(value=value, attr="isin" | "map")) if _has_text(node):
            return [value]
        case ast.Compare(left=left, comparators=others) if any(map(_is_text, [left, *others])):
            return [left, *others]
    return []


def _has_text(call: ast.Call) -> bool:
    return any(_is_text(argument) for argument in call.args)


def _is_text(node: ast.expr | None) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set | ast.Dict):
        return any(map(_is_text, node.keys if isinstance(node, ast.Dict) else node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


class _Hoister(ast.NodeTransformer):
    def __init__(self, varying: set[str], columns: set[str]) -> None:
        self.varying, self.columns = varying, columns
        self.parts: dict[str, ast.expr] = {}
        self._identifiers: dict[str, str] = {}

    def visit(self, node: ast.AST) -> Any:
        names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
        if not names & self.columns:
            return node
        is_value = isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple)
        if names & self.varying or not is_value:
            return self.generic_visit(node)
        assert isinstance(node, ast.expr)
        identifier = self._identifiers.setdefault(ast.dump(node), f"_part{len(self.parts)}")
        self.parts[identifier] = node
        return ast.Name(identifier, ast.Load())
