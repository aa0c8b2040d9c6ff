"""A survey's figures are the same by whichever route they are reached."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import marreg
from tests.inference.stratified_sample import STRATIFIED, by_design, jackknife, sample
from tests.support import fitted


def degrees(result):
    return [float(result.t_test(row).df_denom) for row in np.eye(len(result.params))]


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.booleans())
def test_degrees_of_freedom_are_the_rank_of_the_replicate_weights_less_one(seed, is_brr):
    """That is R's rule. One PSU is thousands of times as large as most others."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(30), [20_000, *rng.integers(1, 4, 29)])
    data = pd.DataFrame({"y": rng.normal(size=len(psu)), "w": rng.uniform(5, 20, len(psu))})
    data["g"] = rng.permutation(np.arange(30) % 2)[psu]
    signs = (hadamard(16)[1:] if is_brr else np.eye(15))[psu // 2] * (2 * (psu[:, None] % 2) - 1)
    factors = 1 + (signs if is_brr else np.hstack([signs, -signs]))
    design = {
        "replicate_weights": factors * data[["w"]].to_numpy(),
        "scale": 1 / 16 if is_brr else 0.5,
    }
    res = by_design(data, design, "y ~ 1")
    assert degrees(res) == [15]
    expected = [np.linalg.matrix_rank(factors[data["g"] == g]) - 1 for g in (0, 1)]
    assert_allclose(degrees(res.mean(by="g", estimator="complete_case")), expected)


@pytest.mark.parametrize(
    "fit",
    [
        *({"cov_type": name} for name in ("robust", "HC0", "nonrobust", "survey")),
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(240) // 6}},
        {"cov_type": "survey", "cov_kwds": {"fpc": 600}},
    ],
)
@pytest.mark.parametrize("estimator", ["full", "balanced"])
def test_a_total_is_its_mean_times_the_size_of_the_population(fit, estimator):
    res = fitted(sample(), fit=fit | {"estimator": estimator, "check": False})
    size = fit.get("cov_kwds", {}).get("fpc", 240)
    assert_allclose(res.total().conf_int(), size * res.mean().conf_int())


@pytest.mark.parametrize("other", ["aipw", "adaptive"])
def test_a_stack_keeps_each_models_covariance(other):
    data, fit = sample(600), {"cov_type": "nonrobust", "check": False}
    data["lone"] = data.index == data["y"].first_valid_index()
    first, second = (fitted(data, formula, fit=fit) for formula in ("y ~ x + lone", "y ~ x + d"))
    own = [first.mean(by="d"), first.transform(lambda p: p)]
    parts = [marreg.stack(*own), second.var(), first.mean(estimator=other)]
    matrix = marreg.stack(*own, *parts[1:]).cov_params().to_numpy()
    for part, block in zip(parts[:2], (slice(5), slice(5, 6)), strict=True):
        assert_allclose(matrix[block, block], part.cov_params(), atol=1e-12)
    assert_allclose(matrix[6, 6], parts[2].std_err ** 2)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12
    pair = marreg.stack(second.mean(), second.mean(estimator=other))
    assert pair.transform(lambda p: p.iloc[0] - p.iloc[1]).std_err < pair.bse.min() / 3


def test_weights_that_fall_short_of_the_population():
    data = sample(missing=False).eval("w = N / 5")
    design, inside = {"strata": "s", "fpc": 15 * data["N"]}, data["s"] > 1
    whole, scaled = (
        by_design(data, design, sample_weights=w) for w in (1.25 * data.w, data.w / 1.3)
    )
    assert_allclose(*(res.mean(where=inside).design_effect for res in (whole, scaled)))
    with pytest.warns(marreg.DataWarning, match="390"):
        scaled.total()
    simple = by_design(data, {"fpc": 300}, sample_weights=None)
    assert simple.mean().design_effect == pytest.approx(1)


def test_resamples_measure_a_lonely_psu_from_the_mean_of_all():
    data = sample(missing=False).query("s > 0 or p == 0")
    res = by_design(data, STRATIFIED | {"lonely": "center"})
    design, rng = res._fitted.fit.sample.design, np.random.default_rng(0)
    z, drawn = (data["w"] * data["y"]).to_numpy(), [design.resample(rng) for _ in range(1500)]
    spread = np.std([each.factors @ z[each.rows] for each in drawn])
    assert_allclose(spread, res.total(estimator="complete_case").std_err, rtol=0.06)


def test_factors_in_the_place_of_whole_replicate_weights():
    data = sample().eval("w = w / 2")
    design = jackknife(data)
    factors = design["replicate_weights"] / data[["w"]].to_numpy()
    with pytest.warns(marreg.DataWarning, match="taken for factors"):
        res = by_design(data, design | {"replicate_weights": factors})
    assert_allclose(res.mean().std_err, by_design(data, design).mean().std_err)


@pytest.mark.parametrize("design", [{}, {"fpc": "N"}, {"lonely": "center"}])
@pytest.mark.parametrize("estimator", ["full", "balanced"])
def test_many_groups_have_the_variances_of_the_whole_covariance(design, estimator, monkeypatch):
    monkeypatch.setattr("marreg.inference.sums_of_squares._MOST_CENTRES", 45)
    data = sample(600).assign(k=np.arange(600) // 40)
    if "lonely" in design:
        data = data.query("s > 1 or p == 0")
    res = by_design(data, STRATIFIED | design, subset=data["s"] + data["p"] < 5)
    for result in (res.mean(by="k", estimator=estimator), res.total(by="k", estimator=estimator)):
        assert result._estimate.influence.factored("raw") is not None
        assert_allclose(result.bse**2, np.diag(result.cov_params()))


def test_no_array_has_the_size_of_strata_times_groups():
    data = sample(40_000).assign(s=np.arange(40_000) // 2, k=np.arange(40_000) % 1000)
    means = by_design(data, {"strata": "s", "fpc": 4}).mean(by="k")
    tracemalloc.start()
    assert np.isfinite(means.bse).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 1000 / 4
