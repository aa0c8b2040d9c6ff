"""Bracket the points at which step functions reach their targets, for many functions at once.

SciPy's root finders stop at a tolerance in the argument. Here the search stops when the bracket
holds few enough atoms to list them, which takes about six evaluations and gives an exact answer.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from marreg._typing import Bools, Floats, Ints
from marreg.double_sum.distribution.atoms import SortedAtoms
from marreg.double_sum.distribution.segments import prefix_ends

# After this many steps the floats themselves are bisected, which ends within 64 more.
_MOST_SECANT_STEPS = 48
_FEWEST_FOR_SLOPE = 16
# A heap of atoms never leaves a bracket, which may then hold this many (over all brackets).
_MOST_HEAPED = 1 << 21


class BracketEnd(NamedTuple):
    """The distribution functions at some thresholds, all (G, k)."""

    at: Floats
    mass: Floats
    certain: Ints  # the number of atoms that are certainly below
    possible: Ints  # the number that are below, or within rounding
    direct_ends: Ints  # where the direct atoms that are below end

    def replaced(self, where: Bools, other: "BracketEnd") -> "BracketEnd":
        return BracketEnd._make(
            np.where(where, new, old) for old, new in zip(self, other, strict=True)
        )


def narrow(
    evaluate: Callable[[Floats, Bools], BracketEnd],
    direct: SortedAtoms,
    targets: Floats,
    ends: tuple[BracketEnd, BracketEnd],
    guesses: Sequence[Floats],
    most_atoms: Ints,
) -> tuple[BracketEnd, BracketEnd, Bools]:
    """Shrink the brackets lower.mass < targets <= upper.mass until they hold `most_atoms`.

    `evaluate` takes thresholds and which of them are wanted. The mass that it returns is that of
    the `direct` atoms plus a part that is nearly smooth. Targets that are NaN are left alone.

    Returns both ends, and whether the bracket is still too full, in which case its ends are
    neighbouring floats.
    """
    lower, upper = before, last = ends
    atoms = upper.possible - lower.certain
    moves = [np.full(targets.shape, np.inf)] * 2
    for step in count():
        crowded = (atoms > most_atoms) & ~np.isnan(targets)
        active = crowded & (np.nextafter(lower.at, np.inf) < upper.at)
        if not active.any():
            break
        if step < len(guesses):
            trial = guesses[step]
        elif step < _MOST_SECANT_STEPS:
            trial = _secant_root(direct, targets, (lower, upper), (before, last), most_atoms)
            # Brent's safeguard: bisect unless the moves shrink.
            trial = np.where(2 * np.abs(trial - last.at) <= moves[0], trial, np.nan)
        else:
            trial = _middle_float(lower.at, upper.at)
        trial = np.where((lower.at < trial) & (trial < upper.at), trial, (lower.at + upper.at) / 2)
        if step >= len(guesses):
            moves = [moves[1], np.abs(trial - last.at)]
        point = evaluate(trial, active)
        # A slope cannot be read from two points with next to no atoms between them.
        before = before.replaced(np.abs(point.certain - last.certain) > _FEWEST_FOR_SLOPE, last)
        last, reached = point, point.mass >= targets
        lower = lower.replaced(active & ~reached, point)
        upper = upper.replaced(active & reached, point)
        previous, atoms = atoms, upper.possible - lower.certain
        stuck = (atoms == previous) & (2 * most_atoms * targets.size <= _MOST_HEAPED)
        most_atoms = np.where(stuck & active, 2 * most_atoms, most_atoms)
    return lower, upper, crowded


def _secant_root(
    direct: SortedAtoms,
    targets: Floats,
    bracket: tuple[BracketEnd, BracketEnd],
    recent: tuple[BracketEnd, BracketEnd],
    most_atoms: Ints,
) -> Floats:
    """Where the direct atoms, plus a secant of the rest of the mass, reach the targets.

    At a direct atom, that is the atom and then the float before it. Between them the root is
    overshot by a few atoms, so that the bracket closes from both sides.
    """
    (lower, upper), (before, last) = bracket, recent
    smooth = last.mass - direct.mass(last.direct_ends)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        run = last.at - before.at
        slope = (smooth - (before.mass - direct.mass(before.direct_ends))) / run
        overshoot = np.abs(run / (last.certain - before.certain)) * (most_atoms / 3)
        overshoot = np.where(last.mass < targets, overshoot, -overshoot)
        shortfall = targets - smooth
        if not len(direct.values):
            return last.at + shortfall / slope + overshoot
        ends = prefix_ends(
            lambda i: direct.cumulated[i] + slope * (direct.values[i] - last.at) < shortfall,
            lower.direct_ends,
            upper.direct_ends,
        )
        root = last.at + (shortfall - direct.mass(ends)) / slope + overshoot
    atom = np.minimum(direct.values.take(ends, mode="clip"), np.nextafter(upper.at, -np.inf))
    at_atom = (ends < upper.direct_ends) & ~((slope > 0) & (root < atom))
    return np.where(at_atom, atom, root)


def _middle_float(lower: Floats, upper: Floats) -> Floats:
    """The float with as many floats between it and either end; 0 if the ends differ in sign."""
    near, far = np.abs(lower).view(np.int64), np.abs(upper).view(np.int64)
    size = (near + (far - near) // 2).view(np.float64)
    return np.where(lower >= 0, size, np.where(upper <= 0, -size, 0.0))
