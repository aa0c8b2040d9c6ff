"""Users' functions and nonlinear formulas as curves for the numerics."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marreg._messages import is_for_scalars, listed
from marreg._typing import Floats, Ints
from marreg.inputs.data.columns import unmasked
from marreg.inputs.formulas.callables import Guarded
from marreg.inputs.formulas.precomputed import Staged
from marreg.least_squares.curve import Bounds
from marreg.least_squares.dual_numbers import exact_jacobian
from marreg.least_squares.finite_differences import numerical_jacobian

# The math module's words, before and since Python 3.14.
_OUT_OF_DOMAIN = re.compile(r"math domain|expected a (positive|nonnegative|number|argument)")


@dataclass(frozen=True, eq=False)
class FormulaCurve:
    staged: Staged
    names: list[str]
    size: int
    bounds: Bounds | None

    def values(self, params: Any) -> Floats:
        values = np.asarray(self.evaluate(list(params)))
        if values.shape not in ((), (self.size,)) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"{self.staged.expression.text!r} must give one real number for each row."
            )
        return (
            values.astype(np.float64, copy=False)
            if values.ndim
            else np.full(self.size, 1.0 * values)
        )

    def jacobian(self, params: Floats) -> Floats:
        exact = exact_jacobian(self.evaluate, params, self.size)
        return numerical_jacobian(self.values, params, self.bounds) if exact is None else exact

    def take(self, rows: Ints) -> "FormulaCurve":
        return replace(self, staged=self.staged.take(rows), size=len(rows))

    def covariates(self) -> Floats:
        return np.column_stack([np.empty((self.size, 0)), *self.staged.by_row.values()])

    def evaluate(self, arguments: list[Any]) -> Any:
        return self.staged(dict(zip(self.names, arguments, strict=True)))

    def within(self, bounds: Bounds | None) -> "FormulaCurve":
        return replace(self, bounds=bounds)


@dataclass(frozen=True, eq=False)
class FunctionCurve:
    """func(params, exog). Unless it is known to be row-wise, it always gets every row."""

    func: Guarded
    jac: Guarded | None
    exog: Floats
    bounds: Bounds | None
    row_wise: bool = False
    rows: Ints | None = None

    def values(self, params: Floats) -> Floats:
        return self._call(params).astype(np.float64)

    def jacobian(self, params: Floats) -> Floats:
        if self.jac is None:
            return numerical_jacobian(self._call, params, self.bounds)
        try:
            jacobian = np.array(self.jac(self.exog, params), dtype=np.float64)
        except (LookupError, AttributeError, TypeError, ValueError) as error:
            raise self._explained("jac(params, exog)", error, len(params)) from error
        expected = (len(self.exog), len(params))
        if jacobian.shape != expected and (jacobian.shape, len(params)) != (expected[:1], 1):
            raise ValueError(
                f"jac returned shape {jacobian.shape}; it must return {expected}, a row for each "
                "row of exog and a column for each parameter."
            )
        return self._selected(jacobian.reshape(expected))

    def take(self, rows: Ints) -> "FunctionCurve":
        if self.row_wise:
            return replace(self, exog=self.exog[rows])
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def covariates(self) -> Floats:
        return self._selected(self.exog.reshape(len(self.exog), -1))

    def check_jac(self, params: Floats, names: list[str]) -> None:
        if self.jac is None:
            return
        given, numerical = self.jacobian(params), replace(self, jac=None).jacobian(params)
        # Forgive float32, and the few rows that sit on a kink.
        size = np.abs(numerical) + np.abs(given) + 1e-3 * np.abs(numerical).mean(axis=0)
        wrong = np.mean(~(np.abs(given - numerical) <= 0.005 * size), axis=0) > 0.1
        if wrong.any():
            raise ValueError(
                "jac disagrees with the numerical derivative of func for "
                f"{listed(np.array(names)[wrong])}. Correct jac, or leave it out."
            )

    def _call(self, params: Floats) -> np.ndarray:
        """func's values, in its own precision, which the numerical derivative needs to know."""
        try:
            returned = self.func(self.exog, params)
        except (OverflowError, ZeroDivisionError):
            returned = np.full(len(self.exog), np.nan)
        except (LookupError, AttributeError, TypeError, ValueError) as error:
            if not _OUT_OF_DOMAIN.match(str(error)):
                raise self._explained("The mean function", error, len(params)) from error
            returned = np.full(len(self.exog), np.nan)
        values = np.array(unmasked(returned))  # a copy, as func may reuse its output array
        size = len(self.exog)
        if values.shape not in ((size,), (size, 1)) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"func must return one real number for each of the {size:,} rows; it returned "
                f"{values.dtype} of shape {values.shape}, given exog of shape {self.exog.shape}."
                + self._about_intercept()
            )
        values = values.reshape(size)
        return self._selected(values if values.dtype.kind == "f" else values.astype(np.float64))

    def _explained(self, what: str, error: Exception, count: int) -> ValueError:
        advice = " Use NumPy's functions, which work on arrays." if is_for_scalars(error) else ""
        return ValueError(
            f"{what} failed with {type(error).__name__}: {error}. It gets NumPy arrays, "
            f"without names: params of shape ({count},) and exog of shape {self.exog.shape}."
            f"{advice or self._about_intercept()}"
        )

    def _about_intercept(self) -> str:
        if self.exog.ndim == 2 and np.all(self.exog[:, 0] == 1):
            return " The first column is the intercept; 'y ~ 0 + x' leaves it out."
        return ""

    def _selected(self, values: np.ndarray) -> np.ndarray:
        return values if self.rows is None else values[self.rows]
