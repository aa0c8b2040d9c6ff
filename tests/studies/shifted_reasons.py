"""Does a sensitivity analysis by the reason for dropping out, at the true delta, find the truth?

Run as ``python -m tests.studies.shifted_reasons RUNS``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import marreg

ROWS, DELTA = 500, 1.5
ESTIMATORS = ["full", "ipw", "hajek", "balanced"]
QUANTITIES = {"mean": "y", "P(y > 1)": "y > 1"}
# The chance that a respondent has an adverse event too, as a multiple of a dropout's.
DESIGNS = {"only dropouts have the reason": 0.0, "respondents have it as often": 1.0}


def draw(design, rng, n):
    x = rng.normal(size=n)
    lost = rng.random(n) < special.expit(0.5 * x - 0.7)
    adverse = rng.random(n) < special.expit(x) * np.where(lost, 1.0, design)
    y = x + rng.normal(size=n) + DELTA * (lost & adverse)
    return pd.DataFrame({"x": x, "adverse": adverse, "y": np.where(lost, np.nan, y)}), y


def run(design, rng):
    data, _ = draw(design, rng, ROWS)
    res = marreg.MARNonlinearRegression("y ~ x", data).fit("ols", check=False)
    stacked = marreg.stack(*(res.functional(QUANTITIES, estimator=name) for name in ESTIMATORS))
    return stacked.sensitivity({"adverse": DELTA}, null=-99)


def main(runs):
    warnings.simplefilter("ignore", marreg.MarregWarning)
    for number, (name, design) in enumerate(DESIGNS.items()):
        tables = [run(design, np.random.default_rng([number, k])) for k in range(runs)]
        estimate, std_err, lower, upper = np.transpose(tables, (2, 0, 1))
        _, y = draw(design, np.random.default_rng(0), 4_000_000)
        true = np.tile([y.mean(), np.mean(y > 1)], len(ESTIMATORS))
        columns = {
            "truth": true,
            "bias": estimate.mean(axis=0) - true,
            "sd": estimate.std(axis=0, ddof=1),
            "std err": std_err.mean(axis=0),
            "coverage": np.mean((lower <= true) & (true <= upper), axis=0),
        }
        index = pd.MultiIndex.from_product([ESTIMATORS, QUANTITIES])
        print(name, pd.DataFrame(columns, index).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
