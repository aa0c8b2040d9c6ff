"""A patsy design on covariates with gaps, by the missing-indicator method.

Each factor is evaluated, and learns its knots and levels, on the rows that have its columns. On the
other rows a category gets a level of its own, and numbers get their mean. Every term with such
numbers is repeated with the indicator of their gaps in their place, so that the fitted values do
not depend on what was filled in.
"""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._typing import Bools, Floats
from marreg._wide_matrix import select_rows
from marreg.inputs.data.columns import is_missing
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix, Factor
from marreg.inputs.formulas.expressions import Expression, Reference, tested_for_missing
from marreg.least_squares.orthonormal_basis import COLLINEAR, gram_root, spectrum_of

MISSING_LEVEL = "(missing)"
_SPANNED = 1e-8  # what is left of a column of length 1 that others span


def indicator_name(columns: Iterable[Hashable]) -> str:
    return f"missing({', '.join(map(str, columns))})"


def is_indicator_name(name: str) -> bool:
    return name.startswith("missing(")


def with_missing_level(labels: pd.Categorical) -> pd.Categorical:
    if MISSING_LEVEL not in labels.categories:
        labels = labels.add_categories([MISSING_LEVEL])
    return labels.fillna(MISSING_LEVEL)


def references_to_fill(expression: Expression, table: Table) -> list[Reference]:
    """The columns with gaps, unless the expression deals with them itself, as x.fillna(0) does."""
    tested = tested_for_missing(expression)
    untested = (ref for ref in expression.references.values() if ref.column not in tested)
    return [ref for ref in untested if is_missing(ref.read(table)).any()]


def spanned_columns(matrix: Floats, candidates: Sequence[int]) -> list[int]:
    """The candidates that the other columns, and the candidates kept before them, span."""
    if not candidates:
        return []
    root = gram_root(matrix)
    lengths = np.linalg.norm(root, axis=0)
    root = root / np.where(lengths > 0, lengths, 1.0)
    others = np.delete(root, candidates, axis=1)
    basis = others @ spectrum_of(others).whitener(COLLINEAR) if others.size else others
    basis, spanned = np.linalg.qr(basis)[0], []
    for position in candidates:
        rest = root[:, position] - basis @ (root[:, position] @ basis)
        if (length := np.linalg.norm(rest)) > _SPANNED:
            basis = np.column_stack([basis, rest / length])
        else:
            spanned.append(position)
    return spanned


class FilledFactor(Factor):
    """A factor with its gaps filled.

    `observed` says which of the rows that it first meets have a response.
    """

    def __init__(self, expression: Expression, observed: Bools | None) -> None:
        super().__init__(expression)
        self._observed = observed
        self._incomplete: list[Reference] | None = None
        self._fill: Any = None  # one row of values
        self.is_unanswered = False  # whether its gaps get the commonest level

    @property
    def indicator(self) -> str | None:
        """The name of the indicator that goes with it, if any does."""
        if self._fill is None or isinstance(self._fill, pd.Categorical):
            return None
        return indicator_name(dict.fromkeys(ref.column for ref in self._incomplete or ()))

    def gaps(self, table: Table) -> Bools:
        if self._incomplete is None:
            self._incomplete = references_to_fill(self.expression, table)
        missing = (is_missing(reference.read(table)) for reference in self._incomplete)
        return np.any([np.zeros(len(table), bool), *missing], axis=0)

    def evaluate(self, table: Table) -> Any:
        gaps = self.gaps(table)
        if not self._incomplete:
            return super().evaluate(table)
        if gaps.all():
            if self._fill is None:
                columns = listed(dict.fromkeys(ref.column for ref in self._incomplete))
                raise ValueError(f"No row has all of {columns}. Remove the term {self.name!r}.")
            return self._fill[np.zeros(len(table), np.intp)]
        model = table if table.model is None else table.model
        values = super().evaluate(table.take(np.flatnonzero(~gaps)).read_like(model))
        if self._fill is None:
            self._fill = self._fill_for(values, gaps)
        filled = self._fill[np.zeros(len(table), np.intp)]
        if isinstance(values, pd.Categorical):
            codes = np.array(filled.codes)
            codes[~gaps] = values.codes
            return pd.Categorical.from_codes(codes, dtype=filled.dtype)
        filled[~gaps] = values
        return filled

    def _fill_for(self, values: Any, gaps: Bools) -> Any:
        if not isinstance(values, pd.Categorical):
            return values.mean(axis=0, keepdims=True)
        self.is_unanswered = self._observed is not None and not self._observed[gaps].any()
        if self.is_unanswered:
            return pd.Categorical.from_codes(
                [np.bincount(values.codes).argmax()], dtype=values.dtype
            )
        return with_missing_level(pd.Categorical.from_codes([-1], dtype=values.dtype))


class FilledDesign(DesignMatrix):
    """A design with filled covariates and their indicators.

    Added columns that the others span are left out, as where two covariates lack the same rows.

    `unanswered` names those that only rows without a response could have determined.
    """

    def __init__(self, design: DesignMatrix, observed: Bools | None = None) -> None:
        """Start from a design that has not been built yet."""
        self.__setstate__((design.__getstate__(), observed))

    def __getstate__(self) -> Any:
        return super().__getstate__(), self._observed

    def __setstate__(self, state: Any) -> None:
        self._observed, self.unanswered = state[1], list[str]()
        super().__setstate__(state[0])

    def new_factor(self, expression: Expression) -> FilledFactor:
        return FilledFactor(expression, self._observed)

    def _values(self, table: Table) -> dict[str, Any]:
        values, indicators = super()._values(table), {}
        for factor in self._factors:
            assert isinstance(factor, FilledFactor)
            if factor.indicator is not None:
                indicators[factor.name] = factor.indicator
                values[factor.indicator] = factor.gaps(table).astype(np.float64)
        if self._info is None:
            self._terms = _with_indicator_terms(self._terms, indicators)
        return values

    def _columns_to_drop(self, matrix: Floats, values: dict[str, Any]) -> list[int]:
        assert self._info is not None
        names = self._info.column_names
        added = [
            position
            for position, name in enumerate(names)
            if f"{MISSING_LEVEL}]" in name or any(map(is_indicator_name, name.split(":")))
        ]
        on_cases = matrix if self._observed is None else select_rows(matrix, self._observed)
        spanned = spanned_columns(on_cases, added)
        anyway = spanned_columns(matrix, added) if spanned else []
        self.unanswered = [names[position] for position in spanned if position not in anyway]
        self.unanswered += [
            f"{factor.name}[{MISSING_LEVEL}]"
            for factor in self._factors
            if isinstance(factor, FilledFactor) and factor.is_unanswered
        ]
        return [*super()._columns_to_drop(matrix, values), *spanned]


def _with_indicator_terms(terms: list[list[str]], indicators: dict[str, str]) -> list[list[str]]:
    """x:z brings missing(x):z, x:missing(z) and missing(x):missing(z), if both have gaps."""
    found = {frozenset(term): term for term in terms}
    for term in terms:
        choices = [dict.fromkeys([code, indicators.get(code, code)]) for code in term]
        for choice in itertools.product(*choices):
            found.setdefault(frozenset(choice), list(dict.fromkeys(choice)))
    return list(found.values())
