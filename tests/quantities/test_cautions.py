"""A result warns, once and when it is made, wherever its summary would caution."""

import warnings

import numpy as np
import pandas as pd
import pytest

import marreg
from marreg.simulation import monte_carlo
from tests.support import fitted


def sample(n=600, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=n), "e": rng.normal(size=n)})
    return frame.assign(g=rng.integers(3, size=n), seen=rng.random(n) < 0.6)


def results(response, n=600, **fit):
    data = sample(n)
    return fitted(data.assign(y=response(data).where(data["seen"])), "y ~ x", fit=fit)


def model_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [w for w in caught if w.category is marreg.ModelWarning]


@pytest.mark.parametrize("n", [600, 50_000])
@pytest.mark.parametrize(
    ("response", "options", "cause"),
    [
        (lambda d: d.x + d.x**2 + d.e, {}, "mean function misses a pattern"),
        (lambda d: d.x + np.exp(d.x / 2) * d.e, {}, "spread depends on the covariates"),
        (lambda d: d.x + d.g + d.e, {"by": "g"}, "groups of by= or where= differ"),
        (lambda d: d.x + d.g + d.e, {"where": "g == 2"}, "groups of by= or where= differ"),
        (lambda d: d.x + (1 + 2 * d.g) * d.e, {"by": "g"}, "spread differs between the groups"),
        (lambda d: np.exp(d.x / 2 + d.e), {}, "imputed responses lie below"),
        (lambda d: np.maximum(d.x / 2 + d.e, 0), {}, "heaped at 0"),
        (lambda d: (d.x / 2 + d.e) * (d.g > 0), {}, "heaped at 0"),
    ],
)
def test_the_call_warns_once_of_what_the_summary_says(response, options, cause, n):
    res = results(response, n)
    share, (warning,) = model_warnings(lambda: res.cdf(0.5, **options))
    text = str(warning.message)
    assert cause in text and text.endswith(' report estimator="balanced".')
    assert warning.filename == __file__
    summary, again = model_warnings(share.summary)
    assert summary.notes[0] == text and not again
    assert not model_warnings(lambda: marreg.stack(share, share).transform(lambda p: p.sum()))[1]
    assert not model_warnings(lambda: res.cdf(0.5, estimator="balanced", **options))[1]


def test_a_right_model_raises_nothing():
    res = results(lambda d: d.x + d.e)
    for make in (res.mean, res.std, lambda: res.quantile(0.9, by="g")):
        summary, caught = model_warnings(lambda make=make: make().summary())
        assert not caught and not [note for note in summary.notes if "Caution" in note]
    assert res.mean().summary().notes == []


def test_omitted_groups_warn_with_nothing_missing(reference_data):
    schools = pd.read_csv(reference_data / "survey" / "apistrat.csv")
    res = fitted(schools, "api00 ~ ell + meals")
    with pytest.warns(marreg.ModelWarning, match="groups of by="):
        res.mean(by="stype")
    plain = schools.groupby("stype")["api00"].mean()
    np.testing.assert_allclose(res.mean(by="stype", estimator="balanced").estimate, plain)


def test_loops_skip_the_checks():
    def wrong(data):
        return data.x**2 + data.e

    assert not model_warnings(lambda: results(wrong, check=False).cdf(0).summary())[1]
    study = monte_carlo(lambda rng: None, lambda _: results(wrong).cdf(0), 0.3, reps=2, rng=0)
    assert "ModelWarning" not in study.warnings
    with pytest.raises(TypeError, match="True or False"):
        results(wrong, check="no")


def test_many_quantities_are_compared_in_a_row_each():
    quantiles = results(lambda d: d.x + d.e).quantile([0.2, 0.4, 0.6, 0.8])
    grid, table = quantiles.summary().grids[1], quantiles.comparison()["estimate"].unstack()
    assert grid.header[1:] == ["full", "partial", "ipw", "complete_case", "balanced"]
    printed = np.array([row[1:] for row in grid.rows], dtype=float)
    np.testing.assert_allclose(printed, table[grid.header[1:]], rtol=1e-3)


def test_a_few_rows_beyond_a_small_sample_raise_nothing():
    """They warn once their share passes one over the root of the number of complete cases."""
    data = sample(80)
    for beyond, warns in ((7, False), (16, True)):
        y = (data["x"] + data["e"]).where(data["x"].rank() > beyond)
        res = fitted(data.assign(y=y), "y ~ x")
        assert res.diagnostics().summary_frame().loc["extrapolation", "verdict"] == "fails"
        assert bool(model_warnings(res.mean)[1]) == warns


@pytest.mark.parametrize(("groups", "is_compared"), [(100, True), (101, False)])
def test_a_failed_check_warns_without_balancing_very_many_groups(groups, is_compared):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 3000)
    y = np.where(rng.random(3000) < 0.7, x**2 + rng.normal(size=3000), np.nan)
    res = fitted(pd.DataFrame({"x": x, "y": y, "g": np.arange(3000) % groups}), "y ~ x")
    with pytest.warns(marreg.ModelWarning, match="misses a pattern"):
        (leaf,) = res.mean(by="g")._labelled.quantity.leaves
    assert ("balanced" in leaf.known) == is_compared
