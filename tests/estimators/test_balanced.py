"""estimator="balanced", against plain sums, the jackknife and its invariances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import marreg
from tests.support import fitted, survey

BALANCED = {"estimator": "balanced"}


def curved(n, seed=0):
    """The linear model is wrong, and so is a logistic model of who responds."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    y = x + x * x + (1 + np.abs(z)) * rng.normal(size=n) / 2
    seen = rng.random(n) < expit(1.2 - np.abs(x) + z / 2)
    columns = {"y": np.where(seen, y, np.nan), "x": x, "z": z, "all": y}
    return pd.DataFrame(columns).assign(g=rng.integers(3, size=n), w=rng.uniform(1, 3, n))


def plain_sum(res, data, h, rows=slice(None), **options):
    """The doubly robust sum with the weights that balance() hands out."""
    e, b = res.resid.dropna(), data["w"]
    masses = res.el_weights.dropna() * b[e.index]
    chi = h(res.fittedvalues.to_numpy()[:, None] + e.to_numpy()) @ (masses / masses.sum())
    weights = res.balance(**options).weights
    return (b * chi + weights * (h(data["y"]) - chi).fillna(0))[rows].sum() / b[rows].sum()


def test_it_is_the_doubly_robust_sum_with_the_weights_of_balance():
    data = curved(200)
    res = fitted(data, "y ~ x + z", sample_weights="w", fit=BALANCED)
    assert res.functional("sin(y)").estimate == pytest.approx(plain_sum(res, data, np.sin))
    assert res.var().estimate == pytest.approx(
        plain_sum(res, data, np.square) - plain_sum(res, data, np.positive) ** 2
    )
    by_group = [plain_sum(res, data, np.positive, data["g"] == g, by="g") for g in range(3)]
    assert_allclose(res.mean(by="g").estimate, by_group)
    assert res.mean(where="g == 1").estimate == pytest.approx(by_group[1])
    assert res.mean(where="g == 1").std_err == pytest.approx(res.mean(by="g").std_err.iloc[1])


def test_it_mends_a_wrong_model_where_the_default_warns():
    data = curved(4000)
    res = fitted(data, "y ~ x + z")
    with pytest.warns(marreg.ModelWarning, match='report estimator="balanced"'):
        full = res.mean()
    balanced, truth = res.mean(**BALANCED), data["all"].mean()
    assert abs(balanced.estimate - truth) < 2 * balanced.std_err < abs(full.estimate - truth) / 2
    assert full.comparison().index[-1] == "balanced"
    assert full.comparison().loc["balanced", "estimate"] == balanced.estimate


def test_with_nothing_missing_it_is_the_plain_weighted_figure():
    data = survey(missing=False)
    res = fitted(data, sample_weights="w", fit={**BALANCED, "cov_type": "HC0"})
    y, w = data["y"], data["w"] / data["w"].sum()
    assert res.mean().estimate == pytest.approx(w @ y)
    assert res.mean().std_err == pytest.approx(np.linalg.norm(w * (y - w @ y)))
    assert (
        res.quantile(0.3).estimate
        == np.sort(np.repeat(y, data["w"]))[int(np.ceil(0.3 * data["w"].sum())) - 1]
    )
    distances = np.abs(np.subtract.outer(y.to_numpy(), y.to_numpy()))
    assert res.gini().estimate == pytest.approx(w @ distances @ w / (2 * w @ y))
    assert_allclose(res.balance().weights, data["w"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_standard_errors_agree_with_a_jackknife_that_refits_everything(weights):
    def estimates(data):
        res = fitted(data, "y ~ x + z", sample_weights=weights, fit=BALANCED)
        return res.functional({"mean": "y", "share": "y > 1"}, algorithm="auto")

    data = curved(160)
    left_out = np.array([estimates(data.drop(row)).estimate for row in data.index])
    assert_allclose(estimates(data).std_err, left_out.std(axis=0) * np.sqrt(159), rtol=0.1)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), n=st.integers(30, 150))
def test_distributions_rise_and_stay_within_their_limits(seed, n):
    res = fitted(curved(n, seed), "y ~ x + z", fit=BALANCED)
    shares = res.cdf(np.linspace(-8, 14, 120), by="g").estimate.to_numpy().reshape(3, -1)
    shares = shares[~np.isnan(shares).all(axis=1)]
    assert np.all(np.diff(shares) >= 0) and shares.min() >= 0 and shares.max() <= 1
    assert res.quantile(np.linspace(0.2, 0.8, 25)).estimate.is_monotonic_increasing
    assert res.cdf(res.quantile(0.5).estimate).estimate >= 0.5 - 1e-9


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-6, -3.0, 1e5]))
def test_units_and_the_order_of_rows_do_not_matter(seed, unit):
    data = curved(120, seed)
    other = data.assign(x=unit * (data["x"] + 4), y=7 * data["y"], w=data["w"] * 1e3)
    first, second = (
        fitted(frame, "y ~ x + z + C(g)", sample_weights="w").mean(**BALANCED)
        for frame in (data, other.sample(frac=1, random_state=seed))
    )
    assert_allclose(
        [second.estimate, second.std_err], 7 * np.array([first.estimate, first.std_err])
    )


