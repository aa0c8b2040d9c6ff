"""h at the respondents' shifted counts, where the counts do not follow Poisson's law.

A shifted count is random, as `fitting.count_rates` describes, so h is averaged over its law. That
law depends on theta and on the rates' distribution, whose errors join the influence values.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg._wide_matrix import select_rows
from marreg.double_sum.discrete_sums import finite
from marreg.double_sum.summands import General, Summand
from marreg.estimators.population import Population
from marreg.exceptions import ModelWarning
from marreg.fitting.count_rates import (
    RaisedCounts,
    ThinnedCounts,
    count_rates,
    lacks_zeros,
    slope_in_mean,
    slopes_in,
)
from marreg.inference.influence import LinearTerm, blocks

_REACH = 7.0  # in standard deviations
_MOST_COUNTS = 256  # for each respondent; of more, those far from the lowest are spaced out
_UNDERDISPERSED = Note(
    "Caution: these counts vary less than the Poisson distribution implies, and a shift upwards "
    "adds Poisson events, so the shifted counts may spread too widely. Shift a mean, or model the "
    'event itself, as in I(y > 0) ~ ... with family="binomial".',
    ModelWarning,
)
_FEW_ZEROS = Note(
    "Caution: these counts have fewer zeros than a negative binomial distribution gives, and a "
    "shift upwards adds events from that distribution, so it may leave too many low counts. A "
    "shift downwards, or of a mean, does not rest on it. For a share, model the event itself, as "
    'in I(y > 0) ~ ... with family="binomial".',
    ModelWarning,
)


class ShiftedCounts:
    """The respondents' counts, shifted by the `deltas` of the population's rows."""

    def __init__(self, population: Population, deltas: Floats) -> None:
        self.population, self.rows = population, population.respondents_among_rows
        self.y, self.deltas = population.responses, deltas[self.rows]
        self.mean = population.pairs.fitted[self.rows].clip(1e-300)
        shifted = population.fit.law.shifted(population.pairs, deltas).fitted[self.rows]
        self.ratio = shifted.clip(1e-300) / self.mean
        self.rates = count_rates(population.fit) if (self.ratio > 1).any() else None

    @property
    def notes(self) -> list[Note]:
        if self.rates is None:
            return []
        if not self.rates.vary:
            return [_UNDERDISPERSED]
        whole = self.population.full_sample or self.population
        return [_FEW_ZEROS] if lacks_zeros(whole.fit) else []

    @cached_property
    def ranges(self) -> Floats:
        """Each respondent's lowest and highest shifted count that matters, (2, respondents)."""
        ranges = np.array([self.y, self.y])
        for members in self._directions():
            ranges[:, members] = self._law(members).range(_REACH)
        return ranges

    def averaged(self, h: Summand) -> tuple[Floats, Floats]:
        """E h, (respondents, k), and its slopes in the mean and the rates' parameters, (.., 3)."""
        most = np.inf if isinstance(h, General) and h.exact else _MOST_COUNTS
        with np.errstate(all="ignore"):
            values = finite(np.array(h.on(self.rows)(self.y.copy())), self.y)
        slopes, spans = np.zeros((*values.shape, 3)), self.ranges[1] - self.ranges[0]
        for members in self._directions():
            members = members[np.argsort(spans[members])]
            points = int(min(spans[members].max() + 2, most))
            for block in blocks(len(members), points * h.width):
                j = members[block]
                values[j], slopes[j] = self._sums(h, j, int(min(spans[j].max() + 2, most)))
        return values, slopes

    def terms(self, slopes: Floats, shares: Floats) -> tuple[Floats, list[LinearTerm]]:
        """The gradient in theta, (G k, p), and the rates' influence term, of the sum of E h.

        The sum is weighted by `shares`.
        """
        population, fit = self.population, self.population.fit
        respondents = population.respondents
        of_means = select_rows(population.pairs.gradient, self.rows)
        in_mean = [respondents.totals(shares * each, of_means) for each in slopes[:, :, 0].T]
        gradient = np.stack(in_mean, axis=1).reshape(-1, len(fit.theta.params))
        if self.rates is None:
            return gradient, []
        in_rates = respondents.totals(shares, slopes[:, :, 1:].reshape(len(shares), -1))
        in_rates, influence = in_rates.reshape(-1, 2), self.rates.influence
        gradient += in_rates @ self.rates.gradient
        return gradient, [LinearTerm(fit.sample.cases, influence, influence, in_rates.T)]

    def _directions(self) -> Iterator[Ints]:
        """The respondents who are shifted down, and those who are shifted up."""
        return (np.flatnonzero(side) for side in (self.ratio < 1, self.ratio > 1) if side.any())

    def _law(self, j: Ints, mean: Floats | None = None) -> ThinnedCounts | RaisedCounts:
        """The law of the shifted counts of respondents `j`, who are all shifted the same way."""
        ratio, family = self.ratio[j], self.population.fit.method.family
        if mean is None:
            mean = self.mean[j]
        else:  # unless the link is the log, the ratio depends on the mean
            assert family is not None
            ratio = family.link.mean(family.link.index(mean) + self.deltas[j]).clip(0) / mean
        if self.rates is None or self.ratio[j[0]] < 1:
            return ThinnedCounts(self.y[j], np.minimum(ratio, 1))
        return RaisedCounts(self.y[j], np.maximum(ratio, 1), mean, self.rates.params)

    def _sums(self, h: Summand, j: Ints, points: int) -> tuple[Floats, Floats]:
        (lowest, highest), steps = self.ranges[:, j], np.arange(points)[:, None]
        counts = lowest + np.maximum(steps, np.round((highest - lowest) * (steps / steps[-1]) ** 3))
        widths = np.gradient(counts, axis=0) * (counts <= highest)
        counts = np.minimum(counts, highest)
        with np.errstate(all="ignore"):
            values = finite(h.on(np.tile(self.rows[j], points))(counts.flatten()), counts.ravel())

        def mean_under(law: ThinnedCounts | RaisedCounts) -> Floats:
            masses = widths * law.masses(counts)
            masses /= masses.sum(axis=0)
            return np.einsum("sj,sjk->jk", masses, values.reshape(*counts.shape, -1))

        law, slopes = self._law(j), np.zeros((len(j), h.width, 3))
        slopes[:, :, 0] = slope_in_mean(lambda mean: mean_under(self._law(j, mean)), self.mean[j])
        if isinstance(law, RaisedCounts):
            slopes[:, :, 1:] = slopes_in(lambda p: mean_under(replace(law, params=p)), law.params)
        return mean_under(law), slopes
