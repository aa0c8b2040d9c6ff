"""A stratified sample, its fit and its jackknife weights."""

import numpy as np

from tests.support import fitted, survey

STRATIFIED = {"strata": "s", "psu": "p"}


def sample(n=240, seed=0, missing=True, per_stratum=3):
    """Four strata, with PSUs numbered within them."""
    rows = np.arange(n)
    return survey(n, seed, missing).assign(s=rows % 4, p=rows // 4 % per_stratum, N=5 + rows % 4)


def by_design(data, design, formula="y ~ x + d", theta_method="ols", **options):
    fit = {"cov_type": "survey", "cov_kwds": design, "check": False}
    return fitted(data, formula, theta_method, fit, **{"sample_weights": "w", **options})


def jackknife(data):
    unit, left_out = (3 * data["s"] + data["p"]).to_numpy()[:, None], np.arange(12)
    factors = np.where(unit // 3 == left_out // 3, 1.5 * (unit != left_out), 1.0)
    return {"replicate_weights": data[["w"]].to_numpy() * factors, "scale": 2 / 3}
