"""Estimates of E h(X, Y) and of whatever is made from them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._notes import warn_of
from marreg._results_base import ResultsBase
from marreg._typing import Floats
from marreg.bootstrap import BootstrapResults
from marreg.exceptions import UnavailableError
from marreg.inference.delta import delta_method
from marreg.inputs.formulas.scope import Scope
from marreg.inputs.grids import read_grid
from marreg.inputs.transform_argument import read_transform
from marreg.quantities.comparison import Comparison
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import Stacked, Transformed, evaluate
from marreg.quantities.resampling import resample
from marreg.quantities.sensitivity import SensitivityTable, sensitivity_table
from marreg.quantities.specification_test import SpecificationTest, specification_test
from marreg.report import functional_plots as plots
from marreg.report.functional_summary import functional_summary
from marreg.report.small_samples import small_sample_notes
from marreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class _Labels:
    """What table tools read from a result's `model`."""

    endog_names: str
    exog_names: list[str]


class FunctionalResults(ResultsBase):
    """One or more quantities, each an estimate with its influence values.

    Made by ``res.functional``, ``res.mean`` and their kin, `transform` and `marreg.stack`.
    """

    def __init__(self, labelled: LabelledQuantity, *, quiet: bool = False) -> None:
        (estimate,) = evaluate(labelled.quantity)
        if np.isnan(estimate.value).all():
            raise UnavailableError(" ".join(note.text for note in estimate.notes))
        super().__init__(estimate, labelled.covariance, labelled.names)
        self._labelled = labelled
        self.model = _Labels(labelled.fitted_models[0].response_name, list(labelled.names))
        if not quiet:
            warn_of([*labelled.notes, *estimate.notes])

    @property
    def estimator(self) -> str:
        """The estimator's name; several, joined by commas, if a stack mixes them."""
        return ", ".join(self._labelled.estimators)

    @property
    def estimate(self) -> Any:
        """A float for one quantity, a Series for several."""
        return self._float_or_series(self._estimate.value)

    @property
    def std_err(self) -> Any:
        """A float for one quantity, a Series for several."""
        return self._float_or_series(self._std_errs)

    @property
    def numerical_error(self) -> Any:
        """The estimated error from approximating the double sum; 0 if it was summed exactly."""
        return self._float_or_series(self._estimate.error)

    @property
    def nobs_observed(self) -> int:
        """The number of complete cases."""
        return len(self._labelled.fitted_models[0].fit.residuals)

    @cached_property
    def influence(self) -> pd.DataFrame:
        """Rows by quantities; the estimation error is about the mean of each column."""
        index = self._labelled.fitted_models[0].spec.table.index
        return pd.DataFrame(self._influence_values(), index, self._names, copy=False)

    def comparison(self, alpha: float = 0.05) -> pd.DataFrame:
        """The same quantities by every estimator that applies.

        An unavailable estimator has NaN in its row, and its reason in ``attrs["unavailable"]``.
        """
        return self._comparison.frame(alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates, the sample, the comparison table, and what to be wary of."""
        advice = small_sample_notes(self._estimate, self._covariance, self._names)
        labelled = replace(self._labelled, notes=[*self._labelled.notes, *advice])
        return functional_summary(
            labelled, self._estimate, self.summary_frame(alpha), self._comparison, alpha
        )

    def specification_test(self) -> SpecificationTest:
        """Test that ``"full"`` and ``"aipw"`` agree, as they do if the regression model holds.

        The result has `statistic`, `pvalue` and `df`. Several quantities are tested jointly.
        Raises UnavailableError where ``"aipw"`` is not defined, as with ``at=``.
        """
        return specification_test(self._labelled)

    def transform(self, g: Any) -> "FunctionalResults":
        """A smooth function of the estimates, by the delta method.

        `g` is a function of `params`, an expression in their names, or a dict of these.

        Examples
        --------
        >>> import marreg
        >>> air = marreg.datasets.load_airquality()
        >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
        >>> moments = res.functional({"EY": "Ozone", "EY2": "Ozone**2"})
        >>> round(moments.transform("sqrt(EY2 - EY**2) / EY").estimate, 3)
        0.775
        """
        function, names = read_transform(g, self._names, self._estimate.value, Scope.of_caller())
        quantity = Transformed(self._labelled.quantity, partial(delta_method, function))
        labels = [(name, "") for name in names]
        labelled = replace(self._labelled, quantity=quantity, labels=labels, axis=None)
        result = FunctionalResults(labelled, quiet=True)
        warn_of(note for note in result._estimate.notes if note not in self._estimate.notes)
        return result

    def bootstrap(
        self, reps: int = 999, rng: Any = None, n_jobs: int | None = None
    ) -> BootstrapResults:
        """Refit everything on resampled rows, or clusters, for studentised intervals.

        Parameters
        ----------
        reps : int
            The number of resamples.
        rng : int or numpy.random.Generator, optional
            A seed gives the same numbers whatever the number of workers.
        n_jobs : int, optional
            Workers, as in joblib; -1 uses every core.
        """
        replicates = resample(self._labelled.quantity, reps, rng, n_jobs)
        return BootstrapResults(self._labelled, self._estimate.value, self._std_errs, replicates)

    def sensitivity(
        self, deltas: Any, alpha: float = 0.05, *, null: float = 0.0
    ) -> SensitivityTable:
        """The estimates if each missing response were delta above what the model imputes.

        Delta is on the scale of the formula's left side. The table's ``tipping_point`` is the
        delta nearest 0 at which `null` enters or leaves the interval.
        """
        return sensitivity_table(self._labelled, deltas, alpha, null)

    def plot(self, alpha: float = 0.05) -> "Figure":
        """The estimators side by side, the groups, or a distribution with its simultaneous band."""
        labelled = self._labelled
        if labelled.axis is not None:
            band = self._limits(alpha, simultaneous=True)
            return plots.curve_figure(self._estimate.value, band, labelled, alpha)
        kinds = {kind for kind, _ in labelled.labels}
        if len(kinds) == len(self._names) <= plots.MOST_PANELS:
            return plots.estimator_figure(self.comparison(alpha), labelled, alpha)
        return plots.group_figure(self.summary_frame(alpha), labelled, alpha)

    def plot_sensitivity(self, deltas: Any, alpha: float = 0.05, *, null: float = 0.0) -> "Figure":
        """The curve of `sensitivity`, with its interval and tipping point."""
        if len(self._names) > plots.MOST_PANELS:
            raise ValueError(
                f"At most {plots.MOST_PANELS} quantities fit in one figure. Plot fewer at a time."
            )
        given = np.union1d(read_grid(deltas, "deltas", finite=True), [0.0])
        table = self.sensitivity(
            np.union1d(given, np.linspace(given[0], given[-1], 13)), alpha, null=null
        )
        return plots.sensitivity_figure(table, self._labelled, alpha)

    @cached_property
    def _comparison(self) -> Comparison:
        comparison = Comparison.of(self._labelled)
        warn_of(note for note in comparison.notes if note not in self._estimate.notes)
        return comparison

    def _float_or_series(self, values: Floats) -> Any:
        return float(values[0]) if len(values) == 1 else self._vector(values)


def stack(*functionals: FunctionalResults) -> FunctionalResults:
    """Join results from the same rows, with their joint covariance.

    They may come from different estimators and models. A repeated name gets ``_2``, ``_3``, ...

    Examples
    --------
    >>> import marreg
    >>> air = marreg.datasets.load_airquality()
    >>> res = marreg.MARNonlinearRegression("Ozone ~ Temp + Wind", data=air).fit("ols")
    >>> list(marreg.stack(res.mean(), res.std()).params.index)
    ['mean(Ozone)', 'std(Ozone)']
    """
    if not functionals or not all(isinstance(part, FunctionalResults) for part in functionals):
        raise TypeError(
            "stack() takes results such as res.mean() as separate arguments: stack(f1, f2)."
        )
    parts = [part._labelled for part in functionals]
    fitted_models = list(
        dict.fromkeys(fitted_model for part in parts for fitted_model in part.fitted_models)
    )
    for fitted_model in fitted_models[1:]:
        fitted_models[0].require_same_sample(fitted_model)
    labelled = LabelledQuantity(
        Stacked([part.quantity for part in parts]),
        [label for part in parts for label in part.labels],
        fitted_models,
        list(dict.fromkeys(note for part in parts for note in part.notes)),
    )
    return FunctionalResults(labelled, quiet=True)
