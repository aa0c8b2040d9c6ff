"""Everything that the model was given, read and checked."""

from collections.abc import Callable, Hashable
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from marreg._messages import check_choice, counted, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg._wide_matrix import with_column
from marreg.fitting.families import Binomial
from marreg.inputs.data.frames import as_frame, has_fields, snapshot
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.callables import accepts, frozen
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.expressions import Expression, Reference
from marreg.inputs.formulas.filled_design import FilledDesign, is_indicator_name
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.patsy_terms import IF_NONLINEAR
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.formulas.syntax import sides
from marreg.inputs.specification import data_warnings, missing_codes, row_options
from marreg.inputs.specification.arrays import array_table, new_array_table
from marreg.inputs.specification.family_argument import read_family, require_support
from marreg.inputs.specification.filled_covariates import (
    FilledFormula,
    filling_notes,
    require_fillable,
    require_whole_left_side,
    with_gaps_filled,
)
from marreg.inputs.specification.formula_groups import without_levels
from marreg.inputs.specification.mean_functions import (
    ArrayColumns,
    Covariates,
    MeanFunction,
    NonlinearFormula,
    is_nonlinear,
    refuse_clashing_names,
)
from marreg.inputs.specification.offset import Offset, require_linear_predictor, with_given
from marreg.inputs.specification.parameters import declared_names
from marreg.inputs.specification.response import LeftSide


@dataclass(frozen=True, eq=False)
class Arguments:
    """The constructor's arguments. A saved model is these, and the variables that they name."""

    endog: Any
    exog: Any
    data: Any
    func: Any
    jac: Any
    start_params: Any
    param_names: Any
    bounds: Any
    observed: Any
    missing: Any
    propensity: Any
    sample_weights: Any
    subset: Any
    family: Any = None
    offset: Any = None
    exposure: Any = None

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def private_copy(self) -> "Arguments":
        given = self.as_dict()
        if isinstance(self.endog, str):
            if (self.data is None) == (self.exog is None):
                raise TypeError('A formula needs its data, once: ("y ~ x", data=frame).')
            given.update(exog=None, data=None)
        elif self.data is not None:
            raise TypeError("data= goes with a formula. Pass a formula, or endog and exog alone.")
        given.update(start_params=deepcopy(self.start_params), bounds=deepcopy(self.bounds))
        copies = {name: v if v is None else frozen(snapshot(v)) for name, v in given.items()}
        copy = Arguments(**copies | {"family": deepcopy(self.family)})
        if isinstance(self.endog, str):
            return replace(copy, data=as_frame(self.exog if self.data is None else self.data))
        return replace(copy, exog=as_frame(copy.exog, "exog")) if has_fields(copy.exog) else copy


