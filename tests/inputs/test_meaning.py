"""Input that could be read in another way than it was meant, each against the right number."""

import datetime
import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from marreg import DataWarning, FallbackWarning, IdentificationError
from marreg import MARNonlinearRegression as Model
from tests import generated_expressions as generated
from tests.inputs.baseline import clean, double_sum, fit

DATA = clean()
X, W, K = (DATA[name].to_numpy()[:, None] for name in "xwk")
TYPED, FRAMES = generated.DATA, generated.frames()


def mean_at(results, h, **setting):
    """The plain double sum, with the covariates set."""
    fitted = results.predict(DATA.assign(**setting)).to_numpy()
    return np.mean(h(fitted[:, None] + results.resid.dropna().to_numpy()))


@pytest.mark.parametrize(
    ("h", "plain"),
    [
        ("minimum(y, 9*w, 6*x)", lambda y: np.minimum(np.minimum(y, 9 * W), 6 * X)),
        ("np.fmax(*[y, 9*w, 6*x])", lambda y: np.maximum(np.maximum(y, 9 * W), 6 * X)),
        ("max(*[y, 9*w], 6*x)", lambda y: np.maximum(np.maximum(y, 9 * W), 6 * X)),
        ("np.logical_or(x > 3, k == 1, y > 14)", lambda y: (X > 3) | (K == 1) | (y > 14)),
        ("np.add(y, x, w)", lambda y: y + X + W),
        ("log(y, k + 1)", lambda y: np.log(y) / np.log(K + 1)),
        ("np.log(y, base=2)", np.log2),
        ("floor(log(1000, 10)) * y", lambda y: 3 * y),
        ("log1p(y > 12)", lambda y: np.log(2) * (y > 12)),
        ("w.pow(y / 9)", lambda y: W ** (y / 9)),
        ("x.where(y > 12, 0)", lambda y: X * (y > 12)),
    ],
)
def test_every_argument_counts(h, plain):
    results = fit()
    assert_allclose(results.functional(h).estimate, double_sum(results, plain))


@pytest.mark.parametrize(
    "call",
    [
        "sqrt(x, w)",
        "abs(x, w)",
        "power(x, 2, w)",
        "np.subtract(x, k, w)",
        "expit(x, w)",
        "clip(x, 1, 2, w)",
        "round(x, 1, w)",
        "log(x, 2, w)",
        "exp(x, out=w)",
        "log(x, where=flag)",
    ],
)
def test_an_argument_is_never_taken_for_the_output(call):
    for use in (
        lambda: fit(f"y ~ {call}"),
        lambda: fit(f"y ~ a*{call}", start_params={"a": 1}),
        lambda: fit(propensity=call),
        lambda: fit().functional(f"y * {call}"),
        lambda: fit().mean(where=f"{call} > 1"),
    ):
        with pytest.raises(ValueError, match=r"takes .*argument.*, and got|out= or where="):
            use()


def test_transform_counts_every_argument():
    means = fit().functional({"a": "y", "b": "x", "c": "w"})
    assert_allclose(means.transform("minimum(a, b, c)").estimate, DATA.w.mean())
    assert_allclose(means.transform("log(a, b)").estimate, np.divide(*np.log(means.params[:2])))


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(
    "right_side",
    ["a * x.pow(b)", "a * DATA.x.pow(b)", "a * power_of_x(b)", "a * (lambda p: x**p)(b)"],
)
def test_every_part_of_a_formula_follows_the_rows(right_side, missing):
    def replicates(right_side):
        data = DATA if missing else DATA.fillna(13)
        scope = {"DATA": DATA, "power_of_x": lambda b: X[:, 0] ** b}
        results = fit(f"y ~ {right_side}", data, start_params={"a": 9, "b": 0.5}, eval_env=scope)
        return results.mean(where="x > 3").bootstrap(4, rng=0).replicates

    assert_allclose(replicates(right_side), replicates("a * x**b"), rtol=1e-6)


def test_a_summary_that_holds_a_parameter_is_over_all_rows():
    start = {"a": 12, "c": 2, "b": 1}
    centred = fit("y ~ a + c*(x**b - np.mean(x**b))", start_params=start)
    plain = fit("y ~ a + c*x**b", start_params=start)
    assert_allclose(centred.fittedvalues, plain.fittedvalues, rtol=1e-6)
    with pytest.raises(ValueError, match="cannot be used on new data"):
        centred.mean(at={"x": 2})


