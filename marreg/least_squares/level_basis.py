"""Orthonormal coordinates for many curves, from a QR decomposition of each level's own rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from marreg._block_matrix import BlockMatrix
from marreg._typing import Floats
from marreg.exceptions import IdentificationError
from marreg.least_squares.grouped_curve import ManyCurves
from marreg.least_squares.level_fit import free_shared
from marreg.least_squares.level_problems import LevelProblems
from marreg.least_squares.orthonormal_basis import (
    Basis,
    Spectrum,
    column_lengths,
    spectrum_of,
    why_unidentified,
)
from marreg.least_squares.sum_of_squares import SumOfSquares


def basis_by_level(
    problem: SumOfSquares, curve: ManyCurves, params: Floats, names: Sequence[str]
) -> Basis:
    """The basis in the parameters that bounds do not hold. Every level's own must be identified.

    With J = [A B] for the own and the shared ones, A = Q R and B = Q C + P S, the gradient is
    [Q P]. The map to theta has the blocks R^-1, -R^-1 C S^-1 and S^-1.
    """
    levels, shared = LevelProblems.of(problem, curve, params), free_shared(problem, curve)
    of_own, of_shared = map(problem.weigh, curve.split_jacobian(params, shared))
    own = levels.qr(of_own, levels.lower == levels.upper)
    slopes, rest = levels.projected(own.q, of_shared)
    p, s = np.linalg.qr(rest)
    to_own, at, size = np.linalg.inv(own.r), curve.own_positions, len(params)
    undoing = -to_own @ slopes
    if len(shared):
        lost = spectrum_of(s, column_lengths(of_shared))
        if lost.singular[-1] <= levels.collinear:
            moves, directions = lost.directions / lost.lengths, np.zeros((len(shared), size))
            directions[:, shared] = lost.directions
            directions[:, at] = np.einsum("gks,ds->dgk", undoing, moves) * np.hypot.reduce(own.r, 1)
            whole = Spectrum(np.ones(size), lost.singular, directions)
            raise IdentificationError(why_unidentified(whole, levels.collinear, names))
    to_shared = linalg.solve_triangular(s, np.eye(len(s))) if len(shared) else s
    to_params = _placed(
        (size, size),
        (to_own, at[:, :, None], at[:, None, :]),
        (undoing @ to_shared, at[:, :, None], shared),
        (to_shared, shared[:, None], shared),
    )
    rows = np.arange(len(rest))[:, None]
    gradient = _placed((len(rest), size), (own.q, rows, at[curve.codes]), (p, rows, shared))
    if problem.bounds is not None and problem.bounds.held.any():
        free = np.flatnonzero(~problem.bounds.held)
        to_params, gradient = to_params[free][:, free], gradient[:, free]
    scale = math.sqrt(len(rest))
    return Basis(to_params * scale, gradient * (scale / levels.root_weights[:, None]))


def _placed(shape: tuple[int, int], *parts: tuple[Any, Any, Any]) -> Any:
    """A sparse matrix of values at their rows and columns, which broadcast against each other."""
    flat = [[each.ravel() for each in np.broadcast_arrays(*part)] for part in parts]
    values, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    return BlockMatrix(sparse.csr_array((values, (rows, columns)), shape))
