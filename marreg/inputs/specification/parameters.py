"""Names, start values and bounds of theta."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from marreg._messages import counted, listed, unknown_name
from marreg._typing import Floats
from marreg.least_squares.curve import Bounds


def by_name(values: Any) -> dict[str, Any] | None:
    if isinstance(values, Mapping):
        return {str(name): value for name, value in values.items()}
    if isinstance(values, pd.Series) and all(isinstance(name, str) for name in values.index):
        return values.to_dict()
    return None


def declared_names(param_names: Any, start_params: Any) -> list[str] | None:
    """The names that the user gave, in either way."""
    if param_names is None:
        named = by_name(start_params)
        return None if named is None else list(named)
    if not isinstance(param_names, Iterable) or isinstance(param_names, set):
        raise TypeError(f"param_names must be a list of names; got {param_names!r}.")
    names = [param_names] if isinstance(param_names, str) else [str(name) for name in param_names]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"param_names must name each parameter once; got {names}.")
    return names


def read_start(start_params: Any, names: Sequence[str], bounds: Bounds | None) -> Floats:
    """The start values.

    A parameter that equal bounds fix starts there, whatever start it shares with others.
    """
    named = by_name(start_params)
    if named is not None:
        _require_known(named, names)
        if absent := [name for name in names if name not in named]:
            raise ValueError(f"start_params has no value for {listed(absent)}. Give one for each.")
        start_params = [named[name] for name in names]
    start = _vector(start_params, "start_params")
    if len(start) != len(names):
        raise ValueError(
            f"start_params has {counted(len(start), 'value')}, but the model has "
            f"{counted(len(names), 'parameter')}: {listed(names)}."
        )
    if not np.isfinite(start).all():
        raise ValueError(f"start_params must be finite; see {_named(names, ~np.isfinite(start))}.")
    if bounds is not None:
        start = np.where(bounds.held, bounds.lower, start)
    if bounds is not None and not bounds.contain(start):
        outside = (start < bounds.lower) | (start > bounds.upper)
        raise ValueError(f"start_params lies outside bounds for {_named(names, outside)}.")
    return start


def read_bounds(bounds: Any, names: Sequence[str]) -> Bounds | None:
    """`{name: (lower, upper)}` or `(lower, upper)`, with None for no limit."""
    if bounds is None:
        return None
    usage = (
        "bounds must be {name: (lower, upper)} or (lower, upper), where each limit is one number, "
        "or one number for each parameter."
    )
    if isinstance(bounds, list) and all(isinstance(pair, tuple) for pair in bounds):
        # With two parameters, scipy.optimize.minimize's form would pass for (lower, upper).
        raise ValueError(f"A list of pairs is ambiguous: {usage}")
    if isinstance(bounds, optimize.Bounds):
        bounds = (bounds.lb, bounds.ub)
    try:
        if isinstance(bounds, Mapping):
            pairs = [bounds.get(name, (None, None)) for name in names]
            lower, upper = zip(*pairs, strict=True)
        else:
            lower, upper = bounds
        limits = [_limit(lower, -np.inf, names), _limit(upper, np.inf, names)]
    except (TypeError, ValueError):
        raise ValueError(usage) from None
    if isinstance(bounds, Mapping):
        _require_known(bounds, names)
    crossed = ~(limits[0] <= limits[1]) | np.isposinf(limits[0]) | np.isneginf(limits[1])
    if crossed.any():
        raise ValueError(f"The lower bound must be below the upper for {_named(names, crossed)}.")
    if np.array_equal(limits[0], limits[1]):
        raise ValueError(
            'Equal bounds fix every parameter. To take theta as known, pass theta_method="fixed" '
            "with start_params= instead."
        )
    return Bounds(*limits)


def _limit(values: Any, absent: float, names: Sequence[str]) -> Floats:
    if (named := by_name(values)) is not None:
        _require_known(named, names)
        values = [named.get(name) for name in names]
    given = [absent if value is None else value for value in np.ravel(values)]
    return np.broadcast_to(np.array(given, dtype=float), len(names)).copy()


def _vector(values: Any, option: str) -> Floats:
    try:
        return np.array(values, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise TypeError(f"{option} must be numbers; got {values!r}.") from None


def _require_known(given: Mapping[str, Any], names: Sequence[str]) -> None:
    known = set(names)
    for name in given:
        if name not in known:
            raise unknown_name(name, names)


def _named(names: Sequence[str], chosen: Any) -> str:
    return listed(name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen)
