"""The summary of a fit over visits, and its table of balance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from marreg._notes import Note
from marreg._typing import Floats, Ints
from marreg.exceptions import UnavailableError
from marreg.longitudinal.estimating.balanced_chain import BalancedLink, step_variables
from marreg.longitudinal.estimating.cohort import Cohort
from marreg.longitudinal.estimating.visit_estimators import ChainedBalancing
from marreg.longitudinal.fitted_visits import FittedVisits, VisitOptions, joined
from marreg.quantities.moments import Moment
from marreg.report import numbers
from marreg.report.balance_table import COLUMNS, BalanceTable
from marreg.report.layout import Grid
from marreg.report.regression_summary import estimate_grid, model_facts, sample_facts
from marreg.report.summary import Summary

_MIXED_MODEL = (
    "The coefficients are those of the mixed model for repeated measures (MMRM), with an "
    "unstructured covariance. They describe all subjects, and hold no earlier visit fixed."
)
_UNDER_ASSUMPTION = (
    "The coefficients are those of least squares at each visit, with the missing responses "
    "imputed under the assumption. A gap before a subject's last visit stays missing at random."
)
_NOT_BALANCED = (
    'estimator="balanced" applies to mean() and the other quantities, and not to these '
    "coefficients. For balanced coefficients, use regression()."
)


def visits_summary(
    fitted: FittedVisits, table: pd.DataFrame, cautions: list[Note], alpha: float
) -> Summary:
    last, panel = fitted.models[-1], fitted.scores.model.panel
    grid, size = estimate_grid(table, "coef", alpha), len(panel.exog_names)
    rows = []
    for visit, label in enumerate(panel.visits):
        own = zip(panel.exog_names, grid.rows[visit * size :], strict=False)
        rows += [[label], *([name, *row[1:]] for name, row in own)]
    notes = [_MIXED_MODEL if fitted.assumption is None else _UNDER_ASSUMPTION]
    if fitted.estimator == "balanced":
        notes.append(_NOT_BALANCED)
    notes += [note.text for note in (*last.notes, *cautions)]
    facts = [*model_facts(last), *sample_facts(last.units)]
    return Summary(
        "MAR Longitudinal Results", facts, [_counts(fitted), Grid(grid.header, rows)], notes
    )


def _counts(fitted: FittedVisits) -> Grid:
    model, rows = fitted.scores.model, []
    panel = model.panel
    for visit, label in enumerate(panel.visits):
        seen, gone = int(panel.seen[:, visit].sum()), int(np.sum(panel.stay <= visit))
        deviation = float(np.linalg.norm(model.root[panel.position(visit)]))
        counts = (seen, len(panel) - seen - gone, gone)
        share = f"{1 - seen / len(panel):.1%}"
        rows.append(
            [label, *(f"{count:,}" for count in counts), share, numbers.significant(deviation)]
        )
    return Grid(["", "seen", "in a gap", "dropped out", "missing", "residual sd"], rows)


class VisitBalance(BalanceTable):
    """A table for each link of the chain that leads to the chosen visits."""

    def __init__(self, fitted: FittedVisits, options: VisitOptions) -> None:
        means = fitted.quantity(
            lambda model, table: Moment.labelled(1, model, table),
            options | VisitOptions(estimator="balanced"),
        )
        frames, donor_weights, notes = {}, {}, list(means.notes)
        columns: dict[str, Floats] = {}
        for leaf in means.quantity.leaves:
            cohort = leaf.population
            assert isinstance(cohort, Cohort)
            chain, visits = ChainedBalancing(cohort), cohort.model.panel.visits
            name = joined(visits[cohort.fit.visit], cohort.setting)
            column = columns.setdefault(name, np.zeros(cohort.fit.nobs))
            column[cohort.subjects[cohort.respondents_among_rows]] = chain.donor_weights
            notes += chain.notes
            for link in chain.links:
                step = link.step
                stage = {
                    "setting": "baseline",
                    "dropout": f"staying until {visits[step.visit]}",
                    "gap": f"seen at {visits[step.visit]}",
                }[step.kind]
                for group in link.solution:
                    key = joined(
                        stage, *dict.fromkeys([cohort.labels[group.number], cohort.setting])
                    )
                    if key not in frames:
                        found = dict(_link_means(cohort, link, group.members))
                        frames[key] = pd.DataFrame(found.values(), list(found), COLUMNS)
                        donor_weights[key] = link.outgoing[group.members][
                            step.is_donor[group.members]
                        ]
        if not frames:
            raise UnavailableError("Nobody is missing at these visits, so nobody is weighted.")
        self._tabulate(fitted.models[-1], frames, donor_weights, columns, notes)


def _link_means(cohort: Cohort, link: BalancedLink, members: Ints) -> Iterator[tuple[str, Floats]]:
    """`COLUMNS` for each variable or level that varies in one group."""
    step = link.step
    weights = np.array([step.weights * step.in_target, step.weights * step.is_donor, link.outgoing])
    with np.errstate(invalid="ignore"):
        shares = weights[:, members] / weights[:, members].sum(axis=1, keepdims=True)
    for name, variable in step_variables(cohort, step).items():
        parts = {name: variable}
        if isinstance(variable, pd.Categorical):
            parts = {f"{name}={level}": 1.0 * (variable == level) for level in variable.categories}
        for label, values in parts.items():
            if np.ptp(own := values[members]) > 0:
                means = shares @ own
                with np.errstate(all="ignore"):
                    gaps = (means[1:] - means[0]) / np.sqrt(shares[0] @ (own - means[0]) ** 2)
                yield label, np.append(means, gaps)
