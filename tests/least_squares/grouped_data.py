"""Data and models whose parameters have a value for each level of a column."""

import numpy as np
import pandas as pd

from marreg import MARNonlinearRegression

FORMULA = "rate ~ Vm[state] * conc / (K[state] + conc)"
START = {"Vm": 180, "K": 0.1}
LOGISTIC = "y ~ low + (high[g] - low) / (1 + (ec50[g] / x) ** slope[g])"


def enzyme(n=160):
    rng = np.random.default_rng(0)
    conc, on = 10 ** rng.uniform(-2, 0, n), np.arange(n) % 2 == 0
    rate = np.where(on, 210, 160) * conc / (np.where(on, 0.07, 0.05) + conc)
    rate += 4 * (rng.gamma(2, size=n) - 2)
    rate[rng.random(n) < 0.2] = np.nan
    return pd.DataFrame({"rate": rate, "conc": conc, "state": np.where(on, "on", "off")})


def model(data=None, formula=FORMULA, **options):
    options = options or {"start_params": START}
    return MARNonlinearRegression(formula, enzyme() if data is None else data, **options)


def doses(groups, rows, sign):
    rng = np.random.default_rng(1)
    truth = {
        "low": 5.0,
        "high": rng.uniform(60, 140, groups),
        "ec50": 10 ** rng.uniform(-2, 1, groups),
        "slope": sign * rng.uniform(0.7, 2.5, groups),
    }
    g = np.repeat(np.arange(groups), rows)
    x = np.tile([0, *np.geomspace(1e-3, 100, rows - 1)], groups)
    with np.errstate(divide="ignore"):
        mean = 5 + (truth["high"][g] - 5) / (1 + (truth["ec50"][g] / x) ** truth["slope"][g])
    return pd.DataFrame({"y": rng.normal(mean, 5), "x": x, "g": g}), truth
