"""Well-conditioned coordinates for theta, and the check that it is identified."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.exceptions import IdentificationError


@dataclass(frozen=True)
class Basis:
    """Coordinates u in which the gradient is orthonormal; theta moves by `to_params @ u`.

    `gradient` is J @ to_params, (m, p), and gradient' diag(weights) gradient / m = I.
    """

    to_params: Floats
    gradient: Floats


def orthonormal_basis(jacobian: Floats, weights: Floats | None, names: Sequence[str]) -> Basis:
    """Raise IdentificationError, naming the parameters, if the columns are collinear."""
    weighted = jacobian if weights is None else jacobian * np.sqrt(weights)[:, None]
    triangle = np.linalg.qr(weighted, mode="r")
    norms = np.linalg.norm(triangle, axis=0)
    norms[norms == 0] = 1.0
    _, singular, directions = np.linalg.svd(triangle / norms)
    lost = directions[singular <= 1e-12]
    if len(lost):
        involved = [names[k] for k in np.flatnonzero(np.abs(lost).max(axis=0) > 1e-6)]
        raise IdentificationError(f"The parameters {involved} cannot be told apart. Remove one.")
    to_params = directions.T / singular / norms[:, None] * np.sqrt(len(jacobian))
    return Basis(to_params, jacobian @ to_params)
