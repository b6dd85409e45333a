"""What can go wrong in a fit, as warnings."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.subject_checks import entry_warnings
from lpsfrailty._errors import ConvergenceWarning, DataWarning, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.misfit import baseline_warnings


class UnboundedWarning(DataWarning, ConvergenceWarning):
    """The data send an estimate to infinity."""


def warn_of_data(design: Design) -> None:
    """Warn of what is doubtful in the input, once nothing in it has been refused."""
    for note in design.notes:
        warn(note)


def problems(fit: Fit) -> Iterator[tuple[str, type[Warning]]]:
    """Yield what went wrong in the fitting."""
    if not fit.converged:
        yield (
            "The fit did not converge, so its numbers cannot be trusted. Simplify the model, "
            "or look for covariates that separate the events from the other rows.",
            ConvergenceWarning,
        )
    if fit.infinite.any():
        names = ", ".join(np.array(fit.design.names)[fit.infinite])
        yield (
            f"No finite estimate exists for {names}: the coefficient runs to infinity, as when a "
            "level has no events. Merge levels or remove the term. The other estimates stand.",
            UnboundedWarning,
        )
    if fit.frailty_parameter >= fit.family.ceiling:
        yield (
            f"The {fit.family.label} frailty's variance runs to infinity, and was stopped at "
            "the end of its range. Try another distribution.",
            UnboundedWarning,
        )
    if isinstance(fit, LPSFit):
        yield from ((note, DataWarning) for note in baseline_warnings(fit))
    if isinstance(fit, LPSFit) and fit.settings.left_truncated:
        yield from ((note, DataWarning) for note in entry_warnings(fit.design.rows))


def warn_of_problems(fit: Fit) -> None:
    """Warn of each."""
    for message, category in problems(fit):
        warn(message, category)
