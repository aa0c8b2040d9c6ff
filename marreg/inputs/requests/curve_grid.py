"""x= and by= of a plot of the fit, and the rows on which its smooth curves are evaluated."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._sorting import rows_by
from marreg._typing import Floats, Ints
from marreg.inputs.data.columns import Column, is_missing, read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.expressions import Reference
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import read_groups
from marreg.inputs.specification.model_spec import Specification

_POINTS = 200
_MOST_CURVES = 100
_MOST_CROSSED = 12  # curves for combinations of several categories, unless they are asked for


@dataclass(frozen=True)
class CurveLayout:
    """One curve for each group, along the covariate `name`, whose values are `x`."""

    spec: Specification
    name: Hashable
    x: Floats
    groups: list[Ints]  # the rows of each
    labels: list[str]
    of_spread: Sequence[Reference] = ()  # columns that a formula in variance= reads

    @classmethod
    def read(cls, spec: Specification, x: Any, by: Any) -> "CurveLayout":
        name = _only_axis(spec) if x is None else spec.table.require(x)
        if name not in spec.covariate_names:
            raise ValueError(
                f"x={x!r} is not a covariate of the model, so the curve does not depend on it. "
                f"Its covariates are {listed(spec.covariate_names) or 'none'}."
            )
        values = read_numbers(spec.table.raw(name), f"x={name!r}", " Categories go in by=.")
        groups = read_groups(spec, _default_by(spec, name) if by is None else by, None, Scope({}))
        if len(groups.labels) > _MOST_CURVES:
            raise ValueError(
                f"by= gives {len(groups.labels):,} curves; at most {_MOST_CURVES} can be drawn. "
                "Choose a column with fewer levels."
            )
        codes = np.zeros(len(values), np.intp) if groups.codes is None else groups.codes
        gaps = np.isnan(values)  # such rows have no place on the axis, and join no group
        members = zip((rows[~gaps[rows]] for rows in rows_by(codes)), groups.labels, strict=True)
        drawn = [(rows, label) for rows, label in members if len(rows)]
        x = np.where(gaps, np.nanmin(values), values)
        return cls(spec, name, x, [rows for rows, _ in drawn], [label for _, label in drawn])

    @property
    def held(self) -> list[Hashable]:
        """The other covariates that vary within a group, and so are held at a typical value."""
        return [
            name
            for name, column in self._others.items()
            if any(_count_levels(column[rows]) > 1 for rows in self.groups)
        ]

    def grid(self, rows: Ints, logarithmic: bool) -> Floats:
        """Values of x across the range that it has on these rows."""
        x = self.x[rows]
        if self.name in categories_of(self.spec):
            return np.unique(x)
        if not logarithmic or x.max() == 0:
            return np.linspace(x.min(), x.max(), _POINTS)
        lowest = x[x > 0].min()
        from_zero = lowest * np.linspace(0, 1, 0 if x.min() > 0 else 30, endpoint=False) ** 2
        return np.concatenate([from_zero, np.geomspace(lowest, x.max(), _POINTS)])

    def table(self, grids: list[Floats]) -> Table:
        """Each group's grid in turn, with the other covariates at the group's typical values."""
        sizes = [len(grid) for grid in grids]
        columns = {self.name: np.concatenate(grids)}
        for name, column in self._others.items():
            is_category = name in self.categories
            typical = [rows[_typical(column[rows], is_category)] for rows in self.groups]
            columns[name] = self.spec.table.raw(name)[np.repeat(typical, sizes)]
        return self.spec.table.take(np.zeros(sum(sizes), np.intp)).with_columns(columns)

    @property
    def categories(self) -> list[Hashable]:
        return categories_of(self.spec, self.of_spread)

    @property
    def _others(self) -> dict[Hashable, Column]:
        columns = {ref.column: ref.read(self.spec.table) for ref in self.of_spread}
        return {k: v for k, v in (columns | _columns(self.spec)).items() if k != self.name}


def categories_of(spec: Specification, further: Sequence[Reference] = ()) -> list[Hashable]:
    """The covariates that the model treats as labels."""
    references = [*spec.mean.references(), *further]
    return [
        reference.column
        for reference in references
        if reference.verbatim or isinstance(reference.read(spec.table), pd.Categorical)
    ]


def possible_axes(spec: Specification) -> list[Hashable]:
    """The numeric covariates with more than two values; failing that, those with two."""
    counts = {
        name: _count_levels(column)
        for name, column in _columns(spec).items()
        if column.dtype == np.float64 and name not in categories_of(spec)
    }
    return [name for name in counts if counts[name] > 2] or [n for n in counts if counts[n] == 2]


def _only_axis(spec: Specification) -> Hashable:
    names = possible_axes(spec)
    if not names:
        raise ValueError(
            "The model has no numeric covariate to draw a curve along. For the means of groups, "
            "use res.mean(by=...).plot()."
        )
    if len(names) > 1:
        raise ValueError(
            f"Choose the covariate for the horizontal axis: x= one of {listed(names)}."
        )
    return names[0]


def _default_by(spec: Specification, x: Hashable) -> list[Any] | None:
    """The model's categories and dummies, if they give few enough curves."""
    columns = {
        name: column
        for name, column in _columns(spec).items()
        if name != x and (name in categories_of(spec) or _count_levels(column) == 2)
    }
    most = _MOST_CURVES if len(columns) == 1 else _MOST_CROSSED
    if not columns or len(pd.DataFrame(columns).drop_duplicates()) > most:
        return None
    return [name if isinstance(name, str) else column for name, column in columns.items()]


def _columns(spec: Specification) -> dict[Hashable, Column]:
    return {ref.column: ref.read(spec.table) for ref in spec.mean.references()}


def _count_levels(column: Column) -> int:
    return int(pd.Series(column).nunique())


def _typical(column: Column, is_category: bool) -> int:
    """The position of the most common label, or of the median."""
    present = np.flatnonzero(~is_missing(column))
    if len(present) == 0:
        return 0
    if is_category:
        codes = pd.factorize(column[present], sort=True)[0]
        return int(present[np.argmax(codes == np.bincount(codes).argmax())])
    return int(present[np.argsort(column[present])[(len(present) - 1) // 2]])
