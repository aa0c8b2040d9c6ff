"""Theta by maximum likelihood, for a binomial or Poisson response with any mean function.

With V the family's variance, theta solves sum_j b_j J_j (Y_j - r_j) / V(r_j) = 0. statsmodels' GLM
takes no nonlinear mean and no bounds, and reports convergence under separation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from marreg._messages import counted, listed
from marreg._notes import Note
from marreg._typing import Bools, Floats
from marreg._wide_matrix import weighted_gram
from marreg.exceptions import ConvergenceWarning, IdentificationError
from marreg.fitting.families import Family, LinkedCurve
from marreg.fitting.mean_curvature import weighted_curvature
from marreg.fitting.separation import Separation
from marreg.least_squares.curve import Bounds, Curve
from marreg.least_squares.orthonormal_basis import Basis, orthonormal_basis
from marreg.least_squares.solve import LeastSquares, bound_notes, least_squares

_MOST_STEPS, _MOST_HALVINGS = 200, 50
_SETTLED = 1e-11  # a gain in the mean log-likelihood; one more step then reaches rounding
_STILL_MOVING = 0.1  # a change in log V in one step, when the likelihood has stopped rising
_TINY_VARIANCE = 1e-6
_DIFFERENCE = 1e-5  # the step of a central difference, for second derivatives
_NOT_CONVERGED = Note(
    "Maximum likelihood did not converge. A parameter may be running off to infinity. Try other "
    "start_params, bounds or a simpler model.",
    ConvergenceWarning,
)


@dataclass(frozen=True)
class LikelihoodPoint:
    """The likelihood near `params`, in the coordinates of `basis`, as a mean over the cases."""

    params: Floats
    basis: Basis  # in which the expected information is the identity
    precision: Floats  # 1 / V, (m,)
    score: Floats  # (p,)
    information: Floats  # (p, p), as observed
    dispersion: float  # Pearson's

    @property
    def curvature(self) -> Floats:
        """The observed information, or the expected one where the likelihood is not concave."""
        is_concave = np.linalg.eigvalsh(self.information)[0] > 1e-8
        return self.information if is_concave else np.eye(len(self.score))


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the complete cases."""

    family: Family
    curve: Curve
    response: Floats
    weights: Floats  # b_j, with mean 1
    names: Sequence[str]
    bounds: Bounds | None
    separation: Separation | None = None  # once it is found

    def maximise(self, start: Floats | None, search: bool) -> tuple[LeastSquares, LikelihoodPoint]:
        """The maximum, from the first start that converges.

        Under separation it is the likelihood's limit, or if there is none an IdentificationError.
        """
        self._require_variation()
        outcome: tuple[LikelihoodPoint, bool] | IdentificationError | None = None
        for params in self._starts(start, search):
            if not np.isfinite(self._deviance(params)):
                continue
            try:
                outcome = self._climb(params)
            except IdentificationError as error:
                outcome = error
            if isinstance(outcome, tuple) and outcome[1]:
                break
        if outcome is None:
            raise ValueError(
                "No start values were found at which the mean of every complete case is "
                f"{self.family.range_text}. Give start_params= at which it is."
            )
        if isinstance(outcome, IdentificationError):
            raise outcome
        point, converged = outcome
        notes = [] if converged else [_NOT_CONVERGED]
        notes += bound_notes(point.params, self.bounds, self.names)
        return LeastSquares(point.params, point.basis, converged, tuple(notes)), point

    def _require_variation(self) -> None:
        if self.response.max() == 0 or self.response.min() == self.family.highest:
            raise IdentificationError(
                "Every observed response is the same, which is complete separation: the "
                "likelihood has no maximum. Check the response, or use more data."
            )

    def _starts(self, given: Floats | None, search: bool) -> Iterator[Floats]:
        """Start values, from least squares on responses that are shrunk towards their mean."""
        if given is not None:
            yield given
        weights = self.weights
        level = float(np.average(self.response, weights=weights))
        for kept in (0.9, 0.5, 0.0):
            curve, target, precision = self.curve, level + kept * (self.response - level), weights
            if isinstance(curve, LinkedCurve):
                index = curve.link.index(target)
                precision = weights * curve.link.slope(index) ** 2 / self.family.variance(target)
                curve, target, precision = curve.index, index, precision / precision.mean()
            yield least_squares(
                curve,
                target,
                start=given,
                names=self.names,
                weights=precision,
                bounds=self.bounds,
                search=search,
            ).params

    def _climb(self, params: Floats) -> tuple[LikelihoodPoint, bool]:
        """The maximum by Newton's method with step halving, and whether it converged."""
        point, deviance, settled = self._at(params), self._deviance(params), False
        for _ in range(_MOST_STEPS):
            step = self._step(point, point.curvature)
            settled = float(point.score @ step) < _SETTLED * max(point.dispersion, 1.0)
            lower = self._descend(point.params, point.basis.to_params @ step, deviance)
            if lower is None:
                break
            point, deviance = self._at(lower[0]), lower[1]
            if settled:
                break
        step = self._step(point, np.eye(len(params)))  # Fisher scoring, which is safe at the edge
        moving = np.abs(point.basis.gradient @ step) * point.precision > _STILL_MOVING
        if moving.any() and settled and (limit := self._limit(point, moving)):
            return limit, True
        at_the_edge = moving & (point.precision > 1 / _TINY_VARIANCE)
        if at_the_edge.any():
            raise self._separation(point, step, at_the_edge)
        return point, settled

    def _limit(self, point: LikelihoodPoint, moving: Bools) -> LikelihoodPoint | None:
        """The limit of the fit, in which the separated cases' means equal their responses."""
        if self.bounds is not None:
            return None
        candidates = moving | (point.precision > 1 / _TINY_VARIANCE)
        found = Separation.among(candidates, self.curve, point.params, self.response)
        far = None if found is None else found.limit(self.curve, point.params, self.response)
        return None if far is None else replace(self, separation=found)._at(far)

    def _at(self, params: Floats) -> LikelihoodPoint:
        mean, jacobian = self.curve.values(params), self.curve.jacobian(params)
        precision, residuals, cases = (
            1 / self.family.variance(mean),
            self.response - mean,
            len(mean),
        )
        weighted = self.weights * precision
        if self.separation is None:
            basis = orthonormal_basis(jacobian, weighted, self.names)
        else:
            basis = self.separation.basis(jacobian, weighted)
        gradient = basis.gradient
        information = cases * np.eye(len(params))
        is_linked = isinstance(self.curve, LinkedCurve)
        if not (is_linked and self.family.link.name == self.family.canonical_link):
            bend = weighted * residuals * precision * self.family.variance_slope(mean)
            information += weighted_gram(gradient, bend)
            information -= self._curvature(params, basis, precision, weighted * residuals)
        score = (weighted * residuals) @ gradient / cases
        dispersion = float(weighted @ residuals**2 / cases)
        return LikelihoodPoint(params, basis, precision, score, information / cases, dispersion)

    def _curvature(
        self, params: Floats, basis: Basis, precision: Floats, weights: Floats
    ) -> Floats:
        """sum_j weights_j r''_j, (p, p), in the coordinates of `basis`."""
        curve, to_params = self.curve, basis.to_params
        if isinstance(curve, LinkedCurve):
            index, design = curve.index.values(params), curve.index.jacobian(params) @ to_params
            step = _DIFFERENCE * np.maximum(np.abs(index), _DIFFERENCE)
            bend = (curve.link.slope(index + step) - curve.link.slope(index - step)) / (2 * step)
            return weighted_gram(design, weights * bend)
        # No mean may move by more than a small part of its distance from the edge of the range.
        sizes = 10 * _DIFFERENCE / np.maximum(np.abs(basis.gradient.T * precision).max(axis=1), 1)
        return weighted_curvature(curve, params, to_params, sizes, weights)

    def _step(self, point: LikelihoodPoint, information: Floats) -> Floats:
        """Newton's step, in the parameters that no bound holds."""
        if self.bounds is None:
            return np.asarray(np.linalg.solve(information, point.score), dtype=np.float64)
        from_params = np.linalg.inv(point.basis.to_params)
        uphill = point.score @ from_params
        free = from_params[
            :, point.params != np.where(uphill > 0, self.bounds.upper, self.bounds.lower)
        ]
        return free @ np.linalg.solve(free.T @ information @ free, point.score @ free)

    def _descend(self, params: Floats, step: Floats, before: float) -> tuple[Floats, float] | None:
        rounding = 1e-13 * (abs(before) + self.response.mean())
        for halvings in range(_MOST_HALVINGS):
            trial = params + step / 2**halvings
            if self.bounds is not None:
                on_bound = (params == self.bounds.lower) | (params == self.bounds.upper)
                stays = on_bound & (np.abs(step) <= 1e-12 * np.abs(step).max())
                trial = np.where(stays, params, trial).clip(self.bounds.lower, self.bounds.upper)
            if (after := self._deviance(trial)) <= before + rounding:
                return trial, after
        return None

    def _deviance(self, params: Floats) -> float:
        """The mean deviance; infinite if a mean is out of range."""
        mean = self.curve.values(params)
        if not self.family.allows(mean).all():
            return np.inf
        return float(self.weights @ self.family.deviance(self.response, mean) / len(mean))

    def _separation(
        self, point: LikelihoodPoint, step: Floats, cases: Bools
    ) -> IdentificationError:
        to_params = point.basis.to_params
        curve = self.curve.index if isinstance(self.curve, LinkedCurve) else self.curve
        reach = np.abs(to_params @ step) * np.abs(curve.jacobian(point.params)).max(axis=0)
        involved = np.array(self.names)[reach > 1e-3 * reach.max()]
        edge = "0 or 1" if self.family.highest == 1 else "0"
        return IdentificationError(
            f"Separation: the model can drive the mean of at least "
            f"{counted(int(cases.sum()), 'complete case')} to exactly {edge}, so the likelihood "
            f"has no maximum inside the range. It does so through {listed(involved)}. Remove such "
            "a term, or merge levels in which all responses are alike."
        )