@pytest.mark.parametrize("term", ["DATA.x", "DATA['x']", "DATA.loc[:, 'x'].values"])
def test_a_column_under_its_frames_name_follows_at(term):
    plain = fit("y ~ x + I(x**2)")
    for formula in (f"y ~ x + I({term}**2)", f"y ~ {term} + I({term}**2)"):
        results = Model(formula, DATA).fit("ols")
        assert_allclose(results.mean(at={"x": [1, 3]}).params, plain.predict({"x": [1, 3]}))
    product = plain.functional(f"y * {term}", at={"x": 3})
    assert_allclose(product.estimate, 3 * plain.predict({"x": 3}))


def test_a_term_made_from_the_callers_frame_warns_at_a_setting():
    with pytest.warns(DataWarning, match=r"'DATA.x.pow\(2\)' keeps its observed values"):
        Model("y ~ x + DATA.x.pow(2)", DATA).fit("ols").mean(at={"x": 2})
    with pytest.warns(DataWarning, match="keeps its observed values"):
        fit().functional("y * DATA.x.pow(2)", at={"x": 2})
    with pytest.warns(DataWarning, match=r"'X\[:, 0\]' keeps its observed values"):
        Model("y ~ x + I(X[:, 0]**2)", DATA).fit("ols").mean(at={"x": 2})


LEARNT = {
    "center(x)": lambda x: x - DATA.x.mean(),
    "standardize(x)": lambda x: (x - DATA.x.mean()) / DATA.x.std(ddof=0),
    "x / np.max(x)": lambda x: x / DATA.x.max(),
    "1.0 * (x > x.median())": lambda x: 1.0 * (x > DATA.x.median()),
    "np.digitize(x, x.quantile([0.2, 0.6]))": lambda x: np.digitize(x, DATA.x.quantile([0.2, 0.6])),
    "x - g.map(x.groupby(g).mean())": lambda x: (
        x - DATA.x.groupby(DATA.g).transform("mean").to_numpy()
    ),
    "x * np.ones(len(x))": lambda x: x,
}


@pytest.mark.filterwarnings("ignore:The default of observed:FutureWarning")
@pytest.mark.parametrize("term", LEARNT)
def test_centres_and_summaries_stay_as_they_were_on_the_data(term):
    at_three = np.broadcast_to(LEARNT[term](3.0), 60)
    expected = mean_at(fit(), lambda y: y * at_three[:, None], x=3)
    assert_allclose(fit().functional(f"y * ({term})", at={"x": 3}).estimate, expected)
    linear = fit(f"y ~ I({term})")
    nonlinear = fit(f"y ~ a + b*({term})", start_params={"a": 1, "b": 1})
    for results in (linear, pickle.loads(pickle.dumps(nonlinear))):
        intercept, slope = results.params
        assert_allclose(results.predict(DATA[:2]), intercept + slope * LEARNT[term](X[:, 0])[:2])
        assert_allclose(results.mean(at={"x": 3}).estimate, intercept + slope * at_three.mean())


@pytest.mark.filterwarnings("ignore:The default of observed:FutureWarning")
@pytest.mark.parametrize("term", ["x.rank()", "x.groupby(k).transform('mean')", "x.cumsum()"])
def test_h_that_would_be_learnt_again_at_a_setting_is_refused(term):
    with pytest.raises(ValueError, match="other rows of a column that at= sets"):
        fit().functional(f"y * {term}", at={"x": 3})
    values = eval(term, dict(DATA)).to_numpy()[:, None]
    expected = mean_at(fit(), lambda y: y * values, g="a")
    assert_allclose(fit().functional(f"y * {term}", at={"g": "a"}).estimate, expected)


def test_a_condition_keeps_its_summary_at_a_setting():
    margins = fit().mean(at={"x": [1, 3.5]})
    shifted = [
        margins.sensitivity({f"x > {cut}": [2]}).to_numpy() for cut in ("x.mean()", DATA.x.mean())
    ]
    assert np.array_equal(*shifted)


def test_a_left_side_with_a_stray_comma():
    with pytest.raises(ValueError, match="one number for each row"):
        fit("I((y * 1,000)) ~ x")


@pytest.mark.parametrize("frame", FRAMES)
def test_ordered_levels_keep_their_order_on_new_values(frame):
    results = fit("y ~ I(dose >= 'mid')", FRAMES[frame])
    low, high = TYPED.y.groupby((TYPED.dose != "low").to_numpy()).mean()
    assert_allclose(results.predict({"dose": ["high"]}), high)
    assert_allclose(results.mean(at={"dose": ["low", "high"]}).params, [low, high])
    with pytest.raises(ValueError, match="Unordered"):
        results.predict({"dose": ["highest"]})


