"""How closely the weighted respondents resemble the population, covariate by covariate."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marreg._messages import counted
from marreg._notes import Note, warn_of
from marreg._typing import Floats
from marreg.estimators.population import Population
from marreg.estimators.weights import EstimatorWeights
from marreg.quantities.fitted_model import FittedModel, Options, require_donors
from marreg.report import numbers
from marreg.report.canvas import BLUE, GREY, MOST_PANELS, ORANGE, label, panels
from marreg.report.layout import Grid
from marreg.report.regression_summary import sample_facts
from marreg.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ["target", "before", "after", "gap_before", "gap_after"]
_MOST_SHOWN = 40  # covariates of a group, in print and in the plot
_MOST_GROUPS_SHOWN = 12
_SMALL_GAP = 0.1  # by convention
_GAPS = (
    "A gap is a standardised mean difference: the respondents' mean less the target's, in the "
    "target's standard deviations."
)


class BalanceTable(Summary):
    """Covariate balance before and after weighting, as ``res.balance()`` returns it.

    It prints as a summary does, in the same formats. The *donors* are the respondents who are
    weighted, and the *target* is the population that they are to resemble.

    Attributes
    ----------
    weights : Series or DataFrame
        The balancing weight of each row, survey weight included, and 0 for a row that is no
        donor. The weights of a group add up to its size. With several settings, there is a column
        for each.
    effective_size : float or Series
        Kish's effective sample size of the donors, for each group and setting.
    largest_weight : float or Series
        For each group and setting.

    Notes
    -----
    A mean with these weights differs a little from the balanced estimate, which also lets the
    regression correct for the imbalance that is left.
    """

    def __init__(self, model: FittedModel, options: Options) -> None:
        groups, populations = model.populations(options)
        frames, columns, donor_weights, notes = {}, {}, {}, list(groups.notes)
        for setting, population in populations:
            require_donors("balanced", setting, population)
            weights = EstimatorWeights(population.with_donors, "balanced", None)
            respondents, ((_, shares),) = weights.population.respondents, weights.direct
            found = shares * respondents.per_member(weights.mass)
            column = columns[setting.label or "weight"] = np.zeros(model.fit.nobs)
            column[respondents.subset.of(np.arange(len(column)))] = found
            means = dict(_means(weights.population, found))
            values = np.array(list(means.values())).reshape(len(means), 5, population.n_groups)
            for k, (group, donors) in enumerate(
                zip(groups.labels, respondents.by_group, strict=True)
            ):
                key = ", ".join(filter(None, (group, groups.condition, setting.label)))
                frames[key] = pd.DataFrame(values[:, :, k], list(means), COLUMNS)
                donor_weights[key] = found[donors]
            notes += [*setting.notes, *weights.notes]
        self._tabulate(model, frames, donor_weights, columns, notes)

    def _tabulate(
        self,
        model: FittedModel,
        frames: dict[str, pd.DataFrame],
        donor_weights: dict[str, Floats],
        columns: dict[str, Floats],
        notes: list[Note],
    ) -> None:
        """Each table has a frame and its donors' weights. `columns` has weights for all rows."""
        sizes = {
            key: (len(own), own.sum() ** 2 / (own @ own or 1.0), own.max(initial=0.0))
            for key, own in donor_weights.items()
        }
        self._frames = {key: frame.rename_axis("covariate") for key, frame in frames.items()}
        self.weights = _squeezed(pd.DataFrame(columns, model.spec.table.index))
        figures = pd.DataFrame(sizes).T
        self.effective_size, self.largest_weight = (
            float(figures[k].iloc[0]) if len(figures) == 1 else figures[k].rename(None)
            for k in (1, 2)
        )
        by_text = {note.text: note for note in notes}
        warn_of(by_text.values())
        shown = list(frames)[:_MOST_GROUPS_SHOWN]
        texts = list(by_text)
        if len(shown) < len(frames) or max(map(len, frames.values())) > _MOST_SHOWN:
            texts.append("Not every group or covariate is shown; summary_frame() has them all.")
        grids = [_grid(key, _most_unbalanced(frames[key]), *sizes[key]) for key in shown]
        super().__init__("MAR Covariate Balance", sample_facts(model.units), grids, [*texts, _GAPS])

    def summary_frame(self) -> pd.DataFrame:
        """Give the table as a DataFrame.

        Returns
        -------
        DataFrame
            By covariate, or by group and covariate, with a row for each level of a factor. It has
            the mean in the ``target``, the donors' means ``before`` and ``after`` weighting, and
            ``gap_before`` and ``gap_after``, which are standardised mean differences, in the
            target's standard deviations.
        """
        if len(self._frames) == 1:
            return next(iter(self._frames.values())).copy()
        return pd.concat(self._frames, names=["group"])

    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the standardised mean differences before and after weighting (a Love plot).

        There is a panel for each group.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. It needs matplotlib, which the extra ``plot`` installs.
        """
        if len(self._frames) > MOST_PANELS:
            raise ValueError(f"At most {MOST_PANELS} groups fit in one figure. Select with where=.")
        frames = {key: _most_unbalanced(frame) for key, frame in self._frames.items()}
        height = 1.6 + 0.26 * max(map(len, frames.values()))
        figure, grid = panels(len(frames), 6.0 if len(frames) == 1 else 4.8, height, ax)
        # One scale for all panels, on which a negligible gap looks small.
        gaps = pd.concat(frames.values())[["gap_before", "gap_after"]].abs().to_numpy()
        reach = 1.1 * gaps.max(where=np.isfinite(gaps), initial=_SMALL_GAP)
        for axes, (key, frame) in zip(grid, frames.items(), strict=True):
            places = np.arange(len(frame))[::-1]
            axes.axvline(0, color=GREY, linewidth=0.8)
            axes.plot(frame["gap_before"], places, "o", color=ORANGE, mfc="none", label="before")
            axes.plot(frame["gap_after"], places, "o", color=BLUE, label="after weighting")
            axes.set_yticks(places, [label(name, 30) for name in frame.index])
            axes.set_xlim(-reach, reach)
            axes.locator_params("x", nbins=6)
            axes.set(title=label(key), xlabel="respondents less target, in standard deviations")
        grid[0].legend(fontsize="small")
        return figure


def _means(population: Population, balancing: Floats) -> Iterator[tuple[str, Floats]]:
    """For each covariate or level that varies: `COLUMNS` in each group, (5, G)."""
    rows, donors = population.rows, population.respondents
    target = rows.weights * population.in_target
    for name, values in _covariates(population):
        if values.min() == values.max():  # as the covariates that at= sets are
            continue
        own = values[population.respondents_among_rows]
        with np.errstate(all="ignore"):
            wanted = rows.means(target, values)
            sd = np.sqrt(rows.means(target, (values - rows.per_member(wanted)) ** 2))
            found = np.array([donors.means(each, own) for each in (donors.weights, balancing)])
            is_same = np.isclose(found, wanted, rtol=1e-12, atol=0)
            yield name, np.array([wanted, *found, *np.where(is_same, 0, (found - wanted) / sd)])


def _covariates(population: Population) -> Iterator[tuple[str, Floats]]:
    for name, values in population.variables().items():
        if isinstance(values, pd.Categorical):
            codes = population.of_rows(values.codes)
            for code, level in enumerate(values.categories):
                yield f"{name}={level}", (codes == code).astype(float)
        else:
            yield name, population.of_rows(values)
    yield "(fitted value)", population.pairs.fitted


def _most_unbalanced(frame: pd.DataFrame) -> pd.DataFrame:
    ranks = frame["gap_before"].abs().rank(method="first", ascending=False, na_option="bottom")
    return frame[ranks <= _MOST_SHOWN]


def _squeezed(frame: pd.DataFrame) -> Any:
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame


def _grid(key: str, frame: pd.DataFrame, donors: int, effective: float, largest: float) -> Grid:
    rows = [
        [name, *map(numbers.significant, row[:3]), *map(numbers.statistic, row[3:])]
        for name, *row in frame.itertuples()
    ]
    figures = (
        f"{counted(donors, 'donor')}, effective sample size {effective:,.0f}, "
        f"largest weight {numbers.significant(largest)}"
    )
    header = ["covariate", *(column.replace("_", " ") for column in COLUMNS)]
    return Grid(header, rows, f"{key}: {figures}" if key else figures)
