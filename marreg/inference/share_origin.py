"""Which estimates are shares, or are made from shares, as their intervals need to know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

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
    MEAN_COUNT = 7  # no parents: the mean of a Poisson response


class EventBasis(NamedTuple):
    """The information behind q estimates.

    `trials` and `responses` are NaN for all but shares and mean counts.
    """

    trials: Floats  # the most that each is worth
    responses: Floats  # among which its events are counted; fewer where a model pools the groups
    relations: Ints

    @classmethod
    def without_trials(cls, size: int, relation: Any = Relation.NONE) -> "EventBasis":
        return cls(np.full(size, np.nan), np.full(size, np.nan), np.full(size, relation))


@dataclass(frozen=True)
class ShareOrigin:
    basis: Callable[[], EventBasis]  # called only for an interval or a test
    parents: Sequence["Estimate"] = ()
    slopes: Any = None  # with parents: sparse, (q, their components)


def made_from(result: "Estimate", parent: "Estimate", jacobian: Any, relation: Any) -> "Estimate":
    """`result`, with a record of any shares in `parent`. `relation` may differ by component."""
    if parent.shares is None:
        return result
    slopes = sparse.csr_matrix(jacobian, copy=True)
    slopes.eliminate_zeros()
    basis = partial(EventBasis.without_trials, len(result.value), relation)
    return replace(result, shares=ShareOrigin(basis, [parent], slopes))


def joined_origins(parts: Sequence["Estimate"]) -> ShareOrigin | None:
    if all(part.shares is None for part in parts):
        return None
    sizes = [len(part.value) for part in parts]
    origins = [
        part.shares or ShareOrigin(partial(EventBasis.without_trials, size))
        for part, size in zip(parts, sizes, strict=True)
    ]

    def basis() -> EventBasis:
        fields = zip(*(origin.basis() for origin in origins), strict=True)
        return EventBasis._make(map(np.concatenate, fields))

    if not (parents := [parent for origin in origins for parent in origin.parents]):
        return ShareOrigin(basis)
    slopes = [
        origin.slopes if origin.parents else sparse.csr_matrix((size, 0))
        for origin, size in zip(origins, sizes, strict=True)
    ]
    return ShareOrigin(basis, parents, sparse.block_diag(slopes, "csr"))
