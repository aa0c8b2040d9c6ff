"""Intervals and tests for shares that few events inform."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.proportion import proportion_confint
from statsmodels.stats.rates import confint_poisson

import marreg
from marreg import InferenceWarning, MARNonlinearRegression
from tests.support import ESTIMATORS, fitted, survey

pytestmark = pytest.mark.filterwarnings("ignore::marreg.MarregWarning")


def trial(events, size=200, **options):
    """Arms of `size` responses with so many events, and an arm in which they are common."""
    counts = [*events, size // 2]
    y = np.concatenate([np.arange(size) < count for count in counts]) * 1.0
    data = pd.DataFrame({"y": y, "arm": np.repeat(np.arange(len(counts)), size)})
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    model = MARNonlinearRegression("y ~ x", data, family="binomial")
    return model.fit(estimator="complete_case", check=False, **options)


def risks_of(events, **options):
    return trial(events, **options).mean(by="arm", where=f"arm < {len(events)}")


def rare_group(seed=19, n=600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 3})
    ill = (rng.random(n) < special.expit(data.x - 1)) & (data.g < 2)
    return data.assign(ill=(ill * 1.0).where(rng.random(n) < special.expit(1 + data.x)))


def exact(events, size=200):
    return np.transpose(proportion_confint(np.array(events), size, method="beta"))


def test_a_plain_share_has_clopper_and_pearsons_interval():
    events = [0, 1, 4, 9, 193, 200]
    assert_allclose(risks_of(events).conf_int(), exact(events), rtol=0.025)


def test_a_share_with_enough_events_keeps_its_interval():
    risks = risks_of([16, 100, 184], cov_type="HC0")
    reach = np.outer(risks.bse, stats.norm.ppf([0.025, 0.975]))
    assert_allclose(risks.conf_int(), risks.params.to_numpy()[:, None] + reach)
    assert "Korn" not in str(risks.summary())


def test_a_survey_share_follows_korn_and_graubards_formula():
    data = survey(400, missing=False)
    design = {"cov_type": "survey", "cov_kwds": {"psu": data.c % 12}}
    res = fitted(data, sample_weights="w", fit=design)
    share = res.functional("y > 5.5", estimator="complete_case")
    p, kish = share.estimate, data.w.sum() ** 2 / (data.w**2).sum()
    n = min(p * (1 - p) / share.std_err**2, kish)
    n *= (stats.t.ppf(0.975, kish - 1) / stats.t.ppf(0.975, 11)) ** 2
    assert 1 < n * p < 9
    limits = stats.beta.ppf([0.025, 0.975], [n * p, n * p + 1], [n - n * p + 1, n - n * p])
    assert_allclose(share.conf_int().iloc[0], limits)


def test_a_census_of_responses_has_no_error():
    census = risks_of([0, 3], cov_type="survey", cov_kwds={"fpc": np.ones(600)})
    assert_allclose(census.conf_int(), [[0, 0], [0.015, 0.015]])


@pytest.mark.parametrize("estimator", [*ESTIMATORS, "adaptive", "balanced"])
def test_no_estimator_rules_out_a_small_risk_without_events(estimator):
    res = fitted(survey(), fit={"estimator": estimator, "check": False})
    beyond = [res.functional("y > 20"), res.functional(lambda x, y: y > 20), res.cdf(-20)]
    for lower, upper in marreg.stack(*beyond).conf_int().to_numpy():
        assert lower == 0 and 3 / res.nobs_observed < upper < 5 / res.nobs_observed
    assert res.cdf(20).conf_int().iloc[0, 0] < 1 - 3 / res.nobs_observed


def test_a_level_of_the_model_counts_its_own_responses():
    data = rare_group()
    share = fitted(data, "ill ~ C(g)").mean(where="g == 2")
    assert_allclose(share.conf_int(), exact([0], data.ill[data.g == 2].count()), rtol=1e-3)


def test_a_separated_level_counts_its_own_responses():
    data = rare_group()
    res = MARNonlinearRegression("ill ~ x + C(g)", data, family="binomial").fit(check=False)
    expected = exact([0], data.ill[data.g == 2].count())
    assert_allclose(res.mean(where="g == 2").conf_int(), expected, rtol=1e-3)
    assert_allclose(res.mean(at={"g": 2}).conf_int(), expected, rtol=1e-3)


@pytest.mark.parametrize("estimator", ["full", "complete_case", "balanced"])
def test_a_mean_of_few_counts_has_the_exact_poisson_interval(estimator):
    totals, size = [0, 4, 300], 200
    counts = np.concatenate([np.bincount(np.arange(t) % size, minlength=size) for t in totals])
    data = pd.DataFrame({"k": counts, "g": np.repeat([0, 1, 2], size)})
    res = MARNonlinearRegression("k ~ C(g)", data, family="poisson").fit(estimator=estimator)
    expected = [confint_poisson(total, size, method="exact-c") for total in totals[:2]]
    for means in (res.mean(by="g"), res.functional("k", by="g")):
        limits = means.conf_int().to_numpy()
        assert_allclose(limits[:2], expected, rtol=0.01)
        assert limits[2].mean() == pytest.approx(1.5)
    assert res.total(by="g").conf_int().iloc[0, 1] == pytest.approx(size * limits[0, 1], rel=0.01)
    assert res.mean(by="g").contrast().conf_int().iloc[0, 0] < 0


def test_the_mean_of_overdispersed_counts_has_no_negative_limit():
    counts = pd.DataFrame({"k": [60, 1, 1, *[0] * 97]})
    mean = MARNonlinearRegression("k ~ 1", counts, family="poisson").fit(cov_type="HC0").mean()
    assert_allclose(mean.conf_int().iloc[0], [0, 0.62 + 1.96 * counts.k.std(ddof=0) / 10], 1e-4)


def test_a_logistic_model_lends_its_events_to_a_small_group():
    res = MARNonlinearRegression("ill ~ x", rare_group(), family="binomial").fit(check=False)
    few = res.mean(where="abs(x) < 0.05")
    assert np.ptp(few.conf_int().to_numpy()) == pytest.approx(3.92 * few.std_err, rel=0.1)


def test_what_is_no_share_keeps_its_interval():
    result = fitted(survey()).functional({"excess": "maximum(y - 20, 0)", "two": "2 * (y > 5.5)"})
    assert_allclose(result.conf_int().mean(axis=1), result.params, atol=1e-12)


def test_every_table_shows_the_same_interval():
    res = MARNonlinearRegression("ill ~ x", rare_group(), family="binomial").fit(check=False)
    share = res.mean(where="g == 2", estimator="balanced")
    limits, ends = share.conf_int().to_numpy()[0], ["ci_lower", "ci_upper"]
    assert limits[0] == 0 and 0.025 < limits[1] < 0.04
    with pytest.warns(InferenceWarning, match="Resampling cannot draw events"):
        resampled = share.bootstrap(reps=5, rng=0)
    for found in (
        share.comparison().loc["balanced", ends],
        share.sensitivity([0])[ends].iloc[0],
        marreg.stack(res.var(), share).conf_int().iloc[1],
        share.t_test([1]).conf_int()[0],
        share.transform(lambda p: 100 * p).conf_int().iloc[0] / 100,
        1 - share.transform(lambda p: 1 - p).conf_int().iloc[0, ::-1],
        pickle.loads(pickle.dumps(share)).conf_int().iloc[0],
        resampled.conf_int().iloc[0],
    ):
        assert_allclose(np.asarray(found, float), limits, atol=1e-9)
    assert_allclose(marreg.pool([share, share]).conf_int().iloc[0], limits, rtol=0.01)
    total = res.total(where="g == 2", estimator="balanced")
    assert_allclose(total.conf_int().iloc[0], 200 * limits, rtol=0.01)
    assert "Korn and Graubard" in " ".join(str(share.summary()).split())


def test_a_difference_has_newcombes_limits_from_the_exact_ones():
    (l0, u0), (l1, u1) = exact([0, 6])
    expected = 0.03 - np.hypot(0.03 - l1, u0), 0.03 + np.hypot(u1 - 0.03, l0)
    difference = risks_of([0, 6]).contrast()
    assert difference.conf_int().iloc[0, 1] == pytest.approx(expected[1], rel=0.01)
    assert difference.conf_int().iloc[0, 0] == pytest.approx(expected[0], abs=5e-4)
    lower, upper = risks_of([0, 0]).contrast().conf_int().iloc[0]
    assert (-lower, upper) == pytest.approx((u0, u0))


@pytest.mark.parametrize("kind", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("events", [(8, 1), (2, 7)])
def test_a_ratio_is_about_as_wide_as_the_exact_conditional_one(events, kind):
    """Given their sum, one arm's rare events are binomial, with odds equal to the ratio."""
    (limits,) = exact([events[1]], sum(events))
    ratio = risks_of(events).contrast(kind=kind)
    assert_allclose(ratio.conf_int().iloc[0], limits / (1 - limits), rtol=0.2)
    assert_allclose(marreg.pool([ratio, ratio]).conf_int(), ratio.conf_int(), rtol=0.02)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.integers(1, 14), st.integers(1, 30), st.sampled_from(["difference", "ratio", "odds_ratio"])
)
def test_an_interval_at_the_level_of_its_p_value_ends_at_the_null(first, second, kind):
    contrast = risks_of([first, second]).contrast(kind=kind)
    (pvalue,), null = contrast.pvalues, float(kind != "difference")
    if first < 10 or kind == "difference":  # otherwise a ratio's t test is not on the log scale
        assert contrast.t_test(([1], null)).pvalue == pytest.approx(pvalue, rel=1e-4)
    if pvalue < 1:
        assert np.abs(contrast.conf_int(pvalue).to_numpy() - null).min() < 1e-6
    lower, upper = contrast.conf_int().iloc[0]
    assert (pvalue > 0.05) == (lower <= null <= upper)


def test_what_cannot_allow_for_few_events_says_so():
    risks = risks_of([2, 5])
    with pytest.warns(InferenceWarning, match=r"few events.*contrast\("):
        risks.transform(lambda p: p.iloc[1] / p.iloc[0])
    with pytest.warns(InferenceWarning, match="too rough for a Wald test"):
        risks.wald_test([1, -1])


def test_a_balanced_share_stays_between_0_and_1_in_tiny_groups():
    data = rare_group().assign(tiny=np.arange(600) % 60)
    res = MARNonlinearRegression("ill ~ x", data, family="binomial").fit(check=False)
    shares = res.functional(["ill", "ill == 0", "2 * ill"], by="tiny", estimator="balanced")
    table = (
        shares.summary_frame()[["ci_lower", "estimate", "ci_upper"]].to_numpy().reshape(-1, 3, 3)
    )
    assert np.nanmin(table[:, 2, 1]) < 0, "the weights do overshoot here"
    steps = np.diff(table[:, :2], prepend=0, append=1)
    assert np.nanmin(steps) >= 0