def test_every_kind_of_model_balances_the_same_variables():
    data = curved(150)
    arrays = data["y"], data[["x", "z"]]

    def line(params, exog):
        return params[0] + exog @ params[1:]

    models = [
        marreg.MARNonlinearRegression("y ~ x + z", data=data),
        marreg.MARNonlinearRegression("y ~ a + b*x + c*z", data=data, param_names=["a", "b", "c"]),
        marreg.MARNonlinearRegression(*arrays, func=line, start_params=np.zeros(3)),
        marreg.MARNonlinearRegression(arrays[0], arrays[1].assign(one=1.0)),
    ]
    first, *others = (model.fit("ols").mean(**BALANCED).estimate for model in models)
    assert_allclose(others, first, rtol=1e-6)


def test_the_terms_of_a_propensity_formula_are_balanced_too():
    data = curved(2000).assign(kind=lambda d: np.where(d["z"] > 0, "high", "low"))
    table = fitted(data, "y ~ x", propensity="kind + x:z:w + I(x * x)").balance().summary_frame()
    assert {"x", "z", "kind=high", "x:z:w", "I(x * x)"} <= set(table.index)
    assert table.loc["kind=high", "gap_before"] > 0.1 > 5 * table["gap_after"].abs().max()


def test_balance_reports_the_weighted_means():
    data = curved(300)
    table = fitted(data, "y ~ x + z", sample_weights="w").balance()
    weights, seen, row = table.weights, data["y"].notna(), table.summary_frame().loc["z"]
    assert (weights[~seen] == 0).all() and weights.sum() == pytest.approx(data["w"].sum())
    means = [np.average(data["z"], weights=w) for w in (data["w"], data["w"] * seen, weights)]
    assert_allclose(row[["target", "before", "after"]], means)
    assert table.effective_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert table.largest_weight == weights.max()
    assert f"effective sample size {table.effective_size:.0f}" in str(table)


def test_it_warns_where_no_respondent_resembles_some_rows():
    data = curved(600).assign(y=lambda d: d["all"].where(d["x"] < 0.8))
    with pytest.warns(marreg.OverlapWarning, match="leans on the model"):
        assert "leans on" in " ".join(fitted(data, "y ~ x").mean(**BALANCED).summary().notes)
    with pytest.warns(marreg.OverlapWarning, match="leans on.*This concerns 'high=True'.$"):
        fitted(data.eval("high = x > 0"), "y ~ x").mean(by="high", **BALANCED)


def test_a_shift_moves_the_mean_by_the_share_that_is_missing():
    data = curved(300)
    mean = fitted(data, "y ~ x + z").mean(**BALANCED)
    moved = mean.sensitivity([2.0])["estimate"].iloc[0] - mean.estimate
    assert moved == pytest.approx(2 * data["y"].isna().mean())


def test_a_bootstrap_replicate_balances_afresh():
    data, rng = curved(120), np.random.default_rng(1)
    options = {"by": "g", **BALANCED}
    draws = fitted(data, "y ~ x + z").mean(**options).bootstrap(reps=2, rng=1).replicates
    entropy = rng.integers(2**63, size=2).tolist()
    rows = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(0,))).integers(
        120, size=120
    )
    assert_allclose(draws.iloc[0], fitted(data.iloc[rows], "y ~ x + z").mean(**options).estimate)


def test_both_options_of_the_fit_are_saved(tmp_path):
    res = fitted(curved(200), "y ~ x + z", fit={**BALANCED, "check": False})
    res.save(tmp_path / "fit")
    loaded = marreg.load(tmp_path / "fit")
    assert (loaded.mean().estimator, loaded.mean().estimate) == ("balanced", res.mean().estimate)
    assert "check=False" in " ".join(loaded.mean(estimator="full").summary().notes)


def test_a_medians_interval_reaches_the_next_heap():
    """The share at or below 0 is within chance of a half, so the median could be 0 or 1."""
    counts = {-2: 100, -1: 300, 0: 590, 1: 600, 2: 310, 3: 100}
    y = np.repeat(list(counts), list(counts.values())).astype(float)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.append(y, np.full(50, np.nan)), "x": rng.normal(size=2050)})
    with pytest.warns(marreg.InferenceWarning, match="heap"):
        lower, upper = fitted(data, "y ~ x").quantile(0.5, **BALANCED).conf_int(0.05).iloc[0]
    assert -0.1 < lower <= 0 and 1 <= upper < 2.1
