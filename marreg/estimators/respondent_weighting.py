"""How respondents are weighted to stand for the rows without a response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from marreg._notes import Note
from marreg._typing import Floats, Rows
from marreg._wide_matrix import select_rows
from marreg.estimators.population import Members, Population
from marreg.exceptions import UnavailableError
from marreg.fitting.propensity import LogisticScores
from marreg.inference.influence import Subset, Term, blocks


class RespondentWeighting(Protocol):
    @property
    def odds(self) -> Floats:
        """Each respondent's odds of nonresponse: the number of other rows that it stands for."""

    @property
    def notes(self) -> Sequence[Note]: ...

    def terms(
        self, h_residual: Callable[[Rows], Floats], mass: Floats, bessel: Floats
    ) -> list[Term]:
        """What estimating the odds adds to the influence values.

        `h_residual` gives h less what would replace it, (b, k), on a block of respondents. `mass`
        is each group's divisor and `bessel` its small-sample factor, both (G,).
        """


@dataclass(frozen=True)
class KnownOdds:
    odds: Floats
    notes = ()

    def terms(
        self, h_residual: Callable[[Rows], Floats], mass: Floats, bessel: Floats
    ) -> list[Term]:
        return []


@dataclass(frozen=True)
class LogisticOdds:
    """odds = exp(-x'gamma), so the estimate's slope in gamma is -sum_j odds_j h_residual_j x_j."""

    odds: Floats
    respondents: Members
    logistic: LogisticScores
    notes = ()

    def terms(
        self, h_residual: Callable[[Rows], Floats], mass: Floats, bessel: Floats
    ) -> list[Term]:
        respondents, design, score = self.respondents, self.logistic.design, self.logistic.score
        weights, members = respondents.shares(mass) * self.odds, respondents.subset.members
        covariates = design if members is None else select_rows(design, members)
        width = h_residual(slice(0)).shape[1]
        gradient = np.zeros((len(mass), width, design.shape[1]))
        for block in blocks(len(weights), width):
            for component, column in enumerate(h_residual(block).T):
                gradient[:, component] -= respondents.totals(
                    weights[block] * column, select_rows(covariates, block), block
                )
        slopes = (gradient.reshape(-1, design.shape[1]) @ self.logistic.inverse_information).T
        widened = slopes * np.repeat(bessel, width)

        def values(rows: Rows, corrected: bool) -> Floats:
            moves = select_rows(design, rows) @ (widened if corrected else slopes)
            return score[rows, None] * np.asarray(moves)

        return [Term(Subset(len(score)), values)]


def by_propensity(population: Population) -> RespondentWeighting:
    """odds = (1 - pi) / pi. Raises UnavailableError where there is no propensity pi."""
    propensity, respondents = population.fit.propensity, population.respondents
    if isinstance(propensity, UnavailableError):
        raise UnavailableError(*propensity.args)
    odds = 1 / respondents.subset.of(propensity.probability) - 1
    if propensity.logistic is None:
        return KnownOdds(odds)
    return LogisticOdds(odds, respondents, propensity.logistic)
