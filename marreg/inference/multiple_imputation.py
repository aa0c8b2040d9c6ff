"""Rubin's rules for M imputed copies: for each estimate by itself, and for a joint test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats
from marreg.inference.covariance import StandardErrors
from marreg.inference.ratios import RatioErrors, from_log_scale, to_log_scale
from marreg.inference.share_intervals import ShareErrors, ShareTable


@dataclass(frozen=True)
class Combined:
    """Pooled estimates.

    Each array is (q,). The values and errors of `ratios` are those of their logarithms.
    """

    value: Floats
    std_errs: Floats
    df: Floats
    missing_information: Floats
    ratios: Bools
    copies: Sequence[StandardErrors]

    @property
    def estimate(self) -> Floats:
        return from_log_scale(self.value, self.ratios)

    @cached_property
    def errors(self) -> StandardErrors:
        """The standard errors of `estimate`."""
        std_errs = self.std_errs * np.where(self.ratios, self.estimate, 1.0)
        usual = RatioErrors(std_errs, self.df, self.ratios)
        copies = [each for each in self.copies if isinstance(each, ShareErrors)]
        if len(copies) < len(self.copies):
            return usual
        return ShareErrors(std_errs, self.df, usual, lambda: _pooled([c.table for c in copies]))


def combined(values: Floats, errors: Sequence[StandardErrors], ratios: Bools) -> Combined:
    """Combine M imputations of q quantities, (M, q). Ratios are pooled as logarithms.

    With W the mean of the variances and B the variance of the values, the total variance is
    T = W + (1 + 1/M) B, and the imputations' share of it is s = 1 - W / T. Then

        1 / df = s^2 / (M - 1) + (v + 3) / [(v + 1) v (1 - s)],

    where v is the degrees of freedom of one imputed copy, which may be infinite. The fraction of
    missing information is s + 2 (1 - s) / (df + 3). See Barnard and Rubin (1999).
    """
    values, std_errs = to_log_scale(values, np.array([each.std_errs for each in errors]), ratios)
    copies = len(values)
    between = (1 + 1 / copies) * values.var(axis=0, ddof=1)
    total = np.mean(std_errs**2, axis=0) + between
    inverse = np.mean([1 / each.df for each in errors], axis=0)  # 1 / v
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, between / total)
        # Where no copy has any error of its own, the spread between them is all there is.
        observed = np.where(share < 1, inverse * (1 + 3 * inverse) / (1 + inverse) / (1 - share), 0)
        df = 1 / (share**2 / (copies - 1) + observed)
    missing_information = share + 2 * (1 - share) / (df + 3)
    return Combined(values.mean(axis=0), np.sqrt(total), df, missing_information, ratios, errors)


def _pooled(tables: Sequence[ShareTable]) -> ShareTable:
    """The pooled table. Shares are pooled first, so that a contrast's limits follow from theirs."""
    first, values = tables[0], np.array([each.values for each in tables])
    pooled = combined(values, [each.errors for each in tables], first.is_ratio)
    unskewed = [replace(each.errors, df=each.design_df) for each in tables]
    parents = [each.parents for each in tables if each.parents is not None]
    return ShareTable(
        pooled.estimate,
        pooled.errors,
        combined(values, unskewed, first.is_ratio).df,
        np.mean([each.trials for each in tables], axis=0),
        np.mean([each.responses for each in tables], axis=0),
        np.max([each.relations for each in tables], axis=0),
        _pooled(parents) if parents else None,
        sum(each.slopes for each in tables) / len(tables) if parents else None,
    )


def joint_covariance(values: Floats, within: Floats, complete_df: float) -> tuple[Floats, float]:
    """The covariance behind the D1 statistic, and the degrees of freedom of its denominator.

    A few copies cannot estimate the whole covariance B between them, so Li, Raghunathan and Rubin
    (1991) take it as proportional to the mean covariance W `within` them. For k constraints the
    total is then (1 + r) W, where r = (1 + 1/M) tr(B W^-1) / k.
    """
    copies, std_errs = len(values), np.sqrt(np.diag(within))
    if not np.all(std_errs > 0):
        return within, complete_df  # which the test refuses
    variances, directions = np.linalg.eigh(within / np.outer(std_errs, std_errs))
    kept = variances > 1e-14 * variances.max()  # repeated constraints count once
    whitened = (values / std_errs) @ directions[:, kept] / np.sqrt(variances[kept])
    increase = (1 + 1 / copies) * float(whitened.var(axis=0, ddof=1).mean())
    return (1 + increase) * within, _joint_df(increase, int(kept.sum()), copies, complete_df)


def _joint_df(r: float, k: int, copies: int, complete_df: float) -> float:
    """Reiter's (2007) degrees of freedom, which tend to Li, Raghunathan and Rubin's.

    His expansion needs t = k (M - 1) above 4, and some degrees of freedom in each copy. Without
    them, the large-sample figure is joined to the copies' own as Barnard and Rubin do.
    """
    t, share = k * (copies - 1), r / (1 + r)
    if t > 4:
        a = r * t / (t - 2)
        inverse = r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
    else:
        inverse = 2 * share**2 / (t * (1 + 1 / k))
    if np.isinf(complete_df):
        return 1 / inverse if inverse else np.inf
    v = complete_df * (complete_df + 1) / (complete_df + 3)
    joined = 1 / (inverse + (1 + r) / v)
    if t <= 4 or v <= 4 * (1 + a):
        return joined
    c1, c2 = v - 2 * (1 + a), v - 4 * (1 + a)
    terms = c1 / (1 + a) ** 2 + 4 / (1 + a) + 4 / c1 + (8 * c1 / (1 + a) + 8) / c2 + 16 * c1 / c2**2
    return 4 + c2 / (1 + a**2 * terms / (t - 4))
