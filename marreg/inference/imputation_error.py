"""The error that a finite-population correction must leave: that of the responses not seen.

Let psi be an estimate's influence values, and phi those that it would have if every response were
known. With the sampling fraction f, its variance about the finite population's value is

    (1 - f) Var(psi)  +  f Var(psi - phi).

The design gives the first part. For the second, each estimate offers psi - phi in two views. They
pass through maps and stacks as all influence values do.

- "response" is the error from who happened to respond. It is correlated within a PSU only as far
  as responding is.
- "model" is the error that would stay whoever responded, and adds up as sampling error does.

An estimate that does not know its phi takes it for 0, and so goes without the correction.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from marreg._typing import Bools, Floats, Ints, Rows
from marreg.inference.factored import Factored, added
from marreg.inference.influence import IMPUTATION_VIEWS, Estimate, Influence, View
from marreg.inference.sums_of_squares import AboutZero, SquaresOverUnits

# Raw influence values, each with a factor for every row, that are to be added up.
Combination: TypeAlias = Sequence[tuple[Floats, Influence]]


@dataclass(frozen=True)
class WithImputationError:
    """Influence values together with their psi - phi. A view that is not among the `parts` is 0."""

    psi: Influence
    parts: Mapping[View, Combination]

    def rows(self, block: Rows, view: View) -> Floats:
        if view not in IMPUTATION_VIEWS:
            return self.psi.rows(block, view)
        if not (parts := self.parts.get(view)):
            return self.psi.rows(block, "response")
        return np.asarray(
            sum(scale[block, None] * each.rows(block, "raw") for scale, each in parts)
        )

    def factored(self, view: View) -> Factored | None:
        if view not in IMPUTATION_VIEWS:
            return self.psi.factored(view)
        scaled = []
        for scale, each in self.parts.get(view) or [(np.zeros(0), self.psi)]:
            if (factored := each.factored("raw")) is None:
                return None
            scaled.append(factored.scaled(scale) if scale.any() else factored.zero())
        return added(scaled)


@dataclass(frozen=True, eq=False)
class ImputationError:
    """f Var(psi - phi), under one design."""

    fractions: Floats  # each row's f
    observed: Bools
    clusters: Ints | None
    of_model: SquaresOverUnits  # the design's own, with f in the place of 1 - f

    def roots(self, estimate: Estimate) -> Iterator[Floats]:
        for squares, view in self.parts:
            yield from squares.roots(estimate, view)

    @cached_property
    def parts(self) -> list[tuple[SquaresOverUnits, View]]:
        together = self._share_by_cluster()
        parts: list[tuple[SquaresOverUnits, View]] = [(self.of_model, "model")]
        for units, share in ((None, 1 - together), (self.clusters, together)):
            if share > 0:
                parts.append((AboutZero(units, share * self.fractions), "response"))
        return parts

    def _share_by_cluster(self) -> float:
        """The share of nonresponse that is by cluster.

        It is 0 if a cluster's rows respond independently, and 1 if all respond or none.

        A row responds with the chance p, and with q if another of its cluster does. The
        Horvitz-Thompson variance gives a pair of respondents the weight 1 - p / q, and each alone
        1 - p. This is their ratio.
        """
        if self.clusters is None:
            return 0.0
        rows, responses = np.bincount(self.clusters), np.bincount(self.clusters, self.observed)
        others, pairs = responses @ (rows - 1), responses @ (responses - 1)
        if pairs == 0:
            return 0.0
        p, q = others / (rows @ (rows - 1)), pairs / others
        return float((q - p) / (q * (1 - p))) if q > p else 0.0
