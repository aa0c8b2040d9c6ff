"""The estimators over visits: whose observed h counts for how much, and for whom it is imputed.

Let chi_l be the imputation from what is known before link l, and W_l the weights after that link.
Then "balanced" is

    sum over links of (W_{l-1} - W_l) chi_l  +  W_last h,

which is the mean of the first chi plus the weighted mean of each later correction to it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.inference.influence import Term
from marreg.longitudinal.estimating.balanced_chain import (
    balanced_chain,
    carried_back,
    overlap_notes,
)
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.estimating.layers import Layer
from marreg.longitudinal.estimating.logistic_chain import (
    LogisticLink,
    leverage_term,
    logistic_chain,
    propensity_terms,
)


class VisitEstimator(Protocol):
    """An estimator at one visit. Its weights are on the scale of the survey weights."""

    @property
    def donor_weights(self) -> Floats | None:
        """The weights of the cohort's respondents; None if their own responses are not used."""

    @property
    def notes(self) -> Sequence[Note]: ...

    def layers(self, mass: Floats) -> Iterator[Layer]:
        """The layers of imputations. `mass` is the divisor of each row's group, (rows,)."""

    def values(self, observed: Floats, chis: Sequence[Floats], kappa: Floats) -> Floats:
        """Each row's influence at fixed parameters, per unit of survey weight, (rows, k).

        `observed` is h, and 0 where it is not seen. `kappa` is the row's group's estimate.
        """

    def terms(self, pulls: Floats) -> list[Term]:
        """Any further influence terms.

        `pulls` are the respondents' shares times h less the estimate, (rows, k).
        """


class ForwardImputation:
    """The mixed model's estimator: a missing response is imputed from the subject's observed ones.

    Under at=, every subject is imputed from the baseline.
    """

    notes = ()

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, is_set = cohort, cohort.counterfactual is not None
        self.donor_weights = None if is_set else cohort.respondents.weights
        self._known = 0 if is_set else len(cohort.model.root)
        self._rows = {0: np.flatnonzero(cohort.in_target)} if is_set else dict(by_stage(cohort))

    def layers(self, mass: Floats) -> Iterator[Layer]:
        cohort = self._cohort
        for stage, rows in self._rows.items():
            forecast = cohort.forecast(rows, self._known)
            yield Layer(rows, cohort.rows.weights[rows] / mass[rows], forecast, stage)

    def values(self, observed: Floats, chis: Sequence[Floats], kappa: Floats) -> Floats:
        for rows, chi in zip(self._rows.values(), chis, strict=True):
            observed[rows] = chi
        return observed - self._cohort.in_target[:, None] * kappa

    def terms(self, pulls: Floats) -> list[Term]:
        return []


def by_stage(cohort: Cohort) -> Iterator[tuple[int, Ints]]:
    """The rows that lack the response, by the number of visits before they left or missed it."""
    rows = np.flatnonzero(~cohort.fit.sample.observed[cohort.subjects])
    stages = np.minimum(cohort.model.panel.stay[cohort.subjects[rows]], cohort.fit.visit)
    for stage in np.flatnonzero(np.bincount(stages)).tolist():
        yield stage, rows[stages == stage]


class ChainedBalancing:
    def __init__(self, cohort: Cohort) -> None:
        self._cohort = cohort
        self.links, weights = cohort.shared(balanced_chain).to_visit(cohort.fit.visit)
        self.donor_weights = weights[cohort.respondents_among_rows]
        self.notes = overlap_notes(cohort, self.links)

    def layers(self, mass: Floats) -> Iterator[Layer]:
        cohort = self._cohort
        for link in self.links:
            step, known = link.step, cohort.model.panel.position(link.step.visit)
            shares = (step.weights * step.in_target - link.outgoing) / mass[step.rows]
            forecast = cohort.forecast(step.rows, known, step.features)
            yield Layer(step.rows, shares, forecast, step.visit)

    def values(self, observed: Floats, chis: Sequence[Floats], kappa: Floats) -> Floats:
        return carried_back(self.links, observed, chis) - self._cohort.in_target[:, None] * kappa

    def terms(self, pulls: Floats) -> list[Term]:
        return []


class WeightedRespondents:
    """The respondents' mean, weighted by a chain of logistic regressions or not at all."""

    notes = ()

    def __init__(self, cohort: Cohort, links: Sequence[LogisticLink], weights: Floats) -> None:
        self._cohort, self._links = cohort, links
        self.donor_weights = weights[cohort.respondents_among_rows]
        self._multiples = cohort.observed * weights / cohort.rows.weights

    def layers(self, mass: Floats) -> Iterator[Layer]:
        return iter(())

    def values(self, observed: Floats, chis: Sequence[Floats], kappa: Floats) -> Floats:
        return self._multiples[:, None] * (observed - kappa)

    def terms(self, pulls: Floats) -> list[Term]:
        if not self._links:
            return []
        leverage = leverage_term(self._cohort, self._links, self.donor_weights, pulls)
        return [*propensity_terms(self._cohort, self._links, pulls), leverage]


def _inverse_probabilities(cohort: Cohort) -> WeightedRespondents:
    links, weights = cohort.shared(logistic_chain).to_visit(cohort.fit.visit)
    return WeightedRespondents(cohort, links, weights[cohort.subjects])


def _completers(cohort: Cohort) -> WeightedRespondents:
    return WeightedRespondents(cohort, [], cohort.rows.weights)


VISIT_ESTIMATORS: dict[str, Callable[[Cohort], VisitEstimator]] = {
    "full": ForwardImputation,
    "ipw": _inverse_probabilities,
    "complete_case": _completers,
    "balanced": ChainedBalancing,
}
