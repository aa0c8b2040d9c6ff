"""One quantity by several estimators."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from marreg._notes import Note, reasons, why_unavailable
from marreg.exceptions import InferenceWarning
from marreg.inference.covariance import StandardErrors
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import applies, evaluate


class Comparison:
    """One quantity by each of the `estimators` that applies. The first is "full"."""

    def __init__(self, labelled: LabelledQuantity, estimators: Iterable[str]) -> None:
        names = [name for name in estimators if applies(name, labelled.quantity)]
        self._labelled = labelled
        self.estimates = dict(zip(names, evaluate(labelled.quantity, names), strict=True))

    @cached_property
    def errors(self) -> list[StandardErrors]:
        return list(map(self._labelled.standard_errors, self.estimates.values()))

    def notes(self, *, with_cautions: bool) -> list[Note]:
        """Each distinct note.

        It names the estimators that it concerns, unless the chosen one is among them.

        The cautions are the doubts about an interval; a summary has room only for its own.
        """
        concerned: dict[Note, list[str]] = {}
        for name, estimate in self.estimates.items():
            explaining = why_unavailable(estimate.notes) if np.isnan(estimate.value).any() else []
            for note in dict.fromkeys(estimate.notes):
                if with_cautions or note.category is not InferenceWarning or note in explaining:
                    concerned.setdefault(note, []).append(name)
        known = set(self._labelled.estimators)
        return [
            note if known & {*names} else Note(f"{', '.join(names)}: {note.text}", note.category)
            for note, names in concerned.items()
        ]

    def frame(self, alpha: float) -> pd.DataFrame:
        names, pairs = self._labelled.names, zip(self.errors, self.estimates.values(), strict=True)
        parts = [errors.columns(estimate.value, alpha) for errors, estimate in pairs]
        columns = {key: np.column_stack([part[key] for part in parts]) for key in parts[0]}
        variances = columns["std_err"] ** 2
        with np.errstate(divide="ignore", invalid="ignore"):
            full = variances[:, :1]
            columns["variance_ratio"] = np.where(variances == full, 1.0, variances / full)
        index = pd.Index(list(self.estimates), name="estimator")
        if len(names) > 1:
            codes = np.indices(variances.shape).reshape(2, -1)
            index = pd.MultiIndex([names, index], codes, names=["quantity", "estimator"])
        frame = pd.DataFrame({key: values.ravel() for key, values in columns.items()}, index)
        frame.attrs["unavailable"] = {
            name: reasons(estimate.notes)
            for name, estimate in self.estimates.items()
            if np.isnan(estimate.value).any()
        }
        return frame
