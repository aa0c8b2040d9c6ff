"""A fitted model over visits as the source of quantities: a plain model's, at each visit."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from marreg._messages import check_choice, listed
from marreg._notes import Note
from marreg.estimators.population import Population
from marreg.estimators.weights import FEWEST_DONORS, applies_to
from marreg.exceptions import OverlapWarning, UnavailableError
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inputs.data.table import Table
from marreg.inputs.requests.by_where_at import Place, place_label
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.estimating.visit_estimators import VISIT_ESTIMATORS
from marreg.longitudinal.estimating.visit_weights import VisitWeights
from marreg.longitudinal.mmrm.reference_based import ReferenceBased
from marreg.longitudinal.mmrm.scores import Scores
from marreg.longitudinal.mmrm.visit_fit import VisitFit
from marreg.longitudinal.reading.long_data import LongSpecification
from marreg.longitudinal.reading.subjects import SubjectTable
from marreg.longitudinal.visit_cautions import VisitAssessment
from marreg.quantities.fitted_model import (
    FittedModel,
    LabelledMeasure,
    LabelledQuantity,
    MeasureOn,
    Options,
    SampledUnits,
)
from marreg.quantities.recipe import Leaf, Stacked, theta_measure

_WEIGHTS = {name: partial(VisitWeights, name) for name in VISIT_ESTIMATORS}
_LINEARISED = Note(
    "The model is not fitted again under each set of replicate weights. Their effect on an "
    "estimate is taken from its influence values, which is accurate unless the PSUs are few."
)
_FREQUENTIST = Note(
    "Standard errors are frequentist, like the jackknife's. They can be smaller than under MAR, "
    "because the assumption itself says that the arms converge. For standard errors that reflect "
    "the same loss of information as under MAR, pass anchored=True."
)
_ANCHORED = Note(
    "Standard errors are information-anchored: the shifts away from MAR count as known, so about "
    "as much information is lost as under MAR. They exceed the estimate's own sampling error."
)


class VisitOptions(Options, total=False):
    """What every functional over visits takes."""

    visit: Any


@dataclass(frozen=True, eq=False)
class VisitFitOptions:
    estimator: str
    cov_type: Any
    cov_kwds: Any
    check: bool


@dataclass(frozen=True, eq=False)
class VisitModel(FittedModel):
    fit: VisitFit
    assessment: ClassVar = VisitAssessment

    @cached_property
    def notes(self) -> list[Note]:
        notes, assumption = [*self.spec.notes, *self.fit.notes], self.fit.assumption
        if isinstance(self.fit.sample.design, ReplicateWeights):
            notes.append(_LINEARISED)
        if assumption is not None:
            notes.append(_FREQUENTIST if assumption.known is None else _ANCHORED)
        return notes

    @property
    def further_facts(self) -> list[tuple[str, str]]:
        history, assumption = self.fit.model.panel.variables[1:], self.fit.assumption
        facts = [("History", ", ".join(history))] if history else []
        if (labels := self.spec.left.labels) is not None:
            facts.append(("Counts as 1", f"{labels.yes!r}, against {labels.no!r}"))
        if assumption is None:
            return [*facts, ("After Dropout", "MAR")]
        kind = "frequentist" if assumption.known is None else "anchored"
        return [*facts, ("After Dropout", assumption.description), ("Standard Errors", kind)]

    @cached_property
    def units(self) -> SampledUnits:
        """The subjects, with their responses at all visits."""
        seen = self.fit.model.panel.seen
        return replace(super().units, n_cases=int(seen.sum()), n_visits=seen.shape[1])


class FittedVisits:
    def __init__(
        self,
        long: LongSpecification,
        scores: Scores,
        assumption: ReferenceBased | None,
        options: VisitFitOptions,
    ) -> None:
        self.long, self.scores, self.assumption, self.options = long, scores, assumption, options
        self.estimator = options.estimator
        self.models = [
            VisitModel(
                long.at_visit(t),
                long.spec.mean,
                VisitFit(scores, t, assumption),
                self.estimator,
                options.check,
            )
            for t in range(len(long.visits))
        ]

    def parameters(self) -> LabelledQuantity:
        """The coefficients, visit by visit."""
        parts = [model.parameters() for model in self.models]
        coordinates = self.long.visits.coordinates
        return replace(
            parts[0],
            quantity=Stacked([part.quantity for part in parts]),
            labels=[(name, at.text) for at in coordinates for name, _ in parts[0].labels],
            fitted_models=list(self.models),
            places={at.text: (at,) for at in coordinates},
        )

    def quantity(
        self, measure_on: MeasureOn, options: VisitOptions, *, any_column: bool = False
    ) -> LabelledQuantity:
        """A measure at each visit, for each setting of the covariates, within each group."""
        estimator, visits, plain = self.read(options)
        baseline = self._cohorts(plain | Options(estimator="full"), any_column)
        leaves, labels, notes = [], [], list(baseline.notes)
        places: dict[str, Place] = {}
        for visit in visits:
            model, at = self.models[visit], self.long.visits.coordinates[visit]
            qualifiers, own = (rows for _, rows in baseline.labels), []
            measures: dict[Table | None, LabelledMeasure] = {}
            for leaf in baseline.quantity.leaves:
                assert leaf.table is not None
                if leaf.table not in measures:
                    measures[leaf.table] = measure_on(model, leaf.table)
                measured, named = measures[leaf.table], [joined(at.text, n) for n in leaf.labels]
                cohort = replace(leaf.population, fit=model.fit)
                own.append(
                    replace(
                        leaf,
                        population=cohort,
                        measure=measured.measure,
                        estimator=estimator,
                        labels=named,
                        known={},
                        spec=model.spec,
                    )
                )
                for _, rows in zip(named, qualifiers, strict=False):
                    places[joined(at.text, rows)] = (at, *baseline.places[rows])
                    labels += [(name, joined(at.text, rows)) for name in measured.names]
                notes += measured.notes
            _require_donors(own, at.text)
            notes += _unseen_groups(own) if estimator == "full" else []
            leaves += own
        models: list[FittedModel] = [self.models[visit] for visit in visits]
        notes = list(dict.fromkeys(notes))
        return LabelledQuantity(Stacked(leaves), labels, models, notes, measured.axis, places)

    def read(self, options: VisitOptions) -> tuple[str, list[int], Options]:
        """The estimator, the visits, and the options that a plain model takes."""
        if unknown := [name for name in options if name not in VisitOptions.__annotations__]:
            known = list(VisitOptions.__annotations__)
            raise TypeError(f"Unknown option {unknown[0]!r}. Use one of {known}.")
        plain: Any = dict(options)
        visits = self.long.visits.positions(plain.pop("visit", None))
        if plain.get("estimator") is None:
            plain["estimator"] = self.estimator
        check_choice("estimator", plain["estimator"], VISIT_ESTIMATORS)
        table, where = self.long.spec.table, plain.get("where")
        assert isinstance(table, SubjectTable)
        if not (where is None or isinstance(where, str) or callable(where)):
            plain["where"] = table.subjects.by_subject(where, "where")
        return plain["estimator"], visits, plain

    def _cohorts(self, plain: Options, any_column: bool) -> LabelledQuantity:
        """by=, where= and at=, read once for all visits. Each leaf's population is a `Cohort`."""
        spec = self.long.spec
        subjects = FittedModel(spec, spec.mean, self.models[-1].fit, check=False)
        found = subjects.quantity(_nothing, plain, any_column=any_column)
        leaves, first = [], 0
        for leaf in found.quantity.leaves:
            place = found.places[found.labels[first][1]]
            setting = place_label(tuple(part for part in place if part.is_set))
            leaves.append(replace(leaf, population=cohort_of(leaf, setting and f"at {setting}")))
            first += leaf.population.n_groups
        return replace(found, quantity=Stacked(leaves))


