"""A regression's design in well-conditioned coordinates, and the form of a solver's result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from marreg._notes import Note
from marreg._typing import Bools, Floats, Rows
from marreg._wide_matrix import WideMatrix, in_coordinates, row_products, select_rows, weighted_gram
from marreg.least_squares.orthonormal_basis import COLLINEAR, gram_root, spectrum_of

# An eigenvalue of the information that is this much below its usual size counts as 0.
_NO_INFORMATION = 1e-9
_INVOLVED = 1e-5  # a coefficient's share of a direction of length 1


@dataclass(frozen=True, eq=False)
class Regressors:
    """The design X, of any rank, as Q = X @ to_params. The coefficients are to_params @ u.

    On the rows that it was made from, Q's columns are orthogonal, with a mean square of 1 or 0.
    """

    matrix: Floats  # Q, (rows, k)
    to_params: Floats  # (k, k)
    lengths: Floats  # the root mean squares of X's columns
    collinear: Bools  # the coefficients that X does not determine
    names: Sequence[str]
    offset: Floats | None = None  # a known part of each row's index

    @classmethod
    def of(cls, design: Floats, names: Sequence[str]) -> "Regressors":
        spectrum = spectrum_of(gram_root(design))
        whitener = spectrum.whitener(COLLINEAR) * np.sqrt(len(design))
        rank = whitener.shape[1]
        to_params = np.pad(whitener, ((0, 0), (0, len(names) - rank)))
        collinear = np.linalg.norm(spectrum.directions[rank:], axis=0) > _INVOLVED
        lengths = spectrum.lengths / np.sqrt(len(design))
        return cls(in_coordinates(design, to_params), to_params, lengths, collinear, names)

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Rows) -> "Regressors":
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, matrix=select_rows(self.matrix, rows), offset=offset)

    def gram(self, weights: Floats) -> Floats:
        """Q' diag(weights) Q. A solver needs many, so a wide design is mapped only afterwards."""
        if not isinstance(self.matrix, WideMatrix):
            return weighted_gram(self.matrix, weights)
        plain = weighted_gram(WideMatrix(self.matrix.left), weights)
        return self.to_params.T @ plain @ self.to_params

    def inverted(self, information: Floats, usual: float) -> tuple[Floats, Bools]:
        """The generalised inverse, and the coefficients on which there is no information.

        `usual` is the size that its eigenvalues would have if all rows were alike.
        """
        values, axes = np.linalg.eigh(information)
        known = values > _NO_INFORMATION * usual
        unknown = (self.lengths[:, None] * self.to_params) @ axes[:, ~known]
        lost = self.collinear | (np.linalg.norm(unknown, axis=1) > _INVOLVED)
        return (axes[:, known] / values[known]) @ axes[:, known].T, lost

    def named(self, chosen: Bools) -> list[str]:
        return [name for name, flag in zip(self.names, chosen, strict=True) if flag]


@dataclass(frozen=True, eq=False)
class Root:
    """The solution of sum_i a_i x_i s_i (f_i - centre_i) = 0, where a_i is a row's weight.

    f is the left side, or in a quantile regression whether it is at most the index x'beta. The
    error of the coefficients is about sum_i a_i factors_i (f_i - centre_i).
    """

    regressors: Regressors
    coordinates: Floats  # u
    index: Floats  # x'beta plus any offset, (rows,)
    centre: Floats  # (rows,)
    scores: Floats | float  # s
    inverse: Floats  # of minus the equation's derivative in u
    lost: Bools
    # With q a row of Q, its leverage is its entry in the first array times q' M q, where M is the
    # second.
    hat: tuple[Floats, Floats]
    notes: Sequence[Note] = ()

    @property
    def params(self) -> Floats:
        return np.where(self.lost, np.nan, self.regressors.to_params @ self.coordinates)

    @property
    def factors(self) -> Any:
        """Each row's multiplier of f - centre in the coefficients' error, (rows, k)."""
        to_params = self.inverse @ self.regressors.to_params.T
        mapped = in_coordinates(self.regressors.matrix, to_params)
        return mapped * np.broadcast_to(self.scores, len(mapped))[:, None]

    def excess(self, weights: Floats, *, clustered: bool) -> Floats:
        """The share by which each row's term is enlarged, to undo its shrinkage by the fit.

        It is HC3's factor, or under clustering Stata's, relative to that of a mean with these
        `weights`. A row that the fit passes through has no residual to enlarge.
        """
        if clustered:
            rows, rank = (
                np.count_nonzero(weights),
                np.linalg.matrix_rank(self.hat[1], hermitian=True),
            )
            return np.full(len(weights), np.sqrt((rows - 1) / max(rows - rank, 1)) - 1)
        (own, inverse), matrix = self.hat, self.regressors.matrix
        rest = 1 - own * row_products(in_coordinates(matrix, inverse), matrix)
        ratio = (1 - weights / weights.sum()) / np.where(rest > 1e-8, rest, np.inf)
        return np.maximum(ratio - 1, 0)
