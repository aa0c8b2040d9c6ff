"""The right side of a patsy formula, as a design matrix that can be rebuilt on new rows.

Factors are evaluated here, one by one, so that each can be checked and sized before patsy
codes them.
"""

import ast
import math
import re
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import patsy

from marreg._limits import TooLargeError, memory_for_design
from marreg._messages import listed
from marreg._typing import Bools, Floats
from marreg._wide_matrix import WideMatrix
from marreg.exceptions import IdentificationError
from marreg.inputs.data import limits
from marreg.inputs.data.cells import are_words
from marreg.inputs.data.columns import (
    as_column,
    distinct_values,
    holds_numbers,
    read_labels,
    read_numbers,
)
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Expression, Reference
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.patsy_terms import IF_NONLINEAR, parse_terms
from marreg.inputs.formulas.scope import Coded, Scope
from marreg.inputs.formulas.sparse_design import is_wide, sparse_design
from marreg.inputs.formulas.stateful_transforms import learnt

_State: TypeAlias = tuple[list[list[str]], list[Expression], bool, Table | None]

_PLAINLY_TOO_MANY = 10 * limits.MAX_COLUMNS  # even after incomplete rows are dropped


class Factor:
    """One factor, with the state that its transforms (bs, center, ...) learn on first use."""

    def __init__(self, expression: Expression) -> None:
        self.expression = expression
        self.name = expression.text
        self.contrast: Any = None
        self.levels: list[Any] | None = None
        self._is_categorical: bool | None = None
        self._learnt: Expression | None = None

    def evaluate(self, table: Table) -> Any:
        """Finite numbers, (rows,) or (rows, width), or a Categorical."""
        value = self.raw_value(table)
        if isinstance(value, Coded):
            self.contrast = value.contrast
            self.levels = self.levels if value.levels is None else value.levels
            return self._categories(value.data, table)
        if getattr(value, "ndim", 0) == 2:
            columns = [read_numbers(part, repr(self.name)) for part in np.asarray(value).T]
            return self._finite(np.column_stack(columns), table)
        column = self._column(value, table)
        if self._is_categorical is None:
            holds_labels = column.dtype.kind in "bOUS"
            self._is_categorical = holds_labels and not _are_boxed_numbers(column, self.name)
        if self._is_categorical:
            return self._categories(column, table)
        return self._finite(read_numbers(column, repr(self.name)), table)

    def raw_value(self, table: Table) -> Any:
        expression = self.expression
        if expression.is_column:
            return next(iter(expression.references.values())).read(table)
        if self._learnt is None:
            self._learnt = learnt(expression, table)
        return self._learnt.evaluate(expression.series(table))

    def _column(self, value: Any, table: Table) -> Any:
        if not _is_sized(value) or len(value) != len(table):
            raise ValueError(
                f"{self.name!r} does not give one value for each of the {len(table):,} rows. "
                f"Join terms with +, and make other arrays columns of the data. {IF_NONLINEAR}"
            )
        return as_column(value, repr(self.name))

    def _finite(self, values: Floats, table: Table) -> Floats:
        if len(values) != len(table):
            self._column(values, table)
        if not np.isfinite(values).all():
            rows = (~np.isfinite(values)).reshape(len(values), -1).sum(axis=1) > 0
            raise ValueError(
                f"{self.name!r} is NaN or infinite on {table.describe(rows)}. Correct the values, "
                "change the transformation, or leave those rows out with subset=."
            )
        return values

    def _categories(self, value: Any, table: Table) -> pd.Categorical:
        column = self._column(value, table)
        labels = read_labels(column, repr(self.name))
        if labels.isna().any():
            raise ValueError(
                f"{self.name!r} has no level on {table.describe(labels.isna())}. "
                "Give them one, or leave those rows out with subset=."
            )
        if self.levels is None:
            limits.check_design(len(table), len(labels.categories), f"the levels of {self.name!r}")
            self.levels = [False, True] if column.dtype == np.bool_ else list(labels.categories)
        position = {level: code for code, level in enumerate(self.levels)}
        unseen = [level for level in labels.categories if level not in position]
        if unseen:
            raise ValueError(
                f"{self.name!r} has levels that the model does not know: {listed(unseen)}. "
                f"Use one of {listed(self.levels)}."
            )
        codes = np.array([position[level] for level in labels.categories])[labels.codes]
        return pd.Categorical.from_codes(codes, pd.Index(self.levels, dtype=object))


