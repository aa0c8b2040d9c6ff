"""The choice of a route through the double sum, and its refinement until the error is negligible.

Each group and component is settled by the first pass that is accurate enough for it. Only those
that are left go on to the next, which is how a small group gets the accuracy that it needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import is_

import numpy as np

from marreg._typing import Bools, Floats, Rows
from marreg.double_sum.chebyshev import SMOOTH_GOAL, SMOOTH_PILOT_ROWS, smooth_attempt
from marreg.double_sum.error_budget import Pilot, next_pilot
from marreg.double_sum.exact import exact_sums
from marreg.double_sum.interface import (
    DoubleSum,
    Integrand,
    NotFiniteError,
    Pairs,
    SharedWeights,
    Weighting,
)
from marreg.double_sum.partial_sums import Task
from marreg.double_sum.patchwork import Patch, join
from marreg.double_sum.strata_design import STRATA_GOAL, STRATA_PILOT_ROWS
from marreg.double_sum.stratified import can_share_draws, strata_attempt
from marreg.double_sum.summands import General

# Up to this many pairs the exact sum costs no more than finding out what h is like.
_ALWAYS_EXACT = 250_000
# Up to this many it takes about a tenth of a second, which is not worth any noise to save.
_EXACT_IF_ROUGH = 10_000_000
_SMOOTH_PASSES = 3
_STRATA_PASSES = 6
# Refinement ends after this many evaluations in all for each row, or 10^9 if that is more.
_EVALUATIONS_PER_ROW = 6000
_FEWEST_EVALUATIONS = 10**9
# The first pilot can misjudge a rare event by far, so the pass that it designs is kept short.
_FIRST_PASS_PART = 24
# Memory limits the strata too: each has a table of draws, and hbar for each group and component.
_MOST_STRATA = 32768
_MOST_LEVELS = 10**7


def choose_route(
    pairs: Pairs, *, exact: bool
) -> Callable[[Integrand, Pairs, SharedWeights], list[DoubleSum]]:
    """A route gives the sums for each weighting, from one set of evaluations of h.

    It raises NotFiniteError if h is NaN or infinite at imputed responses.
    """
    is_small = len(pairs.fitted) * len(pairs.residuals) <= _ALWAYS_EXACT
    return exact_sums if exact or is_small else _refined_sums


def shared_weights(weightings: Sequence[Weighting]) -> SharedWeights:
    rows: list[Floats] = []
    cases: list[Floats] = []

    def place(array: Floats, known: list[Floats], same: Callable[..., bool]) -> int:
        found = next((k for k, other in enumerate(known) if same(array, other)), len(known))
        if found == len(known):
            known.append(array)
        return found

    uses = [(place(w.rows, rows, np.array_equal), place(w.cases, cases, is_)) for w in weightings]
    return SharedWeights(rows, cases, uses)


def _refined_sums(h: Integrand, pairs: Pairs, weights: SharedWeights) -> list[DoubleSum]:
    with np.errstate(all="ignore"):
        try:
            return _fast_sums(Task.whole(h, pairs, weights))
        except NotFiniteError:
            raise NotFiniteError(_share_not_finite(h, pairs)) from None


class _PartialResult:
    """The patches so far, and the entries of the whole sum that none has settled."""

    def __init__(self, whole: Task) -> None:
        self.whole = whole
        self.patches: list[Patch] = []
        self.open = np.ones((len(whole.groups), len(whole.components)), dtype=bool)

    def settle(self, task: Task, sums: list[DoubleSum], good: Bools | bool) -> Bools:
        """Keep the good entries among those open; return the task's entries that stay open."""
        places = np.ix_(task.groups, task.components)
        used = self.open[places] & good
        if used.any():
            self.patches.append(Patch(task, sums, used))
            self.open[places] &= ~used
        return self.open[places]

    def remainder(self) -> Task:
        return self.whole.part(self.open)


def _fast_sums(whole: Task) -> list[DoubleSum]:
    result = _PartialResult(whole)
    _settle_smooth(result)
    if not result.open.any():
        return join(whole, result.patches, converged=True)
    first, *others = whole.weights.cases
    if not _is_small(result.remainder()) and not all(
        can_share_draws(whole.cases, first, other) for other in others
    ):
        return _sums_apart(whole)
    converged = _settle_rough(result)
    return join(whole, result.patches, converged)


def _settle_smooth(result: _PartialResult) -> None:
    task, pilot = result.whole, None
    for _ in range(_SMOOTH_PASSES):
        attempt = smooth_attempt(task, pilot)
        if attempt is None:
            return
        short = result.settle(attempt.task, attempt.sums, attempt.excess <= 1)
        if not short.any():
            return
        task, pilot = next_pilot(attempt, short, SMOOTH_GOAL, SMOOTH_PILOT_ROWS)


def _settle_rough(result: _PartialResult) -> bool:
    """Settle all that is open; return whether every error is negligible."""
    task = result.remainder()
    pilot: Pilot | None = None
    fewest = 0.0
    rng = np.random.default_rng(0)  # a fixed table of draws: results repeat exactly
    budget = max(_EVALUATIONS_PER_ROW * result.whole.size, _FEWEST_EVALUATIONS)
    for _ in range(_STRATA_PASSES):
        if _is_small(task):
            result.settle(task, exact_sums(task.h, task.pairs, task.weights), True)
            return True
        most = _most_strata(task, budget // _FIRST_PASS_PART if pilot is None else budget)
        attempt, fewest = strata_attempt(task, pilot, (1.5 * fewest, most), rng)
        budget -= attempt.evaluations * task.size
        short = result.settle(task, attempt.sums, attempt.excess <= 1)
        if not short.any():
            return True
        task, pilot = next_pilot(attempt, short, STRATA_GOAL, STRATA_PILOT_ROWS)
        if not _is_small(task) and _most_strata(task, budget) <= attempt.evaluations:
            break
    result.settle(attempt.task, attempt.sums, True)
    return False


def _most_strata(task: Task, budget: int) -> int:
    entries = len(task.groups) * len(task.components)
    return min(budget // task.size, _MOST_STRATA, max(_MOST_LEVELS // entries, 64))


def _is_small(task: Task) -> bool:
    return task.size * task.cases.size <= _EXACT_IF_ROUGH


def _sums_apart(whole: Task) -> list[DoubleSum]:
    """Sum once for each set of case weights."""
    weights = whole.weights
    sums: dict[tuple[int, int], DoubleSum] = {}
    for v, cases in enumerate(weights.cases):
        uses = [use for use in weights.uses if use[1] == v]
        weightings = [Weighting(weights.rows[u], cases) for u, _ in uses]
        found = _fast_sums(Task.whole(whole.h, whole.pairs, shared_weights(weightings)))
        sums.update(zip(uses, found, strict=True))
    return [sums[use] for use in weights.uses]


def _share_not_finite(h: Integrand, pairs: Pairs) -> float:
    """The share of pairs at which h is not finite, which is one more double sum."""
    n, m = len(pairs.fitted), len(pairs.case_response)
    ungrouped = replace(pairs, groups=None, n_groups=1)
    even = shared_weights([Weighting(np.full(n, 1 / n), np.full(m, 1 / m))])

    def on(rows: Rows) -> Callable[[Floats], Floats]:
        bound = h.on(rows)
        return lambda y: np.where(np.isfinite(bound(y)).all(axis=1, keepdims=True), 0.0, 1.0)

    share = _fast_sums(Task.whole(General(1, on), ungrouped, even))[0].total.item()
    return min(max(share, 1 / (n * m)), 1.0)
