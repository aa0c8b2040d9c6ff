"""`regression()` on a fitted model: a leaf for each group and quantile, and the warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from marreg._limits import require_memory
from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Ints
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.population import Population, Variables
from marreg.exceptions import FallbackWarning, OverlapWarning, UnavailableError
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.inference.sampling_design import ClusteredRows, SamplingDesign, count_distinct
from marreg.inference.two_way_clusters import TwoWayClusters
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.requests.by_where_at import Coordinate, place_label
from marreg.inputs.requests.integrands import read_integrand
from marreg.inputs.requests.regression_formula import RegressionDesign, RegressionRequest
from marreg.inputs.specification.filled_covariates import own_effect_warning
from marreg.inputs.specification.offset import Offset
from marreg.quantities.fitted_model import FittedModel, LabelledQuantity, Options, SampledUnits
from marreg.quantities.moments import Expectation
from marreg.quantities.omitted_terms import omitted_term_notes
from marreg.quantities.recipe import Leaf, Stacked
from marreg.quantities.regression import Coefficients
from marreg.quantities.respondent_limits import RespondentLimits
from marreg.quantities.separated_rows import undetermined_notes


def regression_quantity(
    model: FittedModel,
    request: RegressionRequest,
    options: Options,
    offsets: Mapping[str, Any] | None = None,
) -> LabelledQuantity:
    """`offsets` are the regression's own offset= and exposure=."""
    spec, scope = model.spec, Scope.of_caller()
    estimator, exact = model.estimator_and_exact(options)
    left = _left_side(model, request, scope)
    groups, [(_, population)] = model.populations(options)
    codes = np.zeros(len(spec.table), np.intp) if groups.codes is None else groups.codes
    offset, table = Offset.read(offsets or {}, spec.table, scope)
    if offset is not None:
        request = request.with_offset(offset, spec.left.columns)
    design = RegressionDesign.read(
        request.right,
        table,
        scope,
        spec.left.columns,
        codes >= 0,
        spec.observed,
        fills_gaps=spec.arguments.missing == "indicator",
        offset=offset,
    )
    cases = np.flatnonzero(design.used & spec.observed)
    request.require_range(spec.response[cases] if left is None else left.h.as_entered(cases)[:, 0])

    count = len(groups.places)  # each keeps its rows' codes and places among all rows
    require_memory(2 * count * len(codes), f"A regression in {count:,} groups", "Use fewer groups.")
    masks = [codes == number for number in range(count)]
    variables = partial(_with_variables_of, design, population)
    leaves, labels, places = [], [], {}
    for mask, group in zip(masks, groups.places, strict=True):
        own = Population(model.fit, None if mask.all() else mask - 1, 1, None, variables)
        measure = _measure(left, design.within(mask), own, request)
        for level in request.levels or (None,):
            place, at_level = (*group, *_coordinates(level, request)), replace(measure, level=level)
            # where= is stated once, in the summary, so that the names stay those of patsy.
            qualifier = place_label(place)
            named, places[qualifier] = [qualifier or groups.condition], place
            leaves.append(Leaf(own, at_level, estimator, exact, spec.table, named, spec=spec))
            labels += [(name, qualifier) for name in design.names]
    notes = [*groups.notes, *_notes(model, request, design, left)]
    definition = ESTIMATORS[estimator]
    imputes = definition.imputes and not (
        definition.keeps_responses and len(cases) == design.used.sum()
    )
    if imputes:
        notes += undetermined_notes(population)
    if imputes and definition.weighting is None:
        notes += omitted_term_notes(model, design, masks)
    return LabelledQuantity(
        Stacked(leaves),
        labels,
        [model],
        notes,
        places=places,
        are_log_ratios=request.has_log_scale,
        regressions=(replace(request, condition=groups.condition),),
    )


