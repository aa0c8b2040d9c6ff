"""Reference-based assumptions: after dropout, a subject's mean path borrows from another arm's.

The covariance is the same in every arm, so each assumption only shifts what MAR imputes. With
Delta the reference's mean path less the subject's own, and s the last visit, visit t shifts by

    jump to reference    Delta_t
    copy increments      Delta_t - Delta_s
    copy reference       Delta_t, less its regression on the Delta of the visits up to s.
"""

from dataclasses import dataclass, replace

import numpy as np

from marreg._typing import Floats, Ints
from marreg.longitudinal.mmrm.mixed_model import Linearised, MixedModel

STRATEGIES = ("mar", "jump_to_reference", "copy_reference", "copy_increments")
_MAR, _COPY_REFERENCE, _COPY_INCREMENTS = 0, 2, 3


@dataclass(frozen=True, eq=False)
class ReferenceBased:
    strategies: Ints  # each subject's, by its place in STRATEGIES
    differences: Floats  # the design in the reference arm less the subject's own, (n, p)
    description: str
    # For information-anchored standard errors: the shifts, (n, T), which then count as known.
    known: Floats | None = None

    def anchored(self, model: MixedModel) -> "ReferenceBased":
        everyone, visits = np.arange(len(model.panel)), range(len(model.panel.visits))
        known = np.column_stack([self.shifts(model, everyone, visit).values for visit in visits])
        return replace(self, known=known)

    def take(self, rows: Ints) -> "ReferenceBased":
        known = None if self.known is None else self.known[rows]
        return ReferenceBased(
            self.strategies[rows], self.differences[rows], self.description, known
        )

    def shifts(self, model: MixedModel, subjects: Ints, visit: int) -> Linearised:
        """The shifts at this visit, which are 0 for a subject who is seen then or later."""
        if self.known is not None:
            return Linearised(self.known[subjects, visit])
        panel, stay = model.panel, model.panel.stay[subjects]
        strategies = np.where(stay <= visit, self.strategies[subjects], _MAR)[:, None]
        differences = self.differences[subjects] @ model.to_params
        whitened = differences @ model.coefficients @ model.whitener.T
        per_visit = len(panel.variables)
        copied = (strategies == _COPY_REFERENCE) & (
            np.arange(len(model.root)) < per_visit * stay[:, None]
        )
        loadings = model.root[panel.position(visit)] * ((strategies != _MAR) & ~copied)
        has_increments = (strategies == _COPY_INCREMENTS) & (stay[:, None] > 0)
        loadings -= model.root[per_visit * (stay - 1)] * has_increments
        features = np.hstack([differences, -whitened * copied])
        return Linearised(np.einsum("ij,ij->i", loadings, whitened), ((features, loadings),))
