"""Least squares on arrays, against statsmodels, scipy, closed forms and grids."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from marreg.exceptions import (
    ConvergenceWarning,
    FallbackWarning,
    IdentificationError,
    InferenceWarning,
)
from marreg.least_squares.curve import Bounds, LinearCurve
from marreg.least_squares.dual_numbers import exact_jacobian
from marreg.least_squares.finite_differences import numerical_jacobian
from marreg.least_squares.orthonormal_basis import orthonormal_basis
from marreg.least_squares.solve import least_squares

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).uniform(0, 3, 60)
NOISE = np.random.default_rng(1).normal(size=60)
Y = 2 * np.exp(0.5 * X) + 0.2 * NOISE
WEIGHTS = (1 + X) / np.mean(1 + X)

both_derivatives = pytest.mark.parametrize("exact", [True, False], ids=["exact", "numerical"])


@dataclass(frozen=True)
class Function:
    """The curve f(x, *params)."""

    f: object
    x: np.ndarray
    exact: bool = True

    def values(self, params):
        with np.errstate(all="ignore"):
            return self.f(self.x, *params).astype(float)

    def jacobian(self, params):
        if self.exact:
            return exact_jacobian(lambda p: self.f(self.x, *p), params, len(self.x))
        return numerical_jacobian(self.values, params)

    def take(self, rows):
        return replace(self, x=self.x[rows])

    def covariates(self):
        return self.x[:, None]


def growth(x, a, b):
    return a * np.exp(b * x)


def fit(f, x, y, start=None, *, exact=True, weights=None, bounds=None, search=True):
    names = f.__code__.co_varnames[1 : f.__code__.co_argcount]
    start = None if start is None else np.array(start, dtype=float)
    bounds = None if bounds is None else Bounds(*np.array(bounds, dtype=float))
    curve = Function(f, x, exact)
    return least_squares(
        curve, y, start=start, names=names, weights=weights, bounds=bounds, search=search
    )


def fit_linear(design, y, weights=None, bounds=None):
    names = "abcdef"[: design.shape[1]]
    return least_squares(
        LinearCurve(design), y, start=None, names=names, weights=weights, bounds=bounds
    )


def unscaled_errors(result):
    """The root of the diagonal of the inverse of J'WJ."""
    return np.linalg.norm(result.basis.to_params, axis=1) / np.sqrt(len(result.basis.gradient))


def categories(result):
    return [note.category for note in result.notes]


@pytest.mark.parametrize("rows", [20, 2000])
@pytest.mark.parametrize("centre", [0, 500])
def test_linear_fit_matches_statsmodels(rows, centre):
    rng = np.random.default_rng(rows)
    design = sm.add_constant(rng.normal(centre, size=(rows, 3)))
    y, weights = rng.normal(size=rows), rng.dirichlet(np.ones(rows)) * rows
    result, expected = fit_linear(design, y, weights), sm.WLS(y, design, weights).fit()
    np.testing.assert_allclose(result.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(unscaled_errors(result), expected.bse / expected.scale**0.5)
    gradient = result.basis.gradient
    np.testing.assert_allclose(gradient.T * weights @ gradient / rows, np.eye(4), atol=1e-10)


@pytest.mark.parametrize("copies", [1, 10])
@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_linear_slope_in_other_units(copies, unit, shift):
    x, y = np.tile(X, copies), np.tile(Y, copies)
    result = fit_linear(sm.add_constant(x * unit + shift), y + shift)
    assert result.params[1] * unit == pytest.approx(np.cov(x, y)[0, 1] / x.var(ddof=1), rel=1e-9)
    assert unscaled_errors(result)[1] * unit == pytest.approx((len(x) * x.var()) ** -0.5, rel=1e-9)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 10_000))
def test_bounded_linear_fit_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    design, y = rng.normal(size=(30, 5)) + 2 * rng.normal(size=(30, 1)), rng.normal(size=30)
    bounds = Bounds(np.zeros(5), np.full(5, 0.15))
    result = fit_linear(design, y, bounds=bounds)
    expected = optimize.lsq_linear(design, y, (bounds.lower, bounds.upper), method="bvls")
    np.testing.assert_allclose(result.params, expected.x, atol=1e-10)
    assert result.converged


