"""The subjects that a quantity is about, followed from the baseline to one visit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.estimators.weights import SequentialPopulation
from marreg.fitting.fit import Fit
from marreg.least_squares.curve import LinearCurve
from marreg.longitudinal.mmrm.mixed_model import Forecast, MixedModel
from marreg.longitudinal.mmrm.visit_fit import VisitFit

Kept = TypeVar("Kept")


@dataclass(frozen=True, eq=False)
class Cohort(SequentialPopulation):
    """A population of subjects. The same ones at other visits share `across_visits`."""

    fit: VisitFit
    labels: Sequence[str] = ("",)  # of the groups, without the visit
    setting: str = ""  # of at=, in words
    across_visits: dict[Any, Any] = field(default_factory=dict)

    def resampled(self, fit: Fit, rows: Ints) -> "Cohort":
        drawn = super().resampled(fit, rows)
        assert isinstance(drawn, Cohort)
        return drawn if self.target is None else replace(drawn, target=self.target[rows])

    @property
    def model(self) -> MixedModel:
        return self.fit.model

    def shared(self, build: Callable[["Cohort"], Kept]) -> Kept:
        """What is the same at every visit, kept for the sample and for the latest resample."""
        key = build, self.drawn is None
        model, found = self.across_visits.get(key, (None, None))
        if model is not self.model:
            _, found = self.across_visits[key] = self.model, build(self)
        return found

    @cached_property
    def seen_codes(self) -> Ints:
        """Rows come from outside if the group has none at the setting, whichever the visit."""
        assert self.counterfactual is not None
        seen, would_be = self.counterfactual.seen, self.counterfactual.would_be
        codes = np.where(seen, 0 if self.codes is None else self.codes, -1)
        if would_be is None:
            return codes
        return np.where(seen & (would_be >= 0) & ~np.isin(would_be, codes), would_be, codes)

    @cached_property
    def _with_outside_donors(self) -> "Cohort | None":
        """The cohort with donors from outside, if any.

        Those who drop out are included, since the ones who stay are to stand for them.
        """
        if self.counterfactual is None or self.codes is None or self.target is not None:
            return None
        outside = (self.seen_codes >= 0) & (self.codes < 0)
        codes = np.where(outside, self.seen_codes, self.codes)
        return replace(self, codes=codes, target=self.codes >= 0) if outside.any() else None

    @cached_property
    def subjects(self) -> Ints:
        """The subject behind each of `rows`."""
        return self.rows.subset.of(np.arange(self.fit.nobs))

    @cached_property
    def at_setting(self) -> Bools:
        """Which of `rows` have the values in at=, so that their own visits count."""
        if self.counterfactual is None:
            return np.ones(len(self.subjects), bool)
        return self.rows.subset.of(self.counterfactual.seen)

    @property
    def x(self) -> Floats:
        """The orthonormal design of `rows`, with the values in at=."""
        return self.shared(_design)

    def groups_of(self, rows: Ints) -> Ints | None:
        return None if self.rows.groups is None else self.rows.groups[rows]

    def features(self, rows: Ints, known: int) -> Floats:
        """Return the mixed model's predictors from the first `known` measurements.

        at= sets the baseline. Only subjects who have its values go on to later visits.
        """
        if known == 0 and self.counterfactual is not None:
            return self.x if len(rows) == len(self.x) else self.x.take(rows, axis=0)
        return self.model.features(self.subjects[rows], known)

    def forecast(self, rows: Ints, known: int, features: Floats | None = None) -> Forecast:
        """Forecast the response at this visit, from the `features` if they have been kept."""
        features = self.features(rows, known) if features is None else features
        return self.model.forecast(self.subjects[rows], known, self.fit.visit, features)


def _design(cohort: Cohort) -> Floats:
    if cohort.counterfactual is None:
        return cohort.rows.subset.of(cohort.model.x)
    curve = cohort.counterfactual.curve
    assert isinstance(curve, LinearCurve)
    return cohort.rows.subset.of(np.asarray(curve.design @ cohort.model.to_params))
