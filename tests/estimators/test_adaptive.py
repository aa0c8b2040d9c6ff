"""The adaptive estimator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import marreg
from marreg import MARNonlinearRegression, UnavailableError
from marreg.simulation import PaperDesign
from tests.diagnostics.misspecified import checks, sample
from tests.support import fitted, survey

HC0 = {"cov_type": "HC0"}


def documented_threshold(data):
    table = checks(data)
    if table.loc["overlap", "verdict"] == "fails":
        return 1.2
    smallest = table.loc[["mean function", "error spread", "error shape"], "pvalue"].min()
    return np.interp(np.log(smallest), np.log([0.001, 0.03]), [0, 1.2])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([0, 0.3, 0.4, 1]), st.sampled_from([1, 1, 6]))
def test_follows_the_documented_rule(seed, spread, slope):
    data = sample(300, seed, spread=spread, odds=lambda x: slope * x)
    res, threshold = fitted(data, "y ~ x", fit=HC0), documented_threshold(data)
    full, robust, adaptive = (res.cdf([0, 1], estimator=e) for e in ("full", "aipw", "adaptive"))
    reach = threshold * np.sqrt(((full.influence - robust.influence) ** 2).sum()) / len(data)
    expected = robust.params + (full.params - robust.params).clip(-reach, reach)
    np.testing.assert_allclose(adaptive.params, expected, rtol=1e-9)
    np.testing.assert_allclose(adaptive.bse, np.hypot(robust.bse, reach), rtol=1e-9)


def test_equals_aipw_when_the_model_is_refuted():
    table = fitted(sample(spread=1), "y ~ x").cdf(1).comparison()
    np.testing.assert_allclose(table.loc["adaptive"], table.loc["aipw"])


def test_keeps_most_of_the_gain_and_covers():
    design, rng = PaperDesign("linear", n=300), np.random.default_rng(0)
    runs = []
    for _ in range(150):
        data = design.generate(rng)
        res = MARNonlinearRegression(data["y"].to_numpy(), data[["x"]].to_numpy()).fit("ols")
        adaptive = res.mean(estimator="adaptive")
        runs.append([adaptive.estimate, res.mean(estimator="aipw").estimate, adaptive.std_err])
    adaptive, robust, std_err = np.transpose(runs)  # the true mean is 0
    assert np.linalg.norm(adaptive) < 0.76 * np.linalg.norm(robust)
    assert np.mean(np.abs(adaptive) < 1.96 * std_err) >= 0.95


def test_comparison_and_summary_describe_it():
    res = fitted(survey())
    adaptive = res.cdf(3.5, estimator="adaptive")
    row = res.cdf(3.5).comparison().loc["adaptive"]
    assert (row["estimate"], row["std_err"]) == pytest.approx((adaptive.estimate, adaptive.std_err))
    assert any("root mean squared error" in note for note in adaptive.summary().notes)


def test_stacking_changes_no_part():
    data = sample(curvature=1.5)
    wrong, right = fitted(data, "y ~ x"), fitted(data, "y ~ x + I(x**2)")
    parts = [wrong.cdf(1, estimator="adaptive"), right.cdf(1, estimator="adaptive"), right.mean()]
    joined = marreg.stack(*parts)
    np.testing.assert_allclose(joined.estimate, [part.estimate for part in parts])
    np.testing.assert_allclose(joined.std_err, [part.std_err for part in parts])


def test_follows_the_units_and_ignores_equal_weights():
    data = sample(300, spread=0.35)
    plain = fitted(data, "y ~ x").std(estimator="adaptive")
    changed = data.assign(y=1e6 * (5 - data["y"]), w=7.0)
    scaled = fitted(changed, "y ~ x", sample_weights="w").std(estimator="adaptive")
    expected = (1e6 * plain.estimate, 1e6 * plain.std_err)
    assert (scaled.estimate, scaled.std_err) == pytest.approx(expected, rel=1e-5)


def test_is_unavailable_with_aipw():
    with pytest.raises(UnavailableError, match="separate"):
        fitted(sample(odds=lambda x: 1e9 * x), "y ~ x").mean(estimator="adaptive")
    with pytest.raises(UnavailableError, match="at="):
        fitted(sample(), "y ~ x").mean(estimator="adaptive", at={"x": 0})
