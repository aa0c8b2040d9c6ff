"""Random guesses at parameters, on the scales that the data suggest.

Nothing is known of a parameter's role, so each guess picks one: a pure number, a place on a
covariate's axis, a width, a rate, a level of the response, or a product of such units.
"""

import numpy as np

from marreg._typing import Floats
from marreg.least_squares.curve import Bounds

# Most parameters of named curves are written so that they are positive.
_POSITIVE = 0.7


class Guesser:
    """Draws the same guesses for the same data, whatever the order of the rows."""

    def __init__(self, covariates: Floats, response: Floats, bounds: Bounds | None) -> None:
        self.rng = np.random.default_rng(0)
        self._bounds = bounds
        columns = [np.unique(column[np.isfinite(column)]) for column in covariates.T]
        # Dummies and constants carry no units.
        axes = [column for column in columns if len(column) > 2] or [np.array([0.0, 1.0])]
        self._places = np.array([np.quantile(axis, np.linspace(0, 1, 101)) for axis in axes])
        self._levels = np.quantile(response, np.linspace(0, 1, 101))

    def fresh(self, size: int, count: int) -> Floats:
        """`size` guesses at `count` parameters, (size, count)."""
        guesses = self._numbers(size * count).reshape(size, count)
        if count > 1:
            self._couple(guesses[: size // 5])
        return self._confine(guesses)

    def near(self, parents: Floats, size: int) -> Floats:
        """`size` guesses that each keep most of one row of `parents`, (any, count)."""
        count = parents.shape[1]
        guesses = parents[self.rng.integers(len(parents), size=size)]
        changed = self.rng.random((size, count)) < 0.7 / count
        changed[np.arange(size), self.rng.integers(count, size=size)] = True
        rescaled = guesses * np.exp(self.rng.normal(size=guesses.shape))
        redrawn = self.rng.random(guesses.shape) < 0.7
        others = np.where(redrawn, self.fresh(size, count), rescaled)
        return self._confine(np.where(changed, others, guesses))

    def perturbed(self, parents: Floats, size: int) -> Floats:
        """`size` guesses that move every parameter of a row of `parents` by a moderate factor."""
        guesses = parents[self.rng.integers(len(parents), size=size)]
        return self._confine(guesses * np.exp(0.4 * self.rng.normal(size=guesses.shape)))

    def _numbers(self, size: int) -> Floats:
        rng = self.rng

        def log_uniform(low: float, high: float) -> Floats:
            return np.where(rng.random(size) < _POSITIVE, 1, -1) * 10 ** rng.uniform(
                low, high, size
            )

        axis = rng.integers(len(self._places), size=size)
        place = self._place(axis)
        span = np.ptp(self._places, axis=1)[axis]
        extent = np.where(rng.random(size) < 0.7, span, np.abs(place))
        level = self._levels[rng.integers(101, size=size)]
        height = np.where(rng.random(size) < 0.5, np.ptp(self._levels), np.abs(level))
        compound = height ** rng.choice([-1, 0, 1], size) * extent ** rng.choice(
            [-2, -1, 1, 2], size
        )
        shares, roles = zip(
            (0.18, log_uniform(-1, 1.2)),  # an exponent, a shape or a phase
            (0.16, place),
            (0.14, extent * log_uniform(-2, 0.7)),  # a width or a period
            (0.20, log_uniform(-1, 2) / extent),  # a rate or a frequency
            (0.04, log_uniform(-1, 1.5) / extent ** rng.choice([2, 3], size)),
            (0.04, level),
            (0.04, height ** rng.choice([-1, 1, 1], size) * log_uniform(-1, 1)),
            (0.04, np.log(np.abs(level)) * rng.choice([-1, 1, 1], size)),
            (0.02, np.log(np.abs(place))),
            (0.06, compound * log_uniform(-1, 1)),
            (0.03, log_uniform(-6, 6)),
            (0.05, np.zeros(size)),
            strict=True,
        )
        numbers = np.array(roles)[rng.choice(len(roles), size, p=shares), np.arange(size)]
        return np.where(np.isfinite(numbers), numbers, 1.0)

    def _place(self, axis: np.ndarray) -> Floats:
        """A value within the range of each chosen covariate, where its values are dense."""
        position = self.rng.uniform(0, 100, len(axis))
        below = position.astype(int)
        low, high = self._places[axis, below], self._places[axis, below + 1]
        return low + (position - below) * (high - low)

    def _couple(self, guesses: Floats) -> None:
        """Make one parameter an intercept for another, so that a + b x vanishes within the data."""
        size, count = len(guesses), int(guesses.shape[1])
        rows, slope = np.arange(size), self.rng.integers(count, size=size)
        intercept = (slope + self.rng.integers(1, count, size=size)) % count
        place = self._place(self.rng.integers(len(self._places), size=size))
        guesses[rows, intercept] = self.rng.choice([-1, 1], size) * guesses[rows, slope] * place

    def _confine(self, guesses: Floats) -> Floats:
        """Redraw what is outside the bounds: between them, or as far inside a single one."""
        if self._bounds is None:
            return guesses
        lower, upper = self._bounds.lower, self._bounds.upper
        between = lower + self.rng.random(guesses.shape) * (upper - lower)
        inward = np.where(np.isfinite(lower), lower + np.abs(guesses), upper - np.abs(guesses))
        inside = (lower <= guesses) & (guesses <= upper)
        return np.where(inside, guesses, np.where(np.isfinite(between), between, inward))