def _nothing(model: FittedModel, table: Table) -> LabelledMeasure:
    return LabelledMeasure(theta_measure, [""])


def cohort_of(leaf: Leaf, setting: str = "") -> Population:
    own = {
        each.name: getattr(leaf.population, each.name) for each in fields(Population) if each.init
    }
    return Cohort(**own, labels=leaf.labels, setting=setting, estimators=_WEIGHTS).with_donors


def _require_donors(leaves: Sequence[Leaf], visit: str) -> None:
    """Raise unless each setting of at= has enough donors in at least one of its groups."""
    served = {leaf.table for leaf in leaves if applies_to(leaf.population, leaf.estimator)}
    for leaf in leaves:
        if leaf.table not in served:
            raise UnavailableError(
                f"estimator={leaf.estimator!r} needs at least {FEWEST_DONORS} subjects who have "
                f"the values in at= and are seen at {visit}, and finds "
                f"{leaf.population.observed.sum()}. Set values that subjects have, choose earlier "
                'visits with visit=, or rely on the mixed model alone, with estimator="full".'
            )


def _unseen_groups(leaves: Sequence[Leaf]) -> list[Note]:
    silent = [
        leaf.labels[group]
        for leaf in leaves
        if leaf.population.counterfactual is None
        for group in np.flatnonzero(leaf.population.respondents.counts == 0).tolist()
    ]
    text = (
        f"No subject is seen in the group {listed(silent)}, so its estimate rests on the model "
        "alone."
    )
    return [Note(text, OverlapWarning)] if silent else []


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))
