"""offset= and exposure=: a known part of the linear predictor, on any rows."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Floats
from marreg.exceptions import DataWarning
from marreg.fitting.families import Family
from marreg.inputs.data.columns import Column, as_column, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import Factor
from marreg.inputs.formulas.expressions import Expression, Reference
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.scope import Scope

_REMEDIES = {"offset": "a finite offset", "exposure": "a positive exposure"}


@dataclass(frozen=True)
class _GivenValues:
    """An array, which the table holds in a column of its own."""

    made_from: Hashable | None  # the column whose name it had, as a Series


@dataclass(frozen=True, eq=False)
class Offset:
    """The offset plus the log of the exposure. Each is a column, an expression or an array."""

    terms: dict[str, Reference | Factor | _GivenValues]  # by option

    @classmethod
    def read(
        cls, given: Mapping[str, Any], table: Table, scope: Scope
    ) -> tuple["Offset | None", Table]:
        """The offset, if there is one, and the table that holds what it reads."""
        terms: dict[str, Reference | Factor | _GivenValues] = {}
        for option, value in given.items():
            if value is None:
                continue
            name = value if isinstance(value, str) else getattr(value, "name", None)
            column = None if name is None else table.find(name)
            if column is not None and (name is value or _is_copy(table, column, value, option)):
                terms[option] = Reference(column, verbatim=False)
            elif isinstance(value, str):
                expression = parse(value, table, scope)
                terms[option] = Factor(expression)
                table = table.with_columns(expression.local_columns)
            else:
                terms[option] = _GivenValues(column)
                table = table.with_columns({_key(option): _on_rows(table, value, option)})
                table = replace(table, aliases={**table.aliases, option: _key(option)})
        return cls(terms) if terms else None, table

    @property
    def facts(self) -> list[tuple[str, str]]:
        return [(option.capitalize(), self._text(option)) for option in self.terms]

    @property
    def name(self) -> str:
        forms = {"offset": "{}", "exposure": "log({})"}
        return " + ".join(forms[option].format(self._text(option)) for option in self.terms)

    @property
    def expressions(self) -> list[Expression]:
        return [term.expression for term in self.terms.values() if isinstance(term, Factor)]

    def references(self, table: Table | None = None) -> list[Reference]:
        """What it reads from the model's table, or from one that has values of its own."""
        found: list[Reference] = []
        for option in self.terms:
            term = self._term(option, table)
            found += term.expression.references.values() if isinstance(term, Factor) else [term]
        return found

    def values(self, table: Table) -> Floats:
        total = np.zeros(len(table))
        for option in self.terms:
            numbers = read_numbers(self._column(option, table), option)
            with np.errstate(all="ignore"):
                part = np.log(numbers) if option == "exposure" else numbers
            if not np.isfinite(part).all():
                rows = table.describe(~np.isfinite(part))
                raise ValueError(
                    f"The {option} is missing or out of range on {rows}. Every row needs "
                    f"{_REMEDIES[option]}, since a missing response is imputed at it. Give such "
                    "rows the one that was planned, or leave them out with subset=."
                )
            total += part
        return total

    def doubts(self, column: Hashable) -> list[Note]:
        """Warnings for an array that was made from `column`, which at= sets."""
        return [
            Note(
                f"at= sets {column!r}, but the {option} was given as an array and keeps its "
                "values. If it is made from that column, write it as text, as in "
                f'offset="log({column})".',
                DataWarning,
            )
            for option, term in self.terms.items()
            if isinstance(term, _GivenValues) and term.made_from == column
        ]

    def _term(self, option: str, table: Table | None) -> Reference | Factor:
        term = self.terms[option]
        if isinstance(term, _GivenValues) or (table is not None and _key(option) in table.added):
            return Reference(_key(option), verbatim=False)
        return term

    def _column(self, option: str, table: Table) -> Column:
        term = self._term(option, table)
        if isinstance(term, Reference):
            return table.raw(term.column)
        value = term.raw_value(table)  # by position: its index is not the data's
        return _on_rows(table, value if np.ndim(value) == 0 else as_column(value, option), option)

    def _text(self, option: str) -> str:
        term = self.terms[option]
        if isinstance(term, _GivenValues):
            return _key(option)
        return term.name if isinstance(term, Factor) else str(term.column)


def with_given(table: Table, given: Mapping[str, Any], offset: Offset | None) -> Table:
    """Rows to predict for, with values of offset= or exposure= in the place of the model's."""
    terms, given = offset.terms if offset else {}, {k: v for k, v in given.items() if v is not None}
    if unknown := [option for option in given if option not in terms]:
        raise ValueError(f"The model has no {unknown[0]}=, so a prediction cannot take one.")
    table = table.with_columns({_key(k): _on_rows(table, v, k) for k, v in given.items()})
    for option, term in terms.items():
        if isinstance(term, _GivenValues) and _key(option) not in table.added:
            raise ValueError(
                f"The model's {option} was given as an array, so the new rows need their own: "
                f"predict(exog, {option}=...)."
            )
    return table


def require_linear_predictor(
    offset: Offset, is_linear: bool, family: Family | None, response: list[Hashable]
) -> None:
    if any(reference.column in response for reference in offset.references()):
        raise ValueError("An offset or exposure cannot depend on the response.")
    if not is_linear:
        raise ValueError(
            "offset= and exposure= belong to a linear predictor. A nonlinear formula or a function "
            'is the mean itself, so write them into it, as in "y ~ years * exp(a + b*x)".'
        )
    if "exposure" in offset.terms and (family is None or family.link.name != "log"):
        raise ValueError(
            'exposure= multiplies the mean, which needs a log link, as family="poisson" has. To '
            "add a known term to the linear predictor, use offset=."
        )


def _key(option: str) -> str:
    """The name of the table's column for an array."""
    return f"given {option}"


def _on_rows(table: Table, value: Any, option: str) -> Column:
    if isinstance(value, Real):
        return np.full(len(table), value)
    return table.side(value, option)


def _is_copy(table: Table, column: Hashable, value: Any, option: str) -> bool:
    return pd.Series(table.side(value, option)).equals(pd.Series(table.raw(column)))
