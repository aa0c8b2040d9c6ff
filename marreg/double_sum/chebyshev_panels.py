"""Piecewise Chebyshev interpolation in the residual, and the search for its panels and degrees."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import block_diag

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.double_sum.error_budget import Pilot
from marreg.double_sum.partial_sums import Task

_LOWEST_DEGREE = 4  # the last two coefficients, which measure the error, vanish for a quadratic
_HIGHEST_DEGREE = 32
_MOST_PANELS = 14
# The design aims well below the error allowed. That costs a node or two, and saves a second pass.
_MARGIN = 8.0
CHUNK = 16384

Span = tuple[float, float]


@dataclass(frozen=True)
class Panels:
    """Adjoining intervals, each with a polynomial. Coefficients run panel by panel, C in all."""

    edges: Floats  # (Q + 1,)
    degrees: list[int]  # (Q,)

    @cached_property
    def places(self) -> list[slice]:
        """Where each panel's nodes and coefficients are among the C."""
        ends = np.cumsum(np.add(self.degrees, 1)).tolist()
        return [
            slice(end - degree - 1, end) for end, degree in zip(ends, self.degrees, strict=True)
        ]

    @property
    def spans(self) -> list[Span]:
        return list(pairwise(self.edges.tolist()))

    def nodes(self) -> Floats:
        return np.concatenate(list(map(_nodes, self.spans, self.degrees)))

    def to_coefficients(self) -> Floats:
        """The matrix from values at the nodes to coefficients, (C, C)."""
        return block_diag(*map(_to_coefficients, self.degrees))

    def differentiate(self) -> Floats:
        """The matrix from coefficients to those of the derivative, (C, C)."""
        blocks = [
            np.vstack([chebyshev.chebder(np.eye(degree + 1)), np.zeros(degree + 1)]) * 2 / width
            for degree, width in zip(self.degrees, np.diff(self.edges), strict=True)
        ]
        return block_diag(*blocks)

    def bases(self, residuals: Floats) -> Iterator[tuple[Rows, slice, Floats]]:
        """In chunks: some of the residuals, their panel's place, and its polynomials at them."""
        several = len(self.degrees) > 1
        panel_of = np.searchsorted(self.edges[1:-1], residuals) if several else None
        for panel, (lower, upper) in enumerate(self.spans):
            members = None if panel_of is None else np.flatnonzero(panel_of == panel)
            for start in range(0, len(residuals if members is None else members), CHUNK):
                chunk = slice(start, start + CHUNK)
                chosen: Rows = chunk if members is None else members[chunk]
                scaled = (residuals[chosen] - (lower + upper) / 2) * (2 / (upper - lower))
                yield chosen, self.places[panel], _polynomials(scaled, self.degrees[panel])


class PilotValues:
    """h on the pilot's rows, at any residuals."""

    def __init__(self, task: Task, rows: Ints) -> None:
        self.fitted, self.width = task.pairs.fitted[rows], task.h.width
        self.bound = task.h.on(np.tile(rows, _HIGHEST_DEGREE + 1))

    def __call__(self, residuals: Floats) -> Floats:
        """h at c residuals, (c, P, k)."""
        per_call, values = _HIGHEST_DEGREE + 1, []
        for start in range(0, len(residuals), per_call):
            padded = residuals.take(np.arange(start, start + per_call), mode="clip")
            found = self.bound((padded[:, None] + self.fitted).ravel())
            values.append(np.reshape(found, (per_call, -1, self.width)).astype(float))
        return np.concatenate(values)[: len(residuals)]


def design_panels(task: Task, pilot: Pilot, values: PilotValues) -> tuple[Panels | None, Bools]:
    """The components that are smooth on the pilot's rows, (k,), and panels that serve them all."""
    search = _Search(task, pilot, values)
    smooth, edges = np.zeros(task.h.width, dtype=bool), set[float]()
    for component in range(task.h.width):
        spans = search.spans_for(component)
        smooth[component] = bool(spans)
        edges.update(*spans)
    if not edges:
        return None, smooth
    ordered = sorted(edges)
    spans = list(pairwise(ordered))
    degrees = [search.degree_for(span, smooth, 1 / len(spans)) for span in spans]
    return Panels(np.array(ordered), degrees), smooth


