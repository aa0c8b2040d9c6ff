"""Simulated screens with many curves, and the same fits with the block structure ignored."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd

from marreg.least_squares import grouped_curve

OWN = "y ~ Vm[g] * c / (K[g] + c)"
SHARED = "y ~ base + Vm[g] * c / (K[g] + c)"
STARTS = {OWN: {"Vm": 200, "K": 0.1}, SHARED: {"base": 1, "Vm": 200, "K": 0.1}}


def screen(groups, rows=8, *, base=0.0, missing=0.0, skewed=False, seed=0):
    """Michaelis-Menten curves, with weights `w` and a `day` that crosses the groups."""
    rng = np.random.default_rng(seed)
    g, c = np.repeat(np.arange(groups), rows), np.tile(np.geomspace(0.02, 4, rows), groups)
    top, half = rng.uniform(150, 250, groups), rng.uniform(0.05, 0.3, groups)
    errors = rng.gamma(2, size=len(g)) - 2 if skewed else rng.normal(size=len(g))
    y = base + top[g] * c / (half[g] + c) + 3 * errors
    y[rng.random(len(g)) < missing] = np.nan
    w, day = rng.uniform(1, 3, len(g)), rng.integers(40, size=len(g))
    return pd.DataFrame({"y": y, "c": c, "g": g, "w": w, "day": day})


@contextmanager
def without_blocks():
    with mock.patch.object(grouped_curve, "_FEWEST_LEVELS", np.inf):
        yield
