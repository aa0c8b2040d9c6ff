"""Tables 1 to 5 of the paper: python -m tests.studies.paper_tables"""

import pandas as pd
from scipy import stats

from marreg.simulation import PaperDesign
from tests.studies.common import Study, flagged, print_table
from tests.support import REFERENCE

REGRESSIONS = {
    "t1*x": "linear",
    "cos(t1*x)": "cosine",
    "t1*x + t2*u": "two_slopes",
    "t0 + t1*x + t2*u": "intercept",
    "t1*x + t2*u + t3*v**2": "quadratic",
}
DESIGN = ["model", "errors", "missing", "n"]
COLUMN = ["theta_method", "estimator", "h"]


def defined_cells():
    return pd.read_csv(REFERENCE / "paper_tables.csv").dropna(subset="resimulated")


def simulate(cells, run, reps, truth=None):
    """The cells of one design, with marreg's mean squared error and its Monte Carlo error."""
    model, errors, missing, n = cells.iloc[0][DESIGN]
    design = PaperDesign(REGRESSIONS[model], n, stats.t(10) if errors == "t10" else None, missing)
    columns = list(cells[COLUMN].itertuples(index=False, name=None))

    def analyse(data):
        model = design.model(data, propensity=data["pi"])
        fits = {"ols": model.fit("ols"), "fixed": model.fit("fixed")}
        estimates = [
            fits.get(method, fits["fixed"]).functional(h, estimator=estimator).estimate
            for method, estimator, h in columns
        ]
        return pd.DataFrame({"estimate": estimates}, pd.MultiIndex.from_tuples(columns))

    table = run(design.generate, analyse, truth or design.truth, reps).summary_frame().loc[columns]
    cells = cells.assign(mse=table["mse"].to_numpy(), mcse=table["mse_mcse"].to_numpy())
    gap = (cells["mse"] - cells["resimulated"]).abs()
    return cells.assign(close=gap <= 0.08 * cells["resimulated"], near=gap <= 3 * cells["mcse"])


def tables(study):
    designs = defined_cells().groupby(DESIGN, sort=False)
    cells = pd.concat([simulate(group, study.run, 2000) for _, group in designs]).sort_index()
    cells["text"] = [
        flagged(f"{c.mse:.3g} ± {c.mcse:.2g}", c.close or c.near) + f"<br>{c.paper:.3g}"
        for c in cells.itertuples()
    ]
    cells["column"] = cells["estimator"] + (", " + cells["theta_method"]).replace(", none", "")
    for number, table in cells.groupby("table"):
        print(f"\n### Table {number}: `{table['h'].iloc[0]}`\n")
        rows = [
            [f"`{model}`", "yes" if missing else "no", n, *group["text"]]
            for (model, _, missing, n), group in table.groupby(DESIGN, sort=False)
        ]
        print_table(["r", "missing", "n", *table["column"].unique()], rows)
    print(f"\nWithin 8% of the re-simulation: {cells['close'].sum()} of {len(cells)}.")
    print(f"Within 8% or three Monte Carlo errors: {(cells['close'] | cells['near']).sum()}.")
    print("\nWhere the paper is more than 10% from the re-simulation:\n")
    apart = cells[(cells["resimulated"] / cells["paper"] - 1).abs() > 0.1]
    print_table(
        ["table", "r", "missing", "n", "estimator", "paper", "re-simulation", "marreg"],
        [
            [
                *(c.table, f"`{c.model}`", "yes" if c.missing else "no", c.n, c.column),
                *(f"{value:.3g}" for value in (c.paper, c.resimulated, c.mse)),
            ]
            for c in apart.itertuples()
        ],
    )


def about_zero(study):
    """Table 4's last row, with errors taken about 0, the true value of the rows above it."""
    cells = defined_cells().query("model == 't1*x + t2*u + t3*v**2'")
    cells = simulate(cells, study.run, 2000, truth={"x*exp(x*y)": 0.0})
    rows = [
        [
            f"{c.estimator}, {c.theta_method}",
            *(c.paper, c.resimulated),
            flagged(f"{c.mse:.3g} ± {c.mcse:.2g}", c.close or c.near),
        ]
        for c in cells.itertuples()
    ]
    print_table(["estimator", "paper", "re-simulation", "marreg, about 0"], rows)


if __name__ == "__main__":
    Study(__doc__, seed=1).main(tables, about_zero)
