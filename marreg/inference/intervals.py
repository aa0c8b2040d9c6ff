"""Critical values and p-values, pointwise and simultaneous."""

from numbers import Real

import numpy as np
from scipy import special

from marreg._typing import Floats

_BAND_DRAWS = 50_000  # the critical value is then good to about 0.007


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does for 95%; got {alpha!r}.")


def critical_value(alpha: float, df: float) -> float:
    check_alpha(alpha)
    return float(-special.ndtri(alpha / 2) if np.isinf(df) else -special.stdtrit(df, alpha / 2))


def t_ratios(values: Floats, std_errs: Floats) -> Floats:
    """Infinite where there is no error, but 0 for a value of exactly 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (std_errs == 0), 0.0, values / std_errs)


def p_values(ratios: Floats, df: float) -> Floats:
    tail = -np.abs(ratios)
    return 2 * (special.ndtr(tail) if np.isinf(df) else special.stdtr(df, tail))


def simultaneous_critical_value(cov: Floats, alpha: float, df: float) -> float:
    """The quantile of the largest |t|, simulated with a fixed seed so that bands are repeatable."""
    pointwise = critical_value(alpha, df)
    spread = np.sqrt(np.diag(cov))
    varies = spread > 0
    if varies.sum() < 2:
        return pointwise
    correlation = cov[np.ix_(varies, varies)] / np.outer(spread[varies], spread[varies])
    variances, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(np.maximum(variances, 0.0))) @ directions.T
    rng, batch = np.random.default_rng(0), 2_000
    largest = np.concatenate(
        [
            np.abs(root @ rng.standard_normal((len(root), batch))).max(axis=0)
            for _ in range(_BAND_DRAWS // batch)
        ]
    )
    if np.isfinite(df):
        largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
    return max(pointwise, float(np.quantile(largest, 1 - alpha)))
