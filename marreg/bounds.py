"""What the data say about a mean or an effect if responses may be missing for any reason."""

from typing import Any

import numpy as np
import pandas as pd

from marreg._notes import Note, warn_of
from marreg._typing import Floats
from marreg.estimators.partial_identification import response_rates
from marreg.exceptions import InferenceWarning
from marreg.inference.identified_set import imbens_manski_interval
from marreg.quantities.bounded import bounded
from marreg.quantities.fitted_model import LabelledQuantity
from marreg.quantities.recipe import FOR_CHECKS, evaluate
from marreg.report import numbers
from marreg.report.layout import Grid
from marreg.report.regression_summary import sample_facts
from marreg.report.summary import Summary

_ASSUMPTIONS = {
    "manski": (
        "Manski's bounds put every missing value at its lowest or its highest possible value: "
        "{limits}. They assume nothing else, and do not use the regression."
    ),
    "lee": (
        "Lee's bounds are for the effect on those who would respond in either arm. They assume "
        "that the arms were randomised, and that the treatment affects attrition in the same "
        "direction for everyone (monotonicity). They do not use the regression."
    ),
}
_INTERVAL = (
    "The interval is Imbens and Manski's. It covers the true value, wherever between the bounds "
    "that lies."
)
_ONE_UNIT = Note(
    "A group has fewer than two responses or clusters, so its bounds have no standard errors.",
    InferenceWarning,
)
_NO_SPREAD = Note(
    "Both bounds of a quantity have a standard error of 0, as when all its responses are alike, so "
    "its interval shows no sampling error.",
    InferenceWarning,
)
_MOST_GROUPS = 24  # whose response rates are printed


class BoundsResults:
    """What `FunctionalResults.bounds` returns: the range of values that the data allow."""

    def __init__(self, labelled: LabelledQuantity, method: str, limits: Any) -> None:
        # Trimming moves in steps, so replicate weights act through the influence values.
        (estimate,) = evaluate(bounded(labelled, method, limits), scenario=FOR_CHECKS)
        errors, units = labelled.covariance.standard_errors(estimate), labelled.units
        self._names, self._ends = labelled.names, estimate.value.reshape(-1, 2)
        self._std_errs, self._df = errors.std_errs.reshape(-1, 2), errors.df.reshape(-1, 2)
        self._title = f"{method.capitalize()} Bounds"
        self._facts = [
            ("Dep. Variable", units.response_name),
            ("Covariance Type", labelled.covariance.cov_type),
            *sample_facts(units),
        ]
        self._rates = _rates(labelled)
        ends = [f"{end} bound of {name}" for name in self._names for end in ("lower", "upper")]
        notes = [*estimate.notes, *labelled.covariance.notes_on(estimate, ends)]
        if np.isnan(self._std_errs).any():
            notes.append(_ONE_UNIT)
        if (self._std_errs == 0).all(axis=1).any():
            notes.append(_NO_SPREAD)
        warn_of(notes)
        stated = (
            "0 or 1" if limits is None else "{:g} or {:g}, and 0 or 1 in a share".format(*limits)
        )
        self._notes = [note.text for note in (*notes, *labelled.covariance.design.notes)]
        self._notes += [_ASSUMPTIONS[method].format(limits=stated), _INTERVAL]

    @property
    def lower(self) -> Any:
        """The lower bound: a float for one quantity, a Series for several."""
        return self._float_or_series(self._ends[:, 0])

    @property
    def upper(self) -> Any:
        """The upper bound: a float for one quantity, a Series for several."""
        return self._float_or_series(self._ends[:, 1])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute Imbens and Manski's interval for the true value.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each quantity, with the limits in columns 0 and 1.
        """
        limits = imbens_manski_interval(self._ends, self._std_errs, self._df, alpha)
        return pd.DataFrame(limits, self._names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the bounds.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each quantity, with the columns ``lower``, ``upper``, ``std_err_lower``,
            ``std_err_upper``, ``ci_lower`` and ``ci_upper``.
        """
        columns = ["lower", "upper", "std_err_lower", "std_err_upper", "ci_lower", "ci_upper"]
        values = np.hstack([self._ends, self._std_errs, self.conf_int(alpha)])
        return pd.DataFrame(values, self._names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Report the bounds, the response rates and what is assumed.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        rows = []
        for name, low, high, low_err, high_err, *interval in self.summary_frame(alpha).itertuples():
            shown = [(low, low_err), (low_err,), (high, high_err), (high_err,)]
            shown += zip(interval, (low_err, high_err), strict=True)
            rows.append([name, *(numbers.significant(*each) for each in shown)])
        level = f"{100 * (1 - alpha):g}%"
        header = ["", "lower", "std err", "upper", "std err", f"[{level}", "interval]"]
        grids = [Grid(header, rows)]
        if 1 < len(self._rates) <= _MOST_GROUPS:
            grids.append(Grid(["", "rows", "responses", "response rate"], self._rates))
        return Summary(self._title, self._facts, grids, list(self._notes))

    def __repr__(self) -> str:
        table = self.summary_frame()[["lower", "upper", "ci_lower", "ci_upper"]]
        return f"{type(self).__name__}; see summary()\n{table}"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _float_or_series(self, values: Floats) -> Any:
        return float(values[0]) if len(values) == 1 else pd.Series(values, self._names, copy=True)


def _rates(labelled: LabelledQuantity) -> list[list[str]]:
    """A line of the summary for each group."""
    lines: dict[tuple[str, ...], None] = {}
    for leaf in labelled.quantity.leaves:
        group = leaf.population
        figures = group.rows.counts, group.respondents.counts, response_rates(group)
        for label, rows, responses, rate in zip(leaf.labels, *figures, strict=True):
            lines[label or "all rows", f"{rows:,}", f"{responses:,}", f"{rate:.1%}"] = None
    return list(map(list, lines))
