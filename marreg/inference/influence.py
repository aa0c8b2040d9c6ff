"""An estimate and its influence values, the pair that represents every quantity.

Influence values are computed a block of rows at a time, so that nothing of size rows times
quantities exists unless it is asked for.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from scipy import linalg, sparse

from marreg._block_matrix import BlockMatrix
from marreg._notes import Note
from marreg._typing import Floats, Ints, Rows
from marreg._wide_matrix import WideMatrix, weighted_sums
from marreg.inference.factored import (
    Factored,
    SharedPart,
    added,
    joined_columns,
    on_rows,
    own_group_part,
)
from marreg.inference.share_origin import ShareOrigin, joined_origins

if TYPE_CHECKING:
    from marreg.inference.quantile_intervals import QuantileFunction

# "corrected" has the small-sample correction. "conditional" is raw, but takes the sizes behind a
# total as known. "covariates" and "residuals" are the parts of the fully imputed estimator's
# influence that come from sampling X and from sampling the errors. "response" and "model" are the
# parts that a finite-population correction leaves; see `imputation_error`.
View: TypeAlias = Literal[
    "raw", "corrected", "conditional", "covariates", "residuals", "response", "model"
]
IMPUTATION_VIEWS: tuple[View, ...] = ("response", "model")

_BLOCK_CELLS = 2**16
_MOST_CELLS = 2**23  # in a block of very many quantities


def blocks(rows: int, width: int) -> Iterator[slice]:
    width = max(width, 1)
    step = max(_BLOCK_CELLS // width, min(512, _MOST_CELLS // width), 1)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


@lru_cache(maxsize=16)
def unit_weights(rows: int) -> Floats:
    """Ones that take no memory, and cannot be written to."""
    return np.broadcast_to(1.0, rows)


def group_totals(weights: Floats, values: Floats, groups: Ints | None, count: int) -> Floats:
    """The sum of weights times values, (b,) or (b, k), in each of `count` groups."""
    if groups is None:
        return (np.ascontiguousarray(weights) @ values)[None]
    if values.ndim == 1:
        return np.bincount(groups, weights * values, count).astype(np.float64)
    size = len(groups)
    by_group = sparse.csc_array((weights, groups, np.arange(size + 1)), (count, size))
    return weighted_sums(by_group, values)


class Influence(Protocol):
    def rows(self, block: Rows, view: View) -> Floats:
        """A block of influence values, (rows, q). The estimation error is about their mean."""

    def factored(self, view: View) -> Factored | None:
        """All rows' influence values in fewer than n by q numbers; None if that saves little."""


@dataclass(frozen=True, eq=False)
class Subset:
    """Some of the n rows, in increasing order; `members` is None for all of them."""

    size: int
    members: Ints | None = None

    def __len__(self) -> int:
        return self.size if self.members is None else len(self.members)

    def of(self, values: Any) -> Any:
        return values if self.members is None or values is None else values[self.members]

    def locate(self, block: Rows) -> tuple[Rows, Rows]:
        """Where in the block the members are, and which members they are."""
        if self.members is None:
            return slice(None), block
        if isinstance(block, slice):
            first, last = self.members.searchsorted([block.start, block.stop])
            return self.members[first:last] - block.start, slice(first, last)
        positions = self.positions[block]
        inside = np.flatnonzero(positions >= 0)
        return inside, positions[inside]

    @cached_property
    def positions(self) -> Ints:
        """Each row's place among the members, or -1."""
        positions = np.full(self.size, -1)
        positions[slice(None) if self.members is None else self.members] = np.arange(len(self))
        return positions


@dataclass(frozen=True)
class Term:
    """One summand of the influence values, zero outside `subset`.

    `values(members, corrected)` is (b, G, k), or (b, k) for each member's own group alone.
    """

    subset: Subset
    values: Callable[[Rows, bool], Floats]
    groups: Ints | None = None
    part: View | None = None


@dataclass(frozen=True)
class LinearTerm:
    """A term that is the influence values of p parameters, (members, p), times slopes, (p, q)."""

    subset: Subset
    raw: Floats
    corrected: Floats
    slopes: Floats
    part: View | None = None
    groups = None
    # For wide features, whose map would otherwise be applied to the slopes in every block.
    _mapped: dict[bool, Floats] = field(default_factory=dict, init=False)

    def values(self, members: Rows, corrected: bool) -> Floats:
        features = self.corrected if corrected else self.raw
        if isinstance(features, WideMatrix):  # whose rows need not be filled in
            if corrected not in self._mapped:
                self._mapped[corrected] = features.mapped(self.slopes)
            return np.asarray(features.left[members] @ self._mapped[corrected])
        return np.asarray(features[members] @ self.slopes)

    def factored(self, corrected: bool) -> Factored:
        """Many curves leave most of the product sparse. Otherwise all quantities share it."""
        features, size = self.corrected if corrected else self.raw, self.subset.size
        if isinstance(self.slopes, BlockMatrix):
            product = features @ self.slopes
            product = product if isinstance(product, BlockMatrix) else BlockMatrix(product)
            return on_rows(self.subset.members, product, size)
        nothing = sparse.csr_array((size, self.slopes.shape[1]))
        return Factored(nothing, [SharedPart(self.subset.members, features, self.slopes)])


