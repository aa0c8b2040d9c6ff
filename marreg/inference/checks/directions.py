"""The functions of the covariates along which a test looks for a pattern.

Arrays hold one function in each row, (functions, observations).
"""

import math
from typing import cast

import numpy as np

from marreg._block_matrix import BlockMatrix, as_sparse
from marreg._typing import Floats
from marreg.least_squares.block_inverses import factors_of

MOST_DIRECTIONS = 30
_CLIP = 3.0  # standard deviations; beyond it, a few rows would decide a test
# A function that is new by less than this share of its mean square differs from the others on a
# few rows only, and is not worth a degree of freedom.
_NOVELTY = 0.005
# Relative to the largest, an eigenvalue below this is rounding.
_RANK_TOLERANCE = 1e-12


def standardised(columns: Floats) -> Floats:
    """The finite columns that vary, as rows of mean 0 and variance 1."""
    values = np.array(columns.T, dtype=np.float64, order="C", ndmin=2)
    values = values[np.isfinite(values).all(axis=1)]
    size = np.abs(values).max(axis=1, keepdims=True)
    values /= np.where(size > 0, size, 1.0)
    values -= values.sum(axis=1, keepdims=True) / values.shape[1]
    sd = np.sqrt(np.einsum("ij,ij->i", values, values) / values.shape[1])
    varies = sd > 1e-13  # less is rounding in a constant
    return values[varies] / sd[varies, None]


def leading_covariates(columns: Floats) -> Floats:
    """The standardised covariates. If too many, those with more than two values come first."""
    values = standardised(columns)
    if len(values) <= MOST_DIRECTIONS:
        return values
    extreme = (values == values.min(axis=1)[:, None]) | (values == values.max(axis=1)[:, None])
    return values[np.argsort(extreme.all(axis=1), kind="stable")[:MOST_DIRECTIONS]]


def informing_shares(columns: Floats) -> Floats:
    """The share of each column that differs from its median: about 1, or less for a dummy."""
    if isinstance(columns, BlockMatrix):  # the median of a column that is mostly 0 is 0
        sizes = abs(as_sparse(columns)).tocsc()
        is_long = np.diff(sizes.indptr) >= len(columns) / 2
        filled, largest = sizes.tocoo(), sizes.max(axis=0).toarray().ravel()
        informs = filled.data > 1e-7 * largest[filled.col]
        shares = np.bincount(filled.col, informs, len(largest)) / len(columns)
        shares[is_long] = informing_shares(np.asarray(columns[:, is_long]))
        return shares
    shares = np.empty(columns.shape[1])
    for k, column in enumerate(np.ascontiguousarray(columns.T)):
        ordered = np.sort(column)  # a dummy's ties make a partition several times slower
        rounding = 1e-7 * max(-ordered[0], ordered[-1])
        shares[k] = np.mean(np.abs(ordered - ordered[len(ordered) // 2]) > rounding)
    return shares


def clipped(values: Floats) -> Floats:
    return values.clip(-_CLIP, _CLIP)


def orthonormal(functions: Floats, mass: Floats, tolerance: float = _RANK_TOLERANCE) -> Floats:
    """A basis of their span, orthonormal under these masses. They must be of similar size."""
    gram = (functions * mass) @ functions.T
    if isinstance(gram, BlockMatrix):  # whose basis has rows that are redundant, or 0
        return cast(Floats, factors_of(gram, tolerance).whitener.T @ functions)
    roots, vectors = np.linalg.eigh(gram)
    kept = roots > tolerance * roots.max(initial=0.0)
    return (vectors[:, kept] / np.sqrt(roots[kept])).T @ functions


def new_directions(candidates: Floats, basis: Floats, mass: Floats, most: int) -> Floats:
    """Gram-Schmidt: what each candidate adds to the orthonormal `basis` and to those before it."""
    squares = (candidates * candidates) @ mass
    candidates = candidates - (candidates @ (basis * mass).T) @ basis
    gram = (candidates * mass) @ candidates.T
    combinations = np.eye(len(candidates))
    chosen: list[Floats] = []
    for k in range(len(candidates)):
        if len(chosen) < min(most, MOST_DIRECTIONS) and gram[k, k] > _NOVELTY * squares[k]:
            chosen.append(combinations[k] / math.sqrt(gram[k, k]))
            slopes = gram[:, k, None] / gram[k, k]
            combinations = combinations - slopes * combinations[k]
            gram = gram - slopes * gram[k]
    return np.array(chosen).reshape(len(chosen), len(candidates)) @ candidates
