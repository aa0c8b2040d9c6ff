"""The errors' score function: kernel estimates at several widths, blended by score matching."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from marreg._typing import Floats
from marreg.estimation.kernel import Windows, kernel_scores

P: dict[str, Any] = {
    "floor": 0.5,
    "gate": 1.5,
    "full": 3.0,
    "lasso": 0.5,
    "ridge": 1.0,
    "opt": 1.0,
    "rate": 1 / 7,
    "edge": 0.1,
    "w": [(2, 2.0, 0.4), (2, 1.0, 0.5), (2, 2.0, 0.17), (0, 1.0, 0.7), (4, 1.0, 0.7)],
    "pen": [1, 1, 1, 1, 1],
}


@dataclass(frozen=True)
class Score:
    values: Floats
    slopes: Floats
    optimism: float
    evidence: float


def estimate_score(
    residuals: Floats, mass: Floats, own: Floats, size: float, first: bool
) -> Score | None:
    m = len(residuals)
    centred = residuals - mass @ residuals
    variance = mass @ centred**2
    sd = np.sqrt(variance)
    e = centred / sd
    s = np.sort(e)
    a = P["edge"]
    q = s[
        [
            int(a * m / 2),
            int(a * m),
            int(0.25 * m),
            m // 2,
            m - 1 - int(0.25 * m),
            m - 1 - int(a * m),
            m - 1 - int(a * m / 2),
            (m - 1) // 2,
            int(0.35 * m),
            m - 1 - int(0.35 * m),
        ]
    ].tolist()
    scale = (q[4] - q[2]) / 1.349
    scale = (scale + (q[5] - q[1]) / 2.56) / 2
    cs = {
        2: ((q[3] + q[7]) / 2, scale),
        0: (q[0], (q[8] - q[0]) / 1.26),
        4: (q[6], (q[6] - q[9]) / 1.26),
    }
    t = np.array([(cs[k][0], cs[k][1] * sp, b * size ** -P["rate"]) for k, sp, b in P["w"]]).T[
        :, :, None
    ]
    v, d = kernel_scores(e, mass, own, Windows(*t), P["floor"] / size)
    v -= (v @ mass)[:, None]
    lin = (v @ (mass * e))[:, None]
    v -= lin * e
    d -= lin
    gain = d @ mass
    dc = d - gain[:, None]
    S = (v * mass) @ v.T
    N = (dc * mass) @ dc.T / size
    se = np.sqrt(N.diagonal() + P.get("nul", 1) * S.diagonal() / size) * P["pen"]
    tmax = (gain / se).max()
    if first and tmax <= P["gate"]:
        return None
    H = S + P["ridge"] * N + np.diag(S.diagonal() * P.get("diag", 0.02))
    L = np.linalg.cholesky(H)
    beta = nnls(L.T, np.linalg.solve(L, gain - P["lasso"] * se))[0]
    beta *= min(1, max(0, (tmax - P["gate"]) / (P["full"] - P["gate"])))
    if not beta.any():
        return None
    act = beta > 0
    qv = beta @ v
    infl = dc[act] - v[act] * qv
    opt = np.trace(np.linalg.solve(H[act][:, act], (infl * mass) @ dc[act].T)) / size
    return Score((e + qv) / sd, (1 + beta @ d) / variance, max(opt, 0) / (1 + beta @ gain), tmax)
