"""Responses that are not missing at random: each missing one lies delta above its imputation.

Under at=, a row has no response of its own at the setting. It is taken to be missing
there with the probability p that the rows seen at that setting show, so that

    kappa(delta) = mean over the rows of (1 - p) chi(r) + p chi(r + delta).

The double sum then runs over every row twice.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints, Rows
from marreg.double_sum.interface import DoubleSum, Pairs
from marreg.double_sum.summands import AtMost, General, Summand
from marreg.estimators.population import Population
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Subset, Term, group_totals

_NONE_SEEN = Note(
    "No row was seen at a setting in at=, so nothing says how many responses would be missing "
    "there. The rows that lack a response are shifted instead; a shift that is the same at every "
    "setting then cancels from their differences.",
    InferenceWarning,
)
_NONE_MEETS = Note(
    "No row seen at one of the settings meets a condition in deltas, so the shift there is a guess "
    "and can cancel from a difference. To shift one arm, write the condition on the column that "
    "at= sets: any other column keeps its value at every setting.",
    InferenceWarning,
)
_FEW_ROWS = 10
_FEW_SEEN = Note(
    f"The share of responses to shift at a setting in at= rests on fewer than {_FEW_ROWS} rows "
    "seen there, so the shift may be far too small or too large. Use settings, groups and "
    "conditions that more rows have.",
    InferenceWarning,
)


@dataclass(frozen=True, eq=False)
class Shift:
    """Both arrays are on the model's rows, with the covariates of any at=."""

    deltas: Floats
    cells: Ints  # rows under the same condition, such as an arm, share a number


class MissingShare:
    """p under at=, for each group and cell."""

    def __init__(self, population: Population, shift: Shift) -> None:
        rows, sample = population.rows, population.fit.sample
        cells = shift.cells if population.drawn is None else shift.cells[population.drawn]
        self.population, self.width = population, int(cells.max()) + 1
        self.size = population.n_groups * self.width
        self.cells = rows.subset.of(cells) + self.width * (
            0 if rows.groups is None else rows.groups
        )

        self.seen = seen = np.flatnonzero(population.seen_codes >= 0)
        self.seen_cells = cells[seen] + self.width * population.seen_codes[seen]
        weights = np.ones(len(seen)) if sample.weights is None else sample.weights[seen]
        mass = np.bincount(self.seen_cells, weights, self.size)
        share, missing = weights / mass[self.seen_cells], ~sample.observed[seen]
        p = np.bincount(self.seen_cells, share * missing, self.size)
        self.influence = len(sample) * share * (missing - p[self.seen_cells])

        is_known = (mass != 0)[self.cells]
        self.p = np.where(is_known, p[self.cells], ~rows.subset.of(sample.observed))
        self.notes = self._doubts(self.cells[population.of_rows(shift.deltas) != 0])

    def _doubts(self, shifted_cells: Ints) -> list[Note]:
        counts = np.bincount(self.seen_cells, minlength=self.size)
        in_cell = counts[shifted_cells]
        in_group = counts.reshape(-1, self.width).sum(axis=1)[shifted_cells // self.width]
        cases = {
            _NONE_SEEN: in_group == 0,
            _NONE_MEETS: (in_cell == 0) & (in_group > 0),
            _FEW_SEEN: (in_cell > 0) & (in_cell < _FEW_ROWS),
        }
        return [note for note, rows in cases.items() if rows.any()]

    def split(self, weights: Floats) -> Floats:
        return np.concatenate([weights * (1 - self.p), weights * self.p])

    def twice(self, h: Summand) -> Summand:
        rows = np.tile(np.arange(len(self.p)), 2)
        if isinstance(h, General):
            return replace(h, on=lambda block: h.on(rows[block]))
        if isinstance(h, AtMost) and h.groups is not None:
            return replace(h, groups=h.groups[rows])
        return h

    def mixed(self, sums: DoubleSum, mass: Floats) -> tuple[DoubleSum, Term]:
        """The sums with one chi for each row again, and what estimating p adds."""
        population, p = self.population, self.p[:, None]
        plain, shifted = np.split(sums.chi(slice(0, 2 * len(p))), 2)
        shares = population.rows.shares(mass) * population.in_target
        slopes = group_totals(shares, shifted - plain, self.cells, self.size)

        def values(i: Rows, corrected: bool) -> Floats:
            return self.influence[i, None] * slopes[self.seen_cells[i]]

        term = Term(Subset(population.fit.nobs, self.seen), values, self.seen_cells // self.width)
        chi: Callable[[Rows], Floats] = (plain + p * (shifted - plain)).__getitem__
        return replace(sums, chi=chi), term


def side_by_side(first: Pairs, second: Pairs) -> Pairs:
    return replace(
        first,
        fitted=np.concatenate([first.fitted, second.fitted]),
        gradient=np.concatenate([first.gradient, second.gradient]),
        groups=None if first.groups is None else np.tile(first.groups, 2),
    )
