"""The terms of a regression that the imputation model lacks.

Imputed responses do not depend on such a term, which pulls its coefficient towards 0.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from marreg._messages import listed
from marreg._notes import Note
from marreg._typing import Bools, Floats, Rows
from marreg._wide_matrix import WideMatrix, select_rows, weighted_gram
from marreg.exceptions import ModelWarning
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.inputs.requests.regression_formula import RegressionDesign, term_of
from marreg.inputs.specification.offset import Offset
from marreg.quantities.fitted_model import FittedModel

_UNEXPLAINED = 1e-9  # of a column's sum of squares; less is rounding


def omitted_term_notes(
    model: FittedModel, design: RegressionDesign, groups: Sequence[Bools]
) -> list[Note]:
    """A warning if the imputation model omits terms of the regression.

    It is for estimators that rest on the model. `groups` are masks on the model's rows.
    """
    if model.mean.is_linear:
        everywhere, *in_groups = _outside_span(model.spec.exog, design, groups)
        omitted = [term_of(design.names[k]) for k in np.flatnonzero(everywhere)]
        is_pooled = bool(np.any(in_groups))
    else:
        known = model.spec.covariate_names
        omitted = [str(each.column) for each in design.terms.references if each.column not in known]
        is_pooled = False
    spec = model.spec
    drivers = [name for name in spec.propensity_names if name not in spec.covariate_names]
    if omitted:
        cause = f"omits {listed(dict.fromkeys(omitted))}, which pulls those coefficients towards 0"
        remedy = "Add the terms to the model's formula"
    elif design.offset is not None and _lacks(model, design.offset):
        cause = f"omits the offset {design.offset.name}, which can bias the coefficients"
        remedy = "Give the model the same offset= or exposure="
    elif is_pooled:
        cause = "does not let every term differ by group, which pulls the groups together"
        remedy = "Add those interactions to the model's formula"
    elif drivers and not spec.observed[design.used].all():
        cause = f"omits {listed(drivers)}, and this estimator makes no use of propensity="
        remedy = "Add what propensity= names to the model's formula"
    else:
        return []
    text = f'Caution: the imputation model {cause}. {remedy}, or report estimator="balanced".'
    return [Note(text, ModelWarning)]


def _lacks(model: FittedModel, offset: Offset) -> bool:
    known = {each.column for each in model.mean.references(model.spec.table)}
    return any(each.column not in known for each in offset.references())


def _outside_span(
    exog: Floats, design: RegressionDesign, groups: Sequence[Bools]
) -> Iterator[Bools]:
    """Which columns `exog` does not span, on all rows and then within each group."""
    exog = exog[:, None] if exog.ndim == 1 else exog
    exog = exog if design.used.all() else select_rows(exog, np.flatnonzero(design.used))
    basis = Regressors.of(exog, [""] * exog.shape[1])
    parts: list[Rows] = [np.flatnonzero(each[design.used]) for each in groups]
    for rows in (slice(None), *(parts if len(parts) > 1 else ())):
        columns = select_rows(design.matrix, rows)
        products = basis.to_params.T @ _cross_products(select_rows(exog, rows), columns)
        squares = weighted_gram(columns).diagonal()
        yield squares - np.sum(products**2, axis=0) / len(exog) > _UNEXPLAINED * squares


def _cross_products(first: Floats, second: Floats) -> Floats:
    """The cross-products first' second, for designs that may be wide."""
    if isinstance(second, WideMatrix):
        return second.after(first.left.T if isinstance(first, WideMatrix) else first.T)
    return first.after(second.T).T if isinstance(first, WideMatrix) else first.T @ second
