"""Who is shifted in a sensitivity analysis, and by how much."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from marreg.fitting.count_rates import RaisedCounts, ThinnedCounts
from tests.support import fitted

ARMS = {"t": [0, 1]}
UNCHECKED = {"estimator": "balanced", "check": False}


def trial(n=400, seed=0):
    """The errors spread more in arm 1, where most of the adverse events are."""
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=n), np.arange(n) % 2
    whole = x + t + (0.3 + 1.5 * t) * rng.normal(size=n)
    lost = rng.random(n) < 0.35
    adverse = rng.random(n) < np.where(lost, 0.2 + 0.5 * t, 0.1 * t)
    reason = np.where(lost, np.where(adverse, "adverse", "moved"), "completed")
    columns = {"x": x, "t": t, "whole": whole, "lost": lost, "adverse": adverse, "reason": reason}
    return pd.DataFrame({**columns, "y": np.where(lost, np.nan, whole), "w": 1 + rng.random(n)})


def move(f, deltas):
    return f.sensitivity(deltas, null=-99)["estimate"].to_numpy() - f.params.to_numpy()


@pytest.mark.parametrize("estimator", ["full", "balanced"])
@pytest.mark.parametrize("where", [None, "t == 1", "t == 0 and x > 0"])
@pytest.mark.parametrize("cause", ["reason == 'adverse'", "adverse"])
def test_each_arm_moves_by_its_own_share_of_dropouts_for_each_reason(estimator, where, cause):
    data = trial()
    res = fitted(data, "y ~ x + t", fit=UNCHECKED, sample_weights="w")
    arms = res.mean(at=ARMS, where=where, estimator=estimator)
    rows = data.query("x > 0") if where and "x" in where else data
    shifts = rows["lost"] * np.where(rows["adverse"], 2.0, -0.5)
    expected = [np.average(shifts[rows.t == t], weights=rows.w[rows.t == t]) for t in (0, 1)]
    assert_allclose(move(arms, {cause: 2, "reason == 'moved'": -0.5}), expected)


def test_the_effect_on_the_treated_moves_with_the_controls():
    data = trial()
    effect = fitted(data, "y ~ x + t", fit=UNCHECKED).mean(at=ARMS, where="t == 1").contrast()
    expected = -2 * data["lost"][data.t == 0].mean()
    for condition in ("t == 0", lambda x: x["t"] == 0):
        assert_allclose(move(effect, {condition: 2}), expected)


@pytest.mark.parametrize("estimator", ["full", "partial", "ipw", "hajek", "aipw", "balanced"])
def test_a_reason_shifts_the_dropouts_who_have_it(estimator):
    data = trial()
    mean = fitted(data, "y ~ x + t", fit=UNCHECKED).mean(by="t", estimator=estimator)
    expected = 2 * (data.reason == "adverse").groupby(data.t).mean()
    for deltas in ({"reason == 'adverse'": 2}, {"adverse": 2}, 2.0 * data["adverse"]):
        assert_allclose(move(mean, deltas), expected)


@pytest.mark.parametrize(
    ("estimator", "where"), [("balanced", "t == 0"), ("aipw", "t == 0"), ("hajek", None)]
)
def test_the_true_shift_by_reason_recovers_the_distribution(estimator, where):
    """Weighted residuals correct the pooled errors' law, which weighting alone has to trust."""
    data = trial(6000)
    data["reason"] = data["reason"].mask(data.lost & (data.x > -0.5), "adverse")
    if where is None:
        data["whole"] = data.x + data.t + np.random.default_rng(1).normal(size=len(data))
        data["y"] = data["whole"].mask(data.lost)
    true = (data.whole + 1.5 * (data.reason == "adverse"))[data.t < (1 if where else 2)]
    res, options = (
        fitted(data, "y ~ x + t", fit=UNCHECKED),
        {"estimator": estimator, "where": where},
    )
    f = marreg.stack(res.cdf(1, **options), res.quantile(0.8, **options), res.var(**options))
    table = f.sensitivity({"reason == 'adverse'": 1.5}, null=-99)
    errors = table["estimate"] - [(true <= 1).mean(), true.quantile(0.8), true.var()]
    assert (errors.abs() < 2 * table["std_err"]).all()


def test_the_error_includes_that_of_each_reasons_share():
    data = trial()
    res = fitted(data, "y ~ x + t", fit={"cov_type": "HC0", "check": False})
    shares = {"a": "reason == 'adverse'", "b": "reason == 'moved'"}
    arm = res.functional({"m": "y"}, at={"t": 1})
    by_hand = marreg.stack(arm, res.functional(shares, where="t == 1"))
    by_hand = by_hand.transform(lambda p: p @ [1, 9, -5])
    table = arm.sensitivity({shares["a"]: 9, shares["b"]: -5})
    assert_allclose(table.iloc[0, :2], [by_hand.estimate, by_hand.std_err])


def test_a_mean_that_has_rounded_to_1_is_shifted_from_its_linear_predictor():
    rng, link = np.random.default_rng(0), sm.families.links.CLogLog()
    x = rng.lognormal(0, 1.3, 300)
    y = pd.Series(rng.random(300) < link.inverse(x - 1), dtype=float).where(rng.random(300) > 0.3)
    res = fitted(pd.DataFrame({"x": x, "y": y}), "y ~ x", "ml", family=sm.families.Binomial(link))
    assert (res.fittedvalues[y.isna()] == 1).any()
    shifted = link.inverse(res.params["Intercept"] + res.params["x"] * x - 4 * y.isna())
    assert_allclose(res.mean().sensitivity(-4)["estimate"], shifted.mean())


