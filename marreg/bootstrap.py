"""Intervals from the bootstrap."""

from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from marreg._messages import check_choice
from marreg._notes import Note, warn_once
from marreg._typing import Floats
from marreg.exceptions import InferenceWarning
from marreg.inference.covariance import is_rounding
from marreg.inference.intervals import check_alpha
from marreg.inference.ratios import from_log_scale, to_log_scale
from marreg.inference.share_intervals import ShareErrors
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import evaluate
from marreg.quantities.resampling import Replicates
from marreg.report import numbers, regression_summary
from marreg.report.functional_summary import functional_facts
from marreg.report.layout import Grid
from marreg.report.summary import Summary

IntervalMethod: TypeAlias = Literal["studentized", "equal-tailed", "percentile"]

_NOT_REGULAR = Note(
    "The adaptive estimator is not regular (its distribution changes abruptly as the model goes "
    'wrong), so its bootstrap intervals have no guarantee. Bootstrap estimator="balanced" instead.',
    InferenceWarning,
)
_UNBOUNDED = Note(
    "Too many resamples have a standard error of 0, so the studentized interval is unbounded. "
    'Use method="percentile".',
    InferenceWarning,
)
_FEW_EVENTS = Note(
    "Resampling cannot draw events that the sample lacks, so an estimate that rests on few events "
    "keeps the interval that conf_int() gives it without the bootstrap.",
    InferenceWarning,
)


class BootstrapResults:
    """The replicates and intervals that `marreg.FunctionalResults.bootstrap` returns.

    Attributes
    ----------
    params : Series
        The original estimates.
    bse : Series
        The standard deviations of their replicates.
    replicates : DataFrame
        A row for each resample that worked.
    reps, n_failed : int
        The number of resamples, and of those that failed.
    failures : dict
        The number of failed resamples, by reason.
    """

    def __init__(
        self, labelled: LabelledQuantity, values: Floats, std_errs: Floats, replicates: Replicates
    ) -> None:
        self.params = pd.Series(values, labelled.names, copy=True)
        self.replicates = pd.DataFrame(replicates.values, columns=labelled.names, copy=True)
        self.bse = self.replicates.std()
        self.failures, self.n_failed = dict(replicates.failures), sum(replicates.failures.values())
        self.reps = len(self.replicates) + self.n_failed
        self._values, self._std_errs, self._replicates = values, std_errs, replicates
        self._on_log_scale = (
            np.zeros(len(values), bool) if labelled.ratios is None else labelled.ratios
        )
        errors = labelled.standard_errors(evaluate(labelled.quantity)[0])
        is_rare = isinstance(errors, ShareErrors) and errors.has_few_events.any()
        self._few_events = errors if isinstance(errors, ShareErrors) and is_rare else None
        self._facts = functional_facts(labelled)
        unit, over_visits = labelled.covariance.design.unit, labelled.units.n_visits is not None
        self._units = "subjects" if over_visits and unit == "rows" else unit
        self._notes = self._failure_notes()
        if "adaptive" in labelled.estimators:
            self._notes.append(_NOT_REGULAR)
        if is_rare:
            self._notes.append(_FEW_EVENTS)
        self._said: set[Note] = set()
        warn_once(self._notes, self._said)

    def conf_int(self, alpha: float = 0.05, method: IntervalMethod = "studentized") -> pd.DataFrame:
        """Compute bootstrap confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        method : {"studentized", "equal-tailed", "percentile"}, default "studentized"
            ``"studentized"`` is the symmetric bootstrap-t interval, from the absolute t statistics
            of the resamples. ``"equal-tailed"`` takes a critical value from each tail of the t
            statistics, which follows skewness but covers less reliably. ``"percentile"`` takes the
            quantiles of the replicates.

        Returns
        -------
        DataFrame
            A row for each quantity, with the limits in columns 0 and 1.
        """
        limits, notes = self._limits(alpha, method)
        warn_once(notes, self._said)
        return pd.DataFrame(limits, self.params.index)

    def summary(self, alpha: float = 0.05, method: IntervalMethod = "studentized") -> Summary:
        """Report the estimates, their bootstrap intervals and any failed resamples.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        method : {"studentized", "equal-tailed", "percentile"}, default "studentized"
            The kind of interval, as in `conf_int`.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        limits, notes = self._limits(alpha, method)
        rows = [
            [name, *(numbers.significant(number, std_err) for number in (value, std_err, *ends))]
            for name, value, std_err, ends in zip(
                self.params.index, self._values, self.bse, limits, strict=True
            )
        ]
        facts = [
            *self._facts,
            ("Resampled", self._units),
            ("Resamples", f"{self.reps:,}"),
            ("Failed", f"{self.n_failed:,}"),
            ("Interval", method),
        ]
        grid = Grid(
            ["", "estimate", "boot std err", *regression_summary.limit_headers(alpha)], rows
        )
        return Summary(
            "MAR Bootstrap Results", facts, [grid], [n.text for n in self._notes + notes]
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _limits(self, alpha: float, method: str) -> tuple[Floats, list[Note]]:
        limits, notes = self._from_resamples(alpha, method)
        if self._few_events is not None:
            limits = self._few_events.mended(limits.T, alpha).T
        if np.isfinite(limits).all():
            notes = [note for note in notes if note is not _UNBOUNDED]
        return limits, notes

    def _from_resamples(self, alpha: float, method: str) -> tuple[Floats, list[Note]]:
        check_alpha(alpha)
        check_choice(
            "method",
            method := str(method).replace("studentised", "studentized"),
            get_args(IntervalMethod),
        )
        values, std_errs = to_log_scale(self._values, self._std_errs, self._on_log_scale)
        draws, errors = to_log_scale(
            self._replicates.values, self._replicates.std_errs, self._on_log_scale
        )
        notes = []
        # The order statistics that make the level exact when (resamples + 1) alpha / 2 is whole.
        tail = int((len(draws) + 1) * (alpha if method == "studentized" else alpha / 2) + 1e-9)
        if tail == 0:
            text = f"Too few resamples for alpha={alpha:g}: use {2 / alpha:.0f} or more."
            notes.append(Note(text, InferenceWarning))
        ends = [max(tail, 1) - 1, -max(tail, 1)]
        if method == "percentile":
            return np.sort(self._replicates.values, axis=0)[ends].T, notes
        with np.errstate(
            divide="ignore", invalid="ignore"
        ):  # a change over a standard error of 0 is infinite
            ratios = np.where(is_rounding(draws - values, values), 0.0, (draws - values) / errors)
        if method == "studentized":
            critical = np.outer([1, -1], np.sort(np.abs(ratios), axis=0)[ends[1]])
        else:
            critical = np.sort(ratios, axis=0)[ends[::-1]]
        if np.isinf(critical).any():
            notes.append(_UNBOUNDED)
        with np.errstate(invalid="ignore"):
            return from_log_scale(values - critical * std_errs, self._on_log_scale).T, notes

    def _failure_notes(self) -> list[Note]:
        if not self.failures:
            return []
        text = (
            f"{self.n_failed:,} of {self.reps:,} resamples failed and are left out, most often "
            f"with {next(iter(self.failures))}"
        )
        return [Note(text, InferenceWarning)]
