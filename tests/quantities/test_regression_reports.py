"""What `regression()` says: its errors, warnings, summaries, plots and tables."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import marreg
from tests.quantities.regression_data import fitted, sample

DATA = sample().assign(firm=lambda d: d.index // 10, gappy=lambda d: d["x"].mask(d.index % 9 == 0))
RES = fitted(DATA, fit={"estimator": "balanced"})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("~ x", {}, "needs a left side"),
        ("aux ~ x", {}, "must be an expression in the response"),
        ("y ~ x + np.log(y)", {}, "cannot stand on the right side"),
        ("y ~ x + I(2 * x)", {}, r"cannot tell 'x', 'I\(2 \* x\)' apart"),
        ("y ~ d", {"where": "d == 1"}, "apart on these rows"),
        ("y ~ gappy", {}, r'missing="indicator".*where="gappy.notna\(\)"'),
        ("y ~ x", {"family": "binomial"}, "between 0 and 1"),
        ("I(y - 10) ~ x", {"family": "poisson"}, "is not negative"),
        ("I(y > 99) ~ x", {"family": "binomial"}, "nothing to explain"),
        ("y ~ x", {"family": "poisson", "quantile": 0.5}, "not both"),
        ("y ~ x", {"quantile": 50}, "strictly between 0 and 1"),
        ("y ~ x", {"estimator": "best"}, "estimator must be one of"),
    ],
)
def test_bad_requests(formula, options, message):
    with pytest.raises(ValueError, match=message):
        RES.regression(formula, **options)


def test_what_the_model_cannot_impute():
    with pytest.raises(marreg.UnavailableError, match="needs a continuous response"):
        fitted(DATA, "count ~ x", family="poisson").regression("count ~ x", quantile=0.5)
    res = fitted(DATA, "I(y > 10) ~ x + aux", family="binomial")
    assert res.regression("I(y>10) ~ x", family="binomial").params["x"] > 0
    with pytest.raises(ValueError, match="fit a model of the response itself"):
        res.regression("y ~ x")


def test_a_level_without_respondents_is_named():
    data = DATA.assign(y=DATA["y"].mask((DATA["site"] == 4) & (DATA["d"] == 1)))
    res = fitted(data, fit={"estimator": "aipw"})
    with pytest.raises(marreg.IdentificationError, match=r"C\(site\) is 4.*where="):
        res.regression("y ~ x + C(site)", where="d == 1")
    narrowed = res.regression("y ~ x + C(site)", where="d == 1 and site != 4")
    assert "C(site)[T.4]" not in narrowed.params and "site != 4" in str(narrowed.summary())
    used = data.query("d == 1 and site != 4")
    assert (narrowed.nobs, narrowed.nobs_observed) == (len(used), used["y"].count())
    assert len(narrowed.influence) == len(data)
    with pytest.warns(marreg.InferenceWarning, match=r"C\(site\)\[T.4\].*concerns 'd=1'"):
        grouped = res.regression("y ~ x + C(site)", by="d")
    assert list(grouped.params.index[grouped.params.isna()]) == ["C(site)[T.4][d=1]"]


@pytest.mark.parametrize("options", [{}, {"quantile": 0.5}, {"family": "poisson"}])
def test_a_group_without_respondents_has_no_coefficients(options):
    res = fitted(DATA.assign(y=DATA["y"].mask(DATA["site"] == 4)))
    params = res.regression("y ~ x", by=DATA["site"] == 4, **options).params
    assert params.isna().tolist() == [False, False, True, True]
    with pytest.raises(marreg.UnavailableError, match="do not determine 'Intercept', 'x'"):
        res.regression("np.sqrt(y) ~ x", where="site == 4", **options)


def test_separation_spares_the_other_coefficients():
    data = DATA.assign(y=DATA["whole"].mask(DATA["site"] == 2, DATA["whole"] - 9))
    res, formula = fitted(data, fit={"cov_type": "HC0"}), "I(y > 10) ~ x + C(site)"
    with pytest.warns(marreg.InferenceWarning, match=r"Separation.*C\(site\)\[T.2\]"):
        whole = res.regression(formula, family="binomial", estimator="partial")
    rest = res.regression(formula, family="binomial", estimator="partial", where="site != 2")
    assert_allclose(whole.summary_frame().dropna(), rest.summary_frame(), rtol=1e-5)


def test_full_warns_of_what_the_model_omits():
    with pytest.warns(marreg.ModelWarning, match=r"omits 'C\(site\)', 'I\(x \*\* 2\)'"):
        RES.regression("y ~ x + I(x**2) + C(site)", estimator="full")
    with pytest.warns(marreg.ModelWarning, match="differ by group"):
        RES.regression("y ~ x", by="d", estimator="partial")
    curve = fitted(DATA, "y ~ exp(a + b * x)", start_params={"a": 2, "b": 0})
    with pytest.warns(marreg.ModelWarning, match="omits 'd'"):
        curve.regression("y ~ x + d")
    with warnings.catch_warnings():
        warnings.simplefilter("error", marreg.ModelWarning)
        fitted(DATA, "y ~ bs(x, df=4) * C(d)").regression("y ~ center(x)", by="d")
        curve.regression("y ~ x")
        RES.regression("y ~ C(site)")


def test_only_estimators_that_rest_on_theta_restate_the_one_step():
    model = RES._fitted
    for estimator, restates in (("full", True), ("balanced", False)):
        labelled = RES.regression("y ~ x", estimator=estimator).transform("x")._labelled
        assert labelled._restates_coefficients(model) == restates


def test_a_filled_covariate_warns():
    res = fitted(DATA, "y ~ d + gappy + aux", missing="indicator", fit={"estimator": "balanced"})
    with pytest.warns(marreg.DataWarning, match="marreg.pool"):
        assert "missing(gappy)" in res.regression("y ~ d + gappy").params
    assert list(res.regression("y ~ d").params.index) == ["Intercept", "d"]


def test_the_models_exposure_is_not_silently_dropped():
    res = fitted(DATA, "count ~ x + aux", family="poisson", exposure="w")
    with pytest.warns(marreg.FallbackWarning, match="no part of the regression"):
        res.regression("count ~ x", family="poisson")


def test_a_heap_is_warned_of():
    with pytest.warns(marreg.InferenceWarning, match="heap"):
        fitted(DATA.round({"y": 0})).regression("y ~ d", quantile=0.5, estimator="hajek")


def test_fixed_effects_fold():
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    with pytest.warns(marreg.InferenceWarning, match="only 24 clusters"):
        ours = fitted(DATA, fit=clusters).regression("y ~ d + C(firm)", estimator="balanced")
    summary = ours.summary()
    assert "C(firm): 23 coefficients" in str(summary) and "C(firm)[T.23]" not in str(summary)
    assert "C(firm)[T.23]" in summary.as_csv() and "complete_case" in str(summary)
    assert list(ours.bse.dropna().index) == ["d"]  # a cluster's residuals hide its own effect
    assert list(ours.sensitivity([-0.1]).index) == [-0.1]
    replicates = ours.bootstrap(3, rng=0).replicates
    assert replicates.shape == (3, 1) and list(replicates) == ["d"]


def test_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = RES.regression("y ~ x", quantile=[0.25, 0.5, 0.75]).plot()
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [
        ("quantile", "Intercept"),
        ("quantile", "x"),
    ]
    pyplot.close("all")


def test_odds_ratios_and_contrasts():
    logit = RES.regression("I(y > 10) ~ x", family="binomial", by="d")
    slopes = logit.params[["x[d=0]", "x[d=1]"]].to_numpy()
    assert logit.contrast().params["x[d=1 - d=0]"] == pytest.approx(slopes[1] - slopes[0])
    ratio = logit.transform("exp(x[d=1])")
    assert_allclose(ratio.conf_int(), np.exp(logit.conf_int().loc[["x[d=1]"]]), rtol=1e-5)


def test_pooling_needs_the_same_regression():
    copies = [fitted(DATA.assign(aux=DATA["aux"] + np.sin(k * DATA.index))) for k in (1, 2)]
    results = [res.regression("y ~ x + d") for res in copies]
    pooled = marreg.pool(results)
    assert_allclose(pooled.params, (results[0].params + results[1].params) / 2)
    assert "y ~ x + d" in str(pooled.summary())
    with pytest.raises(ValueError, match="differ in Method"):
        marreg.pool([results[0], copies[1].regression("y ~ x + d", quantile=0.5)])


def test_table_tools():
    results = [RES.regression("y ~ x"), RES.regression("I(y > 10) ~ x + d", family="binomial")]
    slope = f"{results[1].params['d']:.3f}"
    table = str(summary_col(results, float_format="%.3f"))
    assert slope in table and "I(y > 10)" in table
    assert slope in pytest.importorskip("stargazer.stargazer").Stargazer(results).render_latex()
    assert slope in pytest.importorskip("maketables").ETable(results).make("tex")


def test_the_fit_says_that_its_coefficients_are_the_complete_cases():
    def notes(propensity):
        return " ".join(fitted(DATA, "y ~ x + d", propensity=propensity).summary().notes)

    assert "nonresponse on 'aux'" in notes("x + aux") and "regression(" in notes("x + aux")
    assert "regression(" not in notes("x * d")
