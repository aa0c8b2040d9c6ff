"""The argument of sensitivity(): by how much, and on which rows, missing responses are shifted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from marreg._limits import check_deltas
from marreg._notes import Note, collected_warnings
from marreg._typing import Floats, Ints
from marreg.estimators.shifts import Shift
from marreg.exceptions import DataWarning
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import read_condition
from marreg.inputs.requests.grids import read_grid
from marreg.inputs.specification.model_spec import Specification

_MOST_LEVELS = 5  # of deltas by row that a respondent takes on, each at the cost of a double sum
_AS_LONG_AS_THE_DATA = Note(
    "deltas is an array as long as the data, and is read as a grid: each value in turn shifts "
    "every missing response. For a separate delta on each row, pass a Series; for a grid, a list.",
    DataWarning,
)


@dataclass(frozen=True)
class Deltas:
    """A grid of deltas for each condition. The first is the one along which results may tip."""

    conditions: list[Any]  # empty for all rows
    grids: list[Floats]
    by_row: Floats | None = None  # then the one grid is [1], and multiplies these
    notes: Sequence[Note] = ()

    @property
    def names(self) -> list[str]:
        numbered = enumerate(self.conditions, 1)
        return [c if isinstance(c, str) else f"condition {k}" for k, c in numbered]

    def refined(self) -> "Deltas":
        """The grids with 0 added, and enough points between for a smooth plot."""
        if self.by_row is not None or len(self.grids) > 2:
            raise ValueError(
                "The plot takes a list of deltas, or a dict of them for one or two conditions. "
                "Use sensitivity() for the table."
            )
        grids = [np.union1d(grid, [0.0]) for grid in self.grids]
        if len(grids) == 2 and min(map(len, grids)) < 2:
            raise ValueError("A map needs a delta other than 0 for each of its two conditions.")
        count = 13 if len(grids) == 1 else 7
        fine = [np.union1d(grid, np.linspace(grid[0], grid[-1], count)) for grid in grids]
        return replace(self, grids=fine)

    def on_rows(self, spec: Specification, table: Table, scope: Scope) -> Shift:
        """The shift when every grid is at 1. `table` is the model's, or a setting's of at=."""
        if self.by_row is not None:
            levels = _typical(self.by_row[~spec.observed])
            nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, self.by_row)
            return Shift(self.by_row, nearest, levels, np.zeros(len(levels), bool))
        cells, ones = self._cells(spec, table, scope), np.ones(len(self.conditions) + 1)
        by_covariates = [_is_about_covariates(c, spec, table, scope) for c in self.conditions]
        return Shift(ones[cells], cells, ones, np.array([*by_covariates, True]))

    def scaled(self, unit: Shift, point: Sequence[float]) -> Shift:
        """That shift at a point of the grids."""
        if self.by_row is not None:
            (factor,) = point
            return replace(unit, deltas=factor * unit.deltas, cell_deltas=factor * unit.cell_deltas)
        by_cell = np.append(point, 0.0)[: len(unit.cell_deltas)]
        return replace(unit, deltas=by_cell[unit.cells], cell_deltas=by_cell)

    def _cells(self, spec: Specification, table: Table, scope: Scope) -> Ints:
        """The position of the condition that each row meets; one past the last for none."""
        cells = np.full(len(table), len(self.conditions))
        for k, (condition, name) in enumerate(zip(self.conditions, self.names, strict=True)):
            meets = read_condition(spec, condition, scope, table)
            if not (meets.any() or read_condition(spec, condition, scope, spec.table).any()):
                raise ValueError(f"No row meets {name!r}, so nothing would be shifted. Widen it.")
            if (twice := meets & (cells < k)).any():
                raise ValueError(
                    f"{name!r} and an earlier condition both hold on {table.describe(twice)}. "
                    "Give each row one delta, by conditions that exclude each other."
                )
            cells[meets] = k
        return cells


def _typical(deltas: Floats) -> Floats:
    """The distinct values, or if they are many, some quantiles."""
    if len(distinct := np.unique(deltas)) <= _MOST_LEVELS:
        return distinct if len(distinct) else np.zeros(1)
    return np.unique(np.quantile(deltas, (np.arange(_MOST_LEVELS) + 0.5) / _MOST_LEVELS))


def _is_about_covariates(condition: Any, spec: Specification, table: Table, scope: Scope) -> bool:
    """Whether it reads only what the model or propensity= reads, or at= sets.

    Shuffling those columns then shuffles the rows that meet it, which shows for a function too.
    """
    own, order = spec.table, np.random.default_rng(0).permutation(len(table))
    names = [*spec.covariate_names, *spec.propensity_names, *table.changed_from(own)]
    shuffled = own.with_columns({name: own.raw(name)[order] for name in names}).read_like(own)
    try:
        with collected_warnings():
            before, after = (read_condition(spec, condition, scope, t) for t in (own, shuffled))
    except ValueError:  # such as for a rank, which has no meaning on other rows
        return False
    return np.array_equal(before[order], after)


def read_deltas(deltas: Any, table: Table) -> Deltas:
    if isinstance(deltas, Mapping):
        if not deltas or not all(isinstance(key, str) or callable(key) for key in deltas):
            raise TypeError(
                "A dict of deltas needs conditions as its keys, as in {\"arm == 'T'\": [0, 1, 2]}."
            )
        grids = [read_grid(deltas[key], f"deltas[{key!r}]", finite=True) for key in deltas]
        check_deltas(math.prod(map(len, grids)))
        return Deltas(list(deltas), grids)
    is_as_long = getattr(deltas, "shape", ()) in [(length,) for length in table.lengths]
    if is_as_long and isinstance(deltas, pd.Series):
        by_row = read_numbers(table.side(deltas, "deltas"), "deltas")
        if not np.isfinite(by_row).all():
            raise ValueError(
                f"deltas is missing or infinite on {table.describe(~np.isfinite(by_row))}. "
                "Give every row a delta; 0 leaves it as it is."
            )
        return Deltas([], [np.ones(1)], by_row)
    grid = read_grid(deltas, "deltas", finite=True)
    check_deltas(len(grid))
    return Deltas([], [grid], notes=[_AS_LONG_AS_THE_DATA] if is_as_long else [])
