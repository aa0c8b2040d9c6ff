"""Simulated trials in long form, which the tests, studies and benchmarks share."""

import numpy as np
import pandas as pd
from scipy.special import expit

from marreg import MARLongitudinalRegression

ARMS = {"arm": ["control", "drug"]}
CONTROL = {"arm": "control"}


def attendance(base, y, rng, chance, gaps=0.0):
    """Who is seen when. `chance` gives that of staying, from the last response that was seen."""
    seen, there, last = np.empty(y.shape, bool), True, base
    for visit in range(y.shape[1]):
        there = there & (rng.random(len(y)) < chance(last))
        seen[:, visit] = there & (rng.random(len(y)) >= gaps)
        last = np.where(seen[:, visit], y[:, visit], last)
    return seen


def long_form(subjects, y, seen=True):
    """`subjects` is a dict of baseline columns. The visits are the weeks 2, 4, ..."""
    n, visits = y.shape
    columns = {name: np.repeat(values, visits) for name, values in subjects.items()}
    week, responses = np.tile(2 * np.arange(1, visits + 1), n), np.where(seen, y, np.nan).ravel()
    return pd.DataFrame(
        {"id": np.repeat(np.arange(n), visits), "week": week, **columns, "y": responses}
    )


def trial(n=120, visits=3, seed=0, *, effect=1.0, gaps=0.0, staying=2.0):
    """An autoregression with skewed errors. `staying` is the typical log odds of that."""
    rng = np.random.default_rng(seed)
    treated, base = np.arange(n) % 2, rng.normal(size=n)
    errors, y, last = (rng.gamma(6, size=(n, visits)) - 6) / 3, np.empty((n, visits)), base
    for visit in range(visits):
        last = y[:, visit] = 0.7 * last + 0.2 * base + errors[:, visit]
    y += effect * np.outer(treated, np.arange(1, visits + 1) / visits)
    subjects = {
        "arm": np.array(ARMS["arm"])[treated],
        "base": base,
        "sex": rng.choice(["f", "m"], n),
        "site": rng.integers(35, size=n),
        "w": rng.integers(1, 4, n),
    }
    seen = attendance(base, y, rng, lambda last: expit(staying + 0.7 * last), gaps)
    return long_form(subjects, y, seen)


def fitted(data, formula="y ~ arm + base", fit=None, **options):
    model = MARLongitudinalRegression(formula, data, subject="id", visit="week", **options)
    return model.fit(**{"check": False} | (fit or {}))


def with_gaps():
    """150 subjects at four visits, with a fifth of the responses missing in gaps, and dropout."""
    rng = np.random.RandomState(5)  # whose stream is frozen, as R's figures need
    arm, base = np.arange(150) % 2, rng.normal(size=150)
    y = (
        rng.normal(size=(150, 4)).cumsum(axis=1)
        + np.outer(arm, [0.2, 0.4, 0.6, 0.8])
        + base[:, None]
    )
    return long_form(
        {"arm": arm, "base": base}, y, attendance(base, y, rng, lambda v: expit(3 + v / 2), 0.2)
    )


def clustered_rows(kind, seed=0, n=100):
    """Data for the plain model, with `n` clusters in "id" whose rows are numbered in "week"."""
    rng = np.random.default_rng(seed)
    size = {"cluster trial": 12, "sorted cluster trial": 12, "households": 6}.get(kind, 4)
    arm, base = np.arange(n) % 2, rng.normal(size=n)
    shared = 0.0 if kind == "dropout, independent responses" else 1.0
    y = (arm + base + shared * rng.normal(size=n))[:, None] + rng.normal(size=(n, size))
    chances = {
        "dropout by the last response": lambda last: expit(2 + 0.7 * last),
        "dropout, opposite in the arms": lambda last: expit(2 + (arm - 0.5) * (last - arm)),
        "dropout by the baseline": lambda last: expit(2 + 0.7 * base),
    }
    if kind.startswith("dropout"):
        chance = chances.get(kind, lambda last: expit(1.7))
        seen = attendance(base, y, rng, chance, 0.1 * (kind == "dropout with gaps"))
    elif kind == "households":  # the later members are children, who respond less often
        seen = rng.random(y.shape) < np.linspace(0.95, 0.2, size)
    else:
        seen = rng.random(y.shape) < expit(1.2 + 0.5 * base)[:, None]
    data = long_form({"arm": arm, "base": base}, y, seen)
    if kind == "households":
        return data[data["week"] <= 2 * np.repeat(rng.integers(1, size + 1, n), size)]
    return data.sort_values(["id", "y"]) if kind.startswith("sorted") else data
