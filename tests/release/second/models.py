"""Each kind of fit that the second release added. Saved files import from here: keep the names."""

import re

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import marreg
from marreg import MARNonlinearRegression
from tests.release import models as first

SATURATION = marreg.curve(first.saturation)
HALF_SAMPLES = [f"half{k}" for k in range(16)]


class OwnLink(links.Probit):
    pass


class Holder(MARNonlinearRegression):
    """Keeps a curve, and whatever else it is given, among its attributes."""

    def __init__(self, *args, kept, **options):
        self.curve, self.kept = SATURATION, kept
        super().__init__(*args, **options)

    def _predict(self, params):
        return self.curve(params, self.exog)


def sample(n=180):
    """Twelve strata of two PSUs, each with responses; no event is rare."""
    rng, row = np.random.RandomState(2), np.arange(n)
    x, d = rng.uniform(-1, 1, n), rng.randint(2, size=n)
    whole = 3 * np.exp(0.4 * x) + d / 2 + (rng.gamma(2, size=n) - 2) / 4
    event = rng.uniform(size=n) < expit(x + d / 2 - 0.2)
    years = rng.uniform(1, 3, n)
    count = rng.poisson(years * np.exp(0.4 + x / 2))
    seen = (rng.uniform(size=n) < expit(1.2 + x - d / 2)) | (row < 24)
    columns = {
        "y": np.where(seen, whole, np.nan),
        "whole": whole,
        "event": np.where(seen, event, np.nan),
        "answer": np.where(seen, np.where(event, "yes", "no"), None),
        "count": np.where(seen, count, np.nan),
        "x": x,
        "d": d,
        "years": years,
        "g": rng.choice(["a", "b"], n),
        "w": rng.randint(1, 5, n),
        "stratum": row % 12,
        "psu": row // 12 % 2,
        "cluster": row % 24,
    }
    return pd.DataFrame(columns, index=row + 100)


def half_samples(data, rho=0.0):
    signs = linalg.hadamard(16)[data["stratum"] + 1] * (2 * data[["psu"]].to_numpy() - 1)
    weights = data[["w"]].to_numpy() * (1 + (1 - rho) * signs)
    return pd.DataFrame(weights, data.index, HALF_SAMPLES)


def jackknife(data):
    return data[["w"]].to_numpy() * (data[["cluster"]].to_numpy() != np.arange(24)) * 24 / 23


def lonely_psus(data):
    return data["psu"].where(data["stratum"] > 0, 0)


def fits():
    data = sample()

    def model(formula, *others, data=data, **options):
        """With only the columns that it needs, so that its file is small."""
        used = {*re.findall(r"\w+", formula), *others}
        return MARNonlinearRegression(formula, data=data.loc[:, data.columns.isin(used)], **options)

    def survey(formula, data=data, **design):
        others = ["w", "stratum", "psu", "N", *HALF_SAMPLES]
        weighted = model(formula, *others, data=data, sample_weights="w")
        return weighted.fit("ols", cov_type="survey", cov_kwds=design)

    def binomial(link):
        return model("event ~ x + d", "cluster", family=families.Binomial(link, check_link=False))

    psus, clusters = {"strata": "stratum", "psu": "psu"}, {"groups": "cluster"}
    root = families.Poisson(links.Power(0.5), check_link=False)
    return {
        "balanced": model("y ~ x + d", "g", propensity="x + d + g").fit(
            "ols", estimator="balanced", check=False
        ),
        "logit": model("answer ~ x + d", family="binomial").fit(),
        "probit": binomial(links.Probit()).fit(cov_type="cluster", cov_kwds=clusters),
        "own link": binomial(OwnLink()).fit(cov_type="nonrobust"),
        "cdf link": binomial(links.CDFLink(stats.logistic)).fit(cov_type="HC0"),
        "poisson": model("count ~ x + d", family="poisson").fit("ml"),
        "power link": model("count ~ x + years", family=root).fit(),
        "exposure": model(
            "count ~ years * exp(a + b*x)", param_names=["a", "b"], family="poisson"
        ).fit(),
        "two values": model("event ~ d + g").fit("ols"),
        "by group": model(
            "y ~ a[g] * exp(b * x) + k * d",
            start_params={"a": {"a": 3, "b": 2}, "b": 0, "k": 0},
            bounds={"a": (0, None), "a[b]": (1, 9)},
        ).fit("ols"),
        "strata": survey("y ~ x + d", **psus),
        "fpc": survey("whole ~ x + d", data.assign(N=10), **psus, fpc="N"),
        "lonely": survey("y ~ x + d", data.assign(psu=lonely_psus(data)), **psus, lonely="center"),
        "brr": survey(
            "y ~ x + d", data.join(half_samples(data)), replicate_weights=HALF_SAMPLES, method="brr"
        ),
        "fay": survey(
            "y ~ x + d", replicate_weights=half_samples(data, 0.5), method="fay", rho=0.5, mse=True
        ),
        "jackknife": survey(
            "y ~ x + d", replicate_weights=jackknife(data), scale=23 / 24, rscales=np.ones(24)
        ),
    }


def fits_with_pickled_parts():
    """Their files name marreg's own classes and functions, under that release's modules."""
    data, model = first.sample(60)[["y", "x", "dose", "d"]], MARNonlinearRegression
    arrays, start = (data["y"], data["dose"]), [5.0, 1.0]
    bend = marreg.curve(lambda x, top, half: top * x / (half + x))
    make_curve = marreg.curve
    stage = model("dose ~ np.exp(x)", data=data).fit("ols")
    centre = stage.mean()

    class Local(MARNonlinearRegression):
        def _predict(self, params):
            return make_curve(first.saturation)(params, self.exog)

    def formula(text, **variables):
        return model(text, data=data, eval_env=variables).fit("ols")

    return {
        "curve of a lambda": model(*arrays, func=bend, start_params=start).fit("ols"),
        "curve in a lambda": model(*arrays, func=lambda p, x: bend(p, x), start_params=start).fit(
            "wls", variance=lambda mean: mean
        ),
        "local subclass": Local(*arrays, start_params=start).fit("ols"),
        "variables": formula(
            "y ~ squash(x - shift) + d", squash=lambda x: np.tanh(x), shift=np.float64(0.2)
        ),
        "fit in a formula": formula("y ~ stage.predict({'x': x}) + d", stage=stage),
        "estimate in a formula": formula("y ~ I(dose - centre.estimate) + d", centre=centre),
        "checks in an attribute": Holder(*arrays, kept=stage.diagnostics(), start_params=start).fit(
            "ols"
        ),
        "pool in a formula": formula(
            "y ~ I(pooled.params.iloc[1] * x) + d", pooled=marreg.pool([stage, stage])
        ),
        "fit in an attribute": Holder(*arrays, kept=stage, start_params=start).fit("ols"),
    }
