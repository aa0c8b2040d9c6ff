"""`regression()` over visits: the plain model's at each visit, with the estimators over visits."""

from dataclasses import replace
from typing import Any

import pandas as pd

from marreg.estimators.population import Population
from marreg.exceptions import ModelWarning
from marreg.inputs.requests.by_where_at import Place
from marreg.inputs.requests.regression_formula import RegressionRequest
from marreg.longitudinal.fitted_visits import FittedVisits, VisitOptions, cohort_of, joined
from marreg.quantities.fitted_model import FittedModel, LabelledQuantity
from marreg.quantities.recipe import Stacked
from marreg.quantities.regression_quantity import regression_quantity


def regression_at_visits(
    fitted: FittedVisits, request: RegressionRequest, options: VisitOptions
) -> LabelledQuantity:
    """The regression at each visit.

    A single visit is stated once, in the summary, so that the names stay those of patsy.
    """
    _, visits, plain = fitted.read(options)
    asked: Any = options.get("visit")
    is_single = asked is not None and not pd.api.types.is_list_like(asked)
    leaves, labels, notes = [], [], []
    places: dict[str, Place] = {}
    cohorts: list[Population] = []  # of each group, which keep their weights for the next visit
    for visit in visits:
        model, at = fitted.models[visit], fitted.long.visits.coordinates[visit]
        try:
            part = regression_quantity(model, request, plain)
        except ValueError as error:
            raise type(error)(f"At {at.text}: {error}") from None
        own, levels = part.quantity.leaves, len(request.levels) or 1
        cohorts = cohorts or [cohort_of(leaf) for leaf in own[::levels]]
        for number, leaf in enumerate(own):
            cohort = replace(cohorts[number // levels], fit=model.fit)
            leaves.append(replace(leaf, population=cohort, labels=[joined(at.text, *leaf.labels)]))
        prefix = () if is_single else (at,)
        for name, rows in part.labels:
            labels.append((name, joined(*(each.text for each in prefix), rows)))
            places[labels[-1][1]] = (*prefix, *part.places[rows])
        imputes = not model.spec.observed.all()
        notes += [note for note in part.notes if imputes or note.category is not ModelWarning]
    models: list[FittedModel] = [fitted.models[visit] for visit in visits]
    (request,) = part.regressions
    if is_single:
        request = replace(request, condition=joined(at.text, request.condition))
    return replace(
        part,
        quantity=Stacked(leaves),
        labels=labels,
        fitted_models=models,
        notes=list(dict.fromkeys(notes)),
        places=places,
        regressions=(request,),
    )
