"""A regression's own offset= and exposure=."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import marreg
from tests.quantities.regression_data import fitted, sample

DATA = sample().assign(years=lambda d: np.exp(d["aux"] / 3))
SEEN = DATA.dropna()
RATES = {"family": "poisson", "exposure": "years"}


@pytest.mark.parametrize(
    ("left", "family", "option"),
    [
        ("count", sm.families.Poisson(), "exposure"),
        ("I(1.0 * (count > 2))", sm.families.Binomial(), "offset"),
        ("count", None, "offset"),
    ],
)
def test_with_nothing_missing_each_group_has_statsmodels_figures(left, family, option):
    res = fitted(SEEN, "count ~ x + aux", {"cov_type": "HC0", "estimator": "aipw"})
    found = res.regression(
        f"{left} ~ x", family=family, by="d", where="site > 0", **{option: SEEN.years}
    )
    for d, rows in SEEN[SEEN.site > 0].groupby("d"):
        plain = smf.glm(f"{left} ~ x", rows, family=family, **{option: rows.years})
        expected = plain.fit(cov_type="HC0", tol=1e-12)
        assert_allclose(found.params.filter(like=f"d={d}"), expected.params, rtol=1e-6)
        assert_allclose(found.bse.filter(like=f"d={d}"), expected.bse, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["full", "ipw"])
def test_a_rate_is_the_mean_count_over_the_mean_exposure(estimator):
    res = fitted(DATA, "count ~ x + d", {"estimator": estimator}, **RATES)
    found = res.regression("count ~ 1", **RATES)
    means = res.functional({"a": "count", "b": "years + 0 * count"}).transform("log(a / b)")
    assert found.estimate == pytest.approx(means.estimate)
    assert_allclose(found.influence, means.influence, atol=1e-6)
    resampled = (each.bootstrap(4, rng=0).replicates for each in (found, means))
    assert_allclose(*resampled)


def test_the_summary_keeps_the_model_and_the_regression_apart():
    res = fitted(DATA, "count ~ x + d", **RATES)
    with pytest.warns(marreg.FallbackWarning, match=r"Give regression\(\) its own"):
        text = res.regression("count ~ d").summary().as_text()
    assert text.count("Exposure") == text.count("Imputation Exposure") == 1
    text = res.regression("count ~ d", **RATES).summary().as_text()
    assert text.count("Exposure") == 2
    assert "offset" not in text


def test_full_imputation_warns_if_the_model_lacks_the_exposure():
    with pytest.warns(marreg.ModelWarning, match=r"omits the offset log\(years\)"):
        fitted(DATA, "count ~ d", family="poisson").regression("count ~ d", **RATES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "years"}, "needs a log link"),
        ({"offset": "years", "quantile": 0.5}, "on the left side"),
        ({"offset": "y"}, "cannot depend on the response"),
        ({"exposure": "d", "family": "poisson"}, "positive exposure.*where="),
    ],
)
def test_bad_offsets(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(DATA).regression("y ~ x", **options)
