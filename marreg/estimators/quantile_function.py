"""An estimator's quantile function near its estimates, from which Woodruff's limits are read."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from marreg._typing import Floats
from marreg.double_sum.summands import AtMost
from marreg.estimators.expectation import expectations
from marreg.estimators.mixtures import mixture_of
from marreg.estimators.weights import EstimatorWeights

_ROUNDING = 1e-9  # of a share that is 0 or 1


@dataclass(frozen=True, eq=False)
class EstimatedQuantiles:
    """Nothing is computed until an interval or a p-value is asked for. The arrays are (G, k).

    Beyond the levels 0 and 1 the function has ended, although a fitted mean's error would move its
    ends too. A limit out there is the further of that end and the symmetric limit.
    """

    weights: EstimatorWeights
    levels: Floats
    values: Floats
    sparsity: Floats  # dQ/dq
    to_modelled: Callable[[Floats], Floats]  # from the response's scale to that of the left side
    from_modelled: Callable[[Floats], Floats]

    @property
    def gives_intervals(self) -> bool:
        fit = self.weights.population.fit
        return fit.modelled_spread is not None and self.weights.definition.imputes

    def effective_events(self, std_errs: Floats) -> Floats:
        levels = self.levels
        with np.errstate(all="ignore"):
            trials = levels * (1 - levels) * (self.sparsity / std_errs.reshape(levels.shape)) ** 2
        return np.ravel(np.where(trials < np.inf, trials, 0.0) * np.minimum(levels, 1 - levels))

    def reached_by(self, steps: Floats) -> Floats:
        steps = steps.reshape(2, *self.values.shape)
        with np.errstate(all="ignore"):
            levels = self.levels + steps / self.sparsity
        wanted = np.hstack(list(np.where(np.isfinite(levels), levels.clip(0, 1), self.levels)))
        found = np.array(np.hsplit(mixture_of(self.weights).quantiles(wanted), 2))
        found, symmetric = self.from_modelled(found), self.values + steps
        further = np.array([np.fmin(found[0], symmetric[0]), np.fmax(found[1], symmetric[1])])
        is_inside = (levels > 0) & (levels < 1) & ~np.isnan(found)
        return np.where(is_inside, found, further).reshape(2, -1)

    def steps_to(self, points: Floats) -> Floats:
        points = points.reshape(self.values.shape)
        gaps, modelled = points - self.values, self.to_modelled(points)
        # An upper limit reaches a point as soon as the level passes the share below that point.
        modelled = np.where(gaps > 0, np.nextafter(modelled, -np.inf), modelled)
        summand = AtMost(modelled, self.weights.population.rows.groups)
        shares = expectations(summand, [self.weights])[0].value.reshape(gaps.shape)
        sizes = np.abs(shares.clip(0, 1) - self.levels) * self.sparsity
        is_beyond = np.minimum(shares, 1 - shares) < _ROUNDING
        return np.ravel(np.sign(gaps) * np.where(is_beyond, np.fmax(sizes, np.abs(gaps)), sizes))
