"""Limits on designs: far above real use, and checked before any large work."""

import math
from typing import Any

from marreg import _limits

MAX_COLUMNS = _limits.MAX_PARAMETERS
MAX_CELLS = 500_000_000


def check_design(rows: int, columns: float, widest: str) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The design would have about {columns:,.0f} columns on {rows:,} rows, chiefly from "
            f"{widest}. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. If this "
            "is an identifier, leave it out of the formula; otherwise merge levels or drop terms."
        )


def count_terms(nodes: list[Any]) -> float:
    """An upper bound on the terms of patsy's parse tree, whose nodes come after their arguments."""
    counts: dict[int, float] = {}
    for node in nodes:
        counts[id(node)] = _count_at(node, [counts[id(argument)] for argument in node.args])
    return counts[id(nodes[-1])]


def _count_at(node: Any, counts: list[float]) -> float:
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    total: float
    if node.type == "**":
        power = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        order = int(power) if power.isdigit() else 1
        terms = min(int(left), MAX_COLUMNS + 1)
        total = sum(math.comb(terms, k) for k in range(1, min(order, terms, 20) + 1))
    else:
        total = {"*": left + right + left * right, ":": left * right}.get(node.type, left + right)
    return min(total, 1e12)
