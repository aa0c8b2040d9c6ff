"""An h that reads names whose values are estimates, as "income < 0.6 * m" does."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from marreg._messages import listed
from marreg._typing import Floats
from marreg.fitting.fit import Fit
from marreg.inference.jumps import Quotient, choose_quotients
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import frozen
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.integrands import UserIntegrand, read_integrand
from marreg.inputs.specification.model_spec import Specification

MAX_GIVEN = 50  # each name takes a double sum of its own, of an h that grows with their number
_TRIAL_PAIRS = 8191  # of a row and a residual; a prime, so that strides do not repeat
_FEW_CASES = 400


class IntegrandFamily:
    """h for any values of the names. An expression uses them, and a function takes them."""

    def __init__(
        self, h: Any, values: dict[str, float], spec: Specification, table: Table, fit: Fit
    ) -> None:
        if len(values) > MAX_GIVEN:
            raise ValueError(
                f"given= has {len(values):,} names; the limit is {MAX_GIVEN}. Estimate the parts "
                "of h separately, each with the names that it reads, and join them with "
                "marreg.stack() and transform()."
            )
        _each(h, partial(_require_arguments, list(values)))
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

    def quotients(self, values: Floats, step: Floats) -> list[Quotient]:
        """A difference quotient for each component of h, by whether it jumps within `step`."""
        fit, pairs = self._fit, np.arange(_TRIAL_PAIRS)
        rows = pairs * fit.nobs // _TRIAL_PAIRS
        cases = pairs * 5063 % _TRIAL_PAIRS * fit.n_cases // _TRIAL_PAIRS
        y = fit.law.trial_responses(fit, rows, cases)
        # Steps shrink with the cube root of the cases, but some trial pairs must lie within them.
        reach = step * max(fit.n_cases / _FEW_CASES, 1) ** (1 / 3)

        def along(place: float) -> Floats:
            return self.at(values + place * reach).on_any(rows)(y.copy())

        with np.errstate(all="ignore"):
            return choose_quotients(along, float(np.abs(values) @ reach / (reach @ reach or 1.0)))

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


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The function's parameters after x and y."""
    try:
        return dict(list(inspect.signature(function).parameters.items())[2:])
    except ValueError:  # some built-in functions have no signature
        return {}


def _require_arguments(names: list[str], function: Callable[..., Any]) -> None:
    for name, parameter in _parameters(function).items():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if name not in names and parameter.default is parameter.empty and not is_variadic:
            raise TypeError(
                f"h takes an argument {name!r}, but given= has only {listed(names)}. After x and "
                "y, arguments are passed by name, so use the same names in both."
            )


def _with_arguments(values: dict[str, float], function: Callable[..., Any]) -> Callable[..., Any]:
    bound = partial(
        function, **{name: values[name] for name in _parameters(function) if name in values}
    )
    vars(bound)["__name__"] = getattr(function, "__name__", "h")
    return bound
