"""Limits on designs: far above real use, and checked before any large work."""

import math
from typing import Any

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000


def check_design(rows: int, columns: float, widest: str) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"The design would have about {columns:,.0f} columns on {rows:,} rows, chiefly from "
            f"{widest}. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. If this "
            "is an identifier, leave it out of the formula; otherwise merge levels or drop terms."
        )


def count_terms(node: Any) -> float:
    """An upper bound on the terms that a node of patsy's parse tree expands to."""
    counts = [count_terms(argument) for argument in node.args]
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
