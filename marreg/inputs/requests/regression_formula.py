"""The formula, family and quantile levels of `regression()`, read on a table of rows."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marreg._messages import as_code, listed
from marreg._typing import Bools, Floats
from marreg._wide_matrix import select_rows
from marreg.estimators.population import Variables
from marreg.exceptions import IdentificationError
from marreg.fitting.estimating_equations.regressors import Regressors
from marreg.fitting.families import Family
from marreg.inputs.data.columns import is_missing
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.filled_design import FilledDesign, references_to_fill
from marreg.inputs.formulas.name_resolution import parse
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.formulas.syntax import outside_brackets, sides
from marreg.inputs.requests.balanced_variables import design_variables, numbers_or_levels
from marreg.inputs.requests.grids import read_grid
from marreg.inputs.specification.family_argument import read_family
from marreg.inputs.specification.filled_covariates import filled_variable
from marreg.inputs.specification.offset import Offset, require_linear_predictor
from marreg.inputs.specification.row_options import on_how_many_rows

# Balancing takes a time that grows with the square of the number of its terms.
_MOST_BALANCED_PRODUCTS = 24
_FEWEST_FIXED_EFFECTS = 20
_LEVEL = re.compile(r"\[.*?\](?=:|$)")  # as in C(firm)[T.7]:x and Vm[treated]


def term_of(name: str) -> str:
    """A coefficient's name without its levels."""
    return _LEVEL.sub("", name)


def are_fixed_effects(names: Sequence[str]) -> Bools:
    """Whether each coefficient's term has more of them than a table in a paper would print."""
    counts = Counter(map(term_of, names))
    return np.array([counts[term_of(name)] >= _FEWEST_FIXED_EFFECTS for name in names], dtype=bool)


@dataclass(frozen=True)
class RegressionRequest:
    """What was asked for."""

    left: str
    right: str
    family: Family | None
    levels: tuple[float, ...]  # of a quantile regression; none for the mean
    condition: str = ""  # where=, in words
    offset_facts: tuple[tuple[str, str], ...] = ()

    @classmethod
    def read(cls, formula: Any, family: Any, quantile: Any) -> "RegressionRequest":
        if not isinstance(formula, str):
            raise TypeError(
                f'regression() takes a formula such as "y ~ x"; got a {type(formula).__name__}.'
            )
        left, right = (side.strip() for side in sides(formula))
        if not left:
            raise ValueError(f"The formula {formula!r} needs a left side: write 'y ~ x'.")
        if family is not None and quantile is not None:
            raise ValueError("Give family= for a regression of the mean, or quantile=, not both.")
        levels = [] if quantile is None else read_grid(quantile, "quantile").tolist()
        if not all(0 < level < 1 for level in levels) or len(set(levels)) < len(levels):
            raise ValueError(
                "quantile must lie strictly between 0 and 1, as 0.5 does for the median, and name "
                f"each level once; got {quantile!r}."
            )
        return cls(left, right, read_family(family), tuple(levels))

    def with_offset(self, offset: Offset, response: list[Hashable]) -> "RegressionRequest":
        if self.levels:
            raise ValueError(
                "A quantile regression takes no offset= or exposure=. Write it on the left side, "
                "as in I(y - offset) ~ x."
            )
        require_linear_predictor(offset, True, self.family, response)
        return replace(self, offset_facts=tuple(offset.facts))

    @property
    def facts(self) -> list[tuple[str, str]]:
        """The lines that describe the regression at the head of a summary."""
        method = "least squares"
        if self.family is not None:
            method = f"{self.family.name}, {self.family.link.name} link"
        elif self.levels:
            method = f"quantile {', '.join(f'{level:.12g}' for level in self.levels)}"
        facts = [
            ("Regression", f"{self.left} ~ {self.right}"),
            ("Method", method),
            *self.offset_facts,
        ]
        return [*facts, ("Rows", self.condition)] if self.condition else facts

    @property
    def has_log_scale(self) -> bool:
        """Whether the exponential of a coefficient is a ratio."""
        if self.family is None:
            return re.fullmatch(r"(np\.)?log\(\w+\)", self.left) is not None
        return self.family.link.name in ("log", "logit", "cloglog")

    def has_left_side(self, text: str) -> bool:
        first, second = ("".join(each.split()).replace("np.", "") for each in (self.left, text))
        return first == second

    def require_response(self, table: Table, scope: Scope, response: Collection[Hashable]) -> None:
        advice = f"The response is {listed(response)}."
        columns = parse(self.left, table, scope, advice=advice, response=response).columns
        if not set(columns) & set(response):
            raise ValueError(
                f"The left side, {self.left!r}, must be an expression in the response, "
                f"{listed(response)}. For another outcome, fit a model of that outcome."
            )

    def require_range(self, values: Floats) -> None:
        """Raise unless the left side's values are in the family's range. They need not be whole."""
        if self.levels and len(np.unique(values)) == 2:
            raise ValueError(
                f"A quantile regression needs a continuous left side, and {self.left!r} takes only "
                'two values. Leave quantile= out, and for a logit pass family="binomial".'
            )
        if self.family is None or self.family.allows(values).all():
            return
        wrong = listed(np.unique(values[~self.family.allows(values)]), 3)
        wanted = "is not negative" if np.isinf(self.family.highest) else "lies between 0 and 1"
        raise ValueError(
            f'family="{self.family.name}" needs a left side that {wanted}, and {self.left!r} holds '
            f"{wrong}. Write an event such as I(y > 3), or leave family= out for least squares."
        )


