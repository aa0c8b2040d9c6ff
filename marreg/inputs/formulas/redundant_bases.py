"""Bases such as cr(x, df=4), whose columns sum to 1 and so hold an intercept of their own."""

from typing import Any

import numpy as np

from marreg._typing import Floats


def redundant_columns(matrix: Floats, names: list[str], factors: dict[str, Any]) -> list[int]:
    """The first columns of such bases, where the other columns span them.

    They are left out, as a category's first level is. The fitted means are the same without them.
    """
    firsts = [f"{name}[0]" for name, values in factors.items() if _sums_to_one(values)]
    candidates = [k for k, name in enumerate(names) if any(first in name for first in firsts)]
    if not candidates or len(matrix) < len(names):
        return []
    others = [k for k in range(len(names)) if k not in candidates]
    triangle = np.linalg.qr(matrix[:, [*others, *candidates]], mode="r")
    is_spanned = np.abs(np.diag(triangle)) <= 1e-10 * np.linalg.norm(triangle, axis=0)
    return [k for k, spanned in zip(candidates, is_spanned[len(others) :], strict=True) if spanned]


def _sums_to_one(values: Any) -> bool:
    return values.ndim == 2 and values.shape[1] > 1 and np.allclose(values.sum(axis=1), 1, 1e-12, 0)
