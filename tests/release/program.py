"""A program that uses the whole released interface, and records the numbers that it gets.

Run by a released marreg, ``python -m tests.release.program`` writes what is kept in this folder.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import marreg
from marreg.simulation import PaperDesign, monte_carlo
from tests.release import models

FOLDER = Path(__file__).parent
ESTIMATORS = [
    *("full", "unweighted", "partial", "partial_unweighted"),
    *("ipw", "hajek", "aipw", "complete_case", "adaptive"),
]


def flat(*parts):
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts]).tolist()


def estimates(result):
    return flat(result.summary_frame(0.1), np.asarray(result.influence)[:3])


def compared(result):
    table = result.comparison()
    return flat(table[table.index.get_level_values("estimator").isin(ESTIMATORS)])


def of_fit(res):
    """What must also survive saving."""
    checks = res.diagnostics().summary_frame()[["statistic", "df", "effect"]]
    by_row = [res.fittedvalues, res.resid, res.el_weights, res.predict(), res.model.endog]
    return {
        "theta": estimates(res) + flat(res.cov_params(), res.conf_int()),
        "scalars": flat(res.nobs, res.nobs_observed, res.df_resid, res.ssr, res.scale),
        "flags": flat(res.converged, res.use_t, res.model.observed.sum(), res.model.exog.shape),
        "rows": flat(*(np.asarray(values)[:5] for values in by_row)),
        "prediction": flat(res.get_prediction().summary_frame()[:3]),
        "diagnostics": flat(checks.loc[["mean function", "missingness", "overlap"]]),
        "mean": compared(res.mean()),
        "function": compared(res.functional(lambda x, y: np.sin(y))),
        "median": estimates(res.quantile(0.5)),
    }


def quantities(res):
    made = {
        "dict": res.functional({"share": "y > 3.5", "product": "x * y"}),
        "moment": res.moment(2, algorithm="exact"),
        "var": res.var(),
        "std": res.std(where="x > 0"),
        "covariance": res.covariance("x"),
        "correlation": res.correlation("x", where=lambda x: x["d"] == 1),
        "cdf": res.cdf([2.5, 3, 4]),
        "quantile": res.quantile([0.25, 0.75]),
        "gini": res.gini(),
        "groups": res.mean(by="d"),
        "at": res.mean(at={"d": [0, 1]}),
        "quantile at": res.quantile(0.5, at=[{"d": 1, "x": 0.2}], estimator="unweighted"),
    }
    return {name: compared(result) for name, result in made.items()}


def inference(res):
    groups = res.functional({"m": "y", "s": "y > 3.5"}, estimator="aipw")
    joint = marreg.stack(res.mean(), res.std(estimator="partial"))
    t, wald = groups.t_test("m = 3"), res.wald_test("x = 1, d = 0")
    specification, shifted = groups.specification_test(), groups.sensitivity([-1, 1], null=3.1)
    draws = joint.bootstrap(reps=39, rng=1)
    methods = ("studentized", "equal-tailed", "percentile")
    return {
        "tests": flat(t.tvalue, t.pvalue, wald.statistic, wald.pvalue, res.cov_params(column=1)),
        "specification": flat(specification.statistic, specification.pvalue, specification.df),
        "sensitivity": flat(shifted, shifted.tipping_point["m"]),
        "shifted median": flat(res.quantile(0.5).sensitivity([0.5])),
        "transform": compared(groups.transform("s / m")),
        "stack": estimates(joint) + flat(joint.cov_params(), joint.numerical_error),
        "band": flat(res.cdf([2.5, 3, 3.5, 4]).conf_int(simultaneous=True)),
        "adaptive": flat(res.mean(estimator="adaptive").std_err),
        "bootstrap": flat(draws.bse, draws.n_failed, *(draws.conf_int(0.1, m) for m in methods)),
        "new rows": flat(res.predict({"x": [0.1, np.nan], "d": [1, 0]})),
    }


def long_data():
    """Enough rows for the fast routes through the double sum."""
    res = marreg.MARNonlinearRegression("y ~ x + I(x**2) + d", data=models.sample(6000)).fit()
    made = {
        "smooth": res.functional("x * exp(y / 3)", by="g"),
        "jump": res.functional("y > 3 + x"),
        "quantile": res.quantile(0.9),
        "gini": res.gini(estimator="aipw"),
    }
    return {name: estimates(result) for name, result in made.items()}


def shipped_data():
    air, nhefs = marreg.datasets.load_airquality(), marreg.datasets.load_nhefs()
    ozone = marreg.MARNonlinearRegression.from_formula(
        "Ozone ~ exp(a + b*Temp + c*Wind)", air, start_params={"a": 1, "b": 0.04, "c": -0.05}
    ).fit(theta_method="onestep")
    weight = marreg.MARNonlinearRegression("wt82_71 ~ qsmk + sex + age + wt71", data=nhefs)
    arms = weight.fit("ols").mean(at={"qsmk": [0, 1]})
    return {
        "ozone": compared(ozone.functional("Ozone > 70")),
        "quitting": estimates(arms.transform(lambda means: means.iloc[1] - means.iloc[0])),
    }


def simulation():
    design = PaperDesign("cosine", n=60, errors=stats.t(5))
    study = monte_carlo(design.generate, lambda d: design.model(d).fit().mean(), 0, reps=6, rng=2)
    return {"runs": flat(study.estimates, study.std_errs, study.ci_lower, study.n_failed)}


def sections(fits):
    """Each is computed only when it is called."""
    return {
        **{name: lambda name=name: of_fit(fits[name]) for name in fits},
        **{f"{n} quantities": lambda n=n: quantities(fits[n]) for n in ("nonlinear", "weights")},
        **{f"{n} inference": lambda n=n: inference(fits[n]) for n in ("weights", "clusters")},
        "logarithm quantities": lambda: quantities(fits["logarithm"]),
        "long data": long_data,
        "shipped data": shipped_data,
        "simulation": simulation,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fitted = models.fits()
    lines = [
        f"{json.dumps(name)}: {json.dumps(section())}" for name, section in sections(fitted).items()
    ]
    (FOLDER / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for kind, results in fitted.items():
        results.save(FOLDER / "saved" / f"{kind}.marreg")
    small = marreg.MARNonlinearRegression([1, 3, None, 4], [1, 2, 3, 5])
    (FOLDER / "saved" / "model.pickle").write_bytes(pickle.dumps(small))
