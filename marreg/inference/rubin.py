"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats


@dataclass(frozen=True)
class Combined:
    """Each array is (q,)."""

    value: Floats
    std_errs: Floats
    df: Floats
    missing_information: Floats


def combine(values: Floats, variances: Floats, complete_df: Floats) -> Combined:
    """From M imputations of q quantities; each argument is (M, q).

    With W the mean of the variances and B the variance of the values, the total variance is
    T = W + (1 + 1/M) B, and the imputations' share of it is s = 1 - W / T. Then

        1 / df = s^2 / (M - 1) + (v + 3) / [(v + 1) v (1 - s)],

    where v is the degrees of freedom of one imputed copy, which may be infinite. The fraction of
    missing information is s + 2 (1 - s) / (df + 3).
    """
    copies = len(values)
    between = (1 + 1 / copies) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    inverse = (1 / complete_df).mean(axis=0)  # 1 / v
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, between / total)
        # Where no copy has any error of its own, the spread between them is all there is.
        observed = np.where(share < 1, inverse * (1 + 3 * inverse) / (1 + inverse) / (1 - share), 0)
        df = 1 / (share**2 / (copies - 1) + observed)
    return Combined(values.mean(axis=0), np.sqrt(total), df, share + 2 * (1 - share) / (df + 3))
