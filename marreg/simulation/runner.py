"""Repeat an analysis on generated data, and measure its bias, error and coverage."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from marreg._notes import Note, warn_of
from marreg._parallel import Outcome, replicate
from marreg.exceptions import InferenceWarning
from marreg.inference.intervals import check_alpha
from marreg.report import numbers
from marreg.report.layout import Grid
from marreg.report.summary import Summary

_COLUMNS = ["estimate", "std_err", "ci_lower", "ci_upper"]
_Run = dict[tuple[Hashable, ...], Sequence[float]]


class MonteCarloResults:
    """The runs of a study, as `monte_carlo` returns them.

    Attributes
    ----------
    estimates, std_errs, ci_lower, ci_upper : DataFrame
        A row for each run and a column for each quantity; NaN where the run failed or the
        quantity was unavailable.
    truth : Series
        The true value of each quantity.
    reps, n_failed : int
        The number of runs, and of those that failed.
    failures, warnings : dict
        The number of runs that failed, by reason, and that gave each class of marreg's warnings.
    """

    def __init__(self, outcomes: list[Outcome[_Run]], truth: Any) -> None:
        self.reps = len(outcomes)
        self.failures = dict(Counter(one.failure for one in outcomes if one.failure).most_common())
        self.warnings = dict(
            Counter(name for one in outcomes for name in one.warnings).most_common()
        )
        self.n_failed = sum(self.failures.values())
        if self.n_failed == self.reps:
            raise ValueError(f"Every run failed, most often with {next(iter(self.failures))}")
        runs = [outcome.value or {} for outcome in outcomes]
        keys = list(dict.fromkeys(key for run in runs for key in run))
        absent = [np.nan] * len(_COLUMNS)
        values = np.array(
            [[run.get(key, absent) for key in keys] for run in runs], dtype=np.float64
        )
        self.truth = pd.Series([_true_value(key, truth) for key in keys], _index(keys))
        self.estimates, self.std_errs, self.ci_lower, self.ci_upper = (
            pd.DataFrame(layer, columns=self.truth.index) for layer in values.transpose(2, 0, 1)
        )
        warn_of(self._failure_notes())

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate bias, mean squared error and coverage.

        Returns
        -------
        DataFrame
            A row for each quantity: ``truth``; ``bias``, ``mse`` and ``coverage``, each with its
            Monte Carlo standard error (``bias_mcse`` and so on); the estimates' ``std_dev`` and
            ``mean_std_err``; and the number of runs that ``failed``.
        """
        errors = self.estimates - self.truth
        covered = (self.ci_lower <= self.truth) & (self.ci_upper >= self.truth)
        columns = {"truth": self.truth}
        for name, values in (
            ("bias", errors),
            ("mse", errors**2),
            ("coverage", covered.astype(float).where(self.ci_lower.notna())),
        ):
            columns[name], columns[f"{name}_mcse"] = values.mean(), values.sem()
        columns["std_dev"], columns["mean_std_err"] = self.estimates.std(), self.std_errs.mean()
        return pd.DataFrame({**columns, "failed": self.estimates.isna().sum()})

    def summary(self) -> Summary:
        """Report bias, mean squared error and coverage, and the runs that failed or warned.

        Returns
        -------
        Summary
            The report. It prints as text, and converts to HTML, LaTeX and CSV.
        """
        rows = []
        for key, row in self.summary_frame().iterrows():
            name = ", ".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key)
            measures = [numbers.significant(row[c]) for c in ("bias", "mse")]
            mc_errors = [f"({row[f'{c}_mcse']:.2g})" for c in ("bias", "mse")]
            coverage = [
                numbers.probability(row["coverage"]),
                f"({numbers.probability(row['coverage_mcse'])})",
            ]
            rows.append(
                [
                    name,
                    measures[0],
                    mc_errors[0],
                    measures[1],
                    mc_errors[1],
                    *coverage,
                    f"{row['failed']:.0f}",
                ]
            )
        notes = [note.text for note in self._failure_notes()]
        notes += [f"{count:,} runs gave a {name}." for name, count in self.warnings.items()]
        return Summary(
            "Monte Carlo Results",
            [("Runs", f"{self.reps:,}"), ("Failed", f"{self.n_failed:,}")],
            [Grid(["", "bias", "", "mse", "", "coverage", "", "failed"], rows)],
            [*notes, "Monte Carlo standard errors are in brackets."],
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _failure_notes(self) -> list[Note]:
        notes = []
        if self.failures:
            reason = next(iter(self.failures))
            notes.append(
                f"{self.n_failed:,} of {self.reps:,} runs failed, most often with {reason}"
            )
        if self.estimates.isna().sum().max() > self.n_failed:
            notes.append("Some quantities were unavailable in some runs; see the column 'failed'.")
        return [Note(text, InferenceWarning) for text in notes]


def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    analyse: Callable[[Any], Any],
    truth: float | Mapping[Any, float],
    *,
    reps: int = 1000,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int | None = None,
) -> MonteCarloResults:
    """Run ``analyse(generate(rng))`` many times.

    Parameters
    ----------
    generate : callable
        Draws one data set from the NumPy Generator that it is given.
    analyse : callable
        Returns results with ``params``, ``bse`` and ``conf_int`` (marreg's or statsmodels'), a
        table such as ``comparison()`` gives, or a dict of these. A ValueError or ArithmeticError
        counts as a failed run.
    truth : float or dict
        The true values, by the name of a quantity or by a key of that dict.
    reps : int, default 1000
        The number of runs.
    alpha : float, default 0.05
        One minus the level of the intervals.
    rng : int or numpy.random.Generator, optional
        For one seed, the numbers agree to rounding whatever the number of workers.
    n_jobs : int, optional
        The number of workers, as in joblib; -1 uses every core.

    Returns
    -------
    MonteCarloResults
        Every run's estimates and intervals, with ``summary()`` and ``summary_frame()``.

    Examples
    --------
    >>> from marreg.simulation import PaperDesign
    >>> design = PaperDesign("linear", n=200)
    >>> analyse = lambda data: design.model(data).fit().functional("y")
    >>> study = monte_carlo(design.generate, analyse, design.truth, reps=50, rng=0)
    >>> study.n_failed
    0
    """
    check_alpha(alpha)
    return MonteCarloResults(
        replicate(_Replication(generate, analyse, truth, alpha), reps, rng, n_jobs, "simulation"),
        truth,
    )


