"""A confidence interval for a value that is only known to lie between two estimated bounds."""

import numpy as np
from scipy import special

from marreg._typing import Floats
from marreg.inference.intervals import critical_value

_HALVINGS = 50


def imbens_manski_interval(ends: Floats, std_errs: Floats, df: Floats, alpha: float) -> Floats:
    """Imbens and Manski's interval. Each argument is (q, 2), with the lower bounds first.

    The true value cannot be near both of two bounds that are far apart, so each then needs only a
    one-sided margin. As they close in, the margin becomes two-sided. In between, each bound moves
    out by c standard errors, where Phi(c + width / larger standard error) - Phi(-c) = 1 - alpha.
    Student's t with the same tail area as c then allows for the degrees of freedom.
    """
    widest = float(critical_value(alpha, np.inf))
    with np.errstate(divide="ignore", invalid="ignore"):
        width = np.nan_to_num(np.diff(ends)[:, 0].clip(0) / std_errs.max(axis=1))
    low, high = np.zeros(len(ends)), np.full(len(ends), widest)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        covers = special.ndtr(-middle) + special.ndtr(-middle - width) <= alpha
        low, high = np.where(covers, low, middle), np.where(covers, middle, high)
    tail = special.ndtr(-high)[:, None]
    reach = np.where(np.isinf(df), high[:, None], -special.stdtrit(df, tail))
    return ends + [-1, 1] * reach * std_errs
