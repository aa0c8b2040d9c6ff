"""Sequential weights for dropout: at each visit, those who stay stand for those who leave.

Each link weights its donors to stand for its other subjects, on what was known before it:

- under at=, the subjects who have those values stand for the whole target;
- before each visit, of those who were seen at the one before, the ones who stay stand for all;
- at the visit of interest, those who are seen stand for those who miss it and return.

A subject who is in a gap is known to return, and so skips the next link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeAlias, TypeVar

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.longitudinal.estimating.cohort import Cohort

# A donor's weight stays above this share of what it was, as the next link divides by it.
_LEAST_SHARE = 1e-6

StepKind: TypeAlias = Literal["setting", "dropout", "gap"]
Solution = TypeVar("Solution")


@dataclass(frozen=True)
class Step:
    """Who is to be weighted to resemble whom. The arrays are on the step's own rows."""

    kind: StepKind
    visit: int  # the first one whose response is not yet known
    rows: Ints  # among the cohort's
    is_donor: Bools
    in_target: Bools
    weights: Floats  # as the earlier links left them
    features: Floats  # what is known before the step, from which every later visit is forecast


@dataclass(frozen=True)
class ChainLink(Generic[Solution]):
    step: Step
    outgoing: Floats  # the weights after it, which are 0 for a subject who is no donor
    solution: Solution


class Chain(Generic[Solution]):
    """The chain of weights, whose links are solved as needed. `solve` gives the donors' odds."""

    def __init__(
        self, cohort: Cohort, solve: Callable[[Cohort, Step], tuple[Floats, Solution]]
    ) -> None:
        self._cohort, self._solve = cohort, solve
        self._links: dict[tuple[StepKind, int], ChainLink[Solution] | None] = {}

    def to_visit(self, visit: int) -> tuple[list[ChainLink[Solution]], Floats]:
        """The links, and the weights of the cohort's rows after them."""
        weights, links = np.array(self._cohort.rows.weights), []
        dropouts: list[tuple[StepKind, int]] = [("dropout", each) for each in range(visit + 1)]
        for key in (("setting", 0), *dropouts, ("gap", visit)):
            if key not in self._links:
                self._links[key] = self._link(*key, weights)
            if (link := self._links[key]) is not None:
                weights[link.step.rows] = link.outgoing
                links.append(link)
        return links, weights

    def _link(self, kind: StepKind, visit: int, weights: Floats) -> ChainLink[Solution] | None:
        cohort, panel = self._cohort, self._cohort.model.panel
        stays = panel.stay[cohort.subjects] > visit
        if kind == "setting":
            rows, is_donor = np.arange(len(stays)), cohort.at_setting
        elif kind == "dropout":
            was_seen = panel.seen[:, visit - 1][cohort.subjects] if visit else True
            rows, is_donor = np.flatnonzero(cohort.at_setting & was_seen), stays
        else:
            rows = np.flatnonzero(cohort.at_setting & stays)
            is_donor = panel.seen[:, visit][cohort.subjects]
        if (is_donor := is_donor[rows]).all():
            return None
        in_target = cohort.in_target > 0 if kind == "setting" else np.ones(len(rows), bool)
        features = cohort.features(rows, panel.position(visit))
        step = Step(kind, visit, rows, is_donor, in_target, weights[rows], features)
        odds, solution = self._solve(cohort, step)
        multiples = np.zeros(len(rows))
        multiples[is_donor] = np.maximum(in_target[is_donor] + odds, _LEAST_SHARE)
        return ChainLink(step, step.weights * multiples, solution)


def earlier_measurements(cohort: Cohort, step: Step) -> tuple[Floats, Floats]:
    """The measurements before the step, (rows, known), and the last response as they predict it.

    A gap is filled from what was seen before the step. Later visits would tell who stays.
    """
    model, subjects = cohort.model, cohort.subjects[step.rows]
    known, features = model.panel.position(step.visit), step.features
    earlier = model.panel.measurements[:, :known].take(subjects, axis=0)
    if model.has_gaps.any():
        earlier = np.where(np.isnan(earlier), model.predictions(features, slice(known)), earlier)
    return earlier, model.predictions(features, -1)