class DesignMatrix:
    """Built once on all rows; later calls of `matrix` reuse its levels, knots and centres."""

    def __init__(
        self, right_side: str, table: Table, scope: Scope, *, aliased: bool = True
    ) -> None:
        """Unless `aliased`, a basis that sums to 1 loses a column where other terms span it."""
        terms = parse_terms(right_side)
        codes = dict.fromkeys(code for term in terms for code in term)
        expressions = [parse(code, table, scope, advice=IF_NONLINEAR) for code in codes]
        for expression in expressions:
            _refuse_identifier(expression, table)
        self.__setstate__((terms, expressions, aliased, None))

    def __getstate__(self) -> _State:
        """patsy's objects do not pickle, so a copy learns its state again from the same rows."""
        return self._terms, self.expressions, self._aliased, self._learnt_on

    def __setstate__(self, state: _State) -> None:
        self._terms, self.expressions, self._aliased, self._learnt_on = state
        self._factors = list(map(self.new_factor, self.expressions))
        self._info: patsy.DesignInfo | None = None
        self._redundant: list[int] = []
        if self._learnt_on is not None:
            self.matrix(self._learnt_on)

    @property
    def references(self) -> list[Reference]:
        return list(dict.fromkeys(r for part in self.expressions for r in part.references.values()))

    @property
    def column_names(self) -> list[str]:
        names = ["Intercept"] if self._info is None else self._info.column_names
        return [name for position, name in enumerate(names) if position not in self._redundant]

    def new_factor(self, expression: Expression) -> Factor:
        return Factor(expression)

    def matrix(self, table: Table, observed: Bools | None = None) -> Floats:
        """The design on this table. With `observed`, every level must have a complete case."""
        if not self._factors:
            return np.ones((len(table), 1))
        values = self._values(table)
        if is_first := self._info is None:
            self._check_size(values, len(table))
        if observed is not None:
            for name, value in values.items():
                _require_observed_levels(name, value, observed)
        try:
            if self._info is None:
                self._info, self._learnt_on = self._describe(values), table
            matrix = _built(self._info, values, len(table))
        except TooLargeError:
            raise
        except (patsy.PatsyError, TypeError, ValueError, IndexError, AttributeError) as error:
            reason = getattr(error, "message", error)
            raise ValueError(
                f"Could not build the design: {reason}. Check the contrasts and levels in C()."
            ) from error
        if is_first:
            self._redundant = self._columns_to_drop(matrix, values)
        if not self._redundant:
            return matrix
        return matrix.take(np.delete(np.arange(matrix.shape[1]), self._redundant), axis=1)

    def _values(self, table: Table) -> dict[str, Any]:
        return {factor.name: factor.evaluate(table) for factor in self._factors}

    def _columns_to_drop(self, matrix: Floats, values: dict[str, Any]) -> list[int]:
        assert self._info is not None
        return [] if self._aliased else _redundant_columns(matrix, self._info.column_names, values)

    def _check_size(self, values: dict[str, Any], rows: int) -> None:
        widths = {name: _width(value) for name, value in values.items()}
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in self._terms}
        limits.check_design(rows, sum(sizes.values()), repr(max(sizes, key=sizes.__getitem__)))

    def _describe(self, values: dict[str, Any]) -> patsy.DesignInfo:
        first_row = {name: value[:1] for name, value in values.items()}
        for factor in self._factors:
            if factor.contrast is not None:
                first_row[factor.name] = patsy.builtins.C(first_row[factor.name], factor.contrast)
        terms = [patsy.Term(list(map(patsy.LookupFactor, term))) for term in self._terms]
        environment = patsy.EvalEnvironment([{}])
        return patsy.design_matrix_builders([terms], lambda: iter([first_row]), environment)[0]


