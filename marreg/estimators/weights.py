"""An estimator's weights on a population, and the groups for which it is defined."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from marreg._notes import Note, Unavailable
from marreg._typing import Bools, Floats, Rows
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.interface import Pairs, Weighting
from marreg.double_sum.summands import Summand
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population
from marreg.estimators.respondent_weighting import RespondentWeighting
from marreg.estimators.shifted_counts import ShiftedCounts
from marreg.estimators.shifts import Shift, ShiftedShares, respondents_carry, side_by_side
from marreg.exceptions import InferenceWarning, ModelWarning, OverlapWarning, UnavailableError
from marreg.inference.influence import Estimate
from marreg.inference.share_intervals import ShareTable

FEWEST_DONORS = 5  # at a setting of at=; fewer hardly show their variance
_FEW_UNITS = 10
_ONE_ARM = " For an effect on one arm, select it with where= rather than by=."
_FEW_RESPONSES = Note(
    f"A group has fewer than {_FEW_UNITS} responses, so its interval cannot be trusted unless they "
    "are about normal and equally weighted. Merge groups.",
    InferenceWarning,
)
_SMALL_GROUP = Note(
    f"A group lies within fewer than {_FEW_UNITS} clusters that inform it, too few to measure how "
    "they vary, so its standard error may be far too small. Merge groups.",
    InferenceWarning,
)
_EQUAL_RESPONSES = (
    "All the responses of a group are equal, so nothing shows how much they can vary, and its "
    "interval and p-value cannot be trusted. Merge groups."
)
_ZERO_COUNTS = ' For counts that are all 0, mean() has an exact interval under family="poisson".'

SHIFTED_BY_LAW = Note(
    "Caution: with this estimator, how far delta moves a share, quantile or variance comes from "
    "the Poisson distribution, which these counts do not follow, so the shifted values may be far "
    'off. Use estimator="balanced", which shifts the observed counts.',
    ModelWarning,
)


class EstimatorWeights:
    """The weights of `definitions`, whatever h is. Each group's add up to about 1.

    Raises UnavailableError, with the reason, if the estimator does not apply.
    """

    def __init__(self, population: Population, estimator: str, shift: Shift | None) -> None:
        self.population, self.estimator = population, estimator
        self.definition = definition = ESTIMATORS[estimator]
        fit, rows, respondents = population.fit, population.rows, population.respondents
        kind = definition.weighting
        self.weighting = None if kind is None else _weighting(population, kind)
        odds = 0.0 if self.weighting is None else self.weighting.odds

        averaged, each = rows, population.in_target
        if definition.is_ratio:
            averaged, each = respondents, np.broadcast_to(1 + odds, len(respondents.subset))
        mass = averaged.totals(averaged.weights, each)
        self.mass = np.where(mass != 0, mass, 1.0)  # the divisor, (G,)

        # Where its respondents cannot be shifted, the estimate moves as full imputation does.
        self.through_full: list[EstimatorWeights] = []
        if shift is not None and not self._can_take(shift):
            self.through_full = [EstimatorWeights(population, "full", s) for s in (shift, None)]
            shift = None
        self.shift, self.shifted_shares = shift, None
        self.deltas: Floats | None = None  # of each shifted version of the rows, (L, rows)
        if shift is not None and (population.counterfactual or not self._is_carried(shift)):
            self.shifted_shares = ShiftedShares(population, shift)
            self.deltas = self.shifted_shares.deltas
        elif shift is not None:
            self.deltas = population.of_rows(shift.deltas)[None]
        self.shifted_counts: dict[int, ShiftedCounts] = {}  # by version
        if self.deltas is not None and self.weighting and not fit.law.shifts_responses:
            self.shifted_counts = {
                version: ShiftedCounts(population, deltas)
                for version, deltas in enumerate(self.deltas, 1)
            }
        self.direct = self._direct(odds)
        self.imputed = self._imputed(odds)  # a_i
        self.pairs, self.double_sum = self._pairs(), None
        if self.imputed is not None:
            shares = rows.shares(self.mass) * self.imputed
            self.double_sum = Weighting(
                self.shifted_shares.split(shares) if self.shifted_shares else shares,
                fit.law.masses if definition.centred else fit.plain_masses,
            )

        self.bessel = np.sqrt(fit.sample.design.bessel(averaged.units))
        # Whether a group's estimate rests on that group's own respondents.
        self.needs_responses = self.weighting is not None or not definition.imputes
        # Those from which each group's own variance is estimated.
        self.informants = respondents if self.needs_responses else rows
        # One unit gives a mean, but nothing to measure its error by.
        self.undefined = (self.informants.units < 2) & self.needs_responses

    def _can_take(self, shift: Shift) -> bool:
        definition = self.definition
        if not definition.keeps_responses:
            return True
        # An observed 0 or 1 cannot be shifted on the link's scale, and counts that follow their
        # family need no shift of their own.
        if not (self.population.fit.law.shifts_responses or (shift.off_family and self.weighting)):
            return False
        return definition.imputes or self._is_carried(shift)

    def _is_carried(self, shift: Shift) -> bool:
        """Whether each row needs only its own delta. A replicate follows its full sample."""
        population, kind = self.population.full_sample or self.population, self.definition.weighting
        return not kind or respondents_carry(shift, population, _weighting(population, kind).odds)

    def _direct(self, odds: Floats | float) -> list[tuple[int, Floats]]:
        """The respondents' weights on their own h, by version of Y; version 0 is not shifted."""
        population = self.population
        if not self.definition.keeps_responses:
            return []
        shares, among_rows = (
            population.respondents.shares(self.mass),
            population.respondents_among_rows,
        )
        own = (
            1.0
            if population.target is None or self.definition.is_ratio
            else population.in_target[among_rows]
        )
        if self.shifted_shares is not None:
            p = self.shifted_shares.of_versions(among_rows)
            if population.counterfactual:
                return list(enumerate(shares * (own + odds) * p))
            return [(0, shares * (1 + odds * p[0])), *enumerate(shares * odds * p[1:], 1)]
        if self.deltas is not None and self.weighting is not None:
            return [(0, shares), (1, shares * odds)]
        return [(0, shares * (own + odds))]

    def _imputed(self, odds: Floats | float) -> Floats | None:
        population = self.population
        if not self.definition.keeps_responses:
            return population.in_target
        if not self.definition.imputes:
            return None
        imputed = np.ones(len(population.observed))
        imputed[population.respondents_among_rows] = -odds
        return imputed if imputed.any() else None

    def _pairs(self) -> Pairs:
        pairs, law = self.population.pairs, self.population.fit.law
        if self.deltas is None:
            return pairs
        if self.shifted_shares is not None:
            return side_by_side(pairs, *(law.shifted(pairs, deltas) for deltas in self.deltas))
        if self.definition.keeps_responses:
            return law.shifted(pairs, self.deltas[0])
        # Full imputation replaces observed responses too, and those are not shifted.
        return law.shifted(pairs, np.where(self.population.observed, 0, self.deltas[0]))

    def responses(self, version: int) -> Floats:
        population = self.population
        if version == 0 or self.deltas is None:
            return population.responses
        return population.responses + self.deltas[version - 1, population.respondents_among_rows]

    @property
    def has_imputations(self) -> bool:
        return self.double_sum is not None or bool(self.through_full)

    @property
    def excess(self) -> Floats:
        """The share by which each respondent's residual is enlarged, for its leverage."""
        fit = self.population.fit
        excess: Floats = self.population.of_respondents(fit.theta.inflation) - 1
        if (most := self.definition.most_inflation) is not None:
            typical = fit.n_cases / max(fit.df_resid, 1) - 1
            excess *= most / max(typical, most)
        return excess

    @property
    def inverse_df(self) -> Floats | None:
        """1 / df for each group.

        An imputed mean draws on every residual, however small its group is.
        """
        if self.population.codes is None and not (
            self.needs_responses and self.population.counterfactual
        ):
            return None
        return 1 / np.maximum(self.informants.degrees_of_freedom, 1 if self.needs_responses else 3)

    @property
    def notes(self) -> list[Note]:
        rows = self.population.rows
        parts = (self.weighting, self.shifted_shares, *self.shifted_counts.values())
        notes = [note for part in parts if part for note in part.notes]
        if self.shift is not None and self.shift.off_family and not self.shifted_counts:
            notes.append(SHIFTED_BY_LAW)
        clustered = rows.design.clusters is not None
        if self.undefined.any():
            units = "clusters with an observed response" if clustered else "observed responses"
            is_set, several = self.population.counterfactual is not None, rows.n_groups > 1
            reason = f"{'a group has' if several else 'there are'} fewer than two {units}"
            reason += " at a setting in at=." if is_set else "."
            if is_set and several:
                reason += _ONE_ARM
            notes.append(_unavailable_note(reason).about(self.undefined))
        few = (self.informants.units < _FEW_UNITS) & ~self.undefined
        if few.any() and self.inverse_df is not None and (clustered or self.needs_responses):
            notes.append((_SMALL_GROUP if clustered else _FEW_RESPONSES).about(few))
        return notes


