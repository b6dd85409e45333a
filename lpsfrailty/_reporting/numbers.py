"""Numbers as they are printed."""

import math
from collections.abc import Sequence


def number(value: float) -> str:
    """Print at least three significant digits, so that nothing small reads as 0.000."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    if not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.{max(3 - 2 * (abs(value) >= 1000), 2 - math.floor(math.log10(abs(value))))}f}"


def ratios(values: Sequence[float]) -> list[str]:
    """Print ratios with enough digits to tell them apart when all are close to 1."""
    distance = max(abs(value - 1) for value in values)
    if not 0 < distance < 0.01:
        return [number(value) for value in values]
    return [f"{value:.{min(1 - math.floor(math.log10(distance)), 15)}f}" for value in values]


def pvalue(value: float) -> str:
    """Print a p-value."""
    return "" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def degrees(value: float) -> str:
    """Print the degrees of freedom of a t distribution."""
    return ">999" if value >= 999.5 else f"{value:.{int(value < 99.95)}f}"


def level(alpha: float) -> str:
    """Print an interval's level."""
    return f"{100 * (1 - alpha):.10g}%"
