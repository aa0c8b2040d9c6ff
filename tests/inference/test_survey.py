"""Survey weights and clusters."""

from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from tests.support import ESTIMATORS, fitted, survey

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}


def many_quantities(res):
    parts = res.functional("x * y**2"), res.var(by="d"), res.quantile(0.37), res.gini()
    return marreg.stack(*parts).comparison()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_complete_case_mean_is_statsmodels(weighted, clustered):
    data = survey(missing=False)
    res = fitted(data, sample_weights="w" if weighted else None, fit=CLUSTERED if clustered else {})
    cov = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data["c"]}}
        if clustered
        else {"cov_type": "HC1"}
    )
    expected = smf.wls("y ~ 1", data, weights=data["w"] if weighted else 1.0).fit(
        use_t=clustered, **cov
    )
    mean = res.mean(estimator="complete_case")
    assert_allclose([mean.params, mean.bse], [expected.params, expected.bse])


def test_weighted_clustered_theta_is_statsmodels():
    data = survey(missing=False)
    res = fitted(data, sample_weights="w", fit=CLUSTERED)
    model = smf.wls("y ~ x + d", data, weights=data["w"])
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": data["c"]})
    assert_allclose([res.params, res.bse], [expected.params, expected.bse])


def test_clusters_that_span_blocks_of_rows():
    data = survey(150_000, missing=False).assign(c=lambda frame: np.minimum(frame.index // 900, 60))
    data = data.sample(frac=1, random_state=0)
    expected = smf.ols("y ~ 1", data).fit(cov_type="cluster", cov_kwds={"groups": data["c"]})
    assert_allclose(fitted(data, fit=CLUSTERED).mean(estimator="complete_case").bse, expected.bse)


@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_integer_weights_are_repeated_rows(seed):
    data, formula = survey(90, seed), "y ~ 0 + I(3 + x) + d"
    weighted = many_quantities(fitted(data, formula, sample_weights="w"))
    repeated = many_quantities(fitted(data.loc[data.index.repeat(data["w"])], formula))
    rows = weighted.index.get_level_values("estimator").isin(ESTIMATORS)
    assert_allclose(weighted["estimate"][rows], repeated["estimate"][rows], rtol=1e-7)


@pytest.mark.parametrize("method", ["ols", "onestep"])
def test_the_scale_of_the_weights_changes_nothing(method):
    data = survey()
    first, second = (
        fitted(data, theta_method=method, sample_weights=data["w"] * factor, fit=CLUSTERED)
        for factor in (1, 1.7e6)
    )
    assert_allclose(first.summary_frame(), second.summary_frame(), rtol=1e-6)
    assert_allclose(many_quantities(first), many_quantities(second), rtol=1e-5)


def test_weight_zero_leaves_a_row_out():
    data = survey()
    res = fitted(data, sample_weights=data["w"] - 1)
    kept = data[data["w"] > 1]
    assert_allclose(
        res.mean().comparison(), fitted(kept, sample_weights=kept["w"] - 1).mean().comparison()
    )
    assert "weight 0" in str(res.summary())


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_bad_weights_are_errors(value):
    data = survey()
    with pytest.raises(ValueError, match=r"sample_weights .* \(labelled 5\)"):
        fitted(data, sample_weights=data["w"].mask(data.index == 5, value))


def test_bad_clusters_are_errors():
    data = survey()
    with pytest.raises(ValueError, match=r"cluster id is missing on 1 row \(labelled 5\)"):
        fitted(data.assign(c=data["c"].mask(data.index == 5)), fit=CLUSTERED)
    with pytest.raises(ValueError, match="one cluster"):
        fitted(data.assign(c=1), fit=CLUSTERED)
    with pytest.raises(ValueError, match="needs cov_kwds"):
        fitted(data, fit={"cov_type": "cluster"})


def test_few_clusters_warn_and_show():
    with pytest.warns(marreg.InferenceWarning, match="only 3 clusters"):
        res = fitted(survey(), fit={"cov_type": "cluster", "cov_kwds": {"groups": "g"}})
    assert "only 3 clusters" in str(res.mean().summary())


@pytest.mark.parametrize("clustered", [False, True])
def test_a_small_group_is_judged_by_its_own_rows_or_clusters(clustered):
    data = survey(missing=False)
    res, group = fitted(data, fit=CLUSTERED if clustered else {}), data[data["c"] < 2]
    cov = {"cov_type": "cluster", "cov_kwds": {"groups": group["c"]}} if clustered else {}
    expected = smf.ols("y ~ 1", group).fit(use_t=True, **cov)
    with (
        pytest.warns(marreg.InferenceWarning, match="A group lies") if clustered else nullcontext()
    ):
        mean = res.mean(where="c < 2", estimator="complete_case")
    assert_allclose(mean.bse, expected.bse)
    doubled = marreg.stack(res.mean(), mean).t_test([0, 2])
    assert doubled.df_denom <= (1 if clustered else len(group) - 1)
    assert "bootstrap()" in str(mean.summary())


def test_a_group_inside_one_cluster_has_no_weighting_estimate():
    with pytest.raises(marreg.UnavailableError, match="fewer than two clusters"):
        fitted(survey(), fit=CLUSTERED).mean(where="c == 3", estimator="aipw")
