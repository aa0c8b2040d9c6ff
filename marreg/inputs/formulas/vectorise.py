"""Give Python's scalar syntax the row-by-row meaning that an analyst intends."""

import ast
import re
from typing import Any

import numpy as np


def _counted(value: Any) -> Any:
    """NumPy adds truth values as a logical or; analysts mean 0 and 1."""
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _widened(value: Any) -> Any:
    """NumPy takes exp of truth values in float16, and lets powers of int32 overflow."""
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return value.astype(float) if kind in "biu" else value


def _truth(value: Any) -> Any:
    """In "month == 5 or 6", the 6 would be true on every row."""
    values = np.asarray(value)
    if values.dtype != np.bool_ and not np.all((values == 0) | (values == 1)):
        raise TypeError(
            "each side of 'and', 'or', & and | must be a whole condition, as in a == 1 or a == 2"
        )
    return values.astype(bool, copy=False)


def _both(left: Any, right: Any) -> Any:
    return _truth(left) & _truth(right)


def _either(left: Any, right: Any) -> Any:
    return _truth(left) | _truth(right)


def _among(values: Any, among: Any) -> Any:
    allowed: list[Any] = [among] if np.isscalar(among) else list(among)  # ("a") is no tuple
    return values.isin(allowed) if hasattr(values, "isin") else np.isin(values, allowed)


_REAL_FUNCTIONS = re.compile(r"exp|expm1|expit|erf|(arc|a)?(sin|cos|tan)h?")

HELPERS: dict[str, Any] = {
    "_counted": _counted,
    "_widened": _widened,
    "_and": _both,
    "_or": _either,
    "_not": np.logical_not,
    "_where": np.where,
    "_in": _among,
    "_max": np.maximum,
    "_min": np.minimum,
}


def rewrite(tree: ast.expr) -> ast.expr:
    """`and`, `or`, `not`, `in`, `a < b < c`, `a if c else b` and `max(a, b)` on columns."""
    return _Rewriter().visit(tree)


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _fold(helper: str, operands: list[ast.expr]) -> ast.expr:
    """As a balanced tree, so that a long chain does not nest deeply."""
    half = len(operands) // 2
    if half == 0:
        return operands[0]
    return _call(helper, _fold(helper, operands[:half]), _fold(helper, operands[half:]))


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
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return _call("_not", operand)
            case ast.UnaryOp(op=ast.USub() as sign, operand=operand):
                return ast.UnaryOp(sign, _as_number(operand))
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return ast.BinOp(_as_number(left), sign, _as_number(right))
            case ast.BinOp(left=ast.Attribute() | ast.Call() as base, op=ast.Pow(), right=power):
                return ast.BinOp(_call("_widened", base), ast.Pow(), power)
            case ast.Call(
                func=ast.Name(id=name) | ast.Attribute(attr=name) as function,
                args=[argument],
                keywords=[],
            ) if _REAL_FUNCTIONS.fullmatch(name):
                return ast.Call(function, [_call("_widened", argument)], [])
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return _call("_where", test, body, otherwise)
            case ast.Compare(left=left, ops=operators, comparators=others):
                return _fold("_and", list(map(_comparison, [left, *others], operators, others)))
            case ast.Call(func=ast.Name(id="max" | "min" as name), args=[_, _, *_] as operands):
                return _fold(f"_{name}", operands)
        return node
