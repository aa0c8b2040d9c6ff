"""Woodruff's intervals under variance=, and the note on symmetric intervals in a trough."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import marreg

LEVELS = [0.3, 0.47]


@pytest.fixture(scope="module")
def doses():
    """Two peaks of equal mass, with 0 inside the lower one."""
    rng, dose = np.random.default_rng(0), np.tile([0.0, 1.0], 150)
    y = 0.5 + 6 * dose + (1 + dose) * (rng.gamma(4, size=300) - 4) / 2
    return pd.DataFrame({"dose": dose, "y": np.where(rng.random(300) < 0.8, y, np.nan)})


def fit(data, *args, formula="y ~ dose", **options):
    return marreg.MARNonlinearRegression(formula, data).fit(*args, check=False, **options)


@pytest.fixture(scope="module")
def res(doses):
    return fit(doses, "wls", variance="~ dose", cov_type="HC0")


def is_symmetric(result):
    return np.isclose(np.mean(result.conf_int(), axis=1), result.params).tolist()


@pytest.mark.parametrize(
    "options", [{}, {"estimator": "partial"}, {"estimator": "balanced"}, {"at": {"dose": 0.5}}]
)
def test_the_limits_are_the_quantiles_at_the_limits_of_the_share(res, options):
    quantiles = res.quantile(LEVELS, **options)
    reach = stats.norm.ppf(0.95) * res.cdf(quantiles.params, **options).bse.to_numpy()
    expected = [res.quantile(LEVELS + sign * reach, **options).params for sign in (-1, 1)]
    assert_allclose(quantiles.conf_int(0.1).T, expected)


def test_a_logarithm_on_the_left_carries_the_limits_over(doses, res):
    data = doses.assign(z=np.exp(doses["y"]))
    logged = fit(data, "wls", formula="np.log(z) ~ dose", variance="~ dose", cov_type="HC0")
    assert_allclose(np.log(logged.quantile(LEVELS).conf_int()), res.quantile(LEVELS).conf_int())


@pytest.mark.parametrize("level", [0.15, 0.22])
def test_the_p_value_is_the_level_at_which_the_interval_reaches_0(res, level):
    quantile = res.quantile(level)
    p = quantile.pvalues.iloc[0]
    holds = [np.prod(quantile.conf_int(p * factor).to_numpy()) <= 0 for factor in (0.98, 1.02)]
    assert holds == [True, False]


def test_every_table_shows_the_same_limits(res):
    quantiles = res.quantile(LEVELS)
    limits, stack = quantiles.conf_int(), marreg.stack(res.mean(), res.cdf(-1), quantiles)
    assert_allclose(stack.conf_int()[2:], limits)
    assert_allclose(quantiles.sensitivity([0])[["ci_lower", "ci_upper"]], limits)
    assert_allclose(pickle.loads(pickle.dumps(res.quantile(LEVELS))).conf_int(), limits)
    grouped = res.quantile(LEVELS, by="dose").conf_int()
    assert_allclose(grouped[2:], res.quantile(LEVELS, where="dose == 1").conf_int())
    assert "Woodruff's" in str(quantiles.summary())


def test_the_other_intervals_stay_symmetric(doses, res):
    assert is_symmetric(res.quantile([0.47, 0.99])) == [False, True]  # the second has few events
    for result in (
        fit(doses, "ols").quantile(0.47),
        res.quantile(0.47, estimator="complete_case"),
        res.quantile(0.47, estimator="adaptive"),
        res.quantile(0.47, at={"dose": 0.5}).transform(lambda p: 2 * p),
    ):
        assert is_symmetric(result) == [True]


def test_a_symmetric_interval_beside_a_trough_is_noted(doses):
    apart = fit(doses.assign(y=doses["y"] + 10 * doses["dose"]), "ols")
    assert "trough" in str(apart.quantile(0.46).summary())
    assert "trough" not in str(apart.quantile(0.25).summary())
