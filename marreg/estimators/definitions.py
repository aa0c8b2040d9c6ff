"""Every estimator, defined once: how it weighs observed and imputed values of h.

With b_i the survey weights, Z_i the indicator of a response and chi_i the imputed h, each is

    sum_i b_i [Z_i (1 + odds_i) h(X_i, Y_i) + a_i chi_i] / sum_i b_i.

A respondent stands for itself and, by its odds of nonresponse, for rows without a response.
Imputation takes up the rest, a_i = 1 - Z_i (1 + odds_i). Full imputation has no first term.
"""

from collections.abc import Callable
from dataclasses import dataclass

from marreg.estimators.population import Population
from marreg.estimators.respondent_weighting import RespondentWeighting, by_propensity


@dataclass(frozen=True)
class EstimatorDefinition:
    title: str
    assumes: str
    keeps_responses: bool = True  # False where even the observed ones are replaced
    imputes: bool = True  # False for a_i = 0
    weighting: Callable[[Population], RespondentWeighting] | None = None  # None for odds of 0
    centred: bool = True  # whether the residuals get the empirical-likelihood weights
    is_ratio: bool = False  # divided by the sum of b_i Z_i (1 + odds_i) instead
    between: tuple[str, str] | None = None  # no weights of its own: see `adaptive`


_MODEL = (
    "responses missing at random, the right mean function, and errors independent of the covariates"
)
_PROPENSITY = "responses missing at random, and the right propensity model"
_EITHER = "responses missing at random, and either the regression or the propensity model right"

ESTIMATORS = {
    # (1.2) of the paper
    "full": EstimatorDefinition("full imputation", _MODEL, keeps_responses=False),
    # (1.1)
    "unweighted": EstimatorDefinition(
        "unweighted full imputation", _MODEL, keeps_responses=False, centred=False
    ),
    "partial": EstimatorDefinition("partial imputation", _MODEL),
    "partial_unweighted": EstimatorDefinition(
        "unweighted partial imputation", _MODEL, centred=False
    ),
    "ipw": EstimatorDefinition(
        "inverse probability weighting", _PROPENSITY, imputes=False, weighting=by_propensity
    ),
    "hajek": EstimatorDefinition(
        "normalised weighting (Hajek)",
        _PROPENSITY,
        imputes=False,
        weighting=by_propensity,
        is_ratio=True,
    ),
    "aipw": EstimatorDefinition("doubly robust (AIPW)", _EITHER, weighting=by_propensity),
    "complete_case": EstimatorDefinition(
        "complete cases",
        "responses missing completely at random, whatever the covariates",
        imputes=False,
        is_ratio=True,
    ),
    "adaptive": EstimatorDefinition("adaptive", _EITHER, between=("full", "aipw")),
}
