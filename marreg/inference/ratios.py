"""Intervals and tests for ratios, which are made on the scale of their logarithms."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Bools, Floats
from marreg.inference.covariance import StandardErrors


def to_log_scale(values: Floats, std_errs: Floats, ratios: Bools) -> tuple[Floats, Floats]:
    """The logarithms of the `ratios` with their standard errors, and the rest as they are."""
    positive = np.where(ratios, values, 1.0)
    return np.where(ratios, np.log(positive), values), std_errs / positive


def from_log_scale(values: Floats, ratios: Bools) -> Floats:
    with np.errstate(over="ignore"):
        return np.where(ratios, np.exp(values), values)


@dataclass(frozen=True)
class RatioErrors(StandardErrors):
    ratios: Bools

    def columns(self, values: Floats, alpha: float) -> dict[str, Floats]:
        logs, std_errs = to_log_scale(values, self.std_errs, self.ratios)
        columns = StandardErrors(std_errs, self.df).columns(logs, alpha)
        limits = {
            key: from_log_scale(columns[key], self.ratios) for key in ("ci_lower", "ci_upper")
        }
        return {"estimate": values, "std_err": self.std_errs, **limits}
