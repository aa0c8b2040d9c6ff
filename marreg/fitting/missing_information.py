"""The part of theta's error that comes from the missing responses, and not from sampling."""

import numpy as np

from marreg._typing import Floats
from marreg._wide_matrix import in_coordinates, weighted_gram
from marreg.fitting.sample import Sample

_RANK_TOLERANCE = 1e-12


def nonresponse_map(sample: Sample, gradient: Floats, to_params: Floats) -> Floats:
    """T, (p, p), such that theta's influence values times T have that part as their covariance.

    With A the information in the complete cases and B that in all rows, a covariance of A^-1
    becomes A^-1 - B^-1. Along a direction in which the complete cases hold the share s of the
    information, T is therefore sqrt(1 - s).
    """
    gradient = in_coordinates(gradient, to_params)
    weights = np.ones(len(sample)) if sample.weights is None else sample.weights
    sizes, axes = np.linalg.eigh(weighted_gram(gradient, weights))
    kept = sizes > _RANK_TOLERANCE * sizes[-1]
    whitening, undoing = (axes[:, kept] * sizes[kept] ** power for power in (-0.5, 0.5))
    lacking = weighted_gram(gradient, weights * ~sample.observed)
    shares, directions = np.linalg.eigh(whitening.T @ lacking @ whitening)
    return np.asarray(
        (undoing @ directions * np.sqrt(shares.clip(0, 1))) @ (whitening @ directions).T
    )
