"""The exact route against the formulas written out, and the fast routes against the exact one."""

import gc
import weakref
from dataclasses import dataclass, replace

import cloudpickle
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from marreg.double_sum import choose_route
from marreg.double_sum.derivative_in_y import difference_step
from marreg.double_sum.interface import NotFiniteError, Pairs, Weighting
from marreg.double_sum.residual_views import ResidualViews

ALL = slice(None)


def double_sums(h, pairs, weightings, algorithm):
    route = choose_route.choose_route(pairs, exact=algorithm == "exact")
    return route(h, pairs, choose_route.shared_weights(weightings))


class Counted:
    """An integrand that counts its values, and overwrites y as the contract allows."""

    def __init__(self, function, x):
        self.function, self.x, self.values = function, x, 0
        self.width = self.on(slice(1))(np.ones(1)).shape[1]

    def on(self, rows):
        x = self.x[rows]

        def bound(y):
            self.values += len(y)
            with np.errstate(all="ignore"):
                found = self.function(x, y)
            found = np.column_stack(found if isinstance(found, tuple) else [found]).astype(float)
            y[:] = np.nan
            return found

        return bound


@dataclass
class Data:
    x: np.ndarray
    observed: np.ndarray
    pairs: Pairs
    weightings: list

    def sums(self, function, algorithm):
        return double_sums(Counted(function, self.x), self.pairs, self.weightings, algorithm)

    @property
    def groups(self):
        return np.zeros(len(self.x), int) if self.pairs.groups is None else self.pairs.groups


