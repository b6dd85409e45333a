"""Format numbers for printing."""

import math
import re
from collections.abc import Sequence

from lpsfrailty._errors import check_integer

NUMBER = re.compile(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)")
"""Matches a cell that holds only a formatted number."""
_MAX_DIGITS = 10


def check_digits(digits: int) -> int:
    """Refuse a ``digits`` option that is not a sensible number of decimals."""
    return check_integer("digits", digits, 0, _MAX_DIGITS)


def format_number(value: float, digits: int | None = None) -> str:
    """Format with ``digits`` decimals, or by default with at least three significant digits.

    A value that ``digits`` would round to 0 gets the default format. NaN is left blank.
    """
    if digits is not None and abs(value) < 1e6:
        text = f"{value + 0.0:.{digits}f}"  # adding 0.0 turns -0.0 into 0.0
        return text if float(text) or not value else format_number(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    usual = 1 if abs(value) >= 1000 else 3
    decimals = max(usual, 2 - math.floor(math.log10(abs(value))))
    return f"{value:.{decimals}f}"


def format_ratios(values: Sequence[float], digits: int | None = None) -> list[str]:
    """Format ratios, with enough decimals to tell them apart when all are close to 1."""
    distance = max(abs(value - 1) for value in values)
    if not 0 < distance < (0.01 if digits is None else 0.5 * 10.0**-digits):
        return [format_number(value, digits) for value in values]
    decimals = min(1 - math.floor(math.log10(distance)), 15)
    return [f"{value:.{decimals}f}" for value in values]


def format_interval(values: Sequence[float], digits: int) -> str:
    """Format as "0.32 (0.16 to 0.64)", with more decimals if ``digits`` would hide the width."""
    width = values[2] - values[1]
    if 0 < width < 10.0**-digits and values[1] > 0:
        digits = min(math.ceil(math.log10(3 / width)), 15)
    estimate, lower, upper = (format_number(value, digits) or "?" for value in values)
    return f"{estimate} ({lower} to {upper})"


def format_range(values: Sequence[float], specification: str = ",") -> str:
    """Format the smallest and largest value as "3 to 12", or one value if they print alike."""
    low, high = format(min(values), specification), format(max(values), specification)
    return low if low == high else f"{low} to {high}"


def format_pvalue(value: float) -> str:
    """Format a p-value to three decimals. NaN is left blank."""
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_ratio_test(statistic: float, pvalue: float) -> str:
    """Format a likelihood-ratio test."""
    text = "< 0.001" if pvalue < 0.001 else f"= {format_pvalue(pvalue) or 'unknown'}"
    return f"likelihood ratio {statistic:.2f}, p {text}"


def format_df(value: float) -> str:
    """Format the degrees of freedom of a t distribution."""
    if value >= 999.5:
        return ">999"
    return f"{value:.1f}" if value < 99.95 else f"{value:.0f}"


def format_level(alpha: float) -> str:
    """Format the level of an interval, such as "95%"."""
    return f"{100 * (1 - alpha):.10g}%"