def test_a_shift_past_the_end_of_the_links_scale_is_refused():
    family = sm.families.Poisson(sm.families.links.Sqrt())
    with pytest.raises(ValueError, match="Use smaller deltas"):
        fitted(counts(200, 0.01)[0], "y ~ x", "ml", family=family).mean().sensitivity(-3)


def test_a_given_quantity_of_another_model_is_shifted_too():
    data = trial().assign(y=lambda frame: frame["y"] + 9)
    res, other = (fitted(data, f, fit={"check": False}) for f in ("y ~ x + t", "y ~ x"))
    assert_allclose(move(res.functional("y - m", given={"m": other.mean()}), 3), 0, atol=1e-9)
    with pytest.raises(marreg.UnavailableError, match="ignores the missing"):
        res.functional("y - m", given={"m": res.mean(estimator="complete_case")}).sensitivity(1)
    logged = fitted(data, "np.log(y) ~ x", fit={"check": False})
    with pytest.warns(marreg.InferenceWarning, match="means something else in each"):
        res.functional("y - m", given={"m": logged.mean()}).sensitivity(1)


def test_too_large_a_grid_is_refused():
    grid = np.linspace(-1, 1, 400)
    with pytest.raises(ValueError, match="160,000 estimates"):
        fitted(trial(), "y ~ x + t").mean().sensitivity({"t == 0": grid, "t == 1": grid})


def counts(n, dispersion, inflation=0.0, delta=0.0, seed=0):
    """The data, and every row's count if the missing ones have exp(delta) times their rate."""
    rng = np.random.default_rng(seed)
    x, t = rng.normal(size=n), np.arange(n) % 2
    rate = np.exp(1 + 0.3 * x + 0.3 * t) * rng.gamma(1 / dispersion, dispersion, n)
    rate *= rng.random(n) >= inflation
    lost = rng.random(n) < stats.norm.cdf(0.5 * x - 0.2)
    whole = rng.poisson(rate * np.exp(delta * lost))
    return pd.DataFrame({"x": x, "t": t, "y": np.where(lost, np.nan, whole)}), whole


def poisson(data, **options):
    return fitted(data, "y ~ x + t", "ml", fit=UNCHECKED | options, family="poisson")


@pytest.mark.parametrize("delta", [-1, 1])
@pytest.mark.parametrize(("dispersion", "inflation"), [(2, 0), (0.01, 0.4)])
def test_overdispersed_counts_are_shifted_by_their_own_law(dispersion, inflation, delta):
    data, whole = counts(4000, dispersion, inflation, delta)
    res = poisson(data)
    shares = [res.functional("y == 0", estimator=name) for name in ("balanced", "hajek")]
    table = marreg.stack(*shares, res.cdf(5), res.var()).sensitivity(delta, null=-99)
    truth = [np.mean(whole == 0), np.mean(whole == 0), np.mean(whole <= 5), whole.var()]
    assert (np.abs(table["estimate"] - truth) < 2.5 * table["std_err"]).all()


@pytest.mark.parametrize("design", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "block"}}])
def test_a_shift_upwards_warns_of_rates_that_are_not_gamma(design, recwarn):
    data = counts(2000, 1)[0].assign(block=np.arange(2000) // 20)
    rng = np.random.default_rng(1)  # seed 0 would repeat the draws of x
    lognormal = data.assign(y=data.y * 0 + rng.poisson(rng.lognormal(0.5, 1.2, len(data))))
    for rows, delta, warns in [(data, 1, False), (lognormal, -1, False), (lognormal, 1, True)]:
        share = poisson(rows, check=True, estimator="balanced", **design).cdf(0)
        share.sensitivity(delta, null=-99)
        assert any("fewer zeros" in str(each.message) for each in recwarn) == warns


def test_quantiles_of_shifted_counts_invert_their_distribution():
    res = poisson(counts(200, 2)[0])
    top = res.quantile(0.95, at={"t": 1}).sensitivity(1.5)["estimate"].iloc[0]
    below, at = res.cdf([top - 1, top], at={"t": 1}).sensitivity(1.5)["estimate"]
    assert below < 0.95 <= at


@pytest.mark.parametrize("delta", [-1, 1.5])
def test_the_error_of_shifted_counts_agrees_with_the_jackknife(delta):
    data = counts(600, 0.5, 0.3)[0].assign(block=np.arange(600) // 30)

    def shifted(rows, **options):
        share = poisson(rows, **options).functional("y <= 1", estimator="aipw")
        return share.sensitivity(delta, null=-99).iloc[0]

    left_out = [shifted(data[data.block != block])["estimate"] for block in range(20)]
    found = shifted(data, cov_type="cluster", cov_kwds={"groups": "block"})["std_err"]
    assert found == pytest.approx(np.std(left_out) * np.sqrt(19), rel=0.04)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0.2, 5), st.floats(0.1, 2), st.floats(0, 0.6), st.floats(0.1, 3))
def test_a_shifted_count_has_the_same_law_at_the_shifted_mean(mean, dispersion, inflation, ratio):
    def law(k, mean):
        size = 1 / dispersion
        positive = stats.nbinom.pmf(k, size, size / (size + mean / (1 - inflation)))
        return inflation * (k == 0) + (1 - inflation) * positive

    y, k = np.arange(30.0 if ratio > 1 else 200.0), np.arange(12.0)[:, None]
    ratios, params = np.full(len(y), ratio), np.array([dispersion, inflation])
    if ratio > 1:
        masses = RaisedCounts(y, ratios, mean, params).masses(np.maximum(k, y)) * (k >= y)
    else:
        masses = ThinnedCounts(y, ratios).masses(np.minimum(k, y)) * (k <= y)
    assert_allclose(masses @ law(y, mean), law(k[:, 0], ratio * mean), atol=1e-6)
