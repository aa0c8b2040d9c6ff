"""Nonlinear formulas in which a row's mean reads other rows, or data that are not columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Floats, Ints
from marreg.inputs.data.row_dependence import ignores_other_rows
from marreg.least_squares.curve import Curve


@dataclass(frozen=True, eq=False)
class WholeCurve:
    """A curve that is evaluated on every row, and then selected from."""

    curve: Curve
    rows: Ints

    def values(self, params: Floats) -> Floats:
        return self.curve.values(params)[self.rows]

    def jacobian(self, params: Floats) -> Floats:
        return self.curve.jacobian(params)[self.rows]

    def take(self, rows: Ints) -> "WholeCurve":
        return replace(self, rows=self.rows[rows])

    def covariates(self) -> Floats:
        return self.curve.covariates()[self.rows]


def safe_to_subset(curve: Curve, rows: int, parameters: int) -> Curve:
    """The curve itself, if a trial shows that a row has the same mean without the other rows."""
    try:
        for trial in _trials(curve, parameters):
            values = curve.values(trial)
            if np.isfinite(values).all() and np.ptp(values) > 0:
                if _is_row_wise_at(curve, trial, values):
                    return curve
                break
    except ValueError:
        pass  # a fault of the formula's own shows again at the start values
    return WholeCurve(curve, np.arange(rows))


def _trials(curve: Curve, parameters: int) -> Iterator[Floats]:
    """Parameters to try: plain numbers, then locations and rates on the covariates' scale.

    A peak near x = 500 is flat at the plain numbers.
    """
    numbers = np.linspace(0.3, 0.7, parameters)
    yield numbers
    for size in np.abs(curve.covariates()).max(axis=0):
        if 0 < size < np.inf:
            yield from (numbers * size, numbers / size)


def _is_row_wise_at(curve: Curve, trial: Floats, values: Floats) -> bool:
    """Whether the curve is row-wise here.

    The test is strict, since a curve that fails it is only evaluated more slowly.
    """
    half = np.arange(len(values))[::-2]
    return ignores_other_rows(lambda rows: curve.take(rows).values(trial), values, half, rtol=1e-12)
