"""The spread s in a location-scale law, where y_ij = r_i + s_i e_j and e_j = (Y_j - r_j) / s_j.

The spread may depend on theta, through the mean, and on q parameters gamma of its own. A sum's
gradient then has p + q columns.
"""

from dataclasses import dataclass, replace

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints, Rows
from marreg.inference.influence import group_totals


@dataclass(frozen=True)
class Spread:
    """The spread on b rows, or on b complete cases."""

    values: Floats  # s, (b,), positive
    in_mean: Floats | None  # d log s / dr, (b,); None for 0
    terms: Floats  # d log s / d gamma, (b, q)
    doubts: tuple[Note, ...] = ()  # where s is a guess

    @classmethod
    def joined(cls, parts: list["Spread"]) -> "Spread":
        slopes = [part.in_mean for part in parts if part.in_mean is not None]
        return replace(
            parts[0],
            values=np.concatenate([part.values for part in parts]),
            in_mean=np.concatenate(slopes) if slopes else None,
            terms=np.concatenate([part.terms for part in parts]),
        )

    def take(self, rows: Rows) -> "Spread":
        in_mean = None if self.in_mean is None else self.in_mean[rows]
        return replace(self, values=self.values[rows], in_mean=in_mean, terms=self.terms[rows])

    def on_mean(self, shifts: Floats, stretches: Floats) -> Floats:
        """What multiplies dr in shifts * dr / s + stretches * d log s."""
        direct = shifts / self.values
        return direct if self.in_mean is None else direct + stretches * self.in_mean

    def gradient(
        self,
        of_mean: Floats,
        shifts: Floats,
        stretches: Floats,
        groups: Ints | None = None,
        count: int = 1,
    ) -> Floats:
        """The sum of shifts * dr / s + stretches * d log s in each group, (G, p + q).

        `of_mean` is the gradient of r, (b, p).
        """
        in_theta = group_totals(self.on_mean(shifts, stretches), of_mean, groups, count)
        if not self.terms.size:
            return in_theta
        return np.hstack([in_theta, group_totals(stretches, self.terms, groups, count)])
