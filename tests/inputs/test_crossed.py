"""Options that are each tested alone, crossed at random."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression as Model
from tests import generated_expressions as generated
from tests.generated_expressions import DATA, LONG, ROWS, SETTINGS

FRAMES = generated.frames()
SEEDED = settings(derandomize=True, deadline=None, phases=[Phase.generate])  # shrinking is slow

# Each as an expression, and as a function of x and of y on its original scale.
INTEGRANDS = {
    "y * x**-1": lambda x, y: y * x.x**-1,
    "y > 8.5 & ~flag": lambda x, y: (y > 8.5) & ~x.flag,
    "minimum(y, 4*x, 9)": lambda x, y: np.minimum(np.minimum(y, 4 * x.x), 9),
    "y * (dose >= 'mid') + (band == '35+')": lambda x, y: y * (x.dose >= "mid") + (x.band == "35+"),
    "y * t.dt.hour": lambda x, y: y * x.t.dt.hour,
    "y * (code % 3) + (k.astype(str) == '1')": lambda x, y: y * (x.code % 3) + (x.k == 1),
    "(x - x.mean()) * y": lambda x, y: (x.x - DATA.x.mean()) * y,
}
CONDITIONS = {
    None: lambda x: np.full(len(x), True),
    "t.dt.hour < 15": lambda x: x.t.dt.hour < 15,
    f"code > {LONG + 9} & x < 3.5": lambda x: (x.code > LONG + 9) & (x.x < 3.5),
    "band != '35+'": lambda x: x.band != "35+",
}
LEFT_SIDES = {"y": np.asarray, "log(y)": np.exp, "log(y + 2)": lambda z: np.exp(z) - 2}
RIGHT_SIDES = {
    "x + band": None,
    "cr(x, df=3, lower_bound=0, upper_bound=5) + I(dose > 'low')": None,
    "log(x, 10) * flag + t.dt.hour": None,
    "a * x.pow(b) + c * (g == 'a')": {"a": 3, "b": 0.2, "c": 0},
}


def one_of(choices):
    return st.sampled_from(list(choices))


def plain_double_sums(results, h, rows, chosen, by):
    fitted, residuals = results.predict(rows).to_numpy(), results.resid.dropna()
    means = np.mean([np.asarray(h(rows, fitted + e), dtype=float) for e in residuals], axis=0)
    groups = DATA[by] if by else DATA.x * 0
    return DATA.assign(h=means)[chosen].groupby(groups, observed=True).h.mean()


@settings(SEEDED, max_examples=20)
@given(
    one_of(FRAMES),
    one_of(LEFT_SIDES),
    one_of(RIGHT_SIDES),
    one_of(INTEGRANDS),
    one_of([None, "dose", "band", "flag"]),
    one_of(CONDITIONS),
    one_of([{}, *SETTINGS]),
)
def test_one_h_gives_one_number(frame, left, right, h, by, where, at):
    def function(x, y):
        return INTEGRANDS[h](x, LEFT_SIDES[left](y))

    results, on_pandas = (
        Model(f"{left} ~ {right}", data, start_params=RIGHT_SIDES[right]).fit("ols")
        for data in (FRAMES[frame], DATA)
    )
    options = {"by": by, "at": at or None, "estimator": "unweighted"}
    as_text = results.functional(h, where=where, **options)
    as_function = results.functional(function, where=CONDITIONS[where], **options)
    rows, chosen = generated.with_setting(at), CONDITIONS[where](DATA)
    expected = plain_double_sums(on_pandas, function, rows, chosen, by)
    assert_allclose(as_text.params, expected, rtol=1e-7, atol=1e-12)
    assert_allclose(as_function.params, expected, rtol=1e-7, atol=1e-12)
    assert_allclose(as_function.bse, as_text.bse, rtol=1e-5, atol=1e-9)


@settings(SEEDED, max_examples=10)
@given(
    one_of(FRAMES),
    one_of(LEFT_SIDES),
    one_of(right for right in RIGHT_SIDES if "cr(" not in right),  # knots stay the data's
    one_of(h for h in INTEGRANDS if "mean" not in h),  # and so do summaries
    one_of([{}, {"by": "flag"}, {"where": "band != '35+'"}, {"at": {"x": 2, "dose": "high"}}]),
    one_of([{}, {"sample_weights": "x"}, {"propensity": "~ x + I(dose > 'low')"}]),
    st.integers(0, 99),
)
def test_a_replicate_is_a_fresh_fit_to_the_same_rows(frame, left, right, h, request, given, seed):
    def analysis(data):
        model = Model(f"{left} ~ {right}", data, start_params=RIGHT_SIDES[right], **given)
        estimator = "aipw" if "propensity" in given and "at" not in request else "full"
        return model.fit("ols").functional(h, estimator=estimator, **request)

    # The mean of a row's indicator tells how often a resample drew it.
    constant = Model("y ~ 1", FRAMES[frame]).fit("ols")
    shares = constant.functional(lambda x, y: x.code.to_numpy()[:, None] == DATA.code.to_numpy())
    replicates = marreg.stack(shares, analysis(FRAMES[frame])).bootstrap(2, rng=seed).replicates
    for replicate in replicates.to_numpy():
        rows = np.repeat(np.arange(ROWS), np.round(ROWS * replicate[:ROWS]).astype(int))
        assert_allclose(replicate[ROWS:], analysis(DATA.iloc[rows]).params, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("check", [*generated.CHECKS, generated.check_mistyped])
@settings(SEEDED, max_examples=25)
@given(seed=st.integers(0, 10**9))
def test_generated_expressions_give_what_numpy_and_pandas_give(check, seed):
    generated.run(check, seed, FRAMES)
