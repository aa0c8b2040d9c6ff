"""The probability of a response, P(Z = 1 | X): known, or from a logistic regression.

statsmodels' binomial GLM reports convergence under separation, and fails on the harmless case
in which one group always responds. Newton's method is short enough to tell the two apart here.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import expit, logit

from marreg._block_matrix import BlockMatrix
from marreg._typing import Floats
from marreg._wide_matrix import centred_columns, row_squares, scaled_and_mapped, weighted_gram
from marreg.exceptions import UnavailableError
from marreg.fitting.sample import Sample
from marreg.least_squares.block_inverses import factors_of

_MOST_STEPS = 60
_SETTLED = 1e-11  # a gain in mean log-likelihood; one more step then reaches rounding
_PILOT_ROWS = 20_000
_RANK_TOLERANCE = 1e-11


class SeparationError(UnavailableError):
    """Some rows have no chance of a response."""


@dataclass(frozen=True)
class LogisticScores:
    """The coefficients' influence values are (design * score[:, None]) @ inverse_information."""

    design: Floats  # (n, d), orthonormal with a constant
    score: Floats  # (n,)
    inverse_information: Floats  # (d, d)


@dataclass(frozen=True)
class Propensity:
    probability: Floats  # (n,)
    logistic: LogisticScores | None = None  # None if it is not estimated


def estimate_propensity(sample: Sample) -> Propensity:
    """Raise UnavailableError, with the reason, if weighting is not possible."""
    if not callable(sample.propensity):
        return Propensity(sample.propensity)
    if sample.observed.all():
        return Propensity(np.ones(len(sample)))
    weights = (
        np.ones(len(sample)) if sample.weights is None else sample.weights / sample.weights.mean()
    )
    return _logistic(_orthonormal(sample.propensity()), sample.observed.astype(float), weights)


def _orthonormal(covariates: Floats) -> Floats:
    """A basis for the constant and the covariates, without redundant columns."""
    if isinstance(covariates, BlockMatrix):  # whose dummies are only scaled, and so stay sparse
        dummies = BlockMatrix(covariates.entries)
        scales = np.sqrt(len(dummies) / np.maximum(row_squares(dummies.T), 1))
        return cast(Floats, np.hstack([_orthonormal(covariates.u), dummies * scales]))
    centred, ones = centred_columns(covariates), np.ones(len(covariates))
    gram = weighted_gram(centred) / len(ones)
    sd = np.sqrt(np.diag(gram))
    sd[sd == 0] = 1.0
    variances, directions = np.linalg.eigh(gram / np.outer(sd, sd))
    kept = variances > _RANK_TOLERANCE * variances.max(initial=0.0)
    to_design = np.zeros((len(sd) + 1, kept.sum() + 1))
    to_design[-1, 0] = 1.0
    to_design[:-1, 1:] = directions[:, kept] / np.sqrt(variances[kept]) / sd[:, None]
    return cast(Floats, scaled_and_mapped(centred, ones, [ones], to_design))


def _logistic(design: Floats, response: Floats, weights: Floats) -> Propensity:
    rows = len(response)
    index, sign, settled = _first_guess(design, response, weights), 1 - 2 * response, False

    def loss(index: Floats) -> float:
        return float(weights @ np.logaddexp(0.0, sign * index))

    for _ in range(_MOST_STEPS):
        probability = expit(index)
        score = weights * (response - probability)
        information = weighted_gram(design, weights * probability * (1 - probability)) / rows
        if isinstance(information, BlockMatrix):
            inverse = factors_of(information).inverse
        else:
            inverse = np.linalg.pinv(information, 1e-14, hermitian=True)
        gradient = score @ design / rows
        direction = inverse @ gradient
        change = design @ direction
        if settled:
            break
        settled = gradient @ direction < _SETTLED
        if np.abs(change).max() > 3:  # smaller Newton steps do not overshoot
            before = loss(index)
            while loss(index + change) > before:
                change /= 2
        index += change
    else:
        raise UnavailableError(
            "the logistic propensity model did not converge. Simplify propensity=."
        )
    # Rows that still move are on their way to probability 1, which is harmless, or to 0.
    separated = change < -0.1
    if separated.any():
        raise SeparationError(
            f"the covariates separate missing from observed responses ({separated.sum():,} rows "
            "have no chance of a response), so there is no overlap to weight by."
        )
    return Propensity(probability, LogisticScores(design, score, cast(Floats, inverse)))


def _first_guess(design: Floats, response: Floats, weights: Floats) -> Floats:
    """A start for the index: from a well-behaved fit to a few rows of long data, or else 0."""
    if len(response) >= 5 * _PILOT_ROWS and not isinstance(design, BlockMatrix):
        some = slice(None, None, len(response) // _PILOT_ROWS)
        pilot = np.asfortranarray(design[some])
        with suppress(UnavailableError):
            index = logit(_logistic(pilot, response[some], weights[some]).probability)
            if np.isfinite(index).all():
                index = design @ np.linalg.lstsq(pilot, index, rcond=None)[0]
                if np.abs(index).max() < 8:
                    return index
    return np.zeros(len(response))
