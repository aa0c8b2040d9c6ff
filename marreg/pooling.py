"""Results from imputed copies of the data, combined by Rubin's rules."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from marreg._notes import Note, collected_warnings, warn_of, warn_once
from marreg._poolable import Poolable, analysis_facts, labelled_of, notes_of, require_one_analysis
from marreg._results_base import EstimateTable
from marreg._typing import Floats
from marreg.exceptions import DataWarning, UnavailableError
from marreg.inference import hypotheses, intervals
from marreg.inference.covariance import limited_df
from marreg.inference.influence import Estimate
from marreg.inference.multiple_imputation import Combined, combined, joint_covariance
from marreg.inference.ratios import to_log_scale
from marreg.inference.share_intervals import ShareErrors
from marreg.inputs.requests.deltas import read_deltas
from marreg.inputs.specification.plausible_values import PlausibleValues
from marreg.quantities.cautions import shift_caution
from marreg.quantities.fitted_model import LabelledQuantity, SampledUnits
from marreg.quantities.fixed_effects import (
    fixed_effect_terms,
    other_than_fixed_effects,
    without_fixed_effects,
)
from marreg.quantities.regression_quantity import counted_units
from marreg.quantities.sensitivity import SensitivityTable, shifted_estimates, tabulated
from marreg.report import functional_plots as plots
from marreg.report.grid_plot import grid_column, grid_figure
from marreg.report.pooled_summary import pooled_summary
from marreg.report.small_samples import few_events_notes
from marreg.report.stargazer_support import TableLabels
from marreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IDENTICAL = Note(
    "Every copy gives the same estimates, so the imputations add nothing to the standard errors. "
    "Check that each result comes from its own imputed copy of the data.",
    DataWarning,
)


class PooledResults(EstimateTable):
    """The results of multiple imputation, combined by Rubin's rules, as `marreg.pool` returns them.

    The estimates are the means of the copies' estimates, or geometric means for ratios from
    ``contrast``. Their standard errors come from the variance within and between the imputed copies
    of the data. Members are labelled as in the results that were pooled.
    """

    _SHOWN = (*EstimateTable._SHOWN, "df")

    def __init__(self, results: Sequence[Poolable], scores: PlausibleValues) -> None:
        self._results, self._first, self._scores = results, results[0], scores
        self._values = np.array([each._estimate.value for each in results])
        self._names, ratios = self._labelled.names, self._labelled.ratios
        self._is_ratio = np.zeros(len(self._names), bool) if ratios is None else ratios
        self._pooled = combined(self._values, [each._errors for each in results], self._is_ratio)
        self._notes = [_IDENTICAL] if (self._values == self._values[0]).all() else []
        self._notes += scores.notes
        self._said = {note for each in results for note in each._said}
        self.model = TableLabels(
            scores.renamed(self._first.model.endog_names, 0), list(self._names)
        )

    @property
    def nobs(self) -> int:
        """The number of rows. If a regression's `where` varies between the copies, the fewest."""
        return len(self._counted[0].table)

    @property
    def df(self) -> Any:
        """Barnard and Rubin's degrees of freedom, one for each estimate."""
        return self._vector(self._pooled.df)

    @property
    def frac_miss_info(self) -> Any:
        """Rubin's fraction of missing information, one for each estimate."""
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
        contrasts, null = self._contrasts(r_matrix)
        pooled = self._one_by_one(contrasts)
        return hypotheses.t_test(pooled.value, pooled.errors, null, pooled.df)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> ContrastResults:
        """Test linear constraints jointly, by the D1 statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Strings in the estimates' names, a matrix R, or (R, q) for ``R @ params = q``.
        scalar : bool, default True
            Accepted as in statsmodels. The statistic is a float either way.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, with ``statistic``, ``pvalue``, ``df_num`` and ``df_denom``.

        Notes
        -----
        The test is that of ``D1`` in R's mice. It assumes that every constraint has about the same
        fraction of missing information. A single constraint gets the p-value of `t_test`.

        References
        ----------
        Li, Raghunathan and Rubin (1991), *Journal of the American Statistical Association* 86,
        1065-1073. Reiter (2007), *Biometrika* 94, 502-508.
        """
        hypotheses.require_consistent(*hypotheses.linear_constraints(r_matrix, self._names))
        contrasts, null = self._contrasts(r_matrix)
        values = np.array([contrast.value for contrast in contrasts])
        pooled = self._one_by_one(contrasts)
        hypotheses.warn_of_few_events(pooled.errors)
        if len(null) == 1:
            cov, df = pooled.std_errs[:, None] ** 2, float(pooled.df[0])
        else:
            pairs = list(zip(self._results, contrasts, strict=True))
            within = np.mean([each._covariance.matrix(c) for each, c in pairs], axis=0)
            inverse = float(np.mean([1 / limited_df(c, each._df).min() for each, c in pairs]))
            cov, df = joint_covariance(values, within, 1 / inverse if inverse else np.inf)
        design = self._first._covariance.design
        return hypotheses.wald_test(values.mean(axis=0), cov, null, df, design)

    def sensitivity(
        self, deltas: Any, alpha: float = 0.05, *, null: float | None = None
    ) -> SensitivityTable:
        """Shift the missing responses of every copy by delta, and pool again.

        Parameters
        ----------
        deltas : float, list, dict or Series
            As in `FunctionalResults.sensitivity`. Conditions are read in each copy.
        alpha : float, default 0.05
            One minus the level of the intervals.
        null : float, optional
            The value against which the tipping point is sought: by default 0, or 1 for a ratio.

        Returns
        -------
        SensitivityTable
            The pooled estimates and intervals by delta, with their ``tipping_point``.

        Notes
        -----
        The imputed covariates stay as they were drawn.
        """
        if not self._labelled.estimators:
            raise UnavailableError(
                "sensitivity() shifts the missing responses, and theta comes from the complete "
                "cases. Pool functionals instead, as in pool([res.mean() for res in fits])."
            )
        kept, main = other_than_fixed_effects(self._labelled), without_fixed_effects(self._labelled)
        copies = [without_fixed_effects(labelled_of(each)) for each in self._results]
        given = [read_deltas(deltas, copy.units.table) for copy in copies]
        shifted = list(map(shifted_estimates, copies, given))
        notes = dict.fromkeys([*given[0].notes, *filter(None, map(shift_caution, copies))])

        def columns_at(*point: float) -> dict[str, Floats]:
            estimates = [estimate_at(*point) for estimate_at in shifted]
            notes.update(dict.fromkeys(note for each in estimates for note in each.notes))
            errors = [c.standard_errors(each) for c, each in zip(copies, estimates, strict=True)]
            values = np.array([each.value for each in estimates])
            pooled = combined(values, errors, self._is_ratio[kept])
            return pooled.errors.columns(pooled.estimate, alpha)

        table = tabulated(columns_at, main, given[0], null)
        warn_once(notes, self._said)
        return table

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> "Figure":
        """Plot the pooled estimates with their intervals.

        Grids, distribution functions and quantiles are drawn as curves, as in
        `FunctionalResults.plot`. Other estimates get a row each.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        labelled = without_fixed_effects(self._labelled)
        table = self.summary_frame(alpha).loc[labelled.names]
        if (column := grid_column(labelled)) is not None:
            return grid_figure(table, labelled, column, alpha, ax)
        if labelled.axis is not None:
            band = self._limits(intervals.pointwise_alpha(np.asarray(self.cov_params()), alpha))
            return plots.curve_figure(self._value, band, labelled, alpha, ax)
        return plots.group_figure(table, labelled, alpha, ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the pooled estimates, the missing information and the copies' own warnings.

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
        facts = list(analysis_facts(self._first, self._scores, 0, self._counted[0]).items())
        notes, errors = list(self._notes), self._pooled.errors
        if (most := len(self._counted[-1].table)) > self.nobs:
            text = f"The copies have {self.nobs:,} to {most:,} rows; the smallest is counted above."
            notes.append(Note(text))
        if isinstance(errors, ShareErrors):
            notes += few_events_notes(errors.table, self._names)
        terms = fixed_effect_terms(self._labelled)
        return pooled_summary(self.summary_frame(alpha), terms, facts, notes, carried, alpha)

    @property
    def _counted(self) -> list[SampledUnits]:
        """The units of each copy, the fewest first."""
        units = (counted_units(labelled_of(each)) for each in self._results)
        return sorted(units, key=lambda each: len(each.table))

    @property
    def _labelled(self) -> LabelledQuantity:
        """The first copy's quantity, under the common name of any plausible values."""
        first = labelled_of(self._first)
        labels = [(self._scores.renamed(kind, 0), rows) for kind, rows in first.labels]
        return replace(first, labels=labels)

    def _contrasts(self, constraints: Any) -> tuple[list[Estimate], Floats]:
        """The contrasts in each copy, whose own names may be those of its plausible value."""
        matrix, null = hypotheses.linear_constraints(constraints, self._names)
        return [each._contrast(matrix)[0] for each in self._results], null

    def _one_by_one(self, contrasts: Sequence[Estimate]) -> Combined:
        errors = [each._errors_of(c) for each, c in zip(self._results, contrasts, strict=True)]
        return combined(np.array([each.value for each in contrasts]), errors, np.array(False))

    @property
    def _value(self) -> Floats:
        return self._pooled.estimate

    @property
    def _std_errs(self) -> Floats:
        return self._pooled.errors.std_errs

    @property
    def _ratios(self) -> Floats:
        return intervals.t_ratios(self._pooled.value, self._pooled.std_errs)

    @property
    def _p_values(self) -> Floats:
        return self._pooled.errors.p_values(self._ratios)

    def _limits(self, alpha: float) -> Floats:
        columns = self._pooled.errors.columns(self._value, alpha)
        return np.column_stack([columns["ci_lower"], columns["ci_upper"]])

    @property
    def _further_columns(self) -> dict[str, Floats]:
        return {"df": self._pooled.df, "frac_miss_info": self._pooled.missing_information}

    @property
    def _is_labelled(self) -> bool:
        return self._first._is_labelled


def pool(results: Iterable[Poolable]) -> PooledResults:
    """Combine the results of one analysis on multiply imputed data, by Rubin's rules.

    Use it where covariates are missing too. Impute them, for instance with statsmodels'
    ``MICEData``, and run the same analysis on each copy. It also combines the analyses of a
    score's plausible values, which are in numbered columns such as ``pv1`` and ``pv2``.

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
    with collected_warnings() as about_theta:
        pooled = PooledResults(copies, require_one_analysis(copies))
    # The copies word the same caution differently, and the summary lists every wording.
    warn_of({(type(note), note.category): note for note in about_theta}.values())
    warn_of(pooled._notes)
    return pooled
