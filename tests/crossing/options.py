"""The table of options. A combination takes one option from each axis; the first is the plainest.

To add a feature, give it a line in its axis, or an axis of its own, and a line in `REFUSALS` for
whatever it cannot be combined with. Every relation then tries it with all the other options.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS

from tests.crossing.samples import PSUS, ROWS, as_numbers
from tests.quantities.regression_data import linear_programme


class Option:
    """What one choice adds to an analysis, and what the relations must know about it.

    `columns` are added to the data, `model` goes to the constructor, `fit` to its method, and
    `call` to the quantity's. Each is a dict, or a function of the `Analysis` that returns one.
    `needs` tells from a combination whether the option means anything in it, and `often` is its
    relative frequency. Other keywords are facts, which the comment on each axis explains.
    """

    def __init__(
        self, *, columns=None, model=None, fit=None, call=None, needs=None, often=1, **facts
    ):
        self.arguments = {"columns": columns, "model": model, "fit": fit, "call": call}
        self.needs, self.often, self.facts = needs, often, facts


def formula(text, needs=None, **facts):
    return Option(model={"endog": text}, needs=needs, **facts)


def nonlinear(predictor, start, **facts):
    def arguments(a):
        return {"endog": "y ~ " + a.fact("curve").format(predictor), "start_params": start}

    return Option(model=arguments, **facts)


def with_gaps(option):
    """With the covariates u, a number, and kind, a word, which each lack a fifth of the rows."""

    def columns(a):
        lacks = np.random.default_rng(0).random((2, ROWS)) < 0.2
        kind = a.data["z"].abs().gt(0.7).map({True: "far", False: "near"})
        return {"u": a.data["z"].mask(lacks[0]), "kind": kind.mask(lacks[1])}

    def model(a):
        given = option.arguments["model"]
        return (given(a) if callable(given) else given) | {"missing": "indicator"}

    return Option(columns=columns, model=model, often=option.often)


def with_a_fixed_slope(a):
    return {
        "endog": "y ~ " + a.fact("curve").format("a[arm] + b * x + c * z"),
        "start_params": {"a": 0.5, "b": 0.1, "c": 0.05},
        "bounds": {"c": (0.05, 0.05)},
    }


def mean_function(a):
    inverse = expit if a.fact("binary") else np.exp
    return {
        "endog": "y ~ x + C(arm)",
        "func": lambda params, design: inverse(design @ params),
        "start_params": [0.5, 0.1, 0.1],
    }


def binomial(family, link, slope=1, **facts):
    def response(signal, rng):
        return rng.random(len(signal)) < link.inverse(slope * signal - 0.2)

    known = {"curve": "1 / (1 + exp(-({})))", "threshold": 0.5, "higher": 0.75, "binary": True}
    return Option(model={"family": family}, response=response, link=link, **known, **facts)


def poisson(family, link, **facts):
    def response(signal, rng):
        return rng.poisson(np.exp(1 + 0.5 * signal))

    known = {"curve": "exp({})", "threshold": 2.5, "higher": 4.5}
    return Option(model={"family": family}, response=response, link=link, **known, **facts)


def estimator(name, **facts):
    return Option(call={"estimator": name}, **facts)


def survey(fraction=0, **design):
    fit = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "psu": "psu", **design}}
    return Option(fit=fit, units="strata", fraction=fraction)


def replicates(factors, units, **design):
    """`factors` has a row for each PSU and a column for each replicate."""

    def arguments(a):
        weights = factors[a.data["psu_number"]] * a.weights[:, None]
        return {"cov_type": "survey", "cov_kwds": {"replicate_weights": weights, **design}}

    return Option(fit=arguments, units=units, often=0.3)


def quantity(method, *arguments, plain, **facts):
    return Option(method=method, arguments=arguments, plain=plain, **facts)


def expectation(h, of_rows, **facts):
    def plain(y, x, w, m):
        return np.average(of_rows(y, x, m), weights=w)

    return quantity("functional", h, plain=plain, takes_given=True, **facts)


def plain_mean(y, x, w, m):
    return np.average(y, weights=w)


def plain_covariance(y, x, w):
    return np.cov(y, x, aweights=w, ddof=0)


def plain_quantile(y, w, level):
    order = np.argsort(y)
    return y[order][np.searchsorted(np.cumsum(w[order]), level * w.sum())]


def regression(left, solve, *, needs=lambda c: True, call=None, **facts):
    """On x. `solve` takes the design, the responses, the weights and the threshold."""

    def plain(y, x, w, m):
        return solve(np.column_stack([np.ones(len(x)), x]), y, w, m)

    def is_possible(c):
        return c.at == "none" and needs(c)

    facts |= {"plain": plain, "components": 2, "signed": True}
    return quantity("regression", f"{left} ~ x", call=call, needs=is_possible, **facts)


def plain_logit(design, y, w, m):
    return GLM(1.0 * (y > m), design, families.Binomial(), var_weights=w).fit(tol=1e-12).params


def where(condition, form=lambda sample, text: sample.written(text), **facts):
    return Option(call=lambda a: {"where": form(a.sample, condition)}, condition=condition, **facts)


def given(result, plain, needs=lambda c: True, **facts):
    def arguments(a):
        return {"given": {"m": result(a, estimator=a.combination.estimator)}}

    def is_possible(c):
        return c.fact("takes_given") and needs(c)

    return Option(call=arguments, plain_m=plain, needs=is_possible, **facts)


def contrast(kind, compare, needs=lambda c: True, **facts):
    def is_possible(c):
        return (c.at != "none" or c.by != "none") and needs(c)

    return Option(kind=kind, compare=compare, needs=is_possible, **facts)


def is_continuous(c):
    return c.fact("link") is None


def is_linear(c):
    return c.model in ("linear", "factor")


LINKS = families.links
HALF_SAMPLES = np.kron(hadamard(16)[1:9], [[1], [-1]])
THRESHOLD = object()  # as an argument, stands for the family's threshold
LEVEL = 0.503  # that no share of equally weighted rows equals, so the quantile is unique

OPTIONS = {
    # seed: of the data
    "sample": {str(seed): Option(seed=seed) for seed in range(4)},
    # recode: how the data write arms, regions, sites, strata and PSUs
    "labels": {
        "numbers": Option(recode=as_numbers),
        "other numbers": Option(recode=lambda column: 10 + column**2),
        "text": Option(recode=lambda column: column.map("level {:02}".format)),
        "categorical": Option(recode=lambda column: column.map("c{:02}".format).astype("category")),
    },
    # left: the left side as a function of y, if it is not y
    "model": {
        "linear": formula("y ~ x + C(arm)"),
        "factor": formula("y ~ x * C(arm) + C(site)"),
        "log": formula("np.log(y) ~ x + C(arm)", is_continuous, left=np.log),
        "sqrt": formula("np.sqrt(y) ~ x + C(arm)", is_continuous, left=np.sqrt, often=0.5),
        "nonlinear": nonlinear("a[arm] + b * x", {"a": 0.5, "b": 0.1}),
        "by site": nonlinear("a[arm] + b[site] * x", {"a": 0.5, "b": 0.1}, often=1.5),
        "equal bounds": Option(model=with_a_fixed_slope, often=0.5),
        "callable": Option(model=mean_function),
        "gaps": with_gaps(formula("y ~ x + C(arm) + u + kind")),
        "nonlinear with gaps": with_gaps(
            nonlinear("a[arm] + b * x + c * u", {"a": 0.5, "b": 0.1, "c": 0}, often=0.5)
        ),
        "offset": Option(model={"endog": "y ~ C(arm) + z", "offset": "0.4 * x"}, often=0.5),
        "exposure": Option(
            model={"endog": "y ~ x + C(arm)", "exposure": "spread"},
            needs=lambda c: c.family == "poisson",
            often=2,
        ),
    },
    # response: draws y; curve: a nonlinear formula's mean; threshold: a value amid the responses
    # higher: far enough above it that cdf() need not sort the two shares to make them rise
    "family": {
        "none": Option(
            response=lambda signal, rng: 8 + signal + rng.gamma(6, 0.3, len(signal)),
            curve="exp({})",
            threshold=10,
            higher=11.3,
            often=6,
        ),
        "none, skewed": Option(
            response=lambda signal, rng: np.exp(2 + signal + rng.normal(0, 0.8, len(signal))),
            threshold=10,
            higher=25,
            needs=lambda c: c.model == "log",
            often=3,
        ),
        "logit": binomial("binomial", LINKS.Logit(), often=2),
        "cloglog": binomial(
            families.Binomial(LINKS.CLogLog()), LINKS.CLogLog(), slope=3, needs=is_linear
        ),
        "poisson": poisson("poisson", LINKS.Log(), often=2),
        "link with a parameter": poisson(
            families.Poisson(LINKS.NegativeBinomial(0.2), check_link=False),
            LINKS.NegativeBinomial(0.2),
            needs=is_linear,
        ),
    },
    "theta": {
        "default": Option(often=3),
        "ols": Option(fit={"theta_method": "ols"}, often=3),
        "wls": Option(fit={"theta_method": "wls", "variance": "spread"}),
        "power": Option(
            fit={"theta_method": "wls", "variance": "power"},
            needs=lambda c: is_continuous(c) and c.model != "log",  # whose means come near 0
        ),
        "variance terms": Option(
            fit={"theta_method": "wls", "variance": "~ x + C(arm)"}, needs=is_continuous
        ),
        "variance function": Option(
            fit={"theta_method": "wls", "variance": np.abs}, needs=is_continuous, often=0.5
        ),
        "ml": Option(fit={"theta_method": "ml"}),
        "fixed": Option(
            fit={"theta_method": "fixed", "start_params": {"a": 2.3, "b": 0.05}},
            needs=lambda c: c.model in ("nonlinear", "by site") and is_continuous(c),
        ),
    },
    "check": {
        "off": Option(fit={"check": False}, often=3),
        "on": Option(),
    },
    "propensity": {
        "default": Option(often=4),
        "formula": Option(model={"propensity": "x + z + C(arm)"}),
        "known": Option(model=lambda a: {"propensity": a.data["chance"]}),
    },
    # keeps_responses: uses an observed response as it is; sets: takes at=
    # selects: chooses terms from the data, so the jackknife varies more than the estimate
    # only_weights: imputes nothing, so it counts the missing rows only approximately
    "estimator": {
        "full": estimator("full", sets=True, often=3),
        "unweighted": estimator("unweighted", sets=True, often=0.5),
        "partial": estimator("partial", keeps_responses=True),
        "partial_unweighted": estimator("partial_unweighted", keeps_responses=True, often=0.5),
        "ipw": estimator("ipw", keeps_responses=True, only_weights=True),
        "hajek": estimator("hajek", keeps_responses=True, only_weights=True),
        "aipw": estimator("aipw", keeps_responses=True),
        "complete_case": estimator("complete_case", keeps_responses=True),
        "adaptive": estimator("adaptive"),
        "balanced": estimator("balanced", keeps_responses=True, sets=True, selects=True, often=5),
    },
    "weights": {
        "none": Option(often=2),
        "unequal": Option(
            columns=lambda a: {"w": a.data["unequal"]}, model={"sample_weights": "w"}, often=2
        ),
        "some zero": Option(
            columns=lambda a: {"w": a.data["unequal"].mask(a.data["z"] > 1.5, 0)},
            model={"sample_weights": "w"},
        ),
    },
    # units: what was sampled, if not rows; fraction: of the population
    "cov": {
        "robust": Option(often=3),
        "HC0": Option(fit={"cov_type": "HC0"}),
        "nonrobust": Option(fit={"cov_type": "nonrobust"}),
        "cluster": Option(
            fit={"cov_type": "cluster", "cov_kwds": {"groups": "psu"}}, units="clusters", often=2
        ),
        "two-way": Option(
            columns={"wave": np.arange(ROWS) % 20},
            fit={"cov_type": "cluster", "cov_kwds": {"groups": ["psu", "wave"]}},
            units="two ways",
        ),
        "strata": survey(),
        "fpc": survey(fraction=0.2, fpc=10),
        "census": survey(fraction=1, fpc=2),
        "simple fpc": Option(
            fit={"cov_type": "survey", "cov_kwds": {"fpc": 10 * ROWS}},
            fraction=0.1,
        ),
        "jk1": replicates((1 - np.eye(PSUS)) * PSUS / (PSUS - 1), "clusters", method="jk1"),
        "fay": replicates(1 + 0.5 * HALF_SAMPLES, "strata", method="fay", rho=0.5, mse=True),
    },
    # plain: the figure from responses y, covariate x, weights w and the threshold m
    # among: the argument with others after it; share: lies between 0 and 1
    # signed: may be negative; in_steps: moves in steps, so the jackknife is a loose guide
    # tolerance: of sums that are binned, and so differ a little by route
    # components: how many figures a group has, if several
    # In an argument, {m} is the family's threshold, or the estimate in given=.
    "quantity": {
        "mean": quantity("mean", plain=plain_mean, often=3),
        "left side": quantity("functional", lambda x, y: y, plain=plain_mean, on_left_scale=True),
        "share": expectation("y > {m}", lambda y, x, m: y > m, share=True, often=2),
        "smooth": expectation("(y - {m})**2 + x**2", lambda y, x, m: (y - m) ** 2 + x**2),
        "jump and slope": expectation("(y > {m}) * y / {m}", lambda y, x, m: (y > m) * y / m),
        "total": quantity("total", plain=lambda y, x, w, m: w @ y),
        "moment": quantity("moment", 2, plain=lambda y, x, w, m: w @ y**2 / w.sum(), often=0.5),
        "std": quantity("std", plain=lambda y, x, w, m: plain_covariance(y, x, w)[0, 0] ** 0.5),
        "covariance": quantity(
            "covariance", "x", plain=lambda y, x, w, m: plain_covariance(y, x, w)[0, 1], signed=True
        ),
        "cdf": quantity(
            "cdf",
            THRESHOLD,
            plain=lambda y, x, w, m: np.average(y <= m, weights=w),
            among=lambda c: [c.fact("threshold"), c.fact("higher")],
            share=True,
        ),
        "quantile": quantity(
            "quantile",
            LEVEL,
            plain=lambda y, x, w, m: plain_quantile(y, w, LEVEL),
            among=lambda c: [LEVEL, 0.8],
            needs=lambda c: not c.fact("binary"),
            in_steps=True,
        ),
        "gini": quantity(
            "gini",
            plain=lambda y, x, w, m: w @ abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y)),
            tolerance=1e-4,
            often=0.5,
        ),
        "least squares": regression("y", lambda x, y, w, m: WLS(y, x, w).fit().params, often=2),
        "regression with an offset": regression(
            "y",
            lambda x, y, w, m: WLS(y - x[:, 1] ** 2, x, w).fit().params,
            call={"offset": "x ** 2"},
            often=0.5,
        ),
        "logit": regression("I(y > {m})", plain_logit, call={"family": "binomial"}),
        "quantile regression": regression(
            "y",
            lambda x, y, w, m: linear_programme(x, y, w, LEVEL),
            call={"quantile": LEVEL},
            needs=is_continuous,
            in_steps=True,
        ),
    },
    # column: whose two levels are the groups
    "by": {
        "none": Option(often=4),
        "region": Option(call={"by": "region"}, column="region", often=2),
        "array": Option(call=lambda a: {"by": a.data["region"].to_numpy()}, column="region"),
        "arm": Option(
            call={"by": "arm"}, column="arm", needs=lambda c: c.where != "treated", often=0.5
        ),
    },
    # condition: the rows, as text
    "where": {
        "none": Option(often=3),
        "text": where("z > -0.8"),
        "mask": where("z > -0.8", lambda sample, text: sample.meets(text), often=0.5),
        "function": where("z > -0.8", lambda *_: lambda x: x["z"] > -0.8, often=0.5),
        "treated": where("arm == {treated}", often=2),
    },
    # settings: the columns that each of the two sets
    "at": {
        "none": Option(often=4),
        "arms": Option(
            call=lambda a: {"at": {"arm": [a.sample.control, a.sample.treated]}},
            settings=lambda sample: [{"arm": sample.control}, {"arm": sample.treated}],
            often=5,
        ),
        "unseen": Option(
            call={"at": {"x": [0, 0.5]}},
            settings=lambda sample: [{"x": 0}, {"x": 0.5}],
            needs=lambda c: c.quantity != "covariance",
        ),
        "by row": Option(
            call=lambda a: {"at": [{"x": a.data["x"] - 0.2}, {"x": a.data["x"] + 0.2}]},
            settings=lambda sample: [{"x": sample.data["x"] + step} for step in (-0.2, 0.2)],
        ),
    },
    # plain_m: m from the responses and weights of all rows
    "given": {
        "none": Option(often=5),
        "mean": given(
            lambda a, **how: a.results.mean(**how), lambda y, w: w @ y / w.sum(), often=2
        ),
        "median": given(
            lambda a, **how: a.results.quantile(LEVEL, **how),
            lambda y, w: plain_quantile(y, w, LEVEL),
            needs=lambda c: not c.fact("binary"),
            in_steps=True,
            often=2,
        ),
        "other model": given(
            lambda a, **how: a.with_options(model="factor", theta="default").results.mean(**how),
            lambda y, w: w @ y / w.sum(),
        ),
    },
    # compare: the contrast of an estimate b with its reference a
    "contrast": {
        "none": Option(often=2),
        "difference": contrast("difference", lambda a, b: b - a, often=2),
        "ratio": contrast("ratio", lambda a, b: b / a, lambda c: not c.fact("signed")),
        "odds ratio": contrast(
            "odds_ratio", lambda a, b: b * (1 - a) / (a * (1 - b)), lambda c: c.fact("share")
        ),
    },
    # shifts: the delta for the rows that meet each condition; None is every row
    "sensitivity": {
        "none": Option(often=8),
        "everyone": Option(shifts={None: -3}),
        "controls": Option(shifts={"arm == {control}": -1}),
        "each arm": Option(shifts={"arm == {control}": -1, "arm == {treated}": -0.4}),
        "reason": Option(shifts={"arm == {treated} and reason == 'adverse'": -1}, often=0.5),
        "series": Option(shifts={"z > 0": -1}, as_series=True, often=0.5),
    },
}


@dataclass(frozen=True)
class Refusal:
    """Combinations that are not supported, and a pattern for the remedy that the error names."""

    covers: Callable
    remedy: str


REFUSALS = {
    "least squares with a family": Refusal(
        lambda c: not is_continuous(c) and c.theta in ("ols", "wls"), r"Leave theta_method out"
    ),
    "likelihood without a family": Refusal(
        lambda c: is_continuous(c) and c.theta == "ml", r"family="
    ),
    "at= for an estimator that cannot set covariates": Refusal(
        lambda c: c.at != "none" and not c.fact("sets"), r'Use "balanced", "full"'
    ),
    "balancing at a setting where nobody was seen": Refusal(
        lambda c: c.estimator == "balanced" and c.at in ("unseen", "by row"), r'estimator="full"'
    ),
    "sensitivity of the complete cases": Refusal(
        lambda c: c.estimator == "complete_case" and c.sensitivity != "none",
        r"Use another estimator",
    ),
    "a delta for each row under at=": Refusal(
        lambda c: c.sensitivity == "series" and c.at != "none", r"Give conditions"
    ),
}