@pytest.mark.parametrize("copies", [1, 10])
def test_collinear_columns_are_named(copies):
    design = np.tile(np.column_stack([np.ones(60), X, NOISE, 1e9 * X + 3e9]), (copies, 1))
    with pytest.raises(IdentificationError, match=r"'a', 'b' and 'd' cannot be told.*Remove 1"):
        fit_linear(design, np.tile(Y, copies))


def test_other_faults_of_a_jacobian_are_named():
    with pytest.raises(IdentificationError, match="'b' cannot be estimated"):
        orthonormal_basis(np.column_stack([X, 0 * X]), None, "ab")
    with pytest.raises(IdentificationError, match="cannot be told apart"):
        orthonormal_basis(np.array([[1.0, 2.0]]), None, "ab")
    with pytest.raises(ValueError, match="in 'b' is not finite"):
        orthonormal_basis(np.column_stack([X, np.inf * X]), None, "ab")


@both_derivatives
@pytest.mark.parametrize("start", [[1, 1], None])
def test_weighted_fit_solves_the_profiled_normal_equation(exact, start):
    def amplitude(b):
        return WEIGHTS @ (Y * np.exp(b * X)) / (WEIGHTS @ np.exp(2 * b * X))

    def slope(b):
        return WEIGHTS @ ((Y - growth(X, amplitude(b), b)) * X * np.exp(b * X))

    b = optimize.brentq(slope, 0.3, 0.7, xtol=1e-15)
    result = fit(growth, X, Y, start, exact=exact, weights=WEIGHTS)
    np.testing.assert_allclose(result.params, [amplitude(b), b], rtol=1e-11)
    jacobian = np.column_stack([np.exp(b * X), X * growth(X, amplitude(b), b)])
    np.testing.assert_allclose(result.basis.gradient, jacobian @ result.basis.to_params, atol=1e-8)
    inverse = np.linalg.inv(jacobian.T * WEIGHTS @ jacobian)
    np.testing.assert_allclose(unscaled_errors(result), np.sqrt(inverse.diagonal()), rtol=1e-9)
    assert (result.converged, result.interior, result.notes) == (True, True, ())


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    x_unit=st.sampled_from([1e-9, 1, 1e9]),
    y_unit=st.sampled_from([1e-9, 1, 1e9]),
    order=st.permutations(range(60)),
    exact=st.booleans(),
)
def test_units_and_row_order_change_nothing(x_unit, y_unit, order, exact):
    units, expected = np.array([y_unit, 1 / x_unit]), fit(growth, X, Y, [1, 1])
    result = fit(growth, X[order] * x_unit, Y[order] * y_unit, units, exact=exact)
    np.testing.assert_allclose(result.params / units, expected.params, rtol=1e-10)
    scaled = unscaled_errors(result) * y_unit / units
    np.testing.assert_allclose(scaled, unscaled_errors(expected), rtol=1e-8)


@both_derivatives
@pytest.mark.parametrize(
    ("f", "start", "x_shift", "y_shift"),
    [
        (lambda x, a, b: np.exp(a + b * x), [0, 0], 1e6, 0),
        (lambda x, a, b, c: a * np.exp(b * x) + c, [1, 1, 0], 0, 1e6),
    ],
)
def test_shifts_change_nothing(exact, f, start, x_shift, y_shift):
    expected, result = fit(f, X, Y, start), fit(f, X + x_shift, Y + y_shift, start, exact=exact)
    assert result.params[1] == pytest.approx(expected.params[1], rel=1e-7)
    assert unscaled_errors(result)[1] == pytest.approx(unscaled_errors(expected)[1], rel=1e-6)
    assert result.notes == ()


def test_round_values_at_the_start_are_not_taken_for_float32():
    x = np.arange(60.0)
    y = 1e6 + x + 0.01 * NOISE
    result = fit(lambda x, a, b: a + b * x, x, y, [1e6, 1])
    np.testing.assert_allclose(result.params[::-1], np.polyfit(x, y, 1), rtol=1e-9)


