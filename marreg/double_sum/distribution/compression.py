"""Replace many weighted values by a few that give nearly the same expectations.

The values are cut into bins that are fine in the tails, and each bin is replaced by its two-point
Gauss rule. That keeps three moments in every bin, so that neither the spread of the values nor the
curvature of a function of them is lost.
"""

import numpy as np

from marreg._typing import Floats, Ints
from marreg.double_sum.distribution.segments import cumulated, tail_bin_starts


def compressed(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """About `size` weighted points for the sorted `values`, for each sign of nonzero `weights`."""
    positive = weights > 0
    if positive.all():
        return _compressed_positive(values, weights, size)
    plus = _compressed_positive(values[positive], weights[positive], size)
    minus = _compressed_positive(values[~positive], -weights[~positive], size)
    return np.append(plus[0], minus[0]), np.append(plus[1], -minus[1])


def _compressed_positive(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    if len(values) <= size:
        return values, weights
    below, above = cumulated(weights)[:-1], cumulated(weights[::-1])[-2::-1]
    width = 4 * np.log(len(values)) / size  # log odds span 2 log(len), and a bin gives 2 points
    starts = tail_bin_starts(below, above, weights, width)
    # No bin spans a gap that makes up much of the mean difference, as between two heaps.
    gaps = np.diff(values) * below[1:] * above[:-1]
    starts[1:] |= gaps > 4 * gaps.sum() / size
    return _gauss_rules(values, weights, np.flatnonzero(starts))


def _gauss_rules(values: Floats, weights: Floats, firsts: Ints) -> tuple[Floats, Floats]:
    """Two points for each bin, with the bin's mass, mean, variance and skewness."""
    sizes = np.diff(firsts, append=len(values))
    mass = np.add.reduceat(weights, firsts)
    shares = weights / np.repeat(mass, sizes)
    start, length = values[firsts], values[firsts + sizes - 1] - values[firsts]
    places = (values - np.repeat(start, sizes)) / np.repeat(np.where(length > 0, length, 1), sizes)
    mean = np.add.reduceat(shares * places, firsts)
    places -= np.repeat(mean, sizes)
    squares = shares * places**2
    variance, third = np.add.reduceat(squares, firsts), np.add.reduceat(squares * places, firsts)
    varied = variance > 0
    # The offsets from the mean are the roots of u^2 - (third / variance) u - variance.
    middle = third[varied] / variance[varied] / 2
    radius = np.sqrt(middle**2 + variance[varied])
    nodes = start[varied] + length[varied] * (mean[varied] + middle + np.outer([-1, 1], radius))
    masses = mass[varied] * (1 + np.outer([1, -1], middle / radius)) / 2
    return np.append(nodes, start[~varied]), np.append(masses, mass[~varied])
