"""Random expressions, each with its value in plain NumPy and pandas, and the ways to use them."""

import importlib.util
import traceback
import warnings
from collections import namedtuple
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import marreg
from marreg import MARNonlinearRegression as Model

SOURCE = Path(marreg.__file__).parent
ROWS = 48
LONG = 10**17
AGES = {"18-24": 21, "25-34": 30, "35+": 50}
DOSES = ["low", "mid", "high"]

# `value(rows, v)`: v is the response or a parameter. Summaries are always of DATA.
Term = namedtuple("Term", "text value")


def _data():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.5, 4, ROWS).round(2)
    return pd.DataFrame(
        {
            "x": x,
            "k": rng.integers(-2, 5, ROWS),
            "code": LONG + rng.permutation(ROWS),
            "flag": rng.random(ROWS) < 0.5,
            "g": rng.choice(["a", "b", "c"], ROWS).astype(object),
            "other": rng.choice(["b", "c", "d"], ROWS).astype(object),
            "band": rng.choice(["18-24", "25-34", "35+"], ROWS).astype(object),
            "dose": pd.Categorical(rng.choice(DOSES, ROWS), DOSES, ordered=True),
            "t": pd.date_range("2020-03-27", periods=ROWS, freq="5h", tz="Europe/Paris"),
            "y": np.where(np.arange(ROWS) % 4 == 1, np.nan, 6 + x + rng.normal(size=ROWS)),
        }
    )


DATA = _data()


def frames():
    """The same data in every library and back end that is installed."""
    found = {"pandas": DATA, "nullable": DATA.convert_dtypes()}
    found["narrow"] = DATA.astype({"k": "int8", "code": object, "g": "category"})
    if importlib.util.find_spec("pyarrow"):
        import pyarrow

        found["pyarrow"] = pyarrow.Table.from_pandas(DATA)
        found["arrow-backed"] = found["pyarrow"].to_pandas(types_mapper=pd.ArrowDtype)
        if importlib.util.find_spec("polars"):
            import polars

            found["polars"] = polars.from_pandas(DATA).cast({"dose": polars.Enum(DOSES)})
    return found


