"""Duplicate rows, heaps of ties and clusters, which a narrow kernel would take for information."""

from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats, Ints

# Resampling rarely draws a row more often. Larger groups are heaps, which widen the kernel.
_MOST_COPIES = 6
# The mean number of other cases that a case may equal before ties are looked into.
_NEGLIGIBLE_COPIES = 1 / 16
# As if the response took twenty values, or a little over a fifth of it took one.
_MOST_TIES = 0.05


@dataclass(frozen=True)
class EffectiveSample:
    """How much independent information m cases hold.

    `mass` (m,) sums to 1, and `own` (m,) adds to each case's mass that of its exact copies.
    `size` is the effective number of cases. `heaped` says that the response is too discrete to
    have a score. `min_width` bounds the kernel's width from below, in the units of the response.
    """

    mass: Floats
    own: Floats
    size: float
    heaped: bool = False
    min_width: float = 0.0


def describe_sample(
    response: Floats, residuals: Floats, mass: Floats, clusters: Ints | None, resolution: float
) -> EffectiveSample:
    """Find the copies, heaps and dependence among the cases, from least squares' residuals.

    Values within `resolution` of each other count as equal.
    """
    m = len(response)
    own, tie_rate, heaped = mass, 0.0, False
    counts = _tie_counts(response, resolution)
    if counts is not None:
        own = _own_mass(response, residuals, mass, resolution)
        # Two draws of a bootstrap resample are the same row with chance 1/m, give or take half.
        tie_rate = max(float(counts @ (counts - 1)) / (m * (m - 1)) - 1.5 / m, 0.0)
        heaped = tie_rate > _MOST_TIES or _has_spike(counts)
    size = 1 / float(mass @ own)
    if clusters is None and tie_rate == 0:
        return EffectiveSample(mass, own, size, heaped)

    lower, upper = np.quantile(residuals, [0.25, 0.75])
    scale = float(upper - lower) / 1.35
    width = _heap_width(tie_rate)
    if clusters is not None and scale > resolution:
        standardised = (residuals - (lower + upper) / 2) / scale
        size = min(size, _clustered_size(standardised, mass, clusters))
        width = max(width, _cluster_width(standardised, mass, clusters))
    return EffectiveSample(mass, own, size, heaped, width * scale)


def _tie_counts(values: Floats, resolution: float) -> Ints | None:
    """How often each value occurs; None if ties are too few to matter."""
    if _surely_few_ties(values, resolution):
        return None
    m = len(values)
    ordered = np.sort(values)
    ends = np.flatnonzero(ordered[1:] - ordered[:-1] > resolution)
    if len(ends) == m - 1:
        return None
    counts = np.diff(np.concatenate(([-1], ends, [m - 1])))
    return counts if counts @ (counts - 1) > _NEGLIGIBLE_COPIES * m else None


def _surely_few_ties(values: Floats, resolution: float) -> bool:
    """Whether a hash table shows that ties are few, which spares a long sample the sort."""
    m, bits = len(values), 17
    if m < 20_000:
        return False
    # Cells are much wider than the resolution, so that they seldom part equal values.
    cells = (values / (100 * resolution)).astype(np.int64).view(np.uint64)
    cells *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio: Fibonacci hashing
    cells >>= np.uint64(64 - bits)
    counts = np.bincount(cells.astype(np.intp))
    # By chance, this excess has a standard deviation of m / 256: an eighth of the margin.
    excess = counts @ (counts - 1) - m * (m - 1) / 2**bits
    return bool(excess < _NEGLIGIBLE_COPIES * m / 2)


def _has_spike(counts: Ints) -> bool:
    """Whether one value, such as zero, holds 5% more of the cases than any other, beyond chance."""
    second, first = np.partition(np.append(counts, 0), -2)[-2:]
    return bool(first - second > max(0.05 * counts.sum(), 2.5 * np.sqrt(first)))


def _heap_width(tie_rate: float) -> float:
    """Heaps add about tie_rate / (10 width^3) to the standardised information; allow them 0.02."""
    return float(np.cbrt(5 * tie_rate))


def _own_mass(response: Floats, residuals: Floats, mass: Floats, resolution: float) -> Floats:
    # With an irrational multiplier, one sort finds the cases that agree in both.
    key = residuals + response / np.pi
    if _surely_few_ties(key, resolution):
        return mass
    order = key.argsort()
    group = np.zeros(len(order), dtype=np.intp)
    group[order[1:]] = np.cumsum(np.diff(key[order]) > resolution)
    return np.minimum(np.bincount(group, mass)[group], _MOST_COPIES * mass)


def _clustered_size(standardised: Floats, mass: Floats, clusters: Ints) -> float:
    """The number of independent cases that would tell as much about location and spread."""
    location = np.tanh(standardised)
    size = np.inf
    for feature in (location, location * location):
        centred = feature - mass @ feature
        totals = np.bincount(clusters, mass * centred)
        if totals.any():
            size = min(size, float(mass @ centred**2) / float(totals @ totals))
    return size


def _cluster_width(standardised: Floats, mass: Floats, clusters: Ints) -> float:
    """The least kernel width for clusters, which are like heaps smoothed by their own spread."""
    shares = np.bincount(clusters, mass)
    together = float(shares @ shares - mass @ mass)
    if together <= 1e-12:  # singletons, up to rounding
        return 0.0
    bounded = np.arcsinh(standardised)
    totals = np.bincount(clusters, mass * bounded)
    within = float(shares @ np.bincount(clusters, mass * bounded**2) - totals @ totals) / together
    return float(np.sqrt(max(_heap_width(together) ** 2 - within, 0.0)))


def lattice_width(residuals: Floats, sample: EffectiveSample, span: float) -> float:
    """The kernel width that hides evenly spaced heaps in the residuals; 0 if there are none.

    Such heaps make the characteristic function rise again after it has fallen. `span` is the
    distance between the outer deciles.
    """
    cells_per_span, spans = 128, 16
    cells = cells_per_span * spans
    position = (residuals - sample.mass @ residuals) * (cells_per_span / span)
    wrapped = np.rint(position).astype(np.int64) & (cells - 1)
    modulus = np.abs(np.fft.rfft(np.bincount(wrapped, sample.mass, cells)))
    revival = modulus - np.minimum.accumulate(modulus)
    # Two modes within the span are a real feature of the density, and more than 20 are too fine for
    # any kernel.
    slowest, fastest = int(1.75 * spans), 20 * spans
    # Noise in the modulus is about size^(-1/2), and the largest of many is looked at.
    revived = revival[slowest:fastest] > 0.3 + 1.5 / np.sqrt(sample.size)
    if not revived.any():
        return 0.0
    spacing = span * spans / (slowest + int(revived.argmax()))
    # At this width the logistic kernel damps the lattice's wave to 2e-4.
    return 0.6 * spacing
