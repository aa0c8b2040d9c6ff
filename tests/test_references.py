"""Numbers from R, statsmodels and an independent double sum; see reference/README.md."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from marreg import MARNonlinearRegression
from tests.support import OZONE, OZONE_START, REFERENCE, fitted, survey

FUNCTIONALS = pd.read_csv(REFERENCE / "airquality_functionals.csv").set_index(["formula", "h"])
R_FITS = json.loads((REFERENCE / "r_fits.json").read_text())


@pytest.mark.parametrize(("formula", "h"), FUNCTIONALS.index.unique())
def test_airquality_functionals(air, formula, h):
    expected = FUNCTIONALS[FUNCTIONALS.index == (formula, h)].set_index("estimator")
    start = OZONE_START if formula == OZONE else None
    res = fitted(air, formula, start_params=start, fit={"cov_type": "HC0"})
    table = res.functional(h).comparison().loc[expected.index]
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-7)
    # Across a jump the derivative depends on the step.
    assert_allclose(table["std_err"], expected["std_err"], rtol=0.02 if ">" in h else 1e-6)
    for estimator, row in table.iterrows():
        alone = res.functional(h, estimator=estimator)
        assert_allclose([alone.estimate, alone.std_err], row[["estimate", "std_err"]], rtol=1e-9)


def assert_matches_r(res, expected):
    assert_allclose(res.params, list(expected["params"].values()), rtol=1e-6)
    assert_allclose(res.bse, list(expected["bse"].values()), rtol=1e-6)
    assert_allclose([np.sqrt(res.scale), res.ssr], [expected["sigma"], expected["rss"]], rtol=1e-9)
    assert res.df_resid == expected["df_resid"]


@pytest.mark.parametrize("name", ["nls_airquality", "lm_airquality"])
def test_r_on_airquality(air, name):
    expected = R_FITS[name]
    options = {"start_params": expected.get("start"), "fit": {"cov_type": "nonrobust"}}
    assert_matches_r(fitted(air, expected["r_formula"], **options), expected)


@pytest.mark.parametrize("name", ["nls_puromycin", "nls_dnase"])
@pytest.mark.parametrize("started", [True, False])
def test_r_nls_examples(reference_data, name, started):
    expected = R_FITS[name]
    data = pd.read_csv(reference_data / expected["data"])
    start = (
        {"start_params": expected["start"]} if started else {"param_names": [*expected["start"]]}
    )
    res = fitted(data, expected["r_formula"], fit={"cov_type": "nonrobust"}, **start)
    assert_matches_r(res, expected)


def test_complete_case_mean_is_rs(air):
    mean = fitted(air, "Ozone ~ Temp").mean(estimator="complete_case")
    assert_allclose([mean.estimate, mean.std_err], list(R_FITS["complete_case_ozone"].values()))


@pytest.mark.parametrize(("ours", "theirs"), [("robust", "HC3"), ("HC0",) * 2, ("nonrobust",) * 2])
def test_least_squares_is_statsmodels(ours, theirs):
    data = survey()
    res = fitted(data, "y ~ x * g", fit={"cov_type": ours})
    expected = smf.ols("y ~ x * g", data).fit(cov_type=theirs, use_t=res.use_t)
    assert list(res.params.index) == list(expected.params.index)
    for member in ("params", "bse", "tvalues", "scale", "ssr"):
        assert_allclose(getattr(res, member), getattr(expected, member), rtol=1e-8)
    assert_allclose(res.cov_params(), expected.cov_params(), atol=1e-14)
    assert_allclose(res.resid.dropna(), expected.resid)
    new = data.head(7)
    assert_allclose(
        res.get_prediction(new).summary_frame(), expected.get_prediction(new).summary_frame()
    )


@pytest.mark.parametrize("cov_type", ["robust", "HC0", "nonrobust"])
def test_tests_and_intervals_are_statsmodels(cov_type):
    res = fitted(survey(), "y ~ x * g", fit={"cov_type": cov_type})
    theirs = {"cov_type": "HC3", "use_t": True} if cov_type == "robust" else {"cov_type": cov_type}
    expected = smf.ols("y ~ x * g", survey()).fit(**theirs)
    assert_allclose(res.pvalues, expected.pvalues, rtol=1e-8)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1))
    ours, theirs = (fit.t_test("x = 1, x + g[T.b] = 0.5") for fit in (res, expected))
    assert_allclose(ours.summary_frame(), theirs.summary_frame())
    ours, theirs = (fit.wald_test("x = 1, g[T.b] = 0", scalar=True) for fit in (res, expected))
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_known_variances_give_statsmodels_wls(cov_type):
    data = survey()
    res = fitted(data, theta_method="wls", fit={"variance": "w", "cov_type": cov_type})
    expected = smf.wls("y ~ x + d", data, weights=1 / data["w"]).fit(cov_type=cov_type)
    for member in ("params", "bse", "scale"):
        assert_allclose(getattr(res, member), getattr(expected, member))


def test_variance_function_gives_the_gamma_glm(air):
    model = MARNonlinearRegression(OZONE, data=air, start_params=OZONE_START)
    res = model.fit("wls", variance=lambda mean: mean**2, cov_type="nonrobust")
    family = sm.families.Gamma(sm.families.links.Log())
    expected = smf.glm("Ozone ~ Temp + Wind", air, family=family).fit(tol=1e-14)
    assert res.converged
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("rows", [200, 100_000])
def test_propensity_formula_is_statsmodels_logit(rows):
    data = survey(rows).assign(z=lambda frame: 1 * frame["y"].notna())
    probability = smf.logit("z ~ x + g", data).fit(disp=0).predict()
    mean = fitted(data, propensity="x + g").mean(estimator="ipw")
    assert_allclose(mean.estimate, (data["y"].fillna(0) / probability).mean())


def test_default_intervals_lose_degrees_of_freedom_to_skewness():
    data = survey(missing=False)
    res, values = fitted(data), np.exp(data["y"])
    f = res.functional({"a": "exp(y)", "b": "x"}, estimator="complete_case")
    df = 1 / (1 / res.df_resid + stats.skew(values) ** 2 / len(data))
    assert_allclose(f.conf_int().loc["a"], stats.t.interval(0.95, df, values.mean(), values.sem()))
    assert_allclose(f.t_test("a = 0, b = 0").pvalue, f.pvalues)
    assert_allclose(f.t_test("a = 0, b = 0").summary_frame().iloc[:, -2:], f.conf_int())
    assert_allclose(f.comparison().xs("complete_case", level=1).iloc[:, 2:4], f.conf_int())
    assert "bootstrap()" not in str(res.mean().summary())
    assert "bootstrap()" in str(res.functional("exp(4 * y)").summary())
    assert "bootstrap()" in str(fitted(data.head(20)).mean().summary())


@pytest.mark.parametrize("method", ["ols", "wls"])
def test_a_case_with_leverage_1_gets_the_models_error(method):
    data = survey(missing=False).assign(rare=lambda frame: frame.index == 0)
    variance = np.where(data["rare"] & (method == "wls"), 25.0, 1.0)
    options = {"variance": variance} if method == "wls" else {}
    with pytest.warns(marreg.InferenceWarning, match="leverage 1"):
        res = fitted(data, "y ~ x + rare", method, options)
        res.summary()
    expected = smf.wls("y ~ x + rare", data, weights=1 / variance).fit()
    assert_allclose(res.bse["rare[T.True]"], expected.bse["rare[T.True]"], rtol=2e-3)
