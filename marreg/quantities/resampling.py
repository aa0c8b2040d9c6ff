"""A quantity and its standard error on bootstrap resamples."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marreg._parallel import replicate
from marreg._typing import Floats, Ints
from marreg.inference.covariance import Covariance
from marreg.quantities.evaluation import own_estimate
from marreg.quantities.recipe import AS_OBSERVED, Quantity, Scenario


@dataclass(frozen=True)
class Replicates:
    values: Floats  # (resamples that worked, q)
    std_errs: Floats
    failures: dict[str, int]  # by reason


@dataclass(frozen=True)
class _Resampler:
    quantity: Quantity
    covariance: Covariance
    available: np.ndarray  # which components the original estimate has

    def __call__(self, rng: np.random.Generator) -> Floats:
        rows, clusters = self._draw(rng)
        scenario, covariance = (
            Scenario(rows, clusters),
            Covariance(self.covariance.cov_type, clusters),
        )
        estimate = own_estimate(self.quantity, scenario, covariance)
        for fit in {leaf.population.fit for leaf in self.quantity.leaves}:
            if fit.theta.converged and not scenario.fit(fit).theta.converged:
                raise ValueError("Least squares did not converge.")
        if np.isnan(estimate.value[self.available]).any():
            raise ValueError(" ".join(note.text for note in estimate.notes))
        return np.array([estimate.value, np.sqrt(covariance.variances(estimate))])

    def _draw(self, rng: np.random.Generator) -> tuple[Ints, Ints | None]:
        count = self.covariance.n_clusters
        if count is None:
            size = len(self.quantity.leaves[0].population.fit.sample)
            return rng.integers(size, size=size), None
        # A cluster that is drawn twice counts as two.
        drawn = [self._members[cluster] for cluster in rng.integers(count, size=count)]
        return np.concatenate(drawn), np.repeat(np.arange(count), [len(rows) for rows in drawn])

    @cached_property
    def _members(self) -> list[Ints]:
        clusters = self.covariance.clusters
        assert clusters is not None
        return np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])


def resample(
    quantity: Quantity, covariance: Covariance, reps: int, rng: Any, n_jobs: int | None
) -> Replicates:
    available = ~np.isnan(own_estimate(quantity, AS_OBSERVED, covariance).value)
    outcomes = replicate(
        _Resampler(quantity, covariance, available), reps, rng, n_jobs, "bootstrap"
    )
    failures = Counter(outcome.failure for outcome in outcomes if outcome.failure is not None)
    worked = np.array([outcome.value for outcome in outcomes if outcome.value is not None])
    if len(worked) < 2:
        raise ValueError(
            f"{failures.total()} of {reps} resamples failed, most often with "
            f"{failures.most_common(1)[0][0]} Use a simpler model or larger groups."
        )
    return Replicates(worked[:, 0], worked[:, 1], dict(failures.most_common()))
