"""Refusals, by name, of options and data that cannot be fitted together."""

import numpy as np

from lpsfrailty._core.methods import PAPER, Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.subject_checks import check_subjects
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.messages import format_list
from lpsfrailty._frailty.normal.checks import check_normal_effects, refuse_normal_effects
from lpsfrailty._hazard.layout import TERM_SPLINES, max_stratum_columns

_ROBUST_OPTIONS = "cluster(), cov_type='robust' or sampling_weights"
_REMEDY_FOR_COX = {
    "compare_cox()": "Compare a simpler fit, or check this one with test_ph() and residuals().",
    "fine_gray()": "Call it on a simpler fit.",
}


def _refuse(what: str, features: dict[str, bool], remedy: str) -> None:
    if found := [name for name, present in features.items() if present]:
        raise FormulaError(f"{what} cannot be combined with {' or '.join(found)}. {remedy}")


def _beyond_cox(design: Design) -> dict[str, bool]:
    return {
        "interval censoring (type='interval2')": design.rows.upper is not None,
        "pspline()": bool(design.smooths),
        "tvc()": bool(design.varying),
        "a frailty that changes with time": design.frailty_changes,
    }


def n_hazard_parameters(design: Design, settings: Settings) -> int:
    """Return the most parameters that a hazard has before any step is added to its baseline."""
    rows = design.rows
    baselines = settings.n_splines + rows.n_strata * max_stratum_columns(
        settings.n_splines, rows.n_strata
    )
    curves = len(design.smooths) + rows.predictors.varying.shape[1]
    return baselines + len(design.names) + TERM_SPLINES * curves


def check_hazard(design: Design, settings: Settings) -> None:
    """Refuse what cannot be fitted with a smooth baseline."""
    rows, family = design.rows, settings.family
    check_subjects(design)
    if settings.method is PAPER:
        _check_paper(design, settings)
    if design.sandwich is not None:
        _check_robust(design)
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
    size = n_hazard_parameters(design, settings)
    if size > limits.PARAMETERS:
        raise DataError(
            f"The model has {size:,} parameters; the limit is {limits.PARAMETERS:,}. "
            "Use fewer splines, strata, smooth terms or tvc() levels."
        )
    if design.random_terms:
        check_normal_effects(design, settings, size)
    _check_follow_up(design)
    if rows.cluster is not None:
        _check_clusters(design, settings)


def _check_follow_up(design: Design) -> None:
    rows = design.rows
    empty = np.bincount(rows.predictors.stratum, rows.last_time > 1e-150) == 0
    if empty.any():
        where = "" if design.strata is None else f" in stratum {format_list(design.strata[empty])}"
        raise DataError(
            f"Every time is 0{where}, so there is no follow-up to fit a hazard to. Check the time "
            "column."
        )


def _check_clusters(design: Design, settings: Settings) -> None:
    rows, family = design.rows, settings.family
    assert design.clusters is not None
    if (most := rows.cluster_events.max()) > family.max_events:
        raise DataError(
            f"A cluster has {most:,} events; the limit for distribution={family.name!r} is "
            f"{family.max_events:,}. Use 'gamma', 'lognormal' or 'inverse_gaussian'."
        )


def _check_paper(design: Design, settings: Settings) -> None:
    """Refuse all that the published equations do not cover."""
    if design.sandwich is not None:
        raise FormulaError(f"method='paper' cannot be combined with {_ROBUST_OPTIONS}.")
    features = {
        "left_truncated=True": settings.left_truncated,
        "start-stop rows, Surv(start, stop, event)": design.rows.start is not None,
        "strata()": design.strata is not None,
        f"distribution={settings.family.name!r}": settings.family.name != "gamma",
    }
    _refuse("method='paper'", features | _beyond_cox(design), "Use the default method.")
    refuse_normal_effects(design, "method='paper'", "Keep one level, as frailty(id).")


def _check_robust(design: Design) -> None:
    sandwich, rows, count = design.sandwich, design.rows, len(design.names)
    assert sandwich is not None
    if (
        sandwich.sampling_weights is not None
        and rows.cluster is not None
        and rows.upper is not None
    ):
        raise FormulaError(
            "sampling_weights cannot be combined with both a frailty and interval censoring. "
            "Write cluster() in place of frailty()."
        )
    if sandwich.n_units <= count:
        raise DataError(
            f"Robust standard errors for {count} coefficients need more than {sandwich.n_units} "
            f"{sandwich.label}. With so few, use frailty() or strata() instead."
        )


def check_cox(design: Design, ties: str, caller: str) -> None:
    """Refuse what the Cox model cannot fit, on behalf of ``caller``."""
    check_subjects(design)
    remedy = _REMEDY_FOR_COX.get(caller, "Use lpsfrail() for this model.")
    refuse_normal_effects(design, caller, f"The Cox model has only one shared frailty. {remedy}")
    if design.sandwich is not None:
        if design.clusters is not None:  # coxph refuses this too
            raise FormulaError(
                f"{caller} cannot combine a frailty with {_ROBUST_OPTIONS}: the penalised Cox "
                "model has no robust standard errors. Use lpsfrail(), or write cluster() in place "
                "of frailty()."
            )
        _check_robust(design)
    _refuse(
        caller,
        _beyond_cox(design),
        f"The Cox model needs exact times and unpenalised terms. {remedy}",
    )
    if ties == "efron" and design.rows.n_events > limits.EFRON_EVENTS:
        raise DataError(
            f"There are {design.rows.n_events:,} events, counting weights; the limit for Efron's "
            f"rule is {limits.EFRON_EVENTS:,}. Pass ties='breslow'."
        )
