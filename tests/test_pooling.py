"""Rubin's rules."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import marreg
from marreg import MARNonlinearRegression
from marreg.inference.multiple_imputation import joint_covariance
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


def clustered(data, groups):
    return fitted(data, fit={"cov_type": "cluster", "cov_kwds": {"groups": groups}})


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
        ([first, fitted(data, sample_weights="w")], ValueError, "Survey Weights: none and w"),
        ([first, fitted(data, propensity="x")], ValueError, "Propensity: none and x"),
        ([fitted(data[:100]), fitted(data[100:])], ValueError, "different rows"),
        ([fitted(data[:100]), fitted(data[100:].reset_index())], ValueError, "different rows"),
        ([clustered(data, data.c), clustered(data, data.index // 4)], ValueError, "38 and 50"),
    ]:
        with pytest.raises(error, match=words):
            marreg.pool(results)


def test_copies_may_be_stacked_sorted_or_weighted_anew(copies, fits):
    long, expected = pd.concat(copies, ignore_index=True), marreg.pool(fits).bse
    stacked = [fitted(long, subset=long.index // 200 == k) for k in range(4)]
    np.testing.assert_allclose(marreg.pool(stacked).bse, expected)
    np.testing.assert_allclose(
        marreg.pool(fitted(c.sort_values("x")) for c in copies).bse, expected
    )
    weighted = [fitted(copy.assign(w=2 + copy.x), sample_weights="w") for copy in copies]
    assert "Survey Weights" in marreg.pool(weighted).summary().as_text()


def test_each_row_of_a_t_test_keeps_its_degrees_of_freedom(copies):
    fits = [fitted(copy, fit={"cov_type": "HC0"}) for copy in copies]
    pooled = marreg.pool([res.functional({"treated": "d - 0.45", "x": "x"}) for res in fits])
    assert pooled.df["treated"] > 1e20 > 1e4 > pooled.df["x"]
    test = pooled.t_test(np.eye(2))
    np.testing.assert_allclose(test.pvalue, pooled.pvalues)
    np.testing.assert_allclose(test.conf_int(), pooled.conf_int())


def test_the_joint_test_is_d1_of_r_mice(copies):
    """From mice 3.15's D1 on lm(y ~ x + d) against lm(y ~ 1), and mitml's without df.com."""
    fits = [fitted(copy, fit={"cov_type": "nonrobust"}) for copy in copies]
    pooled = marreg.pool(fits)
    for constraints in ("x = 0, d = 0", "x + d = 0, 1000 * x = 0, d = 0"):
        test = pooled.wald_test(constraints)
        found = [test.statistic, test.df_num, test.df_denom, test.pvalue]
        np.testing.assert_allclose(found, [37.0250757934, 2, 72.2676446046, 8.51698852066e-12])
    values, within = np.array([res.params[1:] for res in fits]), [r.cov_params() for r in fits]
    for count, df in ((4, 189.048175299), (2, 858.648107871)):
        cov = np.mean(within[:count], axis=0)[1:, 1:]
        assert joint_covariance(values[:count], cov, np.inf)[1] == pytest.approx(df)
    few = marreg.pool(fits[:2]).wald_test("x = 0, d = 0")  # where mice has no degrees of freedom
    assert few.statistic == pytest.approx(38.9120927411) and 2 < few.df_denom < fits[0].df_resid
    assert pooled.wald_test("x = 0.8").pvalue == pytest.approx(pooled.t_test("x = 0.8").pvalue)


@pytest.mark.parametrize("kind", ["difference", "ratio"])
def test_a_sensitivity_analysis_pools_the_shifted_copies(fits, kind):
    effects = [res.mean(by="d").contrast(kind=kind) for res in fits]
    pooled, deltas = marreg.pool(effects), {"d == 1": [-3, 0]}
    table = pooled.sensitivity(deltas)
    np.testing.assert_allclose(table.loc[0], pooled.summary_frame()[table.columns].iloc[0])
    own = pd.DataFrame([each.sensitivity({"d == 1": -3}).iloc[0] for each in effects])
    if kind == "difference":
        variance = np.mean(own.std_err**2) + 1.25 * own.estimate.var()
        np.testing.assert_allclose(table.loc[-3][:2], [own.estimate.mean(), variance**0.5])
    else:
        assert table.estimate[-3] == pytest.approx(stats.gmean(own.estimate))
    tipped = pooled.sensitivity({"d == 1": table.tipping_point})
    assert tipped.ci_lower.iloc[0] == pytest.approx(table.null, abs=1e-5)
    with pytest.raises(marreg.UnavailableError, match="Pool functionals"):
        marreg.pool(fits).sensitivity([1])


def test_plots_show_the_pooled_intervals(fits):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    pooled = marreg.pool(fits)
    bars = pooled.plot(ax=Figure().subplots()).axes[0].collections[0].get_segments()
    np.testing.assert_allclose(np.array(bars)[:, :, 0], pooled.conf_int())
    for ask in (lambda r: r.mean(at={"x": [-0.5, 0, 0.5]}), lambda r: r.cdf([2, 3, 4, 5])):
        pooled = marreg.pool(map(ask, fits))
        line = pooled.plot(ax=Figure().subplots()).axes[0].lines[0]
        np.testing.assert_allclose(line.get_ydata(), pooled.params)


def test_plausible_values_are_pooled_under_one_name():
    data, rng = survey(), np.random.default_rng(2)
    for k in (1, 2, 3):
        data[f"PV{k}MATH"] = data.y + rng.normal(0, 0.3, 200)
        data[f"PV{k}READ"] = data.x + rng.normal(0, 0.2, 200)
    fits = [fitted(data, f"PV{k}MATH ~ PV{k}READ + d") for k in (1, 2, 3)]
    renamed = [
        fitted(data.assign(PVMATH=data[f"PV{k}MATH"], PVREAD=data[f"PV{k}READ"]), "PVMATH~PVREAD+d")
        for k in (1, 2, 3)
    ]
    for ask in (lambda res: res, lambda res: res.mean(by="d")):
        pooled, expected = (marreg.pool(map(ask, each)) for each in (fits, renamed))
        pd.testing.assert_frame_equal(pooled.summary_frame(), expected.summary_frame())
    assert "plausible values 'PV1MATH'" in " ".join(pooled.summary().notes)
    tests = [marreg.pool(each).wald_test("PVREAD = 1, d = 0").pvalue for each in (fits, renamed)]
    assert tests[0] == pytest.approx(tests[1])
    others = data.assign(y1=data.y, y2=data.y + 1, z1=data.y, z2=6.5 - data.y, y8=data.PV1MATH)
    for names, words in [
        (["y1", "y2"], "means lie far apart"),
        (["z1", "z2"], "hardly correlated"),
        (["y1", "y8"], "differ in Model"),
    ]:
        with pytest.raises(ValueError, match=words):
            marreg.pool([fitted(others, f"{name} ~ x") for name in names])


def test_identical_copies_are_pointed_out(fits):
    with pytest.warns(marreg.DataWarning, match="same estimates"):
        pooled = marreg.pool([fits[0], fits[0]])
    np.testing.assert_allclose(pooled.bse, fits[0].bse)


def test_a_missing_covariate_points_here(air):
    with pytest.raises(ValueError, match=r"MICEData.*marreg\.pool"):
        MARNonlinearRegression("Ozone ~ Q('Solar.R')", data=air)
