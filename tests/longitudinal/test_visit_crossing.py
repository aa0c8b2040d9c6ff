"""The options over visits against each other: each relation on a spread of their combinations."""

import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import marreg
from tests.longitudinal.trials import ARMS, CONTROL, trial

RESPONSES = {"number": "y", "logarithm": "log(e)", "yes/no": "I(y > 0.3)"}
DESIGNS = {
    "robust": {},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
    "survey": {"cov_type": "survey", "cov_kwds": {"strata": "sex", "psu": "site"}},
}
QUESTIONS = {
    "mean": lambda res, left, **options: res.mean(**options),
    "effect": lambda res, left, **options: res.mean(at=ARMS, **options).contrast(),
    "product": lambda res, left, **options: res.functional(
        lambda x, y: y * y * x["base"], **options
    ),
    "cdf": lambda res, left, **options: res.cdf([0.5], **options),
    "quantile": lambda res, left, **options: res.quantile(0.45, **options),
    "total": lambda res, left, **options: res.total(**options),
    "regression": lambda res, left, **options: res.regression(f"{left} ~ arm", **options),
}
OPTIONS = {
    "question": list(QUESTIONS),
    "estimator": ["full", "balanced", "ipw"],
    "response": list(RESPONSES),
    "design": list(DESIGNS),
    "weights": [None, "w"],
    "history": [None, "z"],
    "assumption": ["mar", "jump_to_reference", "copy_reference", "copy_increments"],
    "anchored": [False, True],
    "gaps": [0.0, 0.1],
}


@dataclass(frozen=True)
class Case:
    question: str
    estimator: str
    response: str
    design: str
    weights: str | None
    history: str | None
    assumption: str
    anchored: bool
    gaps: float

    def data(self, visits=3, staying=2.0):
        data = trial(200, visits, gaps=self.gaps * np.isfinite(staying), staying=staying)
        noise = np.random.default_rng(1).normal(size=len(data))
        return data.assign(e=np.exp(data["y"]), z=data["y"] + noise)

    def fit(self, data):
        res = marreg.MARLongitudinalRegression(
            self.formula,
            data,
            subject="id",
            visit="week",
            history=self.history,
            sample_weights=self.weights,
        ).fit(estimator=self.estimator, check=False, **DESIGNS[self.design])
        return res.assuming(self.assumption, reference=CONTROL, anchored=self.anchored)

    def plain(self, data, estimator):
        model = marreg.MARNonlinearRegression(self.formula, data=data, sample_weights=self.weights)
        return model.fit("ols", estimator=estimator, check=False, **DESIGNS[self.design])

    def ask(self, res, **options):
        found = QUESTIONS[self.question](res, RESPONSES[self.response], **options)
        return np.array([found.params, found.bse])

    @property
    def formula(self):
        return f"{RESPONSES[self.response]} ~ arm + base"


def cases(seed, count=7, **fixed):
    """Every value of every option occurs, in other company for each seed."""
    rng = np.random.default_rng(seed)
    choices = OPTIONS | fixed
    columns = [[v[k % len(v)] for k in rng.permutation(count)] for v in choices.values()]
    found = [Case(*row) for row in zip(*columns, strict=True)]
    return pytest.mark.parametrize(
        "case", found, ids=lambda case: "-".join(map(str, vars(case).values()))
    )


@cases(0)
def test_the_form_of_the_data_does_not_matter(case):
    """Rows in another order, without the missed visits, under other labels, saved and loaded."""
    data = case.data()
    kept = data[data["y"].notna() | (data["week"] == 2)].sample(frac=1, random_state=0)
    other = kept.assign(
        id="s" + (999 - kept["id"]).astype(str), week="Week " + (3 * kept["week"]).astype(str)
    )
    case.fit(other).save(file := io.BytesIO())
    assert_allclose(
        case.ask(marreg.load(io.BytesIO(file.getvalue()))),
        case.ask(case.fit(data)),
        rtol=1e-5,
        atol=1e-9,
    )


@cases(1)
def test_one_group_at_one_visit_is_its_part_of_the_whole(case):
    res = case.fit(case.data())
    whole, part = case.ask(res, by="sex"), case.ask(res, where="sex == 'm'", visit=4)
    binned = 2e-3 if case.question == "quantile" else 1e-6  # on a grid that spans all the groups
    assert_allclose(whole.reshape(2, 3, 2, -1)[:, 1, 1], part, rtol=binned, atol=binned / 10)


@cases(2, question=[name for name in QUESTIONS if name != "effect"])
def test_with_nothing_missing_each_visit_has_its_plain_figure(case):
    data = case.data(staying=np.inf)
    plain = case.plain(
        data[data["week"] == 4], "balanced" if case.estimator == "balanced" else "hajek"
    )
    assert_allclose(case.ask(case.fit(data), visit=4), case.ask(plain), rtol=1e-6, atol=1e-10)


@cases(3, question=["mean", "total", "regression", "product"], assumption=["mar"])
def test_one_visit_alone_is_the_plain_model(case):
    """There "full" imputes the observed responses too, and "ipw" is not normalised."""
    data = case.data(visits=1, staying=1.0)
    plain = case.plain(data, {"full": "partial", "ipw": "hajek"}.get(case.estimator, "balanced"))
    own, expected = case.ask(case.fit(data)), case.ask(plain)
    assert_allclose(own[0], expected[0], atol=0.02 * expected[1].min())
    assert_allclose(own[1], expected[1], rtol=0.03)


@pytest.mark.parametrize("where", [None, "arm == 'drug'"])
def test_one_visit_alone_shifts_the_subjects_that_the_plain_model_does(where):
    data = trial(200, 1, staying=1.0)
    case = Case("mean", "full", "number", "robust", "w", None, "mar", False, 0)
    deltas = {"arm == 'drug'": [2.0], "arm == 'control' and sex == 'f'": [-1.0]}
    own, expected = (
        res.mean(at=ARMS, where=where).contrast().sensitivity(deltas).iloc[0]
        for res in (case.fit(data), case.plain(data, "full"))
    )
    assert own["estimate"] == pytest.approx(expected["estimate"])
    assert own["std_err"] == pytest.approx(expected["std_err"], rel=0.01)


@cases(
    4, 4, question=["effect", "regression", "quantile", "cdf"], design=["robust"], anchored=[False]
)
def test_a_resample_gives_what_its_subjects_give_as_data(case):
    data = case.data()
    res = case.fit(data)
    result = QUESTIONS[case.question](res, RESPONSES[case.response], visit=6)
    drawn = res._fitted.scores.model.panel.design.resample(np.random.default_rng(0))
    scenario = marreg.quantities.recipe.Scenario(drawn)
    (estimate,) = marreg.quantities.recipe.evaluate(result._labelled.quantity, scenario=scenario)
    again = data.set_index("id").loc[drawn.rows].reset_index(drop=True)
    again["id"] = pd.RangeIndex(len(again)) // 3
    assert_allclose(estimate.value, case.ask(case.fit(again), visit=6)[0], rtol=1e-5, atol=1e-9)
