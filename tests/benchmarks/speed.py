"""Speed and memory, as ratios to peers in the same run: python -m tests.benchmarks.speed [part ...]

Each time is the least of several repeats, taken in turns with the peer's.
"""

import itertools
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

from marreg import MARNonlinearRegression
from tests.studies.common import print_table

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = "y ~ " + " + ".join(COVARIATES)
MILLION = 1_000_000


def make_data(rows, skewed=False):
    """Half of the responses are missing. Skewed errors make the one-step do all its work."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.uniform(-1, 1, rows) for name in COVARIATES})
    errors = (rng.gamma(3, size=rows) - 3) / 3**0.5 if skewed else rng.normal(size=rows)
    y = 0.5 + data["x1"] - data["x2"] / 2 + data["x3"] / 4 + errors
    data["y"] = y.where(rng.random(rows) < expit(data["x1"]))
    return data


def seconds(*tasks, repeats=5):
    best = [np.inf] * len(tasks)
    for _ in range(repeats):
        for position, task in enumerate(tasks):
            start = time.perf_counter()
            task()
            best[position] = min(best[position], time.perf_counter() - start)
    return best


def row(work, ours, peer, peer_name):
    ratio = ours / peer
    shown = f"{ratio:.3g}" if ratio > 0.1 else f"1/{1 / ratio:.0f}"
    return [work, f"{1000 * ours:,.4g}", f"{peer_name}: {1000 * peer:,.4g}", shown]


def mean_with_error(data, method):
    return MARNonlinearRegression(FORMULA, data=data).fit(method).mean().std_err


def against_regression(data, tasks, repeats):
    """Each task starts from the frame and fits with the default checks."""

    def timed(task):
        return lambda: task(MARNonlinearRegression(FORMULA, data=data))

    def peer():
        return smf.ols(FORMULA, data).fit().predict(data).mean()

    for work, task in tasks.items():
        yield row(work, *seconds(timed(task), peer, repeats=repeats), "`ols`, `predict`")


def regression():
    def mean(model):
        return model.fit().mean().std_err

    yield from against_regression(make_data(MILLION), {"the mean, normal errors": mean}, 5)
    tasks = {
        "the mean": mean,
        "the mean, by least squares": lambda model: model.fit("ols").mean().std_err,
        "the balanced mean": lambda model: model.fit().mean(estimator="balanced").std_err,
    }
    yield from against_regression(make_data(MILLION, skewed=True), tasks, 5)


def whole_analysis():
    data, rng = make_data(MILLION, skewed=True), np.random.default_rng(1)
    few, many, most = (rng.integers(count, size=MILLION) for count in (50, 1000, 10_000))
    tasks = {
        "1,000 group means": lambda model: model.fit().mean(by=many).bse,
        "10,000 group means": lambda model: model.fit().mean(by=most).bse,
        "the summary of the mean": lambda model: str(model.fit().mean().summary()),
        "the summary of the median": lambda model: str(model.fit().quantile(0.5).summary()),
        "the summary of 50 group means": lambda model: str(model.fit().mean(by=few).summary()),
        "the summary of the Gini coefficient": lambda model: str(model.fit().gini().summary()),
        "a 100-point `cdf`": lambda model: model.fit().cdf(np.linspace(-3, 4, 100)).bse,
        "nine quantiles": lambda model: model.fit().quantile(np.arange(1, 10) / 10).bse,
    }
    yield from against_regression(data, tasks, 3)


def stacked_equations():
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_regression

    data = make_data(MILLION)

    def peer():
        design, seen = sm.add_constant(data[COVARIATES].to_numpy()), data["y"].notna().to_numpy()
        y = data["y"].fillna(0).to_numpy()

        def equations(theta):
            slopes = ee_regression(theta[1:], X=design, y=y, model="linear") * seen
            return np.vstack([design @ theta[1:] - theta[0], slopes])

        estimator = MEstimator(equations, init=[0.0] * 7)
        estimator.estimate()
        return np.sqrt(estimator.variance[0, 0])

    times = seconds(lambda: mean_with_error(data, "ols"), peer, repeats=3)
    yield row("the mean, by least squares", *times, "delicatessen")


def multiple_imputation():
    from statsmodels.imputation.mice import MICEData

    data = make_data(100_000)

    def peer():
        imputer = MICEData(data)
        return [imputer.next_sample()["y"].agg(["mean", "sem"]) for _ in range(20)]

    times = seconds(lambda: mean_with_error(data, "onestep"), peer, repeats=3)
    yield row("the mean, n = 1e5", *times, "`MICEData`")


def any_h():
    data = make_data(MILLION)
    res = MARNonlinearRegression(FORMULA, data=data).fit(check=False)
    x, y = data["x1"].to_numpy(), res.fittedvalues.to_numpy()
    cases = {
        "x1 * exp(x1 * y)": lambda x, y: x * np.exp(x * y),
        "y > x1": lambda x, y: y > x,
        "maximum(y - x1, 0)": lambda x, y: np.maximum(y - x, 0),
    }
    for text, h in cases.items():
        (once,) = seconds(lambda h=h: h(x, y), repeats=20)
        (on_frame,) = seconds(lambda h=h: h(data["x1"], y), repeats=20)
        expression, function = seconds(
            lambda text=text: res.functional(text).std_err,
            lambda h=h: res.functional(lambda x, y: h(x["x1"], y)).std_err,
            repeats=3,
        )
        yield row(f"`{text}` as an expression", expression, once, "h once")
        yield row(f"`{text}` as a function of the frame", function, on_frame, "h once")


def small_arrays():
    for skewed, check in itertools.product((False, True), repeat=2):
        data, errors = make_data(100, skewed), "skewed" if skewed else "normal"
        y, design = data["y"].to_numpy(), sm.add_constant(data[["x1"]].to_numpy())
        seen = ~np.isnan(y)

        def ours(y=y, design=design, check=check):
            return MARNonlinearRegression(y, design).fit(check=check).mean().std_err

        times = seconds(ours, lambda y=y[seen], x=design[seen]: sm.OLS(y, x).fit().bse, repeats=300)
        yield row(f"arrays, n = 100: the mean, {errors} errors, `check={check}`", *times, "`OLS`")


def measure_alone(rows, estimator):
    """Run in a process of its own, so that the peak memory is this work's, the data included."""
    data = make_data(rows, skewed=True)
    (elapsed,) = seconds(
        lambda: MARNonlinearRegression(FORMULA, data=data).fit().mean(estimator=estimator).std_err,
        repeats=2,
    )
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))


def in_new_process(*arguments):
    script = f"from tests.benchmarks.speed import measure_alone; measure_alone{arguments!r}"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def growth():
    for estimator, name in (("full", "the mean"), ("balanced", "the balanced mean")):
        (small, low), (large, high) = (
            in_new_process(n, estimator) for n in (MILLION, 10 * MILLION)
        )
        yield row(f"{name}, n = 1e7", large, small, "n = 1e6")
        yield ["its peak memory", f"{high:.2f} GB", f"n = 1e6: {low:.2f} GB", f"{high / low:.3g}"]


PARTS = [
    growth,
    regression,
    whole_analysis,
    any_h,
    small_arrays,
    stacked_equations,
    multiple_imputation,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [part for part in PARTS if part.__name__ in sys.argv[1:]] or PARTS
    rows = (line for part in chosen for line in part())
    print_table(["work", "marreg (ms)", "peer (ms)", "ratio"], rows)
