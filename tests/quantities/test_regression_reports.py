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


def test_a_covariate_that_fixed_effects_absorb_is_named():
    res = fitted(DATA.assign(size=DATA["firm"] ** 2), fit={"estimator": "aipw"})
    with pytest.raises(marreg.IdentificationError, match=r"'C\(firm\)', 'size' apart"):
        res.regression("y ~ size + C(firm)")


def test_a_quantile_regression_of_an_event_is_refused():
    with pytest.raises(ValueError, match="only two values"):
        RES.regression("I(y > 10) ~ x", quantile=0.5)


def test_the_clusters_that_are_counted_are_those_of_the_rows():
    res = fitted(DATA, fit={"cov_type": "cluster", "cov_kwds": {"groups": "psu"}})
    words = " ".join(res.regression("y ~ x", where="psu < 33").summary().as_text().split())
    assert "No. Clusters: 33" in words


def test_pooled_regressions_count_their_own_rows_and_enter_tables():
    copies = [DATA.assign(x=DATA["x"] + shift) for shift in (0.2, 0)]
    pooled = marreg.pool(fitted(c).regression("np.log(y) ~ d", where="x > 0") for c in copies)
    most, fewest = (int((c["x"] > 0).sum()) for c in copies)
    words = " ".join(pooled.summary().as_text().split())
    assert pooled.nobs == fewest
    assert f"No. Observations: {fewest} " in words
    assert f"have {fewest} to {most} rows" in words
    assert "Imputation Model" in words
    table = summary_col([pooled]).tables[0]
    assert table.loc["d", "np.log(y)"] == f"{pooled.params['d']:.4f}"
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"{pooled.params['d']:.3f}" in stargazer.Stargazer([pooled]).render_latex()


@pytest.mark.parametrize(
    "read",
    [
        lambda res: res.params,
        lambda res: res.conf_int(),
        lambda res: res.t_test("gappy = 0"),
        lambda res: res.transform("2 * gappy"),
        lambda res: res.summary(),
    ],
)
def test_a_filled_model_warns_once_when_its_coefficients_are_read(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error", marreg.DataWarning)
        res = fitted(DATA, "y ~ gappy + aux", missing="indicator")
        res.mean(), res.get_prediction(), res.regression("y ~ aux")
        with pytest.warns(marreg.DataWarning, match="its own effect.*marreg.pool"):
            read(res)
        assert " ".join(res.summary().as_text().split()).count("marreg.pool") == 1


def test_gaps_in_the_propensity_alone_do_not_concern_the_coefficients():
    res = fitted(DATA, missing="indicator", propensity="gappy + aux")
    assert "marreg.pool" not in res.summary().as_text()


def test_a_rescaled_ratio_points_to_the_limits_of_the_ratio():
    ratio = RES.mean(by="d", estimator="full").contrast(kind="ratio")
    logit = RES.regression("I(y > 10) ~ d", family="binomial", estimator="complete_case")

    def says_so(result, g):
        return any("rescaled ratio" in note.text for note in result.transform(g)._labelled.notes)

    assert "rescaled ratio" in ratio.transform(lambda t: 1 - t).summary().as_text()
    assert says_so(logit, "100 * (exp(d) - 1)")
    assert not any(says_so(ratio, g) for g in (np.log, np.sqrt, lambda t: t / (1 + t)))
    assert not says_so(logit, "2 * d + Intercept")
    assert not says_so(RES, "1 - exp(d)")


def test_full_imputation_says_that_it_ignores_the_propensity():
    res = fitted(DATA, "y ~ x", propensity="x + aux")
    with pytest.warns(marreg.ModelWarning, match="omits 'aux'.*no use of propensity="):
        res.regression("y ~ x")


def test_gaps_that_no_respondent_has_are_named():
    data = DATA.assign(z=DATA["aux"].mask(DATA["y"].isna() & (DATA["d"] == 1)))
    with pytest.warns(marreg.OverlapWarning, match=r"informs 'missing\(z\)', so the regression"):
        fitted(data, missing="indicator").regression("y ~ z")
