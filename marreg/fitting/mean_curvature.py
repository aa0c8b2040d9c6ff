"""Second derivatives of the mean function, for an observed information."""

import numpy as np

from marreg._typing import Floats
from marreg.least_squares.curve import Curve


def weighted_curvature(
    curve: Curve, params: Floats, to_params: Floats, sizes: Floats, weights: Floats
) -> Floats:
    """sum_j weights_j r''_j, (p, p), in the coordinates of `to_params`, from steps of `sizes`."""
    rows = [
        (weights @ curve.jacobian(params + step) - weights @ curve.jacobian(params - step))
        / (2 * size)
        for size, step in zip(sizes, (to_params * sizes).T, strict=True)
    ]
    # At the edge of the function's domain there is no second derivative.
    second = np.nan_to_num(np.array(rows), posinf=0.0, neginf=0.0) @ to_params
    return (second + second.T) / 2
