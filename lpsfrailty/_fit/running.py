"""Run an engine on a design, having checked that the two go together."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from lpsfrailty._core.robust import robust_posterior
from lpsfrailty._core.search import Settings, fit_lps, n_baseline_columns
from lpsfrailty._cox.fit import fit_cox
from lpsfrailty._data.design import Design
from lpsfrailty._data.subject_checks import check_subjects
from lpsfrailty._errors import DataError, FormulaError, check_choice, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.levels import check_levels, refuse_levels, too_linked
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._fit.problems import warn_of_problems
from lpsfrailty._fit.robust import RobustFit, check_robust_cox, check_robust_lps, thin_strata_notes
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import listed
from lpsfrailty._hazard.layout import TERM_SPLINES
from lpsfrailty._numerics.block_diagonal import TooLinkedError
from lpsfrailty._progress import progress_bar

_UNIDENTIFIED = (
    "The data cannot identify this model: the likelihood has no finite maximum. Look for too few "
    "events, an offset that is not on the log scale, or a covariate that predicts the order of "
    "the events exactly."
)


def _refuse(what: str, features: dict[str, bool], remedy: str) -> None:
    if found := [name for name, present in features.items() if present]:
        raise FormulaError(f"{what} cannot be combined with {' or '.join(found)}. {remedy}")


def _beyond_cox(design: Design) -> dict[str, bool]:
    return {
        "interval censoring (type='interval2')": design.rows.upper is not None,
        "pspline()": bool(design.smooths),
        "tvc()": bool(design.varying),
    }


def check_lps(design: Design, settings: Settings) -> None:
    """Refuse, by name, what the LPS engine cannot fit."""
    check_subjects(design)
    check_robust_lps(design, settings.method)
    rows, family = design.rows, settings.family
    if settings.method == "paper":
        features = {
            "left_truncated=True": settings.left_truncated,
            "start-stop rows, Surv(start, stop, event)": rows.start is not None,
            "strata()": design.strata is not None,
            f"distribution={family.name!r}": family.name != "gamma",
        }
        _refuse("method='paper'", features | _beyond_cox(design), "Use the default method.")
    if settings.left_truncated and rows.start is None:
        raise FormulaError("left_truncated=True needs entry times: write Surv(start, stop, event).")
    if rows.cluster is None and family.name != "gamma" and not design.random_terms:
        raise FormulaError(f"distribution={family.name!r} needs a frailty(id) term in the formula.")
    if rows.upper is not None and family.log_density(1.0) is None:
        raise FormulaError(
            f"Interval censoring cannot be combined with distribution={family.name!r}. "
            "Use 'gamma', 'lognormal' or 'inverse_gaussian'."
        )
    if rows.n_strata > limits.STRATA:
        raise DataError(
            f"strata() gives {rows.n_strata:,} strata; the limit is {limits.STRATA}. Many small "
            "groups belong in frailty(), and matched sets in coxfrail(), which has no limit."
        )
    size = n_baseline_columns(settings.n_splines, rows.n_strata) + len(design.names)
    size += TERM_SPLINES * (len(design.smooths) + rows.predictors.varying.shape[1])
    if size > limits.PARAMETERS:
        raise DataError(
            f"The model has {size:,} parameters; the limit is {limits.PARAMETERS:,}. "
            "Use fewer splines, strata, smooth terms or tvc() levels."
        )
    if design.random_terms:
        check_levels(design, settings, size)
    _check_follow_up(design)
    if rows.cluster is not None:
        _check_clusters(design, settings)


def _check_follow_up(design: Design) -> None:
    rows = design.rows
    empty = np.bincount(rows.predictors.stratum, rows.last_seen > 1e-150) == 0
    if empty.any():
        where = "" if design.strata is None else f" in stratum {listed(design.strata[empty])}"
        raise DataError(f"Every time is 0{where}, so there is no follow-up to fit a hazard to.")


def _check_clusters(design: Design, settings: Settings) -> None:
    rows, family = design.rows, settings.family
    assert design.clusters is not None
    if (most := rows.cluster_events.max()) > family.max_events:
        raise DataError(
            f"A cluster has {most:,} events; the limit for distribution={family.name!r} is "
            f"{family.max_events:,}. Use 'gamma', 'lognormal' or 'inverse_gaussian'."
        )


@contextmanager
def _identified() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise DataError(_UNIDENTIFIED) from error
    except TooLinkedError as error:
        raise too_linked(error) from None


def _accept(fit: Fit, *numbers: np.ndarray | float) -> None:
    variances = np.diag(fit.covariance)
    numbers = (fit.coefficients, fit.log_likelihood, variances, *numbers)
    if not (all(np.isfinite(part).all() for part in numbers) and np.all(variances > 0)):
        raise DataError(_UNIDENTIFIED)
    warn_of_problems(fit)


def record_for(design: Design) -> type[LPSFit]:
    """Return the kind of record that an LPS fit of the design has."""
    return MultilevelFit if design.random_terms else RobustFit if design.sandwich else LPSFit


def run_lps(design: Design, settings: Settings, progress: bool | str) -> LPSFit:
    """Fit by Laplacian-P-splines."""
    groups = tuple(map(len, design.varying.values()))
    with progress_bar(progress, "Fitting") as tick, _identified():
        posterior = fit_lps(design.rows, groups, settings, tick)
        if design.sandwich:
            posterior = robust_posterior(design.rows, posterior, settings, design.sandwich, tick)
        fit = record_for(design)(design, settings, posterior)
    _accept(fit, fit.posterior.covariance)
    for note in thin_strata_notes(design):
        warn(note)
    return fit


def run_cox(design: Design, ties: str, progress: bool | str, caller: str) -> CoxFit:
    """Fit the Cox model on behalf of ``caller``."""
    check_choice("ties", ties, ("efron", "breslow"))
    check_subjects(design)
    refuse_levels(design, caller, "The Cox model here has one shared frailty.")
    check_robust_cox(design, caller)
    _refuse(caller, _beyond_cox(design), "The Cox model needs exact times and plain terms.")
    if ties == "efron" and design.rows.n_events > limits.EFRON_EVENTS:
        raise DataError(
            f"There are {design.rows.n_events:,} events, counting weights; the limit for Efron's "
            f"rule is {limits.EFRON_EVENTS:,}. Pass ties='breslow'."
        )
    with progress_bar(progress, "Fitting") as tick, _identified():
        fit = CoxFit(design, ties, fit_cox(design.rows, ties, tick, design.sandwich))
    _accept(fit)
    return fit