def test_float32_is_accurate_or_warned_of():
    def single(x, a, b, c):
        return (growth(x, a, b) + c).astype(np.float32)

    expected = fit(lambda x, a, b, c: growth(x, a, b) + c, X, Y, [1, 1, 0])
    result = fit(single, X, Y, [1, 1, 0], exact=False)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-4)
    np.testing.assert_allclose(unscaled_errors(result), unscaled_errors(expected), rtol=1e-3)
    assert (result.converged, result.notes) == (True, ())
    coarse = fit(single, X, Y + 1e5, [2, 0.5, 1e5], exact=False, search=False)
    assert any("float32" in note.text for note in coarse.notes)


def test_a_function_with_noise_of_its_own_converges():
    result = fit(lambda x, a, b: np.round(growth(x, a, b), 5), X, Y, [1, 1], exact=False)
    np.testing.assert_allclose(result.params, fit(growth, X, Y, [1, 1]).params, rtol=1e-5)
    assert (result.converged, result.notes) == (True, ())


@both_derivatives
@pytest.mark.parametrize("start", [[1, 1, 1], None])
def test_perfect_fit_with_a_parameter_that_is_zero(exact, start):
    result = fit(lambda x, a, b, c: growth(x, a, b) + c, X, growth(X, 2, 0.5), start, exact=exact)
    np.testing.assert_allclose(result.params, [2, 0.5, 0], atol=1e-12)
    assert (result.converged, result.notes) == (True, ())


@both_derivatives
def test_a_response_of_zeros_leaves_the_rate_unknown(exact):
    with pytest.raises(IdentificationError, match="'b' cannot be estimated"):
        fit(growth, X, 0 * X, [0, 1], exact=exact, search=False)


def test_a_start_stays_at_the_minimum_next_to_it():
    rng, grid = np.random.default_rng(2), np.arange(-500, 3000) / 200
    for _ in range(100):
        x = rng.uniform(-1, 1, 12)
        y = np.cos(2 * x) + rng.normal(size=12)
        ssr = ((y - np.cos(np.outer(grid, x))) ** 2).sum(axis=1)
        k = np.searchsorted(grid, 2)
        while ssr[k - 1 : k + 2].argmin() != 1:
            k += ssr[k - 1 : k + 2].argmin() - 1
        result = fit(lambda x, b: np.cos(b * x), x, y, [2])
        assert result.params[0] == pytest.approx(grid[k], abs=0.005)
        assert result.converged


@both_derivatives
def test_a_vanishing_derivative_is_a_warning_with_a_huge_standard_error(exact):
    result = fit(lambda x, a, b: a + b**2 * x, X, -Y, [1, 1], exact=exact)
    np.testing.assert_allclose(result.params, [-Y.mean(), 0], atol=1e-5)
    assert unscaled_errors(result)[1] > 1e4
    assert (result.converged, result.interior) == (True, False)
    assert categories(result) == [InferenceWarning]
    assert "'b' vanishes" in result.notes[0].text


@pytest.mark.parametrize("rate", [1, 2, 3, 5, -3])
def test_arbitrary_signs_follow_the_start(rate):
    # From several of these starts the descent overshoots 0 and ends at the mirror image.
    for level in (0.5, 1, 2, 4):
        result = fit(lambda x, a, b: growth(x, a, -(b**2)), X, growth(X, 2, -0.25), [level, rate])
        np.testing.assert_allclose(result.params, [2, np.copysign(0.5, rate)])


def test_a_saddle_is_not_taken_for_a_minimum():
    # From b = 0, raising b alone soon fits worse; with a lowered to match, it fits much better.
    def f(x, a, b):
        return a + b**2 * x

    with pytest.raises(IdentificationError, match="'b' cannot be estimated"):
        fit(f, X + 1000, Y, [1, 0], search=False)
    assert fit(f, X + 1000, Y, [1, 0]).params[1] ** 2 == pytest.approx(np.polyfit(X, Y, 1)[0])


@both_derivatives
def test_a_minimum_at_a_kink_has_converged(exact):
    x = np.arange(11.0)
    y = np.maximum(x - 5, 0) - (x == 5)
    result = fit(lambda x, a, b, c: a + b * np.maximum(x - c, 0), x, y, [0, 1, 4.3], exact=exact)
    slope, level = np.polyfit(np.maximum(x - 5, 0), y, 1)
    np.testing.assert_allclose(result.params, [level, slope, 5], atol=1e-5)
    assert result.converged
    assert not any(categories(result))


