"""What must hold whatever the combination. Each relation raises AssertionError if it does not."""

import io
import re
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import patsy

import marreg
from tests.crossing.analysis import Analysis, row_deltas
from tests.crossing.combinations import draw
from tests.crossing.jackknife import jackknife_std_errs
from tests.crossing.options import REFUSALS

EXACT = 1e-6  # the relative difference that iterative fits may leave


@dataclass(frozen=True)
class Relation:
    check: Callable  # of an Analysis
    applies: Callable  # to a Combination
    count: int  # of combinations for which the seeded run must see it hold
    focus: Callable = lambda c: True  # where it has most to say; two draws in three go there

    def draw(self, key, count):
        """Three times as many combinations, so that others can replace those of known faults."""
        focused = draw(f"{key} focused", 2 * count, self.focus, self.applies)
        triples = zip(draw(key, count, self.applies), focused[::2], focused[1::2], strict=True)
        return [combination for triple in triples for combination in triple]

    def failure(self, combination):
        """The error that the check ends in, or None if the relation holds."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                self.check(Analysis(combination))
            except Exception as error:
                return error
        return None


RELATIONS = {}


def relation(count, applies=lambda c: True, **options):
    """Register a relation for supported combinations, in which any error is a failure."""

    def register(check):
        RELATIONS[check.__name__] = Relation(
            check, lambda c: applies(c) and not c.refusals, count, **options
        )
        return check

    return register


def assert_close(found, expected, tolerance=EXACT):
    """Relative to the largest number in a row. NaN agrees with nothing."""
    found, expected = (np.reshape(each, (len(each), -1)) for each in (found, expected))
    assert found.shape == expected.shape and found.size, f"{found.shape} for {expected.shape}"
    assert np.isfinite([found, expected]).all(), (
        f"not finite: {found.tolist()}, {expected.tolist()}"
    )
    allowed = 1e-9 + tolerance * np.abs(expected).max(axis=1, keepdims=True)
    assert (np.abs(found - expected) <= allowed).all(), f"{found.tolist()} for {expected.tolist()}"


def groups(a):
    """For each group of by=, the rows that where= leaves in it."""
    chosen, column = a.sample.meets(a.fact("condition")), a.fact("column")
    if column is None:
        return [chosen]
    return [chosen & (a.data[column] == level).to_numpy() for level in sorted(set(a.data[column]))]


def contrasted(a, levels):
    """There are two settings, or if there are none two groups, and they vary slowest."""
    levels = np.ravel(levels)
    return a.fact("compare")(*np.split(levels, 2)) if a.fact("compare") else levels


def sampling_weights(a):
    """Without weights, the rows share equally the population that the fraction implies."""
    if a.combination.weights == "none":
        return a.weights / (a.fact("fraction") or 1)
    return a.weights


@relation(24, lambda c: c.fact("keeps_responses") and c.at == "none" and c.propensity != "known")
def nothing_missing(a):
    """With every response observed, an estimator that keeps them gives the plain figure."""
    a = Analysis(a.combination, lambda sample: sample.with_nothing_missing())
    y, x, w = a.data["y"].to_numpy(), a.data["x"].to_numpy(), sampling_weights(a)
    m = a.fact("plain_m")(y, w) if a.fact("plain_m") else a.fact("threshold")
    if a.fact("on_left_scale") and a.fact("left"):
        y = a.fact("left")(y)
    plain = [a.fact("plain")(y[rows], x[rows], w[rows], m) for rows in groups(a)]
    assert_close(a.figures()[:, 0], contrasted(a, plain))


@relation(18, lambda c: c.labels != "numbers", focus=lambda c: c.estimator == "balanced")
def relabelling(a):
    """Renaming or renumbering levels changes nothing."""
    assert_close(a.figures(), a.with_options(labels="numbers").figures())


@relation(6)
def row_order(a):
    """Reordering the rows changes nothing."""
    assert_close(Analysis(a.combination, lambda sample: sample.shuffled()).figures(), a.figures())


@relation(6)
def saving(a):
    """Saving and loading changes nothing."""
    before, file = a.figures(), io.BytesIO()
    a.results.save(file)
    a.results = marreg.load(io.BytesIO(file.getvalue()))
    assert_close(a.figures(), before)


@relation(6, lambda c: c.fact("takes_given") or c.fact("among"), focus=lambda c: c.given != "none")
def alone_or_among_others(a):
    """A component is the same in a dict or a list, beside a smooth one and one that jumps."""
    if a.fact("among"):
        several = a.fact("among")(a.combination)
    else:
        texts = [*a.fact("arguments"), "1 / (1 + np.exp({m} - y))", "y <= {m}"]
        several = {f"h{k}": a.filled_in(text) for k, text in enumerate(texts)}
    assert_close(a.figures(a.quantity(several))[:: len(several)], a.figures())


@relation(6)
def alone_or_stacked(a):
    """Components are the same in a stack."""
    parts = a.results.mean(estimator="aipw"), a.quantity()
    assert_close(a.figures(marreg.stack(*parts)), np.vstack([a.figures(part) for part in parts]))


@relation(9, lambda c: c.by != "none" and (c.contrast == "none" or c.at != "none"))
def by_or_where(a):
    """A group is the same under by= as under where=."""
    column, condition = a.fact("column"), a.fact("condition")
    last = f"{column} == {max(a.data[column].tolist())!r}"
    where = a.sample.written(f"{condition} and {last}" if condition else last)
    figures = a.figures()
    in_last = np.arange(len(figures)) // a.fact("components", 1) % 2 == 1
    alone = a.figures(a.quantity(by=None, where=where))
    assert_close(figures[in_last], alone, a.fact("tolerance", EXACT))


def has_jackknife(c):
    """Not "adaptive", whose error allows for bias, nor a threshold among a few discrete values.

    Rows that are clustered in two ways have no units to leave out.
    """
    if c.fact("units") == "two ways":
        return False
    has_threshold = c.fact("in_steps") or c.given != "none"
    return c.estimator != "adaptive" and not (c.fact("link") and has_threshold)


@relation(3, has_jackknife)
def jackknife(a):
    """A standard error is near the jackknife's of the whole analysis."""
    found, expected = a.figures()[:, 1], jackknife_std_errs(a)
    is_uneven = a.fact("selects") or a.combination.given != "none"
    factor = 4 if a.fact("in_steps") else 2 if is_uneven else 1.4
    # A finite population spares sampling error, but some error of imputing always remains.
    remains = 0 if a.combination.estimator == "complete_case" else 0.02
    lowest = expected * np.sqrt(1 - a.fact("fraction", 0) * (1 - remains)) / factor
    highest = factor * np.sqrt(expected**2 + imputation_variance(a))
    rounding = 1e-12  # all that a constant has
    assert ((lowest - rounding <= found) & (found <= highest + rounding)).all(), (
        f"{found} for {expected}"
    )


