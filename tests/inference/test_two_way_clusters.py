"""Clustering in two ways, against statsmodels."""

import io

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import marreg
from tests.support import fitted, survey


def panel(missing=False):
    data, rng = survey(600, missing=missing), np.random.default_rng(0)
    data["t"] = rng.integers(15, size=600)
    for name in ("x", "y"):
        data[name] += 0.5 * (rng.normal(size=40)[data.c] + rng.normal(size=15)[data.t])
    return data


DATA = panel()
STATSMODELS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA[["c", "t"]].to_numpy()}}


def clustered(groups=("c", "t"), data=DATA, formula="y ~ x + d", method="ols", **options):
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "check": False}
    return fitted(data, formula, method, fit, **options)


@pytest.mark.parametrize(
    "groups",
    [["t", "c"], DATA[["c", "t"]][::-1], DATA[["c", "t"]].to_numpy(), (DATA.c, "t")],
    ids=["names", "frame", "array", "mixed"],
)
def test_coefficients_have_statsmodels_errors(groups):
    res, expected = clustered(groups), smf.ols("y ~ x + d", DATA).fit(**STATSMODELS, use_t=True)
    assert_allclose(res.cov_params(), expected.cov_params())
    assert_allclose(res.conf_int(), expected.conf_int())
    res.save(file := io.BytesIO())
    assert_allclose(marreg.load(io.BytesIO(file.getvalue())).bse, expected.bse)


def test_so_have_a_logit_and_a_weighted_mean():
    data = DATA.assign(b=1.0 * (DATA.y > 3))
    logit = smf.glm("b ~ x", data, family=sm.families.Binomial()).fit(**STATSMODELS)
    found = clustered(data=data, formula="b ~ x", method="ml", family="binomial")
    assert_allclose(found.bse, logit.bse, rtol=1e-5)
    mean = smf.wls("y ~ 1", DATA, weights=DATA.w).fit(**STATSMODELS)
    found = clustered(sample_weights="w").mean(estimator="complete_case")
    assert found.std_err == pytest.approx(mean.bse.iloc[0])


@pytest.mark.parametrize("estimator", ["full", "aipw", "balanced"])
def test_nested_clusters_count_as_the_larger_ones(estimator):
    data = panel(missing=True).assign(region=lambda d: d.c // 3)
    both, one = (
        clustered(groups, data).mean(by="d", estimator=estimator).contrast().summary_frame()
        for groups in (["c", "region"], ["region"])
    )
    assert_allclose(both, one)


def test_a_negative_variance_gives_way_to_the_sum_of_the_two_ways():
    """The cells' errors nearly cancel along both ways."""
    data = DATA.assign(c=DATA.index % 10, t=DATA.index // 60)
    data["y"] = (-1.0) ** (data.c + data.t) + 0.1 * data.y
    both, *ways = (clustered(groups, data, "y ~ x") for groups in (["c", "t"], "c", "t"))
    assert both.bse["Intercept"] == pytest.approx(np.hypot(*(w.bse["Intercept"] for w in ways)))
    assert_allclose(np.diag(both.cov_params()), both.bse**2)
    assert np.linalg.eigvalsh(both.cov_params()).min() > -1e-15


def test_what_lies_within_one_cluster_of_either_way_has_no_standard_error():
    res = clustered(formula="y ~ x + C(c) + C(t)")
    assert list(res.bse.dropna().index) == ["x"]
    for way in "ct":
        with pytest.raises(marreg.UnavailableError, match="fewer than two clusters"):
            clustered().mean(by=way, estimator="complete_case")


def test_three_ways_and_the_bootstrap_are_refused():
    with pytest.raises(ValueError, match="in one way or in two"):
        clustered(["c", "t", "g"])
    with pytest.raises(marreg.UnavailableError, match="single column in groups"):
        clustered().mean().bootstrap(5)


def test_a_replaced_variance_is_named_wherever_it_is_shown():
    data = DATA.assign(c=DATA.index % 10, t=DATA.index // 60)
    data["y"] = (-1.0) ** (data.c + data.t) + 0.1 * data.y
    res, said = clustered(data=data, formula="y ~ x"), "two-way variance of"
    for read in (
        lambda: res.bse,
        lambda: res.mean().conf_int(),
        lambda: res.t_test("Intercept = 1"),
    ):
        with pytest.warns(marreg.FallbackWarning, match=said):
            read()
    mean = res.mean()
    for each in (res, mean, mean.bounds("manski", limits=(-2, 2)), marreg.pool([mean, mean])):
        assert each.summary().as_text().count(said) == 1
    assert said not in clustered().summary().as_text()


def test_predictions_do_not_depend_on_the_coordinates():
    """With more coefficients than years, the covariance has negative eigenvalues."""
    data = DATA.assign(t=DATA.t % 3, cell=DATA.index % 8)
    formulas = ("y ~ x * C(cell)", "y ~ 0 + C(cell) + I(x + 1):C(cell)")
    first, second = (clustered(data=data, formula=each) for each in formulas)
    found = first.get_prediction(data[:30]).se_mean
    assert_allclose(found, second.get_prediction(data[:30]).se_mean)
    assert_allclose(found, first.t_test(np.asarray(first.model.exog)[:30]).sd)
