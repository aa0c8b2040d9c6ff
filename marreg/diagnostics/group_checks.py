"""Whether the residuals differ between the groups of by= or where=, as they do if the model omits
the variable that defines them."""

import numpy as np
from scipy import special

from marreg._typing import Floats, Ints
from marreg.fitting.fit import Fit
from marreg.inference.checks.verdicts import NotApplicable, Test

_NOTHING_TO_COMPARE = NotApplicable("No group has residuals that vary.")


def group_mean_check(fit: Fit, codes: Ints) -> Test | NotApplicable:
    """A test that the residuals have the same mean in all groups.

    `codes` is each row's group, or -1.
    """
    return _equal_in_groups(fit, codes, fit.errors)


def group_spread_check(fit: Fit, codes: Ints) -> Test | NotApplicable:
    """A test for heteroskedasticity between groups, by a bounded measure of the residuals' size."""
    sizes = np.abs(fit.errors)
    return _equal_in_groups(fit, codes, np.tanh(sizes / (sizes.mean() or 1.0) / 2) ** 2)


def _equal_in_groups(fit: Fit, codes: Ints, values: Floats) -> Test | NotApplicable:
    """A chi-squared test of each group's mean against the mean of all complete cases.

    A group's variance is its own or the pooled one, whichever is larger, so that neither unequal
    spread nor a small group that happens to vary little can fail the test.
    """
    cases, mass = fit.sample.cases, fit.plain_masses
    groups, count = cases.of(codes) + 1, int(codes.max()) + 2
    weighted = mass * (values - mass @ values)
    variance = float(weighted @ (values - mass @ values))
    totals, shares, squared_shares = (
        np.bincount(groups, each, count)[1:] for each in (weighted, mass, mass * mass)
    )
    if (clusters := fit.sample.design.clusters) is not None:
        cells, members = np.unique(cases.of(clusters) * count + groups, return_inverse=True)
        groups, weighted = cells % count, np.bincount(members, weighted).astype(float)
    chance = np.maximum(np.bincount(groups, weighted**2, count)[1:], variance * squared_shares)
    kept = (chance > 0) & (shares > 0)
    if fit.is_perfect or not kept.any():
        return _NOTHING_TO_COMPARE
    squares, chance, shares, df = totals[kept] ** 2, chance[kept], shares[kept], int(kept.sum())
    statistic = float(np.sum(squares / chance))
    explained = max(float(np.sum((squares - chance) / shares)), 0.0) / shares.sum() / variance
    return Test(statistic / df, df, float(special.chdtrc(df, statistic)), float(np.sqrt(explained)))
