"""Each estimator's distribution of Y, from which quantiles and Gini coefficients are read."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.distribution.atoms import Atoms
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.summands import AtMost
from marreg.estimators.expectation import expectations
from marreg.estimators.weights import EstimatorWeights
from marreg.fitting.laws.response_law import Imputation
from marreg.inference.influence import Estimate


def from_mixtures(
    estimators: Sequence[EstimatorWeights | Estimate],
    compute: Callable[[EstimatorWeights, Mixture], Estimate],
) -> list[Estimate]:
    """`compute` for each estimator. An `Estimate` among them is passed through."""
    return [
        compute(each, each.population.fit.law.mixture(_imputation(each)))
        if isinstance(each, EstimatorWeights)
        else each
        for each in estimators
    ]


def _imputation(weights: EstimatorWeights) -> Imputation:
    """Estimators on the same rows share their sorting."""
    population = weights.population
    is_shifted = weights.pairs is not population.pairs
    pairs = SortedPairs(weights.pairs) if is_shifted else population.sorted_pairs

    def observed() -> Atoms:
        shares, values = sum(each for _, each in weights.direct), population.responses
        return Atoms(values, np.broadcast_to(shares, len(values)), population.respondents.groups)

    def means() -> Iterator[Floats]:
        # Under at=, a sensitivity analysis has every row twice.
        shape, each = (-1, len(population.observed)), [weights, *weights.through_full]
        fitted = np.vstack([w.pairs.fitted.reshape(shape) for w in each])
        return (fitted[:, rows].ravel() for rows in population.rows.by_group)

    def cdf(points: Floats) -> Floats:
        (shares,) = expectations(AtMost(points, population.rows.groups), [weights])
        return shares.value.reshape(points.shape)

    return Imputation(pairs, weights.double_sum, observed, _atoms(weights), means, cdf)


def _atoms(weights: EstimatorWeights) -> Atoms | None:
    values, groups = weights.population.responses, weights.population.respondents.groups
    if not weights.direct or len(values) == 0:
        return None
    if weights.deltas is None:
        return Atoms(values, weights.direct[0][1], groups, weights.population.sorted_responses)
    return Atoms(
        np.concatenate([weights.responses(shifted) for shifted, _ in weights.direct]),
        np.concatenate([shares for _, shares in weights.direct]),
        None if groups is None else np.tile(groups, len(weights.direct)),
    )
