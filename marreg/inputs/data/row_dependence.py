"""A trial of whether a row's value depends on the other rows, as x.rank() and x / x.max() do."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marreg._typing import Ints


def ignores_other_rows(
    evaluate: Callable[[Ints], Any],
    values: np.ndarray,
    subset: Ints,
    *,
    rtol: float = 0.0,
    atol: float = 0.0,
) -> bool:
    """Whether `evaluate`, given only some rows, returns the `values` that they got among all.

    It is tried on `subset`, and on copies of the row with the highest and of that with the lowest
    value. Any few rows may hold the maximum or minimum of x, but a single row cannot hold both.
    """
    for rows in (subset, np.full(2, values.argmax()), np.full(3, values.argmin())):
        try:
            alone, among_all = np.asarray(evaluate(rows), float), np.asarray(values[rows], float)
            if not np.allclose(alone, among_all, rtol, atol, equal_nan=True):
                return False
        except Exception:  # it worked on all rows, so it needs those that were left out
            return False
    return True
