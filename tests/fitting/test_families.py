"""Binomial and Poisson responses: the fit, and what is read and reported."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit

import marreg
from marreg import MARNonlinearRegression
from tests.support import events

LINKS = sm.families.links
FAMILIES = {
    "logit": ("b", sm.families.Binomial()),
    "probit": ("b", sm.families.Binomial(LINKS.Probit())),
    "cloglog": ("b", sm.families.Binomial(LINKS.CLogLog())),
    "poisson": ("k", sm.families.Poisson()),
    "root": ("k", sm.families.Poisson(LINKS.Power(0.5), check_link=False)),
}


@pytest.fixture(scope="module")
def data():
    return events()


@pytest.fixture(scope="module")
def logit(data):
    return MARNonlinearRegression("b ~ x + d", data=data, family="binomial").fit()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
@pytest.mark.parametrize("name", FAMILIES)
def test_it_agrees_with_statsmodels(data, name, cov_type):
    response, family = FAMILIES[name]
    formula = f"{response} ~ x + d + g"
    res = MARNonlinearRegression(formula, data=data, family=family).fit(cov_type=cov_type)
    glm = smf.glm(formula, data, family=family).fit(cov_type=cov_type, tol=1e-14)
    np.testing.assert_allclose(res.params, glm.params, atol=1e-7)
    np.testing.assert_allclose(res.bse, glm.bse, rtol=1e-6)
    assert res.scale == pytest.approx(glm.pearson_chi2 / glm.df_resid)
    ours, theirs = (each.get_prediction(data[:5]) for each in (res, glm))
    np.testing.assert_allclose(ours.se_mean, theirs.se_mean, rtol=1e-6)
    if cov_type == "HC0":
        np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert res.theta_method == "ml"


def test_survey_weights_count_as_repeated_rows(data):
    weighted = MARNonlinearRegression("k ~ x", data=data, family="poisson", sample_weights="w")
    repeated = MARNonlinearRegression(
        "k ~ x", data=data.loc[data.index.repeat(data.w)], family="poisson"
    )
    np.testing.assert_allclose(
        weighted.fit().gini().params, repeated.fit(check=False).gini().params
    )


def test_a_nonlinear_formula_or_function_is_the_mean_itself(data):
    glm = smf.glm("b ~ x", data, family=FAMILIES["probit"][1]).fit(cov_type="HC0", tol=1e-14)
    options = {"family": "binomial", "param_names": ["p", "q"]}
    model = MARNonlinearRegression(
        data.b, data.x, func=lambda t, x: stats.norm.cdf(t[0] + t[1] * x), **options
    )
    np.testing.assert_allclose(model.fit().params, glm.params, atol=1e-7)
    np.testing.assert_allclose(model.fit(cov_type="HC0").bse, glm.bse, rtol=1e-5)
    glm = smf.glm("k ~ x", data, family=sm.families.Poisson(), exposure=data.w).fit(cov_type="HC0")
    model = MARNonlinearRegression(
        "k ~ w * exp(p + q*x)", data=data, **options | {"family": "poisson"}
    )
    res = model.fit(cov_type="HC0", check=False)
    np.testing.assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-6)


def test_a_bound_holds_one_parameter_and_the_rest_are_maximised(data):
    model = MARNonlinearRegression(
        "k ~ x + d", data=data, family="poisson", bounds={"x": (None, 0.3)}
    )
    with pytest.warns(marreg.ConvergenceWarning, match="upper bound"):
        res = model.fit(check=False)
    glm = smf.glm("k ~ d", data, family=sm.families.Poisson(), offset=0.3 * data.x).fit()
    np.testing.assert_allclose(res.params[["Intercept", "d", "x"]], [*glm.params, 0.3], atol=1e-7)


def test_a_dose_of_zero_may_have_a_mean_of_zero():
    dose = np.repeat([0.0, 1, 2, 4, 8], 20)
    y = np.random.default_rng(0).poisson(9 * dose / (2 + dose))
    res = MARNonlinearRegression(
        "y ~ a * dose / (b + dose)",
        data={"y": y, "dose": dose},
        family="poisson",
        param_names=["a", "b"],
    ).fit()
    best = optimize.minimize(
        lambda t: -stats.poisson.logpmf(y, t[0] * dose / (t[1] + dose)).sum(),
        [9, 2],
        method="Nelder-Mead",
    )
    np.testing.assert_allclose(res.params, best.x, rtol=1e-4)
    assert res.functional("y == 0", where="dose == 0").estimate == pytest.approx(1)


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "poisson"])
def test_separation_without_a_useful_limit_is_an_error_that_names_the_term(data, name):
    response, family = FAMILIES[name]
    none_in_c = data.assign(y=data[response].mask(data.g == "c", 0))
    bounds = {"x": (-9, 9)}
    with pytest.raises(marreg.IdentificationError, match=r"Separation.*through 'g\[T.c\]'\."):
        MARNonlinearRegression("y ~ x + g", data=none_in_c, family=family, bounds=bounds).fit()
    with pytest.raises(marreg.IdentificationError, match="separation"):
        MARNonlinearRegression("y ~ x", data=data.assign(y=0), family=family).fit()
    if response == "b":
        with pytest.raises(marreg.IdentificationError, match="Separation"):
            MARNonlinearRegression("y ~ x + d", data=data.assign(y=data.x > 0), family=family).fit()


def test_separation_is_found_in_a_nonlinear_formula_too(data):
    options = {"data": data.assign(y=data.x > 0), "param_names": ["p", "q"], "family": "binomial"}
    with pytest.raises(marreg.IdentificationError, match="Separation"):
        MARNonlinearRegression("y ~ 1 / (1 + exp(-p - q*x))", **options).fit()


def test_a_far_outlier_that_fits_is_no_separation(data, logit):
    far = pd.concat([data, pd.DataFrame({"x": [5000.0], "d": 0, "b": 1})], ignore_index=True)
    res = MARNonlinearRegression("b ~ x + d", data=far, family="binomial").fit()
    np.testing.assert_allclose(res.params, logit.params)


@pytest.mark.parametrize(
    ("dtype", "no", "yes"),
    [
        (object, "no", "yes"),
        ("string", "alive", "Dead"),
        (pd.CategoricalDtype(["well", "ill"]), "well", "ill"),
        (pd.CategoricalDtype(["Yes", "No"]), "No", "Yes"),
    ],
)
def test_labels_are_a_yes_no_response(data, logit, dtype, no, yes):
    frame = data.assign(b=data.b.map({0: no, 1: yes}).astype(dtype), guess=yes)
    res = MARNonlinearRegression("b ~ x + d", data=frame, family="binomial").fit()
    assert ("Counts as 1", f"{yes!r}, against {no!r}") in res.summary().facts
    spellings = ["b", "b == 1", f"b == {yes!r}", f"{no!r} != b", f"b in [{yes!r}]", "b == yes"]
    spellings += [f"b.isin({{{yes!r}}})", lambda x, y: y == yes, lambda x, y: x.guess == y]
    for estimator in ("full", "aipw"):
        found = res.functional(spellings, estimator=estimator).params
        np.testing.assert_allclose(found, logit.mean(estimator=estimator).estimate)
    for typo in ("b == 'maybe'", lambda x, y: y == "maybe"):
        with pytest.raises(ValueError, match="never"):
            res.functional(typo)
    with pytest.warns(marreg.DataWarning, match="converted copy"):
        res.functional(lambda x, y: pd.Series(y) == yes)


def test_booleans_events_and_a_code_for_no_answer(data, logit):
    coded = data.b.map({0: "no", 1: "yes"}).fillna("refused")
    for formula, column, options in [
        ("b ~ x + d", data.b.astype("boolean"), {}),
        ("I(b > 1) ~ x + d", data.b + 1, {}),
        ("b ~ x + d", coded, {"observed": data.b.notna()}),
    ]:
        model = MARNonlinearRegression(
            formula, data=data.assign(b=column), family="binomial", **options
        )
        res = model.fit()
        assert res.mean().estimate == pytest.approx(logit.mean().estimate)
        assert (("Counts as 1", "True") in res.summary().facts) == (column.dtype == "boolean")


def test_bad_input_is_explained(data):
    words = data.b.map({0: "no", 1: "yes"})
    for column, family, message in [
        (data.b, "gamma", 'must be "binomial", "poisson"'),
        (data.b, sm.families.Gaussian(), "got Gaussian"),
        (data.b + 1, "binomial", "yes/no response.*holds 2"),
        (data.k / 2, "poisson", "whole numbers"),
        (data.g, "binomial", "two labels, but .* has 3"),
        (words.mask(words == "yes"), "binomial", "is 'no' wherever"),
        (words, None, 'family="binomial"'),
    ]:
        with pytest.raises(ValueError, match=message):
            MARNonlinearRegression("y ~ x", data=data.assign(y=column), family=family)
    with pytest.raises(ValueError, match="maximum likelihood"):
        MARNonlinearRegression("b ~ x", data=data, family="binomial").fit("ols")
    with pytest.raises(ValueError, match="needs family="):
        MARNonlinearRegression("k ~ x", data=data).fit("ml")


def test_a_probability_beyond_one_is_not_imputed(data):
    risks = sm.families.Binomial(LINKS.Log())
    res = MARNonlinearRegression("b ~ x", data=data, family=risks).fit()
    with pytest.raises(ValueError, match="not a probability"):
        res.mean(at={"x": 10})


def test_counts_that_vary_too_much_are_warned_of(data):
    spread = data.assign(k=data.k * np.random.default_rng(0).integers(3, size=len(data)))
    model = MARNonlinearRegression("k ~ x + d", data=spread, family="poisson")
    with pytest.warns(marreg.ModelWarning, match="overdispersed"):
        res = model.fit()
    assert res.diagnostics().summary_frame().verdict["dispersion"] == "fails"
    with pytest.warns(marreg.ModelWarning, match="Poisson"):
        res.functional("k == 0")
    res.mean()
    model.fit(check=False).functional("k == 0")


@pytest.mark.parametrize("name", ["probit", "root"])
def test_reports_and_files_keep_the_family(data, name):
    response, family = FAMILIES[name]
    res = MARNonlinearRegression(f"{response} ~ x + d", data=data, family=family).fit()
    res.save(file := io.BytesIO())
    file.seek(0)
    for again in (marreg.load(file), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == res.summary().as_text()
        pd.testing.assert_frame_equal(again.var().sensitivity([0.1]), res.var().sensitivity([0.1]))
    reports = [res.summary(), res.diagnostics(), res.var().summary()]
    assert not any("independent" in report.as_text() for report in reports)
    assert "fails" not in set(res.diagnostics().summary_frame().verdict.drop("missingness"))
    limits = res.get_prediction().summary_frame()[["obs_ci_lower", "obs_ci_upper"]]
    assert (limits >= 0).all(axis=None) and (limits % 1 == 0).all(axis=None)


def test_the_mean_function_is_checked_on_the_links_scale():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    frame = {"x": x, "y": rng.random(1500) < expit(x * x - x - 1)}
    for formula, verdict in [("y ~ x", "fails"), ("y ~ x + I(x*x)", "ok")]:
        res = MARNonlinearRegression(formula, data=frame, family="binomial").fit()
        assert res.diagnostics().summary_frame().verdict["mean function"] == verdict


def test_the_plots_suit_the_response(logit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    titles = " ".join(axes.get_title() for axes in logit.plot_diagnostics().axes)
    assert "Calibration" in titles and "Score" not in titles
    (axes,) = logit.plot_fit(x="x").axes
    assert axes.dataLim.ymin >= 0 and axes.dataLim.ymax <= 1
    pyplot.close("all")
