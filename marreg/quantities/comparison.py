"""One quantity by every estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Floats
from marreg.estimation.estimate import Estimate
from marreg.inference.covariance import Covariance
from marreg.inference.intervals import critical_value
from marreg.quantities.evaluation import all_estimates
from marreg.quantities.recipe import AS_OBSERVED
from marreg.quantities.source import Described


def interval_columns(
    values: Floats, std_errs: Floats, alpha: float, df: float
) -> dict[str, Floats]:
    reach = critical_value(alpha, df) * std_errs
    return {
        "estimate": values,
        "std_err": std_errs,
        "ci_lower": values - reach,
        "ci_upper": values + reach,
    }


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    estimates: dict[str, Estimate]  # "full" first
    variances: Floats  # (quantities, estimators)
    df: float

    @classmethod
    def of(cls, described: Described, covariance: Covariance) -> "Comparison":
        estimates = all_estimates(described.quantity, AS_OBSERVED, covariance)
        variances = np.column_stack([covariance.variances(one) for one in estimates.values()])
        return cls(described.names, estimates, variances, covariance.degrees_of_freedom)

    @property
    def notes(self) -> list[Note]:
        """Each once, with the estimators that it concerns."""
        concerned: dict[Note, list[str]] = {}
        for name, estimate in self.estimates.items():
            for note in dict.fromkeys(estimate.notes):
                concerned.setdefault(note, []).append(name)
        return [
            note if "full" in names else Note(f"{', '.join(names)}: {note.text}", note.category)
            for note, names in concerned.items()
        ]

    def frame(self, alpha: float) -> pd.DataFrame:
        values = np.column_stack([estimate.value for estimate in self.estimates.values()])
        columns = interval_columns(values.ravel(), np.sqrt(self.variances).ravel(), alpha, self.df)
        full = self.variances[:, :1]
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["variance_ratio"] = np.where(
                self.variances == full, 1.0, self.variances / full
            ).ravel()
        index = pd.Index(list(self.estimates), name="estimator")
        if len(self.names) > 1:
            index = pd.MultiIndex(
                [self.names, index],
                np.indices(values.shape).reshape(2, -1),
                names=["quantity", "estimator"],
            )
        frame = pd.DataFrame(columns, index)
        frame.attrs["unavailable"] = {
            name: " ".join(dict.fromkeys(note.text for note in estimate.notes))
            for name, estimate in self.estimates.items()
            if np.isnan(estimate.value).any()
        }
        return frame