@dataclass(frozen=True)
class TermSum:
    terms: Sequence[Term | LinearTerm]
    shape: tuple[int, int]  # (G, k)

    def rows(self, block: Rows, view: View) -> Floats:
        size = block.stop - block.start if isinstance(block, slice) else len(block)
        total = np.zeros((size, *self.shape))
        for term in self._terms_in(view):
            where, members = term.subset.locate(block)
            if not isinstance(where, slice) and len(where) == 0:
                continue
            values = term.values(members, _is_corrected(view))
            if term.groups is not None:
                total[np.arange(size)[where], term.groups[members]] += values
            else:
                total[where] += values.reshape(-1, *self.shape)
        return total.reshape(size, -1)

    def factored(self, view: View) -> Factored | None:
        count, terms, corrected = self.shape[0], self._terms_in(view), _is_corrected(view)
        linear = [term for term in terms if isinstance(term, LinearTerm)]
        grouped = [term for term in terms if term.groups is not None]
        rank = sum(len(t.slopes) for t in linear if not isinstance(t.slopes, BlockMatrix))
        by_blocks = [t for t in self.terms if isinstance(getattr(t, "slopes", None), BlockMatrix)]
        is_worthwhile = (by_blocks or (grouped and count >= 12)) and count >= rank**2 / 4
        if len(linear) + len(grouped) < len(terms) or not is_worthwhile:
            return None
        size = self.terms[0].subset.size
        own = [
            own_group_part(
                t.subset.members, t.groups, t.values(slice(None), corrected), size, count
            )
            for t in grouped
        ]
        parts = [
            Factored(each, []) for each in own or [sparse.csr_array((size, count * self.shape[1]))]
        ]
        return added([*parts, *(term.factored(corrected) for term in linear)])

    def _terms_in(self, view: View) -> list[Term | LinearTerm]:
        is_part = view in ("covariates", "residuals", "response")
        return [term for term in self.terms if not is_part or term.part == view]


def _is_corrected(view: View) -> bool:
    return view not in ("raw", "conditional", *IMPUTATION_VIEWS)


@dataclass(frozen=True)
class _Mapped:
    inner: Influence
    jacobian: Any

    def rows(self, block: Rows, view: View) -> Floats:
        return self.inner.rows(block, view) @ self.jacobian.T

    def factored(self, view: View) -> Factored | None:
        inner = self.inner.factored(view)
        return inner and inner.mapped(self.jacobian)


@dataclass(frozen=True)
class _SideBySide:
    parts: Sequence[Influence]

    def rows(self, block: Rows, view: View) -> Floats:
        return np.hstack([part.rows(block, view) for part in self.parts])

    def factored(self, view: View) -> Factored | None:
        parts = list(itertools.takewhile(bool, (part.factored(view) for part in self.parts)))
        return joined_columns(parts) if len(parts) == len(self.parts) else None


