"""The one-step gives way to least squares when the tests of diagnostics() refute its premise."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression
from marreg.fitting.onestep import independence_tests
from tests.support import OZONE, OZONE_START, fitted, survey

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}


def panel(spread, units=120, periods=8, seed=0):
    """Skewed errors of mean 0, which are exp(spread) times as wide under the treatment."""
    rng, size = np.random.default_rng(seed), units * periods
    unit, treated = np.repeat(np.arange(units), periods), rng.random(size) < 0.4
    errors = (rng.exponential(size=size) - 1) * np.exp(spread * treated)
    y = rng.normal(size=units)[unit] + treated + errors
    return pd.DataFrame({"y": y, "treated": treated * 1.0, "unit": unit})


def within_estimate(data):
    centred = data - data.groupby("unit").transform("mean")
    return sm.OLS(centred["y"], centred["treated"]).fit().params["treated"]


@pytest.mark.parametrize("options", [{}, CLUSTERS])
def test_fixed_effects_do_not_hide_a_spread_that_biases_the_slope(options):
    data = panel(0.5)
    with pytest.warns(marreg.FallbackWarning, match="depends? on the covariates"):
        results = fitted(data, "y ~ C(unit) + treated", "onestep", options)
    assert_allclose(results.params["treated"], within_estimate(data))


@pytest.mark.filterwarnings("error::marreg.FallbackWarning")
@pytest.mark.parametrize("options", [{}, CLUSTERS])
def test_fixed_effects_keep_the_gain_under_independent_errors(options):
    model = MARNonlinearRegression("y ~ C(unit) + treated", panel(0))
    stepped, plain = model.fit(**options), model.fit("ols", **options)
    assert stepped.bse["treated"] < 0.7 * plain.bse["treated"]
    # Hausman's test is about the one slope, not the fixed effects.
    row = stepped.diagnostics().summary_frame().loc["one-step vs least squares"]
    gap, influence = stepped.params - plain.params, stepped.influence - plain.influence
    totals = influence["treated"].groupby(np.arange(960) // (8 if options else 1)).sum() / 960
    assert row["df"] == 1
    assert row["statistic"] == pytest.approx(gap["treated"] ** 2 / (totals @ totals), rel=0.25)


def test_the_summary_says_when_skewed_errors_make_the_step_lean_on_its_premise():
    rng = np.random.default_rng(0)
    x, skewed = rng.normal(size=1000), rng.exponential(size=1000)

    def is_noted(errors, method="onestep"):
        results = fitted({"x": x, "y": x + errors}, "y ~ x", method)
        assert results._fitted.fit.theta.improved == (method == "onestep")
        return any("errors are skewed" in note for note in results.summary().notes)

    assert is_noted(skewed) and is_noted(-skewed)
    assert not is_noted(skewed, "ols") and not is_noted(rng.standard_t(3, 1000))


def test_a_spread_that_is_least_in_the_middle_is_seen():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 1000)
    data = {"x": x, "y": x + (0.5 + x**2) * (rng.exponential(size=1000) - 1)}
    with pytest.warns(marreg.FallbackWarning, match="spread depends"):
        assert_allclose(fitted(data, "y ~ x", "onestep").params, np.polyfit(x, data["y"], 1)[::-1])


@pytest.mark.parametrize("options", [{}, {"sample_weights": "w"}])
def test_the_fit_makes_the_tests_that_diagnostics_reports(monkeypatch, options):
    made, test = [], independence_tests.spread_and_shape
    monkeypatch.setattr(
        independence_tests, "spread_and_shape", lambda cases: made.append(test(cases)) or made[-1]
    )
    results = fitted(survey(600), theta_method="onestep", **options)
    reported = results.diagnostics().summary_frame().loc[["error spread", "error shape"], "pvalue"]
    assert_allclose([check.pvalue for check in made[0]], reported, rtol=1e-8)


def test_a_step_that_is_kept_in_doubt_says_so(air):
    results = fitted(air, OZONE, "onestep", start_params=OZONE_START)
    assert 1e-4 < results.diagnostics().summary_frame().loc["error spread", "pvalue"] < 0.01
    assert "diagnostics() finds" in " ".join(str(results.summary()).split())
    sound = fitted(survey(600), theta_method="onestep")
    assert "diagnostics() finds" not in " ".join(str(sound.summary()).split())


def test_the_header_names_the_estimate_that_is_shown():
    with pytest.warns(marreg.FallbackWarning):
        fallen_back = fitted(survey(15), theta_method="onestep")
    for results, name in (
        (fallen_back, "least squares"),
        (fitted(survey(600), theta_method="onestep"), "one-step"),
    ):
        for report in results.summary(), results.mean().summary(), results.diagnostics():
            (line,) = (line for line in str(report).splitlines() if "Theta:" in line)
            assert name in line
