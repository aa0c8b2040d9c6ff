"""The finite-population correction applies to sampling, and leaves the error of imputing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from tests.inference.stratified_sample import STRATIFIED, by_design, jackknife, sample

ADJUSTING = ["full", "unweighted", "partial", "ipw", "hajek", "aipw", "balanced"]
CENSUS = {"fpc": 1.0}


def unweighted(data, design, formula="y ~ x + d", **options):
    return by_design(data, design, formula, sample_weights=None, **options)


@pytest.mark.parametrize("fraction", [0.1, 0.6, 1.0])
def test_respondents_chosen_at_random_are_a_smaller_simple_sample(fraction):
    data = sample(600)
    res = unweighted(data, {"fpc": fraction}, "y ~ 1")
    expected = data["y"].var() * (1 / data["y"].count() - fraction / len(data))
    found = [res.bse.iloc[0], *(res.mean(estimator=name).std_err for name in ADJUSTING)]
    assert_allclose(np.square(found), expected, rtol=0.01)
    assert_allclose(res.mean(estimator="balanced").design_effect, 1, rtol=0.01)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_known_chances_in_a_census_give_the_variance_of_poisson_sampling(seed):
    data = sample(seed=seed)
    chance = 0.6 + data["x"] / 4
    res = unweighted(data, CENSUS, propensity=chance)
    expected = ((1 - chance) * (data["y"] / chance) ** 2).groupby(data["d"]).sum()
    assert_allclose(res.total(by="d", estimator="ipw").bse ** 2, expected, rtol=0.005)


def test_a_census_leaves_theta_the_information_that_is_missing():
    data = sample(4000)
    res, x = unweighted(data, CENSUS), data.assign(one=1)[["one", "x", "d"]].to_numpy()
    seen = x[data["y"].notna()]
    expected = res.scale * (np.linalg.inv(seen.T @ seen) - np.linalg.inv(x.T @ x))
    assert_allclose(res.bse**2, np.diag(expected), rtol=0.1)


def test_a_census_has_no_error_where_nothing_is_imputed():
    data = sample()
    data["y"] = data["y"].where(data["d"] == 0, data["x"] ** 3)
    res = unweighted(data, CENSUS)
    for name in ("partial", "balanced"):
        std_errs = res.std(by="d", estimator=name).bse
        assert std_errs.iloc[0] > 0.01 and std_errs.iloc[1] < 1e-12
    assert res.mean(estimator="complete_case").std_err == 0


def test_full_imputation_errs_even_in_a_complete_census():
    """It replaces each observed indicator by a probability."""
    data = sample(2000, missing=False)
    data["y"] = 4 * data["x"] + np.random.default_rng(0).permutation(data["x"])
    # The model is right, and h is in doubt on a quarter of the rows, with mean variance 1 / 6.
    share = unweighted(data, CENSUS, "y ~ x").functional("y > 0")
    assert_allclose(share.std_err**2, 1 / 24 / len(data), rtol=0.15)


@pytest.mark.parametrize("estimator", ["full", "balanced"])
@pytest.mark.parametrize("where", [None, "d == 1"])
def test_an_effect_in_a_census_has_neymans_variance(estimator, where):
    data = sample(1500, missing=False)
    res = unweighted(data, CENSUS)
    effect = res.mean(at={"d": [0, 1]}, where=where, estimator=estimator).contrast()
    arms = res.resid.groupby(data["d"])
    assert_allclose(effect.std_err**2, (arms.var() / arms.size()).sum(), rtol=0.04)


@pytest.mark.parametrize("by_psu", [False, True])
def test_the_error_adds_up_by_psu_only_if_responding_does(by_psu):
    """Against the spread over all the ways in which this census might have responded."""
    rng, data = np.random.default_rng(0), sample(3000, missing=False)
    psu = np.arange(len(data)) // 10
    y = (rng.normal(size=300)[psu] + rng.normal(size=len(data))).clip(-2, 2)
    responds = (rng.random((300, len(data))) < 0.6)[:, psu if by_psu else slice(None)]
    res = unweighted(
        data.assign(y=np.where(responds[0], y, np.nan)), CENSUS | {"psu": psu}, "y ~ 1"
    )
    spread = np.std(responds @ y / responds.sum(axis=1))
    assert_allclose(res.mean(estimator="balanced").std_err, spread, rtol=0.15)


@pytest.mark.parametrize("estimator", ["partial", "hajek", "balanced"])
def test_the_error_follows_maps_stacks_and_shifts(estimator):
    res, options = by_design(sample(), {**STRATIFIED, "fpc": 3}), {"estimator": estimator}
    parts = marreg.stack(res.functional({"a": "y"}, **options), res.moment(2, **options))
    whole = res.functional("y + y**2", **options)
    assert_allclose(parts.transform(lambda p: p.sum()).std_err, whole.std_err, rtol=1e-6)
    mean = res.mean(**options)
    assert_allclose(mean.sensitivity([0, 1e-6])["std_err"], mean.std_err, rtol=1e-4)


def test_a_stratum_taken_with_certainty_keeps_its_error_of_imputing():
    data = sample().query("s > 0 or p == 0")
    designs = [{"lonely": "certainty"}, {"fpc": 1.0 * (data["s"] == 0)}]
    found = [
        by_design(data, STRATIFIED | each).mean(where="s == 0", estimator="partial")
        for each in designs
    ]
    assert found[0].std_err == pytest.approx(found[1].std_err) and found[0].std_err > 0.03


def test_a_group_without_responses_warns():
    data = sample()
    with pytest.warns(marreg.InferenceWarning, match="A group has no response"):
        unweighted(data, CENSUS).mean(where=data["y"].isna())


@pytest.mark.parametrize("fraction", [0.5, 0.95])
def test_replicates_with_the_correction_in_their_scale(fraction):
    data = sample(900)
    design = jackknife(data)
    design["scale"] *= 1 - fraction
    fits = [by_design(data, each) for each in (design, STRATIFIED | {"fpc": fraction})]
    assert_allclose(*(res.bse for res in fits), rtol=0.03)
    assert_allclose(*(res.total(estimator="aipw").std_err for res in fits), rtol=0.05)
    assert "imply sampling fractions" in " ".join(str(fits[0].summary()).split())


def test_replicates_that_hide_their_correction_warn():
    data = sample()
    design = jackknife(data)
    shrunk = (design["replicate_weights"] + data[["w"]].to_numpy()) / 2
    with pytest.warns(marreg.InferenceWarning, match="shrinks the error of imputing"):
        by_design(data, design | {"replicate_weights": shrunk})


@pytest.mark.parametrize("fraction", [0.6, 1.0])
def test_the_bootstrap_has_the_error_of_imputing(fraction):
    ratio = unweighted(sample(), {"fpc": fraction}).mean(by="d").contrast(kind="ratio")
    boot = ratio.bootstrap(150, rng=0)
    assert_allclose(boot.bse, ratio.bse, rtol=0.17)
    assert_allclose(np.mean(boot._replicates.std_errs**2), ratio.std_err**2, rtol=0.1)
