"""The x that a user's h(x, y) or condition receives."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from marreg._typing import Rows
from marreg.inputs.data.columns import Column, read_verbatim
from marreg.inputs.data.integers_and_dates import holds_dates, holds_long_integers, read_dates
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference
from marreg.inputs.specification.filled_covariates import FilledArrays
from marreg.inputs.specification.model_spec import Specification


def covariates_for_callables(spec: Specification, table: Table) -> Any:
    """The data without the response, or exog in the form in which it was given."""
    given = spec.arguments.exog
    if spec.formula is None and not isinstance(given, pd.DataFrame):
        if isinstance(covariates := spec.mean.covariates, FilledArrays):
            exog = covariates.as_given(table)
        else:
            exog = spec.exog if table is spec.table else covariates.matrix(table)
        return pd.Series(exog, name=given.name) if isinstance(given, pd.Series) else exog
    modelled = set(spec.mean.references())
    hidden = {*spec.left.columns, *_repeated_names(table)}
    columns = {
        name: _plain(table, name, Reference(name, verbatim=False) in modelled)
        for name in table.names
        if name not in hidden
    }
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(table)), copy=False)
    frame.columns = frame.columns.astype(object)  # x["name"] is slow on Arrow-backed names
    return frame


def select(x: Any, rows: Rows) -> Any:
    if isinstance(x, np.ndarray):
        return x[rows]
    block = x.iloc[rows]
    block.index = pd.RangeIndex(len(block))
    return block


def _repeated_names(table: Table) -> list[Hashable]:
    names = pd.Index(list(table.source.keys()), tupleize_cols=False)
    return list(names[names.duplicated()])


def _plain(table: Table, name: Hashable, is_modelled: bool) -> Column:
    """NumPy's 64-bit numbers in the place of narrow, nullable, Arrow and textual ones."""
    column = table.raw(name)
    if isinstance(column, pd.Categorical):
        return column
    kind = column.dtype.kind
    if (kind in "iu" or holds_long_integers(column)) and not pd.isna(column).any():
        return read_verbatim(column, repr(name))
    holds_numbers = kind in "fiub" or (
        column.dtype == object and pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS
    )
    if kind in "Mm":
        return read_dates(column, repr(name))
    if holds_dates(column) or not (holds_numbers or is_modelled):
        return column
    values = Reference(name, verbatim=False).read(table)
    return np.asarray(values, dtype=object) if isinstance(values, pd.Categorical) else values


_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
