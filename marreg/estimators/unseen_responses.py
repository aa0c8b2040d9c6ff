"""An estimator's error against the sample with all its responses, psi - phi.

Only a design with a finite-population correction needs it; `inference.imputation_error` says why.
Here phi_i = h(X_i, Y_i) - kappa. So psi - phi is known for a respondent, and for any other row it
is about minus the unseen residual of h. Each respondent shows that too, as if it had not responded,
for as many rows as its odds say.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.interface import DoubleSum, Weighting
from marreg.double_sum.summands import AtMost, Summand
from marreg.estimators.population import Members, Population
from marreg.estimators.respondent_weighting import LogisticOdds
from marreg.estimators.weights import EstimatorWeights
from marreg.exceptions import InferenceWarning, UnavailableError
from marreg.inference.imputation_error import Combination, WithImputationError
from marreg.inference.influence import LinearTerm, Term, TermSum

OnMembers: TypeAlias = Callable[[Rows], Floats]  # (b, k) values, on a block of rows or respondents

_SMALL_FRACTION = 0.05  # below which textbooks ignore the correction
_NO_RESPONDENT = Note(
    "A group has no response, so nothing measures how far its own responses lie from their "
    "imputations. With a finite-population correction, its standard error is then too small. "
    "Merge groups, or leave out the correction.",
    InferenceWarning,
)
_CENSUS_OF_RESPONDENTS = Note(
    '"complete_case" describes the respondents alone, and a census leaves no error about them, so '
    'its interval has no width. To allow for the missing responses, use estimator="balanced".',
    InferenceWarning,
)


def with_imputation_error(
    psi: TermSum,
    weights: EstimatorWeights,
    h: Summand,
    kappa: Floats,
    sums: DoubleSum | None,
    seen: OnMembers,
    h_residual: OnMembers,
    of_odds: Sequence[Term],
) -> WithImputationError:
    """psi with its imputation error, psi - phi.

    `seen` is the respondents' h, and `of_odds` the terms of psi that come from estimating the odds.
    """
    population, definition = weights.population, weights.definition
    rows, respondents = population.rows, population.respondents
    if not definition.imputes and weights.weighting is None:  # about the respondents alone
        return WithImputationError(psi, {})
    if population.counterfactual is not None:
        chi = _unshifted_chi(h, weights) if sums is None else sums.chi
        return _against_covariates(psi, weights, lambda i: chi(i) - rows.per_member(kappa, i))

    def deviations(j: Rows) -> Floats:
        return seen(j) - respondents.per_member(kappa, j)

    if weights.weighting is not None or sums is None:
        return _against_responses(psi, weights, deviations, h_residual, of_odds)
    shifts_respondents = weights.deltas is not None and definition.keeps_responses
    chi = _unshifted_chi(h, weights) if shifts_respondents else sums.chi
    among_rows = population.respondents_among_rows
    return _against_responses(psi, weights, deviations, lambda j: seen(j) - chi(among_rows[j]), ())


def _unshifted_chi(h: Summand, weights: EstimatorWeights) -> OnMembers:
    population, law = weights.population, weights.population.fit.law
    h = replace(h, sorted_pairs=None) if isinstance(h, AtMost) else h
    every_row = Weighting(population.rows.shares(weights.mass), law.masses)
    return law.sums(h, population.pairs, [every_row])[0].chi


def _against_responses(
    psi: TermSum,
    weights: EstimatorWeights,
    deviations: OnMembers,
    h_residual: OnMembers,
    of_odds: Sequence[Term | LinearTerm],
) -> WithImputationError:
    """psi with its error against the complete sample.

    `deviations` are the respondents' h - kappa.
    """
    population = weights.population
    observed, root = population.fit.sample.observed.astype(float), np.sqrt(_odds(weights))
    phi = _in_own_group(population.respondents, weights, deviations, psi.shape)
    answered: Combination = [(observed, psi), (-observed, phi)]
    withheld = []
    if root.any():
        withheld.append(
            (-root, _in_own_group(population.respondents, weights, h_residual, psi.shape))
        )
        if of_odds:  # which would be -1 / odds times as large, had the row not responded
            inverse = np.divide(1, root, out=np.zeros(len(root)), where=root > 0)
            withheld.append((-inverse, TermSum(of_odds, psi.shape)))

    # This rotation keeps every row's sum of squares. For an estimator that weights by the chances
    # of response it leaves nothing in the second view.
    def rotated(first: float, second: float) -> Combination:
        pairs = ((first, answered), (second, withheld))
        return [(by * scale, each) for by, parts in pairs for scale, each in parts]

    seen, unseen = np.sqrt([observed.mean(), 1 - observed.mean()])
    return WithImputationError(
        psi, {"response": rotated(unseen, -seen), "model": rotated(seen, unseen)}
    )


def _against_covariates(
    psi: TermSum, weights: EstimatorWeights, deviations: OnMembers
) -> WithImputationError:
    """psi with its error under at=, where phi is `deviations`, chi - kappa.

    Even a census sees no row at two settings.

    The variance of an effect in a census is then Neyman's.
    """
    population, ones = weights.population, np.ones(weights.population.fit.nobs)
    phi = _in_own_group(population.rows, weights, deviations, psi.shape)
    in_target = ones if population.target is None else population.target.astype(float)
    return WithImputationError(psi, {"model": [(ones, psi), (-in_target, phi)]})


def unmeasured_groups(weights: EstimatorWeights) -> list[Note]:
    """Warnings for the groups whose standard error omits the error of imputing."""
    population, rows = weights.population, weights.population.rows
    if not weights.definition.imputes and weights.weighting is None:
        is_census = rows.totals(rows.weights, 1 - _fractions(population)) == 0
        concerned = is_census & (population.respondents.counts < rows.counts)
        return [_CENSUS_OF_RESPONDENTS.about(concerned)] if concerned.any() else []
    if weights.needs_responses or population.counterfactual is not None:
        return []
    is_corrected = rows.means(rows.weights, _fractions(population)) > _SMALL_FRACTION
    concerned = is_corrected & (population.respondents.counts == 0)
    return [_NO_RESPONDENT.about(concerned)] if concerned.any() else []


def _fractions(population: Population) -> Floats:
    error = population.fit.sample.design.imputation_error
    assert error is not None
    return np.asarray(population.rows.subset.of(error.fractions))


def _in_own_group(
    members: Members, weights: EstimatorWeights, values: OnMembers, shape: tuple[int, int]
) -> TermSum:
    scale = members.subset.size * members.shares(weights.mass)
    term = Term(members.subset, lambda i, corrected: scale[i, None] * values(i), members.groups)
    return TermSum([term], shape)


def _odds(weights: EstimatorWeights) -> Floats:
    """The odds of each of the n rows: the number of rows without a response that it stands for."""
    population, weighting = weights.population, weights.weighting
    if isinstance(weighting, LogisticOdds):  # which rows outside the population help to estimate
        return _by_propensity(population)
    odds, members = np.zeros(population.fit.nobs), population.respondents.subset.members
    own = _filling_each_group(population) if weighting is None else weighting.odds
    odds[slice(None) if members is None else members] = np.maximum(own, 0)
    return odds


def _by_propensity(population: Population) -> Floats:
    propensity, observed = population.fit.propensity, population.fit.sample.observed
    if isinstance(propensity, UnavailableError):
        return observed.astype(float)
    return 1 / np.where(observed, propensity.probability, 1.0) - 1


def _filling_each_group(population: Population) -> Floats:
    """The propensity's odds, scaled to be exact in each group if the errors have one variance."""
    rows, respondents = population.rows, population.respondents
    odds = respondents.subset.of(_by_propensity(population))
    sizes = rows.weights**2 * _fractions(population)
    wanted = rows.totals(sizes, (~population.observed).astype(float))
    given = respondents.totals(sizes[population.observed], odds)
    ratio = np.divide(wanted, given, out=np.zeros(len(given)), where=given > 0)
    return np.asarray(odds * respondents.per_member(ratio))
