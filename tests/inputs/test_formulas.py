"""Both kinds of formula: their designs, names, left sides, and the mistakes made in them."""

import math
import unicodedata

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model
from tests.inputs.baseline import assert_same, clean, fit

RIGHT_SIDES = [
    "1",
    "x - 1",
    "0 + g",
    "flag + x",
    "x*g",
    "g:flag",
    "0 + g:x + w",
    "g/x",
    "(x + w + flag)**2",
    "x*w*flag - x:w:flag",
    "C(k)",
    "C(k, Sum)*x",
    "C(k, Helmert) + C(g, Diff)",
    "C(k, Poly)",
    "C(g, Treatment('b'))",
    "C(k, Treatment(reference=3))",
    "C(g, levels=['c', 'b', 'a'])",
    "C(g, [[1, 0], [0, 1], [-1, -1]])",
    "C(flag) + C(k > 2)",
    "ordered",
    "np.log(x) + I(x**2) + np.sqrt(w)",
    "I(x > 2) + I(g == 'a')",
    "I((x > 2) & (k < 3)) + I(~flag)",
    "Q('x'):w",
    "bs(x, df=4)",
    "bs(x, knots=[1.5, 2.5], degree=2)*flag",
    "0 + cr(x, df=4)",
    "cr(x, df=3, constraints='center') + cc(w, df=3, constraints='center')",
    "0 + te(cr(x, df=3), cr(w, df=3))",
    "center(x) + standardize(w, ddof=1) + scale(k)",
    "bs(center(np.log(x)), df=3) + I(center(w)**2)",
    "np.column_stack([x, w])",
]


@pytest.mark.parametrize("right_side", RIGHT_SIDES)
def test_designs_names_and_predictions_are_patsys_on_all_rows(right_side):
    data = clean().assign(ordered=lambda d: pd.Categorical(d.g, ["c", "a", "b"], ordered=True))
    expected = patsy.dmatrix(right_side, data)
    model = Model(f"y ~ {right_side}", data=data)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected, atol=1e-13)
    results, new = model.fit("ols"), data.iloc[[9, 3]]
    assert_allclose(results.predict(new), (expected @ results.params.to_numpy())[[9, 3]])


@pytest.mark.parametrize("name", ["my x", "x.1", "größe", "âge (années)", "class", "a~b#c^2", 7])
def test_awkward_names_work_through_q(name):
    data = clean().rename(columns={"x": name, "y": "the y"})
    x, y, expected = f"Q({name!r})", 'Q("the y")', fit("y ~ x")
    linear = fit(f"{y} ~ {x}", data)
    nonlinear = fit(f"{y} ~ a + b*{x}", data, start_params={"a": 0, "b": 1})
    for results in (linear, nonlinear):
        assert_same(results, expected, rtol=1e-7)
        assert_allclose(results.functional(f"{x}*{y}").params, expected.functional("x*y").params)


def test_dots_and_accents_work_bare():
    decomposed = unicodedata.normalize("NFD", "âge")
    data = clean().rename(columns={"x": "Solar.R", "w": decomposed, "k": "µ"})
    results = fit("y ~ Solar.R + âge + µ", data)
    assert_same(results, fit("y ~ x + w + k"))
    assert_allclose(results.predict(data.rename(columns={decomposed: "âge"})), results.fittedvalues)


def test_an_unknown_name_gets_the_nearest_one():
    data = clean().rename(columns={"x": "height", "w": "body weight"})
    results = fit("y ~ height", data)
    for use in (
        lambda: fit("y ~ heigth", data),
        lambda: fit("Height ~ k", data),
        lambda: fit("y ~ a*Q('hieght')", data, param_names=["a"]),
        lambda: fit("y ~ k", data, sample_weights="heigh"),
        lambda: results.functional("y*heigth"),
        lambda: results.functional(lambda x, y: x["Height"]),
        lambda: results.functional(lambda x, y: x.Height),
        lambda: results.mean(by="heigth"),
        lambda: results.mean(where=lambda x: x["heigth"] > 1),
        lambda: results.mean(at={"heigth": 1}),
    ):
        with pytest.raises(ValueError, match="Did you mean 'height'"):
            use()
    with pytest.raises(ValueError, match=r'Did you mean Q\("body weight"\)'):
        fit("y ~ body_weight", data)


@pytest.mark.parametrize("value", [0, -1])
@pytest.mark.parametrize("options", [{}, {"missing": "drop"}])
def test_log_of_a_response_that_is_not_positive_is_never_nonresponse(value, options):
    data = clean()
    data.loc[4, "y"] = value
    with pytest.raises(ValueError, match=r"undefined on 1 row \(labelled 4\)"):
        fit("np.log(y) ~ x", data, **options)
    with pytest.raises(ValueError, match=r"'np.log\(x\)' is NaN or infinite"):
        fit("y ~ np.log(x)", clean().assign(x=lambda d: d.x.mask(d.k == 1, value)), **options)


@pytest.mark.parametrize("left", ["I(1.0 * (y > 12))", "np.where(y > 12, 1, 0)", "y > 12"])
def test_a_missing_response_stays_missing_under_any_left_side(left):
    data = clean().assign(high=lambda d: (1.0 * (d.y > 12)).where(d.y.notna()))
    results = fit(f"{left} ~ x")
    assert results.nobs_observed == 45
    assert_same(results, fit("high ~ x", data))


