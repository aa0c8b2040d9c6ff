"""An h that reads names whose values are estimates, as "income < 0.6 * m" does."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from marreg._messages import listed
from marreg._typing import Floats
from marreg.fitting.fit import Fit
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import frozen
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.integrands import UserIntegrand, read_integrand
from marreg.inputs.specification.model_spec import Specification

_TRIAL_PAIRS = 8191  # of a row and a residual; a prime, so that strides do not repeat
_CLOSER = 16
_FEW_CASES = 400


class IntegrandFamily:
    """h for any values of the names. An expression uses them, and a function takes them."""

    def __init__(
        self, h: Any, values: dict[str, float], spec: Specification, table: Table, fit: Fit
    ) -> None:
        if clashing := [name for name in values if spec.table.find(name) is not None]:
            raise ValueError(f"given= has {listed(clashing)}, as the data do. Choose another name.")
        self.names, self._place, self._fit = list(values), (spec, table), fit
        self._h = _each(h, frozen)
        scope, taken = Scope.of_caller().overlaid(values), set[str]()
        self.original = self._read(values, scope)
        self._variables = scope.captured
        _each(h, lambda function: taken.update(_parameters(function)))
        if unused := [name for name in values if name not in {*scope.captured, *taken}]:
            raise ValueError(
                f"h does not use {listed(unused)} from given=. Write the name in the expression, "
                f"or make it an argument: lambda x, y, {unused[0]}: ..."
            )

    def at(self, values: Floats) -> UserIntegrand:
        self.original.require_unchanged()
        named = dict(zip(self.names, values.tolist(), strict=True))
        return self._read(named, Scope(self._variables | named))

    def jumps(self, values: Floats, step: Floats) -> bool:
        """Whether h changes as much over some shorter move as a smooth h cannot.

        A jump keeps its size as the move shrinks, for the rows that it still passes.
        """
        fit, pairs = self._fit, np.arange(_TRIAL_PAIRS)
        rows = pairs * fit.nobs // _TRIAL_PAIRS
        y = (
            fit.fitted[rows]
            + fit.residuals[pairs * 5063 % _TRIAL_PAIRS * fit.n_cases // _TRIAL_PAIRS]
        )

        # Steps shrink with the cube root of the cases, but some trial pairs must lie within them.
        reach = step * max(fit.n_cases / _FEW_CASES, 1) ** (1 / 3)

        def change(move: Floats) -> Floats:
            above, below = (self.at(values + s * move).on_any(rows)(y.copy()) for s in (1, -1))
            return np.abs(np.nan_to_num(above - below, posinf=0.0, neginf=0.0)).max(axis=0)

        with np.errstate(all="ignore"):
            near, nearer = change(reach), change(reach / _CLOSER)
        return bool(np.any(nearer > near / np.sqrt(_CLOSER)))

    def _read(self, values: dict[str, float], scope: Scope) -> UserIntegrand:
        bound = _each(self._h, partial(_with_arguments, values))
        return read_integrand(bound, *self._place, scope, self._fit)


def _each(h: Any, change: Callable[[Any], Any]) -> Any:
    """The same h, with each function in it changed."""
    if isinstance(h, Mapping):
        return {name: _each(part, change) for name, part in h.items()}
    if isinstance(h, list | tuple):
        return [_each(part, change) for part in h]
    return change(h) if callable(h) else h


def _parameters(function: Callable[..., Any]) -> list[str]:
    """Those after x and y."""
    try:
        return list(inspect.signature(function).parameters)[2:]
    except ValueError:  # some built-in functions have no signature
        return []


def _with_arguments(values: dict[str, float], function: Callable[..., Any]) -> Callable[..., Any]:
    bound = partial(
        function, **{name: values[name] for name in _parameters(function) if name in values}
    )
    vars(bound)["__name__"] = getattr(function, "__name__", "h")
    return bound
