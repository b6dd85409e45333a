"""Numbers as they are printed."""

import math
import re
from collections.abc import Sequence

NUMBER = re.compile(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)")
MOST_DIGITS = 10


def number(value: float, digits: int | None = None) -> str:
    """Print these decimals, or else at least three significant digits. Only 0 reads as 0.000."""
    if digits is not None and abs(value) < 1e6:
        text = f"{value + 0.0:.{digits}f}"
        return text if float(text) or not value else number(value)
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.{max(3 - 2 * (abs(value) >= 1000), 2 - math.floor(math.log10(abs(value))))}f}"


def ratios(values: Sequence[float], digits: int | None = None) -> list[str]:
    """Print ratios with enough digits to tell them apart when all are close to 1."""
    distance = max(abs(value - 1) for value in values)
    if not 0 < distance < (0.01 if digits is None else 0.5 * 10.0**-digits):
        return [number(value, digits) for value in values]
    return [f"{value:.{min(1 - math.floor(math.log10(distance)), 15)}f}" for value in values]


def with_limits(values: Sequence[float], digits: int) -> str:
    """Print "0.32 (0.16 to 0.64)", with more decimals if these could not show the width."""
    width = values[2] - values[1]
    if 0 < width < 10.0**-digits and values[1] > 0:
        digits = min(math.ceil(math.log10(3 / width)), 15)
    estimate, lower, upper = (number(value, digits) or "?" for value in values)
    return f"{estimate} ({lower} to {upper})"


def pvalue(value: float) -> str:
    """Print a p-value."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def ratio_test(statistic: float, p: float) -> str:
    """Print a likelihood-ratio test."""
    text = "< 0.001" if p < 0.001 else f"= {pvalue(p) or 'unknown'}"
    return f"likelihood ratio {statistic:.2f}, p {text}"


def degrees(value: float) -> str:
    """Print the degrees of freedom of a t distribution."""
    return ">999" if value >= 999.5 else f"{value:.{int(value < 99.95)}f}"


def level(alpha: float) -> str:
    """Print an interval's level."""
    return f"{100 * (1 - alpha):.10g}%"
