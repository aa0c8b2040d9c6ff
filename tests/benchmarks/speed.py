"""Speed and memory, as ratios to peers in the same run: python -m tests.benchmarks.speed [part ...]

Each time is the least of several repeats, taken in turns with the peer's.
"""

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
from tests.studies.common import flagged, print_table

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


def row(work, ours, peer, peer_name, most):
    ratio = ours / peer
    shown, target = f"{ratio:.3g}", "" if most is None else f"at most {most:g}"
    if most is not None and most < 0.1:
        shown, target = f"{1 / ratio:.0f} times faster", f"{1 / most:.0f} times faster"
    met = most is None or ratio <= most
    return [
        work,
        f"{1000 * ours:,.4g}",
        f"{peer_name}: {1000 * peer:,.4g}",
        flagged(shown, met),
        target,
    ]


def mean_with_error(data, method):
    return MARNonlinearRegression(FORMULA, data=data).fit(method).mean().std_err


def regression():
    for skewed in (False, True):
        data, errors = make_data(MILLION, skewed), "skewed" if skewed else "normal"
        onestep, ols, peer = seconds(
            lambda data=data: mean_with_error(data, "onestep"),
            lambda data=data: mean_with_error(data, "ols"),
            lambda data=data: smf.ols(FORMULA, data).fit().predict(data).mean(),
        )
        yield row(f"one-step fit and mean, {errors} errors", onestep, peer, "`ols`, `predict`", 1.5)
    yield row("least squares and mean", ols, peer, "`ols`, `predict`", 1.0)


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
    yield row("least squares and mean", *times, "delicatessen", 1 / 20)


def multiple_imputation():
    from statsmodels.imputation.mice import MICEData

    data = make_data(100_000)

    def peer():
        imputer = MICEData(data)
        return [imputer.next_sample()["y"].agg(["mean", "sem"]) for _ in range(20)]

    times = seconds(lambda: mean_with_error(data, "onestep"), peer, repeats=3)
    yield row("one-step fit and mean, n = 1e5", *times, "`MICEData`", 1 / 20)


def any_h():
    data = make_data(MILLION)
    res = MARNonlinearRegression(FORMULA, data=data).fit()
    x, y = data["x1"].to_numpy(), res.fittedvalues.to_numpy()
    cases = {
        "x1 * exp(x1 * y)": (lambda x, y: x * np.exp(x * y), 100),
        "y > x1": (lambda x, y: y > x, 1000),
        "maximum(y - x1, 0)": (lambda x, y: np.maximum(y - x, 0), 1000),
    }
    for text, (h, most) in cases.items():
        (once,) = seconds(lambda h=h: h(x, y), repeats=20)
        (on_frame,) = seconds(lambda h=h: h(data["x1"], y), repeats=20)
        expression, function = seconds(
            lambda text=text: res.functional(text).std_err,
            lambda h=h: res.functional(lambda x, y: h(x["x1"], y)).std_err,
            repeats=3,
        )
        yield row(f"`{text}` as an expression", expression, once, "h once", most)
        yield row(f"`{text}` as a function of the frame", function, on_frame, "h once", most)


def comparison():
    data = make_data(MILLION)
    model = MARNonlinearRegression(FORMULA, data=data)
    seen, design = 1.0 * model.observed, np.array(model.exog)
    (logistic,) = seconds(lambda: sm.Logit(seen, design).fit(disp=0), repeats=3)
    for text in ("x1 * exp(x1 * y)", "y > x1", "y"):
        alone, compared = np.inf, np.inf
        for _ in range(3):
            res = model.fit()  # afresh, so that nothing is cached
            alone = min(alone, *seconds(lambda r=res, h=text: r.functional(h).std_err, repeats=1))
            res = model.fit()
            compared = min(
                compared, *seconds(lambda r=res, h=text: r.functional(h).comparison(), repeats=1)
            )
        yield row(
            f"`{text}` with `comparison()`",
            compared,
            3 * alone + logistic,
            "3 estimates, `Logit`",
            1,
        )


def small_arrays():
    for skewed in (False, True):
        data, errors = make_data(100, skewed), "skewed" if skewed else "normal"
        y, design = data["y"].to_numpy(), sm.add_constant(data[["x1"]].to_numpy())
        seen = ~np.isnan(y)
        times = seconds(
            lambda y=y, design=design: MARNonlinearRegression(y, design).fit().mean().std_err,
            lambda y=y[seen], design=design[seen]: sm.OLS(y, design).fit().bse,
            repeats=300,
        )
        yield row(f"arrays, n = 100: model, fit, mean, {errors} errors", *times, "`OLS`", 10)


def distribution():
    data = make_data(MILLION)
    model = MARNonlinearRegression(FORMULA, data=data)
    cdf, quantiles, peer = seconds(
        lambda: model.fit().cdf(np.linspace(-3, 4, 100)).bse,
        lambda: model.fit().quantile(np.arange(1, 10) / 10).bse,
        lambda: smf.ols(FORMULA, data).fit(),
        repeats=3,
    )
    yield row("fit and 100-point `cdf`", cdf, peer, "`ols`", 15)
    yield row("fit and nine quantiles", quantiles, peer, "`ols`", 30)


def measure_alone(rows, groups):
    """Run in a process of its own, so that the peak memory is this work's, the data included."""
    data = make_data(rows, skewed=True)
    if groups:
        data["g"] = np.arange(rows) % groups
        (elapsed,) = seconds(
            lambda: MARNonlinearRegression(FORMULA, data=data).fit().mean(by="g").bse, repeats=1
        )
    else:
        (elapsed,) = seconds(lambda: mean_with_error(data, "onestep"), repeats=3)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))


def in_new_process(rows, groups=0):
    script = f"from tests.benchmarks.speed import measure_alone; measure_alone({rows}, {groups})"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def growth():
    (small, small_peak), (large, large_peak) = in_new_process(MILLION), in_new_process(10 * MILLION)
    yield row("one-step fit and mean, n = 1e7", large, small, "n = 1e6", 12)
    ratio = large_peak / small_peak
    peak = flagged(f"{large_peak:.2f} GB", large_peak < 4)
    yield [
        "its peak memory",
        peak,
        f"n = 1e6: {small_peak:.2f} GB",
        flagged(f"{ratio:.3g}", ratio <= 12),
        "at most 12; 4 GB",
    ]
    (_, few), (elapsed, many) = in_new_process(MILLION, 10), in_new_process(MILLION, 1000)
    work = f"peak memory of the mean in 1,000 groups ({elapsed:.1f} s)"
    yield [work, f"{many:.2f} GB", f"10 groups: {few:.2f} GB", f"{many / few:.3g}", ""]


PARTS = [
    growth,
    regression,
    stacked_equations,
    multiple_imputation,
    any_h,
    comparison,
    small_arrays,
    distribution,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = [part for part in PARTS if part.__name__ in sys.argv[1:]] or PARTS
    rows = (line for part in chosen for line in part())
    print_table(["work", "marreg (ms)", "peer (ms)", "ratio", "target"], rows)
