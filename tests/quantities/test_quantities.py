"""Variances, distributions, groups, counterfactuals and transformations."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from tests.support import ESTIMATORS, fitted, survey

quick = settings(max_examples=10, derandomize=True, deadline=None)
samples = st.builds(survey, st.integers(40, 120), st.integers(0, 10**6))


def assert_same(first, second, rtol=1e-6):
    assert_allclose(first.params, second.params, rtol=1e-9, atol=1e-12)
    assert_allclose(first.bse, second.bse, rtol=rtol)


def imputed_distribution(res):
    atoms = res.fittedvalues.to_numpy()[:, None] + res.resid.dropna().to_numpy()
    masses = np.broadcast_to(res.el_weights.dropna().to_numpy(), atoms.shape) / atoms.size
    return atoms.ravel(), masses.ravel()


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if name != "ipw"])
def test_second_moments_are_transformations_of_raw_ones(estimator):
    res = fitted(survey(), theta_method="onestep")
    raw = res.functional(
        {"y": "y", "yy": "y**2", "x": "x", "xx": "x**2", "xy": "x*y"}, estimator=estimator
    )
    assert_same(res.var(estimator=estimator), raw.transform("yy - y**2"))
    assert_same(
        res.std(estimator=estimator), raw.transform(lambda p: np.sqrt(p["yy"] - p["y"] ** 2))
    )
    assert_same(
        res.covariance("x", estimator=estimator), raw.transform(lambda p: p[4] - p[0] * p[2])
    )
    expected = raw.transform("(xy - x*y) / sqrt((xx - x**2) * (yy - y**2))")
    assert_same(res.correlation("x", estimator=estimator), expected)


def test_a_variance_survives_a_huge_mean():
    data = survey()
    near, far = fitted(data), fitted(data.assign(y=data["y"] + 1e6, x=data["x"] + 1e6))
    for statistic in (lambda res: res.var(by="g"), lambda res: res.correlation("x")):
        columns = ["estimate", "std_err"]
        assert_allclose(
            statistic(far).comparison()[columns], statistic(near).comparison()[columns], rtol=1e-4
        )


def test_complete_cases_give_the_sample_statistics():
    data = survey()
    res, y = fitted(data), data["y"].dropna().to_numpy()
    options = {"estimator": "complete_case"}
    assert_allclose(res.var(**options).estimate, y.var())
    assert_allclose(res.correlation("x", **options).estimate, data["y"].corr(data["x"]))
    assert_allclose(res.gini(**options).estimate, np.abs(y - y[:, None]).mean() / (2 * y.mean()))
    levels = [0.1, 0.5, 0.9]
    assert_allclose(
        res.quantile(levels, **options).params, np.quantile(y, levels, method="inverted_cdf")
    )


@quick
@given(samples)
def test_distribution_against_its_enumerated_atoms(data):
    res = fitted(data, "y ~ 0 + I(3 + x + d / 2)")
    atoms, masses = imputed_distribution(res)
    order = np.argsort(atoms)
    atoms, masses, shares = atoms[order], masses[order], np.cumsum(masses[order])
    assert_allclose(res.cdf([2, 3.5]).params, [masses[atoms <= t].sum() for t in (2, 3.5)])
    assert_allclose(res.quantile([0.13, 0.77]).params, atoms[shares.searchsorted([0.13, 0.77])])
    assert_allclose(
        res.gini().estimate, (masses * atoms) @ (2 * shares - masses - 1) / (masses @ atoms)
    )


@quick
@given(samples, st.sampled_from(["y ~ x", "np.log(y) ~ x + d", "np.sqrt(y) ~ d"]))
def test_quantiles_invert_a_monotone_distribution_function(data, formula):
    res, levels = fitted(data, formula), np.array([0.1, 0.25, 0.5, 0.9])
    assert res.cdf(np.linspace(-1, 8, 40)).params.is_monotonic_increasing
    quantiles = res.quantile(levels).params.to_numpy()
    assert (res.cdf(quantiles).params >= levels - 1e-11).all()
    assert (res.cdf(quantiles * (1 - 1e-9)).params < levels).all()


def test_sorting_agrees_with_the_general_sum_for_every_estimator():
    res = fitted(survey(), "np.log(y) ~ x + d", sample_weights="w")
    sorted_, general = (
        res.cdf(3, by="g").comparison(),
        res.functional("y <= 3", by="g").comparison(),
    )
    assert_allclose(sorted_[["estimate", "std_err"]], general[["estimate", "std_err"]], rtol=1e-3)


def test_a_logged_response_is_reported_on_its_original_scale():
    data = survey()
    logged, by_hand = (
        fitted(data, "np.log(y) ~ x"),
        fitted(data.assign(y=np.log(data["y"])), "y ~ x"),
    )
    assert_same(logged.mean(), by_hand.functional("exp(y)"))
    assert_same(logged.cdf(3), by_hand.cdf(np.log(3)))
    assert_same(logged.quantile(0.5), by_hand.quantile(0.5).transform(np.exp), rtol=0.05)
    assert logged.cdf([-1, 0]).params.tolist() == [0, 0]


def test_a_quantile_on_a_heap_warns_and_is_the_value_as_entered():
    data = survey().assign(y=lambda frame: 10.0 * frame["y"].round().clip(1))
    with pytest.warns(marreg.InferenceWarning, match="heap"):
        median = fitted(data, "np.log(y) ~ 1").quantile(0.4)
    assert median.estimate == 30


def test_notes_on_quantiles_name_their_groups():
    data = survey(missing=False)
    data.loc[:11, "g"] = "few"
    data.loc[data["g"] == "b", "y"] = 3.0
    with pytest.warns(marreg.InferenceWarning) as caught:
        fitted(data).quantile([0.5, 0.95], by="g", estimator="complete_case")
    texts = [str(each.message) for each in caught]
    assert any("heap" in text and text.endswith("concerns 'g=b'.") for text in texts)
    assert any("tail" in text and text.endswith("concerns 'g=few'.") for text in texts)


def test_the_standard_error_of_a_sample_median():
    y = np.random.default_rng(0).normal(size=40_000)
    median = fitted(pd.DataFrame({"y": y}), "y ~ 1").quantile(0.5)
    assert_allclose(median.std_err, np.sqrt(np.pi / 2 / len(y)), rtol=0.1)


def test_a_band_holds_the_joint_normal_probability():
    f = fitted(survey(), fit={"cov_type": "HC0"}).cdf([2.5, 3, 3.5, 4])
    reach = (f.conf_int(simultaneous=True)[1] - f.params).to_numpy()
    inside = stats.multivariate_normal(cov=f.cov_params(), seed=0).cdf(reach, lower_limit=-reach)
    assert inside == pytest.approx(0.95, abs=0.004)


@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if name != "hajek"][:-1])
def test_a_group_mean_is_a_ratio_of_two_means(estimator):
    res = fitted(survey(), sample_weights="w", fit={"cov_type": "HC0"})
    totals = res.functional("(g == 'b') * y**2", estimator=estimator), res.functional("g == 'b'")
    ratio = marreg.stack(*totals).transform(lambda p: p.iloc[0] / p.iloc[1])
    assert_same(res.functional("y**2", estimator=estimator, where="g == 'b'"), ratio)


@pytest.mark.parametrize("statistic", ["mean", "var", "gini"])
def test_by_is_where_for_each_group(statistic):
    res = fitted(
        survey(), sample_weights="w", fit={"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    )
    method = getattr(res, statistic)
    grouped = method(by="g")
    separate = marreg.stack(*(method(where=f"g == '{level}'") for level in "abc"))
    assert_allclose(grouped.cov_params(), separate.cov_params(), rtol=1e-5)
    grouped, separate = (f.comparison().drop("adaptive", level=1) for f in (grouped, separate))
    assert_allclose(grouped["estimate"], separate["estimate"], rtol=1e-9)
    # The Gini coefficient's h has a kink at every imputed value, where rounding picks the slope.
    rtol = 1e-3 if statistic == "gini" else 1e-6
    assert_allclose(grouped["std_err"], separate["std_err"], rtol=rtol)


def test_t_test_compares_groups_by_their_printed_names():
    medians = fitted(survey()).quantile(0.5, by=["d", "g"], where="x > -0.9")
    first, last = medians.params.index[[0, -1]]
    assert first == "quantile(y, 0.5)[d=0, g=a, x > -0.9]"
    test, contrast = medians.t_test(f"{last} = {first}"), medians.transform(f"{last} - {first}")
    assert_allclose([*test.effect, *test.sd], [contrast.estimate, contrast.std_err])
    assert_allclose(medians.wald_test(f"{last} = {first}").pvalue, contrast.pvalues.iloc[0])


def test_an_empty_group_is_an_error():
    with pytest.raises(ValueError, match="group is empty"):
        fitted(survey()).mean(where="x > 2")


@pytest.mark.parametrize("statistic", ["mean", "std", "gini"])
def test_a_group_without_responses_rests_on_the_model(statistic):
    data = survey()
    res = fitted(data.assign(y=data["y"].mask(data["g"] == "c")))
    with pytest.warns(marreg.OverlapWarning, match="g=c"):
        f = getattr(res, statistic)(by="g")
    with pytest.warns(marreg.OverlapWarning, match="fewer than two"):
        table = f.comparison()
    missing = table.index[table["estimate"].isna()]
    assert set(missing.get_level_values(0)) == {f"{statistic}(y)[g=c]"}
    assert {"ipw", "hajek", "aipw", "complete_case"} <= set(missing.get_level_values(1))
    assert np.isfinite(table.drop(missing)).all(axis=None)
    assert "unavailable" in str(f.summary()) and "g=c" in str(f.summary()).split("Notes")[1]
    with pytest.raises(marreg.UnavailableError, match="fewer than two"):
        res.quantile(0.5, where="g == 'c'", estimator="hajek")


def test_many_groups_cost_no_table_of_rows_by_groups():
    data = survey(40_000).assign(g=lambda frame: np.arange(len(frame)) % 400)
    res = fitted(data)
    tracemalloc.start()
    std_errs = res.mean(by="g").bse
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * 8 * len(data) * 400
    assert_allclose(std_errs.iloc[7], res.mean(where="g == 7").std_err)


@pytest.mark.parametrize("method", ["ols", "onestep"])
def test_a_linear_contrast_is_the_coefficient(method):
    res = fitted(survey(), theta_method=method)
    margins = res.mean(at=[{"d": 0}, {"d": 1}])
    contrast = margins.transform(lambda p: p.iloc[1] - p.iloc[0])
    assert_allclose([contrast.estimate, contrast.std_err], [res.params["d"], res.bse["d"]])
    assert list(contrast.comparison().index) == ["full", "unweighted", "balanced"]
    with pytest.raises(marreg.UnavailableError, match="at="):
        res.mean(at={"d": 1}, estimator="aipw")


def test_interactions_transformed_terms_and_h_follow_the_setting():
    data = survey()
    res = fitted(data, "y ~ center(x) * C(g) + I(x**2) + d", fit={"cov_type": "HC0"})
    setting = {"x": 0.5, "g": "b"}
    predicted = res.predict(data.assign(**setting))
    assert_allclose(res.mean(at=setting).estimate, predicted.mean())
    assert_allclose(
        res.functional(lambda x, y: x["x"] * y, at=setting).estimate, predicted.mean() / 2
    )
    # The rows without a response add the sampling of the covariates, and nothing else.
    unseen = data["y"].isna()
    assert_allclose(
        res.mean(at=setting).influence[unseen].iloc[:, 0], (predicted - predicted.mean())[unseen]
    )


def test_stack_joins_models_on_the_same_rows_only():
    data = survey()
    small, large = fitted(data, "y ~ x"), fitted(data)
    both = marreg.stack(small.mean(), large.mean())
    assert list(both.params.index) == ["mean(y)", "mean(y)_2"]
    assert_allclose(both.influence.iloc[:, 1], large.mean().influence.iloc[:, 0])
    for other in (data.iloc[:-1], survey(seed=1)):
        with pytest.raises(ValueError, match="different rows"):
            marreg.stack(small.mean(), fitted(other).mean())
    with pytest.raises(ValueError, match="same cov_type"):
        marreg.stack(small.mean(), fitted(data, fit={"cov_type": "HC0"}).mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.mean(estimator="best"), "estimator must be one of"),
        (lambda res: res.mean(algorithm="fast"), "algorithm must be one of"),
        (lambda res: res.mean(group="g"), "Unknown option 'group'"),
        (lambda res: res.quantile(50), "between 0 and 1"),
        (lambda res: res.cdf("high"), "must be a number"),
        (lambda res: res.moment("two"), "must be a number"),
        (lambda res: res.correlation("y"), "is the response"),
        (lambda res: res.mean(by="y"), "is the response"),
        (lambda res: res.mean(at={"w": 1}), "does not use"),
        (lambda res: res.mean().conf_int(95), "alpha must lie"),
        (lambda res: res.mean().t_test("median = 0"), "Could not read the constraint"),
        (lambda res: res.functional({"a": "y"}).transform("log(-a)"), "not finite"),
        (lambda res: res.functional({"first": "y"}).transform("frist * 2"), "Did you mean 'first'"),
        (lambda res: res.wald_test("x = 0, x = 1"), "contradict"),
        (lambda res: res.cov_params(column=7), "Unknown name 7"),
        (lambda res: res.mean().sensitivity(1, null=[1, 2]), "one number"),
        (lambda res: marreg.stack([res.mean()]), "separate arguments"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fitted(survey()))


@pytest.mark.parametrize("g", [pd.Series.sum, pd.Series.mean, pd.Series.max, pd.Series.median])
def test_a_transformation_of_an_unavailable_group_is_unavailable(g):
    data = survey()
    res = fitted(data.assign(y=data["y"].mask(data["g"] == "c")))
    with pytest.warns(marreg.OverlapWarning):
        f = res.mean(by="g").transform({"all": g, "two": lambda p: p.iloc[0] - p.iloc[1]})
        table = f.comparison()["estimate"]
    assert np.isnan(table["all", "aipw"]) and np.isfinite(table["two", "aipw"])


def test_a_level_beyond_the_responses_is_flagged():
    res = fitted(survey())
    for estimator in ("complete_case", "hajek", "aipw"):
        with pytest.raises(marreg.UnavailableError, match="further in the tail"):
            res.quantile(0.95, where="x > 0.9", estimator=estimator)
    with pytest.warns(marreg.InferenceWarning, match="rough"):
        res.quantile(0.999)


def test_a_joint_test_does_not_depend_on_how_it_is_written():
    means = fitted(survey()).functional("exp(y)", by="g")
    first, second = (
        means.wald_test(R) for R in ([[1, -1, 0], [1, 0, -1]], [[1, -1, 0], [0, 1, -1]])
    )
    assert_allclose([first.statistic, first.pvalue], [second.statistic, second.pvalue])


def test_negative_imputations_are_mentioned():
    data = survey().assign(y=lambda frame: np.maximum(frame["y"] - 3, 0))
    assert "square roots are negative" in str(
        fitted(data, "np.sqrt(y) ~ x").functional("y <= 0").summary()
    )
    with pytest.warns(marreg.DataWarning, match="are negative"):
        fitted(data, "np.log1p(y) ~ x").gini()
