"""Parameters by group against lmfit: python -m tests.benchmarks.grouped_curves

A four-parameter logistic with a shared bottom, and a top, an EC50 and a slope for each of 50
groups. lmfit starts within about 10% of the truth. Times are CPU seconds, the least of 3 runs,
and include building the model and the standard errors.
"""

import time
from functools import partial

import lmfit
import numpy as np
import pandas as pd

from marreg import MARNonlinearRegression
from tests.studies.common import flagged, print_table

GROUPS, ROWS = 50, 10_000
FORMULA = "y ~ bottom + (top[g] - bottom) / (1 + (ec50[g] / dose) ** slope[g])"
NAMES = ["bottom", "top", "ec50", "slope"]


def logistic(theta, g, dose):
    top, ec50, slope = theta[1:].reshape(3, GROUPS)[:, g]
    return theta[0] + (top - theta[0]) / (1 + (ec50 / dose) ** slope)


def make_problem():
    rng = np.random.default_rng(0)
    truth = np.concatenate(
        [
            [5.0],
            rng.uniform(60, 140, GROUPS),
            10 ** rng.uniform(-2, 1, GROUPS),
            rng.uniform(0.7, 2.5, GROUPS),
        ]
    )
    g, dose = np.arange(ROWS) % GROUPS, 10 ** rng.uniform(-3, 2, ROWS)
    y = logistic(truth, g, dose) + rng.normal(0, 5, ROWS)
    start = truth * np.exp(rng.normal(0, 0.1, len(truth)))
    return pd.DataFrame({"y": y, "g": g, "dose": dose}), start


def with_lmfit(data, start):
    y, g, dose = (data[name].to_numpy() for name in ("y", "g", "dose"))
    parameters = lmfit.create_params(**{f"p{k}": value for k, value in enumerate(start)})

    def residuals(values):
        return y - logistic(np.array(list(values.valuesdict().values())), g, dose)

    return lmfit.minimize(residuals, parameters).chisqr


def with_marreg(data, method, start=None):
    model = MARNonlinearRegression(FORMULA, data, param_names=NAMES, start_params=start)
    res = model.fit(method)
    assert res.converged and np.isfinite(res.bse).all()
    return res.ssr


def main():
    data, start = make_problem()
    tasks = {
        "lmfit, good starts": partial(with_lmfit, data, start),
        "least squares, the same starts": partial(with_marreg, data, "ols", start),
        "least squares, no starts": partial(with_marreg, data, "ols"),
        "one-step, no starts": partial(with_marreg, data, "onestep"),
    }
    seconds, ssr = dict.fromkeys(tasks, np.inf), {}
    for _ in range(3):
        for name, task in tasks.items():
            began = time.process_time()
            ssr[name] = task()
            seconds[name] = min(seconds[name], time.process_time() - began)
    peer = seconds["lmfit, good starts"]
    rows = [
        [name, f"{own:.2f}", flagged(f"{own / peer:.2f}", own <= peer), f"{ssr[name]:.3f}"]
        for name, own in seconds.items()
    ]
    print_table(["fit", "seconds", "against lmfit", "sum of squares"], rows)


if __name__ == "__main__":
    main()