def imputation_variance(a):
    """About the most that a design adds back to its finite-population correction.

    It is measured row by row, so it lacks the noise of a jackknife over few PSUs. It is an error
    against the population's own responses, so it can be as large as that of an estimator that
    keeps them.
    """
    if not a.fact("fraction"):
        return 0.0
    names = {a.combination.estimator, "balanced"}
    by_row = [a.combination.but(cov="robust", estimator=name) for name in sorted(names)]
    std_errs = [Analysis(each).figures()[:, 1] for each in by_row if not each.refusals]
    return a.fact("fraction") * np.max(std_errs, axis=0) ** 2


@relation(10, lambda c: c.quantity == "total" and c.contrast == "none" and c.sensitivity == "none")
def total_and_mean(a):
    """A total is its mean times the group's size, and dividing by that gives the mean's error."""
    options, c = a.arguments("call"), a.combination
    total, mean = a.quantity(), a.figures(a.results.mean(**options))
    counted = a.data["y"].notna().to_numpy() if c.estimator == "complete_case" else True
    sizes = [sampling_weights(a) @ (rows & counted) for rows in groups(a)]
    tolerance = EXACT if c.estimator != "adaptive" else 0.05
    assert_close(a.figures(total)[:, 0], mean[:, 0] * np.resize(sizes, len(mean)), tolerance)
    if c.estimator not in ("ipw", "adaptive"):  # neither is a ratio of its own two totals
        both = marreg.stack(total, a.results.total("1 + 0 * y", **options))
        ratio = both.transform(lambda p: p.iloc[0] / p.iloc[len(mean)])
        assert_close([ratio.std_err], mean[:1, 1], 0.02)


def has_bounds(c):
    is_plain = c.at == c.given == c.sensitivity == "none" and c.contrast in ("none", "difference")
    return is_plain and c.quantity in ("mean", "share", "cdf")


