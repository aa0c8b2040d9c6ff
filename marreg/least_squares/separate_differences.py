"""Numerical derivatives of many outputs at once, each in the one input that it depends on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marreg._typing import Floats
from marreg.least_squares.finite_differences import precision_of

# Steps, as powers of two times the size of the input. The shorter suit a location far from 0.
_EXPONENTS = (-9, -15, -21, -27)
# From the changes after one to four steps: derivatives 1, 3 and 4, each times a power of the step.
_WEIGHTS = np.array([[48, -36, 16, -3], [108, -144, 84, -18], [-48, 72, -48, 12]]) / 12


def separate_derivatives(
    f: Callable[[Floats], Floats],
    inputs: Floats,
    owners: Any = ...,
    lower: Floats | float = -np.inf,
    upper: Floats | float = np.inf,
) -> Floats:
    """The derivative of each f(inputs)[i] in inputs[owners[i]]; by default in inputs[i].

    All inputs move together, by one-sided steps that stay within the bounds. Each output takes the
    step that gives it the least error, so that one rough output does not spoil the others.
    """
    with np.errstate(all="ignore"):
        centre = f(inputs)
        rounding = 10 * precision_of(f, inputs, centre, None) * np.abs(centre)
        size = np.where(inputs == 0, 1.0, np.abs(inputs))
        above, below = upper - inputs, inputs - lower
        is_up = np.where(np.minimum(above, below) < size / 64, above > below, inputs >= 0)
        longest = np.where(is_up, above, below) / 4

        def trial(length: Floats) -> tuple[Floats, Floats]:
            step = np.where(is_up, 1, -1) * 2 ** np.floor(np.log2(np.minimum(length, longest)))
            changes = np.array([f(inputs + k * step) - centre for k in range(1, 5)])
            first, third, fourth = np.abs(differences := _WEIGHTS @ changes)
            error = (rounding + fourth + third * np.fmin(third / first, 1)) / np.abs(step)[owners]
            return differences[0] / step[owners], np.where(np.isnan(error), np.inf, error)

        best, least = trial(size * 2.0 ** _EXPONENTS[0])
        for exponent in _EXPONENTS[1:]:
            slopes, error = trial(size * 2.0**exponent)
            best, least = np.where(error < least, slopes, best), np.minimum(error, least)
        # An input may be near 0 by chance. A longer step counts if it agrees with the short ones.
        for power in (0.5, 0.0) if size.min() < 2**-6 else ():
            slopes, error = trial(np.maximum(size, size**power) * 2.0 ** _EXPONENTS[0])
            is_better = (error < least) & (np.abs(slopes - best) <= 10 * least)
            best, least = np.where(is_better, slopes, best), np.where(is_better, error, least)
    return best
