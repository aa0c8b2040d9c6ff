"""Results from imputed copies of the data, combined by Rubin's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from marreg._notes import Note, warn_of
from marreg._poolable import Poolable, analysis_facts, notes_of, require_one_analysis
from marreg._results_base import EstimateTable
from marreg._typing import Bools, Floats
from marreg.exceptions import DataWarning
from marreg.functional import FunctionalResults
from marreg.inference import hypotheses, intervals
from marreg.inference.covariance import StandardErrors
from marreg.inference.ratios import from_log_scale, to_log_scale
from marreg.report.pooled_summary import pooled_summary
from marreg.report.summary import Summary

_IDENTICAL = Note(
    "Every copy gives the same estimates, so the imputations add nothing to the standard errors. "
    "Check that each result comes from its own imputed copy of the data.",
    DataWarning,
)


@dataclass(frozen=True)
class _Combined:
    """Each array is (q,)."""

    value: Floats
    std_errs: Floats
    df: Floats
    missing_information: Floats


class PooledResults(EstimateTable):
    """What `marreg.pool` returns. Its members are labelled as those of the pooled results are.

    The estimates are the means of the copies' estimates, or geometric means for ratios from
    ``contrast``. Their standard errors come from the variance within and between the copies.
    """

    _SHOWN = (*EstimateTable._SHOWN, "df")

    def __init__(self, results: Sequence[Poolable]) -> None:
        self._results, self._first = results, results[0]
        self._values = np.array([each._estimate.value for each in results])
        ratios = results[0]._labelled.ratios if isinstance(results[0], FunctionalResults) else None
        self._is_ratio = np.zeros(self._values.shape[1], bool) if ratios is None else ratios
        self._pooled = _combined(self._values, [each._errors for each in results], self._is_ratio)
        self._names = self._first._names
        self._notes = [_IDENTICAL] if (self._values == self._values[0]).all() else []

    @property
    def df(self) -> Any:
        """Barnard and Rubin's degrees of freedom, one for each estimate."""
        return self._vector(self._pooled.df)

    @property
    def frac_miss_info(self) -> Any:
        """The fraction of the information about each quantity that the imputed values lack."""
        return self._vector(self._pooled.missing_information)

    def cov_params(self) -> Any:
        """The covariance of the estimates.

        Returns
        -------
        DataFrame or ndarray
            The mean covariance within the M copies, plus 1 + 1/M times that between them.
        """
        logs, slopes = to_log_scale(self._values, np.ones_like(self._values), self._is_ratio)
        copies = zip(self._results, slopes, strict=True)
        within = np.mean([each._cov * np.outer(slope, slope) for each, slope in copies], axis=0)
        total = within + (1 + 1 / len(logs)) * np.cov(logs, rowvar=False)
        back = np.where(self._is_ratio, self._value, 1.0)
        total *= np.outer(back, back)
        return self._matrix(total, self._names)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals from Student's t.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limits, in columns 0 and 1.
        """
        return self._matrix(self._limits(alpha), [0, 1])

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear constraints one by one, each pooled with its own degrees of freedom.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Strings in the estimates' names, a matrix R, or (R, q) for ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With an effect, a standard error and a p-value for each constraint.
        """
        contrasts, nulls = zip(*(each._contrast(r_matrix) for each in self._results), strict=True)
        errors = [each._errors_of(c) for each, c in zip(self._results, contrasts, strict=True)]
        pooled = _combined(
            np.array([contrast.value for contrast in contrasts]), errors, np.array(False)
        )
        return hypotheses.t_test(pooled.value, pooled.std_errs, nulls[0], pooled.df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The pooled estimates, what the imputations cost, and the copies' own warnings.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha.

        Returns
        -------
        Summary
            A report that prints as text, HTML, LaTeX or CSV.
        """
        carried = [notes_of(each) for each in self._results]
        facts = list(analysis_facts(self._first).items())
        return pooled_summary(self.summary_frame(alpha), facts, self._notes, carried, alpha)

    @property
    def _value(self) -> Floats:
        return from_log_scale(self._pooled.value, self._is_ratio)

    @property
    def _std_errs(self) -> Floats:
        return self._pooled.std_errs * np.where(self._is_ratio, self._value, 1.0)

    @property
    def _ratios(self) -> Floats:
        return intervals.t_ratios(self._pooled.value, self._pooled.std_errs)

    @property
    def _p_values(self) -> Floats:
        return intervals.p_values(self._ratios, self._pooled.df)

    def _limits(self, alpha: float) -> Floats:
        reach = intervals.critical_value(alpha, self._pooled.df) * self._pooled.std_errs
        ends = (self._pooled.value - reach, self._pooled.value + reach)
        return np.column_stack([from_log_scale(end, self._is_ratio) for end in ends])

    @property
    def _further_columns(self) -> dict[str, Floats]:
        return {"df": self._pooled.df, "frac_miss_info": self._pooled.missing_information}

    @property
    def _is_labelled(self) -> bool:
        return self._first._is_labelled


def pool(results: Iterable[Poolable]) -> PooledResults:
    """Combine the results of one analysis on several imputed copies of the data.

    Use it where covariates are missing too. Impute them, for instance with statsmodels'
    ``MICEData``, and run the same analysis on each copy.

    Parameters
    ----------
    results : list of MARRegressionResults or of FunctionalResults
        Two or more fits, or two or more functionals. Take contrasts and transforms first.

    Returns
    -------
    PooledResults
        The combined estimates, with their standard errors, intervals and tests.

    References
    ----------
    Rubin (1987), *Multiple Imputation for Nonresponse in Surveys*, chapter 3. Barnard and Rubin
    (1999), Small-sample degrees of freedom with multiple imputation, *Biometrika* 86, 948-955.

    Examples
    --------
    >>> import numpy as np
    >>> import marreg
    >>> from statsmodels.imputation.mice import MICEData
    >>> air = marreg.datasets.load_airquality().rename(columns={"Solar.R": "Sun"})
    >>> imputer, means = MICEData(air), []
    >>> for _ in range(5):
    ...     imputer.update_all(3)
    ...     copy = air.assign(Sun=imputer.data["Sun"].to_numpy())
    ...     res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind + Sun", data=copy).fit("ols")
    ...     means.append(res.mean(estimator="balanced"))
    >>> round(marreg.pool(means).params["mean(Ozone)"])
    41
    """
    if not isinstance(results, Iterable) or isinstance(results, str | dict):
        raise TypeError("pool() takes a list with a result for each imputed copy: pool([f1, f2]).")
    copies = list(results)
    require_one_analysis(copies)
    pooled = PooledResults(copies)
    warn_of(pooled._notes)
    return pooled


def _combined(values: Floats, errors: Sequence[StandardErrors], ratios: Bools) -> _Combined:
    """Ratios are pooled as logarithms."""
    values, std_errs = to_log_scale(values, np.array([each.std_errs for each in errors]), ratios)
    return _rubins_rules(values, std_errs**2, np.array([each.df for each in errors]))


def _rubins_rules(values: Floats, variances: Floats, complete_df: Floats) -> _Combined:
    """Combine M imputations of q quantities; each argument is (M, q).

    With W the mean of the variances and B the variance of the values, the total variance is
    T = W + (1 + 1/M) B, and the imputations' share of it is s = 1 - W / T. Then

        1 / df = s^2 / (M - 1) + (v + 3) / [(v + 1) v (1 - s)],

    where v is the degrees of freedom of one imputed copy, which may be infinite. The fraction of
    missing information is s + 2 (1 - s) / (df + 3). See Barnard and Rubin (1999).
    """
    copies = len(values)
    between = (1 + 1 / copies) * values.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    inverse = (1 / complete_df).mean(axis=0)  # 1 / v
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, between / total)
        # Where no copy has any error of its own, the spread between them is all there is.
        observed = np.where(share < 1, inverse * (1 + 3 * inverse) / (1 + inverse) / (1 - share), 0)
        df = 1 / (share**2 / (copies - 1) + observed)
    return _Combined(values.mean(axis=0), np.sqrt(total), df, share + 2 * (1 - share) / (df + 3))
