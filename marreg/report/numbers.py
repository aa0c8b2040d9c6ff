"""Numbers as text, with as many digits as their size and their standard error call for."""

import math

_WIDEST = 14


def significant(value: float, std_err: float = math.nan) -> str:
    """Four significant digits at least, and down to the third digit of `std_err`."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    magnitude = math.floor(math.log10(abs(value)))
    digits = 4
    if math.isfinite(std_err) and std_err > 1e-13 * abs(value):  # less is rounding
        digits = max(digits, magnitude - math.floor(math.log10(std_err)) + 3)
    decimals = max(digits - 1 - magnitude, 0)
    if -4 < magnitude < 9:
        room = _WIDEST - 3 - max(magnitude, 0)
        return f"{value:.{min(decimals, room)}f}"
    return f"{value:.{min(digits, _WIDEST - 6) - 1}e}"


def statistic(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 1e4 else significant(value)


def probability(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.3f}"
