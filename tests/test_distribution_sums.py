"""The sorted double sum, quantiles and mean distances, against listing every pair."""

import tracemalloc
from dataclasses import dataclass, replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from marreg.estimation.summation.gini import mean_distance
from marreg.estimation.summation.mixture import Atoms, Mixture
from marreg.estimation.summation.sorted import SortedPairs
from marreg.estimation.summation.terms import Pairs, Weighting, difference_step

DESIGNS = ["normal", "heavy", "few_valued", "lattice", "heaped", "perfect", "precise", "decaying"]
ESTIMATORS = ["full", "partial", "signed", "direct"]


def draw(design, rng, n):
    """Fitted values and responses."""
    x, e = rng.normal(size=(2, n))
    match design:
        case "normal":
            return x, x + e
        case "heavy":
            return np.exp(x), np.exp(x) + rng.standard_t(2, n)
        case "few_valued":
            return 0.7 * np.round(x), 0.7 * np.round(x) + e
        case "lattice":  # many different pairs land within rounding of each other
            return 0.1 * np.round(10 * x), np.round(x + e, 1)
        case "heaped":
            return 0.01 * x, np.round(e)
        case "perfect":
            return 0.3 * x + 0.1, (3 * x + 1) / 10
        case "precise":
            return x, x + 0.01 * e
        case "decaying":  # most fitted values vanish beside a response of 1
            return np.exp(-100 * np.abs(x)), 1.0 * (e > 0)


@dataclass
class Problem:
    pairs: Pairs
    weighting: Weighting
    direct: Atoms

    @property
    def members(self):
        """(G, n)."""
        groups = self.pairs.groups
        groups = np.zeros(len(self.pairs.fitted)) if groups is None else groups
        return groups == np.arange(self.pairs.n_groups)[:, None]

    @property
    def imputed(self):
        """(n, m)."""
        return (self.pairs.fitted[:, None] - self.pairs.case_fitted) + self.pairs.case_response

    def mixture(self):
        return Mixture(SortedPairs(self.pairs), self.weighting, self.direct)

    def atoms(self, group):
        """The distinct values that carry weight in a group, and their masses."""
        rows, direct = self.members[group], self.direct
        own = slice(None) if direct.groups is None else direct.groups == group
        values = np.append(self.imputed[rows], direct.values[own])
        masses = np.outer(self.weighting.rows[rows], self.weighting.cases)
        masses = np.append(masses, direct.weights[own])
        values, inverse = np.unique(values[masses != 0], return_inverse=True)
        return values, np.bincount(inverse, masses[masses != 0])


def make(design, n, *, estimator="full", n_groups=1, seed=0, scale=1.0, shift=0.0):
    rng = np.random.default_rng(seed)
    fitted, response = (scale * values + shift for values in draw(design, rng, n))
    groups = np.arange(n) % n_groups
    chance = rng.uniform(0.3, 0.7, n)
    observed = (rng.random(n) < chance) | (np.arange(n) < n_groups)
    gradient = np.column_stack([np.ones(n), fitted, rng.normal(size=n)])
    share = 1 / np.bincount(groups)[groups]
    direct = {"full": 0, "partial": 1, "signed": 1 / chance, "direct": 1 / chance}[estimator]
    direct = share * observed * direct
    cases = rng.uniform(0.5, 1.5, observed.sum())
    labels = (groups, groups[observed]) if n_groups > 1 else (None, None)
    complete = response[observed], fitted[observed], gradient[observed]
    return Problem(
        Pairs(fitted, gradient, labels[0], n_groups, *complete),
        Weighting((share - direct) * (estimator != "direct"), cases / cases.sum()),
        Atoms(response[observed], direct[observed], labels[1]),
    )