def test_labels_keep_their_codes_at_a_setting():
    expected = 2 * fit().mean(at={"g": "c"}).estimate
    assert_allclose(fit().functional("y * g.cat.codes", at={"g": "c"}).estimate, expected)


def test_an_ordered_level_without_rows_can_be_compared_with():
    kept = TYPED[TYPED.dose != "mid"]
    expected = fit("y ~ I(dose == 'high')", kept).params
    assert_allclose(fit("y ~ I(dose >= 'mid')", kept).params, expected)


def test_a_function_gets_set_values_in_their_columns_types():
    results = fit("y ~ x", TYPED)
    setting = {"flag": 1, "x": 2, "dose": pd.Series("high", TYPED.index)}

    def h(x, y):
        return np.column_stack([~x.flag, x.x**-1, x.dose > "mid"])

    assert_allclose(results.functional(h, at=setting).params, [0, 0.5, 1], atol=1e-12)


def test_new_times_are_read_on_the_datas_clock():
    results = fit("y ~ t.dt.hour", TYPED)
    expected = results.params @ [1, 14]
    for time in ("2020-04-01 14:00", pd.Timestamp("2020-04-01 12:00", tz="UTC")):
        assert_allclose(results.predict({"t": [time]}), expected)
        assert_allclose(results.mean(at={"t": time}).estimate, expected)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_long_integers_with_gaps_dates_and_durations(library):
    module = pytest.importorskip(library)
    days = [datetime.date(2020, 1, 1) + datetime.timedelta(row) for row in range(60)]
    columns = {
        "y": DATA.y.tolist(),
        "x": DATA.x.tolist(),
        "code": [None, *(10**17 + row for row in range(1, 60))],
        "day": days,
        "wait": [day - days[0] for day in days],
    }
    build = {"pandas": dict, "polars": getattr(module, "DataFrame", None)}
    data = build.get(library, getattr(module, "table", None))(columns)
    results = fit("y ~ x + I(code % 2)", data, missing="drop")
    assert_allclose(results.model.exog[:, 2], np.arange(1, 60) % 2)
    fitted = results.fittedvalues.to_numpy()
    assert_allclose(results.mean(by="code").params, fitted)
    for where in (f"code > {10**17 + 30}", "day >= '2020-02-01'", "day.dt.month == 2"):
        assert_allclose(results.mean(where=where).estimate, fitted[30:].mean())
    assert_allclose(results.mean(where="wait.dt.days > 30").estimate, fitted[30:].mean())


@pytest.mark.parametrize("term", ["ns", "I(ns**2)", "I(ns * ns)", "I(ns / ns.sum())", "cube(ns)"])
def test_long_integers_do_not_overflow(term):
    data, scope = DATA.assign(ns=DATA.k * 10**18), {"cube": lambda values: values**3}
    models = [
        Model(f"y ~ 0 + {term}", frame, eval_env=scope)
        for frame in (data, data.astype({"ns": float}))
    ]
    assert_allclose(models[0].exog, models[1].exog)


def test_integers_serve_as_text_and_as_an_index():
    prices = np.array([0, 1.5, 4, 2, 9])
    assert_allclose(fit().functional("prices[k]").estimate, prices[DATA.k].mean())
    for h in ("k.astype(str) == '1'", "k.map(str) == '1'", "(2*k + 1).astype(str) == '3'"):
        assert_allclose(fit().functional(h).estimate, (DATA.k == 1).mean())


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("w.clip(upper=flag)", np.minimum(DATA.w, DATA.flag)),
        ("I(x + w.clip(upper=flag))", DATA.x + np.minimum(DATA.w, DATA.flag)),
        ("I(w.clip(upper=flag) * np.float64(2))", 2 * np.minimum(DATA.w, DATA.flag)),
        ("g.map({'a': 1, 'b': 2, 'c': 5})", DATA.g.map({"a": 1, "b": 2, "c": 5})),
    ],
)
def test_computed_numbers_are_not_taken_for_levels(term, expected):
    assert_allclose(Model(f"y ~ 0 + {term}", DATA).exog, np.array([expected], dtype=float).T)


