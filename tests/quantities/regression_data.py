"""A sample in which an auxiliary variable drives both the response and who responds."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.special import expit

import marreg


def sample(n=240, seed=0):
    """`whole` is y before any was hidden. `count` and `event` are hidden on the same rows."""
    rng = np.random.default_rng(seed)
    x, aux = rng.normal(size=(2, n))
    d, site = rng.integers(2, size=n), rng.permutation(n) % 6
    signal = 0.5 * d + 0.6 * x + 0.7 * aux + 0.1 * site
    whole = 8 + signal + rng.gamma(4, 0.4, n)
    seen = rng.random(n) < expit(0.9 + 0.7 * aux - 0.4 * d)
    hidden = {
        "y": whole,
        "count": rng.poisson(np.exp(0.5 + signal / 2)),
        "event": rng.random(n) < expit(signal - 0.5),
    }
    others = {"psu": np.arange(n) // 6, "w": rng.uniform(1, 3, n), "whole": whole}
    responses = {name: np.where(seen, values, np.nan) for name, values in hidden.items()}
    return pd.DataFrame({"x": x, "aux": aux, "d": d, "site": site, **others, **responses})


def fitted(data, formula="y ~ x + d + aux", fit=None, **model):
    built = marreg.MARNonlinearRegression(formula, data, **model)
    method = {} if model.get("family") else {"theta_method": "ols"}
    return built.fit(**{**method, "check": False, **(fit or {})})


def linear_programme(design, y, weights, level):
    """Weighted quantile regression, as the multipliers of its dual."""
    limits = np.column_stack([weights * (level - 1), weights * level])
    dual = linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=limits)
    return -dual.eqlin.marginals
