"""Influence values against refitting without each row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.support import ESTIMATORS, fitted, survey

ROWS, LEFT_OUT = 600, range(0, 600, 30)
MODELS = {
    "linear": ("y ~ x + d", {}),
    "no intercept": ("y ~ a * exp(b * x + k * d)", {"start_params": {"a": 3, "b": 0.3, "k": 0}}),
    "weighted": (
        "np.log(y) ~ 0 + I(3 + x + d / 2)",
        {"sample_weights": "w", "propensity": "x + g"},
    ),
}


def assert_jackknife_agrees(analyse, tolerance):
    """The two differ by terms of the order of a row's leverage, here below 2%."""
    data = survey(ROWS, seed=3)
    whole = analyse(data)
    changes = [whole.params - analyse(data.drop(row)).params for row in LEFT_OUT]
    jackknife, influence = (ROWS - 1) * np.array(changes), whole.influence.loc[LEFT_OUT].to_numpy()
    distance = np.linalg.norm(jackknife - influence, axis=0) / np.linalg.norm(influence, axis=0)
    assert dict(zip(whole.params.index, distance < tolerance, strict=True)) == dict.fromkeys(
        whole.params.index, True
    ), distance
    assert_allclose(whole.influence.mean() / whole.influence.std(), 0, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_every_estimator(model):
    formula, options = MODELS[model]

    def analyse(data):
        res = fitted(data, formula, **options)
        h = "x * exp(x * y / 3) + y"
        return marreg.stack(*(res.functional({name: h}, estimator=name) for name in ESTIMATORS))

    assert_jackknife_agrees(analyse, 0.04)


@pytest.mark.parametrize("model", MODELS)
def test_theta(model):
    formula, options = MODELS[model]
    assert_jackknife_agrees(lambda data: fitted(data, formula, **options), 0.04)


def test_theta_by_weighted_least_squares():
    options = {"theta_method": "wls", "fit": {"variance": lambda mean: mean}}
    assert_jackknife_agrees(lambda data: fitted(data, **options), 0.04)


@pytest.mark.parametrize("estimator", ["full", "aipw", "hajek"])
def test_transformations_groups_and_settings(estimator):
    def analyse(data):
        res = fitted(data, "y ~ x * d", sample_weights="w")
        return marreg.stack(
            res.std(estimator=estimator, by="d"),
            res.correlation("x", estimator=estimator, where="g != 'a'"),
            res.gini(estimator=estimator),
            res.moment(2, at={"d": 1}, by="d"),
        )

    # Groups halve the rows, and second moments weigh the extremes.
    assert_jackknife_agrees(analyse, 0.08)


def test_hc0_is_the_plain_variance_of_the_influence_values():
    res = fitted(survey(), theta_method="onestep", fit={"cov_type": "HC0"})
    for result in (res, res.functional({"a": "y > 3", "b": "y * x"}, estimator="aipw")):
        influence = result.influence.to_numpy()
        assert_allclose(result.cov_params(), influence.T @ influence / res.nobs**2)
    assert (res.influence[res.resid.isna()] == 0).all(axis=None)


def test_a_jump_keeps_thetas_share_of_the_error():
    data = survey(2000)
    res = fitted(data, fit={"cov_type": "HC0"})
    known = fitted(data, theta_method="fixed", start_params=res.params, fit={"cov_type": "HC0"})
    added = res.functional("y > 3").influence - known.functional("y > 3").influence
    slopes, *_ = np.linalg.lstsq(res.influence, added.iloc[:, 0], rcond=None)
    for name, slope in zip(res.params.index, slopes, strict=True):
        step = 0.1 * (res.params.index == name)
        up, down = (
            fitted(data, theta_method="fixed", start_params=res.params + shift).cdf(3).estimate
            for shift in (step, -step)
        )
        assert slope == pytest.approx((down - up) / 0.2, abs=0.02)
    assert slopes[0] > 0.3
