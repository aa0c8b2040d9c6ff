"""Reading the pickled parts of a saved fit, which can hold objects of an earlier marreg.

A formula may name another fit, and a lambda may call a `marreg.curve`. Private classes move and
change between releases, so an earlier release's fit is read as plain records of attributes, and
built again from its inputs. The attributes named here are that release's, and stay as they are.
"""

import importlib
import io
import pickle
import sys
from typing import Any

import pandas as pd

from marreg import _notes
from marreg._block_matrix import BlockMatrix
from marreg._wide_matrix import WideMatrix
from marreg.fitting.theta import Theta
from marreg.inputs.formulas.callables import SignatureCurve
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.specification.fit_setup import FitOptions
from marreg.inputs.specification.model_spec import Arguments
from marreg.storage import pickling

_MODEL_ATTRIBUTES = ("_spec", "_names", "formula", "endog", "exog", "observed")
_EARLIER_POOLING = "marreg.inference.rubin"  # named by every pooled result of 0.2.0
_KEPT_CLASSES = {
    cls.__name__: cls
    for cls in (SignatureCurve, BlockMatrix, WideMatrix, _notes.Note, _notes.StepFallback)
}


def load_pickled_part(payload: bytes) -> Any:
    return _Unpickler(payload).load()


class _Unpickler(pickle.Unpickler):
    """Finds marreg's classes and functions wherever they now are."""

    def __init__(self, payload: bytes) -> None:
        super().__init__(io.BytesIO(payload))
        self._has_earlier_pool = _EARLIER_POOLING.encode() in payload

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "marreg":
            return super().find_class(module, name)
        if (module, name) == ("marreg.storage.pickling", "_restore"):
            return _restore
        if module == _EARLIER_POOLING:
            return _Record
        if name == "PooledResults" and self._has_earlier_pool:
            return _EarlierPool
        if name in _KEPT_CLASSES:
            return _KEPT_CLASSES[name]
        package = importlib.import_module("marreg")
        return getattr(package, name) if name in package.__all__ else self.private(module, name)

    def private(self, module: str, name: str) -> Any:
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            homes = [
                home
                for home, loaded in list(sys.modules.items())
                if home.startswith("marreg.")
                and getattr(getattr(loaded, name, None), "__module__", None) == home
            ]
            if len(homes) != 1:
                raise
            return super().find_class(homes[0], name)


class _RecordUnpickler(_Unpickler):
    def private(self, module: str, name: str) -> Any:
        return _Record


class _Record:
    """Takes the place of any private class, function or method, and keeps only attributes."""

    def __init__(self, *args: Any, **options: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):
            vars(self).update(state)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Record


class _EarlierEstimates:
    """A functional's recipe is all private classes, so only its estimates can be carried over."""

    def __init__(self, params: pd.Series) -> None:
        self.params = params
        self.estimate = float(params.iloc[0]) if len(params) == 1 else params

    def __reduce__(self) -> tuple[Any, ...]:
        return _EarlierEstimates, (self.params,)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A result that another version of marreg saved inside a model keeps only its "
            f"estimate and params, not {name}. Compute it again from its fit"
        )


class _EarlierPool(_EarlierEstimates):
    def __setstate__(self, state: dict[str, Any]) -> None:
        names = getattr(state["_first"].params, "index", None)
        super().__init__(pd.Series(state["_value"], names))


def _restore(payload: bytes, layout: int = 1) -> Any:
    if layout >= pickling.LAYOUT:
        return pickling._restore(payload, layout)
    cls, state = _RecordUnpickler(payload).load()
    if "_spec" in state:
        model, spec = object.__new__(cls), state["_spec"]
        vars(model).update({k: v for k, v in state.items() if k not in _MODEL_ATTRIBUTES})
        model._specify(Arguments(**vars(spec.arguments)), Scope(spec.variables))
        return model
    if "_options" in state:
        fit = state["_source" if layout == 1 else "_fitted"].fit
        return state["model"]._results(
            FitOptions(**vars(state["_options"])), Theta(**vars(fit.theta))
        )
    return _EarlierEstimates(pd.Series(state["_estimate"].value, state["_names"]))