class Specification:
    """The rows kept, their responses, and the mean function."""

    def __init__(self, arguments: Arguments, scope: Scope) -> None:
        self.arguments = given = arguments.private_copy()
        _check_options(given)
        self.formula: str | None = given.endog if isinstance(given.endog, str) else None
        self.declared_names = declared_names(given.param_names, given.start_params)
        table, self.left, covariates = (
            self._read_formula(scope) if self.formula is not None else self._read_arrays()
        )
        self.family = family = read_family(given.family)
        link, offsets = (
            family.link if family else None,
            {"offset": given.offset, "exposure": given.exposure},
        )
        offset, table = Offset.read(offsets, table, scope)
        self.mean = MeanFunction(covariates, given.func, given.jac, link, offset)
        self.propensity_design = self._read_propensity_formula(table, scope)
        if self.propensity_design is not None:
            table = _with_local_columns(table, self.propensity_design.expressions)
        self.variables = scope.captured
        self.table, self.weights, self.notes = self._keep_rows(table)
        references = [*self.left.references, *self._references]
        self.notes += missing_codes.none_as_missing(references, table)
        if isinstance(family, Binomial):
            self.left = self.left.with_labels(self.table, given.observed)
        self.observed = self.left.observed(self.table, given.observed)
        if not self.observed.any():
            raise ValueError(
                f"No response is observed: {self.left.text!r} is missing on every row."
            )
        self.gaps: dict[Hashable, Bools] = {}  # the rows on which each covariate is filled in
        if given.missing == "indicator":
            self._fill_gaps()
        self.require_supported(self.mean)
        covariates, cases = self.mean.covariates, self.table.take(np.flatnonzero(self.observed))
        self.response = self.original_response = np.full(len(self.table), np.nan)
        self.response[self.observed] = responses = self.left.values(cases)
        if family is not None:
            require_support(family, responses, self.left.text, cases)
        if self.left.expression is not None and self.left.inverse is not None:
            self.original_response = self.response.copy()  # as entered, before the left side
            self.original_response[self.observed] = self.left.original(cases)
        self.exog = covariates.matrix(self.table, self.observed)
        if given.func is None and isinstance(covariates, DesignMatrix):
            refuse_clashing_names(covariates, self.declared_names)
        self.propensity = self._propensity()
        if self.gaps:
            self.notes.extend(filling_notes(self.gaps, covariates))
        formulas = " ".join(
            text for text in (self.formula, given.propensity) if isinstance(text, str)
        )
        if self.left.labels is None:
            self.notes += missing_codes.in_response(self.left.references, cases, formulas)
        else:
            self.notes += self.left.labels.doubts(self.left.text)
        self.notes += missing_codes.in_covariates(self._references, self.table, formulas)
        self.notes += data_warnings.lookalike_levels(covariates.references, self.table)
        self.notes += data_warnings.row_of_totals(references, self.table)
        self.notes += data_warnings.probabilities_as_covariate(given.propensity, self.table)
        self.notes += [] if family else data_warnings.two_valued(responses)
        self.notes += data_warnings.separated(self.exog, self.observed)

    @property
    def covariate_names(self) -> list[Hashable]:
        return list(dict.fromkeys(ref.column for ref in self.mean.references()))

    @property
    def propensity_names(self) -> list[Hashable]:
        """The columns that a formula in propensity= reads."""
        design = self.propensity_design
        return list(dict.fromkeys(ref.column for ref in design.references)) if design else []

    @property
    def _references(self) -> list[Reference]:
        """The covariates of the mean function and of a propensity formula."""
        design = self.propensity_design
        return [*self.mean.covariates.references, *(design.references if design else [])]

    def require_supported(self, mean: MeanFunction) -> None:
        """Raise if the options do not suit `mean`, which may be that of a subclass of the model."""
        require_fillable(mean)
        if mean.offset is not None:
            require_linear_predictor(mean.offset, mean.is_linear, self.family, self.left.columns)

    def new_table(self, data: Any, **offsets: Any) -> Table:
        """Rows to predict for, by default the model's; `offsets` are offset= and exposure=."""
        covariates = self.mean.covariates
        if data is None:
            table = self.table
        elif isinstance(covariates, ArrayColumns):
            given = as_frame(data, "exog") if has_fields(data) else snapshot(data)
            table = new_array_table(given, covariates)
        else:
            table = Table.of(as_frame(self._as_rows(data), "exog"))
        table = with_given(table, offsets, self.mean.offset)
        needed = dict.fromkeys(reference.column for reference in self.mean.references(table))
        for name in needed:
            if table.find(name) is None:
                raise ValueError(
                    f"The new data have no column {name!r}, which the model uses. They have "
                    f"{listed(table.names) or 'no columns'}."
                )
        respelt = [name for name in needed if name not in table.names]
        table = table.with_columns({name: table.raw(table.require(name)) for name in respelt})
        return table.read_like(self.table)

    def _as_rows(self, data: Any) -> Any:
        """New covariates as rows.

        A Series is the only covariate's column if it has that name, and otherwise one row.
        """
        if isinstance(data, pd.Series):
            return data.to_frame() if self.covariate_names == [data.name] else data.to_dict()
        is_records = isinstance(data, list) and data and all(isinstance(r, dict) for r in data)
        return pd.DataFrame(data) if is_records else data

    def _read_formula(self, scope: Scope) -> tuple[Table, LeftSide, Covariates]:
        given = self.arguments
        left_side, right_side = sides(given.endog)
        if not left_side.strip():
            raise ValueError(f"The formula {given.endog!r} needs a response: write 'y ~ x'.")
        table = row_options.apply_subset(Table.of(given.data), given.subset)
        _require_rows(table)
        covariates: Covariates
        own = self.declared_names and [n for n in self.declared_names if not is_indicator_name(n)]
        names = own and without_levels(own, right_side)
        if given.func is None and names is not None and is_nonlinear(right_side, names, table):
            expressions = [parse(right_side, table, scope, free=names, advice=IF_NONLINEAR)]
            covariates = NonlinearFormula(expressions[0], names)
        else:
            covariates = design = DesignMatrix(right_side, table, scope, aliased=bool(given.func))
            expressions = design.expressions
        response = parse(left_side, table, scope)
        left = LeftSide.of(response, [reference.column for reference in covariates.references])
        return _with_local_columns(table, [*expressions, response]), left, covariates

    def _read_arrays(self) -> tuple[Table, LeftSide, Covariates]:
        table, response, covariates = array_table(self.arguments.endog, self.arguments.exog)
        table = row_options.apply_subset(table, self.arguments.subset)
        _require_rows(table)
        return table, LeftSide.column(response), covariates

    def _read_propensity_formula(self, table: Table, scope: Scope) -> DesignMatrix | None:
        text = self.arguments.propensity
        if not isinstance(text, str):
            return None
        design = DesignMatrix(sides(text)[1], table, scope)
        if any(reference.column in self.left.columns for reference in design.references):
            raise ValueError("propensity= cannot depend on the response. Use covariates only.")
        return design

    def _keep_rows(self, table: Table) -> tuple[Table, Floats | None, list[Note]]:
        given = self.arguments
        references = self._references
        if given.missing == "drop" and self.mean.offset is not None:
            references += self.mean.offset.references()
        table, notes = row_options.complete_rows(table, references, given.missing)
        weights = (
            None
            if given.sample_weights is None
            else row_options.read_weights(table, given.sample_weights)
        )
        if weights is not None and not weights.all():
            notes.append(Note(f"Left out {counted((weights == 0).sum(), 'row')} with weight 0."))
            table, weights = table.take(np.flatnonzero(weights)), weights[weights > 0]
        _require_rows(table)
        return table, weights, notes

    def _fill_gaps(self) -> None:
        self.gaps = row_options.missing_covariates(self.table, self._references)
        require_whole_left_side(self.left, self.gaps, self.table)
        if any(reference.column in self.gaps for reference in self.mean.covariates.references):
            filled = with_gaps_filled(self.mean.covariates, self.table, self.observed, self.family)
            self.mean = replace(self.mean, covariates=filled)
            if isinstance(filled, FilledFormula) and self.declared_names is not None:
                self.declared_names = list(
                    dict.fromkeys([*self.declared_names, *filled.indicators])
                )
        if self.propensity_design is not None and self.gaps:
            self.propensity_design = FilledDesign(self.propensity_design)

    def _propensity(self) -> Floats | Callable[[], Floats]:
        """Known probabilities, or a function that gives the design of the logistic model."""
        design, given = self.propensity_design, self.arguments.propensity
        if design is None and given is not None:
            return row_options.read_probabilities(self.table, given)
        matrix = self.exog if design is None else design.matrix(self.table)
        if design is None and self.mean.offset is not None:
            return partial(with_column, matrix, self.mean.offset.values(self.table))
        return lambda: matrix[:, None] if matrix.ndim == 1 else matrix


def _check_options(given: Arguments) -> None:
    check_choice("missing", given.missing, ("raise", "drop", "indicator"))
    for name, function in (("func", given.func), ("jac", given.jac)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function {name}(params, exog); got {function!r}.")
    if given.func is not None and not accepts(given.func, 2):
        raise TypeError(
            "func must take two arguments, func(params, exog). For a function in the style of "
            "scipy's curve_fit, f(x, a, b), pass func=marreg.curve(f)."
        )
    if given.jac is not None and given.func is None:
        raise TypeError("jac= goes with func=. Formulas are differentiated exactly without it.")


def _with_local_columns(table: Table, expressions: list[Expression]) -> Table:
    return table.with_columns({k: v for part in expressions for k, v in part.local_columns.items()})


def _require_rows(table: Table) -> None:
    if len(table) == 0:
        raise ValueError("There are no rows to fit. Check the data, subset= and missing=.")
