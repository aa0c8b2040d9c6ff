"""What 80 replicate weights cost on 100,000 rows: python -m tests.benchmarks.replicate_weights

Each analysis builds the model, fits it, and takes a mean with its standard error.
"""

import warnings
from functools import partial

import numpy as np
from scipy.linalg import hadamard

from marreg import MARNonlinearRegression
from tests.benchmarks.speed import FORMULA, make_data, row, seconds
from tests.studies.common import print_table

ROWS, REPLICATES = 100_000, 80


def analysis(data, method, estimator, **options):
    res = MARNonlinearRegression(FORMULA, data=data, sample_weights="w").fit(method, **options)
    return res.mean(estimator=estimator).std_err


def main():
    rng = np.random.default_rng(1)
    data = make_data(ROWS, skewed=True).assign(w=rng.uniform(50, 150, ROWS))
    signs = hadamard(128)[rng.integers(1, 128, ROWS), :REPLICATES] * rng.choice([-1, 1], (ROWS, 1))
    weights = data[["w"]].to_numpy() * (1 + signs / 2)
    design = {"replicate_weights": weights, "method": "fay", "rho": 0.5}
    rows = []
    for method, estimator in [("onestep", "full"), ("ols", "full"), ("onestep", "balanced")]:
        plain = partial(analysis, data, method, estimator)
        times = seconds(partial(plain, cov_type="survey", cov_kwds=design), plain, repeats=2)
        rows.append(row(f"{method}, {estimator}", *times, "without them"))
    print_table(["analysis", "ms", "beside, ms", "ratio"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
