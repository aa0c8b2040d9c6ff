"""A quantity and its standard error on bootstrap resamples."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from marreg._notes import reasons
from marreg._parallel import replicate
from marreg._typing import Bools, Floats
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate
from marreg.quantities.recipe import Quantity, Scenario, evaluate, fits_of


@dataclass(frozen=True)
class Replicates:
    values: Floats  # (resamples that worked, q)
    std_errs: Floats
    failures: dict[str, int]  # by reason


def _on_a_resample(
    quantity: Quantity, ratios: Bools, available: Bools, std_errs: Floats, rng: np.random.Generator
) -> Floats:
    """The estimates and their standard errors; those `available` in the sample must be here too."""
    fits = fits_of(quantity)
    drawn = fits[0].sample.design.resample(rng)
    scenario = Scenario(drawn)
    (estimate,) = evaluate(quantity, scenario=scenario)
    if any(fit.theta.converged and not scenario.fit(fit).theta.converged for fit in fits):
        raise ValueError("Least squares did not converge.")
    if np.isnan(estimate.value[available]).any():
        raise ValueError(reasons(estimate.notes))
    if drawn.std_err_ratio is not None:
        variances = (drawn.std_err_ratio * std_errs) ** 2
    else:
        variances = scenario.fit(fits[0]).covariance.variances(estimate)
    values, covariance = estimate.value.copy(), fits[0].covariance
    if covariance.design.imputation_error is not None:
        (original,) = evaluate(quantity)
        errors, of_imputing = _error_of_imputing(original, covariance, rng)
        if drawn.std_err_ratio is None:
            variances = variances + of_imputing
        growth = np.exp(errors[ratios] / original.value[ratios])  # a ratio stays positive
        values[ratios] *= growth
        values[~ratios] += errors[~ratios]
        variances[ratios] *= growth**2
    return np.array([values, np.sqrt(variances)])


def _error_of_imputing(
    estimate: Estimate, covariance: Covariance, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A normal draw of the imputation error that a resample lacks, and of its variance.

    Under a finite-population correction, Rao and Wu's bootstrap shrinks a resample's changes of
    weight, to nothing in a census. No weights can say how the unseen responses differ from their
    imputations, so that error is drawn instead.
    """
    assert covariance.design.imputation_error is not None
    errors, variances = np.zeros((2, len(estimate.value)))
    for rows in covariance.design.imputation_error.roots(estimate):
        errors += rng.standard_normal(len(rows)) @ rows
        variances += np.einsum("ij,ij->j", rows, rows)
    df = covariance.standard_errors(estimate).df
    return errors, variances * special.chdtri(df, rng.random()) / df


def resample(
    quantity: Quantity, ratios: Bools | None, reps: int, rng: Any, n_jobs: int | None
) -> Replicates:
    """The quantity and its standard errors on `reps` bootstrap resamples.

    `ratios` are the components whose intervals are made on the log scale.
    """
    (estimate,), covariance = evaluate(quantity), fits_of(quantity)[0].covariance
    covariance.design.resample(
        np.random.default_rng(0)
    )  # a design that cannot be resampled raises here, once
    std_errs = np.sqrt(covariance.variances(estimate))
    ratios = np.zeros(len(std_errs), bool) if ratios is None else ratios
    run = partial(_on_a_resample, quantity, ratios, ~np.isnan(estimate.value), std_errs)
    outcomes = replicate(run, reps, rng, n_jobs, "bootstrap")
    failures = Counter(outcome.failure for outcome in outcomes if outcome.failure is not None)
    worked = np.array([outcome.value for outcome in outcomes if outcome.value is not None])
    if len(worked) < 2:
        raise ValueError(
            f"{failures.total()} of {reps} resamples failed, most often with "
            f"{failures.most_common(1)[0][0]} Use a simpler model or larger groups."
        )
    return Replicates(worked[:, 0], worked[:, 1], dict(failures.most_common()))
