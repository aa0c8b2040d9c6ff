"""A double sum, or the part of one that still needs work, and one attempt at it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg._wide_matrix import select_rows
from marreg.double_sum.interface import DoubleSum, Integrand, Pairs, SharedWeights
from marreg.double_sum.residual_views import ResidualViews
from marreg.double_sum.summands import General


@dataclass(frozen=True)
class Task:
    """Whole groups of rows and some components of h, with their places in the full sum."""

    h: Integrand
    pairs: Pairs
    weights: SharedWeights
    cases: ResidualViews
    rows: Ints | None  # None for all
    groups: Ints
    components: Ints

    @classmethod
    def whole(cls, h: Integrand, pairs: Pairs, weights: SharedWeights) -> "Task":
        return cls(
            h,
            pairs,
            weights,
            ResidualViews(pairs),
            None,
            np.arange(pairs.n_groups),
            np.arange(h.width),
        )

    @property
    def size(self) -> int:
        return len(self.pairs.fitted)

    def part(self, wanted: Bools) -> "Task":
        """The fewest groups and components that cover the `wanted` entries, (G, k)."""
        groups, components = lines_of(wanted)
        return self._with_groups(groups).with_components(components)

    def rows_of(self, groups: Bools) -> Rows:
        """The rows of the marked groups."""
        if self.pairs.groups is None or groups.all():
            return slice(None)
        return np.flatnonzero(groups[self.pairs.groups])

    def _with_groups(self, groups: Bools) -> "Task":
        rows, whole = self.rows_of(groups), self.pairs
        if isinstance(rows, slice) or whole.groups is None:
            return self
        pairs = replace(
            whole,
            fitted=whole.fitted[rows],
            gradient=select_rows(whole.gradient, rows),
            groups=(np.cumsum(groups) - 1)[whole.groups[rows]],
            n_groups=int(groups.sum()),
        )
        return replace(
            self,
            h=General(self.h.width, lambda block: self.h.on(rows[block])),
            pairs=pairs,
            weights=replace(self.weights, rows=[each[rows] for each in self.weights.rows]),
            rows=rows if self.rows is None else self.rows[rows],
            groups=self.groups[groups],
        )

    def with_components(self, components: Bools) -> "Task":
        if components.all():
            return self
        chosen = np.flatnonzero(components)

        def on(rows: Rows) -> Callable[[Floats], Floats]:
            bound = self.h.on(rows)
            return lambda y: bound(y).T[chosen].T

        h = General(len(chosen), on)
        return replace(self, h=h, components=self.components[components])


@dataclass(frozen=True)
class Attempt:
    """What one pass of a route found for `task`, and how it compares with the standard errors."""

    task: Task
    sums: list[DoubleSum]
    excess: Floats  # the error over the error allowed, at its worst over the weightings, (G, k)
    allowed: Floats  # the error allowed, (U, G, k)
    row_errors: Floats  # the estimated error of each chi_i, (n, k)
    evaluations: int  # of h for each row


def lines_of(entries: Bools) -> tuple[Bools, Bools]:
    """The groups, (G,), and the components, (k,), that have any of the entries, (G, k)."""
    return np.asarray(entries.any(axis=1)), np.asarray(entries.any(axis=0))
