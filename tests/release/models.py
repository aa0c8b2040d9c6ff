"""A model of every kind that can be saved. Saved files import from here: keep the names."""

import numpy as np
import pandas as pd
from scipy.special import expit

import marreg
from marreg import MARNonlinearRegression


def growth(params, exog):
    return params[0] * np.exp(params[1] * exog[:, 0]) + params[2] * exog[:, 1]


def growth_gradient(params, exog):
    curve = np.exp(params[1] * exog[:, 0])
    return np.column_stack([curve, params[0] * exog[:, 0] * curve, exog[:, 1]])


def saturation(x, top=5.0, half=1.0):
    return top * x / (half + x)


class Power(MARNonlinearRegression):
    def __init__(self, *args, offset, **options):
        super().__init__(*args, **options)
        self.offset = offset

    def _predict(self, params):
        return params[0] * (self.exog[:, 0] + self.offset) ** params[1]


def sample(n=150):
    """From the legacy generator, whose stream NumPy never changes."""
    rng = np.random.RandomState(20)
    x, d = rng.uniform(-1, 1, n), rng.randint(2, size=n)
    y = 3 * np.exp(0.4 * x) + d / 2 + (rng.gamma(2, size=n) - 2) / 4
    chance = expit(1.2 + x)
    cluster = np.arange(n) % 30
    seen = (rng.uniform(size=n) < chance) | (np.arange(n) < 30)  # every cluster responds
    columns = {
        "y": np.where(seen, y, np.nan),
        "coded": np.where(seen, y, -99),
        "seen": seen,
        "x": x,
        "dose": 2 * x + 2.1,
        "d": d,
        "g": rng.choice(["a", "b", "c"], n),
        "w": rng.uniform(1, 4, n),
        "c": cluster,
        "chance": chance,
        "gappy": np.where(np.arange(n) % 17 == 5, np.nan, x),
    }
    return pd.DataFrame(columns, index=np.arange(n) + 100)


def fits():
    data, model = sample(), MARNonlinearRegression
    arrays, start = (data["y"].to_numpy(), data[["x", "d"]].to_numpy()), [2.0, 0.3, 0.0]
    nonlinear = "y ~ a * exp(b * x) + k * d"
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    return {
        "formula": model("y ~ bs(x, df=4) + d + g", data=data).fit(),
        "logarithm": model.from_formula("np.log(y) ~ x + d", data, subset=data.x > -0.9).fit("ols"),
        "nonlinear": model(nonlinear, data=data, start_params={"a": 2, "b": 0, "k": 0}).fit(),
        "searched": model(
            nonlinear, data=data, param_names=["a", "b", "k"], bounds={"a": (0, None)}
        ).fit("ols", cov_type="nonrobust"),
        "callable": model(*arrays, func=growth, jac=growth_gradient, start_params=start).fit(),
        "curve": model(data["y"], data["dose"], func=marreg.curve(saturation)).fit("ols"),
        "subclass": Power(*arrays, offset=3.0, start_params=[1.0, 1.0]).fit("ols", cov_type="HC0"),
        "weights": model("y ~ x + d", data=data, sample_weights="w", propensity="x").fit(),
        "clusters": model("y ~ x + d", data=data, sample_weights="w").fit("ols", **clusters),
        "wls": model("y ~ gappy + d", data=data, missing="drop", propensity=data["chance"]).fit(
            "wls", variance="w"
        ),
        "fixed": model("coded ~ x + d", data=data, observed="seen").fit(
            "fixed", start_params=[3.1, 1.2, 0.5]
        ),
    }
