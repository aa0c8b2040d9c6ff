"""One estimator's distribution of a discrete response, from its distribution function."""

from collections.abc import Callable, Sequence

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.distribution.atoms import Atoms, SortedAtoms
from marreg.double_sum.distribution.cdf import SortedPairs
from marreg.double_sum.distribution.quantile import Mixture

MOST_KNOTS = 256  # in each group; of more counts, neighbours share an atom
_ROUNDING = 1e-14


class DiscreteMixture(Mixture):
    """The responses that the estimator keeps, and an atom of imputed mass at each knot.

    Each group has its own rising knots. `cdf` gives the distribution function at (G, k) points.
    """

    def __init__(
        self,
        pairs: SortedPairs,
        kept: Atoms,
        by_group: Sequence[Floats],
        cdf: Callable[[Floats], Floats],
    ) -> None:
        width = max(map(len, by_group))
        knots = np.array([np.pad(each, (0, width - len(each)), "edge") for each in by_group])
        self._cdf, self._knots = cdf, knots
        groups = np.broadcast_to(0 if kept.groups is None else kept.groups, len(kept.values))
        ordered = SortedAtoms(kept, len(knots))
        masses = np.diff(self._cdf(knots) - ordered.mass(ordered.ends(knots)), prepend=0.0)
        masses[~(np.abs(masses) > _ROUNDING)] = 0.0
        # Two values have no others between them.
        skipped = np.maximum(np.diff(knots, prepend=knots[:, :1]) - 1, 0) * (knots.shape[1] > 2)
        self.is_coarse = bool(skipped.any())
        # 2 * integral of (F - its binned form)^2, if the mass is even within each bin; (G,)
        self.binning = np.sum(masses**2 * skipped, axis=1) / 6
        atoms = Atoms(
            np.append(kept.values, knots - skipped / 2),
            np.append(kept.weights, masses),
            np.append(groups, np.repeat(np.arange(len(knots)), knots.shape[1])),
        )
        super().__init__(pairs, None, atoms)

    def quantiles(self, levels: Floats, *, exact: bool = True) -> Floats:
        """Where counts share an atom, by bisection over the whole numbers around it."""
        rough = super().quantiles(levels)
        if not self.is_coarse:
            return rough
        edges = np.pad(self._knots, ((0, 0), (1, 1)), constant_values=(-1, 0))
        edges[:, -1] = np.maximum(edges[:, -2], np.nan_to_num(rough).max(axis=1))
        place = (edges[:, None, :] < rough[:, :, None]).sum(axis=2).clip(1, edges.shape[1] - 1)
        low, high = (np.take_along_axis(edges, place - back, axis=1) for back in (1, 0))
        while (high - low).max() > 1:
            middle = np.ceil((low + high) / 2)
            reached = self._cdf(middle) >= levels - 100 * _ROUNDING
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(np.isnan(rough), np.nan, high)
