"""Following a recipe with the estimators asked for, the adaptive one included."""

from collections.abc import Sequence

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.interface import NotFiniteError
from marreg.estimators.adaptive import adapt, threshold
from marreg.estimators.definitions import ESTIMATORS, FULLY_IMPUTED
from marreg.fitting.fit import Fit
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, stacked
from marreg.quantities.recipe import OWN_EFFICIENT, OWN_ROBUST, Quantity, Scenario, Stacked


def own_estimate(quantity: Quantity, scenario: Scenario, covariance: Covariance) -> Estimate:
    """With the estimator that each part was asked for."""
    if all(leaf.estimator != "adaptive" for leaf in quantity.leaves):
        return evaluate(quantity, scenario, [OWN_EFFICIENT])[0]
    return _adapted(quantity, scenario, covariance, [OWN_EFFICIENT, OWN_ROBUST])


def all_estimates(
    quantity: Quantity, scenario: Scenario, covariance: Covariance
) -> dict[str, Estimate]:
    """With every estimator that applies."""
    counterfactual = is_counterfactual(quantity)
    names = FULLY_IMPUTED if counterfactual else ESTIMATORS
    estimates = dict(zip(names, evaluate(quantity, scenario, names), strict=True))
    if not counterfactual:
        estimates["adaptive"] = _adapted(quantity, scenario, covariance, ["full", "aipw"])
    return estimates


def is_counterfactual(quantity: Quantity) -> bool:
    return any(leaf.population.counterfactual is not None for leaf in quantity.leaves)


def fits_of(quantity: Quantity) -> list[Fit]:
    return list(dict.fromkeys(leaf.population.fit for leaf in quantity.leaves))


def evaluate(quantity: Quantity, scenario: Scenario, estimators: Sequence[str]) -> list[Estimate]:
    try:
        return quantity.evaluate(scenario, estimators)
    except NotFiniteError as error:
        raise ValueError(
            f"h is NaN or infinite at {100 * error.share:.2g}% of the imputed responses, which "
            "are fitted values plus residuals and can leave the range of the data. If h needs "
            "y > 0, model log y instead: np.log(y) ~ ..."
        ) from None


def _adapted(
    quantity: Quantity, scenario: Scenario, covariance: Covariance, ends: Sequence[str]
) -> Estimate:
    efficient, robust, thresholds = _ends(quantity, scenario, ends)
    return adapt(efficient, robust, covariance, thresholds)


def _ends(
    quantity: Quantity, scenario: Scenario, ends: Sequence[str]
) -> tuple[Estimate, Estimate, Floats]:
    """The two estimates and the thresholds. In a stack, each part keeps its own model's."""
    fits = fits_of(quantity)
    if len(fits) > 1 and isinstance(quantity, Stacked):
        parts = [_ends(part, scenario, ends) for part in quantity.parts]
        efficients, robusts, thresholds = zip(*parts, strict=True)
        return stacked(efficients), stacked(robusts), np.concatenate(thresholds)
    efficient, robust = evaluate(quantity, scenario, ends)
    smallest = min(threshold(scenario.fit(fit)) for fit in fits)
    return efficient, robust, np.full(len(robust.value), smallest)