NUMBERS = [
    Term("x", lambda d, v: d.x),
    Term("k", lambda d, v: d.k),
    Term("flag", lambda d, v: d.flag),
    Term("2", lambda d, v: 2),
    Term("0.5", lambda d, v: 0.5),
    Term("(code % 7)", lambda d, v: d.code % 7),
    Term(f"(code - {LONG})", lambda d, v: d.code - LONG),
    Term("(code * code / 1e34)", lambda d, v: (1.0 * d.code) * (1.0 * d.code) / 1e34),
    Term("t.dt.hour", lambda d, v: d.t.dt.hour),
    Term("(t - t.min()).dt.days", lambda d, v: (d.t - DATA.t.min()).dt.days),
    Term("dose.cat.codes", lambda d, v: d.dose.cat.codes),
    Term("band.str.len()", lambda d, v: d.band.str.len()),
    Term("k.astype(str).str.len()", lambda d, v: d.k.astype(str).str.len()),
    Term("band.map({'18-24': 21, '25-34': 30, '35+': 50})", lambda d, v: d.band.map(AGES)),
    Term("x.median()", lambda d, v: DATA.x.median()),
    Term("np.max(k)", lambda d, v: DATA.k.max()),
    Term("(k / k.std())", lambda d, v: d.k / DATA.k.std()),
    Term("center(k)", lambda d, v: d.k - DATA.k.mean()),
]
CONDITIONS = [
    Term("flag", lambda d, v: d.flag),
    Term("(g == 'a')", lambda d, v: d.g == "a"),
    Term("(g != other)", lambda d, v: d.g != d.other),
    Term("(g in ['a', 'c'])", lambda d, v: d.g.isin(["a", "c"])),
    Term("(band == '35+')", lambda d, v: d.band == "35+"),
    Term("(dose >= 'mid')", lambda d, v: d.dose >= "mid"),
    Term("k.isin([1, 2])", lambda d, v: d.k.isin([1, 2])),
    Term("(k.astype(str) == '1')", lambda d, v: d.k == 1),
    Term(f"(code > {LONG + 21})", lambda d, v: d.code > LONG + 21),
    Term("(t < '2020-04-01')", lambda d, v: d.t < "2020-04-01"),
    Term("x.between(1, 3)", lambda d, v: d.x.between(1, 3)),
]
# A template, the kinds of its operands (number or condition), and its meaning.
NUMBER_RULES = [
    ("({} + {})", "nn", np.add),
    ("({} - {})", "nn", np.subtract),
    ("({} * {})", "nn", np.multiply),
    ("({} / (1 + abs({})))", "nn", lambda a, b: a / (1 + abs(b))),
    ("(-{})", "n", np.negative),
    ("({}^2)", "n", np.square),
    ("((1 + abs({}))**-1)", "n", lambda a: 1 / (1 + abs(a))),
    ("({} + {})", "cc", lambda a, b: 1.0 * a + b),
    ("({} * {})", "cn", np.multiply),
    ("log1p({})", "c", lambda a: np.log1p(1.0 * a)),
    ("sqrt(abs({}))", "n", lambda a: np.sqrt(abs(a))),
    ("tanh({})", "n", np.tanh),
    ("square({})", "n", np.square),
    ("log(1 + abs({}), 2 + abs({}))", "nn", lambda a, b: np.log(1 + abs(a)) / np.log(2 + abs(b))),
    ("minimum({}, {}, {})", "nnn", lambda a, b, c: np.minimum(np.minimum(a, b), c)),
    ("max({}, {})", "nn", np.maximum),
    ("clip({}, -1, 3)", "n", lambda a: np.clip(a, -1, 3)),
    ("where({}, {}, {})", "cnn", np.where),
    ("({1} if {0} else {2})", "cnn", np.where),
    ("x.clip(upper={})", "n", None),
    ("x.sub({})", "n", None),
]
METHODS = {"x.clip(upper={})": np.minimum, "x.sub({})": np.subtract}
CONDITION_RULES = [
    ("({} > {} + 0.0137)", "nn", lambda a, b: a > b + 0.0137),
    ("(-0.371 < {} <= 2.113)", "n", lambda a: (a > -0.371) & (a <= 2.113)),
    ("({} & {})", "cc", np.logical_and),
    ("({} or {})", "cc", np.logical_or),
    ("(~{})", "c", np.logical_not),
    ("(!{})", "c", np.logical_not),
    ("({} != {})", "cc", np.not_equal),
    ("np.logical_and({}, {}, {})", "ccc", lambda a, b, c: a & b & c),
]
SETTINGS = [
    {"x": 2},
    {"k": 1, "flag": 1},
    {"k": 3.0, "dose": "high"},
    {"g": "b", "band": "35+"},
    {"x": DATA.x[::-1] / 2 + 1, "dose": DATA.dose.astype(object).replace("low", "mid")},
    {"t": "2020-03-29 05:00", "code": LONG + 23},
]


def term(random, kind, depth, varying=None):
    """A number ("n") or a condition ("c"), which may hold the name `varying`."""
    if depth == 0 or random.random() < 0.2:
        if kind == "n" and varying and random.random() < 0.4:
            return Term(varying, lambda d, v: v)
        text, value = random.choice(NUMBERS if kind == "n" else CONDITIONS)
        return Term(text, lambda d, v: _as_column(value(d, v), float if kind == "n" else bool))
    template, kinds, function = random.choice(NUMBER_RULES if kind == "n" else CONDITION_RULES)
    parts = [term(random, operand, depth - 1, varying) for operand in kinds]

    def value(d, v):
        operands = [part.value(d, v) for part in parts]
        if function is None:
            return METHODS[template](_as_column(d.x, float), *operands)
        return function(*operands)

    return Term(template.format(*(part.text for part in parts)), value)


def _as_column(values, dtype):
    return np.asarray(values, dtype=dtype).reshape(-1, 1)


def _by_row(term, rows, varying=None):
    return np.broadcast_to(term.value(rows, varying), (len(rows), 1))[:, 0]


def with_setting(setting):
    """DATA with these values, in its own dtypes."""
    changed = DATA.assign(**setting)
    if "t" in setting:
        changed["t"] = pd.Timestamp(setting["t"], tz="Europe/Paris")
    return changed.astype(DATA.dtypes.drop("t").to_dict())


