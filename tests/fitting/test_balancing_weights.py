"""The balancing weights on plain arrays, against optimisers, refits and their invariances."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import multivariate_normal, norm, rankdata

from marreg.fitting.balancing import UNMATCHED_LIMIT, CovariateColumns, balance, basis, odds, ridge
from marreg.fitting.balancing.ranked_columns import rank_columns
from marreg.fitting.balancing.term_blocks import TermBlocks

pytestmark = pytest.mark.filterwarnings("error")


@dataclass(frozen=True)
class Case:
    x: np.ndarray
    factors: list
    donors: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    y: np.ndarray  # the model is taken to be 0, so these are the residuals too

    def balanced(self):
        covariates = CovariateColumns(self.x, self.factors)
        return balance(covariates, self.donors, self.target, self.weights, self.y[self.donors])

    def on(self, rows):
        rest = (self.donors, self.target, self.weights, self.y)
        return Case(self.x[rows], [f[rows] for f in self.factors], *(part[rows] for part in rest))

    def shares(self, result=None):
        """Each row's share of the estimate."""
        shares = np.zeros(len(self.y))
        shares[self.donors] = self.target[self.donors] + (result or self.balanced()).odds
        return shares * self.weights / (self.weights @ self.target)

    def influence(self):
        """Each row's influence value over n."""
        result = self.balanced()
        pattern, estimate = result.pattern(self.y[self.donors, None]), self.shares(result) @ self.y
        imputed = np.where(self.donors, self.y, pattern.fitted(slice(None))[:, 0])
        values = self.target * (imputed - estimate)
        values[self.donors] += result.odds * pattern.left_out[:, 0]
        return values * self.weights / (self.weights @ self.target)


def plain(x, donors, y=None, factors=()):
    n = len(donors)
    y = np.sin(np.arange(n)) if y is None else y
    return Case(x.reshape(n, -1), list(factors), donors, np.ones(n, bool), np.ones(n), y)


