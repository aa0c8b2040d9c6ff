"""The left side of a formula: which rows have a response, its values, and its inverse."""

import ast
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy
from scipy import special

from marreg._messages import as_code
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg.exceptions import FallbackWarning
from marreg.inputs.data.columns import (
    as_column,
    holds_numbers,
    is_missing,
    read_indicator,
    read_numbers,
)
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import Factor
from marreg.inputs.formulas.expressions import Expression, Reference, names_in
from marreg.inputs.specification.yes_no import YesNo


@dataclass(frozen=True)
class Scale:
    """An increasing map from the original response to the one that is modelled."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    lowest: float  # where the domain of `forward` starts


IDENTITY = Scale(np.asarray, np.asarray, -np.inf)
SQUARE_ROOT = Scale(np.sqrt, np.square, 0.0)
_SCALES = (
    Scale(np.log, np.exp, 0.0),
    Scale(np.log1p, np.expm1, -1.0),
    Scale(np.log2, np.exp2, 0.0),
    Scale(np.log10, lambda values: np.power(10.0, values), 0.0),
    SQUARE_ROOT,
)
# As code, so that a note can show it.
_INVERSES: dict[Any, str] = {
    np.log: "np.exp({})",
    np.log1p: "np.expm1({})",
    np.log2: "np.exp2({})",
    np.log10: "10.0 ** ({})",
    np.sqrt: "({}) ** 2",
    np.cbrt: "({}) ** 3",
    np.arcsinh: "np.sinh({})",
    special.logit: "scipy.special.expit({})",
}


@dataclass(frozen=True, eq=False)
class LeftSide:
    text: str
    references: list[Reference]  # the response's own columns: those not also covariates
    columns: list[Hashable]  # their names
    expression: Expression | None  # None for a plain column
    scale: Scale | None  # on which mean() and the like report; None to report as modelled
    inverse: Callable[[Any], Any] | None  # for expressions; None if it cannot be inverted
    labels: YesNo | None = None  # of a yes/no response that is written in words

    @classmethod
    def column(cls, name: Hashable) -> "LeftSide":
        return cls(str(name), [Reference(name, False)], [name], None, IDENTITY, IDENTITY.inverse)

    @classmethod
    def of(cls, expression: Expression, covariates: Collection[Hashable]) -> "LeftSide":
        own = [ref for ref in expression.references.values() if ref.column not in covariates]
        if not expression.references:
            raise ValueError(f"The left side, {expression.text!r}, must name a column.")
        if not own:
            raise ValueError(
                f"The left side, {expression.text!r}, needs a column that is not on the right "
                "side too. Remove the response from the covariates."
            )
        steps = _inverse_steps(expression.tree, expression)
        scale = next(
            (s for s in _SCALES if steps == [_INVERSES[s.forward]]),
            IDENTITY if steps == [] else None,
        )
        inverse = eval(_as_lambda(steps), {"np": np, "scipy": scipy}) if steps else None
        return cls(
            expression.text,
            own,
            [reference.column for reference in own],
            None if scale is IDENTITY else expression,
            scale,
            inverse if scale is None else scale.inverse,
        )

    def scale_note(self, method: str, remedy: str, responses: Floats, table: Table) -> Note:
        """The note that mean() or the like stays on the scale of the modelled `responses`.

        `remedy` is code for the same quantity on the original scale. The note is a warning if the
        left side looks like one of those that are undone.
        """
        assert self.expression is not None
        y, steps = as_code(self.columns[0]), _inverse_steps(self.expression.tree, self.expression)
        text, fixes, category = f"{method}() is about {self.text} itself", [], None
        if remedy and steps and self.inverse:
            rises = self.inverse(responses.min()) <= self.inverse(responses.max())
            parts = {"y": y.replace('"', '\\"'), "q": "q" if rises else "1 - q"}
            fixes.append(f"use {remedy.format(inverse=_as_lambda(steps), **parts)}")
        if _is_rescaled(self.expression):
            text += ", because it undoes only log, log1p, log2, log10 or sqrt of a column alone"
            if self._allows_log1p(responses, table):
                fixes.append(f"refit with one of those, such as log1p({y}) for log({y} + 1)")
            category = FallbackWarning
        advice = f" For {y} on its own scale, {', or '.join(fixes)}." if fixes else ""
        return Note(f"{text}.{advice}", category)

    def _allows_log1p(self, responses: Floats, table: Table) -> bool:
        """Whether log1p is defined on the response.

        Of the left sides that are undone, it has the widest domain.
        """
        if self.inverse:  # the column itself may code nonresponse as -999
            return bool(self.inverse(np.array([responses.min(), responses.max()])).min() > -1)
        column = table.raw(self.columns[0])
        return holds_numbers(column) and not (read_numbers(column, self.text) <= -1).any()

    def with_labels(self, table: Table, indicator: Any) -> "LeftSide":
        """The left side with the labels of a yes/no response.

        Rows that the indicator leaves out may hold a third label.
        """
        if self.expression is not None:
            return self
        if indicator is not None:
            observed = read_indicator(table.side(indicator, "observed"), "observed")
            table = table.take(np.flatnonzero(observed))
        return replace(self, labels=YesNo.of(table.raw(self.columns[0]), repr(self.text)))

    def observed(self, table: Table, indicator: Any) -> Bools:
        """Which rows have a response.

        The raw columns decide, so that no transformation can hide or create nonresponse.
        """
        if indicator is None:
            return ~self._missing(table)
        observed = read_indicator(table.side(indicator, "observed"), "observed")
        claimed = table.take(np.flatnonzero(observed))
        missing = self._missing(claimed)
        if missing.any():
            raise ValueError(
                f"observed is 1 where {self.text!r} is missing, on {claimed.describe(missing)}. "
                "Set it to 0 there."
            )
        return observed

    def values(self, cases: Table) -> Floats:
        """The complete cases' responses, on the scale that is modelled."""
        if self.expression is None:
            values = self.original(cases)
        else:
            numbers = {r.column: self._read(r, cases) for r in self.references if not r.verbatim}
            value = Factor(self.expression).raw_value(cases.with_columns(numbers))
            is_ragged = isinstance(value, tuple) and len(value) != len(cases)
            if is_ragged or np.ndim(value) != 1 or len(value) != len(cases):
                raise ValueError(
                    f"The left side, {self.text!r}, must give one number for each row. For a "
                    'category, write a comparison such as I(y == "yes").'
                )
            values = read_numbers(as_column(value, "The left side"), f"The left side {self.text!r}")
        if not np.isfinite(values).all():
            raise ValueError(
                f"The response {self.text!r} is infinite or undefined on "
                f"{cases.describe(~np.isfinite(values))}, where it was observed. Correct the "
                "values, or choose a transformation that is defined for them."
            )
        return values

    def original(self, cases: Table) -> Floats:
        """The complete cases' responses as entered, for a left side that can be inverted."""
        return self._read(Reference(self.columns[0], verbatim=False), cases)

    def _missing(self, table: Table) -> Bools:
        return np.any([is_missing(self._read(ref, table)) for ref in self.references], axis=0)

    def _read(self, reference: Reference, table: Table) -> Any:
        if self.labels is not None:
            return self.labels.numbers(table.raw(reference.column), self.text)
        if reference.verbatim:
            return reference.read(table)
        advice = (
            ' For a yes/no response, pass family="binomial". To model one of several labels, also '
            'write a comparison on the left: I(y == "yes").'
        )
        return read_numbers(
            table.raw(reference.column), f"The response {reference.column!r}", if_words=advice
        )


