"""The checks of a fit, the specification test, and the cautions in summaries."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import marreg
from marreg import MARNonlinearRegression, UnavailableError
from marreg.diagnostics import residual_checks
from marreg.inference.checks import verdicts
from marreg.inference.checks.directions import new_directions
from marreg.inference.checks.score_tests import Units, independence_test, score_test
from tests.diagnostics.misspecified import checks, sample
from tests.support import OZONE, OZONE_START, fitted, survey


def cautions(functional):
    return " ".join(note for note in functional.summary().notes if note.startswith("Caution:"))


def test_independence_test_is_the_regression_f_test():
    rng = np.random.default_rng(0)
    x, score = rng.normal(size=(3, 80)), rng.exponential(size=80)
    units = Units.of(80, slice(None), None, None)
    test = independence_test(new_directions(x, np.ones((1, 80)), units.mass, 3), score, units)
    expected = sm.OLS(score, sm.add_constant(x.T)).fit()
    assert (test.statistic, test.pvalue) == pytest.approx((expected.fvalue, expected.f_pvalue))


def test_score_test_is_hotellings_on_weighted_cluster_totals():
    rng = np.random.default_rng(0)
    x, score = rng.normal(size=(2, 120)), rng.normal(size=120)
    weights, clusters = rng.uniform(1, 5, 120), rng.integers(30, size=120)
    test = score_test(x, score, Units.of(120, slice(None), weights, clusters))
    totals = pd.DataFrame((x * score * weights).T).groupby(clusters).sum()
    expected = sm.stats.test_mvmean(totals.to_numpy())
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_mean_function_is_wooldridges_robust_lm_test():
    cases = sample().dropna()
    z = stats.zscore(cases["x"].to_numpy())
    design = sm.add_constant(z)
    residuals = sm.OLS(cases["y"].to_numpy(), design).fit().resid
    products = np.column_stack([sm.OLS(z**k, design).fit().resid * residuals for k in (2, 3)])
    expected = sm.OLS(np.ones(len(z)), products).fit()
    row = checks(sample()).loc["mean function"]
    assert (row["df"], row["pvalue"]) == pytest.approx((2, expected.f_pvalue))


@pytest.mark.parametrize(
    ("name", "added", "fitted_terms"), [("missingness", (1, 2), 1), ("propensity model", (2, 3), 2)]
)
def test_response_checks_are_logistic_score_tests(name, added, fitted_terms):
    data = sample(odds=lambda x: 0.2 * x + 0.3 * x**2)
    powers = np.vander(data["x"], 4, increasing=True)
    null = sm.GLM(data["y"].notna(), powers[:, :fitted_terms], sm.families.Binomial()).fit()
    expected = null.score_test(exog_extra=powers[:, added])[1]
    assert checks(data).loc[name, "pvalue"] == pytest.approx(np.ravel(expected)[0], rel=1e-5)


def test_figures_match_plain_arithmetic():
    data = sample(odds=lambda x: 9 * x)
    res = fitted(data.assign(y=data["y"] + 1), "y ~ 0 + x")
    table, seen = res.diagnostics().summary_frame()["statistic"], data["y"].notna()
    assert table["extrapolation"] == np.mean(
        ~data["x"].between(*data["x"][seen].agg(["min", "max"]))
    )
    weights = res.el_weights.dropna()
    assert table["likelihood weights"] == pytest.approx(weights.mean() ** 2 / (weights**2).mean())
    known = np.where(data["x"] > 0, 0.8, 0.2)
    data = sample(n=600, odds=lambda x: np.log(np.where(x > 0, 4, 1 / 4)))
    kish = 1 / (0.5 * (1 / 0.8 + 1 / 0.2) / 2)
    assert checks(data, propensity=known).loc["overlap", "statistic"] == pytest.approx(kish, 0.1)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("mean function", {"curvature": 1.0}),
        ("error spread", {"spread": 0.7}),
        ("error shape", {"mirrored": True}),
        ("propensity model", {"odds": lambda x: 3 * x**2 - 1}),
        ("overlap", {"odds": lambda x: 9 * x}),
        ("extrapolation", {"odds": lambda x: 9 * x}),
    ],
)
def test_each_check_finds_its_fault(name, fault):
    assert checks(sample(1500)).loc[name, "verdict"] != "fails"
    assert checks(sample(1500, **fault)).loc[name, "verdict"] == "fails"


def test_step_check_matches_hausmans_test_from_two_fits():
    data = sample(2000, spread=0.05)
    stepped, plain = fitted(data, "y ~ x", "onestep"), fitted(data, "y ~ x")
    gap, influence = stepped.params - plain.params, stepped.influence - plain.influence
    expected = gap["x"] ** 2 / np.mean(influence["x"] ** 2) * len(data)
    row = stepped.diagnostics().summary_frame().loc["one-step vs least squares"]
    assert (row["statistic"], row["df"]) == (pytest.approx(expected, rel=0.1), 1)


def test_heavy_tails_do_not_fool_the_spread_check():
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(150):
        x = rng.normal(size=200)
        res = MARNonlinearRegression(x + rng.standard_cauchy(200), sm.add_constant(x)).fit("ols")
        pvalues.append(residual_checks.residual_checks(res._fitted.fit).spread.pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_copies_within_a_cluster_add_no_evidence():
    data = sample(300, curvature=0.5).assign(c=range(300))
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    once, thrice = (checks(pd.concat([data] * k), fit=fit)["pvalue"] for k in (1, 3))
    np.testing.assert_allclose(once, thrice, rtol=1e-6)


def test_rows_of_negligible_weight_do_not_count():
    data = pd.concat([sample().assign(w=1.0), sample(seed=1, curvature=4).assign(w=1e-6)])
    assert checks(data).loc["mean function", "verdict"] == "fails"
    weighted = checks(data, sample_weights="w").loc["mean function", "pvalue"]
    assert weighted == pytest.approx(checks(sample()).loc["mean function", "pvalue"], rel=0.05)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1e-9, -3.0, 1e9]), st.sampled_from([1e-9, 1e9]))
def test_checks_do_not_depend_on_units_or_order(seed, y_unit, x_unit):
    data = sample(200, seed, spread=0.3)
    changed = data.assign(y=(data["y"] + 1e3) * y_unit, x=(data["x"] + 1e3) * x_unit).iloc[::-1]
    np.testing.assert_allclose(checks(changed)["statistic"], checks(data)["statistic"], rtol=1e-5)


@pytest.mark.parametrize(
    ("data", "formula", "name", "reason"),
    [
        (survey(), "y ~ 1", "error spread", "No covariate"),
        (survey(), "y ~ C(g) * d", "mean function", "already fits"),
        (survey(), "y ~ x", "one-step vs least squares", "not estimated by the one-step"),
        (survey(missing=False), "y ~ x", "overlap", "No response is missing"),
        (survey().eval("y = 0 * y + 2 * x"), "y ~ x", "mean function", "perfect"),
        (survey().head(8), "y ~ x", "error shape", "too few"),
    ],
)
def test_a_check_that_does_not_apply_says_why(data, formula, name, reason):
    row = checks(data, formula).loc[name]
    assert row["verdict"] == "n/a" and reason in row["detail"] and np.isnan(row["pvalue"])


def test_every_kind_of_model_gets_the_same_checks(air):
    def func(p, x):
        return np.exp(p[0] + x @ p[1:])

    y, x = air["Ozone"].to_numpy(), air[["Temp", "Wind"]].to_numpy()
    by_function = MARNonlinearRegression(y, x, func=func, start_params=[1, 0.04, -0.05]).fit("ols")
    np.testing.assert_allclose(
        by_function.diagnostics().summary_frame()["statistic"],
        checks(air, OZONE, start_params=OZONE_START)["statistic"],
        rtol=1e-4,
    )
    data = sample()
    flat = checks(data, "y ~ x", "wls", fit={"variance": np.full(len(data), 7.0)})
    np.testing.assert_allclose(flat["statistic"], checks(data)["statistic"], rtol=1e-6)
    wrong = checks(data, "y ~ x", "fixed", start_params=[0, 1.5])
    assert wrong.loc["mean function", "verdict"] == "fails"


def test_table_prints_in_every_format(air):
    table = fitted(air, "Ozone ~ Temp + Wind", "onestep").diagnostics()
    assert max(map(len, str(table).splitlines())) <= 80
    failing = table.summary_frame()["verdict"].isin(["fails", "doubtful"]).sum()
    assert 0 < failing < len(table.summary_frame())
    for text in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()):
        assert "error spread" in text
        assert text.count("H0:") == " ".join(text.split()).count("If not:") == failing


def test_checks_run_once_and_only_on_demand(monkeypatch):
    calls = []
    monkeypatch.setattr(
        residual_checks, "examined", lambda n: calls.append(n) or verdicts.examined(n)
    )

    def use():
        fitted(sample(), "y ~ x", fit={"check": False}).mean().summary()
        res = fitted(sample(), "y ~ x")
        assert not calls
        mean = res.mean()
        mean.summary(), res.diagnostics(), res.mean(estimator="adaptive")
        return weakref.ref(res._fitted.fit)

    fit = use()
    assert len(calls) == 1
    gc.collect()
    assert fit() is None


def test_specification_test_matches_the_influence_values():
    data = sample(2000, spread=0.2)
    res = fitted(data, "y ~ x", propensity=expit(data["x"]))
    full, robust = (res.cdf([-1, 1], estimator=name) for name in ("full", "aipw"))
    gap, influence = full.params - robust.params, full.influence - robust.influence
    wald = gap @ np.linalg.solve(influence.T @ influence / len(data) ** 2, gap)
    test = full.specification_test()
    assert (test.statistic, test.df) == (pytest.approx(wald, rel=0.02), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert "H0" in str(test)
    repeated = marreg.stack(full, robust).specification_test()
    assert (repeated.statistic, repeated.df) == (pytest.approx(test.statistic), 2)


@pytest.mark.parametrize(
    ("missing", "formula"), [(False, "y ~ x"), (True, "y ~ 1"), (True, "y ~ C(g)")]
)
def test_identical_estimators_have_nothing_to_test(missing, formula):
    test = fitted(survey(missing=missing), formula).mean().specification_test()
    assert (test.statistic, test.pvalue, test.df) == (0, 1, 0) and "identical" in str(test)


def test_specification_test_keeps_its_level_where_the_gap_is_nearly_degenerate():
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(200):
        x = rng.normal(size=300)
        y = np.where(rng.random(300) < 0.6, x + rng.normal(size=300), np.nan)
        res = MARNonlinearRegression(y, sm.add_constant(x)).fit("ols")
        pvalues.append(res.mean().specification_test().pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_specification_test_says_why_it_is_unavailable():
    res = fitted(sample(), "y ~ x")
    with pytest.raises(UnavailableError, match="at="):
        res.mean(at={"x": 0}).specification_test()
    with pytest.raises(UnavailableError, match="separate"):
        fitted(sample(odds=lambda x: 1e9 * x), "y ~ x").mean().specification_test()
    with pytest.raises(UnavailableError, match="same for all observed"):
        fitted(sample(spread=1), "y ~ x").cdf(-2.8).specification_test()


def test_clean_models_are_seldom_cautioned():
    results = [fitted(sample(300, seed), "y ~ x") for seed in range(30)]
    assert sum(bool(cautions(res.cdf([0, 2], by="g"))) for res in results) <= 5


def test_a_fault_is_named_only_where_it_matters():
    res = fitted(sample(spread=0.8), "y ~ x")
    assert "spread" in cautions(res.cdf(1)) and '"balanced"' in cautions(res.cdf(1))
    assert "spread" in cautions(marreg.stack(res.mean(estimator="ipw"), res.std()))
    assert not cautions(res.mean()) and not cautions(res.mean(at={"x": 0}))
    for estimator in ("aipw", "ipw", "hajek", "adaptive"):
        assert not cautions(res.cdf(1, estimator=estimator))
    assert "who responds" in cautions(res.mean(estimator="complete_case"))
    nonrobust = fitted(sample(spread=0.8), "y ~ x", fit={"cov_type": "nonrobust"})
    assert 'cov_type="robust"' in cautions(nonrobust.mean())


def test_a_wrong_mean_function_matters_unless_nothing_is_imputed():
    data = sample(curvature=2, odds=lambda x: 2 * x)
    assert "mean function" in cautions(fitted(data, "y ~ x").mean())
    res = fitted(data, "complete ~ x")
    assert not cautions(res.mean())
    assert "improve the model" in cautions(res.mean(at={"x": 0}))
    assert "report estimator" not in cautions(res.mean(at={"x": 0}))


def test_groups_that_the_model_omits_are_cautioned():
    res = fitted(sample().eval("y = y + g"), "y ~ x")
    assert "groups of by= or where= differ" in cautions(res.mean(by="g"))


def test_weighting_is_cautioned_for_its_own_faults():
    steep = fitted(sample(odds=lambda x: 9 * x), "y ~ x")
    for estimator in ("ipw", "hajek", "aipw", "adaptive"):
        assert "weights are extreme" in cautions(steep.mean(estimator=estimator))
    assert "beyond all complete cases" in cautions(steep.mean())
    assert "beyond all complete cases" not in cautions(steep.mean(where="x > 0"))
    bent = {"odds": lambda x: 3 * x**2 - 1}
    assert "propensity model" in cautions(fitted(sample(**bent), "y ~ x").mean(estimator="ipw"))
    assert not cautions(fitted(sample(**bent), "y ~ x").mean(estimator="aipw"))
    both = fitted(sample(curvature=2, **bent), "y ~ x")
    assert "both the regression and" in cautions(both.mean(estimator="aipw"))


def test_a_trivial_departure_in_a_large_sample_is_no_caution():
    res = fitted(sample(400_000, curvature=0.06, odds=lambda x: 2 * x), "y ~ x")
    mean = res.mean()
    assert mean.specification_test().pvalue < 0.01 and not cautions(mean)
    assert res.diagnostics().summary_frame().loc["mean function", "verdict"] == "slight"
