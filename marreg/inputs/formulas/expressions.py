"""Python expressions over a table's columns, and their evaluation."""

import ast
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import as_code, is_for_scalars
from marreg.inputs.data.columns import Column, is_missing, read_covariate, read_verbatim
from marreg.inputs.data.new_values import typed_like
from marreg.inputs.data.table import Table
from marreg.inputs.formulas import vectorise
from marreg.inputs.formulas.syntax import shown

_TEST_FOR_MISSING = re.compile(r"\b(isna|isnull|isnan|notna|notnull|fillna)$")


@dataclass(frozen=True)
class Reference:
    """A column as an expression uses it; `verbatim` if it is treated as labels or text."""

    column: Hashable
    verbatim: bool

    def read(self, table: Table) -> Column:
        """The column, which must not be written to: text is slow to read, so it is cached."""
        if self not in table.readings:
            table.readings[self] = self._reading(table)
        return table.readings[self]

    def _reading(self, table: Table) -> Column:
        column, name = table.raw(self.column), repr(self.column)
        if table.model is not None and self.column in table.model.names:
            known = self.read(table.model)
            column = typed_like(column, known, name)
            if isinstance(known, pd.Categorical) and isinstance(column, pd.Categorical):
                return column  # reading it would drop the levels that these rows lack
        return (read_verbatim if self.verbatim else read_covariate)(column, name)


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression.

    In `tree`, columns and local arrays go by the identifiers in `references`.
    """

    text: str
    tree: ast.expr
    references: dict[str, Reference]
    namespace: dict[str, Any]
    local_columns: dict[Hashable, Column]  # the caller's arrays with one value a row
    is_learnt: bool = False  # whether its centres, knots and summaries are fixed

    @property
    def columns(self) -> list[Hashable]:
        return list(dict.fromkeys(reference.column for reference in self.references.values()))

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name) and bool(self.references)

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

    def value_of(self, node: ast.expr) -> Any:
        """What a variable, or a module's attribute, stands for; otherwise None."""
        if isinstance(node, ast.Attribute):
            return getattr(self.value_of(node.value), node.attr, None)
        return self.namespace.get(node.id) if isinstance(node, ast.Name) else None

    def is_elementwise(self, node: ast.AST) -> bool:
        """Whether it is plain arithmetic, in which no row's value can depend on other rows."""
        match node:
            case ast.Call(func=function, args=arguments, keywords=[]):
                is_plain = vectorise.works_by_element(self.value_of(function))
                return is_plain and all(map(self.is_elementwise, arguments))
            case ast.Name() | ast.Attribute():
                is_variable = isinstance(node, ast.Name) and node.id not in self.namespace
                return is_variable or np.isscalar(self.value_of(node))
            case ast.BinOp(op=ast.MatMult()):
                return False
            case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.Constant():
                operands = (n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr))
                return all(map(self.is_elementwise, operands))
        return False

    def failure(self, error: BaseException) -> ValueError:
        advice = ""
        if is_for_scalars(error):
            advice = (
                " Expressions work on whole columns, so use NumPy's functions, such as exp(a), "
                "maximum(a, b) or where(c, a, b)."
            )
        elif re.search("categor|'str'", str(error), re.IGNORECASE):
            advice = (
                ' Labels allow no arithmetic: write a comparison such as (name == "level"), or '
                "convert the column to numbers."
            )
        elif "outermost knots" in str(error):
            advice = " Give bs() a lower_bound= and upper_bound= that cover them, or use cr()."
        elif re.search("datetime|timedelta|Timestamp|M8", str(error), re.IGNORECASE):
            advice = " Make a date a number first, such as (d - d.min()).dt.days."
        reason = f"{type(error).__name__}: {str(error).rstrip('.')}"
        return ValueError(f"Could not evaluate {shown(self.text)}: {reason}.{advice}")

    def split(self, varying: Collection[str]) -> tuple[ast.expr, dict[str, ast.expr]]:
        """Cut out the largest parts that read columns but none of the `varying` identifiers.

        Those parts are computed once, on all rows, so `x - x.mean()` means the same on any subset.
        """
        hoister = _Hoister(
            set(varying), set(self.references) - set(varying), bound_names(self.tree)
        )
        return hoister.visit(copied(self.tree)), hoister.parts


def compiled(node: ast.expr) -> Any:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<expression>", "eval")


def copied(node: Any) -> Any:
    """A deep copy of the tree. copy.deepcopy would recurse too far on a long sum."""
    if isinstance(node, list):
        return list(map(copied, node))
    if not isinstance(node, ast.AST):
        return node
    return type(node)(*map(copied, [getattr(node, field, None) for field in node._fields]))


def names_in(node: ast.AST) -> set[str]:
    return {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}


def bound_names(node: ast.AST) -> set[str]:
    """The variables of lambdas and comprehensions."""
    nodes = list(ast.walk(node))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


def tested_for_missing(expression: Expression) -> set[Hashable]:
    """The columns to which it applies notna(), np.isnan(), fillna() or the like."""
    tested, references = set[str](), expression.references
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and _TEST_FOR_MISSING.search(ast.unparse(node.func)):
            tested |= names_in(node.func) & {*references} or names_in(node) & {*references}
    return {references[name].column for name in tested}


def require_complete(expression: Expression, table: Table, skip: Collection[Hashable] = ()) -> None:
    """Raise if a column has gaps: a comparison with NaN is False, which hides a missing value."""
    for reference in expression.references.values():
        if reference.column in skip:
            continue
        missing = is_missing(reference.read(table))
        if missing.any() and reference.column not in tested_for_missing(expression):
            raise ValueError(
                f"{expression.text!r} reads {reference.column!r}, which is missing on "
                f"{table.describe(missing)}. Say what holds there, with "
                f"{as_code(reference.column)}.notna() or fillna(), or leave those rows out with "
                "subset=."
            )


class _Hoister(ast.NodeTransformer):
    def __init__(self, varying: set[str], columns: set[str], bound: set[str]) -> None:
        self.varying, self.columns, self.bound = varying, columns, bound
        self.parts: dict[str, ast.expr] = {}
        self._identifiers: dict[str, str] = {}
        self._known: dict[ast.AST, set[str]] = {}

    def _names(self, node: ast.AST) -> set[str]:
        """As `names_in`, remembered so that a long sum is walked once."""
        if node not in self._known:
            own = {node.id} if isinstance(node, ast.Name) else set()
            self._known[node] = own.union(*map(self._names, ast.iter_child_nodes(node)))
        return self._known[node]

    def visit(self, node: ast.AST) -> Any:
        names = self._names(node)
        if not names & self.columns:
            return node
        is_value = isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple)
        is_open = self.bound and (names & self.bound) - bound_names(node)
        if names & self.varying or is_open or not is_value:
            return self.generic_visit(node)
        assert isinstance(node, ast.expr)
        identifier = self._identifiers.setdefault(ast.dump(node), f"_part{len(self.parts)}")
        self.parts[identifier] = node
        return ast.Name(identifier, ast.Load())
