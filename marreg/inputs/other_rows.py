"""Nonlinear formulas in which a row's mean reads other rows, or data that are not columns."""

from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Floats, Ints
from marreg.least_squares.curve import Curve


@dataclass(frozen=True, eq=False)
class WholeCurve:
    """Evaluated on every row, and then selected from."""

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


def following_rows(curve: Curve, rows: int, parameters: int) -> Curve:
    """The curve itself, if a trial shows that a row has the same mean in any company."""
    trial = np.linspace(0.3, 0.7, parameters)
    try:
        values = curve.values(trial)
        selections = (
            np.full(2, values.argmin()),
            np.full(3, values.argmax()),
            np.arange(rows)[::-2],
        )
        if (
            np.isfinite(values).all()
            and np.ptp(values) > 0
            and all(
                np.allclose(curve.take(chosen).values(trial), values[chosen], rtol=1e-12, atol=0)
                for chosen in selections
            )
        ):
            return curve
    except ValueError:
        pass  # a fault of the formula's own shows again at the start values
    return WholeCurve(curve, np.arange(rows))