def nearby_share(task: Task, span: Span) -> float:
    """The share of the cases in a span, or so near that a jump in it would move the gradient."""
    cases, step = task.cases, task.cases.approximate_step
    return cases.sketch.count(span[0] - step, span[1] + step) / cases.size


class _Search:
    """Splits the worst panel until all pass. Components share the panels that they try."""

    def __init__(self, task: Task, pilot: Pilot, values: PilotValues) -> None:
        self.task, self.pilot, self.values = task, pilot, values
        self.tried: dict[Span, Floats] = {}
        cases = task.cases
        lower, self.centre, upper = cases.sketch.at(np.array([0.1, 0.5, 0.9]) * cases.size)
        self.narrowest = 4 * cases.approximate_step
        self.scale = max(upper - lower, self.narrowest)

    def spans_for(self, component: int) -> list[Span]:
        """Panels on which polynomials follow the component; none if there are no such."""
        lower, upper = self.task.cases.sketch.values[[0, -1]].tolist()
        padding = max(self.narrowest - (upper - lower), 0) / 2
        spans = [(lower - padding, upper + padding)]
        while True:
            errors = [self._errors(span)[-1, component] for span in spans]
            worst = int(np.argmax(errors))
            if errors[worst] <= 1 / len(spans):
                return spans
            lower, upper = spans[worst]
            hopeless = not np.isfinite(errors[worst]) or upper - lower < self.narrowest
            if hopeless or len(spans) == _MOST_PANELS:
                return []
            # Halving on this scale cuts a long tail into panels that grow geometrically.
            ends = np.arcsinh((np.array([lower, upper]) - self.centre) / self.scale)
            middle = float(self.centre + self.scale * np.sinh(ends.mean()))
            spans[worst : worst + 1] = [(lower, middle), (middle, upper)]

    def degree_for(self, span: Span, components: Bools, share: float) -> int:
        failing = np.flatnonzero(~(self._errors(span)[:, components] <= share).all(axis=1))
        return int(np.clip(failing.max(initial=0) + 2, _LOWEST_DEGREE, _HIGHEST_DEGREE))

    def _errors(self, span: Span) -> Floats:
        """The sizes of coefficients j and j + 1 over the error aimed at, (degree, k)."""
        if span not in self.tried:
            values = self.values(_nodes(span, _HIGHEST_DEGREE))
            # Less its first value, a constant has coefficients of exactly 0.
            coefficients = np.tensordot(_to_coefficients(_HIGHEST_DEGREE), values - values[0], 1)
            sizes = np.einsum("cpk,pk->ck", np.abs(coefficients), self.pilot.weights)
            self.tried[span] = (sizes[:-1] + sizes[1:]) * nearby_share(self.task, span) * _MARGIN
        return self.tried[span]


def _nodes(span: Span, degree: int) -> Floats:
    """Both ends are nodes, so a jump anywhere in the range falls between two nodes of a panel."""
    share = (1 + chebyshev.chebpts2(degree + 1)) / 2
    return span[0] * (1 - share) + span[1] * share


@cache
def _to_coefficients(degree: int) -> Floats:
    return np.asarray(
        np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(degree + 1), degree)), float
    )


def _polynomials(points: Floats, degree: int) -> Floats:
    """T_0 to T_degree at the points, (degree + 1, b): `chebvander` without its temporaries."""
    table = np.empty((degree + 1, len(points)))
    table[0], table[1] = 1.0, points
    twice = 2 * points
    for order in range(2, degree + 1):
        np.multiply(twice, table[order - 1], out=table[order])
        table[order] -= table[order - 2]
    return table
