"""The derivative of h in y, without being told whether h is smooth.

A narrow difference is the true derivative of a smooth h, and misses every jump. A wide one sees
the jumps, and blurs a smooth h. Both are taken, and the way in which they disagree picks one.
"""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.interface import Pairs

_EPSILON = float(np.finfo(float).eps)

# Where h is smooth, the forward and backward differences miss the derivative by about as much, in
# opposite directions. Next to a jump or kink only one of them misses. The share below marks the
# pairs at which one misses by seven times the other or more, or both miss on the same side.
_LOPSIDED = 0.75


@dataclass(frozen=True)
class Steps:
    """The step of the narrow forward difference, and the half-width of the wide central one."""

    narrow: float
    wide: float

    @classmethod
    def of(cls, pairs: Pairs) -> "Steps":
        size = max(np.abs(pairs.fitted).max(), np.abs(pairs.case_response).max()) or 1.0
        wide = usable_step(difference_step(pairs.residuals), size)
        # This balances rounding against curvature. A power of two adds to y without error.
        narrow = 2.0 ** np.ceil(np.log2(_EPSILON * size) / 2 + np.log2(wide) / 2)
        return cls(float(narrow), float(wide))


def difference_step(residuals: Floats) -> float:
    """The half-width of a difference in y that sees across the jumps of h."""
    m = len(residuals)
    ranks = [round(0.1 * (m - 1)), round(0.9 * (m - 1))]
    lower, upper = np.partition(residuals, ranks)[ranks]
    deviation = float(residuals.std())
    robust = float(upper - lower) / 2.563  # the deviation, for normal errors
    heaped = robust < 1e-9 * deviation  # most residuals are equal, up to rounding
    return (deviation if heaped else min(deviation, robust)) * m ** (-1 / 3)


def usable_step(step: float, size: float) -> float:
    """`step`, unless it is lost in the rounding of responses of this size, as in a perfect fit."""
    return step if step > 100 * _EPSILON * size else 1e-6 * (size or 1.0)


def fill_slopes(layers: Floats, below: Floats, steps: Steps) -> Floats:
    """Turn the last two of three layers of h, (3, k, b), into the narrow and wide differences.

    The layers are at y, a narrow step above and a wide step above; `below` is a wide step below.
    Returns the evidence of jumps, (k,), which adds over calls: the disagreement between the two
    differences at lopsided pairs, less that at the others. If positive, the wide one is right.
    """
    values, narrow, wide = layers
    narrow -= values
    narrow *= 1 / steps.narrow
    forward, backward = wide - values, values - below
    np.add(forward, backward, out=wide)
    wide *= 0.5 / steps.wide
    gap = np.abs(wide - narrow)
    if not np.isfinite(gap.sum()):
        _stay_inside_domain(narrow, wide, backward / steps.wide)
        gap = np.abs(wide - narrow)
    forward -= backward
    bend = np.abs(forward, out=forward)
    bend *= _LOPSIDED * 0.5 / steps.wide
    return 2 * np.einsum("kb,kb->k", gap, gap > bend) - gap.sum(axis=1)


def _stay_inside_domain(narrow: Floats, wide: Floats, backward: Floats) -> None:
    """Replace the differences that stepped to where h is not finite."""
    np.copyto(narrow, backward, where=~np.isfinite(narrow))
    narrow[~np.isfinite(narrow)] = 0.0
    np.copyto(wide, narrow, where=~np.isfinite(wide))
