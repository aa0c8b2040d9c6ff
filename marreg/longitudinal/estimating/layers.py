"""Imputing h for subjects whose response at a visit is forecast from earlier measurements.

Every estimator is a weighted sum of observed values of h and of such imputations,

    chi_i = E h(X_i, mean_i + deviation_i U),

where U has the standardised law of `error_law`. An h that is linear in y needs the mean alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from marreg._limits import require_memory
from marreg._typing import Floats, Ints
from marreg.double_sum.discrete_sums import TwoPoints
from marreg.double_sum.interface import NotFiniteError
from marreg.double_sum.summands import AtMost, General, Response, Scaled, Summand
from marreg.fitting.laws.discrete_laws import TwoValuedLaw
from marreg.inference.influence import Subset, Term, blocks, group_totals
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.mmrm.error_law import ErrorLaw
from marreg.longitudinal.mmrm.mixed_model import Forecast
from marreg.longitudinal.mmrm.scores import total_gradient

# From some of a cohort's rows and a response for each, to h and its slope in y, both (b, k).
Line: TypeAlias = Callable[[Ints, Floats], tuple[Floats, Floats]]

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_NODES = 128  # of the law, at which an h is evaluated for each row
_MOST_EVALUATIONS = 2**27
_TRIALS = 3  # responses at which each row's h must lie on its line, beside its own


@dataclass(frozen=True)
class Layer:
    rows: Ints  # among the cohort's
    shares: Floats  # of either sign, and of the order of 1 / (size of the row's group)
    forecast: Forecast
    stage: int  # the number of visits whose innovations are taken as known in the law of U


@dataclass(frozen=True)
class LayerSums:
    chi: Floats  # (b, k)
    gradient: Floats  # of the groups' sums of shares times chi, as `total_gradient` gives it
    hbar: Floats | None = None  # those sums with U held at each node, (nodes, G k)


class Imputer:
    """Imputes one h for any number of layers, and keeps what their influence values need."""

    def __init__(self, h: Summand, cohort: Cohort) -> None:
        self.h, self._cohort = h, cohort
        self.total, self.error = np.zeros((2, cohort.n_groups, h.width))
        self._gradient: Floats | None = None
        self._hbars: dict[ErrorLaw, Floats] = {}

    def add(self, layer: Layer) -> Floats:
        """Return chi on the layer's rows."""
        cohort = self._cohort
        if self._line is not None:
            sums = sums_on_line(self._line, layer, cohort)
        else:
            law = cohort.fit.error_law(layer.stage, self._nodes(layer))
            sums = sums_over_law(self.h, layer, law, cohort)
            assert sums.hbar is not None
            self._hbars[law] = self._hbars.get(law, 0.0) + sums.hbar
            self.error += law.error(sums.hbar).reshape(self.error.shape)
        self.total += cohort.rows.totals(layer.shares, sums.chi, layer.rows)
        self._gradient = sums.gradient + (0.0 if self._gradient is None else self._gradient)
        return sums.chi

    def terms(self) -> list[Term]:
        """What estimating the mixed model and the errors' laws adds to the influence values."""
        if self._gradient is None:
            return []
        fit = self._cohort.fit
        terms = [
            fit.scores.term(self._gradient.reshape(self.total.size, *self._gradient.shape[2:]))
        ]
        if self._hbars:
            request = f"The influence of {fit.nobs:,} subjects on {self.total.size:,} quantities"
            require_memory(4 * fit.nobs * self.total.size, request, "Ask for fewer at a time.")
            table = sum(law.influence(hbar) for law, hbar in self._hbars.items())
            terms.append(Term(Subset(fit.nobs), lambda rows, corrected: np.asarray(table)[rows]))
        return terms

    @cached_property
    def _line(self) -> Line | None:
        return line_of(self.h, self._cohort)

    def _nodes(self, layer: Layer) -> int | None:
        """Where h jumps, each row errs by up to half a node's mass, which cancels across rows.

        Not so among rows with one forecast, as at the baseline of a model without covariates.
        """
        h, cohort = self.h, self._cohort
        h = h.inner if isinstance(h, Scaled) else h
        if not isinstance(h, General) or h.exact:
            return None
        if layer.stage > 0:
            return _NODES
        nobs = cohort.fit.nobs
        wanted = 16 * np.sqrt(
            nobs / cohort.shared(_distinct_designs)
        )  # a tenth of a standard error
        return int(max(_NODES, min(wanted, _MOST_EVALUATIONS / nobs / h.width)))


def _distinct_designs(cohort: Cohort) -> int:
    return len(pd.unique((cohort.x @ np.sqrt(np.arange(2, 2 + cohort.x.shape[1]))).round(9)))


