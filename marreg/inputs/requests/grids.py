"""One number or several, as for cdf(t), quantile(q) and sensitivity(deltas)."""

from typing import Any

import numpy as np

from marreg._typing import Floats


def read_grid(values: Any, option: str, *, finite: bool = False) -> Floats:
    try:
        grid = np.atleast_1d(np.array(values, dtype=np.float64))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.ndim != 1 or len(grid) == 0 or (~np.isfinite(grid) if finite else np.isnan(grid)).any():
        raise ValueError(f"{option} must be a number or a list of numbers; got {values!r:.60}.")
    return grid
