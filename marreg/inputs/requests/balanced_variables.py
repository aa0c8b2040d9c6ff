"""The variables on which "balanced" makes the respondents resemble the population."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from marreg.estimators.population import Variables
from marreg.inputs.data.integers_and_dates import days_since_first
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.syntax import outside_brackets
from marreg.inputs.specification.filled_covariates import filled_variable
from marreg.inputs.specification.mean_functions import NonlinearFormula
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.variance_argument import VarianceArgument


def balanced_variables(
    spec: Specification, table: Table, variance: VarianceArgument | None
) -> Variables:
    """What the model, propensity= and a formula for the `variance` read, and their terms.

    `table` is the model's, or one with the covariates of at=.
    """
    found: dict[str, Any] = {}
    if isinstance(formula := spec.mean.covariates, NonlinearFormula):
        found = {str(name): values for name, values in formula.variables(table).items()}
    for part in filter(
        None, (spec.mean.covariates, spec.propensity_design, variance.design if variance else None)
    ):
        if isinstance(part, DesignMatrix):
            read = design_variables(part, spec.table, table)
        else:
            read = {str(each.column): each.read(table) for each in part.references}
        found |= {name: values for name, values in read.items() if name not in found}
    if (offset := spec.mean.offset) is not None:
        found[offset.name] = offset.values(table)
    if (design := spec.propensity_design) is not None:
        columns = zip(design.column_names, design.matrix(table).T, strict=True)
        found |= {name: values for name, values in columns if ":" in outside_brackets(name)}
    elif not callable(spec.propensity):
        found["logit(propensity)"] = logit(spec.propensity.clip(max=1 - 1e-3))
    found = {name: numbers_or_levels(values) for name, values in found.items()}
    if not spec.gaps:
        return found
    return {key: part for each in found.items() for key, part in filled_variable(*each).items()}


def design_variables(design: DesignMatrix, own: Table, table: Table) -> dict[str, Any]:
    """The columns that a patsy formula reads, and its factors. It was built on the table `own`."""
    # A term such as C(g) says how its labels are used.
    read = {str(each.column): each.read(table) for each in design.references if not each.verbatim}
    return read | dict(_transformed(design, own, table))


def _transformed(design: DesignMatrix, own: Table, table: Table) -> Iterator[tuple[str, Any]]:
    """The transformed factors, such as log(x), I(a * b) and C(g).

    Splines are left out, since x is balanced flexibly anyway.
    """
    for factor in (design.new_factor(part) for part in design.expressions if not part.is_column):
        values = factor.evaluate(own)  # where it learns its centres and levels
        if values.ndim == 1:
            yield factor.name, values if table is own else factor.evaluate(table)


def numbers_or_levels(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        return values
    if values.dtype.kind in "Mm":
        values = days_since_first(values)
    return np.asarray(values, float) if values.dtype.kind in "fiub" else pd.Categorical(values)
