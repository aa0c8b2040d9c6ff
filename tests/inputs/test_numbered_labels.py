"""A column that the model uses as labels gives the same results with numbers as with words."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from marreg import MARNonlinearRegression
from tests.support import survey

pytestmark = pytest.mark.filterwarnings("ignore::marreg.MarregWarning")

SITES = 12
DATA = survey(400).assign(site=np.arange(400) % SITES)
DATA["y"] += np.sin(3 * DATA.site)
NAMES = {k: f"s{k:02}" for k in range(SITES)}
SLOPES = np.linspace(1, 2, SITES)
BY_SITE = {key: SLOPES[k] for k, name in NAMES.items() for key in (k, name)}


def numbers(formula, labels):
    data = DATA.assign(site=labels)
    start = {"a": 3, "b": 1} if "b" in formula else None
    res = MARNonlinearRegression(formula, data, start_params=start).fit("ols")
    at_site = res.mean(at={"site": data.site[3]}, estimator="balanced")
    checks = res.diagnostics().summary_frame()["statistic"]
    parts = [
        res.mean().comparison(),
        at_site.summary_frame(),
        checks,
        res.balance().summary_frame(),
    ]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


@pytest.mark.parametrize(
    ("formula", "in_words"),
    [
        ("y ~ a + b[site] * x", None),
        ("y ~ a + b * x * site.map(BY_SITE)", None),
        ("y ~ a + b * x * SLOPES[site]", "y ~ a + b * x * site.map(BY_SITE)"),
        ("y ~ C(site):x", None),
    ],
)
def test_numbers_and_words_agree(formula, in_words):
    named = numbers(in_words or formula, DATA.site.map(NAMES))
    assert_allclose(numbers(formula, DATA.site), named, rtol=1e-6, atol=1e-9)
    if "SLOPES" not in formula:
        assert_allclose(numbers(formula, DATA.site * 1.0), named, rtol=1e-6, atol=1e-9)
