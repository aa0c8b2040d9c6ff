"""The left side of a formula: which rows have a response, its values, and its inverse."""

import ast
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from marreg._typing import Bools, Floats
from marreg.inputs.data.columns import as_column, is_missing, read_indicator, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import Factor
from marreg.inputs.formulas.expressions import Expression, Reference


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


@dataclass(frozen=True, eq=False)
class LeftSide:
    text: str
    references: list[Reference]  # the response's own columns: those not also covariates
    columns: list[Hashable]  # their names
    expression: Expression | None  # None for a plain column
    scale: Scale | None  # None if it cannot be inverted

    @classmethod
    def column(cls, name: Hashable) -> "LeftSide":
        return cls(str(name), [Reference(name, False)], [name], None, IDENTITY)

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
        scale = _scale_of(expression.tree, expression)
        columns = [reference.column for reference in own]
        return cls(expression.text, own, columns, None if scale is IDENTITY else expression, scale)

    def observed(self, table: Table, indicator: Any) -> Bools:
        """From the raw columns, so that no transformation can hide or create nonresponse."""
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
        """On the complete cases, on the scale that is modelled."""
        if self.expression is None:
            values = self.original(cases)
        else:
            numbers = {r.column: self._read(r, cases) for r in self.references if not r.verbatim}
            value = Factor(self.expression).raw_value(cases.with_columns(numbers))
            if np.ndim(value) != 1 or len(value) != len(cases):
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
        """On the complete cases, as entered; for a left side that can be inverted."""
        return self._read(self.references[0], cases)

    def _missing(self, table: Table) -> Bools:
        return np.any([is_missing(self._read(ref, table)) for ref in self.references], axis=0)

    @staticmethod
    def _read(reference: Reference, table: Table) -> Any:
        if reference.verbatim:
            return reference.read(table)
        return read_numbers(table.raw(reference.column), f"The response {reference.column!r}")


def _scale_of(node: ast.expr, expression: Expression) -> Scale | None:
    match node:
        case ast.Name():
            return IDENTITY
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _scale_of(inner, expression)
        case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name()) as name, args=[inner]):
            if _scale_of(inner, expression) is IDENTITY and not node.keywords:
                function = expression.value_of(name)
                return next((scale for scale in _SCALES if scale.forward is function), None)
    return None
