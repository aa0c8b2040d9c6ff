"""A quantity and its standard error on bootstrap resamples."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from marreg._notes import reasons
from marreg._parallel import replicate
from marreg._typing import Bools, Floats
from marreg.quantities.recipe import Quantity, Scenario, evaluate, fits_of


@dataclass(frozen=True)
class Replicates:
    values: Floats  # (resamples that worked, q)
    std_errs: Floats
    failures: dict[str, int]  # by reason


def _on_a_resample(
    quantity: Quantity, available: Bools, std_errs: Floats, rng: np.random.Generator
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
        return np.array([estimate.value, drawn.std_err_ratio * std_errs])
    return np.array([estimate.value, np.sqrt(scenario.fit(fits[0]).covariance.variances(estimate))])


def resample(quantity: Quantity, reps: int, rng: Any, n_jobs: int | None) -> Replicates:
    (estimate,), covariance = evaluate(quantity), fits_of(quantity)[0].covariance
    covariance.design.resample(np.random.default_rng(0))  # a design that cannot says so once
    std_errs = np.sqrt(covariance.variances(estimate))
    run = partial(_on_a_resample, quantity, ~np.isnan(estimate.value), std_errs)
    outcomes = replicate(run, reps, rng, n_jobs, "bootstrap")
    failures = Counter(outcome.failure for outcome in outcomes if outcome.failure is not None)
    worked = np.array([outcome.value for outcome in outcomes if outcome.value is not None])
    if len(worked) < 2:
        raise ValueError(
            f"{failures.total()} of {reps} resamples failed, most often with "
            f"{failures.most_common(1)[0][0]} Use a simpler model or larger groups."
        )
    return Replicates(worked[:, 0], worked[:, 1], dict(failures.most_common()))
