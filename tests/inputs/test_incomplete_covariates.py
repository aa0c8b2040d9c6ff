"""missing="indicator", against the same model with its gaps filled and marked by hand."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from tests.support import events, fitted, survey

UNCHECKED = {"check": False}


def with_gaps(data=None, seed=0):
    data, rng = survey(300) if data is None else data, np.random.default_rng(seed)
    data = data.assign(z=rng.gamma(3, size=len(data)), flag=data.c % 2 == 0)
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data.c, "D")
    for name in ("x", "z", "g", "w", "flag", "day"):
        data[name] = data[name].astype(object if name == "flag" else data[name].dtype)
        data[name] = data[name].mask(rng.random(len(data)) < 0.2)
    return data


def by_hand(data):
    """Filled with values that marreg does not use, as the fit must not depend on them."""
    marks = {f"m{name}": data[name].isna() * 1.0 for name in ("x", "z", "flag", "day")}
    days = (data.day - data.day.min()).dt.days
    filled = data.assign(**marks, days=days, flag=data.flag.astype(float), month=data.day.dt.month)
    return filled.fillna({"x": 7, "z": 9, "g": "none", "w": 0, "flag": 0, "days": 0, "month": 0})


def kept(data, formula="y ~ x + g", **options):
    return fitted(data, formula, fit=UNCHECKED, missing="indicator", **options)


DATA = with_gaps()
HAND = by_hand(DATA)


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("x + d", "x + mx + d"),
        ("0 + g + C(w)", "0 + g + C(w)"),
        ("flag + C(g, Treatment('b'))", "flag + mflag + g"),
        ("x + I(x**2) + np.log(z)", "x + I(x**2) + mx + np.log(z) + mz"),
        ("I(x > 0)", "I(x > 0) + mx"),
        ("x * d", "(x + mx) * d"),
        ("g * x", "g * (x + mx)"),
        ("x * z", "(x + mx) * (z + mz)"),
        ("I(x * z)", "I(x * z * (1 - mx) * (1 - mz)) + np.maximum(mx, mz)"),
        ("I((day - day.min()).dt.days)", "days + mday"),
        ("C(day.dt.month)", "C(month)"),
        ("x.fillna(0) + d", "I(x * (1 - mx)) + d"),
    ],
)
def test_the_fit_is_that_of_filling_and_marking_by_hand(formula, plain):
    before = DATA.copy()
    res, expected = kept(DATA, f"y ~ {formula}"), smf.ols(f"y ~ {plain}", HAND).fit()
    assert res.nobs == 300 and len(res.params) == len(expected.params)
    assert_allclose(res.fittedvalues, expected.predict(HAND))
    gappy = DATA[DATA.x.isna() & DATA.g.isna()]
    for rows in (DATA.head(30), gappy, DATA.dropna().head(1)):
        assert_allclose(res.predict(rows), expected.predict(HAND.loc[rows.index]))
    pd.testing.assert_frame_equal(DATA, before)


@pytest.mark.parametrize("spline", ["bs(x, df=5)", "cr(x, df=4)"])
def test_a_spline_learns_its_knots_from_the_values_that_are_there(spline):
    res, present = kept(DATA, f"y ~ {spline}"), DATA[DATA.x.notna()]
    basis = np.asarray(patsy.dmatrix(spline, present))
    seen = present.y.notna().to_numpy()
    expected = basis @ np.linalg.lstsq(basis[seen], present.y[seen], rcond=None)[0]
    assert_allclose(res.fittedvalues[present.index], expected)
    assert_allclose(res.fittedvalues[DATA.x.isna()], DATA.y[DATA.x.isna()].mean())


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sets(st.integers(0, 11), max_size=5), min_size=3, max_size=3))
def test_any_pattern_of_gaps_gives_the_least_squares_fit(patterns):
    """Covariates that lack the same rows have one indicator between them."""
    data = survey(120, missing=False).assign(z=lambda d: np.cos(d.index))
    for name, blocks in zip("xzg", patterns, strict=True):
        data[name] = data[name].mask((data.index // 10).isin(blocks))
    hand = data.fillna({"x": 0, "z": 0, "g": "none"}).assign(mx=data.x.isna(), mz=data.z.isna())
    design = np.asarray(patsy.dmatrix("x + z + g + mx + mz", hand))
    expected = design @ np.linalg.lstsq(design, data.y, rcond=1e-10)[0]
    assert_allclose(kept(data, "y ~ x + z + g").fittedvalues, expected)


@pytest.mark.parametrize("estimator", ["full", "aipw", "balanced"])
def test_quantities_are_those_of_the_hand_made_model(estimator):
    hand = HAND.assign(x=DATA.x.fillna(DATA.x.mean()), z=DATA.z.fillna(DATA.z.mean()))
    res = kept(DATA, "y ~ x + g + d", propensity="z + g")
    expected = fitted(hand, "y ~ x + mx + g + d", fit=UNCHECKED, propensity="z + mz + g")
    requests = [({}, {}), ({"by": "g"}, {"by": "g"}), ({"where": "x.isna()"}, {"where": "mx > 0"})]
    if estimator != "aipw":
        requests.append(({"at": {"d": [0, 1]}},) * 2)
    for own, theirs in requests:
        found, wanted = (
            res.mean(estimator=estimator, **own),
            expected.mean(estimator=estimator, **theirs),
        )
        assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], rtol=1e-6)
    assert res.mean(by="g").params.index[-1] == "mean(y)[g=(missing)]"
    assert {"missing(x)", "missing(z)", "g=(missing)"} <= {*res.balance().summary_frame().index}


def test_at_sets_a_filled_covariate_on_every_row_and_warns():
    with pytest.warns(marreg.DataWarning, match=r"at= sets a covariate.*'x' on.*marreg\.pool"):
        found = kept(DATA).mean(at={"x": 0.5}).estimate
    expected = smf.ols("y ~ x + mx + g", HAND).fit().predict(HAND.assign(x=0.5, mx=0)).mean()
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("at", [{"d": [0, 1]}, {"c": [5.5, 20.5]}])
def test_an_effect_warns_only_if_a_filled_covariate_goes_with_the_treatment(at):
    def said(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted(data, "y ~ x + d + c", missing="indicator").mean(at=at)
        return " ".join(str(each.message) for each in caught)

    assert "marreg.pool" not in said(DATA)
    assert "associated with" in said(DATA.assign(x=DATA.x + DATA.d + DATA.c / 20))


def test_h_and_where_never_take_a_filling_for_a_value():
    res = kept(DATA)
    for ask in (
        lambda: res.functional("x * y"),
        lambda: res.functional(lambda x, y: x["x"] * y),
        lambda: res.mean(where="x > 0"),
        lambda: res.covariance("x"),
    ):
        with pytest.raises(ValueError, match=r"'x'.* is missing"):
            ask()
    with pytest.warns(marreg.DataWarning, match="h reads 'x'"):
        res.functional(lambda x, y: (x["x"] > 0) * y)
    expected = np.mean(DATA.x.fillna(0) * res.fittedvalues)
    assert res.functional("x.fillna(0) * y").estimate == pytest.approx(expected)


def test_gaps_without_a_response_are_imputed_at_typical_values():
    data = survey(300)
    lost = data.index[data.y.isna()][:4]
    data.loc[lost, ["x", "g"]] = np.nan
    with pytest.warns(marreg.OverlapWarning, match=r"No observed response informs 'missing\(x\)'"):
        res = kept(data, "y ~ 0 + g + x")
    typical = data.fillna({"x": data.x.mean(), "g": data.g.mode()[0]})
    assert_allclose(res.fittedvalues, smf.ols("y ~ g + x", data).fit().predict(typical))


@pytest.mark.parametrize(
    ("options", "curve", "plain"),
    [
        ({}, "y ~ exp(a + b*x)", "y ~ exp(a + b*x) + c*mx"),
        ({"family": "poisson"}, "k ~ exp(a + b*x)", "k ~ exp(a + b*x + c*mx)"),
        ({"family": "binomial"}, "e ~ expit(a + b*x)", "e ~ expit(a + b*x + c*mx)"),
    ],
)
def test_a_nonlinear_formula_gets_a_shift(options, curve, plain):
    data = with_gaps(events().rename(columns={"b": "e"}).assign(y=survey(300).y))
    hand = by_hand(data).assign(x=data.x.fillna(data.x.quantile(0.5, "lower"))).drop(columns="c")
    method = "ml" if options else "ols"
    expected = fitted(hand, plain, method, start_params={"a": 0, "b": 0.1, "c": 0}, **options)
    for start in (
        {"start_params": {"a": 0, "b": 0.1}},
        {"param_names": ["a", "b"], "start_params": [0, 0.1], "bounds": ([-9, 0], 9)},
        {"param_names": ["a", "b"]},
    ):
        res = kept(data, curve, theta_method=method, **start, **options)
        assert list(res.params.index) == ["a", "b", "missing(x)"]
        assert_allclose([res.params, res.bse], [expected.params, expected.bse], atol=1e-6)
    again = kept(data, curve, theta_method=method, start_params=res.params, **options)
    assert_allclose(again.predict(data.head(20)), expected.fittedvalues[:20], rtol=1e-6)


def test_a_parameters_index_gets_a_level_and_a_formula_may_treat_gaps_itself():
    curve = "y ~ a[w] + b*(g == 'a') + where(x.isna(), m, s*x)"
    res = kept(DATA, curve, start_params={"a": 3, "b": 0, "m": 0, "s": 1})
    assert {"a[(missing)]", "missing(g)"} <= set(res.params.index)
    expected = smf.ols("y ~ C(w) + I(g == 'a') + I(g == 'none') + x + mx", HAND).fit().predict(HAND)
    assert_allclose(res.predict(DATA), expected, rtol=1e-7)
    assert len(res.diagnostics().summary_frame()) and res.mean(estimator="balanced").std_err > 0


def test_arrays_are_filled_and_functions_refused():
    exog = np.column_stack([np.ones(300), DATA.x, DATA.d])
    res = MARNonlinearRegression(DATA.y.to_numpy(), exog, missing="indicator").fit("ols")
    assert res.model.exog_names == ["const", "x1", "x2", "missing(x1)"]
    assert_allclose(res.predict(exog), smf.ols("y ~ x + mx + d", HAND).fit().predict(HAND))
    assert res.functional(lambda x, y: x[:, 2] * y).std_err > 0
    with pytest.raises(ValueError, match="h reads exog where it is missing"):
        res.functional(lambda x, y: x[:, 1] * y)
    with pytest.raises(ValueError, match="nonlinear formula"):
        MARNonlinearRegression(DATA.y, exog, func=lambda p, x: x @ p, missing="indicator")


def test_it_is_saved_copied_resampled_and_plotted():
    res = kept(DATA, "y ~ bs(x, df=4) + g + C(w) + d", propensity="z")
    res.save(file := io.BytesIO())
    expected = res.mean(estimator="balanced").estimate
    for copy in (marreg.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert_allclose(copy.predict(DATA), res.fittedvalues)
        assert copy.mean(estimator="balanced").estimate == pytest.approx(expected)
    assert f"'x' on {DATA.x.isna().sum()} rows" in " ".join(res.mean().summary().notes)
    plain = fitted(HAND, "y ~ x + mx + g", fit=UNCHECKED)
    draws = [each.mean().bootstrap(5, rng=1).conf_int(0.5) for each in (kept(DATA), plain)]
    assert_allclose(*draws)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = res.plot_fit("x", by="d", ax=figure.subplots()).axes[0]
    assert np.isfinite(axes.lines[0].get_xydata()).all()
    drawn = sum(len(points.get_offsets()) for points in axes.collections[:2])
    assert drawn == len(DATA.dropna(subset=["x", "y"]))


def test_what_cannot_be_filled_is_refused():
    with pytest.raises(
        ValueError, match=r'^Covariates are missing: [^.]*\. Pass missing="indicator"'
    ):
        fitted(DATA)
    with pytest.raises(ValueError, match="'x' is missing on every row"):
        kept(DATA.assign(x=np.nan))
    with pytest.raises(ValueError, match="The left side reads 'x'"):
        kept(DATA, "I(y - x) ~ x")
    assert np.isnan(kept(DATA, "y ~ x + d").predict({"x": [np.nan], "d": [np.nan]})).all()


def test_dropping_warns_above_a_twentieth_of_the_rows():
    data = survey()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fitted(data.assign(x=data.x.mask(data.index < 10)), missing="drop")
    with pytest.warns(marreg.DataWarning, match=r'5\.5% of the rows.*missing="indicator"'):
        fitted(data.assign(x=data.x.mask(data.index < 11)), missing="drop")
