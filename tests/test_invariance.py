"""Results do not depend on the order of the rows, the units of x and y, or dtypes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import FORMULA, clean

SEEDS = st.integers(0, 10_000)
METHODS = st.sampled_from(["ols", "onestep"])
UNITS = {"tiny": (1e-9, 0), "huge": (1e9, 0), "shifted": (1, 1e6)}


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def skewed(seed):
    """Errors from which the one-step estimator has something to learn."""
    data = clean(120, seed)
    return data.assign(y=(data.y + 3 * np.random.default_rng(seed).exponential(size=120)).round(2))


def table(*results):
    """Estimates and standard errors, (2, quantities)."""
    return np.hstack([[part.params, part.bse] for part in results])


def assert_close(actual, expected, share):
    """Estimates and standard errors, each to within this share of a standard error."""
    assert_allclose((actual - expected) / expected[1], 0, atol=share)


def report(results):
    return table(
        results,
        results.functional({"smooth": "x * sqrt(abs(y))", "jump": "y > 14.005"}),
        results.mean(estimator="aipw", by="g"),
        results.quantile(1 / np.e),
    )


@examples(6)
@given(SEEDS, METHODS, st.permutations(range(120)), st.booleans())
def test_row_order(seed, method, order, is_nonlinear):
    data = skewed(seed)
    formula = "y ~ exp(a + b*x)" if is_nonlinear else "y ~ bs(x, df=4) + g + C(k)"
    options = {"start_params": {"a": 2, "b": 0.1} if is_nonlinear else None, "sample_weights": "w"}
    first, second = (Model(formula, d, **options).fit(method) for d in (data, data.iloc[order]))
    assert_close(report(second), report(first), 1e-6)
    assert_allclose(second.mean().influence.sort_index(), first.mean().influence, atol=1e-6)


def line(data):
    return Model("y ~ x + g", data)


def decay(data, x_unit, y_unit):
    start = {"a": 20 * y_unit[0] + y_unit[1], "b": -10 * y_unit[0], "c": 0.3 / x_unit[0]}
    return Model(f"y ~ a + b*exp(-c*(x - {x_unit[1]}))", data, start_params=start)


def in_units(data, x_unit, y_unit):
    return data.assign(x=data.x * x_unit[0] + x_unit[1], y=data.y * y_unit[0] + y_unit[1])


def in_original_units(results, y_unit):
    scale, shift = y_unit
    location = table(results.mean(), results.mean(estimator="aipw"), results.quantile(1 / np.e))
    location[0] -= shift
    h = {"smooth": f"sin((y - {shift}) / {scale} / 9)", "jump": f"y > {14.005 * scale + shift}"}
    free = table(results.functional(h), results.correlation("x"))
    return np.hstack([location / scale, table(results.std()) / scale, free])


# A shift of 1e6 leaves the data ten digits, and a difference quotient about half of those.
_SHARE = 1e-4


@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize("changed", ["x", "y"])
@examples(4)
@given(SEEDS, METHODS)
def test_units_in_a_linear_model(changed, unit, seed, method):
    x_unit, y_unit = (unit, (1, 0)) if changed == "x" else ((1, 0), unit)
    data = skewed(seed)
    expected, results = (line(d).fit(method) for d in (data, in_units(data, x_unit, y_unit)))
    slopes = table(results)[:, 1:] / y_unit[0] * [1, 1, x_unit[0]]
    assert_close(slopes, table(expected)[:, 1:], _SHARE)
    assert_close(in_original_units(results, y_unit), in_original_units(expected, (1, 0)), _SHARE)


@pytest.mark.parametrize("unit", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize("changed", ["x", "y"])
@examples(4)
@given(SEEDS, METHODS, st.booleans())
def test_units_in_a_nonlinear_model(changed, unit, seed, method, is_black_box):
    x_unit, y_unit = (unit, (1, 0)) if changed == "x" else ((1, 0), unit)
    data = skewed(seed).assign(y=lambda d: d.y - 2 * d.x + 12 - 40 * np.exp(-d.x))
    expected = decay(data, (1, 0), (1, 0)).fit(method)
    converted = in_units(data, x_unit, y_unit)
    model = decay(converted, x_unit, y_unit)
    if is_black_box:
        model = Model(
            converted.y,
            converted.x,
            func=lambda p, x: p[0] + p[1] * np.exp(-p[2] * (x - x_unit[1])),
            start_params=[20 * y_unit[0] + y_unit[1], -10 * y_unit[0], 0.3 / x_unit[0]],
        )
    results = model.fit(method)
    theta = (table(results) - [[y_unit[1], 0, 0], [0, 0, 0]]) / [
        y_unit[0],
        y_unit[0],
        1 / x_unit[0],
    ]
    assert results.converged
    assert_close(theta, table(expected), _SHARE)
    assert_close(in_original_units(results, y_unit), in_original_units(expected, (1, 0)), _SHARE)


def test_units_of_a_median_that_falls_exactly_between_two_imputed_responses():
    data = skewed(1)
    shifted = table(line(data.assign(y=data.y + 1e6)).fit("ols").quantile(0.5)) - [[1e6], [0]]
    assert_close(shifted, table(line(data).fit("ols").quantile(0.5)), _SHARE)


DTYPES = st.fixed_dictionaries(
    {
        "y": st.sampled_from(["float32", "Float32", "Float64", "object", "string", "category"]),
        "x": st.sampled_from(["float32", "Float64", "object", "string"]),
        "k": st.sampled_from(["int8", "uint8", "UInt16", "Int64", "float32", "object", "string"]),
        "g": st.sampled_from(["object", "string", "category"]),
        "flag": st.sampled_from(["bool", "boolean", "object", "category"]),
        "w": st.sampled_from(["float32", "Float64", "object"]),
    }
)


@examples(10)
@given(SEEDS, METHODS, DTYPES)
def test_dtypes(seed, method, dtypes):
    data = skewed(seed)
    first, second = (
        Model(f"{FORMULA} + I(-k * 100 * x)", d, sample_weights="w").fit(method)
        for d in (data, data.astype(dtypes))
    )
    pd.testing.assert_index_equal(second.params.index, first.params.index)
    assert_close(report(second), report(first), 1e-9)
