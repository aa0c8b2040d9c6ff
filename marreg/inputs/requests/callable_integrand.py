"""h(x, y) as a Python function: shaping what it returns, and explaining how it fails."""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.errors import InvalidIndexError

from marreg._messages import is_for_scalars, unknown_name
from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import unmasked
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import Guarded, accepts, frozen
from marreg.inputs.requests.covariate_frame import covariates_for_callables, select
from marreg.inputs.requests.integrand_probe import Probe
from marreg.inputs.specification.model_spec import Specification


class CallableIntegrand:
    def __init__(
        self, h: Callable[..., Any], spec: Specification, table: Table, probe: Probe
    ) -> None:
        if not accepts(h, 2):
            raise TypeError(
                "h must take two arguments, as in lambda x, y: np.exp(y). Any further one needs a "
                'result of the same name, as in given={"m": res.mean()}.'
            )
        self._h, self._x = Guarded(frozen(h)), covariates_for_callables(spec, table)
        self._response, self._hidden = spec.response, spec.left.columns
        self._labels = spec.left.labels
        returned = self._call(select(self._x, probe.rows), probe.y)
        # Settled here, because a later block may have as many rows as h has components.
        self._lists_rows = isinstance(returned, list) and len(returned) == len(probe.y)
        width = _as_matrix(returned, len(probe.y), self._lists_rows).shape[1]
        if width == len(probe.y):
            raise ValueError(
                f"Given {width} rows, h returned shape ({width}, {width}). y has one dimension: "
                "combine it with x[:, 0], not with a column of shape (rows, 1)."
            )
        self.names = _names(h, returned, width)
        self.notes = self._check_incomplete_columns(spec, probe)
        if self._labels is not None:
            every_row = self.on(np.arange(len(table)))
            self.notes += self._labels.lost_in(every_row, self.names[0], len(table))

    def on(self, rows: Rows) -> Callable[[Floats], Floats]:
        x = select(self._x, rows)
        return lambda y: self._values(x, y)

    def as_entered(self, rows: Rows) -> Floats:
        return self.on(rows)(self._response[rows])

    def _values(self, x: Any, y: Floats) -> Floats:
        return _as_matrix(self._call(x, y), len(y), self._lists_rows)

    def _call(self, x: Any, y: Floats) -> Any:
        try:
            return self._h(x, self._labels.labelled(y) if self._labels else y)
        except (LookupError, AttributeError, TypeError, ValueError, InvalidIndexError) as error:
            raise self._explained(error) from error

    def _explained(self, error: Exception) -> ValueError:
        is_frame = isinstance(self._x, pd.DataFrame)
        name = getattr(error, "name", None) or (error.args[0] if error.args else None)
        if isinstance(error, KeyError | AttributeError) and is_frame and isinstance(name, str):
            if name in self._hidden:
                return ValueError(
                    f"h reads the response {name!r} from x, where it is missing for some rows. "
                    "Use h's second argument, y, which holds the imputed responses."
                )
            is_key = isinstance(error, KeyError) and not re.search("not in index|are in the", name)
            if is_key or isinstance(getattr(error, "obj", None), pd.DataFrame):
                return unknown_name(name, self._x.columns)
        if is_for_scalars(error):
            return ValueError(
                "h is written for single numbers, but it gets whole arrays. Vectorise it: "
                "np.exp(y) for math.exp(y), np.where(y > 0, a, b) for a if y > 0 else b, "
                "np.maximum(y, 0) for max(y, 0), and (a < y) & (y < b) for a < y < b."
            )
        return ValueError(
            f"h(x, y) failed with {type(error).__name__}: {error}. It is called on selections of "
            f"rows, with x a {type(self._x).__name__} and y a NumPy array, and must take all its "
            "data from them."
        )

    def _check_incomplete_columns(self, spec: Specification, probe: Probe) -> list[Note]:
        """Check how h treats incomplete columns: NaN > 70 is False, which hides a missing value."""
        if not isinstance(self._x, pd.DataFrame):
            if spec.gaps:
                self._require_gaps_unread(probe)
            return []
        others = self._x.drop(columns=[n for n in spec.covariate_names if n not in spec.gaps])
        notes = []
        for name in self._read_among(list(others.columns[others.isna().any()]), probe):
            missing = self._x[name].isna().to_numpy()
            rows = np.resize(np.flatnonzero(missing), len(probe.y))
            where = f"h reads {name!r}, which is missing on {spec.table.describe(missing)}"
            is_disguised = not spec.observed.all() and np.array_equal(missing, ~spec.observed)
            if is_disguised:
                raise ValueError(f"{where}, just as the response is. Write it in terms of y.")
            if np.isnan(self.on(rows)(np.full(len(rows), np.median(probe.y)))).any():
                raise ValueError(f"{where}. Fill it in, or leave those rows out with subset=.")
            notes.append(Note(f"{where}. Check that h treats these as you intend.", DataWarning))
        return notes

    def _require_gaps_unread(self, probe: Probe) -> None:
        """Raise if h reads a gap that the model has filled, in an exog without names."""
        exog = np.asarray(self._x)
        lacking = np.flatnonzero(np.isnan(exog).reshape(len(exog), -1).any(axis=1))
        if len(lacking) == 0:
            return
        x = select(self._x, lacking[np.linspace(0, len(lacking) - 1, len(probe.y)).astype(int)])
        for end in (np.nanmin(exog, axis=0), np.nanmax(exog, axis=0)):
            filled = x.fillna(end) if isinstance(x, pd.Series) else np.where(np.isnan(x), end, x)
            if not probe.agree(self._values(filled, probe.y), self._values(x, probe.y)):
                raise ValueError(
                    "h reads exog where it is missing. The values that the model fills in only "
                    "serve to predict the response, so fill that column yourself, or drop its "
                    "gaps with subset=."
                )

    def _read_among(self, names: list[Hashable], probe: Probe) -> list[Hashable]:
        """Which of these columns change h when their gaps are filled."""
        if not names:
            return []
        gaps = [np.flatnonzero(self._x[name].isna())[: len(probe.y)] for name in names]
        rows = np.concatenate(
            [np.resize(found, max(2, len(probe.y) // len(names))) for found in gaps]
        )
        x, y = select(self._x, rows), np.resize(probe.y[::-1], len(rows))
        before = self._values(x, y)
        for end in (0, -1):
            filled = x.fillna(
                {name: value for name in names for value in _extreme(self._x[name], end)}
            )
            if not probe.agree(self._values(filled, y), before):
                half = len(names) // 2
                if half == 0:
                    return names
                return self._read_among(names[:half], probe) + self._read_among(names[half:], probe)
        return []


def _extreme(column: pd.Series, end: int) -> list[Any]:
    """The smallest (0) or largest (-1) value, if there is any."""
    present = column.dropna()
    if present.empty:
        return []
    return [(present.min(), present.max())[end] if present.dtype.kind == "f" else present.iloc[end]]


def _as_matrix(value: Any, rows: int, lists_rows: bool = False) -> Floats:
    """A list holds the components of h, unless it `lists_rows`."""
    if isinstance(value, Mapping):
        value = tuple(value.values())
    if isinstance(value, tuple | list) and value and not lists_rows:
        return np.hstack([_as_matrix(item, rows) for item in value])
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy()
    array = unmasked(value) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    try:
        if value is None or array.dtype.kind in "cUSMm":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise TypeError(
            f"h must return real numbers or booleans; it returned {value!r:.60}."
        ) from None
    if array.ndim == 0:
        return np.full((rows, 1), array)
    if array.ndim > 2 or len(array) != rows or array.size == 0 < rows:
        raise ValueError(
            f"Given {rows} rows, h returned shape {array.shape}. It must return one value, or one "
            "row of values, for each row that it is given; y has one dimension."
        )
    return array if array.ndim == 2 else array[:, None]


def _names(h: Callable[..., Any], returned: Any, width: int) -> list[str]:
    if isinstance(returned, Mapping | pd.DataFrame) and len(returned.keys()) == width:
        return [str(name) for name in returned]
    name = getattr(h, "__name__", "h").replace("<lambda>", "h")
    return [name] if width == 1 else [f"{name}[{position}]" for position in range(width)]
