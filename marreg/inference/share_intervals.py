"""Intervals for shares that few events inform, and for their differences and ratios.

A share gets Korn and Graubard's (1998) interval: Clopper and Pearson's, at an effective number of
trials. A mean count gets the exact Poisson interval in the same way. What is made from these gets
its limits from theirs, by the method of variance estimates recovery (MOVER).
docs/method/shares.md has the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from marreg._typing import Bools, Floats, Ints
from marreg.inference.covariance import Covariance, StandardErrors, limited_df
from marreg.inference.influence import Estimate, stacked
from marreg.inference.intervals import check_alpha, upper_quantile
from marreg.inference.share_origin import EventBasis, Relation

# Between these numbers of effective events, the limits move gradually to the usual ones.
FEW_EVENTS, ENOUGH_EVENTS = 10.0, 15.0
_NO_EVENT = 0.5  # fewer is only the model's small mean in a sample without events
_LARGEST_SCORE = 8.0  # a p-value beyond this normal score is given as 0
_BISECTIONS = 30


@dataclass(frozen=True)
class ShareTable:
    """q estimates, of which some are shares or mean counts and some are made from `parents`."""

    values: Floats
    errors: StandardErrors
    design_df: Floats  # without the allowance for skewness, which the beta distribution makes
    trials: Floats  # this and the next two as in `EventBasis`
    responses: Floats
    relations: Ints
    parents: "ShareTable | None"
    slopes: Any  # sparse, (q, parents)

    @classmethod
    def of(cls, estimate: Estimate, covariance: Covariance) -> "ShareTable":
        size, origin = len(estimate.value), estimate.shares
        errors = covariance.standard_errors(estimate)
        known = estimate.value, errors, limited_df(estimate, covariance.degrees_of_freedom)
        if origin is None:
            return cls(*known, *EventBasis.without_trials(size), None, None)
        parents = cls.of(stacked(origin.parents), covariance) if origin.parents else None
        return cls(*known, *origin.basis(), parents, origin.slopes)

    @cached_property
    def rarity(self) -> Floats:
        """1 where few events inform an estimate, falling to 0 where its usual interval will do."""
        # Counts that are many but overdispersed would have few effective trials too.
        of_shares = np.minimum(self._effective_trials, self.responses)
        with np.errstate(invalid="ignore"):
            events = self._smaller_side * np.where(self._is_count, self.trials, of_shares)
        own = np.nan_to_num((ENOUGH_EVENTS - events) / (ENOUGH_EVENTS - FEW_EVENTS)).clip(0, 1)
        inherited = np.where(self.relations == Relation.CURVED, 0.0, self._rarity_of_parents)
        return np.where(np.isnan(self.values + self.errors.std_errs), 0.0, own + inherited)

    @property
    def is_too_curved(self) -> Bools:
        """Which are nonlinear in a share with few events, and so keep the delta method's limits."""
        return (self.relations == Relation.CURVED) & (self._rarity_of_parents == 1)

    @cached_property
    def is_ratio(self) -> Bools:
        return np.isin(self.relations, [Relation.RATIO, Relation.ODDS_RATIO])

    def limits(self, alphas: Floats, chosen: Ints) -> Floats:
        """The confidence limits, (2, b), of b `chosen` estimates, each at its own level."""
        return self.mixed(self._wald(alphas, chosen), alphas, chosen, self.rarity[chosen])

    def mixed(self, usual: Floats, alphas: Floats, chosen: Ints, weights: Floats) -> Floats:
        """The `usual` limits, with so much weight given to those for few events."""
        limits = usual.copy()
        relations, is_rare = self.relations[chosen], weights > 0
        is_count = self._is_count[chosen]
        is_share = ~np.isnan(self.trials[chosen]) & ~is_count
        for applies, method in (
            (is_share, self._korn_graubard),
            (is_count, self._poisson),
            (np.isin(relations, [Relation.LINEAR, Relation.TOTAL]), self._of_sums),
            (self.is_ratio[chosen], self._of_ratios),
        ):
            if len(k := np.flatnonzero(applies & is_rare)):
                with np.errstate(all="ignore"):
                    own, weight = method(alphas[k], chosen[k]), weights[k]
                    mixed = weight * own + (1 - weight) * limits[:, k]
                limits[:, k] = np.where(weight == 1, own, mixed)
        # A count may have many events and still a standard error of half its mean.
        has_floor = is_count | (is_rare & (is_share | (relations == Relation.TOTAL)))
        lowest = np.where(has_floor, 0.0, -np.inf)
        return limits.clip(lowest, np.where(is_rare & is_share, 1.0, np.inf))

    def p_values(self, nulls: Floats, chosen: Ints) -> Floats:
        """The level at which each interval just reaches its null value."""

        def holds(scores: Floats, k: Ints) -> Bools:
            lower, upper = self.limits(2 * special.ndtr(-scores), chosen[k])
            return (lower <= nulls[k]) & (nulls[k] <= upper)

        every = np.arange(len(chosen))
        always, ever = (holds(np.full(len(chosen), z), every) for z in (1e-9, _LARGEST_SCORE))
        found, k = always.astype(float), np.flatnonzero(ever & ~always)
        low, high = np.zeros(len(k)), np.full(len(k), _LARGEST_SCORE)
        for _ in range(_BISECTIONS if len(k) else 0):
            inside = holds(middle := (low + high) / 2, k)
            low, high = np.where(inside, low, middle), np.where(inside, middle, high)
        found[k] = 2 * special.ndtr(-(low + high) / 2)
        return found

    @cached_property
    def _is_count(self) -> Bools:
        return np.asarray(self.relations == Relation.MEAN_COUNT)

    @cached_property
    def _smaller_side(self) -> Floats:
        of_shares = np.minimum(self.values, 1 - self.values)
        return np.where(self._is_count, self.values, of_shares).clip(min=0)

    @cached_property
    def _effective_trials(self) -> Floats:
        """The effective number of trials: one trial's variance over se^2.

        It is taken at a mean that is no nearer to 0 or 1 than a standard error.
        """
        std_errs = self.errors.std_errs
        mean = np.maximum(self._smaller_side, np.minimum(std_errs, 0.5))
        variance = np.where(self._is_count, mean, mean * (1 - mean))
        with np.errstate(all="ignore"):
            implied = np.where(std_errs == 0, np.inf, variance / std_errs**2)
        return np.minimum(implied, self.trials)

    @cached_property
    def _rarity_of_parents(self) -> Floats:
        largest = np.zeros(len(self.values))
        if self.parents is not None:
            outputs, inputs = self.slopes.nonzero()
            np.maximum.at(largest, outputs, self.parents.rarity[inputs])
        return largest

    @cached_property
    def _hidden_variance(self) -> Floats:
        """By how much a share's variance falls short of what a single event would give it."""
        own = self.rarity * np.nan_to_num(self.trials**-2 - self.errors.std_errs**2).clip(min=0)
        if self.parents is None:
            return own
        return np.asarray(own + self.slopes.power(2) @ self.parents._hidden_variance)

    @cached_property
    def _dependence(self) -> Floats:
        """An estimate's variance, over what it would be if its parents were independent."""
        assert self.parents is not None
        apart = self.slopes.power(2) @ np.nan_to_num(self.parents.errors.std_errs**2)
        actual, apart = (v + self._hidden_variance for v in (self.errors.std_errs**2, apart))
        return np.divide(actual, apart, out=np.ones(len(apart)), where=apart > 0)

    def _wald(self, alphas: Floats, chosen: Ints) -> Floats:
        values, errors = self.values[chosen], self.errors
        reach = upper_quantile(alphas / 2, errors.df[chosen]) * errors.std_errs[chosen]
        steps = np.array([-reach, reach])
        with np.errstate(all="ignore"):
            return np.where(self.is_ratio[chosen], values * np.exp(steps / values), values + steps)

    def _reduced_trials(self, alphas: Floats, chosen: Ints) -> Floats:
        """The effective trials, reduced where the design has few degrees of freedom."""
        nominal, actual = (
            upper_quantile(alphas / 2, df)
            for df in (np.maximum(self.trials[chosen] - 1, 1), self.design_df[chosen])
        )
        return self._effective_trials[chosen] * np.fmin(nominal / actual, 1) ** 2

    def _poisson(self, alphas: Floats, chosen: Ints) -> Floats:
        mean, reduced = self._smaller_side[chosen], self._reduced_trials(alphas, chosen)
        has_none = mean * self._effective_trials[chosen] < _NO_EVENT
        lower = np.where(has_none, 0.0, special.gammaincinv(mean * reduced, alphas / 2))
        return np.array([lower, special.gammainccinv(mean * reduced + 1, alphas / 2)]) / reduced

    def _korn_graubard(self, alphas: Floats, chosen: Ints) -> Floats:
        share, trials = self.values[chosen].clip(0, 1), self._effective_trials[chosen]
        reduced = self._reduced_trials(alphas, chosen)

        def lower_limit(p: Floats) -> Floats:
            limit = special.betaincinv(p * reduced, (1 - p) * reduced + 1, alphas / 2)
            return np.where(p * trials < _NO_EVENT, 0.0, limit)

        # Where the weights do not add up, the distance from 1 is noise, and counts no non-events.
        is_noisy = self.relations[chosen] == Relation.UNNORMALISED
        least_upper = np.where(is_noisy, self._wald(alphas, chosen)[1], 0.0)
        return np.array([lower_limit(share), np.maximum(1 - lower_limit(1 - share), least_upper)])

    def _entries(self, alphas: Floats, chosen: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """For each slope: its place in `chosen`, its parent, its value, the parent's limits."""
        assert self.parents is not None
        entries = self.slopes[chosen].tocoo()
        places, inputs = entries.row, entries.col
        # The result is mixed with its own usual limits, so the rarest parent is not mixed here.
        weights = self.parents.rarity[inputs] / self.rarity[chosen][places]
        usual = self.parents._wald(alphas[places], inputs)
        limits = self.parents.mixed(usual, alphas[places], inputs, weights)
        return places, inputs, entries.data, limits

    def _of_sums(self, alphas: Floats, chosen: Ints) -> Floats:
        assert self.parents is not None
        places, inputs, slopes, limits = self._entries(alphas, chosen)
        moves = np.sort(slopes * (limits - self.parents.values[inputs]), axis=0)
        distances = (moves * [[-1], [1]]).clip(min=0)

        def summed(terms: Floats) -> Floats:
            return np.array([np.bincount(places, side, len(chosen)) for side in terms])

        reach = np.sqrt(self._dependence[chosen] * summed(distances**2))
        # A sum of several rare shares is less skewed than each, so their short sides are too short.
        several = np.bincount(places, self.parents.rarity[inputs] > 0, len(chosen)) > 1
        wald = upper_quantile(alphas / 2, self.design_df[chosen]) * self.errors.std_errs[chosen]
        reach = np.minimum(np.maximum(reach, np.where(several, wald, 0.0)), summed(distances))
        return self.values[chosen] + reach * [[-1], [1]]

    def _of_ratios(self, alphas: Floats, chosen: Ints) -> Floats:
        """The ratios R at which a limit of a - R b is 0, as in Fieller's theorem."""
        assert self.parents is not None
        places, inputs, slopes, limits = self._entries(alphas, chosen)
        values = self.parents.values[inputs]
        factors = limits / values
        as_odds = self.relations[chosen][places] == Relation.ODDS_RATIO
        factors *= np.where(as_odds, (1 - values) / (1 - limits.clip(max=1)), 1.0)
        factors = np.sort(factors, axis=0).clip(min=0)
        top, bottom = factors[:, slopes * values > 0], factors[:, slopes * values < 0]
        dependence = self._dependence[chosen]

        def lower_factor(falls: Floats, rises: Floats) -> Floats:
            c, a = (1 - dependence * (each - 1) ** 2 for each in (falls, rises))
            root = np.where(c > 0, c / (1 + np.sqrt(1 - a * c)), 0.0)
            return np.minimum(np.fmax(root, falls / rises), 1.0)

        ends = [lower_factor(top[0], bottom[1]), 1 / lower_factor(bottom[0], top[1])]
        return self.values[chosen] * np.array(ends)


@dataclass(frozen=True)
class ShareErrors(StandardErrors):
    """The `usual` intervals and tests, except where few events inform an estimate."""

    usual: StandardErrors
    find_table: Callable[[], ShareTable]  # which a standard error alone does not need

    @cached_property
    def table(self) -> ShareTable:
        return self.find_table()

    @property
    def has_few_events(self) -> Bools:
        return self.table.rarity > 0

    def columns(self, values: Floats, alpha: float) -> dict[str, Floats]:
        columns = self.usual.columns(values, alpha)
        lower, upper = self.mended(np.array([columns["ci_lower"], columns["ci_upper"]]), alpha)
        return columns | {"ci_lower": lower, "ci_upper": upper}

    def mended(self, limits: Floats, alpha: float) -> Floats:
        check_alpha(alpha)
        size = len(self.std_errs)
        return self.table.mixed(limits, np.full(size, alpha), np.arange(size), self.table.rarity)

    def p_values(self, ratios: Floats, nulls: Floats | None = None) -> Floats:
        found, rare = self.usual.p_values(ratios), np.flatnonzero(self.has_few_events)
        nulls = self.table.is_ratio.astype(float) if nulls is None else nulls
        found[rare] = self.table.p_values(nulls[rare], rare)
        return found


def allowing_for_few_events(
    usual: StandardErrors, estimate: Estimate, covariance: Covariance
) -> StandardErrors:
    if estimate.shares is None:
        return usual
    return ShareErrors(usual.std_errs, usual.df, usual, lambda: ShareTable.of(estimate, covariance))