def test_a_list_is_a_grid_and_a_series_goes_by_row():
    results, values = fit("y ~ x"), np.linspace(1, 3, 60)
    predicted = results.predict({"x": values})
    for grid in (list(values), tuple(values)):
        assert_allclose(results.mean(at={"x": grid}).params, predicted)
    assert_allclose(results.mean(at={"x": values[1:]}).params, predicted[1:])
    for by_row in (pd.Series(values), pd.Series([*values, 99])):
        assert_allclose(results.mean(at={"x": by_row}).params, [predicted.mean()])
    with pytest.warns(DataWarning, match="each row gets its own value"):
        assert_allclose(results.mean(at={"x": values}).params, [predicted.mean()])
    quartiles = DATA.x.quantile([0.25, 0.75])
    assert_allclose(results.mean(at={"x": quartiles}).params, results.predict({"x": quartiles}))


def labelled(levels):
    return DATA.assign(g=np.resize(np.array(levels, dtype=object), 60)[np.argsort(DATA.w)])


@pytest.mark.parametrize(
    "levels",
    [
        ("18-24", "25-34", "35+"),
        ("<18", "18 to 64", "65 and over"),
        ("0", "1", "2-3", "4+"),
        ("0-39g/day", "40-79", "80-119", "120+"),
        ("<25", ">=25"),
        ("2WD", "4WD"),
        ("1a", "1b", "2a"),
        ("4", "f", "r"),
        ("1. Yes", "2. No"),
        ("50-", "55-", "60-"),
        ("4 or less", "5", "6", "7 or more"),
    ],
)
def test_a_few_repeated_labels_with_digits_are_categories(levels):
    data = labelled(levels)
    results, expected = fit("y ~ g", data), smf.ols("y ~ g", data).fit()
    pd.testing.assert_series_equal(results.params, expected.params)
    for level in levels:
        assert_allclose(results.predict(new := pd.DataFrame({"g": [level]})), expected.predict(new))


@pytest.mark.parametrize(
    "levels",
    [
        ("<5", "5", "6", "7"),
        ("<5", "6", "7", ">9"),
        ("500g", "1kg", "2kg"),
        ("72KG", "80KG"),
        ("1,5", "2,5", "refused"),
        ("1", "2", "3", "2-3"),
        tuple(f"{row}A" for row in range(60)),
    ],
)
def test_amounts_are_not_categories(levels):
    with pytest.raises(ValueError, match=r"'g' holds text.*C\(\)"):
        fit("y ~ g", labelled(levels))


@pytest.mark.parametrize("slip", ["BERN", "Bern.", "\uff22ern"])
def test_two_spellings_of_a_level_are_pointed_out(slip):
    with pytest.warns(DataWarning, match="'g' holds both .*'Bern'"):
        assert len(fit("y ~ g", labelled(["Bern", "Basel", slip])).params) == 3


@pytest.mark.parametrize(
    "right_side",
    [
        "cr(x, df=4)",
        "cc(x, df=4) + cr(w, df=3)",
        "cr(x, df=3) * flag",
        "cr(x, df=3):flag",
        "0 + g + cr(x, df=4)",
        "te(cr(x, df=3), cr(w, df=3))",
        "bs(x, df=5, include_intercept=True)",
    ],
)
def test_a_basis_that_holds_the_intercept_fits(right_side):
    design, seen = patsy.dmatrix(right_side, DATA), DATA.y.notna()
    expected = design @ np.linalg.lstsq(design[seen], DATA.y[seen], rcond=1e-10)[0]
    results = pickle.loads(pickle.dumps(fit(f"y ~ {right_side}")))
    assert_allclose(results.fittedvalues, expected)
    assert_allclose(results.predict(DATA[:3]), expected[:3])
    assert set(results.params.index) < set(design.design_info.column_names)


def test_other_collinear_columns_are_still_refused_and_func_gets_the_whole_basis():
    with pytest.raises(IdentificationError):
        fit("y ~ cr(x, df=4) + w + I(2*w)")
    assert Model("y ~ cr(x, df=4)", DATA, func=lambda p, x: x @ p).exog.shape == (60, 5)


@pytest.mark.parametrize(
    ("left", "inverse"),
    [
        ("np.log(y + 1)", np.expm1),
        ("log(100 * y)", lambda z: np.exp(z) / 100),
        ("I(100 * log(c + y / 2))", lambda z: 2 * (np.exp(z / 100) - 3)),
        ("log(30 - y)", lambda z: 30 - np.exp(z)),
        ("log(y, 3)", lambda z: 3**z),
        ("sqrt(y - 3/8)", lambda z: z**2 + 3 / 8),
        ("logit(y / 40)", lambda z: 40 * special.expit(z)),
        ("np.arcsinh(-y)", lambda z: -np.sinh(z)),
    ],
)
def test_expressions_undo_a_left_side_with_constants(left, inverse):
    results = fit(f"{left} ~ x", eval_env={"c": 3})
    assert_allclose(results.functional("y").estimate, double_sum(results, inverse))
    assert_allclose(results.mean().estimate, results.fittedvalues.mean())
    assert 'functional("y")' in results.mean().summary().as_text()
    data = pd.DataFrame({"y": np.resize([0.7, 3, 5, np.nan, 10, 10, 17], 70)})
    on_threshold = fit(f"{left} ~ 1", data, eval_env={"c": 3})
    for estimator in ("full", "complete_case"):
        shares = on_threshold.functional(["y > 10", "y >= 5", "y == 0.7"], estimator=estimator)
        assert_allclose(shares.params, [1 / 6, 4 / 6, 1 / 6])