def counted_units(labelled: LabelledQuantity) -> SampledUnits:
    """The units that a table counts. For a regression they are the rows that where= leaves."""
    units = labelled.units
    codes = [leaf.population.codes for leaf in labelled.quantity.leaves]
    chosen = [each >= 0 for each in codes if each is not None]
    if not labelled.regressions or len(chosen) < len(codes) or units.n_visits is not None:
        return units
    rows = np.flatnonzero(np.any(chosen, axis=0))
    return replace(
        units,
        covariance=replace(units.covariance, design=_among(units.covariance.design, rows)),
        table=units.table.take(rows),
        weights=None if units.weights is None else units.weights[rows],
        n_cases=int(labelled.fitted_models[0].spec.observed[rows].sum()),
    )


def _among(design: SamplingDesign, rows: Ints) -> SamplingDesign:
    """For counting the clusters of these rows. The domain of a survey keeps the whole design."""
    ways = design.ways if isinstance(design, TwoWayClusters) else (design,)
    kept = [
        ClusteredRows(np.unique(way.clusters[rows], return_inverse=True)[1], way.observed[rows])
        for way in ways
        if isinstance(way, ClusteredRows)
        and count_distinct(way.clusters[rows][way.observed[rows]]) > 1
    ]
    if len(kept) < len(ways):
        return design
    return kept[0] if len(kept) == 1 else TwoWayClusters((kept[0], kept[1]))


def _left_side(model: FittedModel, request: RegressionRequest, scope: Scope) -> Expectation | None:
    """The regression's left side as an expectation, or None if it is the model's own."""
    spec = model.spec
    if request.levels and not model.fit.law.has_density:
        raise UnavailableError(
            "A quantile regression needs a continuous response, and this model's takes two values "
            "or is a count. Regress a share instead, as in I(y <= 3) ~ x, or for large counts fit "
            "the model without family=."
        )
    if request.has_left_side(spec.left.text):
        return None
    if spec.left.inverse is None:
        raise ValueError(
            f"The model imputes {spec.left.text!r}, from which {request.left!r} cannot be found. "
            "Give the regression the model's left side, or fit a model of the response itself."
        )
    h = read_integrand(request.left, spec, spec.table, scope, model.fit)
    request.require_response(spec.table, scope, spec.left.columns)
    return None if h.is_response else Expectation(h)


def _measure(
    left: Expectation | None,
    regressors: Regressors,
    population: Population,
    request: RegressionRequest,
) -> Coefficients:
    rows, on_cases = population.rows.subset, regressors.take(population.respondents_among_rows)
    limits = RespondentLimits.of(on_cases, population.respondents)
    places = None if rows.members is None else rows.positions
    return Coefficients(left, regressors, places, limits, request.family)


def _coordinates(level: float | None, request: RegressionRequest) -> list[Coordinate]:
    several = len(request.levels) > 1
    return [Coordinate(f"quantile={level:.12g}", "quantile", level)] if several else []


def _with_variables_of(design: RegressionDesign, population: Population) -> Variables:
    own = {f"{name} in the regression": values for name, values in design.variables().items()}
    return population.variables() | own


def _notes(
    model: FittedModel,
    request: RegressionRequest,
    design: RegressionDesign,
    left: Expectation | None,
) -> Iterator[Note]:
    if left is not None:
        yield from (*left.h.notes, *model.scale_notes)
    if design.gaps:
        yield own_effect_warning(design.gaps, "The regression holds")
    if unanswered := getattr(design.terms, "unanswered", []):
        yield Note(
            f"No observed response informs {listed(unanswered)}, so the regression goes without, "
            "and counts the rows that lack the covariate as if it had a typical value there. "
            "Leave those rows out with where=.",
            OverlapWarning,
        )
    offset = model.mean.offset
    if offset is not None and left is None and design.offset is None:
        read = {each.column for each in design.terms.references}
        if not any(each.column in read for each in offset.references()):
            yield Note(
                f"The model's offset, {offset.name}, serves for imputing and is no part of the "
                "regression. Give regression() its own offset= or exposure=, as in "
                'regression("events ~ x", family="poisson", exposure="years").',
                FallbackWarning,
            )
