"""Well-conditioned coordinates for theta, and the check that it is identified."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marreg._messages import listed
from marreg._typing import Floats
from marreg._wide_matrix import decomposed_ranges, in_coordinates, weighted_gram
from marreg.exceptions import IdentificationError

# Columns of length 1 that are exactly collinear leave a singular value near 1e-16 after rounding.
# A quadratic in a covariate that is 1e5 standard deviations from zero still leaves 1e-11.
COLLINEAR = 1e-12

# The Gram matrix squares the condition number: above this singular value it keeps 12 digits.
_SAFE_FOR_GRAM = 1e-2

# Up to this many rows, decomposing the matrix itself is quicker than shrinking it first.
_FEW_ROWS = 256
_MOST_NAMED = 12


@dataclass(frozen=True)
class Basis:
    """Coordinates u in which the gradient is orthonormal; theta moves by `to_params @ u`.

    `gradient` is J @ to_params, (m, p), and gradient' diag(weights) gradient / m = I.
    """

    to_params: Floats
    gradient: Floats


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition of a matrix whose columns are divided by `lengths`.

    `singular` is (p,) and descending; row k of `directions`, (p, p), belongs to its k-th entry.
    """

    lengths: Floats
    singular: Floats
    directions: Floats

    def whitener(self, tolerance: float) -> Floats:
        """T, (p, rank), such that matrix @ T has orthonormal columns."""
        rank = np.count_nonzero(self.singular > tolerance)
        return self.directions[:rank].T / self.singular[:rank] / self.lengths[:, None]


def orthonormal_basis(
    jacobian: Floats, weights: Floats | None, names: Sequence[str], *, tolerance: float = COLLINEAR
) -> Basis:
    """Raise IdentificationError, naming the parameters, if the columns are collinear.

    `tolerance` is the relative error of the columns; numerical derivatives need more than the
    default.
    """
    weighted = jacobian if weights is None else jacobian * np.sqrt(weights)[:, None]
    root = gram_root(weighted)
    finite = np.isfinite(root).all()
    if not finite:
        broken = [names[k] for k in np.flatnonzero(~np.isfinite(jacobian).all(axis=0)).tolist()]
        raise ValueError(
            f"The derivative of the mean function in {listed(broken or names)} is not finite. "
            "Use bounds= to keep the parameters where the function is smooth."
        )
    spectrum = spectrum_of(root)
    if spectrum.singular[-1] <= tolerance:
        raise IdentificationError(why_unidentified(spectrum, tolerance, names))
    to_params = spectrum.whitener(tolerance) * np.sqrt(len(jacobian))
    return Basis(to_params, in_coordinates(jacobian, to_params))


def gram_root(matrix: Floats) -> Floats:
    """A matrix R with R'R = matrix' matrix, with few rows but no fewer than its columns."""
    rows, columns = matrix.shape
    if rows < columns:
        return np.vstack([matrix, np.zeros((columns - rows, columns))])
    if rows <= _FEW_ROWS:
        return matrix[:]
    with np.errstate(all="ignore"):
        gram = weighted_gram(matrix)
        lengths = np.sqrt(gram.diagonal())
        cosines = gram / lengths / lengths[:, None]
    if np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > _SAFE_FOR_GRAM**2:
        return np.linalg.cholesky(cosines).T * lengths
    root = np.empty((0, columns))
    for block in decomposed_ranges(matrix):
        root = np.asarray(np.linalg.qr(np.vstack([root, matrix[block]]), mode="r"))
    return root


def column_lengths(matrix: Floats) -> Floats:
    """Euclidean lengths that neither overflow nor underflow; meant for a `gram_root`."""
    return np.hypot.reduce(matrix, axis=0, initial=0.0)


def spectrum_of(root: Floats, lengths: Floats | None = None) -> Spectrum:
    """Decompose a `gram_root`, by default with columns of length 1, so that units drop out."""
    lengths = column_lengths(root) if lengths is None else lengths
    # A column so short that its reciprocal could overflow counts as zero.
    lengths = np.where(lengths > 1e-290, lengths, 1.0)
    _, singular, directions = np.linalg.svd(root / lengths, full_matrices=False)
    return Spectrum(lengths, singular, directions)


def why_unidentified(spectrum: Spectrum, tolerance: float, names: Sequence[str]) -> str:
    lost = spectrum.directions[spectrum.singular <= tolerance]
    share = np.linalg.norm(lost, axis=0)
    # An error in the columns leaks about its own size into the other parameters' shares.
    threshold = min(max(1e-7, 100 * tolerance), 0.1 * share.max())
    involved = [names[k] for k in np.flatnonzero(share > threshold).tolist()]
    named = listed(involved, _MOST_NAMED, " and ")
    if len(involved) == len(lost):
        it = "it" if len(involved) == 1 else "them"
        return (
            f"{named} cannot be estimated: on the rows with an observed response, the "
            f"fitted values do not depend on {it}. Remove {it} from the model."
        )
    return (
        f"The parameters {named} cannot be told apart: on the rows with an observed "
        "response, a change in one is undone by changes in the rest (their columns or derivatives "
        f"are collinear). Remove {len(lost)} of them, or centre a covariate that is far from zero."
    )
