"""The shortcuts for long data and many groups give what the plain sums give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import marreg
from marreg.double_sum import interpolation_grid
from marreg.inference.influence import TermSum
from tests.support import fitted, survey

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 100),
    estimator=st.sampled_from(["full", "unweighted", "partial", "balanced", "complete_case"]),
    fit=st.sampled_from([{}, {"cov_type": "HC0"}, {"cov_type": "nonrobust"}, CLUSTERS]),
    weights=st.sampled_from([None, "w"]),
    options=st.sampled_from([{}, {"where": "x > -0.6"}, {"at": {"d": [0, 1]}}]),
)
def test_factored_errors_are_those_of_the_whole_matrix(seed, estimator, fit, weights, options):
    data = survey(600, seed).assign(many=np.arange(600) % 20)
    res = fitted(data, "y ~ x + d - 1", sample_weights=weights, fit={**fit, "check": False})
    if "at" in options and estimator in ("partial", "complete_case"):
        options = {}

    def tables():
        means = res.mean(by="many", estimator=estimator, **options)
        return [f.summary_frame() for f in (means, means.contrast(), marreg.stack(means, means))]

    found, original = tables(), TermSum.factored
    with pytest.MonkeyPatch.context() as patch:
        skipped = []
        patch.setattr(TermSum, "factored", lambda *given: skipped.append(original(*given)))
        for table, expected in zip(found, tables(), strict=True):
            assert_allclose(table, expected, rtol=1e-8, atol=1e-12)
    assert any(skipped)


def test_group_errors_follow_from_the_influence_values():
    data = survey(3000).assign(many=np.arange(3000) % 100, y=lambda d: d["y"] + 1e6)
    means = fitted(data, fit={"cov_type": "HC0", "check": False}).mean(by="many")
    assert_allclose(means.bse, np.sqrt((means.influence**2).sum()) / 3000, rtol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ x + d", "np.log(y) ~ x", "y ~ d", "np.round(y) ~ d + g"])
@pytest.mark.parametrize("options", [{}, {"by": "d", "estimator": "balanced"}])
def test_gini_on_the_grid_is_the_plain_double_sum(monkeypatch, formula, options):
    res = fitted(survey(700), formula, sample_weights="w", fit={"check": False})
    plain, used = res.gini(**options), []
    monkeypatch.setattr(interpolation_grid, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(interpolation_grid, "_CELLS_PER_ROW", np.inf)
    original = interpolation_grid.grid_sums
    monkeypatch.setattr(
        "marreg.fitting.laws.residual_law.grid_sums",
        lambda *given: used.append(original(*given)) or used[-1],
    )
    on_grid = res.gini(**options)
    assert np.all(np.abs(on_grid.params - plain.params) < 0.005 * plain.bse)
    assert_allclose(on_grid.bse, plain.bse, rtol=0.01)
    assert any(used) or formula == "y ~ d"  # balanced has nothing to impute there


def test_gini_of_a_long_lognormal_sample():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80_000)
    data = {"x": x, "y": np.exp(0.6 * x + 0.8 * rng.normal(size=len(x)))}
    data["y"][rng.random(len(x)) < 0.4] = np.nan
    gini = fitted(data, "np.log(y) ~ x").gini()
    assert abs(gini.estimate - (2 * stats.norm.cdf(np.sqrt(0.5)) - 1)) < 3 * gini.std_err
    assert 0 < gini.numerical_error < 0.02 * gini.std_err
