"""The checked arrays that a fit over visits starts from: n subjects and T visits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from marreg._typing import Bools, Floats, Ints
from marreg.inference.sampling_design import Resample, SamplingDesign

_BITS = 24  # measurements whose presence is coded at a time


@dataclass(frozen=True, eq=False)
class Panel:
    """The M measurements are in order of time: a visit's response, then its columns of history=.

    The last visit has its response alone, since nothing follows for the others to predict.
    """

    exog: Floats  # (n, p)
    measurements: Floats  # (n, M), NaN where missing
    weights: Floats | None
    design: SamplingDesign
    exog_names: list[str]
    variables: list[str]  # the names of one visit's measurements
    visits: list[str]  # such as "week=4"

    def __len__(self) -> int:
        return len(self.exog)

    def position(self, visit: int) -> int:
        """The position of a visit's response: the number of measurements before that visit."""
        return visit * len(self.variables)

    def describe(self, position: int) -> str:
        visit, variable = divmod(position, len(self.variables))
        return f"{self.variables[variable]} at {self.visits[visit]}"

    @property
    def responses(self) -> Floats:
        return self.measurements[:, :: len(self.variables)]

    @cached_property
    def seen(self) -> Bools:
        """Who has a response at each visit, (n, T)."""
        return np.asfortranarray(~np.isnan(self.responses))

    @cached_property
    def stay(self) -> Ints:
        """The number of visits up to each subject's last response, gaps included."""
        codes, masks = self.patterns
        return length_to_last(masks[:, :: len(self.variables)])[codes]

    @cached_property
    def patterns(self) -> tuple[Ints, Bools]:
        """Each subject's pattern, and which measurements each pattern has."""
        return patterns_of(~np.isnan(self.measurements))

    @cached_property
    def unit_weights(self) -> Floats:
        """The survey weights, with mean 1."""
        return np.ones(len(self)) if self.weights is None else self.weights / self.weights.mean()

    def resampled(self, resample: Resample) -> "Panel":
        rows = resample.rows
        weights = None if self.weights is None else self.weights[rows]
        if resample.factors is not None:
            weights = resample.factors if weights is None else resample.factors * weights
        return replace(
            self,
            exog=self.exog[rows],
            measurements=self.measurements[rows],
            weights=weights,
            design=resample.design,
        )


def patterns_of(present: Bools) -> tuple[Ints, Bools]:
    """Each row's code, and the distinct rows."""
    codes = np.zeros(len(present), np.intp)
    for start in range(0, present.shape[1], _BITS):
        part = present[:, start : start + _BITS]
        bits = (part @ 2.0 ** np.arange(part.shape[1])).astype(np.int64)
        codes = pd.factorize(codes * 2**_BITS + bits, sort=True)[0]
    examples = np.empty(codes.max() + 1, np.intp)
    examples[codes] = np.arange(len(present))
    return codes, present[examples]


def length_to_last(present: Bools) -> Ints:
    """For each row, the number of columns up to its last True."""
    return (present * np.arange(1, present.shape[1] + 1)).max(axis=1)
