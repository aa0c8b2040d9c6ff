"""What the crossing test finds today. Whoever mends a fault deletes its entry.

Each entry names the relations that it breaks, or none if it breaks them all, and says which
combinations it concerns. Their failures are expected, and at least one of them must fail.
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    relations: tuple[str, ...]
    concerns: Callable
    is_rare: bool = False  # so few of them fail that only the study can be sure to meet one


KNOWN_FAULTS = {
    "a total ignores the size of the population in fpc": Fault(
        ("total_and_mean", "nothing_missing"),
        lambda c: c.quantity == "total" and c.cov == "simple fpc" and c.weights == "none",
    ),
    "the finite-population correction removes the error of imputing": Fault(
        ("jackknife",),
        lambda c: c.cov == "census" and c.estimator != "complete_case",
    ),
    "a total's standard error is robust where its mean's is from the model": Fault(
        ("total_and_mean",),
        lambda c: c.cov == "nonrobust" and c.estimator == "full",
    ),
    "a stack with another estimator makes the model's standard error robust": Fault(
        ("alone_or_stacked",),
        lambda c: c.cov == "nonrobust" and c.estimator == "full",
    ),
    "a quantile is whichever crossing of its level the search meets": Fault(
        ("by_or_where", "alone_or_among_others"),
        lambda c: c.quantity == "quantile" and c.estimator in ("balanced", "aipw", "adaptive"),
        is_rare=True,
    ),
}


def faults_in(relation, combination):
    """The names of the faults that would explain a failure of this relation."""
    return [
        name
        for name, fault in KNOWN_FAULTS.items()
        if (relation in fault.relations or not fault.relations) and fault.concerns(combination)
    ]
