"""Which estimates are shares, or are made from shares, as their intervals need to know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from marreg._typing import Floats, Ints

if TYPE_CHECKING:
    from marreg.inference.influence import Estimate


class Relation(IntEnum):
    """How an estimate is made from its parents."""

    NONE = 0
    LINEAR = 1
    TOTAL = 2  # a mean times a number of rows
    RATIO = 3
    ODDS_RATIO = 4
    CURVED = 5  # in any other way
    UNNORMALISED = 6  # no parents: a share whose weights add up to 1 only on average


@dataclass(frozen=True)
class ShareOrigin:
    """Of q estimates."""

    # (2, q): the most trials that each share is worth, and the responses among which its events
    # are counted. NaN for anything else.
    trials: Callable[[], Floats]
    relations: Ints
    parents: Sequence["Estimate"]
    slopes: Any  # sparse, (q, the parents' components)

    @classmethod
    def of_shares(
        cls, trials: Callable[[], Floats], size: int, relation: Relation = Relation.NONE
    ) -> "ShareOrigin":
        return cls(trials, np.full(size, relation), (), sparse.csr_matrix((size, 0)))


def made_from(result: "Estimate", parent: "Estimate", jacobian: Any, relation: Any) -> "Estimate":
    """`result`, which remembers any shares in `parent`. `relation` may differ by component."""
    if parent.shares is None:
        return result
    size, slopes = len(result.value), sparse.csr_matrix(jacobian, copy=True)
    slopes.eliminate_zeros()
    origin = ShareOrigin(_no_trials(size), np.full(size, relation), [parent], slopes)
    return replace(result, shares=origin)


def joined_origins(parts: Sequence["Estimate"]) -> ShareOrigin | None:
    if all(part.shares is None for part in parts):
        return None
    origins = [
        part.shares or ShareOrigin.of_shares(_no_trials(len(part.value)), len(part.value))
        for part in parts
    ]
    return ShareOrigin(
        lambda: np.hstack([origin.trials() for origin in origins]),
        np.concatenate([origin.relations for origin in origins]),
        [parent for origin in origins for parent in origin.parents],
        sparse.block_diag([origin.slopes for origin in origins], "csr"),
    )


def _no_trials(size: int) -> Callable[[], Floats]:
    return partial(np.full, (2, size), np.nan)
