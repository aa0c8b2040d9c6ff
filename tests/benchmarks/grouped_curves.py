"""Parameters by group: python -m tests.benchmarks.grouped_curves [many | lmfit]

many: Michaelis-Menten curves of 8 rows, with two parameters each. With a shared third, 2,000 may
take 15 times as long as 200. Without it, 2,000 may take as long as a loop over scipy's curve_fit.

lmfit: a four-parameter logistic with a shared bottom, and a top, an EC50 and a slope for each of 50
groups. lmfit starts within about 10% of the truth. Times are CPU seconds, the least of 3 runs,
and include building the model and the standard errors.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

from marreg import MARNonlinearRegression
from tests.least_squares.many_curves import OWN, SHARED, STARTS, screen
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
    import lmfit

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


def timed(tasks):
    """The least time of each, and what each returns."""
    seconds, results = dict.fromkeys(tasks, np.inf), {}
    for _ in range(3):
        for name, task in tasks.items():
            began = time.process_time()
            results[name] = task()
            seconds[name] = min(seconds[name], time.process_time() - began)
    return seconds, results


def fitted(data, formula=SHARED, method="ols", **options):
    options = options or {"start_params": STARTS[formula]}
    res = MARNonlinearRegression(formula, data, **options).fit(method)
    assert res.converged and np.isfinite(res.bse).all()
    return res


def with_power(data):
    res = MARNonlinearRegression(SHARED, data, start_params=STARTS[SHARED])
    res = res.fit("wls", variance="power")
    assert res.converged and np.isfinite(res.bse).all()


def analysis(data):
    res = fitted(data, method=None)
    res.summary().as_text()
    res.get_prediction()
    return res.mean().std_err, res.mean(by="g").std_err


def one_by_one(data):
    """From plain arrays, which spares the loop pandas' time."""
    doses, responses = (data[name].to_numpy().reshape(-1, 8) for name in ("c", "y"))
    start = list(STARTS[OWN].values())
    return [
        curve_fit(lambda c, top, half: top * c / (half + c), *rows, start)
        for rows in zip(doses, responses, strict=True)
    ]


def many_curves():
    warnings.simplefilter("ignore")
    jobs = {
        "least squares": (fitted, {}),
        "least squares, no starts": (partial(fitted, param_names=list(STARTS[SHARED])), {}),
        'variance="power"': (with_power, {}),
        "the default, on 16 rows each": (partial(fitted, method=None), {"rows": 16}),
        "the default, its summary, predictions, mean and group means": (analysis, {"missing": 0.1}),
    }
    rows = []
    for name, (job, options) in jobs.items():
        tasks = {size: partial(job, screen(size, base=5, **options)) for size in (200, 2000)}
        few, many = timed(tasks)[0].values()
        rows.append(
            [name, f"{few:.3f}", f"{many:.3f}", flagged(f"{many / few:.1f}", many <= 15 * few)]
        )
    print_table(["with a shared parameter", "200 curves", "2,000 curves", "ratio"], rows)
    rows = []
    for size in (200, 2000):
        data = screen(size)
        tasks = {"own": partial(fitted, data, OWN), "loop": partial(one_by_one, data)}
        own, loop = timed(tasks)[0].values()
        rows.append(
            [
                f"{size:,}",
                f"{own:.3f}",
                f"{loop:.3f}",
                flagged(f"{own / loop:.2f}", own <= loop or size < 2000),
            ]
        )
    print_table(["curves with none", "marreg", "curve_fit", "ratio"], rows)


def against_lmfit():
    data, start = make_problem()
    tasks = {
        "lmfit, good starts": partial(with_lmfit, data, start),
        "least squares, the same starts": partial(with_marreg, data, "ols", start),
        "least squares, no starts": partial(with_marreg, data, "ols"),
        "one-step, no starts": partial(with_marreg, data, "onestep"),
    }
    seconds, ssr = timed(tasks)
    peer = seconds["lmfit, good starts"]
    rows = [
        [name, f"{own:.2f}", flagged(f"{own / peer:.2f}", own <= peer), f"{ssr[name]:.3f}"]
        for name, own in seconds.items()
    ]
    print_table(["fit", "seconds", "against lmfit", "sum of squares"], rows)


if __name__ == "__main__":
    parts = {"many": many_curves, "lmfit": against_lmfit}
    for part in sys.argv[1:] or parts:
        parts[part]()
