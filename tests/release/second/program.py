"""A program that uses what the second release added, and records the numbers that it gets.

Run by that release, ``python -m tests.release.second.program`` writes what is kept in this folder.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import marreg
from tests.release.program import estimates, flat
from tests.release.second import models

FOLDER = Path(__file__).parent
ARMS = {"d": [0, 1]}


def tables(made):
    return {name: flat(result.summary_frame(0.1)) for name, result in made.items()}


def of_fit(res):
    """What must also survive saving."""
    by_row = [res.fittedvalues, res.resid, res.predict(), res.model.endog]
    return {
        "theta": estimates(res) + flat(res.cov_params()),
        "scalars": flat(res.nobs, res.nobs_observed, res.df_resid, res.scale, res.converged),
        "rows": flat(*(np.asarray(values)[:3] for values in by_row)),
        "prediction": flat(res.get_prediction().summary_frame()[:2]),
        "mean": estimates(res.mean()),
    }


def balanced(res):
    table = res.balance(at=ARMS)
    made = {
        "share": res.functional({"share": "y > 3.3", "product": "x * y"}),
        "std": res.std(where="x > -0.5"),
        "quantile": res.quantile([0.25, 0.75]),
        "cdf": res.cdf([3, 3.5]),
        "gini": res.gini(),
        "groups": res.mean(by="g"),
    }
    return tables(made) | {
        "comparison": flat(res.mean(estimator="full").comparison().loc["balanced"]),
        "balance": flat(res.balance().summary_frame(), res.balance(by="g").effective_size),
        "arms": flat(table.effective_size, table.largest_weight, table.weights[:5]),
    }


def effects(res):
    arms, risks = res.mean(at=ARMS), res.functional("y > 3.3", at=ARMS)
    return tables(
        {
            "arms": arms,
            "effect": arms.contrast(),
            "reference": arms.contrast(reference=1),
            "on the treated": res.mean(at=ARMS, where="d == 1").contrast(),
            "interaction": res.mean(at=ARMS, by="g").contrast().contrast(),
            "median": res.quantile(0.5, at=ARMS).contrast(),
            "risk ratio": risks.contrast(kind="ratio"),
            "odds ratio": risks.contrast(kind="odds_ratio"),
            "groups": res.mean(by="g").contrast(),
            "dose": res.mean(at={"x": [0, 0.5]}, estimator="full").contrast(),
        }
    )


def sensitivity(res):
    effect = res.mean(at=ARMS).contrast()
    one_arm = effect.sensitivity({"d == 1": [-2, -1]})
    both_arms = effect.sensitivity({"d == 1": [-2, 0], "d == 0": [0, 0.5]})
    by_row = pd.Series(np.linspace(0, 1, res.nobs), res.fittedvalues.index)
    return {
        "one arm": flat(one_arm, one_arm.tipping_point),
        "both arms": flat(both_arms, both_arms.tipping_point),
        "every arm": flat(res.mean(at=ARMS, estimator="full").sensitivity([1])),
        "by row": flat(res.mean().sensitivity(by_row)),
    }


def given(res):
    mean, median = res.mean(estimator="full"), res.quantile(0.5, estimator="full")
    made = {
        "square": res.functional("(y - m)**2", given={"m": mean}, estimator="full"),
        "function": res.functional(lambda x, y, m: y - m, given={"m": res.mean()}, by="g"),
    }
    jump = res.functional("y < 0.9 * m", given={"m": median}, estimator="full")
    return tables(made) | {"estimate with a jump": flat(jump.estimate)}


def yes_or_no(res):
    risks = res.functional("answer == 'yes'", at=ARMS)
    made = {"risks": risks, "ratio": risks.contrast(kind="ratio"), "var": res.var()}
    return tables(made) | {
        "comparison": flat(res.mean().comparison()[:10]),
        "sensitivity": flat(res.mean().sensitivity([-1, 1])),
    }


def counts(res):
    made = {"share": res.functional("count > 2"), "var": res.var(), "gini": res.gini()}
    return tables(made) | {
        "median": flat(res.quantile(0.5).estimate),
        "sensitivity": flat(res.mean().sensitivity([0.5])),
    }


def parameters_by_group(res):
    derived = res.transform({"ratio": "a[b] / a[a]", "growth": lambda p: np.exp(p["b"])})
    test = res.t_test("a[a] = a[b]")
    return {
        "transform": flat(derived.params, derived.bse, derived.conf_int()),
        "stack": flat(marreg.stack(derived, res.mean()).cov_params()),
        "test": flat(test.tvalue, test.pvalue),
        "new rows": flat(res.predict({"x": [0.1], "d": [1], "g": ["b"]})),
        "at": flat(res.mean(at={"g": ["a", "b"]}).summary_frame()),
    }


def survey(res):
    """The domain has responses in every PSU."""
    made = {
        "total": res.total(),
        "total of h": res.total("x * y", estimator="complete_case"),
        "hajek": res.mean(estimator="hajek"),
        "median": res.quantile(0.5),
        "domain": res.mean(where="x > -0.8"),
    }
    return tables(made) | {
        "design effect": flat(res.mean().design_effect),
        "balanced estimate": flat(res.mean(estimator="balanced").estimate),
    }


def other_designs(fits):
    data = models.sample()
    model = marreg.MARNonlinearRegression("y ~ x + d", data=data, sample_weights="w")
    psus = {"strata": "stratum", "psu": "psu"}
    lonely = psus | {"psu": models.lonely_psus(data), "lonely": "certainty"}
    designs = {
        "fraction": psus | {"fpc": np.full(len(data), 0.2)},
        "certainty": lonely,
        "jk1": {"replicate_weights": models.jackknife(data), "method": "jk1"},
        "sdr": {"replicate_weights": models.half_samples(data, 0.5), "method": "sdr"},
        "bootstrap": {"replicate_weights": models.half_samples(data), "method": "bootstrap"},
    }
    made = {
        name: model.fit("ols", cov_type="survey", cov_kwds=design).mean(estimator="complete_case")
        for name, design in designs.items()
    }
    draws = fits["strata"].mean().bootstrap(reps=19, rng=1)
    return tables(made | {"total with fpc": fits["fpc"].total()}) | {
        "resampled PSUs": flat(draws.bse, draws.conf_int(0.2, "percentile"))
    }


def pooling():
    data, rng = models.sample(), np.random.RandomState(3)
    gaps = np.arange(len(data)) % 9 == 0
    copies = [data.assign(x=data["x"] + gaps * rng.normal(0, 0.4, len(data))) for _ in range(3)]
    fits = [marreg.MARNonlinearRegression("y ~ x + d", data=copy).fit("ols") for copy in copies]
    theta = marreg.pool(fits)
    ratio = marreg.pool([res.mean(at=ARMS).contrast(kind="ratio") for res in fits])
    return tables({"theta": theta, "ratio": ratio}) | {
        "test": flat(theta.t_test("x = 1").pvalue, theta.cov_params(), theta.frac_miss_info)
    }


def sections(fits):
    """Each is computed only when it is called."""
    return {
        **{name: lambda name=name: of_fit(fits[name]) for name in fits},
        "balanced quantities": lambda: balanced(fits["balanced"]),
        "effects": lambda: effects(fits["balanced"]),
        "sensitivity": lambda: sensitivity(fits["balanced"]),
        "given": lambda: given(fits["balanced"]),
        "yes or no": lambda: yes_or_no(fits["logit"]),
        "counts": lambda: counts(fits["exposure"]),
        "parameters by group": lambda: parameters_by_group(fits["by group"]),
        **{f"{n} quantities": lambda n=n: survey(fits[n]) for n in ("strata", "brr")},
        "other designs": lambda: other_designs(fits),
        "pooling": pooling,
    }


def fits():
    return models.fits() | models.fits_with_pickled_parts()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fitted = fits()
    lines = [
        f"{json.dumps(name)}: {json.dumps(section())}" for name, section in sections(fitted).items()
    ]
    (FOLDER / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for kind, results in fitted.items():
        results.save(FOLDER / "saved" / f"{kind.replace(' ', '_')}.marreg")
    small = marreg.MARNonlinearRegression([1, 3, None, 4], [1, 2, 3, 5])
    (FOLDER / "saved" / "model.pickle").write_bytes(pickle.dumps(small))
