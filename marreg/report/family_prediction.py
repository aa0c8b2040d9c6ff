"""Predictions of a yes/no response or a count, with intervals that keep to its range."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.regression.linear_model import PredictionResults

from marreg._typing import Floats
from marreg.fitting.families import Binomial, Family
from marreg.inference.intervals import critical_value


def mean_limits(family: Family, mean: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """mean - reach and mean + reach, carried over from the link's scale."""
    link = family.link
    index = link.index(mean)
    with np.errstate(all="ignore"):
        step = np.where(reach == 0, 0.0, reach / link.slope(index))
    ends = [np.where(reach == 0, mean, link.mean(index + sign * step)) for sign in (-1, 1)]
    # A power link folds back at an index of 0.
    lower, _, upper = np.sort([*ends, mean], axis=0)
    inside = family.allows(mean)
    lower[inside], upper[inside] = lower[inside].clip(0.0), upper[inside].clip(max=family.highest)
    return lower, upper


class FamilyPrediction(PredictionResults):
    """What ``get_prediction`` returns for a model with a family."""

    def __init__(self, family: Family, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._family = family

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Intervals for the mean, or for a new response.

        Parameters
        ----------
        obs : bool
            Whether to give prediction intervals for a new response. They are quantiles of the
            family's distribution, at the two confidence limits of the mean.
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        ndarray
            A row of limits for each prediction.
        """
        df = np.inf if self.dist is stats.norm else self.df
        reach = critical_value(alpha, df) * self.se_mean
        limits = np.column_stack(mean_limits(self._family, self.predicted_mean, reach))
        if not obs:
            return limits
        law = stats.bernoulli if isinstance(self._family, Binomial) else stats.poisson
        return np.asarray(law.ppf([alpha / 2, 1 - alpha / 2], limits))
