"""From a checked specification to a fit, or to a refusal if it has no finite maximum."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lpsfrailty._core.newton import Objective
from lpsfrailty._core.posterior import Posterior
from lpsfrailty._core.robust import robust_posterior
from lpsfrailty._core.search import fit_posterior
from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.specification import Specification
from lpsfrailty._frailty.normal.checks import too_large_error
from lpsfrailty._models.checks import n_hazard_parameters
from lpsfrailty._models.problems import few_units_notes
from lpsfrailty._numerics.elimination import TooLinkedError
from lpsfrailty._numerics.threads import blas_threads
from lpsfrailty._progress import progress_bar

_UNIDENTIFIED = (
    "The data cannot identify this model: the likelihood has no finite maximum. Look for too few "
    "events, an offset that is not on the log scale, or a covariate that predicts the order of "
    "the events exactly. If the frailty has a power, hold it with power=1."
)


def run_lps(specification: Specification, progress: bool | str) -> LPSFit:
    """Fit any model by Laplacian-P-splines."""
    designs = specification.designs.values()
    size = sum(n_hazard_parameters(design, specification.settings) for design in designs)
    with progress_bar(progress, "Fitting"), refusing_unidentified(), blas_threads(size):
        fit = LPSFit(specification, _posterior(specification))
    accept(fit, progress)
    for design in designs:
        for note in few_units_notes(design):
            warn(note)
    return fit


def _posterior(specification: Specification) -> Posterior:
    settings, designs = specification.settings, specification.designs.values()
    layouts = [
        settings.lay_out(design.rows, tuple(map(len, design.varying.values())))
        for design in designs
    ]
    likelihood = specification.likelihood([structure for structure, _ in layouts])
    objective = Objective(likelihood, settings.prior(likelihood), specification.fixed)
    del likelihood  # the search may replace it, and its arranged rows are large
    posterior = fit_posterior(objective, settings, [cells for _, cells in layouts])
    if sandwiches := [design.sandwich for design in designs if design.sandwich]:
        return robust_posterior(objective, posterior, settings, sandwiches)
    return posterior


@contextmanager
def refusing_unidentified() -> Iterator[None]:
    """Turn a search's numerical failure into an error that names the likely causes."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise DataError(_UNIDENTIFIED) from error
    except TooLinkedError as error:
        raise too_large_error(error) from None


def accept(fit: Fit, progress: bool | str) -> None:
    """Refuse a fit whose numbers are not finite, and warn of any other problem.

    The fit keeps the ``progress`` option for the questions that are put to it later.
    """
    finite = np.isfinite(fit.parameters.sum() + fit.log_likelihood + fit.covariance.sum())
    positive = all((np.diag(each.coefficient_covariance) > 0).all() for each in fit.submodels)
    if not (finite and positive):
        raise DataError(_UNIDENTIFIED)
    fit.progress = progress
    with progress_bar(progress, "Checking the fit", keep=False):
        problems = list(fit.fitting_problems())
    for message, category in problems:
        warn(message, category)
