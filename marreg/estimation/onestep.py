"""The efficient one-step improvement of least squares."""

from dataclasses import dataclass

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.estimation.basis import Basis
from marreg.estimation.curve import Bounds, Curve
from marreg.estimation.score import P, estimate_score
from marreg.exceptions import FallbackWarning


@dataclass(frozen=True)
class OneStep:
    params: Floats
    influence: Floats
    corrected: Floats
    model_cov: Floats
    moved: bool
    notes: tuple[Note, ...]


def one_step(
    curve: Curve,
    response: Floats,
    start: Floats,
    basis: Basis,
    *,
    weights: Floats | None,
    bounds: Bounds | None,
    clusters: Ints | None,
) -> OneStep:
    G = basis.gradient
    m, p = G.shape
    w = np.ones(m) if weights is None else weights
    mass = w / m
    size = 1 / (mass @ mass)
    e = response - curve.values(start)
    lev = np.einsum("ij,ij->i", G, G) * mass
    keep = np.maximum(1 - lev, 1e-3)

    def stay(*notes: Note) -> OneStep:
        infl = G * (w * e0)[:, None]
        cov = np.eye(p) * (mass @ e0**2) / max(m - p, 1)
        return OneStep(start, infl, infl / keep[:, None], cov, False, notes)

    e0 = e
    if size < max(20, 5 * p):
        return stay(Note("Too few cases to learn a score: least squares is used.", FallbackWarning))
    if e.std() <= 1e-12 * np.abs(response).max() or len(np.unique(response)) < m / 4:
        return stay()
    mu = mass @ G
    C = G - mu
    h = np.minimum(np.einsum("ij,ij->i", C, C) * mass, 0.99)
    loo = e / (1 - h)
    params = start
    for k in range(P.get("steps", 4)):
        score = estimate_score(loo, mass, mass, size, k == 0)
        if score is None:
            return stay()
        var = mass @ (loo - mass @ loo) ** 2
        info = mass @ score.slopes
        A = info * (np.eye(p) - np.outer(mu, mu)) + np.outer(mu, mu) / var
        psi = (1 - h) * score.values
        inv = np.linalg.inv(A)
        step = inv @ ((mass * psi) @ C + mu * (mass @ e) / var)
        params = params + basis.to_params @ step
        e = response - curve.values(params)
        if not np.isfinite(e).all() or (bounds is not None and not bounds.contain(params)):
            return stay()
        loo = e + h * score.values / info
        if step @ step * info < P.get("tol", 0.03) ** 2:
            break
    infl = (C * (w * psi)[:, None] + np.outer(w * e / var, mu)) @ inv
    infl -= infl.mean(0)
    grow = 1 + P["opt"] * score.optimism
    corr = (C * (w * score.values * grow)[:, None] + np.outer(w * e / keep / var, mu)) @ inv
    return OneStep(params, infl, corr, inv / (m - p), True, ())