@dataclass(frozen=True, eq=False)
class RegressionDesign:
    """The right side, with the levels, knots and centres of the rows that it is used on."""

    terms: DesignMatrix
    table: Table  # those rows
    used: Bools  # which they are, among all
    matrix: Floats
    regressors: Regressors
    gaps: dict[Hashable, Bools]  # the rows on which each covariate is filled in
    offset: Offset | None

    @classmethod
    def read(
        cls,
        right_side: str,
        table: Table,
        scope: Scope,
        response: Collection[Hashable],
        used: Bools,
        observed: Bools,
        *,
        fills_gaps: bool = False,
        offset: Offset | None = None,
    ) -> "RegressionDesign":
        """The design on the rows `used`.

        That and `observed` are masks on the table, and `response` names its imputed columns.
        """
        terms = DesignMatrix(right_side, table, scope, aliased=False)
        if named := [each.column for each in terms.references if each.column in response]:
            raise ValueError(
                f"{named[0]!r} is the response, so it cannot stand on the right side of the "
                "regression. Use covariates only."
            )
        for expression in terms.expressions:
            table = table.with_columns(expression.local_columns)
        table = table if used.all() else table.take(np.flatnonzero(used))
        gaps = {
            reference.column: is_missing(reference.read(table))
            for expression in terms.expressions
            for reference in references_to_fill(expression, table)
        }
        if gaps and not fills_gaps:
            raise ValueError(
                f"Covariates of the regression are missing: {on_how_many_rows(gaps)}. Build the "
                'model with missing="indicator", impute them and combine the results with '
                "marreg.pool, or leave the rows out with "
                f'where="{as_code(next(iter(gaps)))}.notna()".'
            )
        terms = FilledDesign(terms, observed[used]) if gaps else terms
        try:
            matrix = terms.matrix(table, observed[used])
            known = None if offset is None else offset.values(table)
        except ValueError as error:  # rows are left out of a model by one option, and here another
            raise type(error)(str(error).replace("subset=", "where=")) from None
        regressors = replace(Regressors.of(matrix, terms.column_names), offset=known)
        if names := regressors.named(regressors.collinear):
            # Fixed effects are named by their term, or they would hide the covariate at fault.
            folded = np.where(are_fixed_effects(names), list(map(term_of, names)), names)
            raise IdentificationError(
                f"The regression cannot tell {listed(dict.fromkeys(folded.tolist()), 8)} "
                "apart on these rows, because their columns are collinear or zero. Remove a term, "
                "or centre a covariate that is far from zero."
            )
        return cls(terms, table, used, matrix, regressors, gaps, offset)

    @property
    def names(self) -> list[str]:
        return self.terms.column_names

    def within(self, group: Bools) -> Regressors:
        """The regressors on some of the rows used, given as a mask on all rows."""
        if group[self.used].all():
            return self.regressors
        rows, offset = np.flatnonzero(group[self.used]), self.regressors.offset
        own = Regressors.of(select_rows(self.matrix, rows), self.names)
        return own if offset is None else replace(own, offset=offset[rows])

    def variables(self) -> Variables:
        """What "balanced" must balance, on all rows; the rows that are not used get any value."""
        found = design_variables(self.terms, self.table, self.table)
        products = [k for k, name in enumerate(self.names) if ":" in outside_brackets(name)]
        if 0 < len(products) <= _MOST_BALANCED_PRODUCTS:
            columns = self.matrix[:, np.array(products)].T
            found |= {self.names[k]: column for k, column in zip(products, columns, strict=True)}
        if self.regressors.offset is not None:
            found |= {"the offset": self.regressors.offset}
        places = np.maximum(np.cumsum(self.used) - 1, 0)
        read = ((name, numbers_or_levels(values)) for name, values in found.items())
        variables = {key: part for each in read for key, part in filled_variable(*each).items()}
        return variables if self.used.all() else {k: v[places] for k, v in variables.items()}
