"""One quantity by every estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Floats
from marreg.estimators.definitions import ESTIMATORS
from marreg.inference.covariance import StandardErrors
from marreg.inference.influence import Estimate
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import evaluate, is_counterfactual


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    estimates: dict[str, Estimate]  # "full" first
    errors: list[StandardErrors]  # one an estimator

    @classmethod
    def of(cls, labelled: LabelledQuantity) -> "Comparison":
        quantity, covariance = labelled.quantity, labelled.covariance
        names = [
            name
            for name, definition in ESTIMATORS.items()
            if not (definition.keeps_responses and is_counterfactual(quantity))
        ]
        estimates = dict(zip(names, evaluate(quantity, names), strict=True))
        errors = list(map(covariance.standard_errors, estimates.values()))
        return cls(labelled.names, estimates, errors)

    @property
    def variances(self) -> Floats:
        """(quantities, estimators)."""
        return np.column_stack([errors.std_errs for errors in self.errors]) ** 2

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
        df = np.column_stack([errors.df for errors in self.errors])
        columns = StandardErrors(np.sqrt(self.variances).ravel(), df.ravel()).columns(
            values.ravel(), alpha
        )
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
