"""Exact and numerical derivatives against closed forms and each other."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from marreg.least_squares import dual_numbers
from marreg.least_squares.curve import Bounds
from marreg.least_squares.dual_numbers import exact_jacobian
from marreg.least_squares.finite_differences import numerical_jacobian

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(0.1, 3.0, 30)


def assert_columns_close(actual, expected, tolerance):
    """Each column, relative to its largest entry."""
    expected = np.column_stack([np.broadcast_to(column, len(actual)) for column in expected])
    errors = np.abs(actual - expected).max(axis=0)
    assert np.all(errors <= tolerance * np.abs(expected).max(axis=0)), errors


def both_jacobians(f, params):
    params = np.array(params, dtype=float)
    numerical = numerical_jacobian(f, params)
    return exact_jacobian(f, params, len(numerical)), numerical


@pytest.mark.parametrize("ufunc", dual_numbers._SLOPES, ids=lambda ufunc: ufunc.__name__)
def test_every_rule_agrees_with_a_central_difference(ufunc):
    offset = 1.0 if ufunc is np.arccosh else 0.0

    def f(p):
        return ufunc(*[offset + p[0] * X, p[1] + 0.1 * X][: ufunc.nin])

    params = np.array([0.29, 0.31])
    expected = [(f(params + step) - f(params - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_columns_close(exact_jacobian(f, params, len(X)), expected, 1e-7)


def test_branches_and_comparisons():
    def f(p):
        return np.where(p[0] > X, p[1] * X, np.clip(p[2] * X, 0, 2)) + (p[0] < X) * p[1]

    expected = [0.0, np.where(X < 1.05, X, 1.0), np.where((X > 1.05) & (0.9 * X < 2), X, 0.0)]
    for jacobian in both_jacobians(f, [1.05, 2.0, 0.9]):
        assert_columns_close(jacobian, expected, 1e-9)


def test_a_branch_that_is_not_taken_may_be_undefined():
    x = np.array([-1.0, 2.0])
    for jacobian in both_jacobians(lambda p: np.where(x > 0, np.sqrt(p[0] * x), 0), [2.0]):
        assert_columns_close(jacobian, [np.array([0, 0.5])], 1e-9)


@pytest.mark.parametrize(
    "curve",
    [
        lambda p, x: p[0] * x ** p[1],
        lambda p, x: (x / p[0]) ** p[1],
        lambda p, x: 1 / (1 + (p[0] / x) ** p[1]),
        lambda p, x: p[0] / (1 + np.exp(p[1] * 2000 * (x == 0))),
    ],
)
def test_a_zero_dose_has_zero_derivatives(curve):
    x = np.array([0.0, 1.0, 3.0])
    exact, numerical = both_jacobians(lambda p: curve(p, x), [2.0, 0.5])
    assert exact[0].tolist() == [0, 0]
    np.testing.assert_allclose(exact, numerical, atol=1e-9)


def test_scalars_broadcast_and_boolean_columns_are_numbers():
    assert exact_jacobian(lambda p: p[0] ** 2, np.array([3.0, 1.0]), 2).tolist() == [[6, 0], [6, 0]]
    flag = np.array([True, False])
    jacobian = exact_jacobian(lambda p: p[0] * flag + flag * p[0] - p[1] * flag, np.ones(2), 2)
    assert jacobian.tolist() == [[2, -1], [0, 0]]


@pytest.mark.parametrize(
    "f",
    [
        lambda p: math.exp(p[0]) * X,
        lambda p: special.j0(p[0] * X),
        lambda p: np.cumsum(p[0] * X),
        lambda p: p[0] * X + np.array([p[0]], dtype=float),
        lambda p: np.interp(X, [0, 3], [0, p[0]]),
    ],
)
def test_unsupported_operations_are_declined(f):
    assert exact_jacobian(f, np.array([0.5]), len(X)) is None


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    x_unit=st.integers(-9, 9),
    y_unit=st.integers(-9, 9),
    rate=st.sampled_from([0.0, 1e-14, 1e-7, -0.4, 0.7, 5.0]),
)
def test_numerical_derivatives_at_any_scale(x_unit, y_unit, rate):
    x, a, b = X * 10.0**x_unit, 10.0**y_unit, rate / 10.0**x_unit
    jacobian = numerical_jacobian(lambda p: p[0] * np.exp(p[1] * x) + p[2], np.array([a, b, 0.0]))
    assert_columns_close(jacobian, [np.exp(b * x), a * x * np.exp(b * x), 1.0], 1e-9)


def test_a_linear_function_that_is_zero():
    assert_columns_close(numerical_jacobian(lambda p: p[0] * X, np.zeros(1)), [X], 1e-14)


def test_an_odd_function_at_zero():
    jacobian = numerical_jacobian(lambda p: np.sin(p[0] * X * 1e9), np.zeros(1))
    assert_columns_close(jacobian, [X * 1e9], 1e-9)


def test_a_narrow_peak_far_from_zero():
    x = X + 1e6
    gap = x - 1000001.5
    jacobian = numerical_jacobian(lambda p: np.exp(-((x - p[0]) ** 2)), np.array([1000001.5]))
    assert_columns_close(jacobian, [2 * gap * np.exp(-(gap**2))], 1e-7)


def test_what_is_left_when_columns_nearly_cancel():
    x, params = X + 1e6, np.array([-499999.3, 0.5])
    jacobian = numerical_jacobian(lambda p: np.exp(p[0] + p[1] * x), params)
    centred = jacobian @ [[-1e6], [1.0]]
    assert_columns_close(centred, [(x - 1e6) * np.exp(params[0] + params[1] * x)], 1e-6)


def test_kinks_close_to_data_values():
    knot = X[12] + 1e-5
    jacobian = numerical_jacobian(
        lambda p: np.abs(p[0]) * np.maximum(X - p[1], 0), np.array([-2.0, knot])
    )
    assert_columns_close(jacobian, [-np.maximum(X - knot, 0), -2.0 * (knot < X)], 1e-8)


@pytest.mark.parametrize("returned", [np.float32, np.float64])
@pytest.mark.parametrize("rate", [0.0, 0.7])
def test_single_precision(returned, rate):
    def f(p):
        a, b = p.astype(np.float32)
        return (a * np.exp(b * X.astype(np.float32))).astype(returned)

    jacobian = numerical_jacobian(f, np.array([1.3, rate]))
    assert_columns_close(jacobian, [np.exp(rate * X), 1.3 * X * np.exp(rate * X)], 1e-4)


def test_a_function_with_noise_of_its_own():
    jacobian = numerical_jacobian(lambda p: np.round(np.exp(p[0] * X), 4), np.array([0.7]))
    assert_columns_close(jacobian, [X * np.exp(0.7 * X)], 1e-3)


def test_bounds_are_never_crossed():
    bounds = Bounds(np.array([0.0, 0.0]), np.array([np.inf, 0.5]))

    def f(p):
        assert bounds.contain(p)
        return np.exp(p[0] + p[1] * X)

    jacobian = numerical_jacobian(f, np.array([0.0, 0.5]), bounds)
    assert_columns_close(jacobian, [np.exp(0.5 * X), X * np.exp(0.5 * X)], 1e-8)


def test_rows_that_are_not_finite_leave_the_others_alone():
    jacobian = numerical_jacobian(lambda p: np.log(X - p[0]), np.array([0.45]))
    assert np.isnan(jacobian[X < 0.45]).all()
    assert_columns_close(jacobian[X > 0.45], [-1 / (X[X > 0.45] - 0.45)], 1e-8)


def test_a_function_that_reuses_its_buffer_and_spoils_its_argument():
    buffer, params = np.empty(len(X)), np.array([0.7])

    def f(p):
        np.exp(p[0] * X, out=buffer)
        p[0] = np.nan
        return buffer

    assert_columns_close(numerical_jacobian(f, params), [X * np.exp(0.7 * X)], 1e-9)
    assert params[0] == 0.7
