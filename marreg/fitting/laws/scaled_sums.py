"""The double sum of a regression's estimating function, under any law of the response.

That function is one number for each row and y, times a vector that only reweights the rows. So the
law sums the number as it would anyway, under one weighting for each component.
"""

from collections.abc import Sequence

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.interface import DoubleSum, Pairs, Weighting
from marreg.double_sum.summands import Scaled, Summand
from marreg.fitting.laws.response_law import ResponseLaw

_MOST_CELLS, _MOST_COLUMNS = 2**24, 128  # of the weightings that are held at a time


def scaled_sums(
    law: ResponseLaw, h: Summand, pairs: Pairs, weightings: Sequence[Weighting]
) -> list[DoubleSum]:
    """The double sums, as `law.sums` gives them, for an h that is `Scaled`."""
    assert isinstance(h, Scaled)
    if h.origin is not None:
        pairs = law.shifted(pairs, -h.origin)
    count, parts, constants = len(weightings), list[DoubleSum](), list[float]()
    step = min(max(_MOST_CELLS // (len(h.centre) * count), 1), _MOST_COLUMNS)
    for start in range(0, h.width, step):
        columns = h.factors[:, np.arange(start, min(start + step, h.width))].T
        scaled = [Weighting(w.rows * column, w.cases) for column in columns for w in weightings]
        parts += law.sums(h.inner, pairs, scaled)
        constants += [float(each.rows @ h.centre) for each in scaled]
    return [_joined(h, parts[u::count], np.array(constants[u::count])) for u in range(count)]


def _joined(h: Scaled, parts: Sequence[DoubleSum], constants: Floats) -> DoubleSum:
    """One double sum from a part for each component.

    `constants` are the sums of factors times centres.
    """
    slopes = [part.hbar_slope for part in parts if part.hbar_slope is not None]
    return DoubleSum(
        total=np.hstack([part.total for part in parts]) - constants,
        chi=lambda rows: h.scaled(rows, parts[0].chi(rows)),
        hbar=lambda cases: np.concatenate([p.hbar(cases) for p in parts], axis=2) - constants,
        gradient=np.hstack([part.gradient for part in parts]),
        error=np.hstack([part.error for part in parts]),
        converged=all(part.converged for part in parts),
        hbar_slope=np.hstack(slopes) if slopes else None,
    )