def _inverse_steps(node: ast.expr, expression: Expression) -> list[str] | None:
    """Code for the steps that undo `node`, from the outside in; None if there are none."""
    step: str | None
    match node:
        case ast.Name(id=name) if name in expression.references:
            return []
        case ast.Call(func=ast.Name(id="I" | "_counted" | "_widened"), args=[inner], keywords=[]):
            return _inverse_steps(inner, expression)
        case ast.Call(func=name_of_function, args=[inner], keywords=[]):
            step = _inverse_of(expression.value_of(name_of_function))
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            step = "-({})"
        case ast.BinOp(inner, operator, other) if (
            number := _number(other, expression)
        ) is not None:
            step = _undoing(operator, number, is_first=False)
        case ast.BinOp(other, operator, inner) if (
            number := _number(other, expression)
        ) is not None:
            step = _undoing(operator, number, is_first=True)
        case _:
            return None
    rest = _inverse_steps(inner, expression)
    return None if step is None or rest is None else [step, *rest]


def _inverse_of(function: Any) -> str | None:
    return _INVERSES.get(function) if isinstance(function, np.ufunc) else None


def _is_rescaled(expression: Expression) -> bool:
    """Whether it takes a logarithm or the like, other than within a condition."""
    nodes = list(ast.walk(expression.tree))
    called = [expression.value_of(node.func) for node in nodes if isinstance(node, ast.Call)]
    return any(map(_inverse_of, called)) and not any(isinstance(n, ast.Compare) for n in nodes)


def _number(node: ast.expr, expression: Expression) -> float | None:
    if names_in(node).intersection(expression.references):
        return None
    value = expression.evaluate({}, node)
    return float(value) if isinstance(value, Real) else None


def _undoing(operator: ast.operator, number: float, is_first: bool) -> str | None:
    """Code that undoes one operation with a number, or None.

    `is_first` says that the number stands before the operator. 1/y has a pole, so it is not undone.
    """
    match operator:
        case ast.Add():
            return f"({{}}) - {number}"
        case ast.Sub():
            return f"{number} - ({{}})" if is_first else f"({{}}) + {number}"
        case ast.Mult() if number != 0:
            return f"({{}}) / {number}"
        case ast.Div() if not is_first:
            return f"({{}}) * {number}"
    return None


def _as_lambda(steps: list[str]) -> str:
    code = "v"
    for step in steps:
        code = step.format(code)
    return ast.unparse(ast.parse(f"lambda v: {code}"))
