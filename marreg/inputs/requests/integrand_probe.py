"""A few rows and responses on which h is tried before it is summed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from marreg._typing import Floats, Ints, Rows
from marreg.fitting.fit import Fit

Bind: TypeAlias = Callable[[Rows], Callable[[Floats], Floats]]

_ROWS = 61  # a prime, so that no h has that many components by design
# High responses, low ones, and two rows on their own, each of which is its own maximum.
_SELECTIONS = (np.arange(_ROWS - 1, 40, -1), np.arange(7), np.full(3, 20), np.full(3, 33))


@dataclass(frozen=True)
class Probe:
    rows: Ints
    y: Floats  # in increasing order

    @classmethod
    def of(cls, fit: Fit) -> "Probe":
        steps = np.arange(_ROWS)
        rows = steps * len(fit.fitted) // _ROWS
        cases = (steps * 23 % _ROWS) * fit.n_cases // _ROWS
        y = fit.law.trial_responses(fit, rows, cases)
        order = np.argsort(y)
        return cls(rows[order], y[order])

    def values(self, bind: Bind) -> Floats:
        return np.array(bind(self.rows)(self.y.copy()))

    def require_row_wise(self, bind: Bind, name: str) -> Floats:
        """Return h on the probe, having checked that a row's value ignores the other rows."""
        values = self.values(bind)
        for chosen in _SELECTIONS:
            if not self.agree(
                Probe(self.rows[chosen], self.y[chosen]).values(bind), values[chosen]
            ):
                raise ValueError(
                    f"{name!r} does not work row by row: its value for a row depends on the other "
                    "rows, or is random. For a summary such as y.mean(), write its value as a "
                    'number. In functional(), write a name m and pass given={"m": res.mean()}, '
                    "which counts its error; see also res.var()."
                )
        return values

    @staticmethod
    def agree(first: Floats, second: Floats) -> bool:
        if first.shape != second.shape:
            return False
        if np.array_equal(first, second):
            return True
        size = np.abs(second, where=np.isfinite(second), out=np.zeros_like(second)).max(axis=0)
        return bool(np.isclose(first, second, rtol=0.0, atol=1e-6 * size, equal_nan=True).all())
