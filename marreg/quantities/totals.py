"""Totals: a group's mean times the sum of its survey weights, both with their errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.estimators.population import Members
from marreg.inference.delta import through_replicates
from marreg.inference.influence import Estimate, Term, TermSum, View, stacked
from marreg.inference.replicate_design import ReplicateWeights
from marreg.inference.sampling_design import SamplingDesign
from marreg.inference.share_origin import Relation, made_from
from marreg.inputs.data.table import Table
from marreg.quantities.fitted_model import FittedModel, LabelledMeasure, MeasureOn
from marreg.quantities.recipe import Context, Measure

_RESPONDENTS_ONLY = Note(
    "The complete-case total is that of the rows with a response; the others add nothing to it."
)


@dataclass(frozen=True)
class Total:
    mean: Measure

    @classmethod
    def labelled(cls, mean_on: MeasureOn, model: FittedModel, table: Table) -> LabelledMeasure:
        mean = mean_on(model, table)
        names = [f"total({name})" for name in mean.names]
        notes = list(mean.notes)
        if model.spec.weights is None:
            notes.append(Note("Without sample_weights, the total is that of the sample's rows."))
        return LabelledMeasure(cls(mean.measure), names, notes)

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
            total = _product(mean, _sizes(members, design))
            totals.append(total.with_note(_RESPONDENTS_ONLY) if is_partial else total)
        return totals


@dataclass(frozen=True)
class _SizeInfluence:
    """n b_i in the row's own group, less the part of each group's size that the design fixes."""

    own: TermSum
    sizes: Floats
    fixed_shares: Floats

    def rows(self, block: Rows, view: View) -> Floats:
        values = self.own.rows(block, "raw") - np.outer(self.fixed_shares[block], self.sizes)
        return values * (view not in ("conditional", "residuals"))

    def factored(self, view: View) -> None:
        return None


def _sizes(members: Members, design: SamplingDesign) -> Estimate:
    nobs, weights = members.subset.size, members.weights
    sizes = members.totals(weights, np.ones(len(weights)))
    own = Term(members.subset, lambda i, corrected: nobs * weights[i, None], members.groups)
    shares = np.broadcast_to(design.fixed_shares, nobs)
    influence = _SizeInfluence(TermSum([own], (len(sizes), 1)), sizes, shares)
    estimate = Estimate(sizes, influence, nobs, np.zeros(len(sizes)))
    if isinstance(design, ReplicateWeights):  # a sum of weights is linear in them
        return replace(estimate, replicates=design.linearised(estimate))
    return estimate


def _product(means: Estimate, sizes: Estimate) -> Estimate:
    """Of (G, k) means and G sizes."""
    count = len(means.value)
    own, group = np.arange(count), count + np.arange(count) // (count // len(sizes.value))

    def product(values: Floats) -> Floats:
        return values[own] * values[group]

    both = stacked([means, sizes])
    slopes = np.nan_to_num(np.concatenate([both.value[group], both.value[own]]))
    places = np.tile(own, 2), np.concatenate([own, group])
    jacobian = sparse.csr_matrix((slopes, places), (count, len(both.value)))
    totals = made_from(both.mapped(product(both.value), jacobian), both, jacobian, Relation.TOTAL)
    return through_replicates(product, both, totals)
