"""Departures from MAR. Each shifts some missing responses, and so moves every estimate alike.

The move is a weighted mean, over the subjects, of how far their imputed h changes. That change is
known for every subject at their own covariates, so at= has to carry it over to the setting.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.estimators.shifts import Shift, ShiftedShares
from marreg.exceptions import InferenceWarning, UnavailableError
from marreg.fitting.laws.discrete_laws import TwoValuedLaw
from marreg.inference.influence import group_totals
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.mmrm.mixed_model import Linearised

_BEYOND_PROBABILITIES = Note(
    "Some values of delta take the probability of a yes among the missing responses below 0 or "
    "above 1, so the estimates there, and any tipping point among them, describe no possible data. "
    "Over visits delta is a change in probability, not in log odds. Use smaller values.",
    InferenceWarning,
)


class Averaging(Protocol):
    @property
    def weights(self) -> Floats:
        """The weights on the cohort's rows, on the scale of the survey weights."""

    def values(self, changes: Floats) -> Floats:
        """Each row's part in the move, per unit of survey weight: its mean plus its influence."""


@dataclass(frozen=True)
class Departure:
    rows: Ints  # those of the cohort that lack the response
    before: Linearised  # their shifts without this departure
    after: Linearised
    averaging: Averaging
    notes: tuple[Note, ...] = ()


def departures(cohort: Cohort, shift: Shift | None) -> Iterator[Departure]:
    """Any reference-based assumption, and then the deltas of a sensitivity analysis."""
    fit, is_set = cohort.fit, cohort.counterfactual is not None
    if fit.assumption is None and shift is None:
        return
    rows = np.flatnonzero(~fit.sample.observed[cohort.subjects])
    shifts = Linearised(np.zeros(len(rows)))
    if fit.assumption is not None:
        before, shifts = shifts, fit.assumption.shifts(fit.model, cohort.subjects[rows], fit.visit)
        yield Departure(rows, before, shifts, _Ancova(cohort) if is_set else _Own(cohort))
    if shift is not None:
        deltas = cohort.of_rows(shift.deltas)[rows]
        shifted = shifts + Linearised(deltas)
        notes = (_BEYOND_PROBABILITIES,) if _is_impossible(cohort, rows, shifted, deltas) else ()
        if is_set:
            shares = ShiftedShares(cohort, shift)
            yield Departure(
                rows, shifts, shifted, _ByStrata(cohort, shares), (*shares.notes, *notes)
            )
        else:
            yield Departure(rows, shifts, shifted, _Own(cohort), notes)


def _is_impossible(cohort: Cohort, rows: Ints, shifted: Linearised, deltas: Floats) -> bool:
    """Whether the raised, or the lowered, yes/no responses of a group average beyond yes or no."""
    law, model = cohort.fit.law, cohort.model
    if not isinstance(law, TwoValuedLaw):
        return False
    forecast = model.forecast(cohort.subjects[rows], len(model.root), cohort.fit.visit)
    means, (low, high) = forecast.mean.values + shifted.values, law.values
    excess = np.column_stack([(deltas < 0) * (low - means), (deltas > 0) * (means - high)])
    return bool((cohort.rows.totals(cohort.rows.weights[rows], excess, rows) > 0).any())


class _Own:
    def __init__(self, cohort: Cohort) -> None:
        self.weights = cohort.rows.weights

    def values(self, changes: Floats) -> Floats:
        return changes


class _ByStrata:
    """The subjects at the setting stand for the target, within the strata of `ShiftedShares`."""

    def __init__(self, cohort: Cohort, shares: ShiftedShares) -> None:
        self._strata, self._size, self._in_target = shares.strata, shares.size, cohort.in_target
        own, at_setting = cohort.rows.weights, cohort.at_setting
        target, seen = (
            np.bincount(self._strata, own * flags, self._size)[self._strata]
            for flags in (self._in_target, at_setting)
        )
        self._is_seen = seen > 0  # elsewhere each subject keeps their own change
        self._shares = np.divide(own * at_setting, seen, out=np.zeros(len(own)), where=seen > 0)
        self.weights = np.where(self._is_seen, self._shares * target, own * self._in_target)
        self._multiples = self.weights / own

    def values(self, changes: Floats) -> Floats:
        means = group_totals(self._shares, changes, self._strata, self._size)[self._strata]
        return self._in_target[:, None] * means + self._multiples[:, None] * (changes - means)


class _Ancova:
    """The changes are regressed on the model's design in each group, and predicted at the setting.

    A contrast of arms is then the coefficient in the regression of the imputed responses.
    """

    def __init__(self, cohort: Cohort) -> None:
        self._own = own = cohort.rows.weights
        self._x, self._at_setting = cohort.model.x[cohort.subjects], cohort.x
        self._in_target, self._groups = cohort.in_target, []
        self._multiples = np.empty(len(own))
        for members in cohort.rows.by_group:
            x, target = self._x[members], (own * self._in_target)[members] @ cohort.x[members]
            gram = x.T @ (own[members, None] * x)
            inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
            if np.linalg.norm(gram @ inverse @ target - target) > 1e-6 * np.linalg.norm(target):
                raise UnavailableError(
                    "a group has no subjects at a setting in at=, so nothing says how many would "
                    "drop out there. For an effect on one arm, select it with where=."
                )
            self._multiples[members] = x @ inverse @ target
            self._groups.append((members, inverse))
        self.weights = own * self._multiples

    def values(self, changes: Floats) -> Floats:
        values = np.empty_like(changes)
        for members, inverse in self._groups:
            x = self._x[members]
            slopes = inverse @ x.T @ (self._own[members, None] * changes[members])
            values[members] = self._multiples[members, None] * (changes[members] - x @ slopes)
            values[members] += self._in_target[members, None] * (self._at_setting[members] @ slopes)
        return values
