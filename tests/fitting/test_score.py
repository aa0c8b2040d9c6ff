"""The kernel score estimate, against plain double sums and known scores."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from marreg.fitting.onestep import score as score_module
from marreg.fitting.onestep.score import Windows, estimate_score, kernel_scores
from marreg.fitting.onestep.ties import EffectiveSample, describe_sample, lattice_width

WINDOWS = Windows(np.array([[0.0], [-1.0]]), np.array([[2.0], [0.5]]), np.array([[0.2], [0.4]]))


def equal_masses(m):
    mass = np.full(m, 1 / m)
    return EffectiveSample(mass, mass, m)


def describe(response, residuals=None, clusters=None):
    residuals = response if residuals is None else residuals
    return describe_sample(response, residuals, equal_masses(len(response)).mass, clusters, 1e-13)


def plain_score(at, points, mass, window, floor):
    """-f'/(b + f) at each `at`, from all points but the one of the same index."""
    centre, spread, bandwidth = window
    lag = np.arcsinh((at[:, None] - centre) / spread) - np.arcsinh((points - centre) / spread)
    lag /= bandwidth
    others = mass * (1 - np.eye(len(points)))
    density = (stats.logistic.pdf(lag) * others).sum(axis=1)
    fall = (np.tanh(lag / 2) * stats.logistic.pdf(lag) * others).sum(axis=1) / bandwidth
    radius = np.hypot(spread, at - centre)
    return fall / (density + floor / 4) / radius + (at - centre) / radius**2


@pytest.mark.parametrize("k", [0, 1])
def test_binned_scores_and_slopes_match_the_plain_double_sum(k):
    rng = np.random.default_rng(0)
    points, mass = rng.standard_t(3, 150), rng.dirichlet(np.full(150, 4.0))
    values, slopes = kernel_scores(points, mass, mass, WINDOWS, 0.003)
    window = WINDOWS.centre[k, 0], WINDOWS.scale[k, 0], WINDOWS.bandwidth[k, 0]
    exact, above, below = (
        plain_score(points + shift, points, mass, window, 0.003) for shift in (0, 1e-5, -1e-5)
    )
    exact_slopes = (above - below) / 2e-5
    # Binning at a third of a bandwidth costs a percent or two of the largest value.
    assert_allclose(values[k], exact, atol=0.02 * np.abs(exact).max())
    assert_allclose(slopes[k], exact_slopes, atol=0.03 * np.abs(exact_slopes).max())


def test_a_copy_is_the_same_as_twice_the_mass():
    points = np.random.default_rng(1).normal(size=40)
    mass = equal_masses(40).mass
    doubled = describe(np.tile(points, 2))
    assert doubled.size == pytest.approx(40)
    once = kernel_scores(points, mass, mass, WINDOWS, 0.01)
    twice = kernel_scores(np.tile(points, 2), doubled.mass, doubled.own, WINDOWS, 0.01)
    assert_allclose(np.array(twice)[:, :, :40], once, atol=1e-10)


@pytest.mark.parametrize(
    ("draw", "true_score", "information"),
    [
        (lambda rng, m: rng.standard_t(3, m), lambda e: 4 * e / (3 + e * e), 2 / 3),
        (lambda rng, m: rng.logistic(size=m), lambda e: np.tanh(e / 2), 1 / 3),
        (
            lambda rng, m: rng.choice([-2, 2], m) + rng.normal(size=m),
            lambda e: e - 2 * np.tanh(2 * e),
            0.7256,  # by quadrature
        ),
    ],
)
def test_the_estimate_approaches_the_true_score(draw, true_score, information):
    errors = draw(np.random.default_rng(2), 20_000)
    score = estimate_score(errors, equal_masses(len(errors)))
    assert np.corrcoef(score.values, true_score(errors))[0, 1] > 0.99
    assert score.values.var() == pytest.approx(1 / information, rel=0.06)
    assert score.values.mean() == pytest.approx(0, abs=1e-10)
    assert score.slopes.mean() == pytest.approx(1)


@pytest.mark.parametrize("m", [30, 300, 300_000])
def test_normal_quantiles_have_the_normal_score(m):
    assert estimate_score(stats.norm.ppf((np.arange(m) + 0.5) / m), equal_masses(m)) is None


@pytest.mark.parametrize("m", [50, 5000])
def test_equal_residuals_have_no_score(m):
    residuals = np.zeros(m)
    assert estimate_score(residuals, equal_masses(m)) is None
    residuals[0] = 1
    assert estimate_score(residuals, equal_masses(m)) is None


def test_pooling_into_bins_hardly_changes_the_score(monkeypatch):
    errors = np.random.default_rng(3).lognormal(size=6000)
    pooled = estimate_score(errors, equal_masses(6000))
    monkeypatch.setattr(score_module, "_MOST_POINTS", 6000)
    plain = estimate_score(errors, equal_masses(6000))
    assert (pooled.values - plain.values).std() < 0.02 * plain.values.std()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    seed=st.integers(0, 10_000),
    m=st.sampled_from([100, 101, 3000]),
    power=st.integers(-9, 9),
    sign=st.sampled_from([-1, 1]),
    shift=st.floats(-100, 100),
)
def test_the_score_follows_units_and_order(seed, m, power, sign, shift):
    rng = np.random.default_rng(seed)
    errors, order, unit = rng.lognormal(size=m), rng.permutation(m), sign * 10.0**power
    score = estimate_score(errors, equal_masses(m))
    other = estimate_score(unit * (errors[order] + shift), equal_masses(m))
    assert_allclose(other.values / unit, score.values[order], atol=1e-8)
    assert_allclose(other.slopes, score.slopes[order], atol=1e-7)


@pytest.mark.parametrize("m", [400, 40_000])
def test_heaps_are_told_from_resampling(m):
    rng = np.random.default_rng(4)
    smooth = rng.normal(size=m)
    assert describe(smooth).size == pytest.approx(m)
    resampled = describe(rng.choice(smooth, m))
    assert (resampled.heaped, resampled.min_width) == (False, 0)
    assert resampled.size == pytest.approx(m / 2, rel=0.15)
    rounded = describe(smooth.round(1), smooth)
    assert not rounded.heaped
    assert rounded.min_width > 0.1
    assert describe(smooth.round(), smooth).heaped
    assert describe(np.where(rng.random(m) < 0.12, 0, smooth), smooth).heaped


def test_clusters_count_by_their_dependence():
    rng = np.random.default_rng(5)
    clusters = np.repeat(np.arange(100), 10)
    noise = rng.normal(size=1000)
    assert describe(noise, clusters=clusters).size > 700
    alike = describe(rng.normal(size=100)[clusters] + 1e-3 * noise, clusters=clusters)
    assert alike.size == pytest.approx(100, rel=0.01)
    assert alike.min_width > 0.2


def test_a_lattice_is_found_but_two_humps_are_not_one():
    rng = np.random.default_rng(6)
    sample = equal_masses(500)
    counts = rng.poisson(3, 500) + 0.02 * rng.normal(size=500)
    assert 0.5 < lattice_width(counts, sample, span=4.0) < 0.75
    humps = rng.choice([-2, 2], 500) + 0.7 * rng.normal(size=500)
    assert lattice_width(humps, sample, span=5.2) == 0
