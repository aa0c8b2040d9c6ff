"""The sorted double sum, quantiles and mean distances, against listing every pair."""

import tracemalloc
from dataclasses import dataclass, replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.gini import mean_distance
from marreg.double_sum.distribution.quantile import Atoms, Mixture
from marreg.double_sum.interface import Pairs, Weighting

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
    complete = (
        response[observed],
        fitted[observed],
        gradient[observed],
        (response - fitted)[observed],
    )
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
            assert below[: place + 1].max() < level <= below[place + 1] + 1e-11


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
quick = settings(derandomize=True, deadline=None, max_examples=80)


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


def test_sums_agree_where_whole_blocks_of_pairs_are_within_rounding():
    problem = make("decaying", 3000, n_groups=2)
    thresholds = np.tile([0.0, 1.0, np.nextafter(1.0, 0)], (2, 1))
    total, chi, _, _ = plain_sums(problem, thresholds)
    found = sorted_sum(problem, thresholds)
    assert_allclose(found.total, total, rtol=0, atol=1e-14)
    assert_allclose(found.chi(np.arange(3000)[::-1]), chi[::-1], rtol=0, atol=1e-14)


@pytest.mark.parametrize("design", ["normal", "heavy", "few_valued", "heaped"])
@pytest.mark.parametrize("n_groups", [1, 3])
def test_gradient_is_the_central_difference(design, n_groups):
    problem = make(design, 200, estimator="signed", n_groups=n_groups)
    thresholds = np.tile([-np.inf, -0.9, 0.0, 1.3, np.inf], (n_groups, 1))
    expected = plain_sums(problem, thresholds)[3]
    assert_allclose(sorted_sum(problem, thresholds).gradient, expected, rtol=0, atol=1e-13)


def test_gradient_is_zero_when_the_residuals_are_rounding():
    problem = make("perfect", 100)
    assert not sorted_sum(problem, problem.direct.values[None]).gradient.any()


def test_weightings_that_share_arrays_match_separate_calls():
    problem, other = (make("normal", 300, estimator=name) for name in ("full", "signed"))
    cases = problem.weighting.cases
    weightings = [
        Weighting(rows, weights)
        for rows in (problem.weighting.rows, other.weighting.rows)
        for weights in (cases, cases[::-1])
    ]
    thresholds = np.array([[-1.0, 0.5]])
    together = SortedPairs(problem.pairs).double_sums(thresholds, weightings)
    for weighting, stored in zip(weightings, together, strict=True):
        found = cloudpickle.loads(cloudpickle.dumps(stored))
        results = found.total, found.chi(slice(None)), found.hbar(slice(None)), found.gradient
        expected = plain_sums(replace(problem, weighting=weighting), thresholds)
        for result, plain in zip(results, expected, strict=True):
            assert_allclose(result, plain, rtol=0, atol=1e-13)


@pytest.mark.parametrize("design", ["normal", "lattice", "perfect", "decaying"])
@pytest.mark.parametrize("n_groups", [1, 2])
def test_total_never_falls_even_in_the_last_digit(design, n_groups):
    problem = make(design, 100, n_groups=n_groups)
    thresholds = np.tile(np.unique(problem.imputed), (n_groups, 1))
    assert (np.diff(sorted_sum(problem, thresholds).total) >= 0).all()


def standard_errors(problem, total, chi, hbar, gradient):
    """From the influence values of a single group, with least squares for theta."""
    pairs, weighting = problem.pairs, problem.weighting
    from_rows = weighting.rows[:, None] * chi - total / len(chi)
    from_theta = (np.linalg.pinv(pairs.case_gradient) * pairs.residuals).T @ gradient[0].T
    from_cases = weighting.cases[:, None] * (hbar[:, 0] - total) + from_theta
    return np.sqrt((from_rows**2).sum(axis=0) + (from_cases**2).sum(axis=0))


