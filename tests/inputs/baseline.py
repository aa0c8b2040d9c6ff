"""The clean data that awkward inputs are compared with."""

import functools

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression as Model

FORMULA = "y ~ x + k + g + flag"


def clean(rows=60, seed=0):
    """Short decimals, so that every dtype and file format holds the same values."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(0.5, 4, rows).round(2),
            "k": rng.integers(1, 5, rows),
            "g": np.resize(np.array(["b", "a", "c"], dtype=object), rows),
            "flag": rng.random(rows) < 0.5,
            "w": rng.uniform(0.5, 2, rows).round(2),
        }
    )
    y = 6 + 2 * data.x + 0.5 * data.k + (data.g == "a") + rng.normal(size=rows)
    return data.assign(y=y.round(2).mask(np.arange(rows) % 4 == 1))


def fit(formula=FORMULA, data=None, **options):
    if data is None and not options:
        return _clean_fit(formula)
    return Model(formula, data=clean() if data is None else data, **options).fit("ols")


@functools.cache
def _clean_fit(formula):
    return Model(formula, data=clean()).fit("ols")


@functools.lru_cache(maxsize=8)
def numbers(results):
    """Theta and two functionals, with their standard errors."""
    square = results.functional(lambda x, y: y**2)
    weighted = results.mean(estimator="aipw")
    parts = (results, square, weighted)
    return np.concatenate([[*part.params, *part.bse] for part in parts])


def assert_same(first, second, rtol=1e-9):
    assert_allclose(numbers(first), numbers(second), rtol=rtol)


def double_sum(results, h):
    """The unweighted fully imputed estimate; h gets imputed responses, (rows, cases)."""
    residuals = np.asarray(results.resid)
    imputed = np.asarray(results.fittedvalues)[:, None] + residuals[~np.isnan(residuals)]
    return np.mean(h(imputed))
