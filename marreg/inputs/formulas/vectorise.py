"""Give Python's scalar syntax the row-by-row meaning that an analyst intends."""

import ast
import functools
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

_ASSOCIATIVE = {
    *(np.minimum, np.maximum, np.fmin, np.fmax, np.add, np.multiply, np.hypot, np.logaddexp),
    *(np.logical_and, np.logical_or, np.logical_xor, np.bitwise_and, np.bitwise_or),
}


def _counted(value: Any) -> Any:
    """Truth values as 0 and 1, since NumPy would add them as a logical or."""
    return (
        value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value
    )


def _widened(value: Any) -> Any:
    """Integers and truth values as float64: NumPy would overflow int32, or use float16."""
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return value.astype(float) if kind in "biu" else value


def _truth(value: Any) -> Any:
    """Truth values, or 0, 1 and NaN if some are missing. In "month == 5 or 6", 6 is neither."""
    values = np.asarray(value)
    if values.dtype == np.bool_:
        return values
    missing = pd.isna(values)
    known = values[~missing]
    if not np.all((known == 0) | (known == 1)):
        raise TypeError(
            "each side of 'and', 'or', & and | must be a whole condition, as in a == 1 or a == 2"
        )
    return np.where(missing, np.nan, values).astype(float if missing.any() else bool)


def _joined(left: Any, right: Any, decisive: bool) -> Any:
    """Kleene's logic: a missing side leaves the answer missing, unless the other decides it."""
    left, right = _truth(left), _truth(right)
    joined = (np.maximum if decisive else np.minimum)(left, right)
    if joined.dtype == np.bool_:
        return joined
    return _truth(np.where((left == decisive) | (right == decisive), decisive, joined))


def _both(left: Any, right: Any) -> Any:
    return _joined(left, right, decisive=False)


def _either(left: Any, right: Any) -> Any:
    return _joined(left, right, decisive=True)


def _among(values: Any, among: Any) -> Any:
    allowed: list[Any] = [among] if np.isscalar(among) else list(among)  # ("a") is no tuple
    return values.isin(allowed) if hasattr(values, "isin") else np.isin(values, allowed)


def _comparable(value: Any) -> Any:
    """Labels as plain objects, since pandas compares Categoricals only with the same levels."""
    is_labels = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    return value.astype(object) if is_labels else value


def _fillable(column: Any) -> Any:
    """A stand-in whose fillna() takes a new level, which that of a Categorical does not."""
    if not isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        return column

    def fillna(value: Any = None, **options: Any) -> Any:
        value = _comparable(value)
        given = pd.Series(value, dtype=object).dropna().unique()
        new = [level for level in given if level not in column.dtype.categories]
        # A new level has no place in an order.
        levels = column.cat.add_categories(new).cat.as_unordered() if new else column
        return levels.fillna(value, **options)

    return SimpleNamespace(fillna=fillna)


def _on_inputs(function: Any, /, *args: Any, **options: Any) -> Any:
    """Call it with every argument as an input: minimum(a, b, c) is the least of the three."""
    name, count = function.__name__, _input_count(function)
    assert count is not None
    if "out" in options or (isinstance(function, np.ufunc) and "where" in options):
        raise TypeError(f"{name}() cannot take out= or where= here; write where(condition, a, b)")
    if len(args) <= count:
        return function(*args, **options)
    if function not in _ASSOCIATIVE:
        allowed = "one argument" if count == 1 else f"at most {count} arguments"
        raise TypeError(f"{name}() takes {allowed}, and got {len(args)}")
    return functools.reduce(functools.partial(function, **options), args)


def _scores(value: Any) -> Any:
    """The result of map() as numbers where it gives numbers, and not as a Categorical."""
    levels = getattr(value.dtype, "categories", None)
    return value if levels is None or levels.dtype.kind not in "fiu" else value.astype(float)


_OVERFLOWING_METHODS = ("sum", "cumsum", "prod", "cumprod", "mul", "multiply", "pow", "dot")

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
    "_log2": np.log2,
    "_log10": np.log10,
    "_scores": _scores,
    "_fillable": _fillable,
    "_comparable": _comparable,
    "_on_inputs": _on_inputs,
}


