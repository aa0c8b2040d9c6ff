"""What at= holds fixed and whom it compares, and ratios that transform() makes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.support import events, fitted, survey

ARMS = {"arm": [0, 1]}
BALANCED = {"estimator": "balanced"}


def mediated(n=800, seed=0):
    """The whole effect, 0.6, passes through mid. age is a baseline covariate."""
    rng = np.random.default_rng(seed)
    arm, age = np.arange(n) % 2, rng.normal(size=n)
    mid = 0.6 * arm + rng.normal(size=n)
    y = np.where(rng.random(n) < 1 / (1 + np.exp(1 + mid)), np.nan, mid + rng.normal(0, 0.5, n))
    stage = np.where(mid > 0.5, "late", "early")
    return pd.DataFrame({"y": y, "arm": arm, "mid": mid, "age": age, "stage": stage})


@pytest.mark.parametrize("mediator", ["mid", "stage"])
def test_a_mediator_in_the_propensity_gets_both_readings_and_remedies(mediator):
    res = fitted(mediated(), "y ~ arm", fit=BALANCED, propensity=f"arm + age + {mediator}")
    with pytest.warns(marreg.ModelWarning, match=f"holds '{mediator}' fixed.*confounder.*mediator"):
        effect = res.mean(at=ARMS).contrast()
    assert f"Held fixed under at=: 'age' and '{mediator}'." in str(effect.summary())
    whole = res.mean(by="arm").contrast()
    assert abs(whole.estimate - 0.6) < 2 * whole.std_err < 0.6 - effect.estimate


@pytest.mark.filterwarnings("error")
def test_baseline_variables_and_named_confounders_are_only_listed():
    data = mediated()
    fitted(data, "y ~ arm", fit=BALANCED, propensity="arm + age").mean(at=ARMS)
    res = fitted(data, "y ~ arm + mid", fit=BALANCED, propensity="arm + mid + age")
    assert "at=: 'mid' and 'age'." in str(res.mean(at=ARMS).summary())
    assert "at=: 'mid'." in str(res.mean(at=ARMS, estimator="full").summary())


@pytest.mark.filterwarnings("error")
def test_arms_of_clusters_are_compared_by_cluster():
    rng, school = np.random.default_rng(0), np.arange(800) // 40
    data = mediated().assign(school=school, arm=school % 2, size=rng.normal(size=20)[school])
    assert abs(np.diff(data.groupby("arm")["size"].mean())) > 4 * 2 / np.sqrt(800)
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    with pytest.warns(marreg.InferenceWarning, match="only 20 clusters"):
        res = fitted(data, "y ~ arm", fit=design, propensity="arm + size")
    assert "mediator" not in str(res.mean(at=ARMS).summary())


@pytest.mark.parametrize("estimator", ["full", "balanced"])
@pytest.mark.parametrize("by", ["d", ["g", "d"]])
def test_an_arm_in_by_borrows_as_one_in_where_does(estimator, by):
    res, at = fitted(survey(400), fit={"estimator": estimator, "check": False}), {"d": [0, 1]}
    groups = res.mean(at=at, by=by).contrast().sensitivity({"d == 0": 1}).to_numpy()
    for arm in (0, 1):
        alone = res.mean(at=at, by=None if by == "d" else "g", where=f"d == {arm}").contrast()
        assert_allclose(groups[arm::2], alone.sensitivity({"d == 0": 1}))


def test_the_arms_of_a_mask_borrow_from_each_other():
    data = survey(400)
    res, options = fitted(data, fit=BALANCED), {"at": {"d": [0, 1]}, "by": "d"}
    mask, text = (res.mean(where=where, **options) for where in (data.x > 0, "x > 0"))
    assert_allclose(mask.sensitivity({"d == 0": 1}), text.sensitivity({"d == 0": 1}))


def test_settings_that_go_by_row_are_contrasted_in_their_order():
    data = survey()
    res = fitted(data)
    settings = [{"x": data.x + step} for step in (0, 1, 3)]
    assert_allclose(res.mean(at=settings).contrast().params, res.params["x"] * np.array([1, 3]))
    second = res.mean(at=settings[:2], by="d").contrast(reference="given values 2")
    assert_allclose(second.params, -res.params["x"])
    beside_a_number = res.mean(at=[*settings[:2], {"x": 0}]).contrast()
    assert_allclose(beside_a_number.params, res.params["x"] * np.array([1, -data.x.mean()]))


@pytest.mark.parametrize(("response", "family"), [("b", "binomial"), ("k", "poisson")])
def test_the_exponential_of_a_log_ratio_is_tested_against_1(response, family):
    res = fitted(events(), f"{response} ~ x + d", "ml", family=family)
    ratios = res.transform({"one": "exp(d)", "two": "exp(2 * x)", "less": "exp(d) - 1", "d": "d"})
    assert_allclose(ratios.pvalues[["one", "two", "d"]], res.pvalues[["d", "x", "d"]], rtol=1e-5)
    assert_allclose(ratios.conf_int().loc["one"], np.exp(res.conf_int().loc["d"]), rtol=1e-6)
    assert ratios.tvalues["less"] == pytest.approx(ratios.params["less"] / ratios.bse["less"])
    assert_allclose(res.transform(np.exp).pvalues, res.pvalues, rtol=1e-5)
    assert "tested against 1" in str(ratios.summary())


def test_under_a_log_response_the_exponential_is_a_ratio_of_geometric_means():
    res = fitted(survey().assign(y=lambda frame: np.exp(frame["y"])), "np.log(y) ~ x + d")
    ratio = res.transform("exp(d)")
    assert_allclose(ratio.conf_int().iloc[0], np.exp(res.conf_int().loc["d"]), rtol=1e-6)
    percent = ratio.transform(lambda p: 100 * (p - 1))
    assert_allclose(percent.conf_int().mean(axis=1), percent.params)


def test_the_reciprocal_of_a_ratio_is_a_ratio_and_other_exponentials_say_what_they_test():
    res = fitted(survey())
    arms = res.mean(at={"d": [0, 1]})
    turned = arms.contrast(kind="ratio").transform(lambda p: 1 / p)
    assert_allclose(
        turned.summary_frame(), arms.contrast(kind="ratio", reference=1).summary_frame()
    )
    assert "is 0, which it cannot be" in str(res.transform("exp(d)").summary())
    assert "cannot be" not in str(res.transform("d**2").summary())
