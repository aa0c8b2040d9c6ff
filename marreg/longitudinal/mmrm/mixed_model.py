"""The mixed model for repeated measures (MMRM), with what it predicts for each subject.

A subject's measurements are Y = B'x + L e, where x is the orthonormal design and the innovations e
are uncorrelated, with variance 1. What was observed fixes a projection P e of the innovations: with
dropout alone, the first few of them. With l the row of L for the response at some visit,

    E[Y | observed] = mean + l'P e,      and what is left unknown is k'e, where k = (I - P) l.

Gradients are taken in the (p + M, M) matrix F = [A; S] that moves B to B + A L' and the covariance
to L (I + S) L'. That of the conditional mean is then the outer product of z = (x, P e) and k.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import ConvergenceWarning
from marreg.inference.covariance import CovType
from marreg.inference.influence import blocks
from marreg.least_squares.orthonormal_basis import orthonormal_basis
from marreg.longitudinal.mmrm.em import NormalFit, maximum_likelihood, padded_covariances
from marreg.longitudinal.mmrm.panel import Panel, length_to_last

_NOT_CONVERGED = Note(
    "EM did not converge, so the gaps leave some covariance barely determined. Leave out visits "
    "that few subjects attended, or merge them.",
    ConvergenceWarning,
)


@dataclass(frozen=True)
class Linearised:
    """A value for each of b subjects. Its gradient is a sum of outer products, z with k."""

    values: Floats  # (b,)
    factors: tuple[
        tuple[Floats, Floats], ...
    ] = ()  # (b, p + M), or (b, p) if z = (x, 0); and (b, M)

    def __add__(self, other: "Linearised") -> "Linearised":
        return Linearised(self.values + other.values, self.factors + other.factors)

    def take(self, rows: Ints) -> "Linearised":
        return Linearised(self.values[rows], tuple((z[rows], k[rows]) for z, k in self.factors))


@dataclass(frozen=True)
class Forecast:
    """The response at one visit, given some of the measurements of b subjects."""

    mean: Linearised
    unknown: Floats  # k, (b, M)
    size: int  # p

    @property
    def deviation(self) -> Linearised:
        """The standard deviation about the mean, which is the length of k."""
        lengths = np.linalg.norm(self.unknown, axis=1)
        features = np.pad(self.unknown / (2 * lengths[:, None]), ((0, 0), (self.size, 0)))
        return Linearised(lengths, ((features, self.unknown),))

    def shifted(self, shift: Linearised) -> "Forecast":
        return replace(self, mean=self.mean + shift)


class MixedModel:
    """The mixed model, fitted by maximum likelihood unless its parameters are `saved`.

    Saved parameters are those of the plain design.
    """

    def __init__(self, panel: Panel, cov_type: CovType, saved: NormalFit | None = None) -> None:
        self.panel, self.cov_type = panel, cov_type
        weights = None if panel.weights is None else panel.unit_weights
        basis = orthonormal_basis(panel.exog, weights, panel.exog_names)
        self.x, self.to_params = np.ascontiguousarray(basis.gradient), basis.to_params
        if saved is None:
            fit = maximum_likelihood(panel, self.x)
            saved = replace(fit, coefficients=self.to_params @ fit.coefficients)
        self.parameters, self.root = saved, saved.root
        self.coefficients = np.linalg.solve(self.to_params, saved.coefficients)  # those of x
        self.codes, self.masks = panel.patterns
        self.has_gaps = self.masks.sum(axis=1) < length_to_last(self.masks)  # by pattern

    @property
    def notes(self) -> list[Note]:
        return [] if self.parameters.converged else [_NOT_CONVERGED]

    @cached_property
    def directions(self) -> Floats:
        """D for each pattern, (patterns, M, M), with D'D = P.

        Row k gives the standardised error of predicting measurement k from those observed before
        it, and is 0 if k is missing. So the first rows alone give P as of an earlier visit.
        """
        directions = self.masks[:, :, None] * np.eye(len(self.root))
        masks, unit = self.masks[self.has_gaps], self.root / self.root.diagonal()[:, None]
        roots = np.linalg.cholesky(padded_covariances(unit, masks))
        directions[self.has_gaps] = np.linalg.solve(roots, masks[:, :, None] * unit)
        return directions

    @cached_property
    def _design_and_errors(self) -> Floats:
        present = self.masks[self.codes]
        residuals = np.where(present, self.panel.measurements - self.x @ self.coefficients, 0.0)
        whitened = residuals @ self.whitener.T
        errors, gappy = whitened * present, np.flatnonzero(self.has_gaps[self.codes])
        for block in blocks(len(gappy), self.root.size):
            rows = gappy[block]
            errors[rows] = np.einsum(
                "ikl,il->ik", self.directions[self.codes[rows]], whitened[rows]
            )
        return np.hstack([self.x, errors])

    @property
    def prediction_errors(self) -> Floats:
        """D e for each subject, (n, M)."""
        return self._design_and_errors[:, self.x.shape[1] :]

    @cached_property
    def whitener(self) -> Floats:
        return linalg.solve_triangular(self.root, np.eye(len(self.root)), lower=True)

    def features(self, subjects: Ints, known: int) -> Floats:
        """z = (x, P e), (b, p + M), from the first `known` measurements."""
        features, size = self._design_and_errors.take(subjects, axis=0), self.x.shape[1]
        features[:, size + known :] = 0.0
        if known and self.has_gaps.any():
            codes = self.codes[subjects]
            gappy = np.flatnonzero((self.has_gaps & ~self.masks[:, :known].all(axis=1))[codes])
            for block in blocks(len(gappy), self.root.size):
                rows = gappy[block]
                directions = self.directions[codes[rows], :known]
                errors = features[rows, size : size + known]
                features[rows, size:] = np.einsum("ik,ikl->il", errors, directions)
        return features

    def predictions(self, features: Floats, positions: int | slice) -> Floats:
        """The conditional means of these measurements."""
        return (
            features @ np.vstack([self.coefficients, self.root.T])[: features.shape[1], positions]
        )

    def forecast(
        self, subjects: Ints, known: int, visit: int, features: Floats | None = None
    ) -> Forecast:
        """The forecast from the first `known` measurements, whose `features` may be given."""
        position = self.panel.position(visit)
        features = self.features(subjects, known) if features is None else features
        loadings, directions = self.root[position], self.directions[:, :known]
        explained = np.einsum("ak,akl->al", directions @ loadings, directions)
        used = by_pattern = loadings - explained
        if known:  # otherwise every pattern leaves the same unknown
            used = by_pattern[np.flatnonzero(np.bincount(self.codes[subjects], minlength=1))]
        if len(used) and (used == used[0]).all():  # as it is without gaps
            unknown = np.broadcast_to(used[0], (len(subjects), len(loadings)))
        else:
            unknown = by_pattern.take(self.codes[subjects], axis=0)
        mean = Linearised(self.predictions(features, position), ((features, unknown),))
        return Forecast(mean, unknown, self.x.shape[1])
