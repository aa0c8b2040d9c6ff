"""An estimator's weights on a population, and the groups for which it is defined."""

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats
from marreg.double_sum.interface import Weighting
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population
from marreg.exceptions import InferenceWarning, OverlapWarning, UnavailableError
from marreg.inference.influence import Estimate

_FEW_CLUSTERS = 10
_SMALL_GROUP = Note(
    f"A group lies within fewer than {_FEW_CLUSTERS} clusters, too few to measure how clusters "
    "vary, so its standard error may be far too small. Merge groups.",
    InferenceWarning,
)


class EstimatorWeights:
    """The weights of `definitions`, whatever h is. Each group's add up to about 1.

    `shift` is added to the responses of the rows that lack one, wherever they are stood for.
    Raises UnavailableError, with the reason, if the estimator does not apply.
    """

    def __init__(self, population: Population, estimator: str, shift: float) -> None:
        self.population, self.shift = population, shift
        self.definition = definition = ESTIMATORS[estimator]
        fit, rows, respondents = population.fit, population.rows, population.respondents
        self.weighting = definition.weighting(population) if definition.weighting else None
        odds = 0.0 if self.weighting is None else self.weighting.odds

        averaged, each = (respondents, 1 + odds) if definition.is_ratio else (rows, 1.0)
        mass = averaged.totals(averaged.weights, np.broadcast_to(each, len(averaged.subset)))
        self.mass = np.where(mass > 0, mass, 1.0)  # the divisor, (G,)

        self.direct = self._direct(odds)
        self.imputed = self._imputed(odds)  # a_i
        self.double_sum = None
        if self.imputed is not None:
            cases = fit.law.masses if definition.centred else fit.plain_masses
            self.double_sum = Weighting(rows.shares(self.mass) * self.imputed, cases)
        self.pairs = population.pairs
        if shift:  # full imputation replaces observed responses too, and those are not shifted
            moved = shift if definition.keeps_responses else np.where(population.observed, 0, shift)
            self.pairs = fit.law.shifted(self.pairs, moved)

        self.bessel = np.sqrt(fit.sample.design.bessel(averaged.units))
        # Whether a group's estimate rests on that group's own respondents.
        self.needs_responses = self.weighting is not None or not definition.imputes
        # The rows or clusters from which each group's own variance is estimated.
        self.units = (respondents if self.needs_responses else rows).units
        # One unit gives a mean, but nothing to measure its error by.
        self.undefined = (self.units < 2) & self.needs_responses

    def _direct(self, odds: Floats | float) -> list[tuple[float, Floats]]:
        """The respondents' weights on h(X, Y + shift), by shift."""
        if not self.definition.keeps_responses:
            return []
        shares = self.population.respondents.shares(self.mass)
        if self.shift and self.weighting is not None:
            return [(0.0, shares), (self.shift, shares * odds)]
        return [(0.0, shares * (1 + odds))]

    def _imputed(self, odds: Floats | float) -> Floats | None:
        observed = self.population.observed
        if not self.definition.keeps_responses:
            return np.broadcast_to(1.0, len(observed))
        if not self.definition.imputes:
            return None
        imputed = np.ones(len(observed))
        imputed[observed] = -odds
        return imputed if imputed.any() else None

    @property
    def inverse_df(self) -> Floats | None:
        """An imputed mean draws on every residual, however small its group is."""
        fewest = 1 if self.needs_responses else 3
        return None if self.population.codes is None else 1 / np.maximum(self.units - 1, fewest)

    @property
    def notes(self) -> list[Note]:
        rows, notes = self.population.rows, []
        clustered = rows.clusters is not None
        if self.undefined.any():
            units = "clusters with an observed response" if clustered else "observed responses"
            notes.append(_unavailable_note(f"a group has fewer than two {units}."))
        if clustered and self.population.codes is not None and rows.units.min() < _FEW_CLUSTERS:
            notes.append(_SMALL_GROUP)
        return notes


def weights_or_reason(
    population: Population, estimator: str, shift: float, width: int
) -> EstimatorWeights | Estimate:
    """Where the estimator does not apply, an estimate of NaN with a note that says why."""
    try:
        return EstimatorWeights(population, estimator, shift)
    except UnavailableError as reason:
        shape = (population.n_groups, width)
        return Estimate.unavailable(shape, population.fit.nobs, _unavailable_note(reason))


def _unavailable_note(reason: object) -> Note:
    return Note(f"Unavailable, because {reason}", OverlapWarning)