@pytest.mark.parametrize("design", ["normal", "heavy", "few_valued", "heaped", "decaying"])
def test_bins_change_standard_errors_and_rough_quantiles_little(design, monkeypatch):
    problem = make(design, 40_000)
    levels = np.array([[1e-4, 0.01, 0.3, 0.5, 0.9, 0.999]])
    thresholds = problem.mixture().quantiles(levels)
    rough = problem.mixture().quantiles(levels, exact=False)
    binned = sorted_sum(problem, thresholds)
    parts = binned.total, binned.chi(slice(None)), binned.hbar(slice(None)), binned.gradient
    monkeypatch.setattr("marreg.double_sum.distribution.cdf._MOST_UNBINNED", 40_000)
    exact = sorted_sum(problem, thresholds)
    hbar = exact.hbar(slice(None))
    expected = standard_errors(problem, exact.total, exact.chi(slice(None)), hbar, exact.gradient)
    assert not np.array_equal(parts[2], hbar)
    assert_allclose(standard_errors(problem, *parts), expected, rtol=0.01)
    assert (np.abs(sorted_sum(problem, rough).total - exact.total) < 0.05 * expected).all()


def test_tables_that_do_not_fit_are_computed_block_by_block(monkeypatch):
    monkeypatch.setattr("marreg.double_sum.distribution.cdf._LARGEST_TABLE", 10)
    problem = make("lattice", 200, n_groups=3)
    thresholds = np.array([[0.0, 0.3], [-1.0, 0.1], [0.5, 2.0]])
    _, chi, hbar, _ = plain_sums(problem, thresholds)
    found = sorted_sum(problem, thresholds)
    for rows in (slice(5, 40), np.array([7, 2, 7]), slice(0, 0)):
        assert_allclose(found.chi(rows), chi[rows], rtol=0, atol=1e-14)
        assert_allclose(found.hbar(rows), hbar[rows], rtol=0, atol=1e-14)


def test_memory_does_not_grow_with_rows_times_thresholds(monkeypatch):
    monkeypatch.setattr("marreg.double_sum.distribution.cdf._LARGEST_TABLE", 1 << 16)
    problem = make("normal", 40_000, n_groups=40)
    thresholds = np.tile(np.linspace(-2, 2, 100), (40, 1))
    tracemalloc.start()
    found = sorted_sum(problem, thresholds)
    found.chi(slice(10)), found.hbar(slice(10))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 100 * 8 / 2


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("estimator", "n_groups"), [("full", 1), ("partial", 2), ("signed", 1)])
def test_quantiles_of_large_problems_invert_the_total(design, estimator, n_groups):
    problem = make(
        design, 70_000 if design == "normal" else 9000, estimator=estimator, n_groups=n_groups
    )
    levels = np.tile([1e-7, 0.21, 0.9], (n_groups, 1))
    found, direct = problem.mixture().quantiles(levels), problem.direct
    thresholds = np.hstack([np.nextafter(found, -np.inf), found])
    mass = sorted_sum(problem, thresholds).total
    for g in range(n_groups):
        weights = direct.weights if n_groups == 1 else direct.weights * (direct.groups == g)
        mass[g] += weights @ (direct.values[:, None] <= thresholds[g])
    assert (mass[:, :3] < levels).all()
    assert (mass[:, 3:] >= levels - 1e-12).all()


def test_a_million_equal_weights_give_the_order_statistics():
    size = 1_000_000
    direct = Atoms(np.arange(1.0, size + 1), np.full(size, 1 / size), None)
    mixture = Mixture(SortedPairs(make("normal", 5).pairs), None, direct)
    levels = np.array([[0, 0.1, 0.5, 0.5 + 1e-9, 0.9, 1, 1 + 1e-9, np.nan]])
    expected = [[1, 100_000, 500_000, 500_001, 900_000, size, np.nan, np.nan]]
    assert_array_equal(mixture.quantiles(levels), expected)


