"""The g of transform(g): a function of the estimates, an expression in their names, or a dict."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import unknown_name
from marreg._typing import Floats
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import frozen
from marreg.inputs.formulas.expressions import compiled
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.scope import Scope


def read_transform(
    g: Any, names: list[str], at: Floats, scope: Scope
) -> tuple[Callable[[Floats], Floats], list[str]]:
    """g as a function from arrays to arrays, and the names of what it returns."""
    labelled = list(g.items()) if isinstance(g, Mapping) else [(None, g)]
    if not labelled:
        raise ValueError("g is empty. Give at least one expression or function.")
    functions, labels = [], []
    for label, part in labelled:
        function = (
            _from_text(part, names, scope)
            if isinstance(part, str)
            else _from_callable(part, names, at)
        )
        with np.errstate(all="ignore"):
            returned = function(at)
        default = (
            part.strip()
            if isinstance(part, str)
            else getattr(part, "__name__", "g").replace("<lambda>", "g")
        )
        functions.append(function)
        labels += _labels(returned, label, default)

    def joined(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.concatenate([_numbers(function(values)) for function in functions])

    return joined, labels


def _from_text(text: str, names: list[str], scope: Scope) -> Callable[[Floats], Any]:
    """Names such as mean(y)[sex=1] may be written as they are printed."""
    awkward = [name for name in names if not name.isidentifier()]
    used = sorted((name for name in awkward if name in text), key=len, reverse=True)
    aliases = {name: f"_estimate{position}" for position, name in enumerate(used)}
    code = _with_aliases(text, aliases, names) if awkward else text
    table = Table(
        dict.fromkeys(names), pd.RangeIndex(0), False, aliases={v: k for k, v in aliases.items()}
    )
    expression = parse(code, table, scope)
    program = compiled(expression.tree)
    positions = {key: names.index(str(ref.column)) for key, ref in expression.references.items()}
    return lambda values: expression.run(program, {key: values[k] for key, k in positions.items()})


def _with_aliases(text: str, aliases: dict[str, str], names: list[str]) -> str:
    """The text with aliases for the printed names.

    Names are matched before quotes, which may be part of one, as in K[O'Brien].
    """
    printed = r"(?<![\w.])(?:" + ("|".join(map(re.escape, aliases)) or "(?!)") + r")(?![\w.])"

    def replaced(match: re.Match[str]) -> str:
        stem = match["stem"]
        if stem and stem not in names and any(name.startswith(f"{stem}[") for name in names):
            raise unknown_name(stem + match["level"], names)
        return aliases.get(match[0], match[0])

    indexed = r"(?<![\w.])(?P<stem>\w+)(?=(?P<level>\[.*?\]))"
    return re.sub(rf"""{printed}|"[^"]*"|'[^']*'|{indexed}""", replaced, text)


def _from_callable(g: Any, names: list[str], at: Floats) -> Callable[[Floats], Any]:
    if not callable(g):
        raise TypeError(f"g must be a function of params, or an expression in {names[:10]}.")
    function, index = frozen(g), pd.Index(names)

    def by_name(values: Floats) -> Any:
        return function(pd.Series(values, index, copy=True))

    try:
        with np.errstate(all="ignore"):
            by_name(at)
    except KeyError as error:
        if isinstance(error.args[0], str):
            raise unknown_name(error.args[0], names) from None
        return lambda values: function(values.copy())  # it indexes by position
    return by_name


def _numbers(value: Any) -> Floats:
    values = np.asarray(list(value.values()) if isinstance(value, Mapping) else value)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or values.size == 0:
        raise TypeError(
            f"g must be smooth and return a number or a vector; it returned {value!r:.60}."
        )
    return np.atleast_1d(values).astype(np.float64)


def _labels(returned: Any, label: Any, default: str) -> list[str]:
    size = len(_numbers(returned))
    if label is None and isinstance(returned, Mapping):
        return [str(key) for key in returned]
    name = default if label is None else str(label)
    if isinstance(returned, pd.Series) and (size > 1 or label is None):
        return [f"{name}({key})" for key in returned.index]
    return [name] if size == 1 else [f"{name}[{position}]" for position in range(size)]
