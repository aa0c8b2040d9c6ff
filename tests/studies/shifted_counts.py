"""Does a sensitivity analysis of overdispersed counts, at the true delta, find the true share?

Run as ``python -m tests.studies.shifted_counts RUNS``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import marreg

ROWS, DELTAS = 1000, [-1.0, 1.0]
# Each row's rate is its mean times one of these.
FRAILTIES = {
    "negative binomial": lambda rng, n: rng.gamma(0.7, 1 / 0.7, n),
    "zero-inflated Poisson": lambda rng, n: (rng.random(n) < 0.6) / 0.6,
    "lognormal rates": lambda rng, n: rng.lognormal(-0.5, 1, n),
}


def draw(frailty, rng, n):
    x = rng.normal(size=n)
    return x, np.exp(0.8 + 0.4 * x) * frailty(rng, n), rng.random(n) < special.expit(0.7 * x - 0.4)


def truth(frailty):
    _, rate, lost = draw(frailty, np.random.default_rng(0), 2_000_000)
    rates = [rate * np.exp(delta * lost) for delta in DELTAS]
    return np.array([special.pdtr(most, each).mean() for most in (0, 4) for each in rates])


def run(frailty, rng):
    x, rate, lost = draw(frailty, rng, ROWS)
    data = pd.DataFrame({"x": x, "y": np.where(lost, np.nan, rng.poisson(rate))})
    res = marreg.MARNonlinearRegression("y ~ x", data, family="poisson").fit(estimator="balanced")
    shares = res.cdf([0, 4])
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = shares.sensitivity(DELTAS, null=-1)
    return table.assign(warns=float(any(each.category is marreg.ModelWarning for each in caught)))


def main(runs):
    warnings.simplefilter("ignore", marreg.MarregWarning)
    for number, (name, frailty) in enumerate(FRAILTIES.items()):
        tables = [run(frailty, np.random.default_rng([number, k])) for k in range(runs)]
        estimate, std_err, lower, upper, warns = np.transpose(tables, (2, 0, 1))
        true = truth(frailty)
        columns = {
            "truth": true,
            "bias": estimate.mean(axis=0) - true,
            "sd": estimate.std(axis=0, ddof=1),
            "std err": std_err.mean(axis=0),
            "coverage": np.mean((lower <= true) & (true <= upper), axis=0),
        }
        title = f"{name}: warns in {warns.mean():.3f}"
        print(title, pd.DataFrame(columns, tables[0].index).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
