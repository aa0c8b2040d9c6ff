"""What the results classes share: statsmodels' members, from an estimate and a covariance."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from marreg._limits import memory_for
from marreg._messages import unknown_name
from marreg._notes import Note, warn_once
from marreg._typing import Floats
from marreg.inference import hypotheses, intervals
from marreg.inference.covariance import Covariance, StandardErrors, limited_df
from marreg.inference.influence import Estimate, blocks
from marreg.inference.share_intervals import allowing_for_few_events
from marreg.inference.share_origin import Relation, made_from
from marreg.report.stargazer_support import register_with_stargazer
from marreg.report.summary import Summary
from marreg.storage.pickling import PicklesFunctions

_FEW_DEGREES = 10


class EstimateTable(ABC):
    """The members that show estimates with their standard errors, tests and intervals."""

    _SHOWN: tuple[str, ...] = ("estimate", "std_err", "ci_lower", "ci_upper")
    _names: list[str]

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary: ...

    @property
    def params(self) -> Any:
        """The estimates, one for each parameter or quantity."""
        return self._vector(self._value)

    @property
    def bse(self) -> Any:
        """The standard errors of `params`."""
        return self._vector(self._std_errs)

    @property
    def tvalues(self) -> Any:
        """The test statistics: each estimate divided by its standard error.

        For a ratio, it is the logarithm divided by its standard error.
        """
        return self._vector(self._ratios)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values, for the null hypothesis that each quantity is 0, or a ratio 1."""
        return self._vector(self._p_values)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each estimate, with the columns ``estimate``, ``std_err``, ``t`` or ``z``,
            ``pvalue``, ``ci_lower`` and ``ci_upper``. Pooled results add ``df`` and
            ``frac_miss_info``.
        """
        lower, upper = self._limits(alpha).T
        columns = {
            "estimate": self._value,
            "std_err": self._std_errs,
            self._statistic: self._ratios,
            "pvalue": self._p_values,
            "ci_lower": lower,
            "ci_upper": upper,
            **self._further_columns,
        }
        return pd.DataFrame(columns, index=self._names)

    def __repr__(self) -> str:
        table = self.summary_frame()[list(self._SHOWN)]
        return f"{type(self).__name__}; see summary()\n{table}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    @abstractmethod
    def _value(self) -> Floats: ...

    @property
    @abstractmethod
    def _std_errs(self) -> Floats: ...

    @property
    @abstractmethod
    def _ratios(self) -> Floats:
        """The test statistics."""

    @property
    @abstractmethod
    def _p_values(self) -> Floats: ...

    @abstractmethod
    def _limits(self, alpha: float) -> Floats:
        """The confidence limits, (k, 2)."""

    @property
    def _statistic(self) -> str:
        return "t"

    @property
    def _further_columns(self) -> dict[str, Floats]:
        return {}

    @property
    def _is_labelled(self) -> bool:
        return True

    def _vector(self, values: Floats) -> Any:
        return pd.Series(values, self._names, copy=True) if self._is_labelled else values.copy()

    def _matrix(self, values: Floats, columns: list[Any], index: list[str] | None = None) -> Any:
        if not self._is_labelled:
            return values.copy()
        return pd.DataFrame(values, index or self._names, columns, copy=True)


class ResultsBase(PicklesFunctions, EstimateTable):
    """A table that rests on influence values, from which any contrast can be tested."""

    def __init__(self, estimate: Estimate, covariance: Covariance, names: list[str]) -> None:
        self._estimate, self._covariance, self._names = estimate, covariance, names

    @property
    def nobs(self) -> int:
        """The number of rows, with or without a response."""
        return self._estimate.nobs

    @property
    def cov_type(self) -> str:
        """The kind of standard errors: the `cov_type` that was passed to `fit`."""
        return self._covariance.cov_type

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal distribution."""
        return bool(np.isfinite(self._df))

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Any:
        """Compute confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        simultaneous : bool, default False
            Whether the intervals hold jointly, as a band, rather than one at a time.

        Returns
        -------
        DataFrame or ndarray
            A row for each estimate, with the limits in columns 0 and 1.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> res.mean().conf_int().round(1)
                        0     1
        mean(Ozone)  36.2  47.5
        """
        return self._matrix(self._limits(alpha, simultaneous), [0, 1])

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """Compute the covariance of the estimates.

        Parameters
        ----------
        r_matrix : str or array_like, optional
            Linear combinations, as in `t_test`, for the covariance of ``r_matrix @ params``.
        column : str, int or list, optional
            The names or positions of the estimates to keep. It cannot be combined with `r_matrix`.

        Returns
        -------
        DataFrame, ndarray or float
            The covariance matrix, or the variance of a single `column`.
        """
        if r_matrix is not None:
            if column is not None:
                raise ValueError("Give r_matrix or column, not both.")
            return self._covariance.matrix(self._contrast(r_matrix)[0])
        if column is None:
            return self._matrix(self._cov, self._names)
        if np.ndim(column) == 0:
            return float(self._cov[self._position(column), self._position(column)])
        chosen = [self._position(key) for key in column]
        names = [self._names[position] for position in chosen]
        return self._matrix(self._cov[np.ix_(chosen, chosen)], names, names)

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> ContrastResults:
        """Test linear constraints one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints in the estimates' names, such as ``"a = b, c = 1"``; a matrix R, for
            ``R @ params = 0``; or ``(R, q)``, for ``R @ params = q``.
        use_t : bool, optional
            Student's t or the normal distribution. By default, as for the intervals.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``pvalue``, ``conf_int()`` and ``summary_frame()``.

        See Also
        --------
        wald_test : The joint test.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(float(res.t_test("Temp = 2").pvalue), 2)
        0.43
        """
        contrast, null = self._contrast(r_matrix)
        warn_once((note for note in contrast.notes if note not in self._estimate.notes), self._said)
        errors = self._errors_of(contrast)
        df = self._forced(errors.df, use_t)
        return hypotheses.t_test(contrast.value, errors, null, df)

    def wald_test(
        self, r_matrix: Any, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Constraints in the estimates' names, such as ``"a = b, c = 1"``; a matrix R, for
            ``R @ params = 0``; or ``(R, q)``, for ``R @ params = q``.
        use_f : bool, optional
            The F or the chi-squared distribution. By default, F if `use_t`.
        scalar : bool, default True
            Accepted as in statsmodels. The statistic is a float either way.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> round(float(res.wald_test("Temp = 2, Wind = -3").pvalue), 2)
        0.68
        """
        hypotheses.require_consistent(*hypotheses.linear_constraints(r_matrix, self._names))
        contrast, null = self._contrast(r_matrix)
        errors = self._errors_of(contrast)
        hypotheses.warn_of_few_events(errors)
        # Jointly, an allowance for skewness would depend on how the constraints are written.
        df = errors.df if len(null) == 1 else limited_df(contrast, self._df).min(keepdims=True)
        df = self._forced(df, use_f)
        cov, design = self._covariance.matrix(contrast), self._covariance.design
        return hypotheses.wald_test(contrast.value, cov, null, df[0], design)

    def _summary_table(self, alpha: float) -> pd.DataFrame:
        """The summary's table, with a column for the degrees of freedom if they are few."""
        table, has_error = self.summary_frame(alpha), self._std_errs > 0
        df = limited_df(self._estimate, self._df)[has_error]
        if np.any((df.round() <= _FEW_DEGREES) & (df < self._covariance.df_resid)):
            table["df"] = np.where(has_error, self._errors.df, np.nan)
        return table

    @cached_property
    def _covariance_notes(self) -> list[Note]:
        return self._covariance.notes_on(self._estimate, self._names)

    @cached_property
    def _said(self) -> set[Note]:
        """The notes that this result has warned of."""
        return set()

    @cached_property
    def _cov(self) -> Floats:
        request = f"The covariance of {len(self._names):,} quantities"
        with memory_for(2 * len(self._names) ** 2, request, "Ask for fewer; bse does not need it."):
            return self._covariance.matrix(self._estimate)

    @cached_property
    def _errors(self) -> StandardErrors:
        return self._errors_of(self._estimate)

    @property
    def _value(self) -> Floats:
        return self._estimate.value

    @property
    def _p_values(self) -> Floats:
        return self._errors.p_values(self._ratios)

    @property
    def _statistic(self) -> str:
        return "t" if self.use_t else "z"

    @property
    def _std_errs(self) -> Floats:
        warn_once(self._covariance_notes, self._said)
        if self._is_about_theta:
            return self._errors.std_errs
        return np.sqrt(self._covariance.variances(self._estimate))  # without preparing intervals

    @property
    def _df(self) -> float:
        """The degrees of freedom, before any allowance for skewness."""
        if self._is_about_theta and self.cov_type == "nonrobust":
            return self._covariance.df_resid
        return self._covariance.degrees_of_freedom

    @property
    @abstractmethod
    def _is_about_theta(self) -> bool:
        """Whether every quantity is a parameter, or a function of the parameters alone."""

    def _errors_of(self, estimate: Estimate) -> StandardErrors:
        """The standard errors of `estimate`, with their degrees of freedom.

        Theta gets no allowance for skewness: the one-step has its own, and least squares has HC3.
        """
        if not self._is_about_theta:
            usual = self._covariance.standard_errors(estimate)
            return allowing_for_few_events(usual, estimate, self._covariance)
        std_errs = np.sqrt(self._covariance.variances(estimate))
        return StandardErrors(std_errs, limited_df(estimate, self._df))

    def _forced(self, df: Floats, use_t: bool | None) -> Floats:
        """The degrees of freedom, if the user insists on t or on the normal distribution."""
        if use_t is None or use_t == self.use_t:
            return df
        return np.full_like(df, self._covariance.df_resid if use_t else np.inf)

    @property
    def _ratios(self) -> Floats:
        return intervals.t_ratios(self._estimate.value, self._std_errs)

    def _influence_values(self) -> Floats:
        estimate = self._estimate
        request = f"The influence of {estimate.nobs:,} rows on {len(self._names):,} quantities"
        with memory_for(estimate.nobs * len(self._names), request, "Ask for fewer at a time."):
            values = np.empty((estimate.nobs, len(self._names)))
        for block in blocks(*values.shape):
            values[block] = estimate.influence.rows(block, "raw")
        values[:, np.isnan(estimate.value)] = np.nan
        return values

    def _limits(self, alpha: float, simultaneous: bool = False) -> Floats:
        warn_once(self._covariance_notes, self._said)
        if simultaneous:
            request = f"A simultaneous band over {len(self._names):,} quantities"
            # The band holds the covariance, the correlation matrix, its eigenvectors and its root.
            numbers = len(self._names) ** 2 + 3 * int(np.sum(self._std_errs > 0)) ** 2
            with memory_for(numbers, request, "Use a coarser grid, or fewer groups."):
                alpha = intervals.pointwise_alpha(self._cov, alpha)
        columns = self._errors.columns(self._estimate.value, alpha)
        return np.column_stack([columns["ci_lower"], columns["ci_upper"]])

    def _contrast(self, constraints: Any) -> tuple[Estimate, Floats]:
        """The estimate of R @ params, and its null value.

        It gets its own influence values, since R cov R' would lose digits to cancellation.
        """
        matrix, null = hypotheses.linear_constraints(constraints, self._names)
        value = self._estimate.value
        if matrix[:, np.isnan(value)].any():
            raise ValueError(
                "The constraint involves an estimate that is unavailable; see summary()."
            )
        contrast = self._combination(matrix @ np.nan_to_num(value), matrix)
        warn_once(self._covariance.notes_on(contrast, _constraint_names(len(null))), self._said)
        return contrast, null

    def _combination(self, value: Floats, matrix: Floats) -> Estimate:
        combination = self._estimate.mapped(value, matrix)
        return made_from(combination, self._estimate, matrix, Relation.LINEAR)

    def _position(self, key: Any) -> int:
        if isinstance(key, int | np.integer) and -len(self._names) <= key < len(self._names):
            return int(key)
        if key not in self._names:
            raise unknown_name(key, self._names)
        return self._names.index(key)


def _constraint_names(count: int) -> list[str]:
    """As statsmodels prints them."""
    return [f"c{k}" for k in range(count)]


register_with_stargazer(EstimateTable)
