"""Responses that are missing not at random (MNAR): which are shifted, and by how much.

A response is shifted if it is missing, by the delta of the condition that its row meets. Two kinds
of rows have no missing response of their own, and yet stand for some:

- every row under at=, for the responses that would be missing at the setting;
- a weighted respondent, for the rows without a response that it resembles.

Such a row is divided among versions of its response. Version 0 is not shifted, and version l lies
delta_l higher and has the share p_l, so that the row's imputation is

    (1 - sum_l p_l) chi(r) + sum_l p_l chi(r + delta_l).

The double sum then runs over every row once for each version.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints, Rows
from marreg.double_sum.distribution.segments import search_keys
from marreg.double_sum.interface import DoubleSum, Pairs
from marreg.double_sum.spread import Spread
from marreg.double_sum.summands import AtMost, General, Scaled, Summand
from marreg.estimators.population import Population
from marreg.exceptions import InferenceWarning
from marreg.inference.checks.verdicts import FAILING_LEVEL
from marreg.inference.influence import Subset, Term, group_totals

_NONE_SEEN = Note(
    "No row was seen at a setting in at=, or none of some group, so nothing says how many "
    "responses would be missing there. The rows that lack a response are shifted instead; a shift "
    "that is the same at every setting then cancels from their differences. For an effect on one "
    "arm, select it with where= rather than by=.",
    InferenceWarning,
)
_NONE_MEETS = Note(
    "No row seen at one of the settings meets a condition in deltas, so the shift there is a guess "
    "and can cancel from a difference. To shift one arm, write the condition on the column that "
    "at= sets: the model's other covariates keep their values at every setting.",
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
    """The deltas by which responses are shifted.

    Rows under the same condition form a cell. They have the covariates of any at=.
    """

    deltas: Floats  # on the model's rows
    cells: Ints  # on the model's rows
    cell_deltas: Floats  # each cell's delta; a typical one, if its rows have their own
    # Whether the model's covariates decide who is in a cell. They do not for a reason of dropout,
    # which says nothing of the delta that a respondent, or a row in another arm, would have had.
    by_covariates: Bools
    # Whether counts must be shifted as they were observed, since they do not follow their family.
    off_family: bool = False


def respondents_carry(shift: Shift, population: Population, odds: Floats) -> bool:
    """Whether the respondents, weighted by their `odds`, fill the cells as the missing rows do.

    Each respondent can then be shifted by its own delta.
    """
    cells, missing = population.of_rows(shift.cells), ~population.observed
    if shift.by_covariates.all() or not missing.any():
        return True
    weights = np.array(population.rows.weights)
    weights[population.respondents_among_rows] *= odds
    for cell in np.flatnonzero(~shift.by_covariates):
        inside = cells == cell
        gaps = weights * (inside - np.average(inside[missing], weights=weights[missing]))
        is_chance = abs(gaps.sum()) <= -special.ndtri(FAILING_LEVEL / 2) * np.linalg.norm(gaps)
        if not is_chance or inside[missing].any() > inside[~missing].any():
            return False
    return True


class ShiftedShares:
    """The L shifted versions of each row: their `deltas` and their shares `p`, both (L, rows).

    Version 1 has the row's own delta, where the covariates decide that. Every other cell has a
    version to itself. The shares are those among the reference rows of the same stratum, which is
    a group and a cell that the covariates decide. Under at= the reference rows are the ones seen at
    the setting. Otherwise they are the ones without a response and with a similar fitted value.
    """

    def __init__(self, population: Population, shift: Shift) -> None:
        rows, sample = population.rows, population.fit.sample
        self.population, self.is_set = population, population.counterfactual is not None
        cells = shift.cells if population.drawn is None else shift.cells[population.drawn]
        is_decided, missing = shift.by_covariates[cells], ~sample.observed
        others = np.flatnonzero(~shift.by_covariates & (shift.cell_deltas != 0))
        has_own = is_decided & (shift.cell_deltas[cells] != 0)
        is_shifted = missing & np.array([has_own, *(cells == cell for cell in others)])

        self.width = len(shift.cell_deltas)
        self.size = population.n_groups * self.width
        within = np.where(is_decided, cells, self.width - 1)  # with the rows under no condition
        groups = 0 if rows.groups is None else rows.groups
        self.strata = rows.subset.of(within) + self.width * groups
        if self.is_set:
            reference = np.flatnonzero(population.seen_codes >= 0)
            strata = within[reference] + self.width * population.seen_codes[reference]
        else:
            absent = ~population.observed
            self.strata = _subclasses(self.strata, population.pairs.fitted, absent)
            reference = rows.subset.of(np.arange(len(sample)))[absent]
            strata, self.size = self.strata[absent], int(self.strata.max()) + 1
        self.reference, self.reference_strata = reference, strata

        weights = np.ones(len(reference)) if sample.weights is None else sample.weights[reference]
        mass = np.bincount(strata, weights, self.size)
        share = weights / np.where(mass != 0, mass, 1.0)[strata]
        p = np.array([np.bincount(strata, share * z[reference], self.size) for z in is_shifted])
        self.influence = len(sample) * share * (is_shifted[:, reference] - p[:, strata])

        # The others are shifted by their own delta if their own response is missing.
        borrows = (mass != 0)[self.strata] & (self.is_set | population.observed)
        self.p = np.where(borrows, p[:, self.strata], 0.0)
        self.p[0, ~borrows] = rows.subset.of(missing)[~borrows]
        own = population.of_rows(shift.deltas)
        self.deltas = np.array([own, *(np.full(len(own), d) for d in shift.cell_deltas[others])])
        self.notes = self._doubts(self.strata[own != 0]) if self.is_set else []

    def _doubts(self, shifted_strata: Ints) -> list[Note]:
        counts = np.bincount(self.reference_strata, minlength=self.size)
        in_stratum = counts[shifted_strata]
        in_group = counts.reshape(-1, self.width).sum(axis=1)[shifted_strata // self.width]
        cases = {
            _NONE_SEEN: in_group == 0,
            _NONE_MEETS: (in_stratum == 0) & (in_group > 0),
            _FEW_SEEN: (in_stratum > 0) & (in_stratum < _FEW_ROWS),
        }
        return [note for note, rows in cases.items() if rows.any()]

    def of_versions(self, rows: Rows) -> Floats:
        """The shares of all L + 1 versions, on some of the population's rows."""
        p = self.p[:, rows]
        return np.vstack([1 - p.sum(axis=0), p])

    def split(self, weights: Floats) -> Floats:
        return (weights * self.of_versions(slice(None))).ravel()

    def repeated(self, h: Summand) -> Summand:
        rows = np.tile(np.arange(len(self.strata)), len(self.p) + 1)
        if isinstance(h, Scaled):
            return h.on_rows(rows, self.repeated(h.inner))
        if isinstance(h, General):
            return replace(h, on=lambda block: h.on(rows[block]))
        if isinstance(h, AtMost) and h.groups is not None:
            return replace(h, groups=h.groups[rows])
        return h

    def mixed(self, sums: DoubleSum, mass: Floats) -> tuple[DoubleSum, list[Term]]:
        """The sums with one chi for each row again, and what estimating p adds."""
        population, versions = self.population, len(self.p) + 1
        plain, *shifted = np.split(sums.chi(slice(0, versions * len(self.strata))), versions)
        moves = [each - plain for each in shifted]
        table = plain + sum(p[:, None] * move for p, move in zip(self.p, moves, strict=True))
        chi: Callable[[Rows], Floats] = table.__getitem__
        if not self.is_set:  # p then weighs only the respondents' residuals, whose mean is small
            return replace(sums, chi=chi), []
        shares = population.rows.shares(mass) * population.in_target
        slopes = np.array([group_totals(shares, move, self.strata, self.size) for move in moves])

        def values(i: Rows, corrected: bool) -> Floats:
            return np.sum(self.influence[:, i, None] * slopes[:, self.reference_strata[i]], axis=0)

        subset = Subset(population.fit.nobs, self.reference)
        return replace(sums, chi=chi), [Term(subset, values, self.reference_strata // self.width)]


def _subclasses(strata: Ints, fitted: Floats, is_reference: Bools) -> Ints:
    """Each row's subclass: a stratum with c reference rows is cut into c ** (1/3) by fitted value.

    Every part holds some of them. Strata that have none share the number 0.
    """
    keys = search_keys(strata, fitted)
    ordered, numbers = np.sort(keys[is_reference]), np.sort(strata[is_reference])
    first, end = numbers.searchsorted(strata), numbers.searchsorted(strata, "right")
    nearest = np.minimum(ordered.searchsorted(keys), end - 1)
    ranks = ordered.searchsorted(ordered[nearest]) - first  # ties stay together
    parts = ranks // np.maximum(end - first, 1) ** (2 / 3)
    return np.where(end > first, 1 + first + parts.astype(np.intp), 0)


def side_by_side(*versions: Pairs) -> Pairs:
    first = versions[0]
    return replace(
        first,
        fitted=np.concatenate([each.fitted for each in versions]),
        gradient=np.concatenate([each.gradient for each in versions]),
        groups=None if first.groups is None else np.tile(first.groups, len(versions)),
        spread=first.spread and Spread.joined([each.spreads[0] for each in versions]),
    )
