"""Under clustering, the balanced estimator counts clusters and not their rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import marreg
from marreg.fitting.balancing import CovariateColumns, balance
from tests.support import fitted

ARMS, CLUSTERS = {"t": [0, 1]}, {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def trial(seed, clusters=60):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(clusters), 20)
    data = pd.DataFrame({"g": g, "t": g % 2, "z": rng.uniform(size=clusters)[g]})
    data["x"] = rng.uniform(size=len(g))
    y = data["t"] + data["z"] + rng.normal(size=clusters)[g] + rng.normal(size=len(g))
    return data.assign(y=y.where(rng.random(len(g)) < 0.8))


def effect(data, formula="y ~ t + z", **fit):
    return fitted(data, formula, fit=fit).mean(at=ARMS, estimator="balanced").contrast()


def test_residuals_are_those_of_the_fit_without_the_cluster():
    data = trial(0)
    g, donors = data["g"].to_numpy(), (data["y"].notna() & (data["t"] == 1)).to_numpy()
    columns, y = CovariateColumns(data[["z"]].to_numpy(), [g % 7]), data["y"].to_numpy()[donors]
    solution = balance(columns, donors, np.ones(len(g), bool), None, y, g)
    smoother, pattern = solution.smoother, solution.pattern(y[:, None])
    terms, weights = smoother.donors.times(np.eye(len(smoother.inverse))), smoother.weights
    for cluster in (1, 31):
        own = g[donors] == cluster
        gram = np.linalg.inv(smoother.inverse) - (terms[own].T * weights[own]) @ terms[own]
        fit = terms[own] @ np.linalg.solve(gram, (weights * y * ~own) @ terms)
        assert_allclose(pattern.left_out[own].mean(), np.mean(y[own] - fit))


@pytest.mark.filterwarnings("error::marreg.OverlapWarning")
def test_a_randomised_trial_overlaps_and_has_the_error_of_its_clusters_means():
    ratios = []
    for seed in range(8):
        data = trial(seed)
        means = fitted(data.groupby("g").mean(), "y ~ t + z")
        ratios.append(effect(data, **CLUSTERS).std_err / means.bse["t"])
    assert 0.95 < np.mean(ratios) < 1.25
    with pytest.warns(marreg.OverlapWarning):
        assert effect(data).estimate == pytest.approx(effect(data, **CLUSTERS).estimate)


@pytest.mark.parametrize(("column", "clusters"), [("x", 12), ("z", 120)])
def test_a_true_gap_is_still_found(column, clusters):
    data = trial(0, clusters)
    data["y"] = data["y"].mask((data["t"] == 1) & (data[column] > 0.6))
    with pytest.warns(marreg.OverlapWarning, match="No respondent resembles"):
        effect(data, f"y ~ t + {column}", **CLUSTERS)
