"""Bracket the points at which step functions reach their targets, for many functions at once.

SciPy's root finders stop at a tolerance in the argument. Here the search stops when the bracket
holds few enough atoms to list them, which takes about six evaluations and gives an exact answer.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from marreg._typing import Bools, Floats, Ints

# After this many steps the floats themselves are bisected, which ends within 64 more.
_MOST_SECANT_STEPS = 48
# A heap of atoms never leaves a bracket, which may then hold this many (over all brackets).
_MOST_HEAPED = 1 << 21


class Point(NamedTuple):
    """The distribution functions at some thresholds, all (G, k)."""

    at: Floats
    mass: Floats
    certain: Ints  # the number of atoms that are certainly below
    possible: Ints  # the number that are below, or within rounding

    def replaced(self, where: Bools, other: "Point") -> "Point":
        return Point._make(np.where(where, new, old) for old, new in zip(self, other, strict=True))


def narrow(
    evaluate: Callable[[Floats], Point],
    targets: Floats,
    ends: tuple[Point, Point],
    guesses: Sequence[Floats],
    most_atoms: Ints,
) -> tuple[Point, Point, Bools]:
    """Shrink the brackets lower.mass < targets <= upper.mass until they hold `most_atoms`.

    Returns both ends, and whether the bracket is still too full, in which case its ends are
    neighbouring floats. Targets that are NaN are left alone.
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
            trial = _secant(before, last, targets, most_atoms)
            # Brent's safeguard: bisect unless the moves shrink.
            trial = np.where(2 * np.abs(trial - last.at) <= moves[0], trial, np.nan)
        else:
            trial = _middle_float(lower.at, upper.at)
        trial = np.where((lower.at < trial) & (trial < upper.at), trial, (lower.at + upper.at) / 2)
        if step >= len(guesses):
            moves = [moves[1], np.abs(trial - last.at)]
        before, last = last, _evaluate_columns(evaluate, trial, active, last)
        reached = last.mass >= targets
        lower, upper = (
            lower.replaced(active & ~reached, last),
            upper.replaced(active & reached, last),
        )
        previous, atoms = atoms, upper.possible - lower.certain
        stuck = (atoms == previous) & (2 * most_atoms * targets.size <= _MOST_HEAPED)
        most_atoms = np.where(stuck & active, 2 * most_atoms, most_atoms)
    return lower, upper, crowded


def _secant(before: Point, last: Point, targets: Floats, most_atoms: Ints) -> Floats:
    """The secant's root, overshot by a few atoms so that the bracket closes from both sides."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        run = last.at - before.at
        root = last.at + (targets - last.mass) * (run / (last.mass - before.mass))
        spacing = np.abs(run / (last.certain - before.certain))
        return root + np.where(last.mass < targets, spacing, -spacing) * (most_atoms / 3)


def _middle_float(lower: Floats, upper: Floats) -> Floats:
    """The float with as many floats between it and either end; 0 if the ends differ in sign."""
    near, far = np.abs(lower).view(np.int64), np.abs(upper).view(np.int64)
    size = (near + (far - near) // 2).view(np.float64)
    return np.where(lower >= 0, size, np.where(upper <= 0, -size, 0.0))


def _evaluate_columns(
    evaluate: Callable[[Floats], Point], trial: Floats, active: Bools, last: Point
) -> Point:
    """Evaluate the columns that are still open; the others keep their `last` values."""
    columns = active.any(axis=0)
    if columns.all():
        return evaluate(trial)
    point = Point._make(field.copy() for field in last)
    for field, values in zip(point, evaluate(trial[:, columns]), strict=True):
        field[:, columns] = values
    return point
