"""The errors and warnings that marreg raises."""

from statsmodels.tools import sm_exceptions

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "FallbackWarning",
    "IdentificationError",
    "InferenceWarning",
    "MarregWarning",
    "ModelWarning",
    "OverlapWarning",
    "UnavailableError",
]


class IdentificationError(ValueError):
    """The complete cases do not identify some parameters, as when columns are collinear."""


class UnavailableError(ValueError):
    """The chosen estimator is not defined for these data or this quantity."""


class MarregWarning(UserWarning):
    """Base class of every warning that marreg gives.

    A warning about a result is repeated in that result's summary.
    """


class ConvergenceWarning(MarregWarning, sm_exceptions.ConvergenceWarning):
    """A numerical search stopped early, ended on a bound, or found several different solutions."""


class DataWarning(MarregWarning):
    """The data do not suit the model, or part of them could not be used."""


class FallbackWarning(MarregWarning):
    """A simpler method was used instead of the one that was asked for."""


class InferenceWarning(MarregWarning):
    """Standard errors or intervals are less reliable than usual."""


class ModelWarning(MarregWarning):
    """The data cast doubt on what this estimate assumes. ``fit(check=False)`` skips the checks."""


class OverlapWarning(MarregWarning):
    """Poor overlap: some rows resemble no complete case, so their imputations are extrapolated."""
