"""The checked arrays that a fit starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from marreg._typing import Bools, Floats, Rows
from marreg.fitting.variance_model import VarianceModel, reweighting_variances
from marreg.inference.influence import Subset
from marreg.inference.sampling_design import Resample, SamplingDesign
from marreg.least_squares.curve import Curve

# Of the errors, up to a factor: known for each row, a known function of the mean, or estimated.
Variance: TypeAlias = Floats | Callable[[Floats], Floats] | VarianceModel


def variance_of_rows(variance: Variance | None, rows: Rows | None) -> Variance | None:
    return variance if variance is None or rows is None or callable(variance) else variance[rows]


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of a fit. Each array has n rows."""

    curve: Curve
    response: Floats  # NaN where missing
    observed: Bools
    weights: Floats | None  # survey weights of any scale; positive, except in a replicate
    design: SamplingDesign
    propensity: Floats | Callable[[], Floats]  # known, or the design of a logistic model
    variance: Variance | None  # for "wls", or a family's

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
        """The complete cases' survey weights, scaled to mean 1."""
        weights = self.cases.of(self.weights)
        return None if weights is None else weights / weights.mean()

    @cached_property
    def case_variance(self) -> Variance:
        variance = variance_of_rows(self.variance, self.cases.members)
        assert variance is not None
        return variance

    @property
    def has_fixed_weights(self) -> bool:
        """Whether least squares weighs the cases alike at every theta."""
        return self.variance is None or isinstance(self.variance, np.ndarray)

    def variances_at(self, fitted: Floats) -> Floats:
        """The relative variances of the complete cases, if `fitted` are their means."""
        variance = self.case_variance
        if isinstance(variance, VarianceModel):
            residuals = self.case_response - fitted
            return reweighting_variances(variance, fitted, residuals, self.case_weights)
        return variance(fitted) if callable(variance) else variance

    def resampled(self, resample: Resample) -> "Sample":
        rows, propensity = resample.rows, self.propensity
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
            variance_of_rows(self.variance, rows),
        )
