"""variance= of a weighted fit, on the model's rows and on others."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from marreg._limits import require_memory
from marreg._messages import counted, listed
from marreg.fitting.sample import Variance
from marreg.fitting.variance_model import VarianceModel
from marreg.inputs.data.columns import read_numbers
from marreg.inputs.data.table import Table
from marreg.inputs.formulas.design_matrix import DesignMatrix
from marreg.inputs.formulas.filled_design import FilledDesign
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.formulas.syntax import sides
from marreg.inputs.specification.model_spec import Specification
from marreg.inputs.specification.row_options import missing_covariates, read_variance

_POWER = VarianceModel(["power"], None)
_COPIES = 6  # of the terms, which a fit and its influence values hold


def variables_in(variance: Any, spec: Specification) -> dict[str, Any]:
    """The caller's variables that a formula in variance= names, which a saved fit must hold."""
    if not VarianceArgument(spec, variance, {}).is_formula:
        return {}
    scope = Scope.of_caller()
    DesignMatrix(sides(variance)[1], spec.table, scope)
    return scope.captured


@dataclass(frozen=True, eq=False)
class VarianceArgument:
    spec: Specification
    given: Any
    variables: Mapping[str, Any]

    @cached_property
    def column(self) -> Hashable | None:
        """The column that variance= names, if any.

        A column comes before any other meaning of the text.
        """
        return self.spec.table.find(self.given) if isinstance(self.given, str) else None

    @property
    def is_power(self) -> bool:
        return isinstance(self.given, str) and self.column is None and self.given == "power"

    @property
    def is_formula(self) -> bool:
        return isinstance(self.given, str) and self.column is None and "~" in self.given

    @property
    def description(self) -> str:
        if self.is_power:
            return "power of the mean"
        if self.is_formula:
            return f"log sd ~ {sides(self.given)[1].strip()}"
        if self.column is not None:
            return f"column {self.column}"
        return "function of the mean" if callable(self.given) else "given by row"

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the variance is read from."""
        if self.design is not None:
            return list(dict.fromkeys(ref.column for ref in self.design.references))
        return [] if self.column is None else [self.column]

    @cached_property
    def design(self) -> DesignMatrix | None:
        if not self.is_formula:
            return None
        (left, right), table = sides(self.given), self.spec.table
        if left.strip():
            raise ValueError(f'A formula in variance= has no left side. Write "~{right}".')
        design = DesignMatrix(right, table, Scope(self.variables), aliased=False)
        if any(reference.column in self.spec.left.columns for reference in design.references):
            raise ValueError(
                'variance= cannot depend on the response. Use covariates, or variance="power".'
            )
        if local := [name for part in design.expressions for name in part.local_columns]:
            raise ValueError(f"variance= reads {listed(local)}. Make that a column of the data.")
        for name, rows in missing_covariates(table, design.references).items():
            if self.spec.arguments.missing == "indicator":
                design = FilledDesign(design, self.spec.observed)
                break
            raise ValueError(
                f"variance= reads {name!r}, which is missing on {counted(rows.sum(), 'row')}. "
                'Give the model missing="indicator" to keep those rows with a spread of their own, '
                "or leave them out with subset=."
            )
        design.matrix(table, self.spec.observed)  # where it learns its levels and knots
        if design.column_names == ["Intercept"]:
            raise ValueError('variance= has no terms. For a constant variance, use fit("ols").')
        return design

    @cached_property
    def own(self) -> Variance:
        """The variance on the model's rows."""
        if self.design is not None:
            return self._terms(self.spec.table)
        if self.is_power:
            return _POWER
        if isinstance(self.given, str) and self.column is None:
            raise ValueError(
                f"variance={self.given!r} is not a column of the data, which has "
                f'{listed(self.spec.table.names)}. To estimate the variance, write "power" or a '
                'formula such as "~ dose".'
            )
        return read_variance(self.spec.table, self.given, self.spec.observed)

    def at_setting(self, table: Table) -> Variance | None:
        """The variance on the model's rows under at=; None if variance= does not say."""
        if self.column is not None and self.column not in table.changed_from(self.spec.table):
            return None
        return self.on_new_rows(table)

    def along(self, name: Hashable, table: Table) -> Variance | None:
        """The variance on a grid of the column `name`; None if variance= does not say."""
        return self.on_new_rows(table) if self.column in (None, name) else None

    def on_new_rows(self, table: Table) -> Variance | None:
        """The variance on new rows; None if they lack the columns that it is read from."""
        if any(table.find(name) is None for name in self.columns):
            return None
        if self.design is not None:
            return self._terms(table)
        if self.column is not None:
            return read_numbers(table.raw(table.require(self.column)), "variance")
        return self.own if self.is_power or callable(self.given) else None

    def _terms(self, table: Table) -> VarianceModel:
        """NaN on rows that lack a column, unless the model's own rows had such gaps filled."""
        design, complete = self.design, np.ones(len(table), dtype=bool)
        assert design is not None
        filled = missing_covariates(self.spec.table, design.references)
        for name, rows in missing_covariates(table, design.references).items():
            if name not in filled:
                complete &= ~rows
        kept = [k for k, name in enumerate(design.column_names) if name != "Intercept"]
        request = f"variance= with {len(kept):,} coefficients"
        require_memory(_COPIES * len(table) * len(kept), request, "Give it fewer terms or levels.")
        terms = np.full((len(table), len(kept)), np.nan)
        if complete.any():
            known = table if complete.all() else table.take(np.flatnonzero(complete))
            terms[complete] = design.matrix(known)[:, np.array(kept)]
        return VarianceModel([design.column_names[k] for k in kept], terms)