@dataclass(frozen=True)
class _Replication:
    generate: Callable[[np.random.Generator], Any]
    analyse: Callable[[Any], Any]
    truth: Any
    alpha: float

    def __call__(self, rng: np.random.Generator) -> _Run:
        run = _flattened(self.analyse(self.generate(rng)), self.alpha)
        for key in run:  # before thousands of runs are spent
            _true_value(key, self.truth)
        return run


def _flattened(result: Any, alpha: float) -> _Run:
    if isinstance(result, Mapping):
        return {
            (*_as_tuple(label), *key): row
            for label, part in result.items()
            for key, row in _flattened(part, alpha).items()
        }
    if isinstance(result, pd.DataFrame) and "estimate" in result:
        names, values = result.index, result.reindex(columns=_COLUMNS).to_numpy()
    elif hasattr(result, "conf_int"):
        params = result.params
        names = getattr(params, "index", range(len(params)))
        values = np.column_stack([params, result.bse, result.conf_int(alpha)])
    else:
        raise TypeError(
            "analyse must return a results object, a table with a column 'estimate', or a dict "
            f"of these; got {type(result).__name__}."
        )
    return dict(zip(map(_as_tuple, names), values.tolist(), strict=True))


def _as_tuple(key: Any) -> tuple[Hashable, ...]:
    return key if isinstance(key, tuple) else (key,)


def _true_value(key: tuple[Hashable, ...], truth: Any) -> float:
    if np.isscalar(truth):
        return float(np.asarray(truth))
    known = dict(truth)
    for candidate in (key, *reversed(key)):
        if candidate in known:
            return float(known[candidate])
    raise TypeError(
        f"truth has no value for {key}; it has {list(known)}. Name the quantities alike."
    )


def _index(keys: list[tuple[Hashable, ...]]) -> pd.Index:
    depth = max(map(len, keys))
    if depth == 1:
        return pd.Index([key[0] for key in keys])
    return pd.MultiIndex.from_tuples([key + ("",) * (depth - len(key)) for key in keys])
