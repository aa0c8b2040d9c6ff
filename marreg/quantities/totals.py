"""Totals: a group's mean times the sum of its survey weights, both with their errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.estimators.population import Members
from marreg.exceptions import DataWarning
from marreg.inference.delta import through_replicates
from marreg.inference.factored import Factored, SharedPart
from marreg.inference.influence import Estimate, Term, TermSum, View, stacked
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inference.sampling_design import SamplingDesign
from marreg.inference.share_origin import Relation, made_from
from marreg.inference.stratified_design import StratifiedUnits
from marreg.inputs.data.table import Table
from marreg.quantities.fitted_model import FittedModel, LabelledMeasure, MeasureOn
from marreg.quantities.recipe import Context, Measure

_VIEWS_OF_SIZES = ("raw", "corrected", "covariates")  # in the others, a group's size is known
_CLEARLY_SHORT = 1.25  # calibration to known totals moves the sum of the weights by less
_RESPONDENTS_ONLY = Note(
    "The complete-case total is that of the rows with a response; the others add nothing to it."
)


@dataclass(frozen=True)
class Total:
    mean: Measure
    expansion: float = 1.0  # without weights: for how many rows of the population each row stands

    @classmethod
    def labelled(cls, mean_on: MeasureOn, model: FittedModel, table: Table) -> LabelledMeasure:
        mean = mean_on(model, table)
        names = [f"total({name})" for name in mean.names]
        weights, design = model.spec.weights, model.fit.sample.design
        implied = design.expansion(weights) if isinstance(design, StratifiedUnits) else 1.0
        measure = cls(mean.measure, implied if weights is None else 1.0)
        return LabelledMeasure(measure, names, [*mean.notes, *_size_notes(weights, implied)])

    @classmethod
    def of_response(cls, mean_on: MeasureOn, model: FittedModel, table: Table) -> LabelledMeasure:
        total = cls.labelled(mean_on, model, table)
        return replace(total, names=[f"total({model.response_name})"])

    def __call__(self, context: Context) -> list[Estimate]:
        population, totals = context.population, []
        design = population.fit.sample.design
        for name, mean in zip(context.estimators, context.replicated(self.mean), strict=True):
            is_partial = name == "complete_case" and not population.observed.all()
            members = population.respondents
            if not is_partial:
                members = replace(
                    population.rows, weights=population.rows.weights * population.in_target
                )
            total = _product(mean, _sizes(members, design, self.expansion))
            totals.append(total.with_note(_RESPONDENTS_ONLY) if is_partial else total)
        return totals


def _size_notes(weights: Floats | None, expansion: float) -> list[Note]:
    """Notes on what a total refers to, where the weights do not add up to the population."""
    if weights is None and expansion == 1:
        return [Note("Without sample_weights, the total is that of the sample's rows.")]
    if weights is None:
        return [
            Note(
                f"According to 'fpc', each row stands for {expansion:.4g} units of the population."
            )
        ]
    if expansion < _CLEARLY_SHORT:
        return []
    text = (
        f"The sample_weights add up to {weights.sum():,.0f}, but 'fpc' implies a population of "
        f"{expansion * weights.sum():,.0f} rows. A total follows the weights, so if they were "
        "rescaled it is too small. Give the inverse of each row's chance of being sampled."
    )
    return [Note(text, DataWarning)]


@dataclass(frozen=True)
class _SizeInfluence:
    """n b_i in the row's own group, less the part of each group's size that the design fixes."""

    own: TermSum
    sizes: Floats
    fixed_shares: Floats

    def rows(self, block: Rows, view: View) -> Floats:
        values = self.own.rows(block, "raw") - np.outer(self.fixed_shares[block], self.sizes)
        return values * (view in _VIEWS_OF_SIZES)

    def factored(self, view: View) -> Factored | None:
        if (own := self.own.factored("raw")) is None:
            return None
        fixed = SharedPart(None, self.fixed_shares[:, None], -self.sizes[None])
        return Factored(own.own, [fixed]) if view in _VIEWS_OF_SIZES else own.zero()


def _sizes(members: Members, design: SamplingDesign, expansion: float) -> Estimate:
    nobs, weights = members.subset.size, members.weights * expansion
    sizes = members.totals(weights, np.ones(len(weights)))
    own = Term(members.subset, lambda i, corrected: nobs * weights[i, None], members.groups)
    shares = np.broadcast_to(design.fixed_shares, nobs)
    influence = _SizeInfluence(TermSum([own], (len(sizes), 1)), sizes, shares)
    estimate = Estimate(sizes, influence, nobs, np.zeros(len(sizes)))
    if isinstance(design, ReplicateWeights):  # a sum of weights is linear in them
        return replace(estimate, replicates=design.linearised(estimate))
    return estimate


def _product(means: Estimate, sizes: Estimate) -> Estimate:
    """The totals: (G, k) means times their G groups' sizes."""
    count = len(means.value)
    own, group = np.arange(count), count + np.arange(count) // (count // len(sizes.value))

    def product(values: Floats) -> Floats:
        return values[own] * values[group]

    if means.in_theta and means.in_theta.model_root is not None:  # sizes come from X alone
        slopes = np.zeros((len(means.in_theta.slopes), len(sizes.value)))
        sizes = replace(sizes, in_theta=replace(means.in_theta, slopes=slopes))
    both = stacked([means, sizes])
    slopes = np.nan_to_num(np.concatenate([both.value[group], both.value[own]]))
    places = np.tile(own, 2), np.concatenate([own, group])
    jacobian = sparse.csr_matrix((slopes, places), (count, len(both.value)))
    totals = made_from(both.mapped(product(both.value), jacobian), both, jacobian, Relation.TOTAL)
    return through_replicates(product, both, totals)
