"""The balanced estimator's weights, found within each group, and its influence values.

`fitting.balancing` gives each donor j its odds, so that the donors resemble the target. Its ridge
regression of h - chi, the residual of h, on the covariates is folded into those odds. The estimate
is then the doubly robust one, and to its influence values the regression adds

    (its fit)_i                                  on the target's rows that are no donors,
    odds_j (left-out residual - h + chi)_j     on the donors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Bools, Floats, Ints, Rows
from marreg.estimators.population import Members, Population
from marreg.exceptions import OverlapWarning
from marreg.fitting.balancing import UNMATCHED_LIMIT, Balanced, CovariateColumns, balance
from marreg.inference.influence import Term

_MOST_CELLS = 2**22  # of residuals of h that are regressed at a time


@dataclass(frozen=True)
class _BalancedGroup:
    number: int
    rows: Ints | slice  # among the population's rows
    donors: Ints | slice  # among its respondents
    is_donor: Bools  # for each of `rows`
    solution: Balanced


class BalancingOdds:
    def __init__(self, population: Population) -> None:
        self.rows = population.rows
        self.groups: list[_BalancedGroup] = _rebalanced(population) or list(
            _balanced_groups(population)
        )
        self.odds = np.zeros(len(population.responses))
        for group in self.groups:
            self.odds[group.donors] = group.solution.odds

    @property
    def notes(self) -> list[Note]:
        shares = {g.number: g.solution.unmatched for g in self.groups}
        concerned = tuple(number for number, share in shares.items() if share > UNMATCHED_LIMIT)
        if not concerned:
            return []
        most, several = max(shares.values()), self.rows.n_groups > 1
        rows = f"up to {most:.0%} of a group" if several else f"{most:.0%} of the rows"
        text = (
            f"No respondent resembles {rows}, so the estimate leans on the model there (poor "
            "overlap). See res.balance(), and narrow the population with where=."
        )
        return [Note(text, OverlapWarning, concerned)]

    def terms(
        self, h_residual: Callable[[Rows], Floats], mass: Floats, bessel: Floats
    ) -> list[Term]:
        pattern = _PatternTerm(self.rows, self.groups, h_residual, mass, bessel)
        return [Term(self.rows.subset, pattern.values, self.rows.groups)] if self.groups else []


@dataclass(frozen=True, eq=False)
class _PatternTerm:
    """What the ridge regression adds to the influence values, computed when first needed."""

    rows: Members
    groups: list[_BalancedGroup]
    h_residual: Callable[[Rows], Floats]
    mass: Floats
    bessel: Floats

    def values(self, i: Rows, corrected: bool) -> Floats:
        factor = self.rows.per_member(self.bessel, i)[:, None] if corrected else 1.0
        return factor * self._table[i]

    @cached_property
    def _table(self) -> Floats:
        h_residuals = self.h_residual(slice(None))
        table = np.zeros((len(self.rows.subset), h_residuals.shape[1]))
        for group in self.groups:
            places = np.arange(len(table)) if isinstance(group.rows, slice) else group.rows
            donors, others = np.flatnonzero(group.is_donor), np.flatnonzero(~group.is_donor)
            step = max(_MOST_CELLS // len(places), 1)
            for start in range(0, table.shape[1], step):
                columns = slice(start, start + step)
                h_residual = h_residuals[group.donors, columns]
                pattern, odds = group.solution.pattern(h_residual), group.solution.odds[:, None]
                table[places[others], columns] = pattern.fitted(others)
                table[places[donors], columns] = odds * (pattern.left_out - h_residual)
        table *= self.rows.subset.size * self.rows.shares(self.mass)[:, None]
        return table


def _rebalanced(replicate: Population) -> list[_BalancedGroup]:
    """A replicate's groups, updated from the full sample's if all are large enough for that."""
    full = replicate.full_sample
    if full is None or BalancingOdds not in full.weightings:
        return []
    groups = []
    for group in full.weightings[BalancingOdds].groups:
        before, after = (each.rows.weights[group.rows] for each in (full, replicate))
        if (solution := group.solution.rebalanced(group.is_donor, before, after)) is None:
            return []
        groups.append(replace(group, solution=solution))
    return groups


def _balanced_groups(population: Population) -> Iterator[_BalancedGroup]:
    """The balanced groups: those that have donors, and other rows for them to stand for."""
    rows, is_donor = population.rows, population.observed
    if is_donor.all():
        return
    fitted, target = population.pairs.fitted, population.in_target > 0
    columns = population.variables().values()
    factors = [
        population.of_rows(c.codes).astype(np.intp)
        for c in columns
        if isinstance(c, pd.Categorical)
    ]
    numeric = np.array(
        [*(population.of_rows(c) for c in columns if isinstance(c, np.ndarray)), fitted]
    )
    residuals = population.of_respondents(population.fit.residuals)
    weights = rows.subset.of(population.fit.sample.weights)
    clusters = rows.subset.of(rows.design.clusters)
    by_group = zip(rows.by_group, population.respondents.by_group, strict=True)
    for number, (members, donors) in enumerate(by_group):
        flags = is_donor[members]
        if flags.any() and not flags.all():
            solution = balance(
                CovariateColumns(
                    numeric.T if isinstance(members, slice) else numeric.take(members, axis=1).T,
                    [codes[members] for codes in factors],
                ),
                flags,
                target[members],
                None if weights is None else weights[members],
                residuals[donors],
                None if clusters is None else clusters[members],
            )
            yield _BalancedGroup(number, members, donors, flags, solution)
