"""Formulas and designs beyond any real use are refused before they exhaust the machine."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import clean, fit


@pytest.fixture(scope="module")
def survey():
    rows = np.arange(1_000_000)
    text = [f"id{row}" for row in rows.tolist()]
    y = np.where(rows % 5 > 0, np.sin(rows), np.nan)
    return pd.DataFrame({"y": y, "x": np.cos(rows), "number": rows, "text": text})


@pytest.mark.parametrize("term", ["text", "C(number)", "x:C(text)"])
def test_a_million_ids_in_a_formula(survey, term):
    with pytest.raises(ValueError, match=r"limits are 5,000 columns.*identifier"):
        Model(f"y ~ x + {term}", data=survey)


def test_a_million_ids_in_propensity(survey):
    with pytest.raises(ValueError, match="limits are 5,000 columns"):
        Model("y ~ x", data=survey, propensity="C(number)")


def test_a_million_ids_in_by(survey):
    results = fit("y ~ x", survey)
    for column in ("text", "number"):
        with pytest.raises(ValueError, match="groups; the limit is 10,000"):
            results.mean(by=column)


def test_too_many_cells(survey):
    with pytest.raises(ValueError, match="500,000,000 cells"):
        Model("y ~ C(number % 1000)", data=survey)


def wide(columns, rows):
    values = np.random.default_rng(0).normal(size=(rows, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"x{k}" for k in range(columns))])


def test_five_hundred_covariates_work():
    data = wide(500, 700)
    names = list(data.columns[1:])
    results = fit("y ~ 0 + " + " + ".join(names), data, start_params=dict.fromkeys(names, 0))
    assert_allclose(results.params, np.linalg.lstsq(data[names], data.y, rcond=None)[0])


NAMES = [f"x{k}" for k in range(40)]


@pytest.mark.parametrize(
    ("right_side", "message"),
    [
        (" + ".join(["x0"] * 20_000), "the limit is 50,000"),
        ("(" * 51 + "x0" + ")" * 51, "more than 50 deep"),
        ("I(" + " + ".join(["x0"] * 300) + ")", "more than 200 operations"),
        ("I(" + "-" * 20_000 + "x0)", "more than 200 operations"),
        ("*".join(NAMES), "expansion of the formula"),
        ("(" + " + ".join(NAMES) + ")**9", "expansion of the formula"),
        (":".join(f"C({name} > 0)" for name in NAMES), "5,000 columns"),
        ("bs(x0, df=10**8)", "5,000 columns"),
        ("bs(x0, knots=np.linspace(-1, 1, 6000))", "5,000 columns"),
        ("cr(x0, 10**8)", "5,000 columns"),
        ("te(bs(x0, df=99), bs(x1, df=99), bs(x2, df=99))", "5,000 columns"),
    ],
    ids=lambda text: text[:24],
)
def test_formulas_beyond_the_limits(right_side, message):
    with pytest.raises(ValueError, match=message):
        Model(f"y ~ {right_side}", data=wide(40, 200))


def test_expressions_have_the_same_limits():
    results = fit("y ~ x")
    long_sum = " + ".join(["y"] * 190)
    assert_allclose(results.functional(long_sum).estimate, 190 * results.mean().estimate)
    nested = "abs(" * 49 + "y" + ")" * 49
    assert_allclose(results.functional(nested).estimate, results.mean().estimate)
    with pytest.raises(ValueError, match="more than 200 operations"):
        results.functional(f"{long_sum} + {long_sum}")
    with pytest.raises(ValueError, match="more than 200 operations"):
        Model("y ~ a" + " + a*x" * 300, data=clean(), param_names=["a"])
    assert_allclose(results.functional(" or ".join(["y > 1"] * 600)).estimate, 1)


def test_the_longest_formula_predicts_and_pickles():
    model = Model("y ~ a" + " + b*x" * 190, data=clean(), start_params={"a": 4, "b": 0.02})
    results = pickle.loads(pickle.dumps(model.fit("fixed")))
    assert_allclose(results.predict({"x": 2}), 4 + 190 * 0.02 * 2)