@pytest.mark.parametrize("start", [[1, 0.1], None])
def test_a_bound_is_named(start):
    result = fit(growth, X, Y, start, bounds=[[0, 0], [np.inf, 0.4]])
    column = np.exp(0.4 * X)
    np.testing.assert_allclose(result.params, [column @ Y / (column @ column), 0.4], rtol=1e-12)
    assert (result.converged, result.interior) == (True, False)
    assert categories(result) == [ConvergenceWarning]
    assert "'b' is at its upper bound 0.4" in result.notes[0].text


def test_a_parameter_that_runs_off_has_not_converged():
    result = fit(lambda x, a, b: a * (1 - np.exp(-b * x)), X, 2 * X, [1, 1], search=False)
    assert not result.converged
    assert categories(result) == [ConvergenceWarning]


@both_derivatives
def test_redundant_parameters_are_named(exact):
    with pytest.raises(IdentificationError, match="parameters 'a' and 'c' cannot be told apart"):
        fit(lambda x, a, b, c: a * np.exp(b * x + c), X, Y, [1, 1, 0], exact=exact, search=exact)


def test_redundant_parameters_are_named_in_float32():
    def f(x, a, b, c):
        return (a * np.exp(b * x + c)).astype(np.float32)

    with pytest.raises(IdentificationError, match="parameters 'a' and 'c' cannot be told apart"):
        fit(f, X, Y, [1, 1, 0], exact=False, search=False)


def test_a_function_that_is_not_finite_is_an_error():
    with pytest.raises(ValueError, match=rf"start values \(a=1\) on {sum(X < 1)} of 60 rows"):
        fit(lambda x, a: np.log(x - a), X, Y, [1])
    with pytest.raises(ValueError, match="No values of 'a' were found"):
        fit(lambda x, a: np.log(-1 - a * a * x), X, Y)


def test_a_failing_start_falls_back_on_the_search():
    result = fit(growth, X, Y, [1, -1e6])
    np.testing.assert_allclose(result.params, fit(growth, X, Y, [2, 0.5]).params, rtol=1e-10)
    assert categories(result) == [FallbackWarning]
    with pytest.raises(IdentificationError):
        fit(growth, X, Y, [1, -1e6], search=False)


CURVES = {
    "logistic": (lambda x, a, b, c: a / (1 + np.exp((b - x) / c)), [5, 1.5, 0.3]),
    "hill": (lambda x, a, b, c: a * x**c / (b**c + x**c), [5, 1, 2.5]),
    "gompertz": (lambda x, a, b, c: a * np.exp(-b * np.exp(-c * x)), [5, 6, 2]),
    "power": (lambda x, a, b: a * x**b, [2, 0.6]),
    "wave": (lambda x, a, b, c: a * np.sin(b * x + c), [2, 9, 1]),
    "two decays": (lambda x, a, b, c, d: growth(x, a, -b) + growth(x, c, -d), [3, 0.4, 6, 6]),
    "peak": (lambda x, a, b, c: a * np.exp(-(((x - b) / c) ** 2)), [5, 2, 0.2]),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_search_finds_common_curves_in_odd_units(name):
    f, truth = CURVES[name]
    y = f(X, *truth) + 0.1 * NOISE
    expected = f(X, *optimize.curve_fit(f, X, y, truth)[0])
    result = fit(f, X * 3e-7, y * 2e8)
    np.testing.assert_allclose(f(X * 3e-7, *result.params) / 2e8, expected, atol=1e-4)
    assert result.notes == ()
    assert (result.params > 0).all()


def test_the_search_on_many_rows_is_finished_on_all_and_repeats():
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 3, 5000)
    y = growth(x, 2, 0.5) + rng.normal(size=5000)
    result = fit(growth, x, y)
    np.testing.assert_allclose(result.params, fit(growth, x, y, [2, 0.5]).params, rtol=1e-10)
    assert np.array_equal(result.params, fit(growth, x, y).params)


def test_rival_minima_are_warned_of():
    def peak(x, a, b):
        return a * np.exp(-20 * (x - b) ** 2)

    x = np.linspace(0, 3, 61)
    result = fit(peak, x, peak(x, 1, 0.7) + peak(x, 1.01, 2.3))
    assert result.params[1] == pytest.approx(2.3)
    assert categories(result) == [ConvergenceWarning]
    assert "b=0.7," in result.notes[0].text
