"""Woodruff's interval for a quantile: that of the share below it, read off the quantile function.

The symmetric interval takes the quantile function to be straight near the level q. Woodruff's,
Q(q +- t se(F)), follows its bends, as across a trough between two peaks of the density. It needs a
share that is precise enough for a symmetric interval of its own. A rougher share mostly comes from
an uncertain fitted mean, which moves the whole function, and then the symmetric interval is right.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marreg._typing import Bools, Floats
from marreg.inference.covariance import StandardErrors
from marreg.inference.influence import Estimate
from marreg.inference.intervals import critical_value, t_ratios
from marreg.inference.share_intervals import ENOUGH_EVENTS

_FAR_BEYOND = 1.5  # times the symmetric interval's reach


class QuantileFunction(Protocol):
    """The quantile function near k estimates. A step is a change of level times the slope dQ/dq."""

    @property
    def gives_intervals(self) -> bool:
        """Whether Woodruff's interval is reported, rather than the symmetric one."""

    def effective_events(self, std_errs: Floats) -> Floats:
        """The effective events in the share beyond each quantile, from its standard error."""

    def reached_by(self, steps: Floats) -> Floats:
        """The quantiles at these steps down and up, (2, k)."""

    def steps_to(self, points: Floats) -> Floats:
        """The least steps that reach the points, (k,)."""


@dataclass(frozen=True)
class WoodruffErrors(StandardErrors):
    """The `usual` intervals and tests, except for the `chosen` quantiles."""

    usual: StandardErrors
    estimate: Estimate
    chosen: Bools

    def columns(self, values: Floats, alpha: float) -> dict[str, Floats]:
        columns = self.usual.columns(values, alpha)
        limits = np.array([columns["ci_lower"], columns["ci_upper"]])
        for part, function in self._functions:
            found = function.reached_by(limits[:, part] - values[part])
            limits[:, part] = np.where(self.chosen[part], found, limits[:, part])
        return columns | {"ci_lower": limits[0], "ci_upper": limits[1]}

    def p_values(self, ratios: Floats, nulls: Floats | None = None) -> Floats:
        """The level at which each interval just reaches its null value."""
        ratios, points = ratios.copy(), np.zeros(len(ratios)) if nulls is None else nulls
        for part, function in self._functions:
            found = t_ratios(function.steps_to(points[part]), self.std_errs[part])
            ratios[part] = np.where(self.chosen[part], found, ratios[part])
        return self.usual.p_values(ratios, nulls)

    @property
    def _functions(self) -> list[tuple[slice, QuantileFunction]]:
        return [each for each in self.estimate.quantile_functions if self.chosen[each[0]].any()]


def woodruff_errors(
    usual: StandardErrors, estimate: Estimate, *, reported: bool = True
) -> WoodruffErrors:
    """Woodruff's intervals, for the quantiles where they are `reported`, or else for the others."""
    chosen = _events(usual, estimate, reported=reported) >= ENOUGH_EVENTS
    return WoodruffErrors(usual.std_errs, usual.df, usual, estimate, chosen)


def symmetric_falls_short(usual: StandardErrors, estimate: Estimate) -> Bools:
    """The quantiles with a symmetric 95% interval, which Woodruff's reaches far beyond.

    Woodruff's reach spans about 2 sqrt(events) responses, and is as noisy as so many spacings are.
    """
    columns = woodruff_errors(usual, estimate, reported=False).columns(estimate.value, 0.05)
    reach = np.fmax(estimate.value - columns["ci_lower"], columns["ci_upper"] - estimate.value)
    spanned = 2 * np.sqrt(_events(usual, estimate, reported=False).clip(min=1))
    factor = np.maximum(_FAR_BEYOND, 1 + 3 / np.sqrt(spanned))
    return np.asarray(reach > factor * critical_value(0.05, usual.df) * usual.std_errs)


def _events(usual: StandardErrors, estimate: Estimate, *, reported: bool) -> Floats:
    """The effective events; 0 for the estimates that are no such quantiles."""
    events = np.zeros(len(estimate.value))
    for part, function in estimate.quantile_functions:
        if function.gives_intervals == reported:
            events[part] = function.effective_events(usual.std_errs[part])
    return events
