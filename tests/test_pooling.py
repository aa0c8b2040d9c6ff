"""Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marreg
from marreg import MARNonlinearRegression
from tests.support import fitted, survey

ESTIMATES, VARIANCES = [1, 1.4, 0.9, 1.2, 1.1], [0.04, 0.05, 0.045, 0.04, 0.05]


def level_fits(**options):
    """Fits of 50 rows, with these estimates and classical variances."""
    errors = stats.zscore(np.arange(50.0), ddof=1)
    frames = [
        pd.DataFrame({"y": estimate + errors * np.sqrt(50 * variance)})
        for estimate, variance in zip(ESTIMATES, VARIANCES, strict=True)
    ]
    return [fitted(frame, "y ~ 1", fit=options) for frame in frames]


@pytest.fixture(scope="module")
def copies():
    data, rng = survey(), np.random.default_rng(1)
    return [data.assign(x=data.x.where(data.index > 40, rng.uniform(-1, 1, 200))) for _ in range(4)]


@pytest.fixture(scope="module")
def fits(copies):
    return [fitted(copy) for copy in copies]


def test_it_agrees_with_r_mice():
    pooled = marreg.pool(level_fits(cov_type="nonrobust"))
    row = pooled.summary_frame().loc["Intercept"]
    assert row.estimate == pytest.approx(1.12)
    assert row.std_err**2 == pytest.approx(0.0894)
    assert pooled.df["Intercept"] == pytest.approx(9.6311, abs=5e-5)
    assert pooled.frac_miss_info["Intercept"] == pytest.approx(0.5763, abs=5e-5)
    limits = stats.t.interval(0.9, row.df, 1.12, 0.0894**0.5)
    np.testing.assert_allclose(pooled.conf_int(0.1).loc["Intercept"], limits)
    assert pooled.pvalues["Intercept"] == pytest.approx(2 * stats.t.sf(1.12 / 0.0894**0.5, row.df))
    assert "Use about 42 imputations" in pooled.summary().as_text()


def test_normal_theory_results_get_rubins_large_sample_degrees_of_freedom():
    ratio = 1.2 * np.var(ESTIMATES, ddof=1) / (np.mean(VARIANCES) * 49 / 50)
    pooled = marreg.pool(level_fits(cov_type="HC0"))
    assert pooled.df["Intercept"] == pytest.approx(4 * (1 + 1 / ratio) ** 2)


def test_a_constraint_is_pooled_as_a_quantity_of_its_own(fits):
    parts = [res.functional({"a": "y", "b": "y * x"}) for res in fits]
    pooled = marreg.pool(iter(parts))
    alone = marreg.pool([part.transform("a - 2 * b") for part in parts])
    test = pooled.t_test("a - 2 * b = 1")
    assert test.tvalue == pytest.approx((alone.params.iloc[0] - 1) / alone.bse.iloc[0])
    assert test.df_denom == pytest.approx(alone.df.iloc[0])
    assert [1, -2] @ pooled.cov_params().to_numpy() @ [1, -2] == pytest.approx(test.sd**2)


def test_ratios_are_pooled_on_the_log_scale(fits):
    arms = [res.mean(at={"d": [0, 1]}) for res in fits]
    ratios = marreg.pool([each.contrast(kind="ratio") for each in arms])
    logs = marreg.pool([each.transform(lambda m: np.log(m.iloc[1] / m.iloc[0])) for each in arms])
    np.testing.assert_allclose(ratios.conf_int(), np.exp(logs.conf_int()))
    np.testing.assert_allclose(ratios.pvalues, logs.pvalues)
    np.testing.assert_allclose(np.diag(ratios.cov_params()), ratios.bse**2)


def test_arrays_give_arrays_and_results_pickle(copies, fits):
    arrays = [(copy.y.to_numpy(), copy.assign(one=1)[["one", "x", "d"]].values) for copy in copies]
    pooled = marreg.pool([MARNonlinearRegression(*pair).fit("ols") for pair in arrays])
    assert isinstance(pooled.bse, np.ndarray)
    np.testing.assert_allclose(pooled.bse, pickle.loads(pickle.dumps(marreg.pool(fits))).bse)


def test_results_that_do_not_match_are_refused(copies, fits):
    first, data = fits[0], copies[1]
    for results, error, words in [
        (first, TypeError, "takes a list"),
        ([first], ValueError, "two or more"),
        ([first, first.params], TypeError, r"results\[1\] is of type Series"),
        ([first, first.mean()], TypeError, "mix fits and functionals"),
        ([first, fitted(data, "y ~ x")], ValueError, "only one has 'd'"),
        ([first, fitted(data, "y ~ d + x")], ValueError, "order differs"),
        ([first, fitted(data, "np.log(y) ~ x + d")], ValueError, "differ in Model"),
        ([first, fitted(data[:150])], ValueError, "200 and 150"),
        ([first, fitted(data, fit={"cov_type": "HC0"})], ValueError, "robust and HC0"),
        ([first.mean(), fits[1].mean(estimator="aipw")], ValueError, "full and aipw"),
    ]:
        with pytest.raises(error, match=words):
            marreg.pool(results)


def test_identical_copies_are_pointed_out(fits):
    with pytest.warns(marreg.DataWarning, match="same estimates"):
        pooled = marreg.pool([fits[0], fits[0]])
    np.testing.assert_allclose(pooled.bse, fits[0].bse)


def test_a_missing_covariate_points_here(air):
    with pytest.raises(ValueError, match=r"MICEData.*marreg\.pool"):
        MARNonlinearRegression("Ozone ~ Q('Solar.R')", data=air)