def plain_sums(problem, thresholds):
    """total, chi, hbar and gradient, one threshold at a time over all pairs."""
    pairs, y, cases = problem.pairs, problem.imputed, problem.weighting.cases
    step = difference_step(pairs.residuals)
    total, chi = np.zeros(thresholds.shape), np.zeros((len(y), thresholds.shape[1]))
    hbar, gradient = np.zeros((len(cases), *total.shape)), np.zeros((*total.shape, 3))
    for (g, k), t in np.ndenumerate(thresholds):
        rows = problem.members[g]
        weights, own = problem.weighting.rows[rows], y[rows]
        chi[rows, k], hbar[:, g, k] = (own <= t) @ cases, weights @ (own <= t)
        total[g, k] = weights @ chi[rows, k]
        if step > 0:
            slope = ((own + step <= t) * 1.0 - (own - step <= t)) / (2 * step)
            gradient[g, k] = (weights * (slope @ cases)) @ pairs.gradient[rows]
            gradient[g, k] -= (cases * (weights @ slope)) @ pairs.case_gradient
    return total, chi, hbar, gradient


def sorted_sum(problem, thresholds):
    return SortedPairs(problem.pairs).double_sums(thresholds, [problem.weighting])[0]


def check_quantiles(problem, levels):
    found = problem.mixture().quantiles(levels)
    for g in range(problem.pairs.n_groups):
        values, masses = problem.atoms(g)
        below = np.append(0, np.cumsum(masses))
        for level, quantile in zip(levels[g], found[g], strict=True):
            if level > below[-1] + 1e-11:
                assert np.isnan(quantile)
                continue
            (place,) = np.flatnonzero(values == quantile)
            assert below[place] < level <= below[place + 1] + 1e-11


def plain_distance(values, masses, points):
    return np.array([np.abs(point - values) @ masses for point in points]) / masses.sum()


problems = st.builds(
    lambda design, n, estimator, n_groups, seed, units: make(
        design, n, estimator=estimator, n_groups=n_groups, seed=seed, scale=units[0], shift=units[1]
    ),
    st.sampled_from(DESIGNS),
    st.integers(3, 120),
    st.sampled_from(ESTIMATORS),
    st.integers(1, 3),
    st.integers(0, 1000),
    st.sampled_from([(1.0, 0.0), (1e-9, 0.0), (1e9, 0.0), (1.0, 1e6)]),
)
quick = settings(derandomize=True, deadline=None, max_examples=150)


@quick
@given(problems)
def test_sums_agree_with_all_pairs_at_and_beside_the_atoms(problem):
    rng = np.random.default_rng(0)
    shape = problem.pairs.n_groups, 3
    at = np.hstack([rng.choice(y.ravel(), shape) for y in (problem.imputed, problem.direct.values)])
    ends = np.tile([-np.inf, np.inf, np.nan], (shape[0], 1))
    thresholds = np.hstack([at, np.nextafter(at, -np.inf), ends])
    total, chi, hbar, _ = plain_sums(problem, thresholds)
    found = sorted_sum(problem, thresholds)
    assert_allclose(found.total, total, rtol=0, atol=1e-14)
    assert_allclose(found.chi(slice(None)), chi, rtol=0, atol=1e-14)
    assert_allclose(found.hbar(slice(None)), hbar, rtol=0, atol=1e-14)
    assert not found.error.any()


@quick
@given(problems)
def test_quantiles_are_the_atoms_at_which_the_mass_crosses(problem):
    levels = np.tile([1e-6, 0.1, 0.25, 0.5, 0.77, 0.999, 1.0], (problem.pairs.n_groups, 1))
    check_quantiles(problem, levels)


@quick
@given(problems)
def test_mean_distances_of_small_problems_are_exact(problem):
    found = mean_distance(problem.mixture(), lambda y: y)
    size = np.abs(problem.imputed).max()
    for g in range(problem.pairs.n_groups):
        values, masses = problem.atoms(g)
        points = np.append(values[:: len(values) // 9 + 1], [-3 * size, 0.1 * size, 3 * size])
        distance = found.distance(np.full(len(points), g), points)
        # The atoms themselves are rounded, to 1e-16 of their size.
        assert_allclose(distance, plain_distance(values, masses, points), 1e-11, 1e-14 * size)
        if len(values) < 1000:
            value = plain_distance(values, masses, values) @ masses / masses.sum()
            assert_allclose(found.value[g], value, 1e-11, 1e-14 * size)
