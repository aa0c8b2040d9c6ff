"""An estimator's sum of h, before it is added up over the rows."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.summands import Summand
from marreg.estimators.expectation import on_responses, shifted_versions
from marreg.estimators.weights import EstimatorWeights, SequentialWeights


@dataclass(frozen=True)
class Imputations:
    """The imputed values of h, row by row. Each array is (rows, k)."""

    weighted: Floats  # A_i chi_i, over all the versions of a row in a sensitivity analysis
    chi: Floats | None = None  # over visits, a row has one for each visit instead


def row_weights(weights: EstimatorWeights) -> Floats:
    """The total weight of each of the population's rows, observed and imputed."""
    population = weights.population
    if weights.definition.imputes:
        return population.rows.shares(weights.mass)
    total = np.zeros(len(population.observed))
    total[population.respondents_among_rows] = np.sum([w for _, w in weights.direct], axis=0)
    return total


def kept_values(h: Summand, weights: EstimatorWeights) -> list[tuple[Floats, Floats]]:
    """For each version of the respondents, their weights and their h, which has one component."""
    if not weights.direct:
        return []
    observed = {0: on_responses(h, weights, 0)} | shifted_versions(h, weights)[0]
    return [(shares, observed[version](slice(None))[:, 0]) for version, shares in weights.direct]


def imputations(
    h: Summand, weights: EstimatorWeights, origin: Floats | None = None
) -> Imputations | None:
    """The imputations of h(X, Y), or of h(X, Y - origin); None if the estimator has none."""
    if isinstance(weights, SequentialWeights):
        totals = weights.imputed_totals(h, origin)
        return None if totals is None else Imputations(totals)
    law, size = weights.population.fit.law, len(weights.population.observed)
    found = None
    for each, sign in zip([weights, *weights.through_full], (1, 1, -1), strict=False):
        if each.double_sum is None:
            continue
        pairs, rows = each.pairs, each.double_sum.rows
        if origin is not None:
            pairs = law.shifted(pairs, -np.resize(origin, len(rows)))
        on_pairs = each.shifted_shares.repeated(h) if each.shifted_shares else h
        chi = law.sums(on_pairs, pairs, [each.double_sum])[0].chi(slice(0, len(rows)))
        weighted = sign * (rows[:, None] * chi).reshape(-1, size, h.width).sum(axis=0)
        found = (
            Imputations(weighted, chi[:size])
            if found is None
            else Imputations(found.weighted + weighted, found.chi)
        )
    return found
