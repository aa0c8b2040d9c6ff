"""A failing propensity model costs the weighting estimators, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.support import fitted, survey

WEIGHTING = ["ipw", "hajek", "aipw"]


def assert_only_weighting_is_lost(res, reason):
    f = res.mean()
    assert_allclose(f.estimate, res.fittedvalues.mean())
    with pytest.warns(marreg.OverlapWarning, match=reason):
        table = f.comparison()
    assert table.loc[WEIGHTING].isna().all(axis=None)
    assert np.isfinite(table.drop([*WEIGHTING, "adaptive"])).all(axis=None)
    assert reason in table.attrs["unavailable"]["ipw"]
    assert reason in " ".join(str(f.summary()).split())
    with pytest.raises(marreg.UnavailableError, match=reason):
        res.mean(estimator="aipw")


def test_separation_by_one_covariate():
    data = survey(missing=False)
    with pytest.warns(marreg.OverlapWarning, match="no overlap"):
        res = fitted(data.assign(y=data["y"].mask(data["x"] > 0.3)))
    assert_only_weighting_is_lost(res, "separate")


def test_separation_by_a_combination():
    data = survey(missing=False)
    assert_only_weighting_is_lost(
        fitted(data.assign(y=data["y"].mask(data["x"] + data["d"] > 0.6))), "separate"
    )


def test_a_group_that_never_responds():
    data = survey()
    assert_only_weighting_is_lost(
        fitted(data.assign(y=data["y"].mask(data["g"] == "a")), propensity="x + g"), "separate"
    )


def test_a_group_that_always_responds_is_harmless():
    data = survey()
    data["y"] = data["y"].where(data["d"] == 0, survey(missing=False)["y"])
    mean = fitted(data, "y ~ d", fit={"cov_type": "HC0"}).mean().comparison()
    # Both models are saturated, so every estimator is the mean of the cell means.
    for estimator in WEIGHTING:
        assert_allclose(mean.loc[estimator], mean.loc["full"], rtol=1e-7)
