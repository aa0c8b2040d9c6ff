"""E h(X, Y, m), where m is itself estimated from the same rows.

To first order its error is that of E h at the fixed m, plus D times the error of m, where D is
the slope of E h in m. So the two estimates are stacked, and mapped by [I, D].
"""

from collections.abc import Callable, Mapping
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
_SMOOTH_STEP = 1e-3  # of that window
_STEPS = Note(
    "h jumps in a given quantity. If that is compared with the response, which is discrete, the "
    "estimate jumps too, and its standard error may be far too small. Write a number instead.",
    InferenceWarning,
)


@dataclass(frozen=True, eq=False)
class ExpectationGiven:
    h: IntegrandFamily
    given: Stacked
    steps: Floats  # of the difference quotients for D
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
        jumps = [family.jumps(estimate.value, step) for step in np.diag(windows)]
        steps = windows * np.where(jumps, 1.0, _SMOOTH_STEP)
        measure = cls(family, quantity, steps, ESTIMATORS[estimator].between or (estimator,))
        notes = [*family.original.notes, *model.scale_notes]
        if any(jumps) and not fit.law.has_density:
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
        steps = self.steps * (1.0 if ESTIMATORS[name].keeps_responses else _IMPUTED_WINDOW)
        slopes = [self._slope(context, given.value, step) for step in np.diag(steps)]
        size = len(fixed.value)
        jacobian = sparse.hstack([sparse.eye(size), np.nan_to_num(np.transpose(slopes))], "csr")
        return replace(stacked([fixed, given]).mapped(fixed.value, jacobian), shares=fixed.shares)

    def _slope(self, context: Context, values: Floats, step: Floats) -> Floats:
        """The mean of h's difference quotient, with less numerical error than two means have."""
        above, below = self.h.at(values + step), self.h.at(values - step)
        width = 2 * step.sum() or 1.0

        def on(rows: Rows) -> Callable[[Floats], Floats]:
            high, low = above.on(context.original(rows)), below.on(context.original(rows))
            return lambda y: (high(y.copy()) - low(y)) / width

        def as_entered(rows: Rows) -> Floats:
            original = context.original(rows)
            return (above.as_entered(original) - below.as_entered(original)) / width

        summand = General(len(above.names), on, context.exact, as_entered)
        return expectations(summand, context.weights(summand.width))[0].value
