"""Every estimator, defined once: how it weighs observed and imputed values of h.

With b_i the survey weights, Z_i the indicator of a response and chi_i the imputed h, each is

    sum_i b_i [Z_i (1 + odds_i) h(X_i, Y_i) + a_i chi_i] / sum_i b_i.

A respondent stands for itself and, by its odds of nonresponse, for rows without a response.
Imputation takes up the rest, a_i = 1 - Z_i (1 + odds_i). Full imputation has no first term.
"""

from collections.abc import Callable
from dataclasses import dataclass

from marreg.estimators.balanced import BalancingOdds
from marreg.estimators.population import Population
from marreg.estimators.respondent_weighting import RespondentWeighting, by_propensity


@dataclass(frozen=True)
class EstimatorDefinition:
    title: str
    keeps_responses: bool = True  # False where even the observed ones are replaced
    imputes: bool = True  # False for a_i = 0
    weighting: Callable[[Population], RespondentWeighting] | None = None  # None for odds of 0
    centred: bool = True  # whether the residuals get the empirical-likelihood weights
    is_ratio: bool = False  # divided by the sum of b_i Z_i (1 + odds_i) instead
    takes_donors: bool = False  # whether it can reweight respondents to a setting of at=
    rearranges: bool = False  # whether its shares are kept within 0 and 1, and its cdf is sorted
    spans_heaps: bool = False  # whether a quantile's interval holds Woodruff's on rounded data
    bandwidth_from_respondents: bool = False  # a quantile's, from the group's own count of them
    # The most by which HC3 inflates its residuals on average; None for no limit.
    most_inflation: float | None = None
    is_cautioned: bool = True  # False where its own notes say when it rests on the model
    between: tuple[str, str] | None = None  # no weights of its own: see `adaptive`


ESTIMATORS = {
    # (1.2) of the paper
    "full": EstimatorDefinition("full imputation", keeps_responses=False),
    # (1.1)
    "unweighted": EstimatorDefinition(
        "unweighted full imputation", keeps_responses=False, centred=False
    ),
    "partial": EstimatorDefinition("partial imputation"),
    "partial_unweighted": EstimatorDefinition("unweighted partial imputation", centred=False),
    "ipw": EstimatorDefinition(
        "inverse probability weighting", imputes=False, weighting=by_propensity
    ),
    "hajek": EstimatorDefinition(
        "normalised weighting (Hajek)",
        imputes=False,
        weighting=by_propensity,
        is_ratio=True,
    ),
    "aipw": EstimatorDefinition("doubly robust (AIPW)", weighting=by_propensity),
    "complete_case": EstimatorDefinition(
        "complete cases",
        imputes=False,
        is_ratio=True,
    ),
    "adaptive": EstimatorDefinition("adaptive", between=("full", "aipw")),
    "balanced": EstimatorDefinition(
        "balanced",
        weighting=BalancingOdds,
        takes_donors=True,
        rearranges=True,
        spans_heaps=True,
        bandwidth_from_respondents=True,
        # A donor's residual is already left out of a fit, so HC3 is only a margin for long tails.
        # Without a limit, that margin would grow with the number of parameters.
        most_inflation=0.05,
        is_cautioned=False,
    ),
}
