"""The linear-time sorts, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from marreg import _sorting
from marreg._sorting import ranks_near, rows_by, sort_with_order
from marreg.fitting.balancing.ranked_columns import CovariateColumns, rank_columns

NEAR_ONE = [1 - 2e-16, 1, 1 + 2e-16]
SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "long tail": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "two values": lambda rng, n: 1.0 * (rng.random(n) < 0.3),
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 0.002),
    "whole numbers": lambda rng, n: 1.0 * rng.integers(-40, 41, n),
    "heap": lambda rng, n: rng.normal(size=n).clip(0),
    "ties but for rounding": lambda rng, n: rng.integers(65, size=n) * rng.choice(NEAR_ONE, n),
    "far from zero": lambda rng, n: 1e12 + rng.random(n),
    "sorted": lambda rng, n: np.arange(n, 0.0, -1),
}
SAMPLES = st.builds(
    lambda shape, seed, n, scale: scale * SHAPES[shape](np.random.default_rng(seed), n),
    st.sampled_from(list(SHAPES)),
    st.integers(0, 10**6),
    st.integers(1, 30) | st.integers(4000, 30_000),
    st.sampled_from([1.0, -1.0, 1e-300, 1e250]),
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(SAMPLES)
def test_the_order_is_numpys_stable_one(values):
    order, ordered = sort_with_order(values)
    assert_array_equal(ordered, np.sort(values))
    assert_array_equal(order, np.argsort(values, kind="stable"))


def test_values_that_are_not_finite_are_sorted_as_numpy_does():
    values = np.resize([1.0, np.inf, -np.nan, -2.0, -np.inf, np.nan, 0.5], 7000)
    for shift in range(7):
        rolled = np.roll(values, shift)
        assert_array_equal(sort_with_order(rolled)[1], np.sort(values))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(SAMPLES)
def test_ranks_are_exact_where_they_are_wanted(values):
    wanted, expected = np.linspace(0, len(values) - 1, 12).astype(int), np.sort(values)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sorting, "_CELLS", 1024)
        ranks, ordered = ranks_near(values, wanted)
    assert_array_equal(ordered[wanted], expected[wanted])
    assert (np.diff(ordered) >= 0).all()
    for value in expected[wanted]:
        assert_array_equal(ranks < expected.searchsorted(value), values < value)
        assert_array_equal(ranks < expected.searchsorted(value, "right"), values <= value)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_grid_gives_the_bins_of_a_full_sort(shape, monkeypatch):
    covariates = CovariateColumns(SHAPES[shape](np.random.default_rng(0), 70_000)[:, None], [])
    expected = rank_columns(covariates)
    monkeypatch.setattr(_sorting, "_CELLS", 2**16)
    found = rank_columns(covariates)
    assert_array_equal(found.bins, expected.bins)
    assert_array_equal(found.counts, expected.counts)


@pytest.mark.parametrize("count", [3, 300, 70_000])
def test_rows_are_split_by_code(count):
    codes = np.random.default_rng(0).integers(count - 1, size=200)
    parts = rows_by(codes, count)
    assert len(parts) == count
    assert [part.tolist() for part in parts if len(part)] == [
        np.flatnonzero(codes == code).tolist() for code in np.unique(codes)
    ]
    assert all((codes[parts[code]] == code).all() for code in codes)
