"""The Gini coefficient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from marreg._limits import MAX_PAIRS
from marreg._notes import Note, Unavailable
from marreg._typing import Floats, Rows
from marreg.double_sum.distribution.discrete_mixture import MOST_KNOTS, DiscreteMixture
from marreg.double_sum.distribution.gini import count_pairs, mean_distance
from marreg.double_sum.distribution.quantile import Mixture
from marreg.double_sum.summands import General
from marreg.estimators.expectation import expectations
from marreg.estimators.mixtures import from_mixtures
from marreg.estimators.weights import EstimatorWeights, applies_to
from marreg.exceptions import DataWarning, FallbackWarning, InferenceWarning
from marreg.inference.influence import Estimate
from marreg.inputs.data.table import Table
from marreg.inputs.specification.response import Scale
from marreg.quantities.fitted_model import FittedModel, LabelledMeasure
from marreg.quantities.recipe import Context

_NOT_POSITIVE = Unavailable(
    "Unavailable, because the Gini coefficient needs a positive mean.", InferenceWarning
)
_BINNED = Note(
    f"The Gini coefficient is exact up to {MAX_PAIRS:,} pairs of a row and a residual. There are "
    "more, so they are binned; see numerical_error.",
    FallbackWarning,
)
_COUNTS_BINNED = Note(
    f"The Gini coefficient is exact over a range of {MOST_KNOTS} counts. These spread further, so "
    "they are binned; see numerical_error.",
    FallbackWarning,
)


@dataclass(frozen=True)
class Gini:
    """E|Y - Y'| / (2 E Y). To first order, E|Y - Y'| varies as twice the mean of E|y - Y'|."""

    scale: Scale

    @classmethod
    def labelled(cls, model: FittedModel, table: Table) -> LabelledMeasure:
        notes = model.scale_notes
        if model.scale.lowest < 0 and model.share_below_zero > 0.01:
            text = (
                f"About {model.share_below_zero:.0%} of the imputed responses are negative, "
                "which raises the Gini coefficient. If the response cannot be negative, model "
                "its logarithm."
            )
            notes.append(Note(text, DataWarning))
        return LabelledMeasure(cls(model.scale), [f"gini({model.response_name})"], notes)

    def __call__(self, context: Context) -> list[Estimate]:
        # The coefficient ignores the total mass, in which alone the two forms of IPW differ.
        has_both = applies_to(context.population, "hajek")
        normalised = ["hajek" if has_both and n == "ipw" else n for n in context.estimators]
        distinct = list(dict.fromkeys(normalised))
        weights = replace(context, estimators=distinct).weights(1)
        found = from_mixtures(weights, partial(self._coefficient, context.exact))
        return [found[distinct.index(name)] for name in normalised]

    def _coefficient(self, exact: bool, weights: EstimatorWeights, mixture: Mixture) -> Estimate:
        too_many = exact and count_pairs(mixture) > MAX_PAIRS
        exact = exact and not too_many
        distances = mean_distance(mixture, self.scale.inverse, exact=exact)
        groups = weights.population.rows.groups

        def on(rows: Rows) -> Callable[[Floats], Floats]:
            own = None if groups is None else groups[rows]
            return lambda y: (
                np.array([np.nan_to_num(distances.distance(own, y)), self.scale.inverse(y)]).T
            )

        (means,) = expectations(General(2, on, exact, is_curve_of_y=True), [weights])
        half_way, level = means.value.reshape(-1, 2).T
        # Where the atoms were binned, this cancels the error of the binning to first order.
        difference = 2 * half_way - distances.value if distances.is_binned else distances.value
        error, notes = distances.error, [_BINNED] if too_many else []
        if isinstance(mixture, DiscreteMixture) and mixture.is_coarse:
            difference, error = 2 * half_way - distances.value - mixture.binning, mixture.binning
            if exact:
                notes.append(_COUNTS_BINNED)
        with np.errstate(all="ignore"):
            value = np.where(level > 0, difference / (2 * level), np.nan)
            slopes = np.column_stack([1 / level, -value / level])
            binning = np.where(level > 0, error / (2 * level), 0.0)
        if (level <= 0).any():
            notes.append(_NOT_POSITIVE)
        estimate = means.mapped_by_group(value, slopes[:, None, :], notes)
        return replace(estimate, error=estimate.error + binning)
