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
    """The complete cases cannot tell some parameters apart."""


class UnavailableError(ValueError):
    """The chosen estimator is not defined for these data or this quantity."""


class MarregWarning(UserWarning):
    """Base class of every warning that marreg gives.

    What a warning says about a result also stands in that result's summary.
    """


class ConvergenceWarning(MarregWarning, sm_exceptions.ConvergenceWarning):
    """A numerical search stopped early, ended on a bound, or found rival answers."""


class DataWarning(MarregWarning):
    """The data do not suit the model, or part of them could not be used."""


class FallbackWarning(MarregWarning):
    """A simpler method stood in for the one that was asked for."""


class InferenceWarning(MarregWarning):
    """Standard errors or intervals are less reliable than usual."""


class ModelWarning(MarregWarning):
    """The data cast doubt on what this estimate assumes. ``fit(check=False)`` skips the checks."""


class OverlapWarning(MarregWarning):
    """Some rows resemble no complete case, so they rest on the model alone."""
