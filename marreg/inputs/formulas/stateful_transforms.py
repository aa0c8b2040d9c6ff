"""What an expression learns from the data, once: knots, centres and summaries like x.mean()."""

import ast
import math
from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from marreg._limits import require_memory
from marreg._typing import Ints
from marreg.inputs.data import limits
from marreg.inputs.data.row_dependence import ignores_other_rows
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression, bound_names, copied, names_in
from marreg.inputs.formulas.vectorise import works_by_element


class _Learnt:
    def __init__(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        self._arguments = (function, args, options)
        self._transform = function.__patsy_stateful_transform__()
        self._transform.memorize_chunk(*args, **options)
        self._transform.memorize_finish()

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._transform.transform(*args, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        """patsy's objects do not pickle, so a copy learns again from the same values."""
        return _Learnt, self._arguments


def learnt(expression: Expression, table: Table, varying: Collection[str] = ()) -> Expression:
    """The expression with what it learns fixed on `table`, but for parts with `varying` names."""
    if expression.is_learnt or expression.is_elementwise(expression.tree):
        return expression
    tree, namespace = copied(expression.tree), dict(expression.namespace)
    fixed = replace(expression, tree=tree, namespace=namespace, is_learnt=True)
    columns = expression.series(
        table, [r.column for k, r in fixed.references.items() if k in varying]
    )
    for position, (call, function) in enumerate(reversed(_stateful_calls(fixed))):  # inner first
        if any(getattr(node, "id", None) in varying for node in ast.walk(call)):
            continue
        gather = ast.Call(ast.Name("_arguments", ast.Load()), call.args, call.keywords)
        args, options = fixed.evaluate({**columns, "_arguments": lambda *a, **k: (a, k)}, gather)
        width = _width(args, options)
        limits.check_design(len(table), width, repr(expression.text))
        # patsy's basis is dense, and is copied while it is checked.
        require_memory(2 * len(table) * width, repr(expression.text), "Use fewer knots.")
        try:
            with np.errstate(all="ignore"):
                fixed.namespace[f"_learnt{position}"] = _Learnt(function, args, options)
        except Exception as error:
            raise expression.failure(error) from error
        call.func = ast.Name(f"_learnt{position}", ast.Load())
    return replace(fixed, tree=_SummaryFixer(fixed, columns, len(table), varying).visit(tree))


class _SummaryFixer(ast.NodeTransformer):
    """Puts its value in the place of each largest part that sums up columns."""

    def __init__(
        self, expression: Expression, columns: dict[str, Any], rows: int, varying: Collection[str]
    ) -> None:
        self.expression, self.columns, self.rows = expression, columns, rows
        self.varying, self.bound = set(varying), bound_names(expression.tree)

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.expr) and self._may_be_summary(node):
            value = self.expression.evaluate(self.columns, node)
            if self._is_summary(value):
                identifier = f"_summary{len(self.expression.namespace)}"
                self.expression.namespace[identifier] = value
                return ast.Name(identifier, ast.Load())
        return self.generic_visit(node)

    def _may_be_summary(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Call | ast.Attribute | ast.Subscript | ast.ListComp):
            return False
        if isinstance(node, ast.Call):
            function = self.expression.value_of(node.func)
            if isinstance(function, _Learnt) or works_by_element(function):
                return False
        names = names_in(node)
        # np.ones(len(x)) must have as many rows as new data have.
        attributes = {getattr(part, "attr", "") for part in ast.walk(node)}
        counts_rows = "len" in names or attributes & {"shape", "size"}
        is_open = names & self.varying or (names & self.bound) - bound_names(node)
        return bool(names.intersection(self.columns)) and not (is_open or counts_rows)

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, list | tuple | dict):
            items = value.values() if isinstance(value, dict) else value
            return 2 * len(value) <= self.rows and all(map(self._is_summary, items))
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
            return 2 * max(value.shape, default=0) <= self.rows  # not a lag, such as x[:-1]
        return bool(pd.api.types.is_scalar(value))


def require_row_wise(
    expression: Expression, table: Table, varying: Collection[str], changed: Collection[Hashable]
) -> None:
    """Refuse a part such as x.rank() of a `changed` column, which would be learnt again."""
    skip = [reference.column for key, reference in expression.references.items() if key in varying]
    moved = {key for key, reference in expression.references.items() if reference.column in changed}
    out_of_order = np.linspace(len(table) - 1, 0, 7).astype(np.intp)

    def alone(part: ast.expr, rows: Ints) -> Any:
        return expression.evaluate(expression.series(table.take(rows).read_like(table), skip), part)

    for part in expression.split(varying)[1].values():
        if not names_in(part) & moved or expression.is_elementwise(part):
            continue
        whole = expression.evaluate(expression.series(table, skip), part)
        if np.shape(whole) == (len(table),) and not ignores_other_rows(
            partial(alone, part), np.asarray(whole), out_of_order, rtol=1e-9
        ):
            raise ValueError(
                f"In {expression.text!r}, a row's value depends on other rows of a column that "
                "at= sets, so it has no meaning there. Use summaries such as x.mean(), or add "
                "that part to the data as a column."
            )


def _stateful_calls(expression: Expression) -> list[tuple[ast.Call, Any]]:
    calls = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    named = [(call, expression.value_of(call.func)) for call in calls]
    return [pair for pair in named if hasattr(pair[1], "__patsy_stateful_transform__")]


def _width(args: tuple[Any, ...], options: dict[str, Any]) -> int:
    """About how many columns a spline, or a tensor product of splines, will have."""
    settings = [*args, *options.values()]
    sizes = [int(value) for value in settings if isinstance(value, Integral)]
    knots = options.get("knots", args[2] if len(args) > 2 else None)  # as in bs(x, df, knots)
    if knots is not None and np.ndim(knots) == 1:
        sizes.append(len(knots))
    bases = [value.shape[1] for value in args if getattr(value, "ndim", 0) == 2]
    return max([*sizes, math.prod(bases)])