def works_by_element(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.signature is None
    plain = (np.where, np.clip, patsy.builtins.I, _counted, _widened, _comparable, _both, _either)
    return any(function is known for known in plain)


def rewrite(tree: ast.expr, value_of: Callable[[ast.expr], Any], long_integers: bool) -> ast.expr:
    """The tree with Python's scalar syntax rewritten to work on columns.

    That covers `and`, `or`, `not`, `in`, `a < b < c`, `a if c else b` and `max(a, b)`.

    With `long_integers` among the columns, whatever could overflow is done in floats.
    """
    return _Rewriter(value_of, long_integers).visit(tree)


def _call(helper: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _fold(helper: str, operands: list[ast.expr]) -> ast.expr:
    """The operands joined in a balanced tree, so that a long chain does not nest deeply."""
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
    is_equality = isinstance(operator, ast.Eq | ast.NotEq)
    if is_equality and isinstance(left, ast.Name) and isinstance(right, ast.Name):
        left, right = _call("_comparable", left), _call("_comparable", right)
    return ast.Compare(left, [operator], [right])


def _as_float(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant | ast.Starred) else _call("_widened", node)


def _logarithm(log: ast.expr, number: ast.expr, base: ast.expr) -> ast.expr:
    if isinstance(base, ast.Constant) and base.value in (2, 10):  # exact at their powers
        return _call("_log2" if base.value == 2 else "_log10", _as_float(number))
    above, below = (ast.Call(log, [_as_float(node)], []) for node in (number, base))
    return ast.BinOp(above, ast.Div(), below)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, value_of: Callable[[ast.expr], Any], long_integers: bool) -> None:
        self.value_of, self.long_integers = value_of, long_integers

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
            case ast.BinOp(left, ast.Mult() | ast.Pow() as times, right) if self.long_integers:
                return ast.BinOp(_as_float(left), times, _as_float(right))
            case ast.BinOp(left=base, op=ast.Pow(), right=power):
                return ast.BinOp(
                    base if isinstance(base, ast.Name) else _as_float(base), ast.Pow(), power
                )
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return _call("_where", test, body, otherwise)
            case ast.Compare(left=left, ops=operators, comparators=others):
                return _fold("_and", list(map(_comparison, [left, *others], operators, others)))
            case ast.Call() as call:
                return self._function_call(call)
        return node

    def _function_call(self, call: ast.Call) -> ast.expr:
        function = self.value_of(call.func)
        match call:
            case ast.Call(ast.Name(id="max" | "min" as name), [_, _, *_] as operands, []):
                return _call("_on_inputs", ast.Name(f"_{name}", ast.Load()), *operands)
            case ast.Call(log, [number, base], []) | ast.Call(
                log, [number], [ast.keyword(arg="base", value=base)]
            ) if function is np.log:
                return _logarithm(log, number, base)
            case ast.Call(func=ast.Attribute(value=owner, attr=name) as method) if (
                self.long_integers and name in _OVERFLOWING_METHODS
            ):
                method.value = _as_float(owner)
            case ast.Call(func=ast.Attribute(value=owner, attr="fillna") as method):
                method.value = _call("_fillable", owner)
        computes = isinstance(call.func, ast.Name) and call.func.id not in ("C", "I")
        if _needs_floats(function) or (self.long_integers and computes):
            call.args = list(map(_as_float, call.args))
        if _may_name_an_output(function, call):
            call.func, call.args = ast.Name("_on_inputs", ast.Load()), [call.func, *call.args]
        return call


def _may_name_an_output(function: Any, call: ast.Call) -> bool:
    """Whether the call may pass a NumPy function an extra argument, taken for its output."""
    count = _input_count(function)
    is_starred = any(isinstance(argument, ast.Starred) for argument in call.args)
    return count is not None and (len(call.args) > count or is_starred or bool(call.keywords))


def _needs_floats(function: Any) -> bool:
    """Whether it would take truth values in float16, or let narrow integers overflow."""
    if not isinstance(function, np.ufunc):
        return False
    has_exact_loop = any(loop[0] in "?bM" for loop in function.types)
    return function in (np.power, np.square) or (function.nin == 1 and not has_exact_loop)


def _input_count(function: Any) -> int | None:
    """How many arguments come before `out`; None if it is not such a function of NumPy's."""
    if isinstance(function, np.ufunc):
        return function.nin
    if str(getattr(function, "__module__", "")).partition(".")[0] != "numpy":
        return None
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    return list(parameters).index("out") if "out" in parameters else None
