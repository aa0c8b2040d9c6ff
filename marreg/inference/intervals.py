"""Critical values and p-values, pointwise and simultaneous."""

from numbers import Real

import numpy as np
from scipy import special

from marreg._typing import Floats

_BAND_DRAWS = 50_000  # the critical value is then good to about 0.007


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does for 95%; got {alpha!r}.")


def critical_value(alpha: float, df: Floats | float) -> Floats:
    check_alpha(alpha)
    return upper_quantile(alpha / 2, df)


def upper_quantile(tail: Floats | float, df: Floats | float) -> Floats:
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))


def t_ratios(values: Floats, std_errs: Floats) -> Floats:
    """NaN where the standard error is 0, as for a fixed parameter, which leaves nothing to test."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(std_errs == 0, np.nan, values / std_errs)


def p_values(ratios: Floats, df: Floats | float) -> Floats:
    tail = -np.abs(ratios)
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(df, tail))


def pointwise_alpha(cov: Floats, alpha: float) -> float:
    """The level at which separate intervals hold jointly with probability 1 - alpha.

    It comes from the largest |z|, simulated with a fixed seed so that bands are repeatable.
    """
    check_alpha(alpha)
    std_errs = np.sqrt(np.diag(cov))
    varies = std_errs > 0
    if varies.sum() < 2:
        return alpha
    correlation = cov[np.ix_(varies, varies)] / np.outer(std_errs[varies], std_errs[varies])
    variances, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(np.maximum(variances, 0.0))) @ directions.T
    rng, batch = np.random.default_rng(0), 2_000
    largest = np.concatenate(
        [
            np.abs(root @ rng.standard_normal((len(root), batch))).max(axis=0)
            for _ in range(_BAND_DRAWS // batch)
        ]
    )
    return min(alpha, float(2 * special.ndtr(-np.quantile(largest, 1 - alpha))))