def _close(got, expected):
    assert_allclose(got, expected, rtol=1e-7, atol=1e-9 * (1 + np.nanmax(np.abs(expected))))


def _new_rows(random):
    """A few rows as a user would type them, without the data's dtypes."""
    rows = DATA.iloc[[random.randrange(ROWS) for _ in range(random.choice([1, 3]))]]
    return rows, random.choice([rows, rows.to_dict("list")])


def check_patsy_term(random, frame, depth):
    part = term(random, "n", depth)
    part = part._replace(text=part.text.replace("(!", "(not "))  # patsy cannot read it
    model = Model(f"y ~ 0 + I(x + {part.text})", frame)
    _close(model.exog[:, 0], DATA.x + _by_row(part, DATA))
    if np.abs(model.exog[model.observed]).max() > 1e-6:
        results, (rows, typed) = model.fit("ols"), _new_rows(random)
        _close(results.predict(typed), results.params.iloc[0] * (rows.x + _by_row(part, rows)))


def check_nonlinear_formula(random, frame, depth):
    part = term(random, "n", depth, "b")
    model = Model(f"y ~ a + b*x + {part.text}", frame, start_params={"a": 1, "b": 0.77})
    results, (rows, typed) = model.fit("fixed"), _new_rows(random)
    fitted = 1 + 0.77 * DATA.x + _by_row(part, DATA, 0.77)
    _close(results.fittedvalues, fitted)
    _close(results.resid, (DATA.y - fitted))
    _close(results.predict(typed), 1 + 0.77 * rows.x + _by_row(part, rows, 0.77))


def check_condition(random, frame, depth):
    part, results = term(random, "c", depth), Model("y ~ x", frame).fit("ols")
    chosen = _by_row(part, DATA)
    if chosen.any():
        _close(results.mean(where=part.text).estimate, results.fittedvalues[chosen].mean())


def check_integrand(random, frame, depth):
    part, results = term(random, random.choice("nc"), depth, "y"), Model("y ~ x", frame).fit("ols")
    setting = random.choice([{}, {}, *SETTINGS])
    rows = with_setting(setting)
    imputed = results.predict(rows).to_numpy()[:, None] + results.resid.dropna().to_numpy()
    got = results.functional(part.text, at=setting or None, estimator="unweighted")
    _close(got.estimate, np.mean(part.value(rows, imputed)))


CHECKS = [check_patsy_term, check_nonlinear_formula, check_condition, check_integrand]
_MARKS = [*"()[],.+-*/%^&|~!<>=:'\"@ 01eky", "**", " if ", " in ", "C(", "Q(", "lambda ", "..."]


def check_mistyped(random, frame, depth):
    """A slip of the keyboard gives numbers, or an error that marreg raised on purpose."""
    text = term(random, random.choice("nc"), depth, "y").text
    for _ in range(random.choice([1, 2])):
        at = random.randrange(len(text) + 1)
        text = text[:at] + random.choice(["", *_MARKS]) + text[at + random.choice([0, 1]) :]
    if "**" in text.replace("**-1", "") or "^" in text.replace("^2)", "") or "<<" in text:
        return  # 10**17 to the power of itself
    results, covariates = Model("y ~ x", frame).fit("ols"), text.replace("y", "x")
    use = random.choice(
        [
            lambda: results.functional(text),
            lambda: results.mean(where=covariates),
            lambda: results.functional({"x": "y", "k": "y**2"}).transform(covariates),
            lambda: Model(f"y ~ {covariates}", frame).fit("ols").predict(DATA.head(2)),
            lambda: Model(f"I({text}) ~ x", frame).fit("ols").functional("y"),
            lambda: Model("y ~ x", frame, propensity=covariates).fit("ols").mean(estimator="ipw"),
            lambda: Model(f"y ~ b*{covariates}", frame, start_params={"b": 1}).fit("fixed"),
        ]
    )
    try:
        use()
    except (ValueError, TypeError) as error:
        raised = traceback.extract_tb(error.__traceback__)[-1]
        assert Path(raised.filename).is_relative_to(SOURCE), text
        assert raised.line.startswith("raise"), text


def run(check, seed, frames, depth=3):
    random = Random(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        check(random, frames[random.choice(sorted(frames))], depth)