@pytest.mark.parametrize("left", ["np.log(y + 1)", "log10(1 + y)", "I(2 - 3 * log(y + 1))"])
@pytest.mark.parametrize(
    ("method", "arguments"),
    [("mean", []), ("total", []), ("moment", [2]), ("std", []), ("cdf", [9]), ("quantile", [0.3])],
)
def test_a_logarithm_that_is_not_undone_warns_with_code_that_undoes_it(left, method, arguments):
    results, expected = (Model(f"{side} ~ x", DATA).fit("ols") for side in (left, "log1p(y)"))
    with pytest.warns(FallbackWarning, match=rf"{method}\(\) is about") as caught:
        getattr(results, method)(*arguments)
    code = re.search(", use (.*), or refit", " ".join(str(each.message) for each in caught))[1]
    code = code.replace("**k", "**2").replace("<= t", "<= 9")
    found = eval(f"results.{code}", {"results": results, "np": np, "q": 0.3})
    # A falling left side gives the upper of two neighbouring quantiles.
    rtol = 1e-3 if method == "quantile" else 1e-6
    assert_allclose(found.estimate, getattr(expected, method)(*arguments).estimate, rtol=rtol)


@pytest.mark.parametrize("left", ["np.arcsinh(y)", "log(y + 100)", "np.arcsinh(y - w)"])
@pytest.mark.parametrize("lowest", [-5, 0])
def test_a_refit_is_advised_only_if_the_responses_allow_it(left, lowest):
    data = DATA.assign(y=DATA["y"] - DATA["y"].min() + lowest)
    with pytest.warns(FallbackWarning, match="is about") as caught:
        Model(f"{left} ~ x", data).fit("ols").mean()
    assert any("refit" in str(each.message) for each in caught) == (lowest == 0)


@pytest.mark.filterwarnings("error::marreg.FallbackWarning")
@pytest.mark.parametrize("left", ["log1p(y)", "I(y / 10)", "I(log(y) > 2.3)"])
def test_other_left_sides_do_not_warn_of_their_scale(left):
    assert np.isfinite(Model(f"{left} ~ x", DATA).fit("ols").mean().estimate)


def test_advice_on_a_summary_works():
    with pytest.raises(ValueError, match=r"res\.quantile\(0\.5\)") as error:
        fit().functional("y > median(y)")
    assert ".median()" not in str(error.value)
    with pytest.raises(ValueError, match=r"x\.median\(\)"):
        fit().functional("y > median(x)")


def test_advice_on_a_response_of_labels_works():
    data = DATA.assign(y=DATA.flag.map({True: "yes", False: "no"}).where(DATA.y.notna()))
    with pytest.raises(ValueError, match=r'I\(y == "yes"\)') as error:
        fit("y ~ x", data)
    assert "decimal" not in str(error.value)
    assert_allclose(fit('I(y == "yes") ~ 1', data).params, DATA.flag[DATA.y.notna()].mean())
    with pytest.raises(ValueError, match="decimal commas"):
        fit("y ~ x", DATA.assign(y=DATA.y.astype(str).str.replace(".", ",")))


def test_a_column_named_by_a_number():
    results = fit("y ~ x", DATA.rename(columns={"k": 2020}))
    assert_allclose(results.mean(by=2020).params, results.fittedvalues.groupby(DATA.k).mean())
    assert results.mean(by=["g", 2020]).params.index[0] == "mean(y)[g=a, 2020=1]"
    with pytest.raises(ValueError, match="Did you mean 2020"):
        results.mean(by=2021)
    with pytest.raises(ValueError, match=r"sample_weights=data\[2020\]"):
        fit("y ~ x", DATA.rename(columns={"k": 2020}), sample_weights=2020)


def test_what_patsy_cannot_read_is_a_value_error():
    with pytest.raises(ValueError, match="Could not read"):
        fit("y ~ k + (> 1)")
