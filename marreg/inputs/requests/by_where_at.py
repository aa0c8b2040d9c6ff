"""by=, where= and at=: which rows a quantity is about, and with which covariates."""

import itertools
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from marreg._limits import check_settings
from marreg._messages import as_code, listed
from marreg._notes import Note, warn_once
from marreg._typing import Bools, Floats, Ints
from marreg._wide_matrix import numbers_held
from marreg.exceptions import DataWarning, OverlapWarning
from marreg.inputs.data.columns import (
    Column,
    as_column,
    distinct_values,
    holds_numbers,
    read_indicator,
    read_labels,
    read_numbers,
)
from marreg.inputs.data.frames import snapshot
from marreg.inputs.data.new_values import typed_like
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import Guarded, accepts
from marreg.inputs.formulas.expressions import Reference, require_complete
from marreg.inputs.formulas.filled_design import with_missing_level
from marreg.inputs.formulas.level_typos import require_level
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.at_setting import at_setting, follow_setting
from marreg.inputs.requests.covariate_frame import covariates_for_callables
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.row_options import missing_covariates

MAX_GROUPS = 10_000
BY_ROW = "given values"  # in the label of a setting that gives each row its own value

# A condition is read again at every setting of at=, and its warnings are the same each time.
_SAID: WeakKeyDictionary[Specification, set[Note]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Coordinate:
    """One part of a label, such as dose=0.5. `number` is its place on an axis, if it has one."""

    text: str
    name: str = ""
    number: float | None = None
    is_set: bool = False  # by at=, rather than by=
    is_visit: bool = False


Place: TypeAlias = tuple[Coordinate, ...]


@dataclass(frozen=True)
class Groups:
    codes: Ints | None  # each row's group, or -1 if it is left out; None for all in one
    places: list[Place]  # one, which is empty, without by=
    condition: str  # where= in words, or empty
    notes: list[Note]

    @property
    def labels(self) -> list[str]:
        return list(map(place_label, self.places))


@dataclass(frozen=True)
class Setting:
    table: Table
    label: str  # empty for the covariates as they are
    notes: list[Note]
    place: Place = ()


def read_groups(spec: Specification, by: Any, where: Any, scope: Scope) -> Groups:
    if by is None and where is None:
        return Groups(None, [()], "", [])
    chosen = (
        np.ones(len(spec.table), bool)
        if where is None
        else read_condition(spec, where, scope, spec.table)
    )
    condition = "" if where is None else where if isinstance(where, str) else "selected rows"
    if not chosen.any():
        raise ValueError(f"The group is empty: no row meets where= ({condition}). Widen it.")
    codes = np.where(chosen, 0, -1)
    places: list[Place] = [()]
    if by is not None:
        codes[chosen], places = _read_by(spec, by, chosen)
    answered = np.bincount(codes[chosen & spec.observed], minlength=len(places)) > 0
    notes = []
    if not answered.all():
        silent = listed(place_label(places[k]) or condition for k in np.flatnonzero(~answered))
        text = (
            f"No response is observed in the group {silent}, so its estimate rests on the model "
            "alone."
        )
        notes.append(Note(text, OverlapWarning))
    return Groups(codes, places, condition, notes)


def read_condition(spec: Specification, where: Any, scope: Scope, table: Table) -> Bools:
    """The rows that meet where=. `table` is the model's, or one with other covariates."""
    if isinstance(where, str):
        expression = parse(where, spec.table, scope)
        _refuse_response(expression.columns, spec, "where")
        if table is spec.table:
            table = table.with_columns(expression.local_columns)
        else:
            expression, table, doubts = at_setting(expression, spec.table, table)
            warn_once(doubts, _SAID.setdefault(spec, set()))
        require_complete(expression, table)
        value = expression.evaluate(expression.series(table))
        where = np.full(len(table), value) if np.ndim(value) == 0 else np.asarray(value)
    elif callable(where):
        condition = where
        if not accepts(condition, 1):
            raise TypeError('A function for where= takes x alone, as in lambda x: x["age"] > 40.')
        try:
            call = Guarded(lambda x, _: condition(x))
            where = np.asarray(call(covariates_for_callables(spec, table), np.empty(0)))
        except (KeyError, AttributeError) as error:
            name = error.args[0] if isinstance(error, KeyError) else error.name
            _refuse_response([table.require(name)], spec, "where")
            raise
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"where(x) failed with {type(error).__name__}: {error}. It gets all rows at once, "
                "so join conditions as (a > 1) & (b > 2)."
            ) from error
    return read_indicator(table.side(snapshot(where), "where"), "where")


