"""Weighted quantile regression with a linear and a quadratic term, by an interior-point method.

With rho the check function of the level tau, it finds the u that minimises

    sum_j w_j rho(t_j - q_j'u)  -  c'u  +  u'Mu / 2.

Each residual is split into its parts, t - Qu = above - below, and a_j between 0 and 1 says how far
point j counts as lying above. The minimum has Q'w(a - 1 + tau) + c = Mu, a below = 0 and
(1 - a) above = 0. Newton's method drives those products to 0 together, with Mehrotra's predictor
and corrector. statsmodels' QuantReg takes neither the weights nor the further terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from marreg._typing import Floats
from marreg.fitting.estimating_equations.regressors import Regressors

_MOST_STEPS = 100  # it takes 10 to 30
_GAP = 1e-12  # the loss that may be left, relative to the residuals' size
_INSIDE = 0.9995  # of the way to the boundary


def minimise_check_loss(
    regressors: Regressors,
    values: Floats,
    weights: Floats,
    level: float,
    linear: Floats | float = 0.0,
    quadratic: Floats | float = 0.0,
) -> Floats:
    """u for positive `weights`. It is 0 in any direction that nothing determines."""
    size = len(regressors.names)
    quadratic = np.broadcast_to(quadratic, (size, size))
    if len(values) == 0:
        return np.asarray(np.linalg.pinv(quadratic, 1e-12, hermitian=True) @ linear)
    scale = float(np.average(np.abs(values), weights=weights)) or 1.0
    u, a = np.zeros(size), np.full(len(values), 1 - level)
    # The first row pairs with the second: a with `below`, and 1 - a with `above`.
    shares, parts = np.array([a, 1 - a]), np.maximum([-values / scale, values / scale], 0) + 0.5
    for _ in range(_MOST_STEPS):
        products = shares * parts
        gap = float((products @ weights).sum())
        if gap < _GAP * weights.sum():
            break
        score = (weights * (shares[0] - 1 + level)) @ regressors.matrix + linear
        score -= scale * quadratic @ u
        system = _NewtonSystem(regressors, weights, shares, parts, score, scale * quadratic)
        _, in_shares, in_parts, reach = system.step(-products)
        predicted = ((shares + reach * in_shares) * (parts + reach * in_parts) @ weights).sum()
        target = (predicted / gap) ** 3 * gap / (2 * weights.sum())
        in_u, in_shares, in_parts, reach = system.step(target - products - in_shares * in_parts)
        u += reach * in_u
        shares += reach * in_shares
        parts += reach * in_parts
    return scale * u


@dataclass(frozen=True, eq=False)
class _NewtonSystem:
    regressors: Regressors
    weights: Floats
    shares: Floats  # (2, points)
    parts: Floats  # (2, points)
    score: Floats
    quadratic: Floats

    @cached_property
    def _stiffness(self) -> Floats:
        return np.asarray(1 / np.add(*(self.parts / self.shares)))

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        matrix = self.regressors.gram(self.weights * self._stiffness) + self.quadratic
        ridge = 1e-14 * matrix.trace() * np.eye(len(matrix))
        return linalg.lu_factor(matrix + ridge, check_finite=False)

    def step(self, wanted: Floats) -> tuple[Floats, Floats, Floats, float]:
        """The changes in u, the shares and the parts that change their products as `wanted`.

        Last comes the share of that step which keeps all of them positive.
        """
        matrix, pull = self.regressors.matrix, np.subtract(*(wanted / self.shares))
        right = self.score + (self.weights * self._stiffness * pull) @ matrix
        in_u = linalg.lu_solve(self._factor, right, check_finite=False)
        in_a = self._stiffness * (pull - matrix @ in_u)
        in_shares = np.array([in_a, -in_a])
        in_parts = (wanted - self.parts * in_shares) / self.shares
        steepest = -min((in_shares / self.shares).min(), (in_parts / self.parts).min())
        return in_u, in_shares, in_parts, _INSIDE / max(steepest, _INSIDE)
