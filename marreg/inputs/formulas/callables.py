"""Calling users' functions without letting them, or later edits, change what was fitted."""

import dis
import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from marreg.inputs.data.frames import COPY_ON_WRITE


def frozen(function: Any) -> Any:
    """A copy of a lambda or script function that keeps today's values of its outer variables.

    Comparisons and bootstraps call h again later, when a loop variable may have moved on.
    """
    if type(function) is functools.partial:
        return functools.partial(frozen(function.func), *function.args, **function.keywords)
    if not isinstance(function, types.FunctionType):
        return function
    importable = "<" not in function.__qualname__ and function.__module__ != "__main__"
    if importable or _assigns_outer_variable(function.__code__):
        return function
    try:
        cells = tuple(types.CellType(cell.cell_contents) for cell in function.__closure__ or ())
    except ValueError:  # a variable that has no value yet
        return function
    copy = types.FunctionType(
        function.__code__, dict(function.__globals__), None, function.__defaults__, cells
    )
    copy.__kwdefaults__, copy.__name__ = function.__kwdefaults__, function.__name__
    copy.__dict__.update(function.__dict__)
    return copy


@functools.lru_cache(maxsize=256)
def _assigns_outer_variable(code: types.CodeType) -> bool:
    return any(
        step.opname == "STORE_GLOBAL"
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in dis.get_instructions(code)
    )


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    if isinstance(function, np.ufunc):  # further arguments are its outputs
        return function.nin == count
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # no signature to check
        pass
    return True


class Guarded:
    """Calls f(data, fresh) on read-only data, or on copies once f has tried to write to it."""

    def __init__(self, function: Callable[[Any, np.ndarray], Any]) -> None:
        self.function = function
        self._writes = False

    def __call__(self, data: Any, fresh: np.ndarray) -> Any:
        with np.errstate(all="ignore"):
            if not self._writes:
                try:
                    return self.function(_protected(data), fresh.copy())
                except ValueError as error:
                    if "read-only" not in str(error):
                        raise
                    self._writes = True
            return self.function(data.copy(), fresh.copy())


def _protected(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy(deep=not COPY_ON_WRITE)
    return read_only(data)


def read_only(values: np.ndarray) -> np.ndarray:
    view = values.view()
    view.flags.writeable = False
    return view


class SignatureCurve:
    """func(params, exog) made from f(x, a, b, ...)."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"curve() needs a function f(x, a, b, ...); got {function!r}.")
        arguments = list(inspect.signature(function).parameters.values())[1:]
        if any(argument.kind is argument.VAR_POSITIONAL for argument in arguments):
            raise TypeError(
                "curve() takes the parameters' names from the signature, and *args has none. "
                "Name them, as in f(x, a, b), or pass func=lambda params, x: f(x, *params)."
            )
        fitted = [
            argument
            for argument in arguments
            if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        ]
        if not fitted:
            raise TypeError("curve() needs a function with parameters after x, as in f(x, a, b).")
        self.function = frozen(function)
        self.param_names = [argument.name for argument in fitted]
        defaults = [argument.default for argument in fitted]
        has_start = all(isinstance(default, int | float) for default in defaults)
        self.start_params = defaults if has_start else None

    def __call__(self, params: np.ndarray, exog: np.ndarray) -> Any:
        # A design of one column is the plain x that such functions are written for.
        x = exog[:, 0] if exog.ndim == 2 and exog.shape[1] == 1 else exog
        return self.function(x, *params)


def curve(function: Callable[..., Any]) -> Callable[[np.ndarray, np.ndarray], Any]:
    """Adapt a function in the style of scipy and lmfit, ``f(x, a, b)``, for ``func=``.

    Parameters
    ----------
    function : callable
        Takes the covariates, then each parameter. The parameters take their names from the
        signature, and their start values from its defaults if each has one.

    Returns
    -------
    callable
        The mean function ``func(params, exog)`` for `MARNonlinearRegression`.

    Examples
    --------
    >>> import marreg
    >>> saturation = marreg.curve(lambda x, top, half: top * x / (half + x))
    >>> model = marreg.MARNonlinearRegression([2, 3, None, 3.8], [1, 3, 5, 19], func=saturation)
    >>> model.exog_names
    ['top', 'half']
    """
    return SignatureCurve(function)
