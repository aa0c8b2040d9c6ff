"""The law of what a forecast leaves unknown, estimated from the residuals of each visit.

After a subject's last visit, that is a weighted sum of the later innovations. Each has the law of
its own visit's residuals, and they are independent, so the law of the sum is their convolution. The
residuals of those who stayed to the end would not do: who stays depends on the visits between.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Floats, Ints
from marreg.longitudinal.mmrm.mixed_model import MixedModel

_CELLS = 4096  # of the grid on which laws are convolved
_NO_MASS = 1e-13  # the Fourier transform's rounding


@dataclass(frozen=True)
class _Innovation:
    """One measurement's residuals, with mean 0 and variance 1."""

    subjects: Ints
    values: Floats
    masses: Floats

    @classmethod
    def of(cls, model: MixedModel, position: int) -> "_Innovation":
        subjects = np.flatnonzero(model.masks[:, position][model.codes])
        weights, values = model.panel.unit_weights[subjects], model.prediction_errors[:, position]
        masses = weights / weights.sum()
        centred = values[subjects] - masses @ values[subjects]
        return cls(subjects, centred / np.sqrt(masses @ centred**2), masses)


class ErrorLaw:
    """The law of the error at `visit`, given the first `stage` visits; mean 0, variance 1.

    It is given by at most `most` nodes, each the mean of a slice of the law.
    """

    def __init__(self, model: MixedModel, stage: int, visit: int, most: int | None) -> None:
        panel = model.panel
        positions = range(panel.position(stage), panel.position(visit) + 1)
        loadings = model.root[positions[-1], positions.start : positions.stop]
        self._nobs, self._loadings = len(panel), loadings / np.linalg.norm(loadings)
        self._parts = [_Innovation.of(model, position) for position in positions]
        scaled = [c * part.values for c, part in zip(self._loadings, self._parts, strict=True)]
        # The grid is a circle, long enough for the sum not to wrap around.
        self._step = sum(map(np.ptp, scaled)) / (_CELLS - 2 * len(scaled) - 2)
        self._places = [values / self._step for values in scaled]
        lowest = sum(int(np.floor(places.min())) for places in self._places)
        self._cells = lowest + np.arange(_CELLS)
        self._transforms = np.fft.rfft(
            [_binned(at, part.masses) for at, part in zip(self._places, self._parts, strict=True)]
        )
        masses = np.fft.irfft(self._transforms.prod(axis=0))[self._cells % _CELLS]
        self.nodes, self.masses = _sliced(self._cells * self._step, masses, most)
        self._is_sliced = most is not None

    @cached_property
    def rules(self) -> Floats:
        """Weights on f at the nodes, (3, nodes), for E f(U), E f'(U) and E U f'(U).

        The slopes are wide differences, which see across the jumps of f.
        """
        nodes, reach = self.nodes, len(self._parts[-1].values) ** (-1 / 3)
        ends = np.clip([nodes - reach, nodes + reach], nodes[0], nodes[-1])
        lower, upper = np.interp(ends, nodes, np.arange(len(nodes)))
        slopes = self.masses / (ends[1] - ends[0])
        differences = [
            _binned(upper, each, len(nodes)) - _binned(lower, each, len(nodes))
            for each in (slopes, slopes * nodes)
        ]
        return np.array([self.masses, *differences])

    @cached_property
    def cumulated_rules(self) -> Floats:
        """The rules for a function that is 1 on the first 0, 1, ... nodes, and 0 after them."""
        return np.pad(self.rules.cumsum(axis=1), ((0, 0), (1, 0)))

    def error(self, hbar: Floats) -> Floats:
        """About how far a jump between two nodes can move E hbar(U): (q,), from (nodes, q)."""
        if not self._is_sliced:
            return np.zeros(hbar.shape[1])
        return np.asarray((np.abs(np.diff(hbar, axis=0)) * self.masses[1:, None]).max(axis=0) / 2)

    def influence(self, hbar: Floats) -> Floats:
        """Each subject's influence on E hbar(U) through the laws' shapes: (n, q), from (nodes, q).

        It is the term of Theorem 3.3 for each visit's residuals, less its parts in their mean and
        variance, which the mixed model estimates.
        """
        at_cells = np.interp(self._cells * self._step, self.nodes, np.arange(len(self.nodes)))
        on_grid = np.empty((_CELLS, hbar.shape[1]))
        on_grid[self._cells % _CELLS] = _interpolated(hbar, at_cells)
        transform, total = np.fft.rfft(on_grid, axis=0), np.zeros((self._nobs, hbar.shape[1]))
        for k, (part, places) in enumerate(zip(self._parts, self._places, strict=True)):
            others = np.delete(self._transforms, k, axis=0).prod(axis=0)
            given = np.fft.irfft(transform * others.conj()[:, None], axis=0)  # E[hbar | this part]
            e, masses, values = part.values, part.masses, _interpolated(given, places)
            reach, cells = len(e) ** (-1 / 3), self._loadings[k] / self._step
            ends = np.clip([e - reach, e + reach], e.min(), e.max())
            lower, upper = (_interpolated(given, end * cells) for end in ends)
            slopes = (upper - lower) / (ends[1] - ends[0])[:, None]
            values -= masses @ values + np.outer(e, masses @ slopes)
            values -= np.outer((e * e - 1) / 2, (masses * e) @ slopes)
            total[part.subjects] += self._nobs * masses[:, None] * values
        return total


def _binned(places: Floats, masses: Floats, size: int = _CELLS) -> Floats:
    """The masses on a circular grid.

    Each is shared between the two nearest cells, which keeps its mean.
    """
    below = np.floor(places).astype(np.intp)
    upper = masses * (places - below)
    cells, shares = np.append(below, below + 1) % size, np.append(masses - upper, upper)
    return np.bincount(cells, shares, size).astype(float)


def _interpolated(table: Floats, places: Floats) -> Floats:
    below = np.floor(places).astype(np.intp)
    lower, upper = (table.take(below + step, axis=0, mode="wrap") for step in (0, 1))
    return lower + (places - below)[:, None] * (upper - lower)


def _sliced(points: Floats, masses: Floats, most: int | None) -> tuple[Floats, Floats]:
    """The law in at most `most` slices, thinner in the tails, where a steep h changes most."""
    points, masses = points[masses > _NO_MASS], masses[masses > _NO_MASS]
    masses = masses / masses.sum()
    if most is not None and len(points) > most:
        # A cell that straddles two slices is split, so that the nodes move smoothly with the data.
        edges = np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2
        below, moments = (np.append(0.0, np.cumsum(each)) for each in (masses, masses * points))
        masses = np.diff(edges)
        points = np.diff(np.interp(edges, below, moments)) / masses
        is_new = np.diff(points, prepend=-np.inf) > 1e-7
        points, masses = points[is_new], np.add.reduceat(masses, np.flatnonzero(is_new))
    centred = points - masses @ points
    return centred / np.sqrt(masses @ centred**2), masses
