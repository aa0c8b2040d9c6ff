"""The one-step estimator on arrays: its gain, its standard errors and its guards."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from marreg.exceptions import FallbackWarning
from marreg.fitting.onestep.iteration import OneStep, one_step
from marreg.least_squares.curve import Bounds, LinearCurve
from marreg.least_squares.orthonormal_basis import orthonormal_basis

pytestmark = pytest.mark.filterwarnings("error")

LAWS = {
    "normal": lambda rng, m: rng.normal(size=m),
    "t3": lambda rng, m: rng.standard_t(3, m),
    "lognormal": lambda rng, m: rng.lognormal(size=m) - np.exp(0.5),
    "two normals": lambda rng, m: rng.choice([-2, 2], m) + 0.7 * rng.normal(size=m),
}


@dataclass
class Exponential:
    """exp(design @ theta), and NaN where the last parameter is outside `defined`."""

    design: np.ndarray
    defined: tuple = (-np.inf, np.inf)

    def values(self, params):
        inside = self.defined[0] <= params[-1] <= self.defined[1]
        return np.exp(self.design @ params) * (1 if inside else np.nan)

    def jacobian(self, params):
        return self.design * self.values(params)[:, None]

    def covariates(self):
        return self.design


@dataclass
class Fit:
    start: np.ndarray
    to_params: np.ndarray
    result: OneStep

    def errors(self, values):
        return np.linalg.norm(values @ self.to_params.T, axis=0) / len(values)

    @property
    def bse(self):
        return self.errors(self.result.corrected)

    def fell_back(self, cause):
        (note,) = self.result.notes
        stayed = not self.result.moved and np.array_equal(self.result.params, self.start)
        return stayed and note.category is FallbackWarning and cause in note.text


def fit_curve(curve, y, start, weights=None, bounds=None, clusters=None):
    basis = orthonormal_basis(curve.jacobian(start), weights, [f"b{k}" for k in range(len(start))])
    result = one_step(curve, y, start, basis, weights=weights, bounds=bounds, clusters=clusters)
    return Fit(start, basis.to_params, result)


def fit(design, y, weights=None, **options):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    start = np.linalg.lstsq(design * root[:, None], y * root, rcond=None)[0]
    return fit_curve(LinearCurve(design), y, start, weights, **options)


def fit_exponential(design, y):
    curve = Exponential(design)
    search = optimize.least_squares(
        lambda b: curve.values(b) - y, [1, 1], curve.jacobian, method="lm"
    )
    return fit_curve(curve, y, search.x)


def line(rng, m, law, p=2):
    """A design with an intercept, and a response for which every parameter is 1."""
    design = np.column_stack([np.ones(m), rng.uniform(-1, 1, (m, p - 1))])
    return design, design.sum(axis=1) + LAWS[law](rng, m)


def gain_and_coverage(fits):
    """The last parameter's mean squared error over least squares', and its 95% coverage."""
    error, start_error, bse = np.array(
        [(f.result.params[-1] - 1, f.start[-1] - 1, f.bse[-1]) for f in fits]
    ).T
    m, p = fits[0].result.influence.shape
    covered = np.abs(error) < stats.t.ppf(0.975, m - p) * bse
    return (error @ error) / (start_error @ start_error), covered.mean()


# The limits are some three Monte Carlo errors from the long-run figures.
@pytest.mark.parametrize(
    ("law", "limit"), [("normal", 1.05), ("t3", 0.72), ("lognormal", 0.08), ("two normals", 0.19)]
)
def test_the_slope_gains_and_its_interval_covers(law, limit):
    rng = np.random.default_rng(0)
    ratio, coverage = gain_and_coverage([fit(*line(rng, 200, law)) for _ in range(300)])
    assert ratio < limit
    assert 0.91 < coverage < 0.99


def test_a_nonlinear_curve_gains_too():
    rng = np.random.default_rng(1)
    samples = [line(rng, 200, "lognormal") for _ in range(100)]
    fits = [fit_exponential(x, np.exp(x.sum(axis=1)) + y - x.sum(axis=1)) for x, y in samples]
    ratio, coverage = gain_and_coverage(fits)
    assert ratio < 0.4
    assert coverage > 0.88


@pytest.mark.parametrize("intercept", [True, False])
def test_a_long_sample_has_the_influence_and_covariance_of_the_lemma(intercept):
    rng = np.random.default_rng(2)
    m, df = 40_000, 5
    design = rng.uniform(0, 2, (m, 2))
    if intercept:
        design[:, 0] = 1
    errors = rng.standard_t(df, m)
    mean = design.mean(axis=0)
    true_score = (df + 1) * errors / (df + errors**2)
    zeta = (design - mean) * true_score[:, None] + np.outer(errors * (df - 2) / df, mean)
    covariance = np.linalg.inv(zeta.T @ zeta)
    expected = m * zeta @ covariance

    f = fit(design, design.sum(axis=1) + errors)
    bse = np.sqrt(covariance.diagonal())
    influence = f.result.influence @ f.to_params.T
    # The score is estimated, to within about a tenth of its size at this length.
    assert np.all((influence - expected).std(axis=0) < 0.15 * expected.std(axis=0))
    assert np.all(np.abs(f.result.params - 1 - expected.mean(axis=0)) < 0.4 * bse)
    assert_allclose(f.to_params @ f.result.model_cov @ f.to_params.T, covariance, rtol=0.05)
    assert_allclose(f.bse, bse, rtol=0.03)


def test_residuals_keep_a_weighted_mean_of_zero_and_influence_sums_to_zero():
    rng = np.random.default_rng(3)
    design, y = line(rng, 300, "lognormal", p=4)
    weights = rng.uniform(0.2, 3, 300)
    weights /= weights.mean()
    result = fit(design, y, weights).result
    assert result.moved
    assert weights @ (y - design @ result.params) == pytest.approx(0, abs=1e-9)
    assert_allclose(result.influence.sum(axis=0), 0, atol=1e-9)


def test_survey_weights_choose_the_population():
    rng = np.random.default_rng(4)
    design, y = line(rng, 2000, "t3")
    y[1000:] += 2 * design[1000:, 1]
    f = fit(design, y, np.repeat([1.998, 0.002], 1000))
    alone = fit(design[:1000], y[:1000])
    assert f.result.moved
    assert_allclose(f.result.params, alone.result.params, atol=0.2 * alone.bse.min())
    assert_allclose(f.bse, alone.bse, rtol=0.03)


@pytest.mark.parametrize(("m", "p"), [(12, 2), (60, 20)])
def test_too_few_cases_give_least_squares_as_in_statsmodels(m, p):
    design, y = line(np.random.default_rng(5), m, "lognormal", p)
    f, reference = fit(design, y), sm.OLS(y, design).fit()
    assert f.fell_back(f"not {m}")
    assert_allclose(f.errors(f.result.influence), reference.HC0_se)
    assert_allclose(f.bse, reference.HC3_se)
    assert_allclose(f.to_params @ f.result.model_cov @ f.to_params.T, reference.cov_params())


def test_nothing_to_gain_is_no_fallback():
    rng = np.random.default_rng(6)
    design, y = line(rng, 100, "lognormal")
    normal = rng.permutation(stats.norm.ppf((np.arange(100) + 0.5) / 100))
    exact = design.sum(axis=1)
    for f in fit(design, exact + normal), fit(design, exact), fit(design[:, :1], y):
        assert (f.result.moved, f.result.notes) == (False, ())
        assert_array_equal(f.result.params, f.start)
        assert np.isfinite(f.bse).all()


def test_a_case_with_leverage_one_leaves_the_other_parameters_alone():
    design, y = line(np.random.default_rng(7), 200, "lognormal")
    f = fit(np.column_stack([design, np.arange(200) == 0]), y)
    without = fit(design[1:], y[1:])
    assert abs(f.result.params[1] - without.result.params[1]) < 0.5 * without.bse[1]
    assert_allclose(f.bse[:2], without.bse, rtol=0.15)


@pytest.mark.parametrize("outlier", [1e3, 1e6, 1e9])
def test_a_gross_outlier_does_not_reach_the_slope(outlier):
    design, y = line(np.random.default_rng(8), 200, "normal")
    clean = fit(design, y)
    y[0] += outlier
    f = fit(design, y)
    assert abs(f.result.params[1] - clean.start[1]) < 1.5 * clean.bse[1]
    assert f.bse[1] == pytest.approx(clean.bse[1], rel=0.3)


HEAPED = {
    "binary": lambda rng, x: rng.random(len(x)) < 0.3,
    "counts": lambda rng, x: rng.poisson(2 + x),
    "rounded": lambda rng, x: np.round(rng.normal(size=len(x))),
    "partly rounded": lambda rng, x: np.where(
        rng.random(len(x)) < 0.3, rng.normal(size=len(x)).round(), rng.normal(size=len(x))
    ),
    "zeros": lambda rng, x: (rng.random(len(x)) > 0.15) * rng.normal(1, 1, len(x)),
    "lattice errors": lambda rng, x: x + np.round(2 * rng.normal(size=len(x))),
}


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize("kind", HEAPED)
def test_heaps_do_not_shrink_standard_errors(kind, groups):
    rng = np.random.default_rng(9)
    x = rng.integers(0, 2, 1000) if groups else rng.uniform(-1, 1, 1000)
    design, y = sm.add_constant(x * 1.0), HEAPED[kind](rng, x) * 1.0
    assert fit(design, y).bse[1] > 0.9 * sm.OLS(y, design).fit().HC0_se[1]


def test_counts_fall_back_with_a_note():
    rng = np.random.default_rng(10)
    design, _ = line(rng, 500, "normal")
    assert fit(design, rng.poisson(1, 500) * 1.0).fell_back("heaped")


def test_copies_are_not_information():
    design, y = line(np.random.default_rng(11), 150, "t3")
    once, thrice = fit(design, y), fit(np.tile(design, (3, 1)), np.tile(y, 3))
    assert once.result.moved
    assert_allclose(thrice.result.params, once.result.params, atol=0.15 * once.bse.min())


def test_near_copies_in_clusters_are_not_information():
    rng = np.random.default_rng(12)
    clusters = np.repeat(np.arange(40), 10)
    fits = []
    for _ in range(60):
        design, y = line(rng, 40, "normal")
        fits.append(
            fit(design[clusters], y[clusters] + rng.normal(0, 0.01, 400), clusters=clusters)
        )
    assert gain_and_coverage(fits)[0] < 1.1
    assert fit(design[clusters], y[clusters], clusters=clusters // 8).result.moved is False


def test_errors_that_depend_on_the_covariates_fall_back():
    rng = np.random.default_rng(13)
    design, _ = line(rng, 5000, "normal")
    x, skewed = design[:, 1], LAWS["lognormal"](rng, 5000)
    assert fit(design, x + np.exp(x) * rng.normal(size=5000)).fell_back("spread")
    # The spread is about constant, but only half of the errors are skewed.
    errors = np.where(x > 0, skewed, rng.normal(0, 0.9, 5000))
    assert fit(design, x + errors).fell_back("differ by more than chance")


def test_the_step_respects_bounds_and_undefined_values():
    rng = np.random.default_rng(14)
    design, y = line(rng, 200, "lognormal")
    y += np.exp(design.sum(axis=1)) - design.sum(axis=1)
    free = fit_exponential(design, y)
    start, reach = free.start, np.abs(free.result.params - free.start)

    def within(share):
        bounds = Bounds(start - share * reach, start + share * reach)
        return fit_curve(Exponential(design), y, start, bounds=bounds)

    assert free.result.moved
    assert_array_equal(within(10).result.params, free.result.params)
    assert within(0.3).fell_back("bound")
    narrow = Exponential(design, (start[1] - 0.3 * reach[1], start[1] + 0.3 * reach[1]))
    assert fit_curve(narrow, y, start).fell_back("cannot be followed")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    m=st.sampled_from([25, 60, 200, 2500]),
    law=st.sampled_from(sorted(LAWS)),
    unit=st.sampled_from([1e-9, -1.0, 3.7, 1e9]),
    resample=st.booleans(),
)
def test_the_answer_follows_units_and_row_order(seed, m, law, unit, resample):
    rng = np.random.default_rng(seed)
    design, y = line(rng, m, law, p=3)
    rows = rng.integers(0, m, m) if resample else np.arange(m)
    shuffled, columns = rng.permutation(rows), np.array([1, 100, -0.01])
    f, other = fit(design[rows], y[rows]), fit(design[shuffled] * columns, y[shuffled] * unit)
    assert_allclose(other.result.params * columns / unit, f.result.params, atol=1e-8)
    assert_allclose(other.bse * np.abs(columns / unit), f.bse, rtol=1e-8)
