"""A user's h, given as an expression, a callable or a dict of them."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.estimation.fit import Fit
from marreg.inputs.callable_integrand import CallableIntegrand
from marreg.inputs.expressions import Expression, parse, require_complete
from marreg.inputs.probe import Probe
from marreg.inputs.response import IDENTITY
from marreg.inputs.scope import Scope
from marreg.inputs.specification import Specification
from marreg.inputs.staged import stage
from marreg.inputs.table import Table


class Part(Protocol):
    names: list[str]
    notes: list[Note]

    def on(self, rows: Rows) -> Callable[[Floats], Floats]: ...

    def as_entered(self, rows: Rows) -> Floats:
        """h at the observed responses of these rows."""


class ExpressionIntegrand:
    def __init__(self, text: str, spec: Specification, table: Table, scope: Scope) -> None:
        expression = parse(text, table, scope)
        table = table.with_columns(expression.local_columns)
        own = spec.left.columns
        self._response = [key for key, ref in expression.references.items() if ref.column in own]
        if self._response and spec.left.scale is None:
            raise ValueError(
                f"{text!r} reads the response, but the left side {spec.left.text!r} cannot be "
                "inverted (log, log1p, log2, log10 and sqrt can). Pass a callable instead, "
                f"lambda x, y: ..., in which y is {spec.left.text}; for its mean, lambda x, y: y."
            )
        require_complete(expression, table, skip=own)
        self.names, self.notes = [expression.text], list[Note]()
        self._scale, self._original = spec.left.scale or IDENTITY, spec.original_response
        self._staged = stage(expression, table, self._response, skip=own)
        self._landmarks = [] if self._scale is IDENTITY else _compared_numbers(expression)
        is_name = isinstance(expression.tree, ast.Name)
        self.is_response = is_name and bool(self._response) and self._scale is IDENTITY

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        staged = self._staged.take(rows)
        return lambda y: self._evaluate(staged, self._inverted(y))

    def as_entered(self, rows: Rows) -> Floats:
        return self._evaluate(self._staged.take(rows), self._original[rows])

    def _inverted(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            original = self._scale.inverse(y)
            # exp(log(10)) > 10, which would put a response of exactly 10 on the wrong side.
            for number in self._landmarks:
                original[y == self._scale.forward(number)] = number
        return original

    def _evaluate(self, staged: Any, original: Floats) -> Floats:
        value = np.asarray(staged(dict.fromkeys(self._response, original)))
        if value.shape not in ((), original.shape) or value.dtype.kind not in "fiub":
            raise ValueError(
                f"{self.names[0]!r} must give one number for each row. For several quantities, "
                'pass a dict: {"name": "expression", ...}.'
            )
        numbers = value.astype(np.float64, copy=False)
        return (numbers if numbers.ndim else np.full(len(original), numbers))[:, None]


def _compared_numbers(expression: Expression) -> list[float]:
    comparisons = [node for node in ast.walk(expression.tree) if isinstance(node, ast.Compare)]
    values = [
        node.value if isinstance(node, ast.Constant) else expression.namespace.get(node.id)
        for comparison in comparisons
        for node in ast.walk(comparison)
        if isinstance(node, ast.Constant | ast.Name)
    ]
    return [float(value) for value in values if isinstance(value, Real)]


@dataclass(frozen=True, eq=False)
class UserIntegrand:
    """All components of h, on the model's rows."""

    parts: list[Part]
    names: list[str]
    probe: Probe
    fingerprint: Floats

    @property
    def notes(self) -> list[Note]:
        return [note for part in self.parts for note in part.notes]

    @property
    def is_response(self) -> bool:
        return len(self.parts) == 1 and getattr(self.parts[0], "is_response", False)

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        return _joined([part.on(rows) for part in self.parts])

    def as_entered(self, rows: Rows) -> Floats:
        return np.hstack([part.as_entered(rows) for part in self.parts])

    def require_unchanged(self) -> None:
        if not self.probe.agree(self.probe.values(self.on), self.fingerprint):
            raise ValueError(
                "h no longer gives the values that it gave when this functional was made: "
                "something that it reads has changed. Call functional() again."
            )


def _joined(functions: list[Callable[[Floats], Floats]]) -> Callable[[Floats], Floats]:
    if len(functions) == 1:
        return functions[0]
    return lambda y: np.array([column for f in functions for column in f(y).T]).T


def read_integrand(
    h: Any, spec: Specification, table: Table, scope: Scope, fit: Fit
) -> UserIntegrand:
    """`table` is the model's, or one with other covariates."""
    if isinstance(h, Mapping):
        labelled = [(str(name), value) for name, value in h.items()]
    else:
        labelled = [("", value) for value in (h if isinstance(h, list | tuple) else [h])]
    if not labelled:
        raise ValueError("h is empty. Give at least one expression or function.")
    probe = Probe.of(fit)
    parts = [_read_part(value, spec, table, scope, probe) for _, value in labelled]
    names = [
        name if not label else label if len(part.names) == 1 else f"{label}[{position}]"
        for (label, _), part in zip(labelled, parts, strict=True)
        for position, name in enumerate(part.names)
    ]
    fingerprint = np.hstack([probe.require_row_wise(part.on, part.names[0]) for part in parts])
    return UserIntegrand(parts, names, probe, fingerprint)


def _read_part(h: Any, spec: Specification, table: Table, scope: Scope, probe: Probe) -> Part:
    if isinstance(h, str):
        return ExpressionIntegrand(h, spec, table, scope)
    if callable(h):
        return CallableIntegrand(h, spec, table, probe)
    raise TypeError(
        'h must be an expression such as "y > 3", a function h(x, y), or a dict of them; '
        f"got {type(h).__name__}."
    )
