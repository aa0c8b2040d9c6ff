"""Give Python's scalar syntax the row-by-row meaning that an analyst intends."""

import ast
import functools
from typing import Any

import numpy as np


def _counted(value: Any) -> Any:
    """NumPy adds truth values as a logical or; analysts mean 0 and 1."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


HELPERS: dict[str, Any] = {
    "_counted": _counted,
    "_and": np.logical_and,
    "_or": np.logical_or,
    "_not": np.logical_not,
    "_where": np.where,
    "_in": lambda values, among: np.isin(values, list(among)),
    "_max": np.maximum,
    "_min": np.minimum,
}


def rewrite(tree: ast.expr) -> ast.expr:
    """`and`, `or`, `not`, `in`, `a < b < c`, `a if c else b` and `max(a, b)` on columns."""
    return _Rewriter().visit(tree)


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _fold(helper: str, operands: list[ast.expr]) -> ast.expr:
    return functools.reduce(lambda left, right: _call(helper, left, right), operands)


def _as_number(node: ast.expr) -> ast.expr:
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    return node if is_sum or isinstance(node, ast.Constant) else _call("_counted", node)


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.In):
        return _call("_in", left, right)
    if isinstance(operator, ast.NotIn):
        return _call("_not", _call("_in", left, right))
    return ast.Compare(left, [operator], [right])


class _Rewriter(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        match self.generic_visit(node):
            case ast.BoolOp(op=operator, values=operands):
                return _fold("_and" if isinstance(operator, ast.And) else "_or", operands)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _call("_not", operand)
            case ast.UnaryOp(op=ast.USub() as sign, operand=operand):
                return ast.UnaryOp(sign, _as_number(operand))
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return ast.BinOp(_as_number(left), sign, _as_number(right))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return _call("_where", test, body, otherwise)
            case ast.Compare(left=left, ops=operators, comparators=others):
                return _fold("_and", list(map(_comparison, [left, *others], operators, others)))
            case ast.Call(func=ast.Name(id="max" | "min" as name), args=[_, _, *_] as operands):
                return _fold(f"_{name}", operands)
        return node
