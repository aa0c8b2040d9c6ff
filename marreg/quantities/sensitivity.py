"""A quantity when the missing responses are shifted away from missing at random."""

from collections.abc import Callable
from functools import cache
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import optimize

from marreg._notes import warn_of
from marreg._typing import Floats
from marreg.exceptions import UnavailableError
from marreg.inputs.grids import read_grid
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import Scenario, evaluate


class SensitivityTable(pd.DataFrame):
    """The DataFrame that `marreg.FunctionalResults.sensitivity` returns.

    It has ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by delta or by quantity and
    delta.

    Attributes
    ----------
    tipping_point : float or Series
        The delta nearest 0 at which `null` enters or leaves the interval; NaN if there is none
        between 0 and the deltas given.
    null : float
        The value against which the tipping point was sought.
    """

    _metadata: ClassVar[list[str]] = ["tipping_point", "null"]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._verdicts()])

    def _repr_html_(self) -> str:
        from html import escape

        return self.to_html() + "".join(f"<p>{escape(line)}</p>" for line in self._verdicts())

    def _verdicts(self) -> list[str]:
        points = self.tipping_point
        named = points.items() if isinstance(points, pd.Series) else [("", points)]
        return [
            f"Tipping point{name and ' of ' + name} against {self.null:g}: "
            + ("none in this range" if np.isnan(point) else f"delta = {point:.4g}")
            for name, point in named
        ]


def sensitivity_table(
    labelled: LabelledQuantity, deltas: Any, alpha: float, null: float
) -> SensitivityTable:
    shifts, names = read_grid(deltas, "deltas", finite=True), labelled.names
    if not isinstance(null, Real):
        raise TypeError(
            f"null must be one number; got {null!r}. Use transform() to subtract several."
        )
    if any(leaf.estimator == "complete_case" for leaf in labelled.quantity.leaves):
        raise UnavailableError(
            "The complete-case mean ignores the missing responses. Use another estimator."
        )
    notes = {}

    @cache
    def columns_at(shift: float) -> dict[str, Floats]:
        (estimate,) = evaluate(labelled.quantity, scenario=Scenario(shift=shift))
        notes.update(dict.fromkeys(estimate.notes))
        return labelled.covariance.standard_errors(estimate).columns(estimate.value, alpha)

    rows = [columns_at(shift) for shift in shifts]
    index = pd.Index(shifts, name="delta")
    if len(names) > 1:
        index = pd.MultiIndex.from_product([names, shifts], names=["quantity", "delta"])
    table = SensitivityTable(
        {key: np.column_stack([row[key] for row in rows]).ravel() for key in rows[0]}, index
    )
    points = [
        _tipping_point(columns_at, np.union1d(shifts, [0.0]), k, null) for k in range(len(names))
    ]
    table.tipping_point = points[0] if len(names) == 1 else pd.Series(points, names)
    table.null = null
    warn_of(notes)
    return table


def _tipping_point(
    columns_at: Callable[[float], dict[str, Floats]], shifts: Floats, position: int, null: float
) -> float:
    crossings = []
    for end in ("ci_lower", "ci_upper"):

        def distance(shift: float, end: str = end) -> float:
            return float(columns_at(shift)[end][position] - null)

        signs = np.sign([distance(shift) for shift in shifts])
        for k in np.flatnonzero((signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])):
            low, high = shifts[k : k + 2]
            crossings.append(optimize.brentq(distance, low, high, xtol=1e-6 * (high - low)))
    return float(min(crossings, key=abs, default=np.nan))
