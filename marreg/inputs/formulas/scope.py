"""Where names that are not columns come from: the caller's variables, then common functions."""

import builtins
import math
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np
import patsy
import patsy.builtins
from scipy import special

from marreg.inputs.data.cells import tidy
from marreg.inputs.data.frames import snapshot
from marreg.inputs.formulas.callables import frozen


class Coded:
    """What C() returns."""

    def __init__(self, data: Any, contrast: Any = None, levels: Any = None, **unknown: Any) -> None:
        if unknown or np.isscalar(contrast):
            raise TypeError('for a reference level, write C(name, Treatment("level"))')
        self.data, self.contrast = data, contrast
        self.levels = None if levels is None else list(map(tidy, levels))
        if self.levels and len(set(self.levels)) < len(self.levels):
            raise ValueError("levels= repeats a level")


_NUMPY_NAMES = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "square", "power"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "pi", "inf"),
    *("abs", "sign", "floor", "ceil", "round", "minimum", "maximum", "clip", "where"),
)
DEFAULTS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in _NUMPY_NAMES},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    **{"expit": special.expit, "logit": special.logit, "erf": special.erf, "np": np},
    "C": Coded,
}
NOT_FOUND = object()


class Scope:
    """Looks names up, and remembers the caller's values so that they can be saved."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        self._variables = variables
        self.captured: dict[str, Any] = {}

    @classmethod
    def of_caller(cls, eval_env: Any = 0, *, owner: object = None) -> "Scope":
        """The first frame outside marreg, and outside the constructors of `owner`."""
        if isinstance(eval_env, patsy.EvalEnvironment):
            return cls(eval_env.namespace)
        if isinstance(eval_env, Mapping):
            return cls(eval_env)
        if eval_env == -1:
            return cls({})
        if not isinstance(eval_env, int | None):
            raise TypeError("eval_env must be a stack depth, a dict or a patsy.EvalEnvironment.")
        frame: FrameType = sys._getframe(1)
        while frame.f_back and _is_internal(frame, owner):
            frame = frame.f_back
        for _ in range(eval_env or 0):
            frame = frame.f_back or frame
        return cls(ChainMap(frame.f_locals, frame.f_globals))

    def overlaid(self, values: dict[str, Any]) -> "Scope":
        """The scope with these names ahead of the caller's."""
        return Scope(ChainMap(values, self._variables))  # type: ignore[arg-type]

    def look_up(self, name: str, *, called: bool) -> Any:
        value = self._variables.get(name, NOT_FOUND)
        # A variable named `scale` or math's scalar `exp` must not hide the function meant.
        hides_function = called and (not callable(value) or value is getattr(math, name, None))
        if value is patsy.builtins.C:
            return Coded
        if value is NOT_FOUND or (hides_function and name in DEFAULTS):
            return DEFAULTS.get(name, NOT_FOUND)
        if called and not callable(value):
            return NOT_FOUND
        if name not in self.captured:
            self.captured[name] = frozen(snapshot(value))
        return self.captured[name]


def _is_internal(frame: FrameType, owner: object) -> bool:
    if frame.f_globals.get("__name__", "").partition(".")[0] == "marreg":
        return True
    is_constructor = owner is not None and frame.f_code.co_name == "__init__"
    return is_constructor and frame.f_locals.get("self") is owner
