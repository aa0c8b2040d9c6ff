"""Estimates over visits against R, closed forms and numerical derivatives."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import marreg
from marreg.longitudinal.estimating import balanced_chain
from tests.longitudinal.trials import ARMS, CONTROL, attendance, fitted, long_form, trial, with_gaps
from tests.support import REFERENCE

FIGURES = json.loads((REFERENCE / "longitudinal.json").read_text())["antidepressant"]
# nlme 3.1-162: gls(y ~ 0 + v + v:arm + v:base, corSymm(form = ~ k | id), varIdent(form = ~ 1 | v),
# method = "ML") on `with_gaps`.
GLS = [
    [-0.067791462, 0.25747345, 0.94034534],
    [-0.131548368, 0.42673014, 0.76090023],
    [-0.167734168, 0.57793723, 0.84545783],
    [-0.155417127, 0.84753095, 0.98929443],
]


def test_the_antidepressant_trial_has_its_reference_figures(reference_data):
    data = pd.read_csv(reference_data / "antidepressant.csv")
    formula, placebo = "CHANGE ~ THERAPY + BASVAL", {"THERAPY": "PLACEBO"}
    res = marreg.MARLongitudinalRegression(formula, data, subject="PATIENT", visit="VISIT").fit(
        check=False
    )
    arms = {"THERAPY": ["PLACEBO", "DRUG"]}
    for assumption, figures in FIGURES.items():
        under = res.assuming(assumption, reference=placebo)
        effect, regression = under.mean(at=arms).contrast(), under.regression(formula)
        for sign, found, rows in (
            (1, effect, slice(None)),
            (-1, regression, slice(1, None, 3)),
            (-1, under, slice(1, None, 3)),
        ):
            assert_allclose(sign * found.params[rows], figures["effect_by_visit"], atol=1e-4)
            assert_allclose(found.bse[rows], figures["jackknife_std_err"], rtol=0.05)
    anchored = res.assuming("jump_to_reference", reference=placebo, anchored=True)
    effect = anchored.mean(at=arms, visit=7).contrast()
    assert effect.estimate == pytest.approx(-2.126, abs=5e-4)
    assert effect.std_err == pytest.approx(1.123, rel=0.05)  # from rbmi's vignette


def test_with_gaps_the_coefficients_are_those_of_gls():
    assert_allclose(fitted(with_gaps()).params, np.ravel(GLS), atol=1e-6)


def test_dropout_alone_is_imputed_forwards_by_least_squares():
    data = trial()
    y = data.pivot(index="id", columns="week", values="y").to_numpy().copy()
    first, seen = data[data["week"] == 2], ~np.isnan(y)
    treated = (first["arm"] == "drug").to_numpy()
    x = np.column_stack([np.ones(len(y)), treated, first["base"]])
    for visit in range(3):
        history, rows = np.hstack([x, y[:, :visit]]), seen[:, visit]
        y[~rows, visit] = (
            history[~rows] @ np.linalg.lstsq(history[rows], y[rows, visit], rcond=None)[0]
        )
    res = fitted(data)
    assert_allclose(res.mean(where="arm == 'drug'").params, y[treated].mean(axis=0))
    jumped = res.assuming("jump_to_reference", reference=CONTROL).mean(where="arm == 'drug'")
    effects = np.linalg.lstsq(x, y, rcond=None)[0][1]
    assert_allclose(jumped.params, (y - ~seen * effects)[treated].mean(axis=0))
    shifted = res.mean(visit=6).sensitivity({"arm == 'drug'": [2]})["estimate"].iloc[0]
    assert shifted == pytest.approx(np.mean(y[:, 2] + 2 * (treated & ~seen[:, 2])))


def quantities(data):
    res = fitted(data, sample_weights="w", history=["z"])
    copied = res.assuming(
        {"sex == 'f'": "copy_reference", "sex == 'm'": "copy_increments"}, reference=CONTROL
    )
    return marreg.stack(
        res.transform(lambda params: params.iloc[-2]),
        res.mean(by="sex", visit=4),
        copied.mean(at=ARMS, where="arm == 'drug'", visit=6),
        copied.regression("y ~ arm + sex", visit=6),
        res.mean(by="arm", visit=4, estimator="ipw"),
        res.functional("y**2", at=CONTROL, visit=6),
    )


def test_influence_values_are_the_derivatives_in_a_subjects_weight():
    data, rng = trial(gaps=0.15), np.random.default_rng(1)
    data["z"] = (data["y"] + rng.normal(size=len(data))).where(rng.random(len(data)) < 0.9)
    direction = rng.normal(size=120)
    above, below = (
        quantities(data.assign(w=data["w"] * (1 + step * direction[data["id"]]))).params
        for step in (1e-4, -1e-4)
    )
    result = quantities(data)
    errors = np.abs(direction @ result.influence / 120 - (above - below) / 2e-4) / result.bse
    assert errors.iloc[:-1].max() < 1e-5
    assert errors.iloc[-1] < 0.01  # its slopes are wide differences, in case h jumps


def test_balanced_standard_errors_are_near_the_jackknifes():
    def means(data):
        return fitted(data, fit={"estimator": "balanced"}).functional(
            ["y", "y > 0.5"], at={"arm": "drug"}, visit=4
        )

    data = trial(600, 2, gaps=0.1)
    folds = data["id"] // 2 % 20
    left_out = np.array([means(data[folds != k]).params for k in range(20)])
    sums = means(data).influence.groupby(np.arange(600) // 2 % 20).sum() / 570
    assert_allclose(sums.std(ddof=0), left_out.std(axis=0), rtol=0.1)


@pytest.fixture(scope="module")
def curved():
    """The second response is the square of the first, on which dropout depends."""
    rng = np.random.default_rng(0)
    base, first, error = rng.normal(size=(3, 3000))
    y = np.column_stack([first, first**2 + error / 2])
    return long_form(
        {"base": base}, y, attendance(0 * base + 9, y, rng, lambda last: expit(1 + last))
    ), y


def test_balanced_holds_where_the_mixed_model_is_wrong_and_full_warns(curved):
    data, y = curved
    res = fitted(data, "y ~ base", {"check": True})
    with pytest.warns(marreg.ModelWarning, match="regression at week=4 misses a pattern"):
        full = res.mean(visit=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        balanced, _ = res.mean(visit=4, estimator="balanced"), res.mean(visit=2)
    assert abs(full.estimate - y[:, 1].mean()) > 4 * full.std_err
    assert abs(balanced.estimate - y[:, 1].mean()) < 2 * balanced.std_err


@pytest.mark.parametrize("estimator", ["full", "balanced"])
def test_the_distribution_agrees_with_itself_and_with_the_hidden_responses(estimator):
    hidden = trial(2000, staying=np.inf).query("week == 6")["y"]
    res = fitted(trial(2000, gaps=0.1), fit={"estimator": estimator})
    quantiles = res.quantile([0.2, 0.7], visit=6)
    assert np.all(
        np.abs(quantiles.params - hidden.quantile([0.2, 0.7]).to_numpy()) < 2 * quantiles.bse
    )
    assert_allclose(res.cdf(quantiles.params, visit=6).params, [0.2, 0.7], atol=1e-3)
    share, by_sorting = res.functional("y <= 0.3", visit=6), res.cdf(0.3, visit=6)
    assert_allclose(
        [share.estimate, share.std_err], [by_sorting.estimate, by_sorting.std_err], rtol=0.01
    )
    regressed = res.regression("y ~ 1", quantile=0.2, visit=6)
    assert regressed.estimate == pytest.approx(quantiles.params.iloc[0], abs=0.01)


def test_a_finite_population_correction_spares_the_visits_with_imputations():
    data = trial().assign(y=lambda d: d["y"].fillna(d["base"].where(d["week"] == 2)))
    plain = fitted(data, fit={"cov_type": "survey"}).mean().bse
    with pytest.warns(marreg.InferenceWarning, match="only where nothing is imputed"):
        corrected = fitted(data, fit={"cov_type": "survey", "cov_kwds": {"fpc": 0.75}}).mean().bse
    assert_allclose(corrected / plain, [0.5, 1, 1], rtol=0.01)


def test_a_share_without_events_gets_an_interval():
    res = fitted(trial(), fit={"estimator": "balanced"})
    lower, upper = res.functional("y > 50", visit=6).conf_int().iloc[0]
    assert lower == 0 and 0.03 < upper < 0.1


def test_ipw_allows_for_the_leverage_of_heavily_weighted_respondents():
    """The jackknife's standard errors are from 80 refits of each trial, a subject left out."""
    for seed, jackknife in enumerate([0.2859, 0.3433, 0.2462, 0.2310]):
        mean = fitted(trial(80, 3, seed, staying=1.2)).mean(visit=6, estimator="ipw")
        assert_allclose(mean.std_err, jackknife, rtol=0.2)


def test_thinning_the_donors_of_a_link_hardly_moves_the_estimate(monkeypatch):
    data = trial(12_000, 2)
    thinned = fitted(data).mean(visit=4, estimator="balanced")
    monkeypatch.setattr(balanced_chain, "_ENOUGH_DONORS", len(data))
    whole = fitted(data).mean(visit=4, estimator="balanced")
    assert 0 < abs(thinned.estimate - whole.estimate) < 0.1 * whole.std_err
    assert_allclose(thinned.std_err, whole.std_err, rtol=0.01)
