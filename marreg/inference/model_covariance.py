"""Stacks under "nonrobust" whose parts do not all take their covariance from one model.

No formula gives the covariance between such parts, so it comes from their influence values. Those
of a part with a model's formula are first mapped linearly, so that they have its covariance. Each
part then keeps the covariance that it has alone, and the whole is positive semi-definite.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Bools, Floats, Rows
from marreg.inference.covariance import Covariance
from marreg.inference.influence import Estimate, Influence, ThetaSlopes, View, stacked
from marreg.inference.sampling_design import IndependentRows

_RANK_TOLERANCE = 1e-10  # on the eigenvalues of a standardised covariance


def stacked_keeping_models(parts: Sequence[Estimate]) -> Estimate:
    stack, sizes = stacked(parts), [len(part.value) for part in parts]
    models = [
        id(p.in_theta.source) if p.in_theta and p.model_root is not None else 0 for p in parts
    ]
    if stack.model_root is not None or not any(models):
        return stack
    maps, rest = [], []
    for model in dict.fromkeys(filter(None, models)):
        is_own = [each == model for each in models]
        own = stacked([part for part, chosen in zip(parts, is_own, strict=True) if chosen])
        columns = np.repeat(is_own, sizes)
        matrix, root = _matching(own)
        maps.append((columns, matrix))
        rest.append(np.zeros((len(root), len(columns))))
        rest[-1][:, columns] = root
    root = np.vstack(rest)
    in_theta = ThetaSlopes(root, object(), np.eye(len(root)))
    return replace(stack, influence=_Matched(stack.influence, maps), in_theta=in_theta)


def _matching(estimate: Estimate) -> tuple[Floats, Floats]:
    """A and B such that A' G A + B' B is the model's covariance, where G is the robust one.

    B is needed only where G is singular, as for a parameter that one response determines.
    """
    covariance = Covariance("nonrobust", IndependentRows(estimate.nobs), np.inf)
    by_model, robust = (np.nan_to_num(c.matrix(estimate)) for c in (covariance, covariance.robust))
    scale = np.sqrt(np.where(by_model.diagonal() > 0, by_model.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(by_model / np.outer(scale, scale))
    root = (axes * np.sqrt(variances.clip(min=0))) @ axes.T * scale
    variances, axes = np.linalg.eigh(robust / np.outer(scale, scale))
    kept = variances > _RANK_TOLERANCE
    whitening = axes[:, kept] / np.sqrt(variances[kept]) / scale[:, None]
    return whitening @ axes[:, kept].T @ root, axes[:, ~kept].T @ root


@dataclass(frozen=True)
class _Matched:
    """Influence values mapped to match the model's covariance.

    Of the two views that add up under the model, "residuals" holds all the mapped values.
    """

    plain: Influence
    maps: Sequence[tuple[Bools, Floats]]  # some columns, and the matrix that they are multiplied by

    def rows(self, block: Rows, view: View) -> Floats:
        if view not in ("covariates", "residuals"):
            return self.plain.rows(block, view)
        values = self.plain.rows(block, "corrected") * (view == "residuals")
        for columns, matrix in self.maps:
            values[:, columns] = np.nan_to_num(values[:, columns]) @ matrix
        return values

    def factored(self, view: View) -> None:
        return None
