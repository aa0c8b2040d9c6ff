"""Leave-one-out logistic-kernel estimates of the score -f'/f, in linear time."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats

# Linear binning at a third of a bandwidth widens the kernel by about half a percent.
_NODES_PER_BANDWIDTH = 3
# Twelve bandwidths out, the kernel is 2e-5 of its peak: far below the floor on the density.
_REACH = 12 * _NODES_PER_BANDWIDTH
_TANH = np.tanh(np.arange(-_REACH, _REACH + 1) / (2 * _NODES_PER_BANDWIDTH))
_KERNEL = (1 - _TANH**2) / 4
_DERIVATIVES = (_KERNEL, -_TANH * _KERNEL, (3 * _TANH**2 - 1) / 2 * _KERNEL)


@dataclass(frozen=True)
class Windows:
    """k variable-width smoothers, each a fixed `bandwidth` on asinh((e - centre) / scale).

    The width in e is bandwidth * hypot(scale, e - centre). Each field is (k, 1).
    """

    centre: Floats
    scale: Floats
    bandwidth: Floats


def kernel_scores(
    points: Floats, mass: Floats, own: Floats, windows: Windows, floor: float
) -> tuple[Floats, Floats]:
    """The score -f'/(b + f) and its derivative at each of n points, both (k, n).

    `mass` (n,) is the points' share of the sample, and `own` (n,) the part of it that is left
    out of the density at that point. b is the peak density of a point whose mass is `floor`.
    """
    offset = points - windows.centre
    radius = np.sqrt(offset * offset + windows.scale**2)
    position = np.arcsinh(offset / windows.scale) / windows.bandwidth
    density, first, second = _densities(position, mass, own)
    density = np.maximum(density, 0) + floor * _KERNEL[_REACH]
    ratio = first / density
    # The change of variable adds the score of its Jacobian, offset / radius^2.
    sine = offset / radius
    inner = sine - ratio / windows.bandwidth
    curvature = (ratio * ratio - second / density) / windows.bandwidth**2
    return inner / radius, (curvature + 1 - sine * (sine + inner)) / (radius * radius)


def _densities(position: Floats, mass: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
    """Kernel sums and their two derivatives at `position` (k, n), which is in bandwidths."""
    position = position * _NODES_PER_BANDWIDTH
    below = np.floor(position)
    upper = position - below
    lower = 1 - upper
    # The k grids lie end to end, a kernel's reach apart, so one convolution serves them all.
    lowest, highest = below.min(axis=1), below.max(axis=1)
    ends = np.cumsum(highest - lowest + (_REACH + 2))
    left = (below + (ends - highest - (_REACH + 2))[:, None]).astype(np.intp)
    right = left + 1
    size = int(ends[-1]) + _REACH
    grid = np.bincount(left.ravel(), (lower * mass).ravel(), size)
    grid += np.bincount(right.ravel(), (upper * mass).ravel(), size)
    sums = []
    for kernel in _DERIVATIVES:
        smooth = np.convolve(grid, kernel, "same")
        sums.append(smooth[left] * lower + smooth[right] * upper)
    # A point meets itself at lags 0 and 1 of the grid. In the odd first derivative these cancel.
    straddle = 2 * lower * upper
    for order in (0, 2):
        peak, beside = _DERIVATIVES[order][_REACH : _REACH + 2]
        sums[order] -= own * (peak + (beside - peak) * straddle)
    return sums[0], sums[1], sums[2]
