"""h as an expression, a callable or a dict, and the by=, where= and at= that go with it."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from marreg import DataWarning, OverlapWarning
from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import clean, double_sum, fit

DATA = clean()
X = DATA.x.to_numpy()[:, None]
IS_A = (DATA.g == "a").to_numpy()[:, None]


@pytest.fixture(scope="module")
def results():
    return fit()


@pytest.mark.parametrize(
    ("h", "plain"),
    [
        ("x * exp(-y / 9)", lambda y: X * np.exp(-y / 9)),
        ("y^2", np.square),
        ("11 < y <= 14", lambda y: (y > 11) & (y <= 14)),
        ("y.between(11, 14)", lambda y: (y >= 11) & (y <= 14)),
        ("y > 12 & g == 'a'", lambda y: (y > 12) & IS_A),
        ("y > 12 || !(g == 'a')", lambda y: (y > 12) | ~IS_A),
        ("y if y > 12 else 0", lambda y: y * (y > 12)),
        ("max(y - 12, 0)", lambda y: np.maximum(y - 12, 0)),
        ("(y > 11) + (y > 13)", lambda y: 1.0 * (y > 11) + (y > 13)),
        ("(x - x.mean()) * y", lambda y: (X - X.mean()) * y),
        ("sum(y * x**j for j in (0, 1))", lambda y: y + y * X),
        ("x", lambda y: X),
        ("3", lambda y: 3),
        (lambda x, y: y > 12, lambda y: y > 12),
        (lambda x, y: x["x"] * y, lambda y: X * y),
        (lambda x, y: (x.g == "a") * pd.Series(y), lambda y: IS_A * y),
        (lambda x, y: x["x"], lambda y: X),
        (lambda x, y: 3, lambda y: 3),
        (lambda x, y: [math.sqrt(value) for value in y], np.sqrt),
        (functools.partial(lambda t, x, y: y > t, 12), lambda y: y > 12),
    ],
)
def test_h_agrees_with_the_plain_double_sum(results, h, plain):
    assert_allclose(results.functional(h).estimate, double_sum(results, plain))


@pytest.mark.parametrize(
    ("h", "names"),
    [
        ({"a": "y", "b": lambda x, y: y**2}, ["a", "b"]),
        (["y", "y**2"], ["y", "y**2"]),
        (lambda x, y: np.column_stack([y, y**2]), ["h[0]", "h[1]"]),
        (lambda x, y: [y, y**2], ["h[0]", "h[1]"]),
        (lambda x, y: {"a": y, "b": y**2}, ["a", "b"]),
        (lambda x, y: pd.DataFrame({"a": y, "b": y**2}), ["a", "b"]),
    ],
)
def test_several_quantities_at_once(results, h, names):
    both = results.functional(h)
    assert list(both.params.index) == names
    singles = [results.functional(text) for text in ("y", "y**2")]
    assert_allclose(both.params, [single.estimate for single in singles])
    assert_allclose(both.bse, [single.std_err for single in singles], rtol=1e-6)


@pytest.mark.parametrize("width", [3, 7, 20, 45])
@pytest.mark.parametrize("join", [list, np.column_stack])
def test_h_with_as_many_components_as_some_block_has_rows(results, width, join):
    multiples = results.functional(lambda x, y: join([j * y for j in range(1, width + 1)]))
    expected = np.arange(1, width + 1) * DATA.y.mean()
    assert_allclose(multiples.comparison().estimate.xs("complete_case", level=1), expected)


def test_x_is_exog_in_the_form_that_it_was_given():
    expected = fit("y ~ 0 + x").functional("x*y").estimate
    for exog, h in [
        (X[:, 0], lambda x, y: x * y),
        (X, lambda x, y: x[:, 0] * y),
        (DATA.x, lambda x, y: x.to_numpy() * y),
        (DATA[["x"]], lambda x, y: x["x"] * y),
        (X, "x*y"),
    ]:
        assert_allclose(Model(DATA.y.to_numpy(), exog).fit("ols").functional(h).estimate, expected)
    with pytest.raises(ValueError, match=r"x\[:, 0\]"):
        Model(DATA.y, X).fit("ols").functional(lambda x, y: x * y)


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("np.log(y)", np.exp),
        ("log1p(y)", np.expm1),
        ("np.log2(y)", np.exp2),
        ("I(log10(y))", lambda y: 10**y),
        ("np.sqrt(y)", np.square),
    ],
)
def test_expressions_are_on_the_original_scale_and_callables_on_the_modelled(left, inverse):
    results = fit(f"{left} ~ x")
    assert_allclose(results.functional("y").estimate, double_sum(results, inverse))
    assert_allclose(results.mean().estimate, double_sum(results, inverse))
    assert_allclose(results.functional(lambda x, y: y).estimate, results.fittedvalues.mean())


@pytest.mark.parametrize("left", ["np.log(y + x)", "I(1 / y)", "I(y - x)"])
def test_other_left_sides_show_the_callable_to_write(left):
    with pytest.raises(ValueError, match=r"cannot be inverted.*lambda x, y"):
        fit(f"{left} ~ x").functional("y > 3")


@pytest.mark.parametrize("left", ["y", "np.log(y)", "np.log10(y)", "np.sqrt(y)"])
@pytest.mark.parametrize("estimator", ["full", "partial", "complete_case"])
def test_responses_on_a_threshold_stay_on_it(left, estimator):
    """With a constant mean, every imputed response is an observed one."""
    data = pd.DataFrame({"y": np.resize([0.1, 3, 5, np.nan, 10, 10, 70], 70), "t": 10})
    seen = data.y.dropna()
    cuts = [5, 10]  # noqa: F841
    results = fit(f"{left} ~ 1", data)
    for h, expected in [
        ("y > 10", seen > 10),
        ("y >= 5", seen >= 5),
        ("y == 0.1", seen == 0.1),
        ("y / 2 <= 5", seen <= 10),
        ("y > t", seen > 10),
        ("y > cuts[1]", seen > 10),
        ("floor(y)", np.floor(seen)),
    ]:
        assert_allclose(results.functional(h, estimator=estimator).estimate, expected.mean())


def test_loop_variables_keep_their_values_for_later_comparisons(results):
    made = []
    for t in (11, 14):
        made.append([results.functional(lambda x, y: y > t), results.functional("y > t")])  # noqa: B023
    expected = results.functional("y > 11").comparison()
    for share in made[0]:
        pd.testing.assert_frame_equal(share.comparison(), expected)


def test_h_that_changes_afterwards_is_noticed(results):
    settings = {"t": 11}
    share = results.functional(lambda x, y: y > settings["t"])
    settings["t"] = 14
    with pytest.raises(ValueError, match="no longer gives"):
        share.comparison()


def test_h_that_writes_to_its_arguments_harms_nothing():
    def careless(x, y):
        x *= 2
        y -= 1
        return np.asarray(x).ravel() * y

    for exog in (X.copy(), DATA[["x"]].copy(), DATA.x.copy()):
        results = Model(DATA.y, exog).fit("ols")
        expected = results.functional("2*x*(y - 1)").comparison()
        pd.testing.assert_frame_equal(results.functional(careless).comparison(), expected)
        pd.testing.assert_frame_equal(results.functional("2*x*(y - 1)").comparison(), expected)
        assert np.array_equal(np.ravel(exog), X[:, 0])


@pytest.mark.parametrize(
    ("h", "message"),
    [
        (lambda x, y: math.exp(y), r"np.exp\(y\) for math.exp"),
        (lambda x, y: 1 if y > 0 else 0, "np.where"),
        (lambda x, y: math.log(x["x"]), "Vectorise"),
        ("int(y > 3)", "NumPy's functions"),
        (lambda x, y: y - y.mean(), "row by row"),
        (lambda x, y: y > np.median(y), "row by row"),
        (lambda x, y: y * x["k"] / x["k"].max(), "row by row"),
        (lambda x, y: y * DATA.x[x.index % 60].to_numpy(), "row by row"),
        (lambda x, y: np.random.default_rng().normal(y), "row by row"),
        ("(y - y.mean())**2", "row by row"),
        (lambda x, y: DATA.x[x.index + 99], "all its data from them"),
        (lambda x, y: x["y"], "second argument"),
        (lambda x, y: x.y, "second argument"),
        (lambda x, y: x[:, 0], "x a DataFrame"),
        (lambda x, y: DATA.x * y, "all its data from them"),
        (lambda x, y: x["g"], "real numbers"),
        (lambda x, y: None, "real numbers"),
        (np.exp, "two arguments"),
        ("log(y - 10)", r"\d%.*log y"),
        (lambda x, y: np.log(y - 10), r"\d%.*log y"),
        (lambda x, y: np.ma.log(y - 10), r"\d%.*log y"),
        ("y * (g == 'A')", "never holds"),
        ("y.isna()", "never missing"),
        ("DATA.y > 3", "not imputed"),
        ("y, x", "pass a dict"),
        ("y = 3", "Could not read"),
        ("", "empty"),
        ({}, "empty"),
        (3, "must be an expression"),
    ],
)
def test_bad_h(results, h, message):
    with pytest.raises((TypeError, ValueError), match=message):
        results.functional(h)


def test_the_callers_copy_of_the_response_is_refused():
    coded = DATA.y.fillna(0).to_numpy()
    results = Model(coded, X, observed=coded > 0).fit("ols")
    with pytest.raises(ValueError, match="Refer to the response as 'y'"):
        results.functional("coded > 12")


def test_h_that_reads_an_incomplete_column():
    results = fit(data=DATA.assign(gaps=DATA.w.mask(DATA.k == 1), copy=2 * DATA.y))
    for h in ("gaps > 1", lambda x, y: x["gaps"] * y):
        with pytest.raises(ValueError, match="'gaps', which is missing on"):
            results.functional(h)
    with pytest.warns(DataWarning, match="'gaps', which is missing on"):
        results.functional(lambda x, y: x["gaps"] > 1)
    with pytest.raises(ValueError, match="just as the response is"):
        results.functional(lambda x, y: x["copy"] > 20)


def test_by_where_and_at_average_the_fitted_values(results):
    fitted = results.fittedvalues
    assert_allclose(
        results.mean(by=["g", "flag"]).params, fitted.groupby([DATA.g, DATA.flag]).mean()
    )
    chosen = (DATA.k > 1) & DATA.flag
    for where in ("k > 1 & flag", lambda x: (x.k > 1) & x.flag, chosen, chosen.to_numpy()):
        assert_allclose(results.mean(where=where).estimate, fitted[chosen].mean())
    expected = [results.predict(DATA.assign(g=g, x=DATA.x + 1)).mean() for g in "ab"]
    assert_allclose(results.mean(at={"g": ["a", "b"], "x": DATA.x + 1}).params, expected)
    assert results.functional("y * (g == 'b')", at={"g": "a"}).estimate == 0
    with pytest.warns(OverlapWarning, match="outside the data's range"):
        results.mean(at={"x": 9})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "y"}, "is the response"),
        ({"by": DATA.g.mask(DATA.flag)}, "by='g' is missing on"),
        ({"where": "y > 3"}, "is the response"),
        ({"where": lambda x: x.y > 3}, "is the response"),
        ({"where": lambda x: x.k > 1 and x.flag}, "join conditions"),
        ({"where": "x > 99"}, "no row meets"),
        ({"where": "k"}, "True or False"),
        ({"at": {"w": 1}}, "does not use"),
        ({"at": {"g": "z"}}, "never holds"),
        ({"at": {"x": None}}, "missing"),
        ({"at": {"x": lambda x: x.x + 1}}, "must be a value"),
        ({"at": "x = 1"}, "must be a dict"),
    ],
)
def test_bad_selections(results, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        results.mean(**options)
