"""Separation: the likelihood rises for ever as the means of some cases go to 0 or 1.

A level without events is the usual cause. Theta then has no estimate, but the fitted means have a
limit: the separated cases get their own responses, and the others the fit that they would get
alone. That limit is held as a theta so far out that those means round to exactly 0 or 1.

A *free* direction of theta moves none of the other cases. The data say nothing about how far
theta lies along it, so it is a column of zeros in `Theta.to_params`, and adds no error to a mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from marreg._messages import counted, listed
from marreg._notes import Note, Unavailable
from marreg._typing import Bools, Floats, Ints
from marreg._wide_matrix import in_coordinates, select_rows
from marreg.exceptions import InferenceWarning
from marreg.fitting.families import LinkedCurve
from marreg.least_squares.curve import Curve
from marreg.least_squares.orthonormal_basis import (
    COLLINEAR,
    Basis,
    column_lengths,
    gram_root,
    spectrum_of,
)

_FAR = 1000.0  # on the link's scale; exp(-746) is already 0
_ZERO = 1e-7  # relative to the largest of its kind; rounding leaves far less


@dataclass(frozen=True)
class Separation:
    cases: Bools  # (m,), those that are separated
    free: Floats  # (p, k), the free directions
    lengths: Floats  # (p,), of the design's columns
    # Each distinct row of the separated cases' design, times `free`, with the sign that points
    # towards its response; (patterns, k).
    patterns: Floats

    @classmethod
    def among(
        cls, candidates: Bools, curve: Curve, params: Floats, response: Floats
    ) -> "Separation | None":
        """The `candidates` that theta can move without moving any other case, if there are any."""
        if not isinstance(curve, LinkedCurve) or not candidates.any():
            return None
        design = curve.index.jacobian(params)
        lengths = column_lengths(gram_root(design))
        others = spectrum_of(gram_root(select_rows(design, np.flatnonzero(~candidates))), lengths)
        free = others.directions[others.singular <= COLLINEAR].T
        if free.size == 0:
            return None
        free = free * (np.linalg.norm(free, axis=1) > _ZERO)[:, None] / lengths[:, None]
        rows = np.flatnonzero(candidates)
        patterns, pattern_of = _distinct(select_rows(design, rows), free, lengths)
        cases = np.zeros(len(candidates), dtype=bool)
        cases[rows] = np.count_nonzero(patterns, axis=1)[pattern_of] > 0
        signed = np.unique((2 * pattern_of + (response[rows] > 0))[cases[rows]])
        return cls(cases, free, lengths, patterns[signed // 2] * (2 * (signed % 2) - 1)[:, None])

    @property
    def unidentified(self) -> Bools:
        """The parameters that have no estimate, (p,)."""
        return np.asarray(self.free.any(axis=1))

    def limit(self, curve: Curve, params: Floats, response: Floats) -> Floats | None:
        """Parameters at which every separated case's mean has reached its limit, from `params`.

        None if that does not reach it, as under a link with heavy tails. Nor is a threshold on a
        continuous covariate followed if it separates all cases: that fit is mere overfitting.
        """
        direction = np.linalg.lstsq(self.patterns, np.ones(len(self.patterns)), rcond=None)[0]
        moves = self.patterns @ direction
        if moves.min() <= _ZERO or (self.cases.all() and np.ptp(moves) > _ZERO):
            return None
        far: Floats = params + self.free @ direction * _FAR / moves.min()
        before, after = curve.values(params), curve.values(far)
        is_reached = np.array_equal(after[self.cases], response[self.cases])
        is_kept = np.allclose(after[~self.cases], before[~self.cases], rtol=_ZERO, atol=0)
        return far if is_reached and is_kept else None

    def basis(self, jacobian: Floats, weights: Floats) -> Basis:
        """A basis that is orthonormal where the data determine theta, and 0 elsewhere."""
        size, rank = len(self.free), len(self.free) - self.free.shape[1]
        spectrum = spectrum_of(gram_root(jacobian * np.sqrt(weights)[:, None]), self.lengths)
        to_params = np.zeros((size, size))
        to_params[:, :rank] = spectrum.whitener(0.0)[:, :rank] * np.sqrt(len(jacobian))
        return Basis(to_params, in_coordinates(jacobian, to_params))

    def undetermined(self, curve: Curve, params: Floats) -> Bools:
        """The rows of `curve` whose mean depends on the way in which theta goes to the limit.

        The ways are the free directions that move every separated case towards its response. By
        Farkas' lemma, all of them move a row the same way only if its own pattern, or the
        opposite one, is a sum of those cases' patterns with non-negative weights.
        """
        assert isinstance(curve, LinkedCurve)
        patterns, pattern_of = _distinct(curve.index.jacobian(params), self.free, self.lengths)

        def is_spanned(pattern: Floats) -> bool:
            tolerance = _ZERO * np.linalg.norm(pattern)
            if not pattern.any() or np.abs(self.patterns - pattern).max(axis=1).min() <= tolerance:
                return True
            return bool(optimize.nnls(self.patterns.T, pattern)[1] <= tolerance)

        # A row that the limit takes to 0 can be determined only if the opposite is spanned.
        falls = np.zeros(len(patterns), dtype=bool)
        falls[pattern_of] = curve.index.values(params) < 0
        towards = np.where(falls[:, None], -patterns, patterns)
        return ~np.array([is_spanned(pattern) for pattern in towards], dtype=bool)[pattern_of]

    def note(self, names: list[str], response: Floats) -> Note:
        edges = " or ".join(f"{value:g}" for value in np.unique(response[self.cases]))
        text = (
            f"Separation: the model fits {counted(int(self.cases.sum()), 'complete case')} "
            f"exactly, with a mean of {edges}, so there is no finite estimate of "
            f"{listed(np.array(names)[self.unidentified])}. Means and effects are still "
            "estimated, and take that mean as certain for rows like these. If that is "
            "implausible, merge levels in which all responses are alike."
        )
        return Unavailable(text, InferenceWarning)


def _distinct(design: Floats, free: Floats, lengths: Floats) -> tuple[Floats, Ints]:
    """The distinct rows of design @ free, and which of them each row is.

    They are told apart by one irregular combination, which spares the whole product.
    """
    keys = design @ (free @ np.cos(np.arange(free.shape[1])))
    _, firsts, pattern_of = np.unique(keys, return_index=True, return_inverse=True)
    rows = design[firsts]
    patterns = rows @ free
    patterns[np.linalg.norm(patterns, axis=1) <= _ZERO * np.linalg.norm(rows / lengths, axis=1)] = 0
    return patterns, pattern_of
