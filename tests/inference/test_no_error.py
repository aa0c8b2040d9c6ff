"""Estimates whose standard error is 0, or cannot see the spread of the responses."""

import warnings

import numpy as np
import pandas as pd
import pytest

import marreg
from marreg import InferenceWarning, MARNonlinearRegression

CENSUS = {"cov_type": "survey", "cov_kwds": {"fpc": 120}}


@pytest.fixture(scope="module")
def counts():
    """Nobody in the ward z had an event."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"ward": np.repeat(list("abz"), [60, 40, 20]), "x": rng.normal(size=120)})
    data["whole"] = rng.poisson(3, 120) * (data["ward"] != "z")
    return data.assign(y=data["whole"].where(np.arange(120) % 5 > 0))


def said(call, text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(each.message) for each in caught if text in str(each.message)]


@pytest.mark.parametrize("value", [0.0, 0.5])
def test_a_parameter_that_equal_bounds_fix_has_no_test(counts, value):
    res = MARNonlinearRegression.from_formula(
        "y ~ a + b*x", counts, start_params={"a": 1, "b": value}, bounds={"b": (value, value)}
    ).fit("ols")
    for result in (res, res.transform(lambda p: 2 * p), marreg.pool([res, res])):
        assert result.tvalues.isna().tolist() == result.pvalues.isna().tolist() == [False, True]
    assert np.isnan(res.t_test("b = 1").pvalue)
    assert res.conf_int().loc["b"].tolist() == [value, value]
    assert "inf" not in res.summary().as_text()


def test_functions_of_known_parameters_have_no_p_values(counts):
    res = MARNonlinearRegression("y ~ x", counts).fit("fixed", start_params=[2.5, 0.1])
    assert res.transform(np.exp).pvalues.isna().all()
    assert res.mean().pvalues.notna().all()


def test_rounding_is_no_error_in_a_complete_census(counts):
    mean = MARNonlinearRegression("whole ~ x", counts).fit("ols", **CENSUS).mean()
    table = mean.comparison()
    assert (table["std_err"] == 0).all()
    assert (table["variance_ratio"] == 1).all()
    assert mean.cov_params().iloc[0, 0] == 0
    assert mean.tvalues.isna().all()
    assert "census" in mean.summary().as_text()
    np.testing.assert_allclose(mean.bootstrap(19, rng=0).conf_int(), counts["whole"].mean())


def test_complete_cases_in_a_census_warn_that_they_ignore_the_rest(counts):
    res = MARNonlinearRegression("y ~ x", counts).fit("ols", **CENSUS)
    with pytest.warns(InferenceWarning, match="respondents alone"):
        assert res.mean(estimator="complete_case").std_err == 0
    assert not said(lambda: res.mean(estimator="balanced"), "respondents alone")


@pytest.mark.parametrize(
    ("formula", "estimator", "warns"),
    [
        ("y ~ x", "complete_case", True),
        ("y ~ x", "balanced", True),
        ("y ~ x", "partial", True),
        ("y ~ x", "full", False),  # which draws on every ward's residuals
        ("y ~ x + ward", "full", True),
        ("I(y + 0.7) ~ ward", "full", True),
    ],
)
def test_a_group_of_equal_responses_warns_once_by_name(counts, formula, estimator, warns):
    res = MARNonlinearRegression(formula, counts).fit("ols", estimator=estimator, check=False)
    for call in (res.mean, res.total, res.var):
        found = said(lambda call=call: call(by="ward").summary_frame(), "are equal")
        assert len(found) == warns
        assert all(text.endswith("This concerns 'ward=z'.") for text in found)
    assert not said(lambda: res.mean(where="ward != 'z'"), "are equal")


def test_the_donors_of_a_setting_count_as_its_group(counts):
    res = MARNonlinearRegression("y ~ x + ward", counts).fit("ols", estimator="balanced")
    assert len(said(lambda: res.mean(at={"ward": ["a", "z"]}).contrast(), "are equal")) == 1


def test_an_exact_interval_needs_no_warning(counts):
    res = MARNonlinearRegression("y ~ x", counts, family="poisson").fit(estimator="complete_case")
    for call in (res.mean, res.total, lambda by: res.cdf(0, by=by)):
        assert not said(lambda call=call: call(by="ward"), "are equal")
    assert said(lambda: res.functional("2 * y", by="ward"), "are equal")
    upper = res.mean(where="ward == 'z'").conf_int().iloc[0, 1]
    assert upper == pytest.approx(-np.log(0.025) / 16)
