"""Every way of giving the mean function, and prediction from each."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import marreg
from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import FORMULA, assert_same, clean, fit

DATA = clean()
X, Y = DATA.x.to_numpy(), DATA.y.to_numpy()
SEEN = ~np.isnan(Y)
START = [2.0, 0.1]


def growth(x, a, b):
    return np.exp(a + b * x)


def func(params, x):
    return growth(x, *params)


def jac(params, x):
    return func(params, x)[:, None] * np.column_stack([np.ones(len(x)), x])


class Growth(Model):
    def _predict(self, params):
        return func(params, self.exog)


class GrowthWithGradient(Growth):
    def jac_predict(self, params):
        return jac(params, self.exog)


class GrowthWithConstructor(Model):
    def __init__(self, endog, exog, base):
        super().__init__(endog, exog, start_params=START)
        self.base = base

    def _predict(self, params):
        return self.base ** (params[0] + params[1] * self.exog)


class GrowthOverDesign(Model):
    def _predict(self, params):
        return np.exp(self.exog @ params)


MODELS = {
    "formula": lambda: Model("y ~ exp(a + b*x)", data=DATA, start_params={"a": 2, "b": 0.1}),
    "formula, no start": lambda: Model("y ~ exp(a + b*x)", DATA, param_names=["a", "b"]),
    "formula, own function": lambda: Model("y ~ growth(x, a, b)", DATA, param_names=["a", "b"]),
    "design": lambda: Model.from_formula(
        "y ~ x", DATA, func=lambda p, design: np.exp(design @ p), start_params=START
    ),
    "arrays": lambda: Model(Y, X, func=func, start_params=START),
    "lists, jac": lambda: Model(list(Y), list(X), func=func, jac=jac, start_params=START),
    "series": lambda: Model(DATA.y, DATA.x, func=func, param_names=["a", "b"]),
    "curve": lambda: Model(Y, X, func=marreg.curve(growth)),
    "curve, formula": lambda: Model(
        "y ~ 0 + x", DATA, func=marreg.curve(growth), start_params={"b": 0.1, "a": 2}
    ),
    "subclass": lambda: Growth(Y, X, start_params=START),
    "subclass, jac": lambda: GrowthWithGradient(Y, X, start_params=START),
    "subclass, constructor": lambda: GrowthWithConstructor(Y, X, math.e),
    "subclass, formula": lambda: GrowthOverDesign.from_formula("y ~ x", DATA, start_params=START),
}


def reference(function, start, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    params, covariance = optimize.curve_fit(function, X[SEEN], Y[SEEN], start, **tight, **options)
    return params, covariance


@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
def test_every_form_agrees_with_scipy_predicts_and_pickles(build):
    params, covariance = reference(growth, START, jac=lambda x, *p: jac(p, x))
    model = pickle.loads(pickle.dumps(build()))
    results = copy.deepcopy(model.fit("ols", cov_type="nonrobust"))
    assert_allclose(results.params, params, rtol=1e-7)
    assert_allclose(results.cov_params(), covariance, rtol=1e-6)
    new = np.array([0.0, 5.0])
    exog = {"x": new} if model.formula else new
    gradient = jac(params, new)
    assert_allclose(results.predict(exog), func(params, new), rtol=1e-6)
    assert_allclose(
        results.get_prediction(exog).summary_frame().mean_se ** 2,
        np.diag(gradient @ covariance @ gradient.T),
        rtol=1e-5,
    )


def test_parameter_names():
    assert MODELS["curve, formula"]().exog_names == ["a", "b"]
    assert MODELS["design"]().exog_names == ["Intercept", "x"]
    assert Model(Y, np.column_stack([np.ones(60), X])).exog_names == ["const", "x1"]
    assert Model("y ~ x", DATA, param_names=["const", "x"]).exog_names == ["const", "x"]


def test_exog_in_any_container():
    columns, expected = DATA[["x", "w"]], fit("y ~ 0 + x + w")
    array = columns.to_numpy()
    for exog in (columns, array.tolist(), dict(columns), sparse.csr_matrix(array)):
        assert_same(Model(Y, exog).fit("ols"), expected)
    assert_same(Model(DATA[["y"]], columns.to_records(index=False)).fit("ols"), expected)


@pytest.mark.parametrize(
    "bounds",
    [
        {"b": (None, 0.1)},
        ([-np.inf, -np.inf], [np.inf, 0.1]),
        (None, pd.Series({"b": 0.1, "a": 9})),
        optimize.Bounds(-9, [9, 0.1]),
    ],
)
def test_a_bound_that_binds_is_named_in_a_warning_and_the_summary(bounds):
    model = Model("y ~ exp(a + b*x)", DATA, start_params={"a": 2, "b": 0}, bounds=bounds)
    with pytest.warns(marreg.ConvergenceWarning, match="'b' is at its upper bound"):
        results = model.fit("ols")
    (level,), _ = reference(lambda x, a: growth(x, a, 0.1), [2])
    assert_allclose(results.params, [level, 0.1], rtol=1e-6)
    assert "upper bound" in str(results.summary())


def test_a_search_that_cannot_finish_says_so():
    """The best fit lies at infinity: a curve that bends one way, for data that bend the other."""
    data = DATA.assign(y=lambda d: d.y + d.x**2)
    model = Model("y ~ c + a*x/(exp(b) + x)", data, start_params={"c": 1, "a": 1, "b": 1})
    with pytest.warns(marreg.ConvergenceWarning) as caught:
        results = model.fit("ols")
    assert not results.converged
    assert str(caught[0].message)[:30] in " ".join(str(results.summary()).split())


AWKWARD = {
    "abs": lambda p, x: p[0] + np.abs(p[1] * x),
    "maximum": lambda p, x: p[0] + np.maximum(p[1] * x, -1),
    "column": lambda p, x: (p[0] + p[1] * x)[:, None],
    "float32": lambda p, x: (p[0] + p[1] * x).astype(np.float32),
    "reused buffer": lambda p, x, out=np.empty(60): np.add(p[0], p[1] * x, out=out[: len(x)]),  # noqa: B008
}


@pytest.mark.parametrize(("name", "line"), AWKWARD.items(), ids=AWKWARD)
def test_awkward_functions_get_right_standard_errors(name, line):
    results, expected = Model(Y, X, func=line, start_params=[1, 1]).fit("ols"), fit("y ~ x")
    tolerance = 1e-4 if name == "float32" else 1e-7  # float32 holds seven digits
    assert results.converged
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=tolerance)


def test_a_parameter_that_is_truly_zero():
    data = DATA.assign(y=DATA.y - fit("y ~ x").params["x"] * DATA.x)
    results = Model(data.y, X, func=lambda p, x: p[0] + np.sin(p[1] * x), start_params=[5, 0])
    assert_allclose(results.fit("ols").bse, fit("y ~ x").bse, rtol=1e-6)


def test_functions_that_write_to_their_arguments_harm_nothing():
    def careless(params, x):
        x *= params[1]
        params[0] = 0.5 * params[0]
        return 2 * params[0] + x

    x, start = X.copy(), np.ones(2)
    results = Model(Y, x, func=careless, start_params=start).fit("ols")
    assert_same(results, fit("y ~ x"), rtol=1e-7)
    assert np.array_equal(x, X) and np.array_equal(start, [1, 1])


def test_func_keeps_the_loop_variable_that_it_was_made_with():
    models = [
        Model(Y, X, func=lambda p, x: p[0] * x**power, start_params=[1])  # noqa: B023
        for power in (1, 2)
    ]
    assert_same(models[0].fit("ols"), fit("y ~ 0 + x"), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"func": lambda p, x: np.log(p[0] - x)}, "not finite at start_params on"),
        ({"func": lambda p, x: np.ma.log(p[0] - x)}, "not finite at start_params on"),
        ({"func": lambda p, x: p}, r"each of the 60 rows.*shape \(2,\)"),
        ({"func": lambda p, x: np.outer(x, p)}, r"shape \(60, 2\)"),
        ({"func": lambda p, x: None}, "one real number"),
        ({"func": lambda p, x: p["a"] * x}, "NumPy arrays, without names"),
        ({"func": lambda p, x: math.exp(p[0] * x)}, "NumPy's functions"),
        ({"func": growth}, r"marreg.curve\(f\)"),
        ({"jac": lambda p, x: jac(p, x) * [1, 2]}, "jac disagrees.*for 'theta1'"),
        ({"jac": lambda p, x: jac(p, x).T}, r"must return \(60, 2\)"),
        ({"jac": lambda p, x: [1, x]}, r"jac\(params, exog\) failed"),
        ({"start_params": None}, "number of parameters is unknown"),
        ({"start_params": [1, np.nan]}, "finite; see 'theta1'"),
        ({"param_names": ["a"]}, "2 values, but the model has 1 parameter"),
        ({"bounds": (0, 1)}, "outside bounds for 'theta0'"),
        ({"bounds": (1, 0)}, "lower bound must be below"),
        ({"bounds": {"theta": (0, 1)}}, "Did you mean 'theta"),
        ({"bounds": [(0, 0.05), (3, 5)]}, "ambiguous"),
    ],
)
def test_bad_functions_and_parameters(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Model(Y, X, **{"func": func, "start_params": START, **options}).fit("ols")


def test_get_prediction_agrees_with_statsmodels():
    formula, new = "y ~ np.log(x)*g + flag", clean(7, seed=1).drop(columns="y")
    results = Model(formula, DATA).fit("ols", cov_type="nonrobust")
    expected = smf.ols(formula, DATA).fit().get_prediction(new).summary_frame()
    pd.testing.assert_frame_equal(results.get_prediction(new).summary_frame(), expected)


def test_new_rows_in_any_form():
    results, row = fit(), DATA.iloc[[4]]
    forms = [row.convert_dtypes(), row.iloc[0], row.to_dict("records"), row.to_dict("list")]
    forms += [row.iloc[0].to_dict(), row.astype({"flag": int, "g": "category", "x": str})]
    for new in forms:
        assert_allclose(results.predict(new), results.fittedvalues[[4]])
    mixed = results.predict({**row.iloc[0], "x": [row.x[4], None]})
    assert_allclose(mixed, [results.fittedvalues[4], np.nan])
    assert results.predict(DATA[:0]).empty
    assert_allclose(fit("y ~ x").predict(DATA.x), fit("y ~ x").fittedvalues)


def test_new_frames_are_matched_by_name_and_arrays_by_position():
    results = Model(DATA.y, DATA[["x", "w"]]).fit("ols")
    row = DATA.iloc[[4]]
    for new in (row[["w", "x"]], row[["w", "x"]].iloc[0], row, [row.x[4], row.w[4]]):
        assert_allclose(results.predict(new), results.fittedvalues[[4]])
    with pytest.raises(ValueError, match="no column 'x'"):
        results.predict(row[["w", "x"]].rename(columns=str.upper))
    with pytest.raises(ValueError, match=r"needs the columns \['x', 'w'\]"):
        results.predict(np.ones((2, 3)))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (FORMULA, {"g": "z"}, "does not know: 'z'"),
        ("y ~ C(k)", {"k": 9}, "does not know: 9"),
        (FORMULA, {"x": "1,5"}, "'x' holds text"),
        (FORMULA, {"x": np.inf}, "'x' is infinite"),
        ("y ~ bs(x, df=4)", {"x": 9}, "upper_bound="),
    ],
)
def test_new_rows_that_cannot_be_predicted(formula, change, message):
    with pytest.raises(ValueError, match=message):
        fit(formula).predict(DATA.assign(**change))


def test_a_nonlinear_formula_reuses_its_centre_after_pickling():
    results = fit("y ~ a + b*center(x)", start_params={"a": 1, "b": 1})
    results = pickle.loads(pickle.dumps(results))
    assert_allclose(results.params["a"], fit("y ~ x").fittedvalues.mean())
    assert_allclose(results.predict({"x": 9}), fit("y ~ x").predict({"x": 9}))


@pytest.mark.parametrize("shift", [0, 1e6])
@pytest.mark.parametrize("term", ["x.cummax()", "x.shift().fillna(0)", "x / len(x)", "x.rank()"])
def test_terms_that_depend_on_other_rows_fit_but_do_not_predict(term, shift):
    results = fit(f"y ~ I({term})", DATA.assign(y=DATA.y + shift))
    with pytest.raises(ValueError, match="cannot be used on new data"):
        results.predict(DATA[:3])


def test_a_function_that_depends_on_other_rows_always_gets_them_all():
    data = clean(20_000)
    model = Model(
        data.y, data.k, func=lambda p, k: p[0] + p[1] * (k - k.mean()), start_params=[1, 1]
    )
    assert_allclose(model.fit("ols").params, fit("y ~ center(k)", data).params, rtol=1e-7)
