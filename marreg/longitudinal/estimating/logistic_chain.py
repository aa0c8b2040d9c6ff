"""The links of inverse probability weighting: logistic regressions for who goes on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from marreg._typing import Floats, Rows
from marreg.exceptions import UnavailableError
from marreg.fitting.propensity import Propensity, estimate_propensity
from marreg.fitting.sample import Sample
from marreg.inference.influence import Subset, Term, group_totals
from marreg.inference.sampling_design import IndependentRows
from marreg.least_squares.curve import LinearCurve
from marreg.longitudinal.estimating.chain import Chain, ChainLink, Step
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.mmrm.panel import Panel

LogisticLink: TypeAlias = ChainLink[Propensity]

_MOST_LEVERAGE = 0.9  # a subject who determines a coefficient alone has a leverage of 1


def logistic_chain(cohort: Cohort) -> Chain[Propensity]:
    """The chain of logistic regressions, on all subjects whatever the groups."""
    if cohort.target is not None:
        raise UnavailableError("its weights cannot carry one arm over to the subjects of another.")
    return Chain(replace(cohort, codes=None, n_groups=1, across_visits={}), _solve)


def _solve(cohort: Cohort, step: Step) -> tuple[Floats, Propensity]:
    """A link's logistic regression, on the covariates and the latest measurements only.

    A few dropouts could not support more.
    """
    panel = cohort.model.panel
    covariates = np.column_stack([cohort.x[step.rows], *_latest(panel, step)])
    covariates = covariates[:, np.ptp(covariates, axis=0) > 1e-10 * np.abs(covariates).max(axis=0)]
    if not covariates.size:  # the regression adds a constant of its own
        covariates = np.zeros((len(step.rows), 1))
    weights, design = cohort.rows.weights[step.rows], IndependentRows(len(step.rows))
    goes_on = np.where(step.is_donor, 1.0, np.nan)
    sample = Sample(
        LinearCurve(covariates), goes_on, step.is_donor, weights, design, covariates.copy, None
    )
    try:
        propensity = estimate_propensity(sample)
    except UnavailableError:
        donors = "have the values in at=" if step.kind == "setting" else "go on"
        when = "the baseline" if step.kind == "setting" else panel.visits[step.visit]
        raise UnavailableError(
            f"at {when} the logistic regression separates the subjects who {donors} from some of "
            "the others, so there is no overlap to weight by."
        ) from None
    return 1 / propensity.probability[step.is_donor] - 1, propensity


def _latest(panel: Panel, step: Step) -> Iterator[Floats]:
    """Each variable's last value before the step. A subject who has none gets the others' mean."""
    earlier = panel.measurements[step.rows, : panel.position(step.visit)]
    width = len(panel.variables)
    for variable in range(width if step.visit else 0):
        latest = pd.DataFrame(earlier[:, variable::width]).ffill(axis=1).iloc[:, -1]
        yield latest.fillna(latest.mean()).fillna(0.0).to_numpy()


def propensity_terms(cohort: Cohort, links: Sequence[LogisticLink], pulls: Floats) -> list[Term]:
    """What estimating the links adds. `pulls` are the final shares times h less its mean.

    A final weight has the slope -(1 - probability) in the log odds of each link that it passed.
    """
    by_subject = np.zeros((cohort.fit.nobs, pulls.shape[1]))
    by_subject[cohort.subjects] = pulls
    return [_term(cohort, link, by_subject[link.step.rows]) for link in links]


def leverage_term(
    cohort: Cohort, links: Sequence[LogisticLink], weights: Floats, pulls: Floats
) -> Term:
    """The small-sample correction of each respondent's own term, as if they were left out.

    A respondent with a large final weight draws the mean to themselves, which hides part of their
    residual. They also dominate the slopes of `propensity_terms`, which then cancel more of it.
    """
    respondents, among_rows = cohort.respondents, cohort.respondents_among_rows
    before, after = (
        each / respondents.per_member(respondents.totals(each, np.ones(len(each))))
        for each in (respondents.weights, weights)
    )
    cancelled = np.zeros(cohort.fit.nobs)
    for link in links:
        distances, enlarged = _leave_one_out(cohort, link)
        cancelled[link.step.rows] += enlarged * (1 - link.solution.probability) * distances
    hidden = cancelled[cohort.subjects]
    hidden[among_rows] += (after - before) / (1 - after.clip(max=_MOST_LEVERAGE))
    table = cohort.fit.nobs * hidden[:, None] * pulls
    return Term(cohort.rows.subset, lambda i, corrected: corrected * table[i], cohort.rows.groups)


def _leave_one_out(cohort: Cohort, link: LogisticLink) -> tuple[Floats, Floats]:
    """Each row's x' (X'WX)^-1 x, and its score divided by one minus its leverage."""
    logistic, chances = link.solution.logistic, link.solution.probability
    assert logistic is not None
    design, weights = logistic.design, cohort.model.panel.unit_weights[link.step.rows]
    distances = np.einsum("ij,ij->i", design @ logistic.inverse_information, design) / len(design)
    leverage = weights / weights.mean() * chances * (1 - chances) * distances
    return distances, logistic.score / (1 - leverage.clip(max=_MOST_LEVERAGE))


def _term(cohort: Cohort, link: LogisticLink, pulls: Floats) -> Term:
    rows, logistic, nobs = link.step.rows, link.solution.logistic, cohort.fit.nobs
    assert logistic is not None
    groups = None if cohort.codes is None else cohort.codes[rows].clip(0)
    design = logistic.design
    leaving = 1 - link.solution.probability
    totals = [group_totals(-leaving * each, design, groups, cohort.n_groups) for each in pulls.T]
    gradient = np.stack(totals, axis=1).reshape(-1, design.shape[1])
    slopes = logistic.inverse_information @ gradient.T * nobs / len(rows)
    _, enlarged = _leave_one_out(cohort, link)

    def values(i: Rows, corrected: bool) -> Floats:
        return (enlarged if corrected else logistic.score)[i, None] * (design[i] @ slopes)

    return Term(Subset(nobs, rows), values)