def _refuse_identifier(expression: Expression, table: Table) -> None:
    """Raise early for a column of identifiers, since a million distinct words are slow to read."""
    match expression.tree:
        case ast.Name(id=key) | ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=key), *_]):
            reference = expression.references.get(key)
        case _:
            return
    if reference is None or reference.column not in table.names or len(table) <= _PLAINLY_TOO_MANY:
        return
    column = table.raw(reference.column)
    if reference.verbatim or not holds_numbers(column):
        values = distinct_values(column, repr(reference.column))
        if len(values) > _PLAINLY_TOO_MANY and (
            reference.verbatim or are_words(list(values[:100]))
        ):
            limits.check_design(len(table), len(values), f"the levels of {expression.text!r}")


def _built(info: patsy.DesignInfo, values: dict[str, Any], rows: int) -> Floats:
    if is_wide(info, values, rows):
        return cast(Floats, WideMatrix(sparse_design(info, values, rows)))
    with memory_for_design(rows, len(info.column_names)):
        if (columns := _plain_columns(info, values, rows)) is not None:
            return np.array(columns).T  # by columns, as they are mostly read
        keep_all = patsy.NAAction("raise", NA_types=[])
        return np.asarray(patsy.build_design_matrices([info], values, NA_action=keep_all)[0])


def _plain_columns(
    info: patsy.DesignInfo, values: dict[str, Any], rows: int
) -> list[Floats] | None:
    """The design's columns, if each term is the intercept or one column of numbers."""
    terms = [[values[factor.name()] for factor in term.factors] for term in info.terms]
    parts = [part for term in terms for part in term]
    if max(map(len, terms)) > 1 or not all(
        isinstance(p, np.ndarray) and p.ndim == 1 for p in parts
    ):
        return None
    return [term[0] if term else np.broadcast_to(1.0, rows) for term in terms]


def _are_boxed_numbers(column: Any, text: str) -> bool:
    """pandas gives objects for x.clip(upper=flag); only astype(object) asks for categories."""
    is_asked_for = re.search(r"astype\(.?(object|O)\b", text)
    if isinstance(column, pd.Categorical) or column.dtype != object or is_asked_for:
        return False
    types = set(map(type, column))
    has_floats = any(issubclass(kind, float) for kind in types)
    return has_floats and all(issubclass(kind, Real) for kind in types)


def _is_sized(value: Any) -> bool:
    return isinstance(value, list | range) or getattr(value, "ndim", 0) > 0


def _width(value: Any) -> int:
    if isinstance(value, pd.Categorical):
        return max(len(value.categories), 2)  # patsy's work doubles with each factor in a term
    return 1 if value.ndim == 1 else value.shape[1]


def _require_observed_levels(name: str, value: Any, observed: Bools) -> None:
    if not isinstance(value, pd.Categorical):
        return
    size = len(value.categories)
    present = np.bincount(value.codes, minlength=size) > 0
    unobserved = present & (np.bincount(value.codes[observed], minlength=size) == 0)
    if unobserved.any():
        raise IdentificationError(
            f"No response is observed where {name} is {listed(value.categories[unobserved])}, so "
            "that effect cannot be estimated. Merge the level with another, or leave its rows "
            "out with subset=."
        )


def _redundant_columns(matrix: Floats, names: list[str], factors: dict[str, Any]) -> list[int]:
    """The first columns of bases that sum to 1, where the other columns span them.

    A basis such as cr(x, df=4) holds an intercept of its own. Its first column is left out, as a
    category's first level is, and the fitted means are the same without it.
    """
    firsts = [f"{name}[0]" for name, values in factors.items() if _sums_to_one(values)]
    candidates = [k for k, name in enumerate(names) if any(first in name for first in firsts)]
    if not candidates or len(matrix) < len(names):
        return []
    others = [k for k in range(len(names)) if k not in candidates]
    triangle = np.linalg.qr(matrix[:, [*others, *candidates]], mode="r")
    is_spanned = np.abs(np.diag(triangle)) <= 1e-10 * np.linalg.norm(triangle, axis=0)
    return [k for k, spanned in zip(candidates, is_spanned[len(others) :], strict=True) if spanned]


def _sums_to_one(values: Any) -> bool:
    return values.ndim == 2 and values.shape[1] > 1 and np.allclose(values.sum(axis=1), 1, 1e-12, 0)
