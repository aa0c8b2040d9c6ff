"""bs, cr, center and the like: learnt once, then applied with the same knots and centres."""

import ast
import math
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from marreg.inputs.data import limits
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression, copied


class _Learnt:
    def __init__(self, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        self._lesson = (function, args, options)
        self._transform = function.__patsy_stateful_transform__()
        self._transform.memorize_chunk(*args, **options)
        self._transform.memorize_finish()

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._transform.transform(*args, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        """patsy's objects do not pickle, so a copy learns again from the same values."""
        return _Learnt, self._lesson


def learnt(expression: Expression, table: Table, varying: Collection[str] = ()) -> Expression:
    """The expression with its transforms fixed on `table`, but for those of `varying` names."""
    if not _stateful_calls(expression):
        return expression
    fixed = replace(expression, tree=copied(expression.tree), namespace=dict(expression.namespace))
    columns = expression.series(table)
    for position, (call, function) in enumerate(reversed(_stateful_calls(fixed))):  # inner first
        if any(getattr(node, "id", None) in varying for node in ast.walk(call)):
            continue
        gather = ast.Call(ast.Name("_arguments", ast.Load()), call.args, call.keywords)
        args, options = fixed.evaluate({**columns, "_arguments": lambda *a, **k: (a, k)}, gather)
        limits.check_design(len(table), _width(args, options), repr(expression.text))
        try:
            with np.errstate(all="ignore"):
                fixed.namespace[f"_learnt{position}"] = _Learnt(function, args, options)
        except Exception as error:
            raise expression.failure(error) from error
        call.func = ast.Name(f"_learnt{position}", ast.Load())
    return fixed


def _stateful_calls(expression: Expression) -> list[tuple[ast.Call, Any]]:
    calls = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Call)]
    named = [(call, expression.value_of(call.func)) for call in calls]
    return [pair for pair in named if hasattr(pair[1], "__patsy_stateful_transform__")]


def _width(args: tuple[Any, ...], options: dict[str, Any]) -> int:
    """About how many columns a spline, or a tensor product of splines, will have."""
    settings = [*args, *options.values()]
    sizes = [int(value) for value in settings if isinstance(value, Integral)]
    bases = [value.shape[1] for value in args if getattr(value, "ndim", 0) == 2]
    return max([*sizes, math.prod(bases)])
