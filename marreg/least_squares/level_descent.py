"""Descent for many levels at once: Levenberg-Marquardt with a trust region for each level."""

from dataclasses import dataclass, fields

import numpy as np

from marreg._typing import Bools, Floats
from marreg.least_squares.level_problems import LevelProblems

# The normal equations square the condition number, and a smaller eigenvalue is rounding error.
_NO_DIRECTION = 1e-15


@dataclass
class _Models:
    """Gauss-Newton's model of each level at `own`, with the parameters multiplied by `scale`.

    In the coordinates of `axes`, (G, k, k), the curvatures are `squares` and the slopes `downhill`.
    """

    own: Floats
    ssr: Floats
    rounding: Floats
    scale: Floats
    axes: Floats
    squares: Floats
    downhill: Floats

    @classmethod
    def at(cls, levels: LevelProblems, own: Floats, scale: Floats | float) -> "_Models":
        """The models at `own`.

        A scale that never shrinks keeps a parameter from running off as its effect fades.
        """
        resid, slopes = levels.resid(own), levels.slopes(own)
        downhill, gram = levels.totals(slopes * resid[:, None]), np.empty((*own.shape, len(own.T)))
        for i, j in zip(*np.triu_indices(len(own.T)), strict=True):
            gram[:, i, j] = gram[:, j, i] = levels.totals(slopes[:, i] * slopes[:, j])
        lengths, ssr = np.sqrt(np.einsum("gkk->gk", gram)), levels.ssr(resid)
        is_finite = (ssr < np.inf) & (lengths.sum(axis=1) < 1e140)
        gram[~is_finite], downhill[~is_finite], ssr[~is_finite] = 0.0, 0.0, np.inf
        scale = np.fmax(scale, np.maximum(lengths, 1e-140))
        free = ~levels.blocked(own, downhill) / scale
        squares, axes = np.linalg.eigh(gram * free[:, None] * free[:, :, None])
        kept = squares > _NO_DIRECTION * squares[:, -1:]
        downhill = np.einsum("gk,gkl->gl", downhill * free, axes) * kept
        rounding = levels.rounding(own, lengths)
        return cls(own, ssr, rounding, scale, axes, np.where(kept, squares, 1.0), downhill)

    @property
    def gain(self) -> Floats:
        """The fall in the sum of squares that a full step promises."""
        return np.asarray((self.downhill**2 / self.squares).sum(axis=1))

    def among(self, chosen: Bools) -> "_Models":
        return _Models(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def adopt(self, other: "_Models", chosen: Bools) -> None:
        for each in fields(self):
            getattr(self, each.name)[chosen] = getattr(other, each.name)[chosen]

    def step(self, radius: Floats) -> Floats:
        """The best within the radius, by Newton's method on 1/length as the damping varies."""
        squares = self.squares.copy()
        for _ in range(30):
            move = self.downhill / squares
            length = np.linalg.norm(move, axis=1)
            if not (is_long := length > 1.1 * radius).any():
                break
            damping = (length / radius - 1) * length**2 / (move * move / squares).sum(axis=1)
            squares += np.where(is_long, damping, 0.0)[:, None]
        return np.asarray(np.einsum("gkl,gl->gk", self.axes, move) / self.scale)

    def promise(self, step: Floats) -> Floats:
        move = np.einsum("gk,gkl->gl", step * self.scale, self.axes)
        return np.asarray((move * (2 * self.downhill - self.squares * move)).sum(axis=1))


def descend_levels(levels: LevelProblems, own: Floats, most_steps: int, tolerance: float) -> Floats:
    """Each level's parameters after a descent that ends as `descend` does.

    Levels drop out as they finish, so that a few slow ones cost little.
    """
    found, places = own.clip(levels.lower, levels.upper), np.arange(len(own))
    now = _Models.at(levels, found.copy(), 0.0)
    radius = np.maximum(np.linalg.norm(now.scale * now.own, axis=1), 1e-3 * np.sqrt(now.ssr))
    for _ in range(most_steps):
        enough = tolerance * np.sqrt(now.ssr) + now.rounding / np.sqrt(levels.counts) / 4
        moving = (np.sqrt(now.gain) > enough) & (radius > enough)
        if not moving.any():
            break
        if moving.mean() < 0.7:
            levels, now = levels.among(moving), now.among(moving)
            places, radius, moving = places[moving], radius[moving], moving[moving]
        trial = (now.own + now.step(radius)).clip(levels.lower, levels.upper)
        promised = now.promise(trial - now.own)
        length = np.linalg.norm((trial - now.own) * now.scale, axis=1)
        new = _Models.at(levels, trial, now.scale)
        fall, slack = now.ssr - new.ssr, 2 * now.rounding * np.sqrt(now.ssr) + 1e-15 * now.ssr
        # Sums of squares that differ by rounding cannot be ranked, so the gradient judges then.
        polishing = (now.gain <= 100 * slack) & (fall > -slack)
        is_better = moving & np.where(polishing, new.gain < now.gain, fall > 0)
        is_poor = ~is_better | (~polishing & (fall < 0.25 * promised))
        grown = np.where(fall > 0.75 * promised, np.maximum(radius, 2 * length), radius)
        radius = np.where(is_poor, length / 4, grown)
        now.adopt(new, is_better)
        found[places] = now.own
    return found


def with_signs_of(start: Floats, levels: LevelProblems, own: Floats) -> Floats:
    """Undo changes of sign that leave a level's curve as it is, one or two at a time."""
    resid, size = levels.resid(own), own.shape[1]
    rounding = 1e-24 * levels.ssr(levels.root_weights * levels.response)
    for pair in map(list, zip(*np.triu_indices(size), strict=True)):
        if (own[:, pair] * start[:, pair] < 0).any():
            flipped = own.copy()
            flipped[:, pair] = np.copysign(own[:, pair], start[:, pair])
            flipped = flipped.clip(levels.lower, levels.upper)
            is_same = levels.ssr(levels.resid(flipped) - resid) <= rounding
            own = np.where(is_same[:, None], flipped, own)
    return own
