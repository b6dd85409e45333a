"""What robust errors cannot be combined with, and what is doubtful in them."""

from lpsfrailty._design.design import Design
from lpsfrailty._errors import DataError, FormulaError

_OPTIONS = "cluster(), cov_type='robust' or sampling_weights"


def check_robust_lps(design: Design, method: str) -> None:
    """Refuse what the LPS engine has no sandwich for."""
    if (sandwich := design.sandwich) is None:
        return
    rows = design.rows
    if method == "paper":
        raise FormulaError(f"method='paper' cannot be combined with {_OPTIONS}.")
    if sandwich.sampling is not None and rows.cluster is not None and rows.upper is not None:
        raise FormulaError(
            "sampling_weights cannot be combined with both a frailty and interval censoring. "
            "Write cluster() in place of frailty()."
        )
    _check_units(design)


def check_robust_cox(design: Design, caller: str) -> None:
    """Refuse a sandwich for a penalised partial likelihood, as coxph does."""
    if design.sandwich is not None and design.clusters is not None:
        raise FormulaError(
            f"{caller} cannot combine a frailty with {_OPTIONS}: the penalised Cox model has no "
            "robust errors. Use lpsfrail(), or write cluster() in place of frailty()."
        )
    _check_units(design)


def _check_units(design: Design) -> None:
    sandwich, count = design.sandwich, len(design.names)
    if sandwich is not None and sandwich.n_units <= count:
        raise DataError(
            f"Robust errors for {count} coefficients need more than {sandwich.n_units} "
            f"{sandwich.label}. Use frailty() or strata() for so few."
        )
