"""Descent to the nearest minimum of a sum of squares.

This is Levenberg-Marquardt with a trust region, in coordinates scaled by the Jacobian's columns.
It differs from scipy's in two ways that matter here. Large residuals, the rule in regression, slow
Gauss-Newton to a linear rate, so the Hessian's second-order term is learned from successive
Jacobians. And the sum of squares stops changing when the parameters have only half their digits,
so the last steps are judged by the gradient.
"""

import math
from dataclasses import dataclass

import numpy as np

from marreg._typing import Bools, Floats
from marreg.least_squares.orthonormal_basis import spectrum_of
from marreg.least_squares.sum_of_squares import Point, SumOfSquares

# Directions with a smaller singular value are rounding error, and no step is taken along them.
_NO_DIRECTION = 1e-14


@dataclass(frozen=True)
class _Model:
    """Gauss-Newton's quadratic model, in coordinates u where it is |target - u|**2.

    A step is `whitener @ u`, and its length in the trust region is |u / singular|.
    """

    whitener: Floats
    singular: Floats
    target: Floats

    @property
    def reach(self) -> float:
        """How far a full step would move the fitted values."""
        return math.sqrt(self.target @ self.target)

    def length(self, move: Floats) -> float:
        scaled = move / self.singular
        return math.sqrt(scaled @ scaled)

    def move(self, radius: float, curvature: Floats | None) -> tuple[Floats, float]:
        """The best move within the radius, and the fall in the sum of squares that it promises."""
        if curvature is not None:
            extra = self.whitener.T @ curvature @ self.whitener
            if np.isfinite(extra).all():
                eigenvalues, axes = np.linalg.eigh(extra)
                move = axes @ (self.target @ axes / (1 + eigenvalues))
                if eigenvalues[0] > -1 and self.length(move) <= radius:
                    return move, float(move @ self.target)
        move = self._damped(radius)
        return move, float(move @ (2 * self.target - move))

    def _damped(self, radius: float) -> Floats:
        """The damped move that fits the radius, by Newton's method on 1/length.

        That is nearly linear in the damping.
        """
        squares, damping, move = self.singular**2, 0.0, self.target
        for _ in range(30):
            length = self.length(move)
            if length <= 1.1 * radius:
                break
            unit = move / self.singular / length
            damping += (length / radius - 1) / float(unit @ (unit / (squares + damping)))
            move = self.target * squares / (squares + damping)
        return move


def descend(
    problem: SumOfSquares, point: Point, *, most_steps: int, tolerance: float, noise: float = 0.0
) -> Point:
    """Go downhill until a full step would move the fit by `tolerance` times the residuals' length.

    It also stops where rounding hides further progress. `convergence.assess` judges the result.
    `noise` is a further error in the sum of squares, beyond rounding.
    """
    scale = point.lengths
    radius = max(float(np.linalg.norm(scale * point.params)), 1e-3 * math.sqrt(point.ssr))
    secant = _Secant(len(scale))
    model = _linearise(point, scale, problem.blocked(point.params, point.downhill))
    best, best_reach, misses = point, model.reach, 0
    for _ in range(most_steps):
        floor = point.rounding / math.sqrt(len(point.resid)) / 4
        if model.reach <= tolerance * math.sqrt(point.ssr) + floor or misses == 2:
            break
        slack = point.ssr_rounding + noise
        polishing = model.reach**2 <= slack
        params, promised, length = _propose(
            problem, point, model, scale, math.inf if polishing else radius, secant.curvature
        )
        fit = problem.fit(params)
        fall = point.ssr - fit.ssr
        reached = problem.point(fit) if fall > (-slack if polishing else 0.0) else None
        if reached is None:
            if polishing or not promised > slack / 100:
                break
            radius, secant.curvature = length / 4, None
            continue
        if fall > 0.75 * promised:
            radius = max(radius, 2 * length)
        elif fall < 0.25 * promised and not polishing:
            radius = length / 4
        secant.learn(point, reached, model.whitener)
        # A scale that never shrinks keeps a parameter from running off as its effect fades.
        point, scale = reached, np.maximum(scale, reached.lengths)
        model = _linearise(point, scale, problem.blocked(point.params, point.downhill))
        if polishing and model.reach >= best_reach:
            misses += 1
        else:
            best, best_reach = point, model.reach
    return best


def _linearise(point: Point, scale: Floats, held: Bools) -> _Model:
    spectrum = spectrum_of(point.root * ~held, scale)
    whitener = spectrum.whitener(_NO_DIRECTION)
    whitener[held] = 0.0
    return _Model(whitener, spectrum.singular[: whitener.shape[1]], point.downhill @ whitener)


def _propose(
    problem: SumOfSquares,
    point: Point,
    model: _Model,
    scale: Floats,
    radius: float,
    curvature: Floats | None,
) -> tuple[Floats, float, float]:
    """The parameters to try, the fall that they promise, and the length of the step."""
    move, promised = model.move(radius, curvature)
    step = model.whitener @ move
    if problem.bounds is None:
        return point.params + step, promised, model.length(move)
    held = problem.blocked(point.params, point.downhill)
    while (outward := problem.blocked(point.params, step)).any():
        held = held | outward
        model = _linearise(point, scale, held)
        move, promised = model.move(radius, None)
        step = model.whitener @ move
    # Stop at the first bound in the way, and exactly on it.
    ahead = np.where(step > 0, problem.bounds.upper, problem.bounds.lower)
    shares = np.where(step == 0, np.inf, (ahead - point.params) / step)
    share = min(float(shares.min()), 1.0)
    params = problem.clip(np.where(shares <= share, ahead, point.params + share * step))
    return params, promised * share * (2 - share), share * model.length(move)


class _Secant:
    """A rank-one running estimate of -sum(resid * second derivatives), the term beside J'J.

    `curvature` is that estimate, (p, p), or None until it has proved accurate.
    """

    def __init__(self, count: int) -> None:
        self._estimate = np.zeros((count, count))
        self.curvature: Floats | None = None

    def learn(self, old: Point, new: Point, whitener: Floats) -> None:
        step = new.params - old.params
        secant = new.resid @ old.jacobian - new.downhill
        error = secant - self._estimate @ step
        white_secant, white_error = secant @ whitener, error @ whitener
        predicted = white_error @ white_error <= white_secant @ white_secant
        if not predicted:
            self._estimate = np.zeros_like(self._estimate)
            error, white_error = secant, white_secant
        along, moved = error @ step, old.root @ step
        # The update is unstable when the error is nearly at right angles to the step.
        if along**2 > 1e-6 * (white_error @ white_error) * (moved @ moved):
            self._estimate = self._estimate + error[:, None] * (error / along)
        # While the sum falls quickly the residuals are mostly misfit, and Gauss-Newton is better.
        self.curvature = self._estimate if predicted and new.ssr > 0.8 * old.ssr else None
