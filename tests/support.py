"""Data and fits that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from marreg import MARNonlinearRegression

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
OZONE = "Ozone ~ exp(a + b*Temp + c*Wind)"
OZONE_START = {"a": 1, "b": 0.04, "c": -0.05}
ESTIMATORS = [
    "full",
    "unweighted",
    "partial",
    "partial_unweighted",
    "ipw",
    "hajek",
    "aipw",
    "complete_case",
]


def survey(n=200, seed=0, missing=True):
    """y = 3 + x + d/2 + skewed error, with groups g, weights w and clusters c."""
    rng = np.random.default_rng(seed)
    x, d = rng.uniform(-1, 1, n), rng.integers(2, size=n)
    y = 3 + x + d / 2 + (rng.gamma(4, size=n) - 4) / 3
    seen = rng.random(n) < (expit(0.7 + x) if missing else 1)
    return pd.DataFrame(
        {
            "y": np.where(seen, y, np.nan),
            "x": x,
            "d": d,
            "g": rng.choice(["a", "b", "c"], n),
            "w": rng.integers(1, 4, n),
            "c": rng.integers(40, size=n),
        }
    )


def fitted(data, formula="y ~ x + d", theta_method="ols", fit=None, **options):
    return MARNonlinearRegression(formula, data=data, **options).fit(theta_method, **(fit or {}))


def events(n=300, seed=0):
    """The rows of `survey`, with a yes/no response b and a count k in the place of y."""
    data, rng = survey(n, seed), np.random.default_rng([seed, 1])
    b = rng.random(n) < expit(data.x + 0.6 * data.d - 0.8)
    k = rng.poisson(np.exp(0.5 + 0.7 * data.x + 0.4 * data.d))
    seen = data.pop("y").notna()
    return data.assign(b=np.where(seen, b, np.nan), k=np.where(seen, k, np.nan))
