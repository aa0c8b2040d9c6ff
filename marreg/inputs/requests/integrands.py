"""A user's h, given as an expression, a callable or a dict of them."""

import ast
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from marreg._messages import as_code
from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints, Rows
from marreg.fitting.fit import Fit
from marreg.inputs.data.columns import holds_numbers, is_missing, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import (
    Expression,
    names_in,
    require_complete,
    tested_for_missing,
)
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.precomputed import Staged, stage
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.at_setting import at_setting
from marreg.inputs.requests.callable_integrand import CallableIntegrand
from marreg.inputs.requests.integrand_probe import Probe
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.response import IDENTITY

_SMOOTH = re.compile(r"\b(exp|log\w*|sqrt|sin|cos|tanh|expit|I|_counted|_widened)$")
_MOST_TIES = 1024  # the commonest values; any other has less than a thousandth of the mass


class Component(Protocol):
    names: list[str]
    notes: list[Note]

    def on(self, rows: Rows) -> Callable[[Floats], Floats]: ...

    def as_entered(self, rows: Rows) -> Floats:
        """h at the observed responses of these rows."""


class ExpressionIntegrand:
    def __init__(self, text: str, spec: Specification, table: Table, scope: Scope) -> None:
        own = spec.left.columns
        # Names are checked on the model's own covariates, as at= may leave a single level.
        advice = f"The response is {own[0]!r}."
        self._labels, known = spec.left.labels, spec.table
        if self._labels is not None:
            known = known.with_columns({own[0]: self._labels.as_column(len(known))})
        expression = parse(text, known, scope, advice=advice, response=own)
        self._response = [key for key, ref in expression.references.items() if ref.column in own]
        if self._response and spec.left.inverse is None:
            raise ValueError(
                f"{text!r} reads the response, but the left side {spec.left.text!r} cannot be "
                "inverted (logarithms, sqrt, and adding or multiplying by a number can). Pass a "
                f"callable instead, lambda x, y: ..., in which y is {spec.left.text}; for its "
                "mean, lambda x, y: y."
            )
        _refuse_copies_of_response(expression, spec)
        _refuse_tests_for_missing(expression, own)
        if self._labels is not None:
            _refuse_comparison_with_text(expression, spec.table, own[0], self._labels.yes)
        self.names, self.notes = [expression.text], list[Note]()
        if table is spec.table:
            table = table.with_columns(expression.local_columns)
        else:
            expression, table, doubts = at_setting(expression, spec.table, table, self._response)
            self.notes += doubts
        require_complete(expression, table, skip=own)
        self._inverse, self._original = (
            spec.left.inverse or IDENTITY.inverse,
            spec.original_response,
        )
        self._staged = stage(expression, table, self._response, skip=own)
        self._modelled, self._entered = np.empty((2, 0))
        if self._inverse is not IDENTITY.inverse and _can_jump(expression):
            self._modelled, self._entered = _inexact_inverses(
                self._inverse, spec.response[spec.observed], self._original[spec.observed]
            )
            self._is_suspect = np.bincount(_hashed(self._modelled), minlength=2**16) > 0
        self._needs_series = any(
            isinstance(node, ast.Attribute) and names_in(node).intersection(self._response)
            for node in ast.walk(expression.tree)
        )
        is_name = isinstance(expression.tree, ast.Name)
        self.is_response = is_name and bool(self._response) and spec.left.scale is IDENTITY
        if self._labels is not None and self._response:
            self.notes += self._labels.lost_in(self.on(np.arange(len(table))), text, len(table))
        self._table = table
        self._undefined = self._undefined_rows(spec)

    def _undefined_rows(self, spec: Specification) -> Bools | None:
        """Where a part without the response is not finite, and neither is h at its extremes."""
        undefined = np.zeros(len(self._table), dtype=bool)
        for part in self._staged.by_row.values():
            undefined |= ~np.isfinite(part)
        if not undefined.any():
            return None
        rows, responses = np.flatnonzero(undefined), spec.response[spec.observed]
        for y in (responses.min(), responses.max()):
            undefined[rows] &= ~np.isfinite(self.on(rows)(np.full(len(rows), y))[:, 0])
        return undefined

    def require_defined(self, rows: Rows) -> None:
        """Raise if h is undefined on `rows`.

        Other rows may be left out by where= or the estimator.
        """
        if self._undefined is None or not self._undefined[rows].any():
            return
        cause, condition = "whatever the response", "condition"
        for key, reference in self._staged.expression.references.items():
            is_covariate = key not in self._response
            if is_covariate and is_missing(reference.read(self._table))[self._undefined].any():
                cause = f"where {reference.column!r} is missing"
                condition = f"{as_code(reference.column)}.notna()"
        raise ValueError(
            f"{self.names[0]!r} is NaN or infinite on {self._table.describe(self._undefined)}, "
            f"{cause}. Multiplying by 0 does not help: write where({condition}, ..., 0), or leave "
            "those rows out with where=."
        )

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        return partial(self._values, self._staged.take(rows), self._inverted)

    def as_entered(self, rows: Rows) -> Floats:
        return self._values(self._staged.take(rows), np.asarray, self._original[rows])

    def _inverted(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            original = self._inverse(y)
        if not len(self._modelled):
            return original
        # exp(log(10)) > 10, which would put a response of exactly 10 on the wrong side.
        suspects = np.flatnonzero(self._is_suspect.take(_hashed(y)))  # spares nearly all a search
        nearest = np.searchsorted(self._modelled[:-1], y[suspects])
        are_hits = self._modelled[nearest] == y[suspects]
        if are_hits.any():
            original = np.array(original, dtype=np.float64)
            original[suspects[are_hits]] = self._entered[nearest[are_hits]]
        return original

    def _values(self, staged: Staged, invert: Callable[[Floats], Floats], y: Floats) -> Floats:
        original = invert(y)
        # A Series, which is slower, has the methods that other columns have: y.between(1, 5).
        response = pd.Series(original) if self._needs_series else original
        response = self._labels.labelled(original) if self._labels else response
        names = staged.constants | staged.by_row | dict.fromkeys(self._response, response)
        value = np.asarray(staged.expression.run(staged.code, names))
        if value.shape not in ((), original.shape) or value.dtype.kind not in "fiub":
            raise ValueError(
                f"{self.names[0]!r} must give one number for each row. For several quantities, "
                'pass a dict: {"name": "expression", ...}.'
            )
        numbers = value.astype(np.float64, copy=False)
        return (numbers if numbers.ndim else np.full(len(original), numbers))[:, None]


def _refuse_copies_of_response(expression: Expression, spec: Specification) -> None:
    """Raise if h reads the caller's own y, which is not imputed and would be averaged as it is."""
    for name, column in expression.local_columns.items():
        values = read_numbers(column, repr(name))[spec.observed] if holds_numbers(column) else None
        is_copy = values is not None and any(
            np.array_equal(values, response[spec.observed])
            for response in (spec.response, spec.original_response)
        )
        if is_copy or name == "y":
            raise ValueError(
                f"In {expression.text!r}, {name} is a variable of yours, which is not imputed. "
                f"Refer to the response as {spec.left.columns[0]!r}."
            )


def _refuse_tests_for_missing(expression: Expression, response: list[Hashable]) -> None:
    if tested_for_missing(expression).intersection(response):
        raise ValueError(
            f"In {expression.text!r}, the response is never missing, because it is imputed. "
            "model.observed tells which rows have one."
        )


def _refuse_comparison_with_text(
    expression: Expression, table: Table, response: Hashable, yes: str
) -> None:
    """A labelled response is imputed as 0 or 1, which a column of text never equals."""
    for node in ast.walk(expression.tree):
        match node:  # an equality of two names, as `vectorise` has rewritten it
            case ast.Compare(left=ast.Call(func=ast.Name(id="_comparable"))):
                sides = [ref for key, ref in expression.references.items() if key in names_in(node)]
            case _:
                continue
        others = [side for side in sides if side.column != response]
        if len(sides) == 2 and len(others) == 1 and not holds_numbers(others[0].read(table)):
            raise ValueError(
                f"{expression.text!r} compares the response with another column of labels. "
                f"Compare each with a label instead: ({as_code(response)} == {yes!r}) == "
                f"({as_code(others[0].column)} == {yes!r})."
            )


def _can_jump(expression: Expression) -> bool:
    """Whether it holds more than arithmetic and well-known smooth functions."""
    return any(
        isinstance(node, ast.Compare | ast.FloorDiv | ast.Mod)
        or (isinstance(node, ast.Call) and not _SMOOTH.search(ast.unparse(node.func)))
        for node in ast.walk(expression.tree)
    )


def _hashed(values: Floats) -> Ints:
    """16 bits from each number. The multiplier is even, so both zeros get the same."""
    bits = np.asarray(values, dtype=np.float64).view(np.uint64) * np.uint64(0x9E3779B97F4A7C16)
    return (bits >> np.uint64(48)).view(np.int64)


def _inexact_inverses(inverse: Callable[[Any], Any], modelled: Floats, entered: Floats) -> Floats:
    """Observed responses that the inverse misses by rounding: (modelled and entered, values)."""
    modelled, first, counts = np.unique(modelled, return_index=True, return_counts=True)
    entered = entered[first]
    inexact = np.flatnonzero(inverse(modelled) != entered)
    kept = np.sort(inexact[np.argsort(-counts[inexact], kind="stable")[:_MOST_TIES]])
    return np.array([modelled[kept], entered[kept]])


@dataclass(frozen=True, eq=False)
class UserIntegrand:
    """All components of h, on the model's rows."""

    parts: list[Component]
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
        self._require_defined(rows)
        return self.on_any(rows)

    def on_any(self, rows: Rows) -> Callable[[Floats], Floats]:
        """h on any rows, for trials that may meet rows which are never summed."""
        return _joined([part.on(rows) for part in self.parts])

    def _require_defined(self, rows: Rows) -> None:
        for part in self.parts:
            if isinstance(part, ExpressionIntegrand):
                part.require_defined(rows)

    def as_entered(self, rows: Rows) -> Floats:
        self._require_defined(rows)
        return np.hstack([part.as_entered(rows) for part in self.parts])

    def require_unchanged(self) -> None:
        if not self.probe.agree(self.probe.values(self.on_any), self.fingerprint):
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
    """The user's h on `table`, which is the model's or one with other covariates."""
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


def _read_part(h: Any, spec: Specification, table: Table, scope: Scope, probe: Probe) -> Component:
    if isinstance(h, str):
        return ExpressionIntegrand(h, spec, table, scope)
    if callable(h):
        return CallableIntegrand(h, spec, table, probe)
    raise TypeError(
        'h must be an expression such as "y > 3", a function h(x, y), or a dict of them; '
        f"got {type(h).__name__}."
    )
