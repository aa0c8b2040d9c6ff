"""E h(X, Y, m), where m is itself estimated from the same rows.

To first order its error is that of E h at the fixed m, plus D times the error of m, where D is
the slope of E h in m. So the two estimates are stacked, and mapped by [I, D].
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg.double_sum.summands import General
from marreg.estimators.definitions import ESTIMATORS
from marreg.estimators.expectation import expectations
from marreg.exceptions import InferenceWarning
from marreg.inference.influence import Estimate, stacked
from marreg.inference.jumps import Quotient, row_slopes
from marreg.inputs.data.table import Table
from marreg.inputs.requests.given_names import IntegrandFamily
from marreg.quantities.fitted_model import FittedModel, LabelledMeasure, LabelledQuantity
from marreg.quantities.moments import Expectation
from marreg.quantities.recipe import OWN, Context, Stacked, applies, evaluate

# Where h jumps in m, D is a density. Its window is this many standard errors of m, times the sixth
# root of the complete cases: about that of a quantile's own sparsity, so that their errors cancel.
_WINDOW = 1.5
# Full imputation has a smooth law, which needs little window, and a wide one would bias D.
_IMPUTED_WINDOW = 0.25
_STEPS = Note(
    "h jumps in a given quantity: it is a step function of a name in given=. If that is compared "
    "with the response, which is discrete, the estimate jumps too, and its standard error may be "
    "far too small. Write a number instead.",
    InferenceWarning,
)


@dataclass(frozen=True, eq=False)
class ExpectationGiven:
    h: IntegrandFamily
    given: Stacked
    windows: Floats  # of the difference quotients for D, for each name
    quotients: Sequence[list[Quotient]]  # for each name and component of h
    own: tuple[str, ...]  # the estimators with which the given quantities keep their own

    @classmethod
    def labelled(
        cls,
        h: Any,
        given: Mapping[str, LabelledQuantity],
        estimator: str,
        model: FittedModel,
        table: Table,
    ) -> LabelledMeasure:
        for other in dict.fromkeys(m for part in given.values() for m in part.fitted_models):
            model.require_same_sample(other, "used in given=")
        quantity = Stacked([part.quantity for part in given.values()])
        (estimate,), fit = evaluate(quantity), model.fit
        values = dict(zip(given, estimate.value.tolist(), strict=True))
        family = IntegrandFamily(h, values, model.spec, table, fit)
        std_errs = np.sqrt(fit.covariance.variances(replace(estimate, inverse_df=None)))
        windows = (
            np.maximum(std_errs, 1e-9 * np.abs(estimate.value)) * _WINDOW * fit.n_cases ** (1 / 6)
        )
        quotients = [family.quotients(estimate.value, step) for step in np.diag(windows)]
        own = ESTIMATORS[estimator].between or (estimator,)
        measure = cls(family, quantity, windows, quotients, own)
        notes = [*family.original.notes, *model.scale_notes]
        if any(q.jumps for each in quotients for q in each) and not fit.law.has_density:
            notes.append(_STEPS)
        return LabelledMeasure(measure, family.original.names, notes)

    def __call__(self, context: Context) -> list[Estimate]:
        return [self._estimate(replace(context, estimators=[name])) for name in context.estimators]

    def _estimate(self, context: Context) -> Estimate:
        (name,) = context.estimators
        is_own = name in self.own or not applies(name, self.given)
        (given,) = evaluate(self.given, [OWN if is_own else name], context.scenario)
        if np.isnan(given.value).any():
            shape = (context.population.n_groups, len(self.h.original.names))
            return Estimate.unavailable(shape, given.nobs, *given.notes)
        (fixed,) = context.replicated(Expectation(self.h.at(given.value)))
        windows = self.windows * (1.0 if ESTIMATORS[name].keeps_responses else _IMPUTED_WINDOW)
        slopes = [
            self._slope(context, given.value, step, quotients)
            for step, quotients in zip(np.diag(windows), self.quotients, strict=True)
        ]
        size = len(fixed.value)
        jacobian = sparse.hstack([sparse.eye(size), np.nan_to_num(np.transpose(slopes))], "csr")
        return replace(stacked([fixed, given]).mapped(fixed.value, jacobian), shares=fixed.shares)

    def _slope(
        self, context: Context, values: Floats, step: Floats, quotients: list[Quotient]
    ) -> Floats:
        """The mean of h's difference quotient, with less numerical error than two means have."""
        places = {place for quotient in quotients for place in quotient.places}
        h = {place: self.h.at(values + place * step) for place in places}

        def slopes(at_places: dict[float, Floats]) -> Floats:
            return row_slopes(quotients, at_places) / (step.sum() or 1.0)

        def on(rows: Rows) -> Callable[[Floats], Floats]:
            bound = {place: each.on(context.original(rows)) for place, each in h.items()}
            return lambda y: slopes({place: f(y.copy()) for place, f in bound.items()})

        def as_entered(rows: Rows) -> Floats:
            original = context.original(rows)
            return slopes({place: each.as_entered(original) for place, each in h.items()})

        summand = General(len(quotients), on, context.exact, as_entered)
        return expectations(summand, context.weights(summand.width))[0].value
