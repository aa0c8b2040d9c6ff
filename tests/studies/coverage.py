"""Coverage and efficiency of the functionals: python -m tests.studies.coverage"""

import numpy as np
import pandas as pd
from scipy import special, stats

from marreg.simulation import PaperDesign
from tests.studies.common import Study, coverage_cell, flagged, print_table

FUNCTIONALS = ["y", "y**2", "x*exp(x*y)", "y <= 1"]
REGRESSIONS = ["linear", "cosine"]
# Each law, its number of runs, and the functionals whose variance exists under it.
ERRORS = {
    "normal": (None, 4000, FUNCTIONALS),
    "uniform": (stats.uniform(0, 12**0.5), 2000, FUNCTIONALS),
    "gamma(9)/3": (stats.gamma(9, scale=1 / 3), 2000, FUNCTIONALS),
    "t, 5 df": (stats.t(5), 2000, ["y", "y**2", "y <= 1"]),
}


def every_estimator(study):
    rows = []
    for regression in REGRESSIONS:
        for name, (errors, reps, functionals) in ERRORS.items():
            design = PaperDesign(regression, 500, errors)

            def analyse(data, design=design, functionals=functionals):
                return design.model(data).fit().functional(functionals).comparison()

            results = study.run(design.generate, analyse, design.truth, reps)
            covered = results.summary_frame()["coverage"].drop("complete_case", level=1)
            for h in functionals:
                rows.append([regression, name, f"`{h}`", *map(coverage_cell, covered[h])])
    print_table(["design", "errors", "h", *covered["y"].index], rows)


def small_samples(study):
    rows = []
    for regression in REGRESSIONS:
        design = PaperDesign(regression, 50)

        def generate(rng, design=design):
            return design.generate(rng), rng

        def analyse(sample, design=design):
            data, rng = sample
            f = design.model(data).fit().functional(FUNCTIONALS)
            boot, tables = f.bootstrap(199, rng), {"normal": f}
            for method in ("studentized", "equal-tailed", "percentile"):
                limits = boot.conf_int(method=method).set_axis(["ci_lower", "ci_upper"], axis=1)
                tables[method] = limits.assign(estimate=f.params)
            advised = "bootstrap()" in str(f.summary())
            return {**tables, "advised": pd.DataFrame({"estimate": [advised]}, ["advised"])}

        table = study.run(generate, analyse, {**design.truth, "advised": 0}, 1000).summary_frame()
        for h in FUNCTIONALS:
            normal, default, *others = table["coverage"].xs(h, level=1)
            shown = [
                f"{normal:.3f}",
                coverage_cell(default, 0.93, 1),
                *(f"{c:.3f}" for c in others),
            ]
            rows.append([regression, f"`{h}`", *shown])
        print(f"{regression}: the bootstrap is advised in {table['bias'].iloc[-1]:.0%} of runs.")
    print()
    print_table(["design", "h", "normal", "studentized", "equal-tailed", "percentile"], rows)


def variance_bound(regression, law, information, h):
    """Theorem 5.2 by quadrature, for h = y or h = 1{y <= 1}."""
    x, mass = np.polynomial.legendre.leggauss(200)
    mass = mass / 2
    mean, gradient = (2 * x, x) if regression == "linear" else (np.cos(2 * x), -x * np.sin(2 * x))
    seen = mass * special.expit(x)
    share, variance = seen.sum(), law.var()
    mu = seen @ gradient / share
    zeta_square = seen @ (gradient - mu) ** 2 * information + share * mu**2 / variance
    if h == "y":
        return mass @ mean**2 - (mass @ mean) ** 2 + (mass @ gradient) ** 2 / zeta_square
    chi, e = law.cdf(1 - mean), law.ppf((np.arange(20_000) + 0.5) / 20_000)
    hbar = (mean + e[:, None] <= 1) @ mass
    rho = np.mean(e * hbar) / variance
    slope = -(mass * law.pdf(1 - mean)) @ (gradient - mu) + rho * mu
    from_errors = (hbar.var() - rho**2 * variance) / share
    return mass @ chi**2 - (mass @ chi) ** 2 + from_errors + slope**2 / zeta_square


def efficiency(study):
    rows = []
    for regression in REGRESSIONS:
        for name, law, information in (("normal", stats.norm(), 1), ("t, 5 df", stats.t(5), 6 / 8)):
            design = PaperDesign(regression, 1000, law)

            def analyse(data, design=design):
                res = design.model(data).fit()
                return {"y": res.mean(), "y <= 1": res.cdf(1)}

            squares = study.run(design.generate, analyse, design.truth, 5000).estimates
            squares = design.n * (squares - squares.mean()) ** 2
            for (h, _), values in squares.items():
                bound = variance_bound(regression, law, information, h)
                ratio = values.mean() / bound
                text = f"{ratio:.3f} ± {values.sem() / bound:.3f}"
                rows.append(
                    [
                        regression,
                        name,
                        f"`{h}`",
                        f"{bound:.4g}",
                        flagged(text, abs(ratio - 1) <= 0.1),
                    ]
                )
    print_table(["design", "errors", "h", "bound", "n times the variance, over the bound"], rows)


if __name__ == "__main__":
    Study(__doc__, seed=3).main(every_estimator, small_samples, efficiency)