def by_keys(by: Any, table: Table) -> list[Any]:
    """The names and arrays in by=. A list as long as the data is an array."""
    is_names = isinstance(by, list | tuple) and len(by) not in table.lengths
    return list(by) if is_names else [by]


def _read_by(spec: Specification, by: Any, chosen: Bools) -> tuple[Ints, list[Place]]:
    table = spec.table
    codes = np.zeros(chosen.sum(), dtype=np.intp)
    places: list[Place] = [()]
    for key in by_keys(by, table):
        if pd.api.types.is_scalar(key):
            _refuse_response([table.require(key)], spec, "by")
            name, column = key, table.raw(table.require(key))[chosen]
        else:
            name = getattr(key, "name", None) or "group"
            column = table.side(snapshot(key), "by")[chosen]
        if len(column) > MAX_GROUPS:  # before the slow reading
            _check_group_count(len(distinct_values(column, "by")))
        values = read_labels(column, f"by={name!r}")
        if values.isna().any() and spec.arguments.missing == "indicator":
            values = with_missing_level(values)
        if values.isna().any():
            rows = table.take(np.flatnonzero(chosen)).describe(values.isna())
            known = repr(f"{as_code(name)}.notna()") if name is key else "pd.notna(by)"
            raise ValueError(
                f"by={name!r} is missing on {rows}. Fill it in, or exclude them with where={known}."
            )
        is_ordered = _is_ordered(spec, name, column)
        levels = [
            _coordinate(name, level, is_ordered)
            for level in values.categories[: MAX_GROUPS + 1].tolist()
        ]
        count = len(values.categories)
        codes, found = codes * count + values.codes, np.arange(count)
        if len(places) > 1:  # not every combination occurs
            codes, found = pd.factorize(codes, sort=True)
        _check_group_count(len(found))
        places = [(*places[k // count], levels[k % count]) for k in found.tolist()]
    return codes, places


def _is_ordered(spec: Specification, name: Hashable, column: Column) -> bool:
    """Whether the groups lie on an axis.

    Numbers are mere labels if the column's type or the model's formula says so.
    """
    if isinstance(column, pd.Categorical):
        return bool(column.ordered)
    return Reference(name, verbatim=True) not in spec.mean.covariates.references


def _coordinate(name: Hashable, value: Any, is_ordered: bool, is_set: bool = False) -> Coordinate:
    on_axis = is_ordered and isinstance(value, (int, float, Real)) and not isinstance(value, bool)
    return Coordinate(f"{name}={value}", str(name), float(value) if on_axis else None, is_set)


def place_label(place: Place) -> str:
    return ", ".join([coordinate.text for coordinate in place])


def _check_group_count(count: int) -> None:
    if count > MAX_GROUPS:
        raise ValueError(
            f"by= gives about {count:,} groups; the limit is {MAX_GROUPS:,}. Merge some, or cut a "
            "continuous column into intervals."
        )


def _refuse_response(columns: list[Hashable], spec: Specification, option: str) -> None:
    for column in columns:
        if column in spec.left.columns:
            raise ValueError(
                f"{option}= must be about covariates, and {column!r} is the response. For a mean "
                "above a threshold, estimate E y 1(y > t) and E 1(y > t), and divide them with "
                "transform()."
            )


def read_settings(
    spec: Specification, at: Any, *, any_column: bool, further: Collection[Hashable] = ()
) -> list[Setting]:
    """at= may set the mean's covariates, the `further` columns, or for h's sake `any_column`."""
    further = spec.table.names if any_column else further
    if at is None:
        return [Setting(spec.table, "", [])]
    given = [at] if isinstance(at, Mapping) else at
    if not (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(s, Mapping) and s for s in given)
    ):
        raise TypeError('at must be a dict such as {"treated": 1}, or a list of such dicts.')
    grids = [{key: _grid(value, spec.table) for key, value in values.items()} for values in given]
    check_settings(
        sum(math.prod(map(len, grid.values())) for grid in grids),
        numbers_held(spec.exog) + len(spec.table) * (1 + min(map(len, grids))),
    )
    return [
        _setting(spec, dict(zip(grid, choice, strict=True)), further)
        for grid in grids
        for choice in itertools.product(*grid.values())
    ]


def _grid(value: Any, table: Table) -> list[Any]:
    """A list is a grid, with a setting for each value. A Series or array may go by row instead."""
    if isinstance(value, list | tuple | range):
        values = list(value)
    elif np.ndim(value) == 0 or len(value) in table.lengths:
        values = [value]
    elif isinstance(value, pd.Series) and table.labelled and table.index.isin(value.index).all():
        values = [value]  # from a larger frame
    else:
        values = list(snapshot(value))
    if not values:
        raise ValueError("at= has an empty list of values.")
    return values


def _setting(spec: Specification, values: dict[Any, Any], further: Collection[Hashable]) -> Setting:
    table, used = spec.table, spec.covariate_names
    terms = {name: table.added[name] for name in used if name in table.added}
    columns: dict[Hashable, Column] = {}
    place, notes = [], []
    for key, value in values.items():
        name = table.require(key)
        _refuse_response([name], spec, "at")
        actual, shown = table.raw(name), value if np.ndim(value) == 0 else BY_ROW
        column = {name: _column_at(table, name, value)}
        followers, doubts = follow_setting(terms, column, table)
        if not (name in further or name in used or followers):
            raise ValueError(
                f"at= sets {name!r}, which the model does not use, so nothing would change."
            )
        columns = followers | columns | column
        place.append(_coordinate(key, shown, _is_ordered(spec, name, actual), is_set=True))
        notes += doubts + (spec.mean.offset.doubts(name) if spec.mean.offset else [])
        if isinstance(value, np.ndarray | pd.Index | ExtensionArray) and np.ndim(value):
            notes.append(_array_by_row(key))
        if isinstance(value, Real) and holds_numbers(actual):
            notes += _beyond_range(float(value), read_numbers(actual, repr(name)), place[-1].text)
    changed = table.with_columns(columns).read_like(table)
    gaps = missing_covariates(changed, spec.mean.covariates.references)
    if incomplete := [n for n in gaps if n not in spec.gaps or (gaps[n] > spec.gaps[n]).any()]:
        raise ValueError(f"at= leaves {listed(incomplete)} missing. Give a value for every row.")
    return Setting(changed, "at " + place_label(tuple(place)), notes, tuple(place))


def _column_at(table: Table, name: Hashable, value: Any) -> Column:
    option = f"at[{name!r}]"
    if callable(value) or isinstance(value, set | Mapping):
        raise TypeError(f"{option} must be a value, a list of values, or one for each row.")
    if np.ndim(value) > 0:
        return typed_like(table.side(snapshot(value), option), table.raw(name), option)
    if isinstance(value, str | Real):
        require_level(table, name, [value], "at=")
    single = typed_like(as_column(pd.Series([value]), option), table.raw(name), option)
    return single[np.zeros(len(table), dtype=np.intp)]


def _array_by_row(key: Hashable) -> Note:
    text = (
        f"at[{key!r}] is an array as long as the data, so each row gets its own value. Pass a "
        "Series to say so, or a list for a grid of settings."
    )
    return Note(text, DataWarning)


def _beyond_range(value: float, actual: Floats, setting: str) -> list[Note]:
    lowest, highest = np.fmin.reduce(actual), np.fmax.reduce(actual)
    if not (value < lowest or value > highest):
        return []
    text = f"at= sets {setting}, outside the data's range, {lowest:.4g} to {highest:.4g}."
    return [Note(text, OverlapWarning)]