class SequentialWeights(EstimatorWeights, ABC):
    """An estimator that imputes from earlier visits, and so does its own sums."""

    def __init__(self, population: Population, estimator: str) -> None:
        self.population, self.estimator = population, estimator
        self.weighting = self.shift = self.shifted_shares = self.deltas = self.double_sum = None
        self.through_full, self.shifted_counts = [], {}

    @abstractmethod
    def expectation(self, h: Summand, observed: Callable[[Rows], Floats] | None) -> Estimate:
        """The estimate of E h.

        `observed` gives h on a block of respondents, if any estimator keeps their responses.
        """

    @abstractmethod
    def imputed_totals(self, h: Summand, origin: Floats | None) -> Floats | None:
        """Each row's weighted imputations of h(X, Y - origin), (rows, k); None without any."""

    @abstractmethod
    def mixture(self) -> Mixture:
        """The distribution of the response in each group."""


@dataclass(frozen=True, eq=False)
class SequentialPopulation(Population):
    """Subjects who are followed over visits. They bring the estimators that apply to them."""

    estimators: Mapping[str, Callable[[Any, Shift | None], SequentialWeights]] = field(kw_only=True)


def _weighting(
    population: Population, kind: Callable[[Population], RespondentWeighting]
) -> RespondentWeighting:
    if kind not in population.weightings:
        population.weightings[kind] = kind(population)
    weighting: RespondentWeighting = population.weightings[kind]
    return weighting