def test_a_left_side_of_labels_or_of_two_columns():
    data = clean().assign(change=lambda d: d.y - d.x, said=lambda d: d.g.where(d.y.notna(), "."))
    assert_same(fit("I(y - x) ~ x"), fit("change ~ x", data))
    with pytest.warns(UserWarning, match="two values"):
        model = Model('I(said == "a") ~ x', data=data)
    assert_allclose(model.endog, np.where(data.y.isna(), np.nan, data.g == "a"))


def test_names_come_from_the_data_then_the_caller_then_numpy():
    power, x, scale, exp = 2, None, 3, math.exp  # noqa: F841
    local = clean().w.to_numpy()  # noqa: F841

    def shifted(values):
        return values + 1

    model = Model("y ~ I(shifted(x)**power) + local + scale(k) + exp(x)", data=clean())
    assert_same(model.fit("ols"), fit("y ~ I((x + 1)**2) + w + standardize(k) + np.exp(x)"))


def test_eval_env_as_a_depth_a_dict_or_patsys_environment():
    power = 3  # noqa: F841

    def build(eval_env):
        power = 2  # noqa: F841
        return Model.from_formula("y ~ 0 + I(x**power)", clean(), eval_env=eval_env).exog[:, 0]

    here = patsy.EvalEnvironment.capture()
    for eval_env, expected in [(0, 2), (1, 3), ({"power": 4}, 4), (here, 3)]:
        assert_allclose(build(eval_env), clean().x ** expected)
    with pytest.raises(ValueError, match="Unknown name 'power'"):
        build(-1)


def test_variables_keep_the_values_that_they_had():
    knots = [1.5, 2.5]
    results = fit("y ~ bs(x, knots=knots)", eval_env={"knots": knots})
    knots[0] = 1.0
    assert_allclose(results.predict(clean()), results.fittedvalues)


@pytest.mark.parametrize(
    ("habit", "meant"),
    [
        ("I(x^2 + 1)", "I(x**2 + 1)"),
        ("I(k > 1 & flag)", "I((k > 1) * flag)"),
        ("I(k == 1 | x > 3)", "I(np.logical_or(k == 1, x > 3))"),
        ("I(1 < k < 4)", "k.isin([2, 3])"),
        ("I(g in ['a', 'b'])", "I(g != 'c')"),
        ("I((k > 1) + (k > 2))", "np.clip(k - 1, 0, 2)"),
        ("I(x if flag else 0)", "I(x * flag)"),
        ("max(x, 2)", "np.maximum(x, 2)"),
        ("exp(flag)", "np.where(flag, np.e, 1)"),
    ],
)
def test_scalar_and_r_syntax_means_what_it_says_row_by_row(habit, meant):
    assert_allclose(Model(f"y ~ {habit}", data=clean()).exog, patsy.dmatrix(meant, clean()))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x**2", r"write I\(x\*\*2\)"),
        ("y ~ (x + k)^2", r"\(a \+ b\)\*\*2"),
        ("y ~ . - w", "Name the covariates"),
        ("y ~ x + (1 | k)", "random or absorbed"),
        ("y ~ flag | flag", "random or absorbed"),
        ("y ~ x#k", "a:b"),
        ("y ~ factor(k)", r"C\(name\)"),
        ("y ~ as.factor(k)", r"C\(name\)"),
        ("y ~ i.k", r"C\(name\)"),
        ("y ~ poly(x, 2)", r"I\(x\*\*2\)"),
        ("y ~ data$x", "name alone"),
        ("y ~ `my x`", r"Q\("),
        ("yield ~ x", "keyword"),
        ("y ~ C(type)", "Unknown name 'type'"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ a + b*x", "start_params="),
        ("y = x", "needs a response"),
        ("y ~", "no right side"),
        ("y ~ x +", "Could not read"),
        ("y ~ log(x", "brackets do not match"),
        ("y ~ x ~ k", "one '~'"),
        ("y ~ x, k", r"Join terms with \+"),
        ("y ~ y + x", "Remove the response"),
        ("C(g) ~ x", "one number for each row"),
        ("y ~ log(g)", "Labels allow no arithmetic"),
        ("y ~ C(g, ref='a')", "Treatment"),
        ("y ~ C(g, Treatment('z'))", "level 'z' not found"),
        ("y ~ C(g, levels=['a', 'b'])", "does not know: 'c'"),
        ("y ~ I(g == 'A')", "never holds. Use one of 'a', 'b', 'c'"),
        ("y ~ I(k == '1')", "without quotes"),
        ("y ~ I(k == 1 or 2)", "whole condition"),
        ("y ~ I((k > 1) ^ (x > 1))", "exclusive or"),
    ],
)
def test_mistakes_in_a_patsy_formula(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a*x", "does not use the parameters 'b'"),
        ("y ~ a + b*x + c", "Unknown name 'c'"),
        ("y ~ a(x + b)", "parameter, not a function"),
        ("y ~ a + b*C(g)", "belong in a patsy formula"),
        ("y ~ a + b*g", "write a comparison"),
        ("y ~ a + math.exp(b*x)", "NumPy's functions"),
        ("y ~ a + log(b - x)", "not finite at start_params"),
    ],
)
def test_mistakes_in_a_nonlinear_formula(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, start_params={"a": 1, "b": 1}, eval_env={"math": math})


@pytest.mark.parametrize("columns", [{"k": "a"}, {"k": "a", "w": "b"}])
def test_a_parameter_named_like_a_column(columns):
    with pytest.raises(ValueError, match="both a parameter and a column"):
        fit("y ~ exp(a + b*x)", clean().rename(columns=columns), param_names=["a", "b"])


def test_a_level_that_subset_leaves_out_is_no_typo():
    results = fit("y ~ x", subset=clean().g != "a")
    assert results.functional("y * (g == 'a')").estimate == 0
