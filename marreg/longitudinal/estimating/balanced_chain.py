"""The links of the balanced estimator, and its influence values, carried back link by link."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from marreg._messages import listed
from marreg._notes import Note
from marreg._sorting import rows_by
from marreg._typing import Bools, Floats, Ints
from marreg.estimators.population import Variables
from marreg.exceptions import OverlapWarning
from marreg.fitting.balancing import UNMATCHED_LIMIT, Balanced, CovariateColumns, balance
from marreg.fitting.balancing.term_blocks import TermBlocks
from marreg.longitudinal.estimating.chain import Chain, ChainLink, Step, earlier_measurements
from marreg.longitudinal.estimating.cohort import Cohort

# A chain fits odds at every visit, each for a modest share of dropouts, so it thins sooner than the
# plain model does. The ridge step still balances all the donors.
_ENOUGH_DONORS = 4000


@dataclass(frozen=True)
class GroupBalance:
    number: int
    members: Ints  # among the step's rows
    is_donor: Bools  # of the members
    solution: Balanced

    @cached_property
    def donors(self) -> Ints:
        return self.members[self.is_donor]

    @cached_property
    def recipients(self) -> Ints:
        """Among the members."""
        return np.flatnonzero(~self.is_donor)

    @cached_property
    def recipient_terms(self) -> TermBlocks | None:
        """Kept, since every later visit's influence values pass through this link."""
        basis = self.solution.basis
        return None if basis is None else TermBlocks(basis.on(self.recipients), keep=True)


BalancedLink: TypeAlias = ChainLink[list[GroupBalance]]


def balanced_chain(cohort: Cohort) -> Chain[list[GroupBalance]]:
    return Chain(cohort, _solve)


def step_variables(cohort: Cohort, step: Step) -> Variables:
    """What is balanced: the covariates, the earlier visits and the predicted last response."""
    panel, (earlier, predicted) = cohort.model.panel, earlier_measurements(cohort, step)
    rows = step.rows if cohort.origin is None else cohort.origin[step.rows]
    baseline = {name: values[rows] for name, values in cohort.shared(_baseline).items()}
    visits = {panel.describe(position): values for position, values in enumerate(earlier.T)}
    return baseline | visits | {"(predicted last response)": predicted}


def _baseline(cohort: Cohort) -> Variables:
    return cohort.variables()


def _solve(cohort: Cohort, step: Step) -> tuple[Floats, list[GroupBalance]]:
    model, subjects = cohort.model, cohort.subjects[step.rows]
    columns = list(step_variables(cohort, step).values())
    factors = [c.codes.astype(np.intp) for c in columns if isinstance(c, pd.Categorical)]
    numeric = np.array([c for c in columns if isinstance(c, np.ndarray)])
    # How far later visits moved the prediction. It only sets the ridge penalty.
    surprises = model.predictions(model.features(subjects, len(model.root)), -1) - numeric[-1]
    clusters, groups = model.panel.design.clusters, cohort.groups_of(step.rows)
    by_group = [np.arange(len(subjects))] if groups is None else rows_by(groups)
    odds, found = np.zeros(len(subjects)), []
    for number, members in enumerate(by_group):
        flags = step.is_donor[members]
        if flags.all():
            continue
        solution = balance(
            CovariateColumns(numeric.take(members, axis=1).T, [each[members] for each in factors]),
            flags,
            step.in_target[members],
            step.weights[members],
            surprises[members[flags]],
            None if clusters is None else clusters[subjects[members]],
            enough_donors=_ENOUGH_DONORS,
        )
        odds[members[flags]] = solution.odds
        found.append(GroupBalance(number, members, flags, solution))
    return odds[step.is_donor], found


def carried_back(links: Sequence[BalancedLink], values: Floats, chis: Sequence[Floats]) -> Floats:
    """Each subject's value at the baseline, carried back in place from h at the last donors.

    That value is the estimate plus the subject's influence. At each link it changes as in
    `fitting.balancing.calibration`, with the value so far in the place of h.
    """
    for link, chi in zip(reversed(links), reversed(chis), strict=True):
        step = link.step
        for group in link.solution:
            donors, others = group.donors, group.members[group.recipients]
            rows = step.rows[donors]
            later = values.take(rows, axis=0)
            pattern = group.solution.pattern(later - chi.take(donors, axis=0))
            fitted = pattern.fitted(group.recipients, group.recipient_terms)
            values[step.rows[others]] = chi.take(others, axis=0) + fitted
            corrections = group.solution.odds[:, None] * pattern.left_out
            values[rows] = step.in_target[donors][:, None] * later + corrections
    return values


def overlap_notes(cohort: Cohort, links: Sequence[BalancedLink]) -> list[Note]:
    notes = []
    for link in links:
        shares = {group.number: group.solution.unmatched for group in link.solution}
        concerned = [cohort.labels[k] for k, share in shares.items() if share > UNMATCHED_LIMIT]
        if not concerned:
            continue
        visit = cohort.model.panel.visits[link.step.visit]
        donors, others = {
            "setting": ("has the values in at=", "the subjects"),
            "dropout": (f"stayed until {visit}", "those who were there before"),
            "gap": (f"was seen at {visit}", "those who were still in the study"),
        }[link.step.kind]
        text = (
            f"No subject who {donors} resembles "
            f"{'up to ' if len(concerned) > 1 else ''}{max(shares.values()):.0%} of {others}, so "
            "the estimate leans on the model there (poor overlap). See res.balance(), and narrow "
            "the population with where=."
        )
        named = f" This concerns {listed(concerned, 3)}." if any(concerned) else ""
        notes.append(Note(text + named, OverlapWarning))
    return notes