def applies_to(population: Population, estimator: str) -> bool:
    """Whether the estimator applies.

    Under at=, only full imputation does, and an estimator that finds enough donors.
    """
    definition, is_sequential = ESTIMATORS[estimator], isinstance(population, SequentialPopulation)
    if isinstance(population, SequentialPopulation) and estimator not in population.estimators:
        return False
    if population.counterfactual is None or not definition.keeps_responses:
        return True
    takes_donors = definition.takes_donors or is_sequential
    return takes_donors and bool(population.with_donors.observed.sum() >= FEWEST_DONORS)


def noting_equal_responses(estimate: Estimate, population: Population, estimator: str) -> Estimate:
    """The estimate, with a warning for the groups whose spread its standard error cannot see.

    A group needs none if it has a warning already, or an interval for few events.
    """
    over_visits = isinstance(population, SequentialPopulation)
    if not over_visits and population.fit.is_perfect:
        return estimate
    concerned = _rests_on_equal_responses(population, estimator)
    for note in estimate.notes:
        if note.category is InferenceWarning:
            concerned[list(note.groups)] = False
    if concerned.any():
        is_usual = ~np.isnan(estimate.value)
        if estimate.shares is not None:
            is_usual &= ShareTable.of(estimate, population.fit.covariance).rarity == 0
        concerned &= is_usual.reshape(population.n_groups, -1).any(axis=1)
    if not concerned.any():
        return estimate
    note = Note(_EQUAL_RESPONSES + ("" if over_visits else _ZERO_COUNTS), InferenceWarning)
    return replace(estimate, notes=(*estimate.notes, note.about(concerned)))


def _rests_on_equal_responses(population: Population, estimator: str) -> Bools:
    """Whether each group's estimate rests on responses that are all equal.

    Under full imputation it does only if the model has a term for that group alone. Over visits
    that keeps the observed responses too, except under at=, where a few may agree by chance.
    """
    respondents, responses = population.respondents, population.responses
    one_of_each = np.zeros(population.n_groups)
    if respondents.groups is not None:
        one_of_each[respondents.groups] = responses
    elif len(responses):
        one_of_each[0] = responses[0]
    distances = np.abs(responses - respondents.per_member(one_of_each))
    are_equal = (respondents.totals(respondents.weights, distances) == 0) & (respondents.counts > 1)
    if ESTIMATORS[estimator].keeps_responses or not are_equal.any():
        return are_equal
    if isinstance(population, SequentialPopulation):
        is_kept = population.counterfactual is None
        return are_equal & (is_kept | (respondents.counts >= FEWEST_DONORS))
    residuals = population.fit.residuals
    totals = respondents.totals(respondents.weights, population.of_respondents(residuals))
    masses = respondents.totals(respondents.weights, np.ones(len(responses)))
    return are_equal & (np.abs(totals) <= 1e-6 * residuals.std() * masses)


def weights_or_reason(
    population: Population, estimator: str, shift: Shift | None, width: int
) -> EstimatorWeights | Estimate:
    """The estimator's weights, or where it does not apply, an estimate of NaN that says why."""
    try:
        if not isinstance(population, SequentialPopulation):
            return EstimatorWeights(population, estimator, shift)
        if estimator not in population.estimators:
            raise UnavailableError(f'{estimator!r} is not defined over visits. Use "balanced".')
        return population.estimators[estimator](population, shift)
    except UnavailableError as reason:
        shape = (population.n_groups, width)
        return Estimate.unavailable(shape, population.fit.nobs, _unavailable_note(reason))


def _unavailable_note(reason: object) -> Note:
    return Unavailable(f"Unavailable, because {reason}", OverlapWarning)
