"""endog and exog, given directly, as a table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from marreg.inputs.data.columns import Column, as_column, unmasked
from marreg.inputs.data.frames import align, as_frame
from marreg.inputs.data.table import Table
from marreg.inputs.specification.mean_functions import ArrayColumns

_PANDAS = (pd.Series, pd.DataFrame)


def array_table(endog: Any, exog: Any) -> tuple[Table, Hashable, ArrayColumns]:
    """The table, the name of its response, and its covariates."""
    if exog is None:
        raise TypeError('Give endog and exog, or a formula and data: ("y ~ x", data=frame).')
    response = as_column(endog, "endog")
    if not isinstance(exog, _PANDAS):
        exog = unmasked(exog)
    if np.ndim(exog) == 0 or len(exog) != len(response):
        raise ValueError(
            f"endog has {len(response):,} rows and exog has shape {np.shape(exog)}. Give exog "
            "a row for each, and NaN in endog where the response is missing."
        )
    indexes = [values.index for values in (endog, exog) if isinstance(values, _PANDAS)]
    if len(indexes) == 2:
        exog = align(exog, endog.index, "exog")
    columns = _columns(exog)
    name = endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None)
    if name in columns:
        raise ValueError(f"endog and a column of exog are both named {name!r}. Rename or drop one.")
    while name is None or name in columns:
        name = "y" if name is None else f"{name}_"
    aliases: dict[Hashable, Hashable] = {"y": name}
    if len(columns) == 1:
        aliases["x"] = next(iter(columns))
    index = indexes[0] if indexes else pd.RangeIndex(len(response))
    table = Table({**columns, name: response}, index, bool(indexes), aliases=aliases)
    is_named = isinstance(exog, pd.DataFrame) and _has_names(exog.columns)
    return table, name, ArrayColumns(list(columns), np.ndim(exog) == 1, is_named)


def new_array_table(exog: Any, covariates: ArrayColumns) -> Table:
    """New rows for prediction: a frame is matched by name, an array by position."""
    names = covariates.columns
    if isinstance(exog, pd.Series) and len(names) > 1 and _has_names(exog.index):
        exog = as_frame(exog.to_dict(), "exog")  # one row
    if isinstance(exog, pd.DataFrame):
        shares_names = not exog.columns.intersection(names).empty
        if shares_names or (covariates.is_named and _has_names(exog.columns)):
            return Table.of(exog)
    values = np.atleast_1d(unmasked(exog))
    if values.ndim == 1:
        values = values[:, None] if len(names) == 1 else values[None, :]
    if values.ndim != 2 or values.shape[1] != len(names):
        raise ValueError(f"exog has shape {values.shape}; it needs the columns {names}.")
    labelled = isinstance(exog, _PANDAS) and len(exog) == len(values)
    index = exog.index if labelled else pd.RangeIndex(len(values))
    return Table(dict(zip(names, values.T, strict=True)), index, labelled)


def _has_names(labels: pd.Index) -> bool:
    return any(isinstance(label, str) for label in labels)


def _columns(exog: Any) -> dict[Hashable, Column]:
    if isinstance(exog, pd.DataFrame):
        if exog.columns.has_duplicates:
            repeated = exog.columns[exog.columns.duplicated()][0]
            raise ValueError(f"exog has several columns named {repeated!r}. Rename them.")
        columns = {name: as_column(values, "exog") for name, values in exog.items()}
    elif np.ndim(exog) == 1:
        name = getattr(exog, "name", None)
        columns = {"x1" if name is None else name: as_column(exog, "exog")}
    elif np.ndim(exog) == 2:
        columns = _numbered(unmasked(exog))
    else:
        raise ValueError(f"exog must have one or two dimensions; it has shape {np.shape(exog)}.")
    if not columns:
        raise ValueError("exog has no columns. For a constant mean, pass a column of ones.")
    return columns


def _numbered(exog: np.ndarray) -> dict[Hashable, Column]:
    """statsmodels' names: const, x1, x2, ..."""
    columns: dict[Hashable, Column] = {}
    for values in exog.T:
        numeric = exog.dtype.kind in "fiub" and len(values) > 0
        is_constant = numeric and values[0] == values[-1] == 1 and np.all(values == 1)
        number = len(columns) + ("const" not in columns)
        columns["const" if is_constant and "const" not in columns else f"x{number}"] = values
    return columns
