"""Calls of NumPy's functions, which take an extra argument as the place to write their result."""

import ast
import functools
import inspect
from typing import Any

import numpy as np

_ASSOCIATIVE = {
    *(np.minimum, np.maximum, np.fmin, np.fmax, np.add, np.multiply, np.hypot, np.logaddexp),
    *(np.logical_and, np.logical_or, np.logical_xor, np.bitwise_and, np.bitwise_or),
}


def may_name_an_output(function: Any, call: ast.Call) -> bool:
    count = _input_count(function)
    is_starred = any(isinstance(argument, ast.Starred) for argument in call.args)
    return count is not None and (len(call.args) > count or is_starred or bool(call.keywords))


def on_inputs(function: Any, /, *args: Any, **options: Any) -> Any:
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


def needs_floats(function: Any) -> bool:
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
