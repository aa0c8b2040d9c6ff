import numpy as np
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.support import fitted, survey


@pytest.mark.parametrize("estimator", ["full", "unweighted", "partial", "aipw"])
def test_the_slope_of_the_mean_is_the_share_missing(estimator):
    data = survey()
    mean = fitted(data, theta_method="onestep").mean(estimator=estimator)
    table = mean.sensitivity([-2, 0, 0.5])
    assert list(table.columns) == ["estimate", "std_err", "ci_lower", "ci_upper"]
    assert_allclose(table["estimate"], mean.estimate + table.index * data["y"].isna().mean())
    assert_allclose(table.loc[0], mean.comparison().loc[estimator, table.columns])


@pytest.mark.parametrize("estimator", ["full", "partial", "aipw"])
def test_the_error_includes_that_of_the_share_missing(estimator):
    data = survey().assign(gone=lambda frame: frame["y"].isna())
    res = fitted(data, fit={"cov_type": "HC0"})
    parts = marreg.stack(res.functional({"mean": "y"}, estimator=estimator), res.functional("gone"))
    shifted = res.mean(estimator=estimator).sensitivity(3)
    assert_allclose(shifted["std_err"], parts.transform("mean + 3 * gone").std_err)


@pytest.mark.parametrize("estimator", ["full", "partial", "ipw", "hajek", "aipw", "adaptive"])
def test_the_true_shift_recovers_the_population(estimator):
    data, whole = survey(20_000), survey(20_000, missing=False)
    y = whole["y"] + 1.5 * data["y"].isna()
    res = fitted(data)
    options = {"estimator": estimator}
    f = marreg.stack(res.var(**options), res.cdf(4, **options), res.quantile(0.8, **options))
    table = f.sensitivity(1.5)
    errors = table["estimate"] - [y.var(), (y <= 4).mean(), y.quantile(0.8)]
    assert (errors.abs() < 3 * table["std_err"]).all()


def test_at_the_tipping_point_the_interval_touches_the_null():
    mean = fitted(survey()).mean()
    table = mean.sensitivity(np.linspace(-3, 3, 5), null=3.6)
    assert_allclose(mean.sensitivity(table.tipping_point)["ci_upper"], 3.6, rtol=1e-5)
    assert f"delta = {table.tipping_point:.4g}" in repr(table)
    assert np.isnan(mean.sensitivity([-1, 1]).tipping_point)


def test_complete_cases_have_no_sensitivity():
    with pytest.raises(marreg.UnavailableError, match="ignores the missing"):
        fitted(survey()).mean(estimator="complete_case").sensitivity([1])
