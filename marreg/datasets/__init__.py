"""Two public data sets in which the response is missing for some rows."""

from importlib import resources

import pandas as pd

__all__ = ["load_airquality", "load_nhefs"]


def load_airquality() -> pd.DataFrame:
    """Load daily air measurements in New York, May to September 1973.

    Returns
    -------
    DataFrame
        ``Ozone`` (parts per billion) is missing on 37 of 153 days and ``Solar.R`` (langleys) on 7.
        The other columns are ``Wind`` (miles per hour), ``Temp`` (degrees Fahrenheit), ``Month``
        and ``Day``.

    Notes
    -----
    The ozone data are from the New York State Department of Conservation, and the weather data
    from the National Weather Service.

    Examples
    --------
    >>> import marreg
    >>> marreg.datasets.load_airquality().shape
    (153, 6)
    """
    return _read("airquality.csv")


def load_nhefs() -> pd.DataFrame:
    """Load 1,629 smokers in the NHANES I Epidemiologic Follow-up Study, seen in 1971 and 1982.

    Returns
    -------
    DataFrame
        ``wt82_71``, the change in weight (kg), is missing for 63. So is ``wt82``, from which the
        response is computed, and which must not be a covariate. ``qsmk`` is 1 for those who quit
        smoking. The rest were recorded in 1971: ``sex`` (1 is female), ``race``, ``age``,
        ``education``, ``smokeintensity``, ``smokeyrs``, ``exercise``, ``active``, ``wt71`` and
        ``ht``. ``seqn`` is an id.

    Notes
    -----
    The data are from the National Center for Health Statistics of the Centers for Disease Control
    and Prevention (CDC), in the extract by Hernán and Robins. CDC does not endorse this package.

    Examples
    --------
    >>> import marreg
    >>> int(marreg.datasets.load_nhefs()["wt82_71"].isna().sum())
    63
    """
    return _read("nhefs.csv")


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
