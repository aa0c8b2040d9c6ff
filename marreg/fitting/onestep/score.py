"""The errors' score function: kernel estimates at several widths, blended by score matching."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from marreg._typing import Floats, Ints
from marreg.fitting.onestep.ties import EffectiveSample

# The constants here are set by simulation; docs/method/onestep.md says what each is for.
_BANDWIDTHS = np.array([[0.4], [0.5], [0.17], [0.7], [0.7]])  # times size^(-1/7)
_FLOOR_IN_CASES = 0.5
# The blend is phased in as the best t statistic of a kernel's gain goes from one to the other.
_NO_TRUST, _FULL_TRUST = 1.5, 3.0
# Binning alone can show a gain of half a percent, which no number of cases should make significant.
_SURE_SIZE = 400
_LASSO = 0.5
_ROUGHNESS_PENALTY = 3.0
_RIDGE = 0.02

# Above this many cases, the residuals are pooled into as many narrow bins.
_MOST_POINTS = 2048
_LEVELS = np.array([0.05, 0.1, 0.25, 0.35, 0.5, 0.65, 0.75, 0.9, 0.95])
# Just below and just above each level, so that a level which falls between two cases gets their
# midpoint however the cumulative masses round.
_BRACKETS = _LEVELS + np.array([[-1e-9], [1e-9]])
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


@dataclass(frozen=True)
class Score:
    """An estimate of the score at each of m residuals, scaled so that its mean slope is 1.

    `values` (m,) has mean 0 and the units of the residuals, which it equals for normal errors.
    `slopes` (m,) is its derivative. `optimism` is the share by which the mean slope is overstated
    because the blend was chosen on these residuals. `median` is theirs, `span` is the distance
    between their outer deciles, and `decile_skewness`, in [-1, 1], is the skewness of those three.
    """

    values: Floats
    slopes: Floats
    optimism: float
    median: float
    span: float
    decile_skewness: float


def estimate_score(residuals: Floats, sample: EffectiveSample) -> Score | None:
    """The score at the residuals, or None where it cannot be told from the normal one."""
    if len(residuals) <= _MOST_POINTS:
        return _score_at(residuals, sample)
    bins = _bins(residuals)
    totals = np.bincount(bins, sample.mass)
    filled = np.flatnonzero(totals)
    mass = totals[filled].astype(np.float64)
    points = np.bincount(bins, sample.mass * residuals)[filled] / mass
    own = np.bincount(bins, sample.mass * sample.own)[filled] / mass
    pooled = _score_at(points, replace(sample, mass=mass, own=own))
    if pooled is None:
        return None
    # Each residual is read off the tangent at its bin's mean.
    intercepts, slopes = np.zeros((2, _MOST_POINTS + 1))
    intercepts[filled], slopes[filled] = pooled.values - pooled.slopes * points, pooled.slopes
    slopes = slopes.take(bins)
    values = intercepts.take(bins)
    values += slopes * residuals
    return replace(pooled, values=values, slopes=slopes)


def _bins(residuals: Floats) -> Ints:
    """Bins that are narrow in the bulk and widen in the tails, as the kernels do."""
    tenth = len(residuals) // 10
    # Two single selections are several times faster than one double selection.
    position = np.partition(residuals, tenth)
    lower = position[tenth]
    position.partition(-1 - tenth)
    upper = position[-1 - tenth]
    np.subtract(residuals, (lower + upper) / 2, out=position)
    position /= (upper - lower) / 2 or np.abs(position).max() or 1.0
    np.arcsinh(position, out=position)
    position -= position.min()
    position *= _MOST_POINTS / (position.max() or 1.0)
    return np.rint(position, out=position).astype(np.intp)


def _score_at(points: Floats, sample: EffectiveSample) -> Score | None:
    """The score at the points, computed on their standard scale, where the normal score is e."""
    mass = sample.mass
    mean = float(mass @ points)
    points = points - mean
    sd = math.sqrt(mass @ (points * points))
    if sd == 0:
        return None
    points /= sd
    order = points.argsort()
    below, above = points[order[mass[order].cumsum().searchsorted(_BRACKETS)]]
    quantiles = ((below + above) / 2).tolist()
    lower, median, upper = quantiles[1], quantiles[4], quantiles[7]
    span = upper - lower
    if span <= 1e-14:  # four in five residuals are equal, up to rounding
        return None
    windows = _windows(quantiles, sample.size, sample.min_width / sd)
    values, slopes = kernel_scores(points, mass, sample.own, windows, _FLOOR_IN_CASES / sample.size)

    # What each estimate adds to the normal score: its part orthogonal to 1 and e.
    linear = (values @ (mass * points))[:, None]
    values -= (values @ mass)[:, None] + linear * points
    slopes -= linear
    blend = _blend(values, slopes, mass, sample.size)
    if blend is None:
        return None
    shares, optimism = blend
    slope = 1 + shares @ slopes
    mean_slope = float(mass @ slope)
    return Score(
        values=(points + shares @ values) * (sd / mean_slope),
        slopes=slope / mean_slope,
        optimism=optimism / mean_slope,
        median=mean + median * sd,
        span=span * sd,
        decile_skewness=(lower + upper - 2 * median) / span,
    )


def _windows(quantiles: list[float], size: float, min_width: float) -> Windows:
    """Three smoothers about the median, and one for a sharp edge on either side."""
    q05, q10, q25, q35, median, q65, q75, q90, q95 = quantiles
    # The divisors make each of these the standard deviation of normal errors.
    scale = ((q75 - q25) / 1.35 + (q90 - q10) / 2.56) / 2
    left = max((q35 - q05) / 1.26, scale / 100)
    right = max((q95 - q65) / 1.26, scale / 100)
    centre = np.array([median, median, median, q05, q95])[:, None]
    scales = np.array([2 * scale, scale, 2 * scale, left, right])[:, None]
    bandwidth = _BANDWIDTHS * size ** (-1 / 7)
    return Windows(centre, np.maximum(scales, min_width / bandwidth), bandwidth)


def _blend(
    values: Floats, slopes: Floats, mass: Floats, size: float
) -> tuple[Floats, float] | None:
    """Non-negative shares of k remainders q, and the optimism in the blend's mean slope.

    Since E[q l] = E[q'] for the true score l, the distance to l is E[q^2] - 2 E[q'] up to a
    constant. It is minimised with penalties that grow with the noise in the gain E[q'].
    """
    gain = slopes @ mass
    slope_deviations = slopes - gain[:, None]
    error = np.sqrt(
        (slope_deviations * slope_deviations / size + values * values / min(size, _SURE_SIZE))
        @ mass
    )
    if not error.all():
        return None
    statistic = gain / error
    trust = min((statistic.max() - _NO_TRUST) / (_FULL_TRUST - _NO_TRUST), 1.0)
    if trust <= 0:
        return None

    # In units of their errors, the remainders give a well-conditioned system whatever the tails.
    values, slope_deviations = values / error[:, None], slope_deviations / error[:, None]
    weighted_deviations = slope_deviations * (mass / size)
    curvature = (values * mass) @ values.T
    information = 1 + (statistic * statistic / curvature.diagonal()).max()
    curvature += _ROUGHNESS_PENALTY / information * (weighted_deviations @ slope_deviations.T)
    curvature.flat[:: len(gain) + 1] *= 1 + _RIDGE
    root = np.linalg.cholesky(curvature)
    shares = trust * nnls(root.T, np.linalg.solve(root, statistic - _LASSO))[0]

    # Leaving a case out moves the shares by its pull; that changes its slope by this on average.
    used = shares > 0
    pull = (slope_deviations - values * (shares @ values))[used]
    optimism = np.linalg.solve(curvature[used][:, used], pull @ weighted_deviations[used].T).trace()
    return shares / error, max(float(optimism), 0.0)


def kernel_scores(
    points: Floats, mass: Floats, own: Floats, windows: Windows, floor: float
) -> tuple[Floats, Floats]:
    """The score -f'/(b + f) and its derivative at each of n points, both (k, n).

    They are leave-one-out estimates with a logistic kernel, computed in linear time.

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
