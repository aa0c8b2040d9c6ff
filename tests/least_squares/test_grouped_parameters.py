"""Vm[state]: parameters with a value for each level of a column."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import marreg
from marreg import MARNonlinearRegression
from marreg.exceptions import ConvergenceWarning, IdentificationError
from tests.least_squares.grouped_data import LOGISTIC, START, doses, enzyme, model

NAMES = ["Vm[off]", "Vm[on]", "K[off]", "K[on]"]
DUMMIES = (
    "rate ~ (a * (state == 'off') + b * (state == 'on')) * conc"
    " / (c * (state == 'off') + d * (state == 'on') + conc)"
)


def test_each_group_matches_its_own_scipy_fit_with_a_pooled_variance():
    data = enzyme()
    res = model(param_names=["Vm", "K"]).fit("ols", cov_type="nonrobust")
    assert list(res.params.index) == res.model.exog_names == NAMES
    for state, rows in data.dropna().groupby("state"):
        theta, cov = optimize.curve_fit(
            lambda x, top, half: top * x / (half + x), rows["conc"], rows["rate"], [180, 0.1],
            absolute_sigma=True, xtol=1e-13, ftol=1e-13,
        )  # fmt: skip
        own = [f"Vm[{state}]", f"K[{state}]"]
        assert_allclose(res.params[own], theta, rtol=1e-6)
        assert_allclose(res.bse[own], np.sqrt(np.diag(cov) * res.scale), rtol=1e-5)


def test_the_treated_puromycin_rows_match_r_beside_another_group(reference_data):
    treated = pd.read_csv(reference_data / "puromycin_treated.csv").assign(state="treated")
    data = pd.concat([treated[["rate", "conc", "state"]], enzyme(20)], ignore_index=True)
    res = model(data, param_names=["Vm", "K"]).fit("ols")
    assert_allclose(res.params[["Vm[treated]", "K[treated]"]], [212.68374, 0.0641213], rtol=1e-6)


def test_everything_agrees_with_dummies_written_by_hand():
    by_hand = model(formula=DUMMIES, start_params={"a": 180, "b": 180, "c": 0.1, "d": 0.1}).fit()
    res = model().fit()
    assert res._fitted.fit.theta.improved
    new = {"state": ["on", None, "off"], "conc": [0.3, 0.1, 0.2]}
    for read in (
        lambda r: r.summary_frame(),
        lambda r: r.get_prediction(new).summary_frame(),
        lambda r: r.predict({"state": ["on"], "conc": [0.3]}),
        lambda r: r.mean(at={"state": ["on", "off"]}).summary_frame(),
        lambda r: r.mean(estimator="aipw", by="state").summary_frame(),
        lambda r: r.mean(at={"state": "on"}).bootstrap(5, rng=0).replicates,
    ):
        assert_allclose(read(res), read(by_hand), rtol=1e-6, atol=1e-12)
    assert_allclose(res.t_test("K[on] = K[off]").tvalue, by_hand.t_test("d = c").tvalue)
    joint = res.wald_test("K[on] = K[off], Vm[on] = Vm[off]")
    assert_allclose(joint.statistic, by_hand.wald_test("d = c, b = a").statistic)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 3))
def test_two_factors_and_a_shared_parameter_match_least_squares(seed, sites, years):
    rng = np.random.default_rng(seed)
    site, year = rng.permutation(60) % sites, rng.permutation(60) % years
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "z"])
    data = data.assign(site=site, year=year + 2000.0)
    res = model(data, "y ~ a[site] + c*z + b[year]*x", param_names=["a", "c", "b"]).fit("ols")
    design = np.column_stack(
        [np.eye(sites)[site], data["z"], np.eye(years)[year] * data[["x"]].values]
    )
    assert_allclose(res.params, np.linalg.lstsq(design, data["y"], rcond=None)[0], atol=1e-8)
    assert res.params.index[-1] == f"b[{1999 + years}]"


@pytest.mark.parametrize(("groups", "rows", "sign"), [(50, 200, 1), (6, 60, -1)])
def test_a_logistic_curve_needs_no_starts_whichever_asymptote_is_shared(groups, rows, sign):
    data, truth = doses(groups, rows, sign)
    found = model(data, LOGISTIC, param_names=list(truth)).fit("ols")
    assert found.converged
    assert_allclose(found.params, model(data, LOGISTIC, start_params=truth).fit("ols").params, 1e-6)


def test_levels_far_from_the_rest_get_their_own_search():
    """They come last, and have too few rows to stand out by a pattern in their residuals."""
    centres = [2, 2.2, 2.4, 2.6, 2.8, 7, 9]
    x, g = np.tile(np.linspace(0, 10, 15), 7), np.repeat(range(7), 15)
    y = np.random.default_rng(0).normal(5 * np.exp(-((x - np.take(centres, g)) ** 2)), 0.2)
    data = {"y": y, "x": x, "g": g}
    res = model(data, "y ~ a * exp(-(x - m[g])**2)", param_names=["a", "m"]).fit("ols")
    assert_allclose(res.params, [5, *centres], atol=0.2)


def test_a_function_without_exact_derivatives():
    def saturation(x, half):
        return np.asarray(x) / (np.asarray(half) + x)

    formula = "rate ~ Vm[state] * saturation(conc, K[state])"
    res = MARNonlinearRegression(formula, enzyme(), param_names=["Vm", "K"]).fit("ols")
    assert_allclose(res.summary_frame(), model().fit("ols").summary_frame(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "start",
    [
        {"Vm": [150, 200], "K": 0.1},
        {"Vm": {"on": 200, "off": 150}, "K": (0.1, 0.1)},
        {"Vm": pd.Series({"on": 200, "off": 150}), "K": np.array([0.1, 0.1])},
        {"Vm[on]": 200, "Vm": 150, "K": 0.1},
        pd.Series([150, 200, 0.1, 0.1], NAMES),
        [150, 200, 0.1, 0.1],
        [[150, 200], 0.1],
    ],
)
def test_start_values_once_or_by_level(start):
    named = model(param_names=["Vm", "K"]).fit("fixed", start_params=start)
    assert named.params.to_dict() == dict(zip(NAMES, [150, 200, 0.1, 0.1], strict=True))
    if not isinstance(start, list):
        assert model(start_params=start).fit("fixed").params.equals(named.params)


@pytest.mark.parametrize(
    "bounds",
    [
        {"Vm": (None, 200)},
        {"Vm": {"on": (0, 200)}},
        {"Vm": [(0, None), (0, 200)]},
        {"Vm": (0, [300, 200])},
        {"Vm[on]": (0, 200), "Vm": (0, 300)},
        (0, [200, 1]),
        (0, [300, 200, 1, 1]),
        (0, {"Vm": {"on": 200}}),
    ],
)
def test_bounds_once_or_by_level(bounds):
    with pytest.warns(ConvergenceWarning, match=r"'Vm\[on\]' is at its upper bound 200\."):
        res = model(start_params=START, bounds=bounds).fit("ols")
    assert_allclose(res.params["Vm[off]"], model().fit("ols").params["Vm[off]"])


def test_the_search_keeps_to_each_levels_bounds():
    bounds = {"K": {"on": (0.1, 1), "off": (0, 0.03)}}
    with pytest.warns(ConvergenceWarning):
        res = model(param_names=["Vm", "K"], bounds=bounds).fit("ols")
    assert list(res.params[["K[on]", "K[off]"]]) == [0.1, 0.03]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_params": {"Vm": [1, 2, 3], "K": 1}}, "3 values for 'Vm', which has 2 levels"),
        ({"start_params": {"Vm": {"on": 1}, "K": 1}}, r"no value for 'Vm\[off\]'"),
        ({"start_params": {"Vm": {"On": 1, "off": 1}, "K": 1}}, "does not have: 'On'"),
        ({"start_params": START, "bounds": {"K": ((0, 1), (0, 2))}}, "list or dict of such pairs"),
        ({"start_params": START, "bounds": {"K[no]": (0, 1)}}, r"Unknown name 'K\[no\]'"),
        ({"start_params": START, "formula": "rate ~ Vm[state] * conc / K + Vm"}, "same index"),
        ({"start_params": START, "formula": "rate ~ Vm[conc > 1] / K"}, "must be one column"),
        ({"start_params": START, "formula": "rate ~ Vm[stat] / K"}, "Did you mean 'state'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


def test_a_level_that_is_unseen_or_short_of_responses_is_named():
    data = enzyme().replace({"state": {"on": "7", "off": "8"}}).astype({"state": int})
    res = model(data).fit("ols")
    for use in (
        lambda: res.predict({"state": [9], "conc": [1]}),
        lambda: res.mean(at={"state": 9}),
    ):
        with pytest.raises(ValueError, match=r"'state' has levels .* 9\. Use one of 7, 8"):
            use()
    for rate, fault in ((np.nan, "No response is"), (90.0, "Too few responses are")):
        extra = pd.DataFrame({"rate": [rate, np.nan], "conc": [0.1, 0.2], "state": 9})
        with pytest.raises(IdentificationError, match=f"{fault} observed where state is 9"):
            model(pd.concat([data, extra], ignore_index=True))


def test_levels_keep_their_declared_order_and_follow_the_rows_kept():
    data = enzyme()
    data.loc[:3, "state"] = ["rare", "rare", None, None]
    data["state"] = pd.Categorical(data["state"], ["on", "unused", "rare", "off"])
    kept = model(data, start_params=START, subset=data["state"] != "rare", missing="drop")
    assert kept.exog_names == ["Vm[on]", "Vm[off]", "K[on]", "K[off]"]


def test_indexing_the_callers_array_keeps_its_meaning():
    data, gain = enzyme().assign(g=lambda d: (d["state"] == "on") * 1), np.array([1.0, 1.3])
    options = {"eval_env": {"gain": gain}, "start_params": START}
    res = model(data, "rate ~ Vm * gain[g.astype(int)] * conc / (K[g] + conc)", **options).fit(
        "ols"
    )
    column = model(data.assign(w=gain[data["g"]]), "rate ~ Vm * w * conc / (K[g] + conc)").fit(
        "ols"
    )
    assert list(res.params.index) == ["Vm", "K[0]", "K[1]"]
    assert_allclose(res.params, column.params)
    options["start_params"] = {"Intercept": 1, "gain[g.astype(int)]": 2}
    linear = model(data, "rate ~ gain[g.astype(int)]", **options).fit("fixed")
    assert_allclose(linear.fittedvalues, 1 + 2 * gain[data["g"]])


def test_saving_and_pickling(tmp_path):
    start = {"Vm": {"on": 200, "off": 150}, "K": [0.1, 0.1]}
    res = model(start_params=start, bounds={"K": [(0, 1), (0, 2)]}).fit()
    start["K"].append(0.1)  # the model has its own copy
    res.save(tmp_path / "fit.marreg")
    for copy in (marreg.load(tmp_path / "fit.marreg"), pickle.loads(pickle.dumps(res))):
        assert copy.summary_frame().equals(res.summary_frame())
        assert_allclose(*(one.mean(at={"state": "on"}).params for one in (copy, res)), rtol=1e-13)


def test_a_level_that_never_levels_off_is_named():
    data = enzyme(40)
    data.loc[data["state"] == "on", "rate"] = 200 * data["conc"] ** 2
    with pytest.warns(
        ConvergenceWarning, match=r"least settled is '(Vm|K)\[on\]'.*isin\(\['on'\]\)"
    ):
        model(data, bounds=(0, None), start_params=START).fit("ols")


def test_a_function_that_is_flat_at_small_parameters_is_still_searched_by_level():
    variables = {"peak": lambda x, centre: np.exp(-(((x - centre) / 10) ** 2))}
    centres, g = np.linspace(450, 550, 12), np.repeat(range(12), 60)
    x = np.tile(np.linspace(420, 580, 60), 12)
    y = np.random.default_rng(0).normal(5 * variables["peak"](x, centres[g]), 0.2)
    options = {"param_names": ["a", "m"], "eval_env": variables}
    res = model({"y": y, "x": x, "g": g}, "y ~ a * peak(x, m[g])", **options).fit("ols")
    assert_allclose(res.params, [5, *centres], atol=1)
