"""The checked arrays that a fit starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marreg._typing import Bools, Floats
from marreg.inference.influence import Subset
from marreg.inference.sampling_design import Resample, SamplingDesign
from marreg.least_squares.curve import Curve


@dataclass(frozen=True, eq=False)
class Sample:
    """Each array has n rows."""

    curve: Curve
    response: Floats  # NaN where missing
    observed: Bools
    weights: Floats | None  # survey weights of any scale; positive, except in a replicate
    design: SamplingDesign
    propensity: Floats | Callable[[], Floats]  # known, or the design of a logistic model
    variance: Floats | Callable[[Floats], Floats] | None  # of the errors, for "wls"

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def cases(self) -> Subset:
        """The m complete cases."""
        return Subset(len(self), None if self.observed.all() else np.flatnonzero(self.observed))

    @cached_property
    def case_curve(self) -> Curve:
        return self.curve if self.cases.members is None else self.curve.take(self.cases.members)

    @cached_property
    def case_response(self) -> Floats:
        return self.cases.of(self.response)

    @cached_property
    def case_weights(self) -> Floats | None:
        """With mean 1."""
        weights = self.cases.of(self.weights)
        return None if weights is None else weights / weights.mean()

    def resampled(self, resample: Resample) -> "Sample":
        rows, propensity, variance = resample.rows, self.propensity, self.variance
        weights = None if self.weights is None else self.weights[rows]
        if resample.factors is not None:
            weights = resample.factors if weights is None else resample.factors * weights
        return Sample(
            self.curve.take(rows),
            self.response[rows],
            self.observed[rows],
            weights,
            resample.design,
            (lambda: propensity()[rows]) if callable(propensity) else propensity[rows],
            variance if variance is None or callable(variance) else variance[rows],
        )
