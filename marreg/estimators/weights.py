"""An estimator's weights on a population, and the groups for which it is defined."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.interface import Pairs, Weighting
from marreg.estimators import definitions
from marreg.estimators.definitions import Scheme
from marreg.estimators.population import Members, Population
from marreg.exceptions import InferenceWarning, OverlapWarning, UnavailableError
from marreg.fitting.propensity import Propensity
from marreg.inference.influence import Estimate

_FEW_CLUSTERS = 10
_SMALL_GROUP = Note(
    f"A group lies within fewer than {_FEW_CLUSTERS} clusters, too few to measure how clusters "
    "vary, so its standard error may be far too small. Merge groups.",
    InferenceWarning,
)


@dataclass(frozen=True, eq=False)
class Plan:
    """One estimator's weights on one population, whatever h is. Each group's sum to about 1."""

    population: Population
    estimator: str
    scheme: Scheme
    shift: float
    propensity: Propensity | None

    @classmethod
    def of(cls, population: Population, estimator: str, shift: float) -> "Plan":
        """Raise UnavailableError, with the reason, if the estimator does not apply."""
        fit = population.fit
        if population.counterfactual is not None and estimator not in definitions.FULLY_IMPUTED:
            raise UnavailableError("responses were not observed at the covariates in at=.")
        propensity, probability = None, None
        if estimator in definitions.PROPENSITY_BASED:
            if isinstance(fit.propensity, str):
                raise UnavailableError(fit.propensity)
            propensity = fit.propensity
            probability = population.respondents.subset.of(propensity.probability)
        observed = population.rows.subset.of(fit.sample.observed)
        return cls(
            population,
            estimator,
            definitions.scheme_of(estimator, observed, probability),
            shift,
            propensity,
        )

    @cached_property
    def _group_mass(self) -> Floats:
        rows, respondents = self.population.rows, self.population.respondents
        if not self.scheme.is_ratio:
            return rows.totals(rows.weights)
        odds = 0.0 if self.scheme.odds is None else self.scheme.odds
        mass = respondents.totals(respondents.weights * (1 + odds))
        return np.where(mass > 0, mass, 1.0)

    def shares(self, members: Members) -> Floats:
        return members.weights / members.per_member(self._group_mass)

    @cached_property
    def weighting(self) -> Weighting | None:
        fit, imputed = self.population.fit, self.scheme.imputed
        if imputed is None:
            return None
        cases = fit.centred_masses if self.scheme.centred else fit.plain_masses
        return Weighting(self.shares(self.population.rows) * imputed, cases)

    @cached_property
    def direct(self) -> list[tuple[float, Floats]]:
        """The respondents' weights on h(X, Y + shift), by shift."""
        if not self.scheme.own:
            return []
        shares, odds = self.shares(self.population.respondents), self.scheme.odds
        if odds is None:
            return [(0.0, shares)]
        return (
            [(0.0, shares), (self.shift, shares * odds)]
            if self.shift
            else [(0.0, shares * (1 + odds))]
        )

    @cached_property
    def pairs(self) -> Pairs:
        pairs = self.population.pairs
        if not self.shift:
            return pairs
        # Full imputation replaces observed responses too, and those are not shifted.
        observed = self.population.rows.subset.of(self.population.fit.sample.observed)
        moved = ~observed if self.scheme.row_kind == "all" else 1.0
        return replace(pairs, fitted=pairs.fitted + self.shift * moved)

    @property
    def needs_responses(self) -> bool:
        return self.estimator in definitions.NEED_RESPONSES

    @property
    def units(self) -> Ints:
        """The rows or clusters from which each group's own variance is estimated."""
        return (self.population.respondents if self.needs_responses else self.population.rows).units

    @property
    def undefined_groups(self) -> Bools:
        """One unit gives a mean, but nothing to measure its error by."""
        return (self.units < 2) & self.needs_responses

    @cached_property
    def bessel(self) -> Floats:
        """Makes up for centring at the group's own estimate, (G, 1)."""
        members = self.population.respondents if self.scheme.is_ratio else self.population.rows
        factor = members.units / np.maximum(members.units - 1, 1)
        if members.clusters is not None:  # the covariance has the whole sample's factor already
            rows, count = len(members.clusters), members.clusters.max() + 1
            factor = factor * (count - 1) / count * rows / (rows - 1)
        return np.sqrt(factor)[:, None]

    @property
    def inverse_df(self) -> Floats | None:
        if self.population.codes is None:
            return None
        # An imputed mean draws on every residual, however small its group is.
        return 1 / np.maximum(self.units - 1, 1 if self.needs_responses else 3)

    @property
    def notes(self) -> list[Note]:
        clustered, notes = self.population.fit.sample.clusters is not None, []
        if self.undefined_groups.any():
            units = "clusters with an observed response" if clustered else "observed responses"
            notes.append(_unavailable_note(f"a group has fewer than two {units}."))
        if (
            clustered
            and self.population.codes is not None
            and self.population.rows.units.min() < _FEW_CLUSTERS
        ):
            notes.append(_SMALL_GROUP)
        return notes


def _unavailable_note(reason: object) -> Note:
    return Note(f"Unavailable, because {reason}", OverlapWarning)


def unavailable(population: Population, width: int, reason: object) -> Estimate:
    shape, nobs = (len(population.labels), width), len(population.fit.sample)
    return Estimate.unavailable(shape, nobs, _unavailable_note(reason))
