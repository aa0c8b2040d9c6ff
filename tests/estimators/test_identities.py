"""The paper's identities, and the estimator written out as printed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.emplike.descriptive import DescStatUV

import marreg
from marreg.simulation import PaperDesign
from tests.support import fitted, survey

NO_INTERCEPT = "y ~ a * exp(b * x)"
START = {"a": 3, "b": 0.3}
quick = settings(max_examples=15, derandomize=True, deadline=None)
samples = st.builds(survey, st.integers(60, 150), st.integers(0, 10**6))
methods = st.sampled_from(["ols", "onestep"])


@quick
@given(samples, methods)
def test_weights_sum_to_m_and_centre_the_residuals(data, method):
    res = fitted(data, NO_INTERCEPT, method, start_params=START)
    assert (res.el_weights.dropna() > 0).all()
    assert_allclose(res.el_weights.sum(), res.nobs_observed, rtol=1e-12)
    assert abs((res.el_weights * res.resid).sum()) < 1e-10


def test_weights_are_statsmodels_empirical_likelihood():
    res = fitted(survey(), NO_INTERCEPT, "fixed", start_params=START)
    *_, expected = DescStatUV(res.resid.dropna().to_numpy()).test_mean(0, return_weights=True)
    assert_allclose(res.el_weights.dropna() / res.nobs_observed, expected, rtol=1e-6)


@quick
@given(samples, methods)
def test_h_linear_in_y_needs_no_weights(data, method):
    res = fitted(data, NO_INTERCEPT, method, start_params=START)
    expected = (np.sin(data["x"]) * res.fittedvalues).mean()
    assert_allclose(res.functional(lambda x, y: np.sin(x["x"]) * y).estimate, expected, atol=1e-12)
    assert_allclose(res.mean().estimate, res.fittedvalues.mean())


@quick
@given(samples, methods)
def test_second_moment_formula(data, method):
    res = fitted(data, NO_INTERCEPT, method, start_params=START)
    expected = (res.fittedvalues**2).mean() + (res.el_weights * res.resid**2).mean()
    assert_allclose([res.functional("y**2").estimate, res.moment(2).estimate], expected)


@quick
@given(samples)
def test_an_intercept_makes_weighted_equal_unweighted(data):
    table = fitted(data).functional("x * exp(x * y)").comparison()
    assert_allclose(table.loc["full"], table.loc["unweighted"], rtol=1e-6)
    assert_allclose(table.loc["partial"], table.loc["partial_unweighted"], rtol=1e-6)


@pytest.mark.parametrize("estimator", ["partial", "ipw", "hajek", "aipw", "complete_case"])
def test_with_nothing_missing_the_plain_mean_returns(estimator):
    data = survey(missing=False)
    res = fitted(data, NO_INTERCEPT, "onestep", start_params=START)
    values = data["x"] * data["y"] ** 2
    f = res.functional("x * y**2", estimator=estimator)
    assert_allclose([f.estimate, f.std_err], [values.mean(), values.sem()])
    assert_allclose(f.influence.iloc[:, 0], values - values.mean(), atol=1e-12)


def test_the_estimators_as_printed():
    data = survey(80).assign(pi=lambda frame: 0.6 + frame["x"] / 4)
    res = fitted(data, NO_INTERCEPT, "onestep", start_params=START, propensity=data["pi"])
    seen, x, pi = data["y"].notna().to_numpy(), data["x"].to_numpy(), data["pi"].to_numpy()
    imputed = res.fittedvalues.to_numpy()[:, None] + res.resid.dropna().to_numpy()
    pairs = x[:, None] * np.exp(x[:, None] * imputed)
    weighted, plain = pairs @ res.el_weights.dropna() / seen.sum(), pairs.mean(axis=1)
    h = np.where(seen, x * np.exp(x * data["y"]), 0)
    expected = {
        "full": weighted.mean(),
        "unweighted": plain.mean(),
        "partial": np.where(seen, h, weighted).mean(),
        "partial_unweighted": np.where(seen, h, plain).mean(),
        "ipw": (h / pi).mean(),
        "hajek": (h / pi).sum() / (seen / pi).sum(),
        "aipw": (weighted + seen * (h - weighted) / pi).mean(),
        "complete_case": h[seen].mean(),
    }
    table = res.functional("x * exp(x * y)").comparison()
    assert_allclose(table.loc[list(expected), "estimate"], list(expected.values()))


def test_residuals_of_one_sign_fall_back_to_the_unweighted_estimator():
    with pytest.warns(marreg.FallbackWarning, match="one sign"):
        res = fitted(survey(), "y ~ 0 + x", "fixed", start_params=[0.0])
    f = res.functional("y**2")
    assert (res.el_weights.dropna() == 1).all()
    assert_allclose(f.comparison().loc["full"], f.comparison().loc["unweighted"])
    assert "one sign" in " ".join(str(f.summary()).split())


@pytest.mark.parametrize("method", ["ols", "onestep"])
def test_nonrobust_variance_is_theorem_5_2(method):
    design = PaperDesign("cosine", n=200_000)
    res = design.model(design.generate(1)).fit(method, cov_type="nonrobust")
    assert_allclose(res.nobs * res.mean().std_err ** 2, 1.50, rtol=0.02)


def test_nonrobust_mean_has_its_closed_form():
    data = survey()
    res = fitted(data, fit={"cov_type": "nonrobust"})
    gradient = res.model.exog.mean(axis=0)
    expected = res.fittedvalues.sem() ** 2 + gradient @ res.cov_params() @ gradient
    assert_allclose(res.mean().std_err ** 2, expected)


def test_the_one_step_does_not_start_from_a_bound():
    options = {"start_params": {"a": 3, "b": 0}, "bounds": {"b": (None, 0.1)}}
    with pytest.warns(marreg.MarregWarning) as caught:
        onestep, ols = (
            fitted(survey(), NO_INTERCEPT, name, **options) for name in ("onestep", "ols")
        )
    assert any("regular least-squares minimum" in str(warning.message) for warning in caught)
    assert_allclose(onestep.summary_frame(), ols.summary_frame())