@pytest.mark.parametrize("size", [2, 300])
def test_equal_atoms_give_the_lower_quantile(size):
    steps = np.arange(float(size))
    ones, equal = np.ones((size, 1)), np.full(size, 1 / size)
    pairs = Pairs(
        size * steps, ones, None, 1, steps, 0 * steps, ones, steps
    )  # atoms 0, 1, ..., size^2 - 1
    mixture = Mixture(SortedPairs(pairs), Weighting(equal, equal), None)
    levels = np.array([[-0.1, 0, 0.25, 0.5, 0.75, 1, 1.1]])
    expected = np.array([[1, 1, size**2 / 4, size**2 / 2, size**2 * 3 / 4, size**2, np.nan]]) - 1
    assert_array_equal(mixture.quantiles(levels), expected)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("n", "n_groups"), [(120, 3), (300, 1)])
def test_signed_weights_give_the_first_crossing(design, n, n_groups):
    problem = make(design, n, estimator="signed", n_groups=n_groups)
    levels = np.linspace(0.003, 0.997, 60) + 1e-7 * np.pi  # which no sum of weights equals
    found = problem.mixture().quantiles(np.tile(levels, (n_groups, 1)))
    for group in range(n_groups):
        values, masses = problem.atoms(group)
        first = np.maximum.accumulate(np.cumsum(masses)).searchsorted(levels)
        assert_array_equal(found[group], values[first])


@pytest.mark.parametrize("n", [40, 1000])
def test_groups_without_mass_give_nan(n):
    problem = make("normal", n, n_groups=3)
    weighting = replace(problem.weighting, rows=problem.weighting.rows * ~problem.members[1])
    problem = replace(problem, pairs=replace(problem.pairs, n_groups=4), weighting=weighting)
    empty = [False, True, False, True]
    assert_array_equal(np.isnan(problem.mixture().quantiles(np.full((4, 1), 0.5)))[:, 0], empty)
    found = mean_distance(problem.mixture(), np.exp)
    assert_array_equal(np.isnan(found.value), empty)
    assert_array_equal(np.isnan(found.distance(np.arange(4), np.zeros(4))), empty)
    assert_array_equal(sorted_sum(problem, np.zeros((4, 1))).total[:, 0] == 0, empty)


@pytest.mark.parametrize("design", ["normal", "heavy", "few_valued", "heaped", "precise"])
@pytest.mark.parametrize("to_original", [np.positive, np.exp])
@pytest.mark.parametrize(("estimator", "n_groups"), [("full", 1), ("signed", 2)])
def test_compressed_mean_distances_are_close(design, to_original, estimator, n_groups):
    scale = 0.1 if design == "heavy" else 1.0
    problem = make(design, 600, estimator=estimator, n_groups=n_groups, scale=scale)
    found = mean_distance(problem.mixture(), to_original)
    for g in range(n_groups):
        y, masses = problem.atoms(g)
        values, below = to_original(y), np.cumsum(masses)
        value = 2 * values @ (masses * (2 * below - masses - 1))  # the formula by ranks
        points = problem.direct.values[:60]
        distances = plain_distance(values, masses, to_original(points))
        standard_error = 2 * distances.std() / np.sqrt(600)
        assert abs(found.value[g] - value) < 0.01 * standard_error
        errors = found.distance(np.full(60, g), points) - distances
        assert errors.std() < 0.005 * distances.std()


def test_mean_distance_follows_the_units_and_is_linear_beyond_the_atoms():
    plain = mean_distance(make("normal", 600).mixture(), np.positive)
    points = np.array([-1e3, -0.3, 1.0, 1e3])
    values, masses = make("normal", 600).atoms(0)
    assert_allclose(plain.distance(None, points)[[0, 3]], np.abs(points[[0, 3]] - values @ masses))
    for scale, shift in [(1e-9, 0.0), (1e9, 0.0), (1.0, 1e6)]:
        found = mean_distance(make("normal", 600, scale=scale, shift=shift).mixture(), np.positive)
        found = cloudpickle.loads(cloudpickle.dumps(found))
        assert_allclose(found.value, scale * plain.value, rtol=1e-9)
        distances = found.distance(None, scale * points + shift)
        assert_allclose(distances, scale * plain.distance(None, points), rtol=1e-9)


@pytest.mark.parametrize("n", [20, 600])
def test_overflow_gives_no_finite_mean_distance(n):
    assert not np.isfinite(mean_distance(make("normal", n, scale=1e3).mixture(), np.exp).value)
