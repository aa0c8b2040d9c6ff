"""A median with and without variance=: python -m tests.benchmarks.location_scale

A million rows, of which 30% lack a response. Times are CPU seconds, the least of 3 runs, and
include the standard error. The target is 3 times the time under "ols".
"""

import time

import numpy as np
import pandas as pd

from marreg import MARNonlinearRegression
from tests.studies.common import flagged, print_table

ROWS = 1_000_000
VARIANCES = {
    "none": None,
    "column": "v",
    "function": np.square,
    "power": "power",
    "terms": "~ x + z",
}


def make_model():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 1, ROWS), rng.normal(size=ROWS)
    mean = np.exp(1 + 2 * x + 0.2 * z)
    y = mean + 0.1 * mean**0.8 * (rng.gamma(4, size=ROWS) - 4)
    data = pd.DataFrame({"x": x, "z": z, "v": mean**1.6, "y": y})
    data.loc[rng.random(ROWS) < 0.3, "y"] = np.nan
    start = {"a": 1, "b": 1, "c": 0}
    return MARNonlinearRegression("y ~ exp(a + b*x + c*z)", data, start_params=start)


def seconds(model, variance):
    """For the median, and for the fit with it."""
    start = time.process_time()
    res = model.fit("ols" if variance is None else "wls", variance=variance, check=False)
    fitted = time.process_time()
    assert res.quantile(0.5).std_err > 0
    return time.process_time() - np.array([fitted, start])


def main():
    model = make_model()
    runs = [[seconds(model, variance) for variance in VARIANCES.values()] for _ in range(3)]
    least = np.min(runs, axis=0)
    rows = (
        [
            name,
            *(
                flagged(f"{t:.2f} ({t / base:.1f})", t <= 3 * base)
                for t, base in zip(own, least[0], strict=True)
            ),
        ]
        for name, own in zip(VARIANCES, least, strict=True)
    )
    print_table(["variance=", "median (ratio)", "with the fit (ratio)"], rows)


if __name__ == "__main__":
    main()