def simulate(n, *, errors="normal", levels=None, integers=False, groups=None, shift=0.0, seed=0):
    """y = 2 x + e by least squares, with full, unweighted, partial and doubly robust weightings."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, n)
    if levels:
        x = np.sort(rng.choice(np.linspace(1, -1, levels), n))
    noise = {
        "normal": rng.normal(size=n),
        "uniform": rng.uniform(-1, 1, n),
        "lognormal": rng.lognormal(size=n),
        "t1.5": rng.standard_t(1.5, n),
        "none": np.zeros(n),
    }[errors]
    y = (2 * x + noise).round(0 if integers else 20) + shift
    observed = rng.random(n) < expit(x)
    design = np.ones((n, 1)) if levels == 1 else np.column_stack([np.ones(n), x])
    fitted = (design * np.linalg.lstsq(design[observed], y[observed], rcond=None)[0]).sum(axis=1)
    codes = None if groups is None else groups(x, rng)
    count = 1 if codes is None else codes.max() + 1
    pairs = Pairs(
        fitted,
        design,
        codes,
        count,
        y[observed],
        fitted[observed],
        design[observed],
        (y - fitted)[observed],
    )
    rows = np.full(n, 1 / n) if codes is None else 1 / np.bincount(codes)[codes]
    even = np.full(observed.sum(), 1 / observed.sum())
    tilted = 1 + np.tanh(pairs.residuals) / np.sqrt(n)
    tilted /= tilted.sum()
    weightings = [
        Weighting(rows, tilted),
        Weighting(rows, even),
        Weighting(rows * ~observed, tilted),
        Weighting(rows * (1 - observed / expit(x)), tilted),
    ]
    return Data(x, observed, pairs, weightings)


def at_random(count):
    return lambda x, rng: rng.permutation(len(x)) % count


def by_x(x, rng):
    return np.digitize(x, [-0.5, 0.0, 0.5])


def doubling(x, rng):
    return np.log2(1 + rng.permutation(len(x)) / 4).astype(int)


def written_out(data, weighting, function, derivative):
    """total, chi, hbar and gradient from the full n by m matrices."""
    pairs, x = data.pairs, data.x[:, None]
    y = (pairs.fitted[:, None] - pairs.case_fitted) + pairs.case_response
    values, slopes = function(x, y) * 1.0, derivative(x, y)
    rows = (data.groups == np.arange(pairs.n_groups)[:, None]) * weighting.rows
    gradient = rows * (slopes @ weighting.cases) @ pairs.gradient
    gradient -= (rows @ slopes * weighting.cases) @ pairs.case_gradient
    return rows @ values @ weighting.cases, values @ weighting.cases, (rows @ values).T, gradient


def wide_difference(data, function):
    step = difference_step(data.pairs.residuals)
    return lambda x, y: (1.0 * function(x, y + step) - function(x, y - step)) / (2 * step)


def std_errors(data, sums):
    """Of the unweighted fully imputed estimator under least squares, (G, k)."""
    pairs, weighting = data.pairs, data.weightings[1]
    jacobian, hbar = pairs.case_gradient, sums[1].hbar(ALL)
    theta = np.linalg.solve(jacobian.T @ jacobian, jacobian.T * pairs.residuals).T
    influence = np.zeros((len(data.x), *sums[1].total.shape))
    own = weighting.rows[:, None] * (sums[1].chi(ALL) - sums[1].total[data.groups])
    influence[np.arange(len(own)), data.groups] = own
    influence[data.observed] += (hbar - hbar.mean(axis=0)) / len(hbar)
    influence[data.observed] += np.einsum("gkp,jp->jgk", sums[1].gradient, theta)
    return np.sqrt((influence**2).sum(axis=0))


def x_exp_xy(x, y):
    return x * np.exp(x * y)


def above_x(x, y):
    return y > x


def excess(x, y):
    return np.maximum(y - x, 0)


@pytest.fixture
def fast_routes(monkeypatch):
    """Lets the fast routes run at sizes where the exact sum is quick to compare with."""
    monkeypatch.setattr(choose_route, "_EXACT_IF_ROUGH", choose_route._ALWAYS_EXACT)


@settings(derandomize=True, deadline=None, max_examples=12)
@given(n=st.integers(20, 700), groups=st.integers(1, 9), seed=st.integers(0, 99))
def test_exact_route_is_the_formula_for_each_kind_of_component(n, groups, seed):
    data = simulate(n, groups=None if groups == 1 else at_random(groups), seed=seed)
    kinds = [
        (x_exp_xy, lambda x, y: x * x * np.exp(x * y)),
        (above_x, wide_difference(data, above_x)),
        (excess, wide_difference(data, excess)),
    ]
    found = data.sums(lambda x, y: tuple(h(x, y) for h, _ in kinds), "exact")
    for sums, weighting in zip(found, data.weightings, strict=True):
        assert not sums.error.any()
        for k, kind in enumerate(kinds):
            total, chi, hbar, gradient = written_out(data, weighting, *kind)
            assert_allclose(sums.total[:, k], total, atol=1e-12)
            assert_allclose(sums.chi(ALL)[:, k], chi, atol=1e-12)
            assert_allclose(sums.hbar(ALL)[:, :, k], hbar, atol=1e-12)
            assert_allclose(sums.gradient[:, k], gradient, atol=1e-5)  # a forward difference


@pytest.mark.parametrize(("steepness", "shift"), [(1, 0), (6, 0), (1, 1e6), (6, 1e6)])
def test_a_steep_or_shifted_smooth_h_gets_its_true_derivative(steepness, shift):
    def logistic(x, y):
        return expit(steepness * (y - shift - 1))

    data = simulate(200, shift=shift)
    expected = written_out(
        data,
        data.weightings[0],
        logistic,
        lambda x, y: steepness * logistic(x, y) * (1 - logistic(x, y)),
    )[3]
    # The wide difference is off by 1e-3 or more.
    assert_allclose(data.sums(logistic, "exact")[0].gradient[:, 0], expected, atol=5e-6)


@pytest.mark.parametrize("h", [lambda x, y: y > 1, lambda x, y: y >= 1, lambda x, y: y + (y > 1)])
def test_a_jump_exactly_on_imputed_values(h):
    data = simulate(200, levels=3, integers=True)
    total, _, _, gradient = written_out(data, data.weightings[0], h, wide_difference(data, h))
    sums = data.sums(h, "exact")[0]
    assert_allclose(sums.total[:, 0], total, atol=1e-12)
    assert_allclose(sums.gradient[:, 0], gradient, atol=1e-9)


SMOOTH = {
    "x exp(xy)": (x_exp_xy, {}),
    "lognormal": (x_exp_xy, {"errors": "lognormal"}),
    "t1.5": (lambda x, y: (expit(3 * (y - x)), y * y), {"errors": "t1.5"}),
    "intercept only": (lambda x, y: np.sin(3 * y), {"levels": 1}),
    "few rows": (lambda x, y: (np.abs(x - 0.3) < 0.002) * np.exp(y), {}),
    "shifted": (lambda x, y: np.exp(y - 1e6), {"shift": 1e6}),
    "tiny units": (lambda x, y: 1e-30 * np.exp(y), {}),
    "groups": (x_exp_xy, {"groups": by_x}),
    "short groups": (x_exp_xy, {"groups": at_random(100)}),
}
ROUGH = {
    "indicator": (above_x, {}),
    "kink": (excess, {"errors": "lognormal"}),
    "t1.5": (lambda x, y: (above_x(x, y), excess(x, y)), {"errors": "t1.5"}),
    "floor": (lambda x, y: np.floor(y), {}),
    "rare": (lambda x, y: y > 4.2, {}),
    "intercept only": (lambda x, y: y > 3, {"levels": 1}),
    "few values": (lambda x, y: y > 3, {"levels": 4}),
    "ties": (lambda x, y: (y > 1, y >= 1, y == 2), {"levels": 4, "integers": True}),
    "many heaps": (lambda x, y: y >= 3, {"levels": 10, "integers": True, "errors": "lognormal"}),
    "jump in few rows": (lambda x, y: y + 300 * (x > 0.997) * (y > 2), {}),
    "spike between nodes": (lambda x, y: y + 50 * (np.abs(y - 2.3) < 0.01), {"levels": 1}),
    "shifted": (lambda x, y: y > 1e6 + x, {"shift": 1e6}),
    "groups": (above_x, {"groups": by_x}),
    "small groups": (above_x, {"groups": doubling}),
}


def assert_close(data, h, error_limit, std_error_limit):
    fast, exact = data.sums(h, "auto"), data.sums(h, "exact")
    scale = std_errors(data, exact)
    assert_allclose(std_errors(data, fast), scale, rtol=std_error_limit)
    for found, truth in zip(fast, exact, strict=True):
        error = np.abs(found.total - truth.total)
        assert found.converged
        assert (error <= error_limit * scale).all()
        assert (error <= np.maximum(3 * found.error, error_limit / 5 * scale)).all()
    return fast, exact


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_h_matches_the_exact_sum(name):
    h, options = SMOOTH[name]
    assert_close(simulate(2000, **options), h, 0.001, 0.01)


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("name", ROUGH)
def test_rough_h_matches_the_exact_sum(name):
    h, options = ROUGH[name]
    assert_close(simulate(2000, **options), h, 0.05, 0.03)


@pytest.mark.usefixtures("fast_routes")
def test_each_component_gets_the_accuracy_of_its_kind():
    data = simulate(1500, groups=by_x)
    fast, exact = assert_close(data, lambda x, y: (y > x, np.exp(y), np.abs(y), y), 0.05, 0.03)
    for found, truth in zip(fast, exact, strict=True):
        assert_allclose(found.total[:, 1::2], truth.total[:, 1::2], atol=1e-6)
        assert_allclose(found.gradient[:, 1::2], truth.gradient[:, 1::2], atol=1e-3)
        cases = np.array([7, 3, 3])
        assert_allclose(found.hbar(cases), found.hbar(ALL)[cases], atol=1e-12)


@pytest.mark.usefixtures("fast_routes")
def test_case_weights_that_cannot_share_draws():
    data = simulate(1500)
    uneven = np.random.default_rng(1).lognormal(sigma=1.5, size=data.observed.sum())
    data.weightings[0] = replace(data.weightings[0], cases=uneven / uneven.sum())
    assert_close(data, lambda x, y: y > 2 * x + 0.5, 0.05, 0.03)


@pytest.mark.usefixtures("fast_routes")
def test_a_known_theta_leaves_less_room_for_error():
    data = simulate(2000, levels=1)
    data.pairs = replace(data.pairs, fitted=np.linspace(1.8, 2.2, 2000))
    estimated = data.sums(lambda x, y: np.floor(2 * y), "auto")[0]
    data.pairs = replace(data.pairs, theta_known=True)
    assert data.sums(lambda x, y: np.floor(2 * y), "auto")[0].error < estimated.error / 2


def test_jumps_are_summed_exactly_while_that_is_cheap():
    data = simulate(1000)
    fast, exact = (data.sums(above_x, name)[0] for name in ("auto", "exact"))
    assert_array_equal(fast.total, exact.total)
    assert not fast.error.any()


@pytest.mark.parametrize(("h", "most"), [(lambda x, y: y, 6), (x_exp_xy, 25), (above_x, 70)])
def test_evaluations_for_each_row_are_few(h, most):
    data = simulate(200_000)
    counted = Counted(h, data.x)
    double_sums(counted, data.pairs, data.weightings, "auto")
    assert counted.values <= most * len(data.x)


@pytest.mark.parametrize("groups", [None, at_random(3)])
def test_several_blocks_of_rows_against_sorting(groups):
    data = simulate(220_000, groups=groups)
    sums, pairs = data.sums(above_x, "auto"), data.pairs
    below = np.searchsorted(np.sort(pairs.residuals), data.x - pairs.fitted, side="right")
    chi = 1 - below / len(pairs.residuals)
    total = np.bincount(data.groups, data.weightings[1].rows * chi)
    assert (np.abs(sums[1].total[:, 0] - total) <= 0.05 * std_errors(data, sums)[:, 0]).all()
    assert np.std(sums[1].chi(ALL)[:, 0] - chi) < 0.05 * chi.std()


@pytest.mark.usefixtures("fast_routes")
def test_an_error_that_refinement_cannot_remove_is_reported(monkeypatch):
    monkeypatch.setattr(choose_route, "_MOST_STRATA", 8)
    data = simulate(2000)
    fast, exact = data.sums(above_x, "auto"), data.sums(above_x, "exact")
    assert not fast[0].converged
    assert fast[0].error > 0.02 * std_errors(data, exact)
    assert np.abs(fast[0].total - exact[0].total) < 3 * fast[0].error


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("n", [100, 1500])
@pytest.mark.parametrize("levels", [None, 1, 3])
def test_a_perfect_fit(n, levels):
    data = simulate(n, errors="none", levels=levels)
    sums = data.sums(lambda x, y: (y * y, y > 0.5), "auto")[0]
    assert_allclose(sums.total[0], [np.mean(4 * data.x**2), np.mean(data.x > 0.25)])
    assert np.isfinite(sums.gradient).all()
    assert np.isfinite(sums.hbar(ALL)).all()


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("n", [100, 1500])
def test_row_weights_that_are_all_zero(n):
    data = simulate(n, groups=by_x)
    data.weightings = [replace(data.weightings[0], rows=np.zeros(n))]
    (sums,) = data.sums(lambda x, y: (np.exp(y), y > x), "auto")
    assert sums.converged
    assert np.isfinite(sums.chi(ALL)).all()
    for zeros in (sums.total, sums.gradient, sums.error, sums.hbar(ALL)):
        assert not zeros.any()


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize("share", [0.3, 0.001])
def test_the_share_of_values_that_are_not_finite(n, share):
    data = simulate(n)
    imputed = data.pairs.fitted[:, None] + data.pairs.residuals
    limit = np.quantile(imputed, share)
    with pytest.raises(NotFiniteError) as caught:
        data.sums(lambda x, y: (y, np.log(y - limit)), "auto")
    assert caught.value.share == pytest.approx(np.mean(imputed <= limit), rel=0.05)


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("n", [100, 2000])
def test_a_step_outside_the_domain_is_no_error(n):
    data = simulate(n, errors="uniform")
    lowest = data.pairs.fitted.min() + data.pairs.residuals.min() - 1e-9

    def h(x, y):
        return np.sqrt(y - lowest) + (y > x)

    total = written_out(data, data.weightings[0], h, lambda x, y: 0 * y)[0]
    sums = data.sums(h, "auto")
    assert np.abs(sums[0].total - total) < 0.05 * std_errors(data, sums)
    assert np.isfinite(sums[0].gradient).all()


@pytest.mark.usefixtures("fast_routes")
@pytest.mark.parametrize("n", [100, 1500])
def test_results_repeat_pickle_and_let_go_of_h(n):
    data = simulate(n, groups=by_x)
    h = Counted(lambda x, y: (np.exp(y), y > x), data.x)
    first, second = (double_sums(h, data.pairs, data.weightings, "auto")[0] for _ in range(2))
    alive = weakref.ref(h)
    del h
    gc.collect()
    assert alive() is None
    loaded = cloudpickle.loads(cloudpickle.dumps(second))
    assert_array_equal(loaded.total, first.total)
    assert_array_equal(loaded.chi(ALL), first.chi(ALL))
    assert_array_equal(loaded.hbar(ALL), first.hbar(ALL))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.floats(-1e60, 1e60), min_size=1, max_size=40))
def test_ranking_sorts_any_residuals(values):
    response, none = np.array(values), np.zeros((len(values), 0))
    pairs = Pairs(response, none, None, 1, response, 0 * response, none, response)
    with np.errstate(over="ignore"):
        ranking = ResidualViews(pairs).ranking
    assert_array_equal(response[ranking.order], np.sort(response))
    assert len(ranking.atom_edges) == len(set(values)) + 1