@relation(6, has_bounds, focus=lambda c: c.by != "none")
def worst_cases(a):
    """Manski's bounds are the plain figures with every missing response at one of its limits."""
    y, x, w, m = a.data["y"], a.data["x"].to_numpy(), a.weights, a.fact("threshold")
    limits = (0, 1) if a.fact("binary") else (-1, y.max() + m)
    filled = [y.fillna(limit).to_numpy() for limit in limits]
    ends = np.sort([[a.fact("plain")(f[r], x[r], w[r], m) for f in filled] for r in groups(a)])
    expected = [ends[1] - ends[0, ::-1]] if a.fact("compare") else ends
    found = a.quantity().bounds("manski", limits=limits)
    assert_close(found.summary_frame()[["lower", "upper"]].to_numpy(), expected)
    assert ((found.conf_int().to_numpy() - expected) * [-1, 1] >= -1e-9).all()


def is_shifted_mean(c):
    is_mean = c.quantity == "left side" or (c.quantity == "mean" and not c.fact("left"))
    return is_mean and c.sensitivity != "none" and c.at in ("none", "arms")


@relation(21, is_shifted_mean, focus=lambda c: c.at != "none")
def delta_arithmetic(a):
    """A delta moves a mean by the share that is missing times the change in each response."""
    moves = [
        plain_move(a, rows, setting)
        for setting in (a.fact("settings")(a.sample) if a.fact("settings") else [{}])
        for rows in groups(a)
    ]
    levels = a.levels()
    before = levels.params.to_numpy()
    found = a.figures(a.contrasted(levels))[:, 0] - contrasted(a, before)
    expected = contrasted(a, before + moves) - contrasted(a, before)
    is_exact = not a.fact("only_weights") and a.combination.estimator != "adaptive"
    allowed = (EXACT if is_exact else 0.5) * np.abs(moves).max() + 1e-9
    assert (np.abs(found - expected) <= allowed).all(), f"moved by {found}, not {expected}"


def plain_move(a, rows, setting):
    """Under at=, the share that is shifted is that of the group's rows seen in that arm."""
    deltas, link = row_deltas(a.sample, a.fact("shifts")), a.fact("link")
    shifted = a.data["y"].isna().to_numpy() & (deltas != 0)
    if setting:
        in_arm = (a.data["arm"] == setting["arm"]).to_numpy()
        seen = rows & in_arm
        if not seen.any():  # they are the rows that would belong but for their arm
            seen = in_arm & rows_but_for_arm(a, rows)
        # Within an arm, every option has a single delta.
        deltas = np.full(len(rows), deltas[in_arm].min())
        shifted = np.average(shifted[seen], weights=a.weights[seen])
    changes = deltas
    if link:
        means = np.asarray(a.results.predict(a.data.assign(**setting)))
        changes = link.inverse(linear_predictor(a, means, setting) + deltas) - means
    return np.average((shifted * changes)[rows], weights=a.weights[rows])


def rows_but_for_arm(a, rows):
    as_if = Analysis(
        a.combination, lambda sample: sample.with_columns(arm=sample.data["arm"][rows].iloc[0])
    )
    same_group = a.fact("column") != "region" or a.data["region"].isin(a.data["region"][rows])
    return as_if.sample.meets(a.fact("condition")) & np.asarray(same_group)


def linear_predictor(a, means, setting):
    """From the design where there is one, since a mean near 1 has lost its link's value."""
    if a.combination.model not in ("linear", "factor"):
        return a.fact("link")(means)
    design = patsy.dmatrix(a.results.model.formula.partition("~")[2], a.data).design_info
    (matrix,) = patsy.build_design_matrices([design], a.data.assign(**setting))
    return np.asarray(matrix) @ a.results.params[design.column_names].to_numpy()


def refused(a):
    """An unsupported combination gets an error of marreg's own, which names the remedy."""
    try:
        a.figures()
    except ValueError as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        is_own = Path(marreg.__file__).parent in Path(place.filename).parents
        assert is_own and place.line.startswith("raise"), f"not marreg's own: {error!r}"
        remedies = [refusal.remedy for refusal in a.combination.refusals]
        assert any(re.search(remedy, str(error)) for remedy in remedies), f"no remedy: {error}"
    else:
        raise AssertionError("an unsupported combination was answered")


# Each refusal is drawn with no other beside it, which might come first and hide it.
for name, refusal in REFUSALS.items():
    RELATIONS[f"refusal of {name}"] = Relation(refused, lambda c, r=refusal: c.refusals == [r], 3)