def mixed(n, seed=0, p=3, levels=(3, 12)):
    """Ties, a 0/1 column, factors, survey weights, and donors outside the target."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 1], x[:, 2] = x[:, 1].round(), x[:, 2] > 0.5
    donors = rng.random(n) < expit(0.5 - x[:, 0] / 2 - 1.5 * (x[:, 0] > 0.5))
    donors[:2] = True, False
    target = ~donors | (rng.random(n) < 0.8)
    factors = [rng.integers(count, size=n) for count in levels]
    y = x[:, 0] ** 2 + x[:, 1] + rng.normal(size=n)
    return Case(x, factors, donors, target, rng.uniform(1, 3, n), y)


def matrix(terms):
    blocks = TermBlocks(terms)
    return blocks.times(np.eye(blocks.n_terms))


def weighted_ridge(terms, weights, values, penalty):
    """As plain least squares, with one made-up row for each penalised term."""
    root, prior = np.sqrt(weights)[:, None], np.diag(np.sqrt([0, *penalty]))[1:]
    values = np.vstack([root * values, np.zeros((len(prior), values.shape[1]))])
    return np.linalg.lstsq(np.vstack([root * terms, prior]), values, rcond=None)[0]


# Independent references


@pytest.mark.parametrize("n", [7, 500, 20_000, 70_000])
def test_bins_stand_for_the_mid_ranks(n):
    z = np.random.default_rng(n).normal(size=(3, n))
    x = np.column_stack([np.exp(3 * z[0]), z[1].round(1), z[2].clip(0)])
    columns = rank_columns(CovariateColumns(x, []))
    assert_allclose(
        columns.ranks[columns.bins].T, (rankdata(x, axis=0) - 0.5) / n, atol=1 / min(n, 2048)
    )
    for bins, counts in zip(columns.bins, columns.counts, strict=True):
        assert_array_equal(np.bincount(bins, minlength=len(counts)), counts)


def test_the_terms_are_those_of_the_formula():
    rng = np.random.default_rng(0)
    x, level = rng.normal(size=(501, 2)), rng.integers(8, size=501)
    terms = matrix(plain(x, rng.random(501) < 0.5, factors=[level]).balanced().basis)
    ranks = (rankdata(x, axis=0) - 0.5) / 501
    waves = [np.sqrt(2) * np.cos(k * np.pi * ranks) / k**basis.DECAY for k in range(1, 5)]
    waves.append(basis.TAIL_SIZE * (norm.ppf(ranks) ** 2 - 1))
    product = basis.PRODUCT_SIZE * ((ranks - 0.5) / ranks.std(0)).prod(axis=1)
    levels = basis.LEVEL_SIZE * np.eye(8, 9)[level]
    linear = ((x - x.mean(0)) / x.std(0)).clip(-basis.LINEAR_REACH, basis.LINEAR_REACH)
    expected = [np.ones(501), linear, *waves, product, levels]
    assert_allclose(terms, np.column_stack(expected), atol=1e-12)


def test_a_rare_dummy_keeps_its_size():
    rng = np.random.default_rng(0)
    rare = (np.arange(500) < 10)[:, None] * 1.0
    terms = matrix(plain(rare, rng.random(500) < 0.5).balanced().basis)
    assert_allclose(terms[:, [1]], (rare - rare.mean()) / rare.std())


def test_the_odds_are_those_of_a_generic_optimiser():
    case = mixed(300)
    built = case.balanced().basis
    terms, own = matrix(built)[case.donors], case.weights[case.donors]
    wanted = (case.weights * ~case.donors) @ matrix(built)

    def loss(g):
        return own @ np.exp(terms @ g) - wanted @ g + odds.PENALTY * g[1:] @ g[1:] / 2

    best = minimize(loss, np.zeros(len(wanted)), method="BFGS").x
    found = odds.fit_odds(TermBlocks(built.on(case.donors.nonzero()[0])), own, wanted)
    assert_allclose(found.odds, np.exp(terms @ best), rtol=1e-3)


def test_the_pattern_and_what_is_left_out_match_explicit_refits():
    case = mixed(120, levels=(3, 9, 12))
    result, errors = case.balanced(), np.column_stack([case.y, case.y > 1])[case.donors]
    pattern, everywhere = result.pattern(errors), matrix(result.basis)
    terms, weights = everywhere[case.donors], result.smoother.weights
    penalty = np.diag(np.linalg.inv(result.smoother.inverse) - (terms.T * weights) @ terms)[1:]
    assert ridge.PENALTIES[0] <= penalty.max() <= ridge.PENALTIES[-1]
    fitted = everywhere @ weighted_ridge(terms, weights, errors, penalty)
    assert_allclose(pattern.fitted(slice(None)), fitted, atol=1e-8)
    assert_allclose(pattern.fitted(np.array([9, 2, 9])), fitted[[9, 2, 9]], atol=1e-8)
    for i, others in enumerate(~np.eye(len(terms), dtype=bool)):
        refit = weighted_ridge(terms[others], weights[others], errors[others], penalty)
        assert_allclose(pattern.left_out[i], errors[i] - terms[i] @ refit, atol=1e-8)


def test_the_weights_equal_imputing_the_pattern_and_weighting_the_rest():
    case = mixed(400)
    result, h = case.balanced(), np.cos(case.y)
    fitted = result.pattern(h[case.donors, None]).fitted(slice(None))[:, 0]
    wanted = case.weights * ~case.donors
    first = result.smoother.weights * wanted.sum() / result.smoother.weights.sum()
    expected = wanted @ fitted + first @ (h - fitted)[case.donors]
    assert_allclose(result.odds @ (case.weights * h)[case.donors], expected, rtol=1e-4)


def test_the_penalty_follows_the_normal_likelihood():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(39, 6))  # 40 rows, less one for the constant
    y = terms @ rng.normal(0, 0.3, 6) + rng.normal(size=39)
    likelihood = []
    for penalty in ridge.PENALTIES:
        shape = np.eye(39) + terms @ terms.T / penalty
        likelihood.append(
            multivariate_normal.pdf(y, cov=shape * (y @ np.linalg.solve(shape, y)) / 39)
        )
    variances, axes = np.linalg.eigh(terms.T @ terms)
    chosen = ridge.choose_penalty(variances, y @ terms @ axes, y @ y, 40)
    assert_allclose(np.log(chosen), np.average(np.log(ridge.PENALTIES), weights=likelihood))


def test_the_standard_error_is_near_the_jackknifes():
    case = mixed(250, levels=())
    rest = (case.on(rows) for rows in ~np.eye(250, dtype=bool))
    jackknife = np.sqrt(249 * np.var([each.shares() @ each.y for each in rest]))
    assert_allclose(np.linalg.norm(case.influence()), jackknife, rtol=0.1)


# Invariances


def disguised(case, rng):
    """Other units, signs, codes and order, with duplicate and constant columns."""
    n, p = case.x.shape
    units = rng.choice([-1, 1], p) * 10 ** rng.uniform(-100, 100, p)
    rounded = 1 + 2e-16 * rng.integers(-2, 3, (n, p + 1))
    x = np.column_stack([(case.x + rng.normal(size=p)) * units, np.full(n, 0.1)]) * rounded
    x = np.column_stack([x, 3 - case.x[:, 0]])[:, rng.permutation(p + 2)]
    factors = [7 * rng.permutation(f.max() + 1)[f] - 1 for f in 2 * case.factors]
    changed = replace(case, x=x, factors=[*factors, np.zeros(n, int)], y=-1e5 * case.y)
    order = rng.permutation(n)
    return replace(changed, weights=case.weights * units[0] ** 2).on(order), order


def assert_invariant(case, rng):
    other, order = disguised(case, rng)
    first, second = case.balanced(), other.balanced()
    shares = case.shares(first)
    assert_allclose(other.shares(second), shares[order], rtol=1e-8, atol=1e-8 / len(shares))
    assert_allclose(second.unmatched, first.unmatched)
    assert shares.min() >= 0
    assert_allclose(shares.sum(), 1)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(2, 30) | st.integers(31, 900), st.sampled_from([3, 14]), st.integers(0, 10**6))
def test_units_signs_order_and_duplicates_do_not_matter(n, p, seed):
    assert_invariant(mixed(n, seed, p), np.random.default_rng(seed))


def test_nor_do_they_when_the_donors_are_thinned():
    assert_invariant(mixed(90_000), np.random.default_rng(0))


@pytest.mark.parametrize("decimals", [0, 8])
def test_thinning_hardly_moves_the_estimate(monkeypatch, decimals):
    case = mixed(90_000, levels=(200,))
    case = replace(case, x=case.x.round(decimals))
    thinned = case.shares() @ case.y
    monkeypatch.setattr(odds, "_inclusion_chances", lambda bins, half, own, _: np.ones(len(own)))
    assert abs(case.shares() @ case.y - thinned) < 0.2 * np.linalg.norm(case.influence())


# Hard inputs


def test_without_recipients_or_donors_nothing_is_fitted():
    complete = plain(np.arange(5.0), np.ones(5, bool)).balanced()
    assert_array_equal(complete.odds, np.zeros(5))
    assert complete.unmatched == 0
    assert_array_equal(complete.pattern(np.ones((5, 2))).fitted(slice(1, 4)), np.zeros((3, 2)))
    assert plain(np.arange(5.0), np.zeros(5, bool)).balanced().unmatched == 1


def test_a_lone_donor_stands_for_everyone():
    result = plain(np.arange(4.0), np.arange(4) == 1).balanced()
    assert_allclose(result.odds, [3])
    assert_allclose(result.pattern(np.array([[2.5]])).left_out, [[2.5]])


@pytest.mark.parametrize("p", [0, 2])
def test_covariates_that_say_nothing_give_equal_weights(p):
    case = replace(plain(np.ones(40), np.arange(40) < 10, np.zeros(40)), x=np.ones((40, p)))
    assert_allclose(case.balanced().odds, np.full(10, 3))


@pytest.mark.parametrize("row", [0, 1], ids=["donor", "recipient"])
@pytest.mark.parametrize("outlier", [1e3, -1e300])
def test_a_wild_outlier_hardly_moves_the_estimate(row, outlier):
    case = mixed(1000)
    x = case.x.copy()
    x[row, 0] = outlier
    shift = (replace(case, x=x).shares() - case.shares()) @ case.y
    assert abs(shift) < np.linalg.norm(case.influence())


@pytest.mark.parametrize("band", [(0.8, np.inf), (-0.3, 0.6)])
def test_a_jump_in_who_responds_is_balanced(band):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    inside = (band[0] < x) & (x < band[1])
    case = plain(x, rng.random(4000) < np.where(inside, 0.2, 0.8), inside + rng.normal(size=4000))
    assert_allclose(case.shares() @ inside, inside.mean(), atol=0.005)


def test_one_real_bend_among_many_idle_covariates_is_balanced():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 20))
    bend = np.abs(x[:, 0])
    case = plain(x, rng.random(500) < expit(1.5 - bend), bend + rng.normal(size=500))
    before = bend[case.donors].mean() - bend.mean()
    assert abs(case.shares() @ bend - bend.mean()) < 0.1 * abs(before)


def test_one_huge_response_is_not_taken_for_a_pattern():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 3))
    case = plain(x, rng.random(500) < expit(-x[:, 0]), rng.normal(size=500))
    calm = case.shares()
    huge = np.where(calm == calm.max(), 1000, case.y)
    assert_allclose(replace(case, y=huge).shares().max(), calm.max(), rtol=0.03)


def test_among_many_products_the_one_out_of_balance_is_kept():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 30))
    pairs = plain(x, rng.random(1000) < expit(x[:, 20] * x[:, 7])).balanced().basis.pairs
    assert (20, 7) in pairs
    assert len(pairs) == basis.MOST_PRODUCTS


def test_a_factor_that_names_every_row_changes_nothing():
    case = mixed(2000, levels=())
    assert_allclose(replace(case, factors=[np.arange(2000)]).shares(), case.shares(), atol=1e-12)


@pytest.mark.parametrize("gap", ["none", "tail", "hole", "corner", "few levels", "many levels"])
def test_rows_that_no_donor_resembles_are_counted(gap):
    rng = np.random.default_rng(0)
    x, few, many = rng.normal(size=(2000, 2)), rng.integers(4, size=2000), np.arange(2000) % 40
    hidden = {
        "none": np.zeros(2000, bool),
        "tail": x[:, 0] > 1.5,
        "hole": np.abs(x[:, 1]) < 0.1,
        "corner": x.sum(axis=1) > 1,
        "few levels": few == 2,
        "many levels": many < 2,
    }[gap]
    result = plain(x, ~hidden & (rng.random(2000) < 0.7), factors=[few, many]).balanced()
    assert_allclose(result.unmatched, hidden.mean(), rtol=0.15)
    assert (result.unmatched > UNMATCHED_LIMIT) == hidden.any()
