"""Estimate E h(X, Y) when the response Y is missing at random."""

from marreg import datasets, exceptions, simulation
from marreg.exceptions import (
    ConvergenceWarning,
    DataWarning,
    FallbackWarning,
    IdentificationError,
    InferenceWarning,
    MarregWarning,
    ModelWarning,
    OverlapWarning,
    UnavailableError,
)
from marreg.functional import FunctionalResults, stack
from marreg.inputs.formulas.callables import curve
from marreg.longitudinal.longitudinal_model import MARLongitudinalRegression
from marreg.longitudinal.longitudinal_results import MARLongitudinalResults
from marreg.model import MARNonlinearRegression, load
from marreg.pooling import pool
from marreg.results import MARRegressionResults

__version__ = "0.3.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FallbackWarning",
    "FunctionalResults",
    "IdentificationError",
    "InferenceWarning",
    "MARLongitudinalRegression",
    "MARLongitudinalResults",
    "MARNonlinearRegression",
    "MARRegressionResults",
    "MarregWarning",
    "ModelWarning",
    "OverlapWarning",
    "UnavailableError",
    "curve",
    "datasets",
    "exceptions",
    "load",
    "pool",
    "simulation",
    "stack",
]