@dataclass(frozen=True)
class _Difference:
    first: Influence
    second: Influence

    def rows(self, block: Rows, view: View) -> Floats:
        return self.first.rows(block, view) - self.second.rows(block, view)

    def factored(self, view: View) -> Factored | None:
        if (both := _SideBySide([self.first, self.second]).factored(view)) is None:
            return None
        identity = sparse.identity(both.own.shape[1] // 2, format="csr")
        return both.mapped(sparse.hstack([identity, -identity], format="csr"))


@dataclass(frozen=True)
class ThetaSlopes:
    """The slopes of quantities in theta, kept for the two cases that need them.

    Under "nonrobust" they carry theta's covariance under the model. Otherwise they find the degrees
    of freedom where few units inform parts of theta. Those are found anew for each combination,
    since an effect may rest on such a part although neither arm does.
    """

    slopes: Floats  # (p, q)
    source: object  # slopes in the same theta can be joined
    model_root: Floats | None = None  # R, (p, p), where R'R is that covariance
    limit: Callable[["Estimate", "ThetaSlopes"], "Estimate"] | None = None  # sets those degrees
    alone: bool = False  # whether the quantities are functions of theta and nothing else
    inverse_df: Floats | None = None  # the quantities', before that limit


@dataclass(frozen=True)
class Estimate:
    """q quantities. One that is unavailable has the value NaN, and a note that says why."""

    value: Floats
    influence: Influence
    nobs: int
    error: Floats  # numerical error of `value`
    notes: tuple[Note, ...] = ()
    in_theta: ThetaSlopes | None = None
    bias_bound: "Estimate | None" = None  # its covariance is added, to allow for a bounded bias
    # 1 / degrees of freedom, where few units limit them; infinite if nothing measures the error.
    inverse_df: Floats | None = None
    # With replicate weights: how far each set moves the value, (R, q).
    replicates: Floats | None = None
    shares: ShareOrigin | None = None  # which components may be shares, or are made from them
    quantile_functions: tuple[tuple[slice, "QuantileFunction"], ...] = ()  # with their components
    # By the rule for standard errors. A summary and its checks ask for them several times.
    power_sums: dict[Any, Floats] = field(default_factory=dict, init=False)

    @classmethod
    def unavailable(cls, shape: tuple[int, int], nobs: int, *notes: Note) -> "Estimate":
        size = shape[0] * shape[1]
        return cls(np.full(size, np.nan), TermSum((), shape), nobs, np.zeros(size), notes)

    @property
    def model_root(self) -> Floats | None:
        """A root, (p, q), of what theta adds to the covariance, if the model's formula is used."""
        own = self.in_theta
        return None if own is None or own.model_root is None else own.model_root @ own.slopes

    def with_note(self, note: Note) -> "Estimate":
        return self if note in self.notes else replace(self, notes=(*self.notes, note))

    def mapped(self, value: Floats, jacobian: Any, notes: Sequence[Note] = ()) -> "Estimate":
        """The delta method: a smooth function with this value and Jacobian, (new q, q)."""
        in_theta = self.in_theta and replace(
            self.in_theta, slopes=self.in_theta.slopes @ jacobian.T
        )
        inverse_df = (in_theta if in_theta and in_theta.limit else self).inverse_df
        if inverse_df is not None:
            inverse_df = _largest_among_inputs(jacobian, inverse_df)
        result = Estimate(
            value,
            _Mapped(self.influence, jacobian),
            self.nobs,
            abs(jacobian) @ self.error,
            (*self.notes, *notes),
            in_theta,
            self.bias_bound and self.bias_bound.mapped(value, jacobian),
            inverse_df,
            None if self.replicates is None else self.replicates @ jacobian.T,
        )
        return in_theta.limit(result, in_theta) if in_theta and in_theta.limit else result

    def mapped_by_group(
        self, value: Floats, slopes: Floats, notes: Sequence[Note] = ()
    ) -> "Estimate":
        """The delta method within each of G groups: `value` is (G, l), `slopes` (G, l, k)."""
        finite = np.where(np.isfinite(slopes), slopes, 0.0)
        few = len(finite) <= 16
        jacobian = linalg.block_diag(*finite) if few else sparse.block_diag(list(finite), "csr")
        return self.mapped(value.ravel(), jacobian, notes)


def stacked(parts: Sequence[Estimate]) -> Estimate:
    if len(parts) == 1:
        return parts[0]
    replicates = [part.replicates for part in parts if part.replicates is not None]
    starts = itertools.accumulate((len(part.value) for part in parts), initial=0)
    return Estimate(
        np.concatenate([part.value for part in parts]),
        _SideBySide([part.influence for part in parts]),
        parts[0].nobs,
        np.concatenate([part.error for part in parts]),
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        _joined_slopes(parts),
        inverse_df=_joined_inverse_df(parts, [part.inverse_df for part in parts]),
        replicates=np.hstack(replicates) if len(replicates) == len(parts) else None,
        shares=joined_origins(parts),
        quantile_functions=tuple(
            (slice(start + own.start, start + own.stop), function)
            for start, part in zip(starts, parts, strict=False)
            for own, function in part.quantile_functions
        ),
    )


def _joined_slopes(parts: Sequence[Estimate]) -> ThetaSlopes | None:
    found = [part.in_theta for part in parts if part.in_theta]
    if not found or any(each.source is not found[0].source for each in found):
        return None
    if found[0].limit is None and len(found) < len(parts):  # the model has no formula for the rest
        return None
    size = len(found[0].slopes)
    slopes = [p.in_theta.slopes if p.in_theta else np.zeros((size, len(p.value))) for p in parts]
    alone = len(found) == len(parts) and all(each.alone for each in found)
    before = [p.in_theta if p.in_theta and not p.in_theta.alone else p for p in parts]
    inverse_df = _joined_inverse_df(parts, [each.inverse_df for each in before])
    return replace(found[0], slopes=np.hstack(slopes), alone=alone, inverse_df=inverse_df)


def _joined_inverse_df(parts: Sequence[Estimate], values: Sequence[Floats | None]) -> Floats | None:
    if all(each is None for each in values):
        return None
    pairs = zip(parts, values, strict=True)
    return np.concatenate([np.zeros_like(p.error) if each is None else each for p, each in pairs])


def _largest_among_inputs(jacobian: Any, values: Floats) -> Floats:
    outputs, inputs = jacobian.nonzero()
    largest = np.zeros(jacobian.shape[0])
    np.maximum.at(largest, outputs, values[inputs])
    return largest


def difference(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(
        first.value - second.value,
        _Difference(first.influence, second.influence),
        first.nobs,
        first.error + second.error,
        tuple(dict.fromkeys(first.notes + second.notes)),
    )
