"""Data that depart from a linear model in chosen ways, and the checks of their fit."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.support import fitted


def sample(n=600, seed=0, curvature=0.0, spread=0.0, mirrored=False, odds=lambda x: x):
    rng = np.random.default_rng(seed)
    x, g = rng.uniform(-1, 1, n), rng.integers(3, size=n)
    errors = (rng.gamma(2, size=n) - 2) / 2 * np.exp(spread * x)
    y = 2 * x + curvature * x**2 + np.where(mirrored & (x > 0), -errors, errors)
    return pd.DataFrame(
        {"y": np.where(rng.random(n) < expit(odds(x)), y, np.nan), "x": x, "g": g, "complete": y}
    )


def checks(data, formula="y ~ x", *arguments, **options):
    return fitted(data, formula, *arguments, **options).diagnostics().summary_frame()
