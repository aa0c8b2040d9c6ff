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


KNOWN_FAULTS = {}


def faults_in(relation, combination):
    """The names of the faults that would explain a failure of this relation."""
    return [
        name
        for name, fault in KNOWN_FAULTS.items()
        if (relation in fault.relations or not fault.relations) and fault.concerns(combination)
    ]
