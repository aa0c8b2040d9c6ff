"""Numerical derivatives of many outputs at once, each in the one input that it depends on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.least_squares.finite_differences import precision_of

# Steps, as powers of two times the size of the input. The shorter suit a location far from 0.
_EXPONENTS = (-9, -15, -21, -27)
_ACCURATE = 1e-8  # a relative error that no other step need improve on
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

        def trial(length: Floats) -> tuple[Floats, Floats, Floats]:
            """The derivatives, and their errors from curvature and from rounding."""
            step = np.where(is_up, 1, -1) * 2 ** np.floor(np.log2(np.minimum(length, longest)))
            changes = np.array([f(inputs + k * step) - centre for k in range(1, 5)])
            first, third, fourth = np.abs(differences := _WEIGHTS @ changes / step[owners])
            roughness = np.nan_to_num(fourth + third * np.fmin(third / first, 1), nan=np.inf)
            return differences[0], roughness, rounding / np.abs(step)[owners]

        best, least = np.full(len(centre), np.nan), np.full(len(centre), np.inf)
        for exponent in _EXPONENTS:
            slopes, roughness, noise = trial(size * 2.0**exponent)
            error = roughness + noise
            best, least = np.where(error < least, slopes, best), np.fmin(error, least)
            if np.all(roughness <= noise + _ACCURATE * np.abs(slopes)):
                break
        # An input may be near 0 by chance. A longer step counts if it agrees with the short ones.
        for power in (0.5, 0.0):
            if np.any((size[owners] < 1) & (least > _ACCURATE * np.abs(best))):
                slopes, roughness, noise = trial(
                    np.maximum(size, size**power) * 2.0 ** _EXPONENTS[0]
                )
                is_better = (roughness + noise < least) & (np.abs(slopes - best) <= 10 * least)
                best = np.where(is_better, slopes, best)
                least = np.where(is_better, roughness + noise, least)
    return best


def sparse_jacobian(f: Callable[[Floats], Floats], inputs: Floats) -> Floats:
    """As `numerical_jacobian`, in few evaluations if each output reads few of many inputs.

    Inputs that no output shares are differentiated together, as by Curtis, Powell and Reid.
    """
    reads = _possible_inputs(f, inputs)
    jacobian, colours = np.zeros(reads.shape[::-1]), _colours(reads)
    for colour in range(colours.max() + 1):
        members = np.flatnonzero(colours == colour)
        owners, outputs = reads[members].nonzero()

        def moved(values: Floats, members: Ints = members, outputs: Ints = outputs) -> Floats:
            every = inputs.copy()
            every[members] = values
            return f(every)[outputs]

        jacobian[outputs, members[owners]] = separate_derivatives(moved, inputs[members], owners)
    return jacobian


def _possible_inputs(f: Callable[[Floats], Floats], inputs: Floats) -> Bools:
    """Which inputs each output may read, (inputs, outputs).

    An output can read an input only if every set that holds it moves it.
    """
    centre, places = f(inputs), np.arange(len(inputs))
    # Of unequal sizes, so that they do not cancel in a difference or a ratio.
    nudges = np.random.default_rng(0).uniform(1e-3, 2e-3, len(inputs)) * (np.abs(inputs) + 1)
    reads = np.ones((len(inputs), len(centre)), bool)
    for sets in (places * 16 // len(places), places % 17, places % 19, places % 23):
        moves = [f(inputs + nudges * (sets == k)) != centre for k in range(sets.max() + 1)]
        reads &= np.array(moves)[sets]
    return reads


def _colours(reads: Bools) -> Ints:
    """For each input, the lowest number that none of its outputs has yet; -1 if it has none."""
    colours, taken = np.full(len(reads), -1), np.zeros(reads.shape[1], dtype=object)  # as bits
    for place in np.flatnonzero(reads.any(axis=1)):
        outputs = reads[place].nonzero()[0]
        used = np.bitwise_or.reduce(taken[outputs])
        lowest = ~used & (used + 1)
        taken[outputs] |= np.array(lowest, dtype=object)
        colours[place] = lowest.bit_length() - 1
    return colours
