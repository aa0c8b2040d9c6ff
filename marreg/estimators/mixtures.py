"""Each estimator's distribution of Y, from which quantiles and Gini coefficients are read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.distribution.atoms import Atoms
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.distribution.scaled_pairs import sort_pairs
from marreg.double_sum.summands import AtMost
from marreg.estimators.expectation import expectations
from marreg.estimators.shifts import side_by_side
from marreg.estimators.weights import EstimatorWeights, SequentialWeights
from marreg.fitting.laws.response_law import Imputation
from marreg.inference.influence import Estimate


def from_mixtures(
    estimators: Sequence[EstimatorWeights | Estimate],
    compute: Callable[[EstimatorWeights, Mixture], Estimate],
) -> list[Estimate]:
    """The result of `compute` for each estimator. An `Estimate` among them is passed through."""
    return [
        compute(each, mixture_of(each)) if isinstance(each, EstimatorWeights) else each
        for each in estimators
    ]


def mixture_of(weights: EstimatorWeights) -> Mixture:
    if isinstance(weights, SequentialWeights):
        return weights.mixture()
    return weights.population.fit.law.mixture(_imputation(weights))


def _imputation(weights: EstimatorWeights) -> Imputation:
    """The imputed part of an estimator's distribution.

    Estimators on the same rows share their sorting.
    """
    population = weights.population
    imputed, weighting = weights.pairs, weights.double_sum
    if weights.through_full and population.fit.law.shifts_responses:
        # This estimator imputes nothing, so the shift moves it as much as it moves full imputation.
        shifted, plain = weights.through_full
        assert weighting is None and plain.double_sum is not None
        imputed, shares = side_by_side(shifted.pairs, plain.pairs), plain.double_sum.rows
        weighting = replace(plain.double_sum, rows=np.concatenate([shares, -shares]))
    pairs = population.sorted_pairs if imputed is population.pairs else sort_pairs(imputed)

    def observed() -> Atoms:
        shares, values = sum(each for _, each in weights.direct), population.responses
        return Atoms(values, np.broadcast_to(shares, len(values)), population.respondents.groups)

    def means() -> Iterator[Floats]:
        # A sensitivity analysis may have several versions of every row.
        shape, each = (-1, len(population.observed)), [weights, *weights.through_full]
        fitted = np.vstack([w.pairs.fitted.reshape(shape) for w in each])
        for (
            counts
        ) in weights.shifted_counts.values():  # observed counts reach further than the family's
            fitted = np.vstack([fitted, fitted[0], fitted[0]])
            fitted[-2:, counts.rows] = counts.ranges
        return (fitted[:, rows].ravel() for rows in population.rows.by_group)

    def cdf(points: Floats) -> Floats:
        (shares,) = expectations(AtMost(points, population.rows.groups), [weights])
        return shares.value.reshape(points.shape)

    return Imputation(pairs, weighting, observed, _atoms(weights), means, cdf)


def _atoms(weights: EstimatorWeights) -> Atoms | None:
    values, groups = weights.population.responses, weights.population.respondents.groups
    if not weights.direct or len(values) == 0:
        return None
    if weights.deltas is None:
        return Atoms(values, weights.direct[0][1], groups, weights.population.sorted_responses)
    return Atoms(
        np.concatenate([weights.responses(version) for version, _ in weights.direct]),
        np.concatenate([shares for _, shares in weights.direct]),
        None if groups is None else np.tile(groups, len(weights.direct)),
    )