def line_of(h: Summand, cohort: Cohort) -> Line | None:
    """h as a straight line in y, if it is one wherever the response may lie."""
    if isinstance(h, Response):
        return lambda rows, y: (y[:, None], np.ones((len(y), 1)))
    if isinstance(h, Scaled):
        inner = line_of(h.inner, cohort) if h.origin is None else None
        return inner and partial(_scaled_line, h, inner)
    if isinstance(law := cohort.fit.law, TwoValuedLaw):
        return TwoPoints(h, *law.values).line
    if isinstance(h, AtMost):
        return None
    responses, everyone = cohort.fit.sample.case_response, np.arange(len(cohort.subjects))
    low, high = float(responses.min()), float(responses.max())
    line = TwoPoints(h, low, high).line
    spread = (np.arange(_TRIALS * len(everyone)) * _GOLDEN_RATIO % 1).reshape(_TRIALS, -1)
    trials = [(everyone, low + (high - low) * (3 * each - 1)) for each in spread]
    for rows, y in [*trials, (cohort.respondents_among_rows, cohort.responses)]:
        for block in blocks(len(rows), h.width):
            try:
                expected, slopes = line(rows[block], y[block])
            except NotFiniteError:
                return None
            with np.errstate(all="ignore"):
                gaps = np.abs(h.on(rows[block])(y[block].copy()) - expected)
            if not np.all(gaps <= 1e-10 * (np.abs(expected) + np.abs(slopes) * (high - low))):
                return None
    return line


def _scaled_line(h: Scaled, inner: Line, rows: Ints, y: Floats) -> tuple[Floats, Floats]:
    values, slopes = inner(rows, y)
    return h.scaled(rows, values), h.factors[rows] * slopes


def sums_on_line(line: Line, layer: Layer, cohort: Cohort) -> LayerSums:
    chi, slopes = line(layer.rows, layer.forecast.mean.values)
    weights, groups = layer.shares[:, None] * slopes, cohort.groups_of(layer.rows)
    return LayerSums(
        chi, total_gradient(cohort.model, layer.forecast.mean, weights, groups, cohort.n_groups)
    )


def sums_over_law(h: Summand, layer: Layer, law: ErrorLaw, cohort: Cohort) -> LayerSums:
    mean, deviation = layer.forecast.mean, layer.forecast.deviation
    groups, count = cohort.groups_of(layer.rows), cohort.n_groups
    is_step = isinstance(h.inner if isinstance(h, Scaled) else h, AtMost)
    route = _below_thresholds if is_step else _at_nodes
    (chi, in_mean, in_deviation), hbar = route(h, layer, deviation.values, law, groups, count)
    scale = (layer.shares / deviation.values)[:, None]
    gradient = total_gradient(cohort.model, mean, scale * in_mean, groups, count)
    gradient += total_gradient(cohort.model, deviation, scale * in_deviation, groups, count)
    return LayerSums(chi, gradient, hbar.reshape(len(law.nodes), -1))


def _at_nodes(
    h: Summand, layer: Layer, deviations: Floats, law: ErrorLaw, groups: Ints | None, count: int
) -> tuple[Floats, Floats]:
    """The law's three rules on each row, (3, b, k), and hbar, (nodes, G, k)."""
    size, means = len(law.nodes), layer.forecast.mean.values
    by_row, hbar = np.empty((3, len(means), h.width)), np.zeros((count, size * h.width))
    not_finite = 0.0
    for block in blocks(len(means), size * h.width):
        y = means[block, None] + deviations[block, None] * law.nodes
        with np.errstate(all="ignore"):
            values = h.on(np.repeat(layer.rows[block], size))(y.ravel())
            if not np.isfinite(values.sum()):
                not_finite += np.sum(
                    ~np.isfinite(values).all(axis=1).reshape(-1, size) @ law.masses
                )
                continue
        by_row[:, block] = np.tensordot(law.rules, values.reshape(len(y), size, -1), (1, 1))
        own = None if groups is None else groups[block]
        hbar += group_totals(layer.shares[block], values.reshape(len(y), -1), own, count)
    if not_finite:
        raise NotFiniteError(not_finite / len(means))
    return by_row, hbar.reshape(count, size, -1).transpose(1, 0, 2)


def _below_thresholds(
    h: Summand, layer: Layer, deviations: Floats, law: ErrorLaw, groups: Ints | None, count: int
) -> tuple[Floats, Floats]:
    """The same for 1{y <= t}, or a multiple of it, by counting the nodes below each threshold."""
    size, means, rows = len(law.nodes), layer.forecast.mean.values, layer.rows
    step, factors = (h.inner, h.factors[rows]) if isinstance(h, Scaled) else (h, np.ones(h.width))
    assert isinstance(step, AtMost)
    if isinstance(h, Scaled) and h.origin is not None:
        means = means - h.origin[rows]
    limits = (step.thresholds_of(rows) - means[:, None]) / deviations[:, None]
    below = law.nodes.searchsorted(np.nan_to_num(limits, nan=-np.inf), "right")
    cells = (below * count + (0 if groups is None else groups[:, None])) * h.width
    shares = layer.shares[:, None] * factors
    totals = np.bincount(
        (cells + np.arange(h.width)).ravel(), shares.ravel(), (size + 1) * count * h.width
    )
    hbar = totals.reshape(size + 1, count, -1)[:0:-1].cumsum(axis=0)[::-1]
    by_row = law.cumulated_rules[:, below] * factors
    if isinstance(h, Scaled):
        by_row[0] -= factors * h.centre[rows, None]
    return by_row, hbar
