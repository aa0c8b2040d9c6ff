"""What the respondents can say of each coefficient of a regression."""

from dataclasses import dataclass, replace

import numpy as np

from marreg._messages import listed
from marreg._notes import Note, Unavailable
from marreg._typing import Bools, Floats
from marreg.estimators.population import Members
from marreg.exceptions import InferenceWarning
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.fitting.sparse_cells import FEW_DEGREES, cells_among
from marreg.inference.influence import Estimate
from marreg.inference.two_way_clusters import TwoWayClusters
from marreg.inputs.requests.regression_formula import are_fixed_effects


@dataclass(frozen=True)
class RespondentLimits:
    unsupported: Bools  # the coefficients that only imputed responses would determine
    inverse_df: Floats  # 0 unless a few respondents or clusters determine a coefficient
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, regressors: Regressors, respondents: Members) -> "RespondentLimits":
        """The limits set by these respondents, on whose rows `regressors` are given."""
        names, weights, design = regressors.names, respondents.weights, respondents.design
        gram = regressors.gram(weights) if len(weights) else np.zeros((len(names), len(names)))
        inverse, lost = regressors.inverted(gram, weights.sum())
        notes, inverse_df = undetermined_note(regressors.named(lost)), np.zeros(len(names))
        if lost.all():
            return cls(lost, inverse_df, tuple(notes))
        axes: Floats = np.linalg.pinv(regressors.lengths[:, None] * regressors.to_params).astype(
            float
        )
        slopes, unit = inverse @ regressors.to_params.T * ~lost, "responses"
        for way in design.ways if isinstance(design, TwoWayClusters) else [design]:
            units = np.arange(len(weights))
            if way.clusters is not None:
                units, unit = respondents.subset.of(way.clusters), design.unit
            if cells := cells_among(regressors.matrix, axes, weights / weights.mean(), units, 1):
                inverse_df = np.maximum(inverse_df, cells.inverse_df(slopes))
                notes += cells.notes(slopes, names, unit)
        # Nobody reads the standard errors of fixed effects, or of the intercept beside them.
        fixed = are_fixed_effects(names)
        is_read = ~fixed & ((np.array(names) != "Intercept") | ~fixed.any())
        if not np.any(is_read & (lost | (inverse_df > 1 / FEW_DEGREES))):
            notes = [replace(note, category=None) for note in notes]
        return cls(lost, inverse_df, tuple(notes))

    def applied(self, estimate: Estimate) -> Estimate:
        value = np.where(self.unsupported, np.nan, estimate.value)
        estimate = replace(estimate, value=value, notes=(*estimate.notes, *self.notes))
        if not self.inverse_df.any():
            return estimate

        def larger(other: Floats | None) -> Floats:
            return self.inverse_df if other is None else np.maximum(self.inverse_df, other)

        in_theta = estimate.in_theta and replace(
            estimate.in_theta, inverse_df=larger(estimate.in_theta.inverse_df)
        )
        return replace(estimate, inverse_df=larger(estimate.inverse_df), in_theta=in_theta)


def undetermined_note(names: list[str]) -> list[Note]:
    text = (
        f"The observed responses do not determine {listed(names)}, as when a level has no response "
        "in a group. Merge levels, or remove the term."
    )
    return [Unavailable(text, InferenceWarning, (0,))] if names else []
