"""How often the search finds the minimum with parameters by group.

python -m tests.studies.grouped_starts [data sets]

Each curve is fitted with no start values, and from the true parameters. The search succeeds if
its sum of squares is no larger. Data on which even the truth leads to no minimum are left out.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from marreg import MARNonlinearRegression
from tests.studies.common import print_table

LOGISTIC = "lo + (hi[g] - lo) / (1 + (e[g] / x) ** s[g])"
DOSES, TIMES = np.geomspace(1e-3, 100, 200), np.linspace(0.05, 10, 200)
# The right side, its x, the errors' standard deviation, and the range of each parameter.
CURVES = {
    "rising logistic": (
        LOGISTIC,
        DOSES,
        5,
        {"lo": (1, 9), "hi": (60, 140), "e": (0.02, 5), "s": (0.7, 2)},
    ),
    "falling logistic": (
        LOGISTIC,
        DOSES,
        5,
        {"lo": (1, 9), "hi": (60, 140), "e": (0.02, 5), "s": (-0.7, -2)},
    ),
    "logistic, shared slope": (
        "lo[g] + (hi[g] - lo[g]) / (1 + (e[g] / x) ** s)",
        DOSES,
        3,
        {"lo": (1, 20), "hi": (50, 500), "e": (0.01, 10), "s": (1, 2)},
    ),
    "Michaelis-Menten": ("v[g] * x / (k[g] + x)", DOSES, 1, {"v": (10, 1000), "k": (0.01, 10)}),
    "peak": (
        "c + a[g] * exp(-((x - m[g]) / w) ** 2)",
        TIMES,
        0.3,
        {"c": (1, 2), "a": (3, 9), "m": (1, 9), "w": (0.6, 1)},
    ),
    "wave, own phase": (
        "a * sin(w * x + p[g])",
        TIMES,
        0.3,
        {"a": (1, 2), "w": (1, 2.5), "p": (0.1, 6)},
    ),
    "wave, own frequency": (
        "c + a[g] * sin(w[g] * x)",
        TIMES,
        0.3,
        {"c": (1, 2), "a": (1, 3), "w": (0.5, 3)},
    ),
    "absorption": (
        "a[g] * (exp(-k[g] * x) - exp(-r * x))",
        TIMES,
        0.2,
        {"a": (5, 20), "k": (0.1, 0.5), "r": (1.5, 3)},
    ),
}
SHAPES = [(3, 40), (12, 15), (12, 60), (100, 15)]  # groups, and rows in each


def simulate(curve, groups, rows, rng):
    right_side, grid, sigma, ranges = curve
    truth = {
        name: low * (high / low) ** rng.random(groups if f"{name}[g]" in right_side else None)
        for name, (low, high) in ranges.items()
    }
    g = np.repeat(np.arange(groups), rows)
    x = np.tile(grid[np.linspace(0, len(grid) - 1, rows).astype(int)], groups)
    mean = eval(right_side, {"exp": np.exp, "sin": np.sin, "g": g, "x": x, **truth})
    return pd.DataFrame({"y": rng.normal(mean, sigma), "x": x, "g": g}), truth


def least_ssr(right_side, data, **options):
    try:
        res = MARNonlinearRegression(f"y ~ {right_side}", data, **options).fit("ols")
    except ValueError:
        return np.inf
    return res.ssr if res.converged else np.inf


def cell(curve, groups, rows, count):
    rng, found = np.random.default_rng(2), []
    for _ in range(count):
        data, truth = simulate(curve, groups, rows, rng)
        if (best := least_ssr(curve[0], data, start_params=truth)) < np.inf:
            found.append(least_ssr(curve[0], data, param_names=list(truth)) <= best * (1 + 1e-6))
    return f"{sum(found)} of {len(found)}"


def main(count):
    warnings.simplefilter("ignore")
    table = (
        [name, *(cell(curve, *shape, count) for shape in SHAPES)] for name, curve in CURVES.items()
    )
    print_table(["curve", *(f"{groups} groups of {rows}" for groups, rows in SHAPES)], table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
