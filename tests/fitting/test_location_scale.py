"""Errors whose spread varies: fit("wls", variance=...) and the law that it imputes from."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import marreg
from marreg._block_matrix import BlockMatrix
from marreg.exceptions import DataWarning, FallbackWarning, InferenceWarning, ModelWarning
from marreg.fitting import variance_model
from tests.least_squares.many_curves import SHARED, STARTS, screen, without_blocks
from tests.location_scale import first_reaching, gini, imputations
from tests.support import OZONE, OZONE_START

VARIANCES = {"column": "v", "function": np.square, "power": "power", "terms": "~ x + lab"}


def assay(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x, lab = rng.uniform(0, 1, n), rng.choice(["a", "b"], n)
    mean = 1 + 6 * x
    spread = 0.2 * mean * np.where(lab == "a", 1, 1.3)
    y = mean + spread * (rng.gamma(6, size=n) - 6) / np.sqrt(6)
    y[rng.random(n) > expit(2 - 2 * x)] = np.nan
    return pd.DataFrame({"y": y, "x": x, "lab": lab, "v": spread**2, "w": rng.uniform(1, 3, n)})


def weighted(data, variance, formula="y ~ x", model=None, **options):
    options = {"variance": variance, "check": False} | options
    return marreg.MARNonlinearRegression(formula, data, **(model or {})).fit("wls", **options)


def spread_of(res, kind, data):
    mean, gamma = res.predict(data), res.variance_params
    if kind == "terms":
        return np.exp(gamma["x"] * data["x"] + gamma["lab[T.b]"] * (data["lab"] == "b"))
    if kind == "power":
        return mean ** gamma["power"]
    return np.sqrt(data["v"]) if kind == "column" else mean


# From R's nlme: gnls(Ozone ~ exp(a + b*Temp + c*Wind), weights = ...), with tight tolerances.
GNLS = {
    "power": (  # varPower()
        [0.403601897, 0.049354391, -0.070703906],
        [0.563203076, 0.005884149, 0.015400534],
        0.68407066,
    ),
    "~ Temp": (  # varExp(form = ~ Temp)
        [0.950621795, 0.045060990, -0.094746959],
        [0.594151384, 0.006141611, 0.018030540],
        0.040561914,
    ),
}


@pytest.mark.parametrize("variance", GNLS)
def test_the_fit_agrees_with_gnls(air, variance):
    res = weighted(air, variance, OZONE, model={"start_params": OZONE_START}, cov_type="nonrobust")
    params, std_errs, gamma = GNLS[variance]
    assert np.all(abs(res.params - params) < 1e-3 * res.bse)
    assert_allclose([*res.bse, res.variance_params.iloc[-1]], [*std_errs, gamma], rtol=1e-4)


@pytest.mark.parametrize("pilot", [50_000, 10])
def test_the_estimates_solve_their_equations(pilot, monkeypatch):
    monkeypatch.setattr(variance_model, "_PILOT_CASES", pilot)
    data = assay().dropna()
    res = weighted(data, "~ x + lab", model={"sample_weights": "w"})
    terms = np.column_stack([np.ones(len(data)), data["lab"] == "b", data["x"]])
    spread = np.exp(terms @ res.variance_params) * np.sqrt(res.df_resid / len(data))
    assert_allclose(data["w"] * ((res.resid / spread) ** 2 - 1) @ terms, 0, atol=1e-6)
    assert_allclose(data["w"] * res.resid / spread**2 @ terms[:, [0, 2]], 0, atol=1e-5)
    assert list(res.variance_params.index) == ["Intercept", "lab[T.b]", "x"]


@pytest.mark.parametrize("kind", VARIANCES)
def test_quantities_are_those_of_the_plain_double_sum(kind):
    data = assay()
    res = weighted(data, VARIANCES[kind], model={"sample_weights": "w"})
    spread, w = spread_of(res, kind, data), data["w"].to_numpy()
    y, masses = imputations(res, spread, weights=w)
    cells = np.outer(w / w.sum(), masses)
    found = marreg.stack(res.functional("sin(y) * x"), res.cdf(3), res.quantile(0.1), res.gini())
    expected = [data["x"] @ (cells * np.sin(y)).sum(1), cells[y <= 3].sum()]
    assert_allclose(found.params, [*expected, first_reaching(y, cells, 0.1), gini(y, cells)])
    in_b, seen = (data["lab"] == "b").to_numpy(), res.model.observed
    assert_allclose(
        res.quantile(0.8, by="lab").params.iloc[1], first_reaching(y[in_b], cells[in_b], 0.8)
    )
    chi = np.where(seen, data["y"] <= 3, (y <= 3) @ masses)
    assert_allclose(res.cdf(3, estimator="partial").estimate, np.average(chi, weights=w))
    shifted = y + 0.5 * ~seen[:, None]
    assert_allclose(res.cdf(3).sensitivity([0.5])["estimate"], cells[shifted <= 3].sum())
    if kind != "column":
        there = data.assign(x=0.05)
        at = res.predict(there), spread_of(res, kind, there)
        y, _ = imputations(res, spread, at, w)
        assert_allclose(res.quantile(0.05, at={"x": 0.05}).estimate, first_reaching(y, cells, 0.05))


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(0.05, 0.95))
def test_a_signed_distribution_is_inverted_at_its_first_crossing(seed, level):
    data = assay(60, seed).assign(chance=lambda d: expit(2 - 2 * d["x"]))
    res = weighted(data, "v", model={"propensity": data["chance"]})
    y, masses = imputations(res, np.sqrt(data["v"]))
    direct = (data["y"].notna() / data["chance"]).to_numpy()
    values = np.append(y, data["y"].fillna(0)).round(12)
    distinct, places = np.unique(values, return_inverse=True)
    merged = np.bincount(places, np.append(np.outer(1 - direct, masses), direct))
    found = res.quantile(level, estimator="aipw").estimate
    assert_allclose(found, first_reaching(distinct, merged, level))


@pytest.mark.parametrize(
    ("kind", "curved"), [("function", False), ("power", True), ("terms", False)]
)
def test_influence_values_are_the_derivatives_in_the_weights(kind, curved):
    data, rows = assay(150, 1).assign(w=1.0), [0, 3, 10]

    def analyse(data):
        model = {"sample_weights": "w", "start_params": {"a": 0.5, "b": 1.5} if curved else None}
        res = weighted(data, VARIANCES[kind], "y ~ exp(a + b*x)" if curved else "y ~ x", model)
        parts = [res.std(at={"x": 0.1}), res.moment(3, estimator="partial")]
        return marreg.stack(
            res.transform(lambda p: p.iloc[1]), res.mean(estimator="unweighted"), *parts
        )

    whole = analyse(data)
    moved = [analyse(data.assign(w=1 + 1e-4 * (data.index == row))).params for row in rows]
    slopes = (np.array(moved) - whole.params.to_numpy()) * len(data) / 1e-4
    influence = whole.influence.loc[rows].to_numpy()
    # Theta under a known function of the mean ignores how the weights move, as WLS does.
    assert np.all(
        abs(slopes - influence).max(0)
        < (0.1 if kind == "function" else 0.02) * abs(influence).max(0)
    )


@pytest.mark.parametrize("kind", ["column", "power"])
def test_fast_sums_agree_with_the_exact_one(kind):
    res = weighted(assay(650, 2), VARIANCES[kind])
    h = {"smooth": "exp(y / 4)", "share": "y <= 2"}
    fast, exact = (res.functional(h, by="lab", algorithm=each) for each in ("auto", "exact"))
    assert np.all(abs(fast.params - exact.params) < 0.01 * exact.bse)
    assert_allclose(fast.bse, exact.bse, rtol=1e-3)
    assert_allclose(res.cdf(2, by="lab").influence, exact.influence.iloc[:, 1::2], atol=1e-6)
    binned, whole = res.gini(), res.gini(algorithm="exact")
    assert abs(binned.estimate - whole.estimate) < 0.01 * whole.std_err
    y, masses = imputations(res, spread_of(res, kind, assay(650, 2)))
    assert_allclose(whole.estimate, gini(y, np.broadcast_to(masses, y.shape)))


def test_sampled_strata_and_bins_agree_with_sorting():
    res = weighted(assay(8000, 3), "power")
    by_strata, by_sorting = res.functional("y <= 1.5"), res.cdf(1.5)
    assert 0 < abs(by_strata.estimate - by_sorting.estimate) < 0.06 * by_sorting.std_err
    assert_allclose(by_strata.std_err, by_sorting.std_err, rtol=0.01)


def test_imputations_land_exactly_on_heaped_responses():
    rng = np.random.default_rng(0)
    dose = np.repeat([1.0, 2.0, 4.0], 30)
    data = pd.DataFrame({"x": dose, "y": (dose * (1 + 0.2 * rng.normal(size=90))).round(1)})
    res = weighted(data, "power")
    y, masses = imputations(res, spread_of(res, "power", data))
    points, row = np.unique(data["y"][dose == 2]), y[30].round(10)
    at_most, below = (
        compare(row, points[:, None]) @ masses for compare in (np.less_equal, np.less)
    )
    assert_allclose(res.cdf(points, at={"x": 2}).params, at_most)
    assert_allclose(res.functional({str(t): f"y < {t}" for t in points}, at={"x": 2}).params, below)
    quantiles = res.quantile(np.linspace(0.1, 0.9, 17), at={"x": 2}).params
    assert quantiles.round(10).isin(points).sum() == quantiles.isin(points).sum() > 0


def test_many_curves_keep_their_blocks_and_their_numbers():
    data = screen(30, 8, base=20, missing=0.1)

    def numbers():
        res = weighted(data, "power", SHARED, {"start_params": STARTS[SHARED]})
        found = marreg.stack(res.transform("base"), res.cdf(100), res.std(at={"c": 0.3}))
        return found.summary_frame(), res._fitted.fit.theta.influence

    by_blocks, influence = numbers()
    with without_blocks():
        assert_allclose(by_blocks, numbers()[0], rtol=1e-5, atol=1e-12)
    assert isinstance(influence, BlockMatrix) and "_whole" not in vars(influence)


def test_a_constant_variance_gives_the_papers_estimator():
    data = assay()
    plain = marreg.MARNonlinearRegression("y ~ x", data).fit("ols", check=False)
    expected, found = (
        marreg.stack(res.quantile(0.3), res.cdf(4, estimator="aipw"), res.std(), res.gini())
        for res in (plain, weighted(data, np.full(len(data), 7.0)))
    )
    assert_allclose(found.bse, expected.bse, rtol=1e-5)
    assert_allclose(found.params, expected.params, rtol=1e-5)
    assert_allclose(found.conf_int()[1:], expected.conf_int()[1:], rtol=1e-5)  # but for Woodruff's


def test_a_function_may_scale_its_values_by_the_other_means():
    plain, relative = (
        weighted(assay(), function).std(at={"x": 0.1}).summary_frame()
        for function in (np.square, lambda mean: (mean / mean.mean()) ** 2)
    )
    assert_allclose(relative, plain, rtol=1e-6)


@pytest.mark.parametrize("kind", VARIANCES)
def test_prediction_intervals_follow_the_spread(kind):
    data = assay()
    res = weighted(data, VARIANCES[kind])
    spread, prediction = spread_of(res, kind, data), res.get_prediction(data[:5])
    scale = ((res.resid / spread) ** 2).sum() / res.df_resid
    assert_allclose(prediction.var_resid, scale * spread[:5] ** 2)


def test_plots_show_the_limits_and_the_standardised_residuals():
    pytest.importorskip("matplotlib")
    res = weighted(assay(), "~ x + lab")
    (axes,) = res.plot_fit().axes
    lower, upper = (line.get_xydata() for line in axes.lines if line.get_linestyle() == "--")
    mode = assay()["lab"].mode()[0]
    expected = res.get_prediction(pd.DataFrame({"x": lower[:, 0], "lab": mode})).conf_int(obs=True)
    assert_allclose(np.column_stack([lower[:, 1], upper[:, 1]]), expected)
    assert "lab at its mode" in axes.get_title() and "normal errors" in axes.get_title()
    panel = res.plot_diagnostics().axes[1]
    assert panel.get_ylabel() == "standardised residual"
    assert_allclose(np.mean(panel.collections[0].get_offsets()[:, 1] ** 2), 1)


def test_the_check_of_spread_names_variance_and_then_passes():
    model = marreg.MARNonlinearRegression("y ~ x", assay(500))
    plain = model.fit("ols")
    before = plain.diagnostics().summary_frame().loc["error spread"]
    assert before["verdict"] == "fails" and 'variance="power"' in before["advice"]
    with pytest.warns(ModelWarning, match='variance="power"'):
        plain.quantile(0.05, at={"x": 0.1})
    verdicts = [
        model.fit("wls", variance=each).diagnostics().summary_frame().loc["error spread", "verdict"]
        for each in ("power", np.sqrt)
    ]
    assert verdicts == ["ok", "fails"]


def test_replicate_weights_refit_the_variance():
    data = assay(40)
    replicates = (1 - np.eye(8))[np.arange(40) % 8] * 8 / 7
    design = {"replicate_weights": replicates, "method": "jk1", "mse": True}
    res = weighted(data, "power", cov_type="survey", cov_kwds=design)

    def numbers(res):
        return [res.std(at={"x": 0.2}).estimate, res.variance_params["power"]]

    again = np.array([numbers(weighted(data[kept > 0], "power")) for kept in replicates.T])
    std_errs = np.sqrt(7 / 8 * ((again - numbers(res)) ** 2).sum(axis=0))
    assert_allclose(res.std(at={"x": 0.2}).std_err, std_errs[0], rtol=1e-5)
    assert f" {std_errs[1]:.4g} " in str(res.summary())


def test_saving_keeps_the_formula_and_its_variables():
    floor, file = 0.3, io.BytesIO()
    res = weighted(assay(), "~ lab")
    res = res.model.fit("wls", variance="~ log(x + floor) + lab", check=False)
    res.save(file)
    floor += 1
    file.seek(0)
    loaded = marreg.load(file)
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.cdf(2, at={"lab": "b"}).std_err == res.cdf(2, at={"lab": "b"}).std_err


def test_a_column_named_power_is_a_column():
    data = assay()
    res = weighted(data.assign(power=data["v"]), "power")
    assert res.variance_params.empty and "column power" in str(res.summary())
    assert_allclose(res.params, weighted(data, "v").params)


def test_where_the_spread_is_not_known_a_warning_says_so():
    data = assay()
    res = weighted(data.assign(v=data["v"].where(data["y"].notna())), "v")
    assert_allclose(res.mean().summary_frame(), weighted(data, "v").mean().summary_frame())
    res.cdf(3, estimator="balanced")
    with pytest.warns(FallbackWarning, match="no positive variance on 3. rows of the data"):
        res.cdf(3)
    with pytest.warns(FallbackWarning, match="each keeps its own under at="):
        weighted(data, "v").quantile(0.5, at={"x": 0.5})
    with pytest.warns(DataWarning, match="the columns that variance= uses"):
        prediction = weighted(data, "~ lab").get_prediction({"x": [0.5]})
    assert np.isnan(prediction.var_resid).all() and np.isfinite(prediction.se_mean).all()
    with pytest.warns(InferenceWarning, match="about 5 responses or fewer"):
        weighted(data.dropna().assign(few=lambda d: np.arange(len(d)) < 4), "~ few")


def with_a_lone_level(data):
    return data.assign(lab=data["lab"].mask(data.index == data["y"].first_valid_index(), "c"))


@pytest.mark.parametrize(
    ("change", "formula", "variance", "message"),
    [
        (lambda d: d.assign(y=d["y"] - 3), "y ~ x", "power", "near or below 0"),
        (lambda d: d.assign(y=-d["y"]), "y ~ x", "power", "near or below 0"),
        (lambda d: d.assign(x=d["x"].mask(d["y"].isna(), -1)), "y ~ x", "power", "near or below"),
        (lambda d: d, "y ~ 1", "power", "same fitted mean"),
        (lambda d: d.assign(y=1 + d["x"]), "y ~ x", "power", "collapses"),
        (with_a_lone_level, "y ~ x + lab", "~ lab", "collapses"),
        (with_a_lone_level, "y ~ x", "~ lab", "collapses"),
        (lambda d: d, "y ~ x", "~ 0 + lab", "collinear"),
        (lambda d: d, "y ~ x", "~ 1", "no terms"),
        (lambda d: d, "y ~ x", "~ y", "cannot depend on the response"),
        (lambda d: d, "y ~ x", "y ~ x", "no left side"),
        (lambda d: d, "y ~ x", "Power", 'write "power"'),
        (lambda d: d.assign(v=d["v"].shift()), "y ~ x", "~ v", "'v', which is missing on 1 row"),
    ],
)
def test_a_variance_that_cannot_be_estimated_is_refused(change, formula, variance, message):
    with pytest.raises(ValueError, match=message):
        weighted(change(assay()), variance, formula)


def test_the_power_is_refused_at_a_negative_mean_and_with_the_one_step():
    res = weighted(assay(), "power")
    with pytest.raises(ValueError, match="at a setting in at="):
        res.quantile(0.5, at={"x": -1})
    with pytest.raises(ValueError, match='"wls" only'):
        res.model.fit("onestep", variance="power")


def test_a_formula_fills_and_marks_gaps_under_missing_indicator():
    data = assay().assign(z=lambda d: d["w"].mask(d.index % 4 == 0))
    by_hand = data.assign(z=data["z"].fillna(data["z"].mean()), gap=data["z"].isna() * 1.0)
    res, expected = (
        weighted(data, "~ x + z", model={"missing": "indicator"}),
        weighted(by_hand, "~ x + z + gap"),
    )
    assert res.variance_params.index[-1] == "missing(z)"
    assert_allclose(res.variance_params, expected.variance_params)
    res.save(file := io.BytesIO())
    for each in (res, marreg.load(io.BytesIO(file.getvalue()))):
        assert_allclose(each.quantile(0.5).conf_int(), expected.quantile(0.5).conf_int())
        assert_allclose(
            each.get_prediction(data).conf_int(obs=True),
            expected.get_prediction(by_hand).conf_int(obs=True),
        )
