"""The function that fits competing risks and multi-state models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn

import numpy as np

from lpsfrailty._api import _read_baseline, _read_resolution
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.priors import PriorOption, with_priors
from lpsfrailty._data.states.build import StateOptions, build_states
from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import FormulaError, check_choice, check_number, warn
from lpsfrailty._families import PVF, Family, resolve_family
from lpsfrailty._formula.foreign_options import refuse_options
from lpsfrailty._formula.messages import format_list
from lpsfrailty._frailty.powers.model import LARGEST_POWER
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.fitting import run_lps
from lpsfrailty._models.states import MultiState
from lpsfrailty._progress import check_progress
from lpsfrailty._results.argument_types import (
    Column,
    CovarianceType,
    Data,
    Distribution,
    Missing,
    Progress,
    Resolution,
)
from lpsfrailty._results.state_results import MultiStateResults

_DISTRIBUTIONS = {"correlated": ("lognormal",), "shared": ("gamma", "lognormal")}
"""The distributions that each kind of dependence allows, the default first."""


def msfrail(
    formula: str,
    data: Data,
    *,
    censored: Any = None,
    state: Column | None = None,
    subject: Column | None = None,
    terms: Mapping[Any, str] | None = None,
    dependence: Literal["independent", "correlated", "shared"] = "independent",
    timescale: Literal["calendar", "gap"] = "calendar",
    distribution: Distribution | PVF | None = None,
    power: float | Sequence[float] | None = None,
    prior: PriorOption = None,
    left_truncated: bool = False,
    subset: Column | None = None,
    missing: Missing = "drop",
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cov_type: CovarianceType = "model",
    resolution: Resolution = "auto",
    n_splines: int = 30,
    penalty_order: int = 2,
    smoothing: float | None = None,
    progress: Progress = "auto",
    **others: NoReturn,
) -> MultiStateResults:
    """Fit competing risks or a multi-state model, with or without frailties.

    The status names the state in which a row ends. Each transition that occurs in the data, up to
    20 of them, gets its own smooth baseline hazard, its own coefficients and its own frailty.

    Parameters
    ----------
    formula : str
        Such as ``"Surv(time, status) ~ age + frailty(centre)"`` for competing risks, or
        ``"Surv(start, stop, to) ~ treat + frailty(centre)"`` with several rows to a subject. It
        takes the terms of ``lpsfrail``, but only one ``frailty()`` and no random slopes.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of arrays. It is never changed.
    censored : value or list of values, optional
        The values of the status that mean no event. By default that is 0, or the first level of a
        categorical.
    state : str or array_like, optional
        The column with the state in which each row starts. Without it everyone starts in
        ``"event-free"``, and moves on with each event.
    subject : str or array_like, optional
        The ID column that says which rows belong to one person.
    terms : dict, optional
        Other terms for some transitions, such as ``{"well -> dead": "age"}``. ``"1"`` means none.
        The formula's ``frailty()`` and ``cluster()`` hold for every transition.
    dependence : {"independent", "correlated", "shared"}, default "independent"
        How a cluster's frailties for the transitions are related. ``"correlated"`` makes their
        logs normal with free correlations, which may be negative. ``"shared"`` has one frailty,
        which is raised to a power in each transition after the first.
    timescale : {"calendar", "gap"}, default "calendar"
        Whether hazards depend on the time since the origin (a Markov model), or on the time since
        entering the current state (semi-Markov). The rows are in calendar time either way.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF, optional
        The frailties' distribution, by default the gamma. Correlated frailties are lognormal, and
        a shared one is gamma or lognormal.
    power : float or sequence of float, optional
        With ``dependence="shared"``, fix the powers instead of estimating them: one for all the
        transitions after the first, or one for each.
    prior : dict or "weak", optional
        Normal priors on log hazard ratios, as for ``lpsfrail``. A name holds in every transition,
        and a pair such as ``("well -> ill", "treat")`` in one.
    left_truncated : bool, default False
        Also condition the frailties on there being no transition before a late entry.
    subset : array_like of bool or str, optional
        The rows to use, as a mask or a query such as ``"age > 50"``.
    missing : {"drop", "raise"}, default "drop"
        What to do with a row that lacks a value which some transition out of its state uses.
    weights : str or array_like, optional
        Whole-number frequencies, the same in all a subject's rows: the same fit as repeating the
        subject under new labels.
    sampling_weights : str or array_like, optional
        Positive numbers, such as inverse probabilities, which make the errors robust. With a
        frailty they must be constant within each cluster.
    cov_type : {"model", "robust"}, default "model"
        ``"robust"`` gives sandwich errors over the clusters, or else over the subjects. It is
        implied by ``sampling_weights``, and by ``cluster(centre)`` in the formula.
    resolution : "auto" or float, default "auto"
        The unit to which times were recorded, such as 1 for whole days; 0 takes them as exact.
    n_splines : int, default 30
        The number of cubic B-splines in each baseline, from 4 to 200.
    penalty_order : int, default 2
        The order of the difference penalty, from 1 to 4.
    smoothing : float, optional
        Fix every baseline's smoothing parameter instead of estimating each.
    progress : {"auto", True, False}, default "auto"
        ``"auto"`` shows a bar after 2 seconds, in a terminal or a notebook.
    **others
        None are accepted. An argument of R's ``coxph`` raises an error that says what to write.

    Returns
    -------
    MultiStateResults
        The fitted model. A transition is named ``"well -> ill"``, or in competing risks by its
        cause alone, as text.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or asks for something that cannot be fitted.
    DataError
        If a subject's rows overlap or do not follow from one another, if it is unclear which value
        of the status means censoring, or if a transition has too few events for its terms.

    See Also
    --------
    lpsfrail : One kind of event.
    jointfrail : An event that recurs, together with death.
    simulate_states : Draws such data.

    Examples
    --------
    Competing risks, whose hazard ratios are cause-specific:

    >>> from lpsfrailty import datasets, msfrail
    >>> fit = msfrail("Surv(time, status) ~ sex", datasets.load_mgus())
    >>> fit.hazard_ratios()["hazard_ratio"].round(1).tolist()
    [0.9, 1.3]

    The illness-death model:

    >>> colon = datasets.load_colon()
    >>> fit = msfrail("Surv(start, stop, to) ~ rx", colon, subject="id", state="from")
    >>> fit.transitions.index.tolist()
    ['well -> ill', 'well -> dead', 'ill -> dead']
    """
    refuse_options("msfrail", others)
    check_choice("dependence", dependence, ("independent", "correlated", "shared"))
    check_choice("timescale", timescale, ("calendar", "gap"))
    check_choice("left_truncated", left_truncated, (False, True))
    check_choice("missing", missing, ("drop", "raise"))
    check_progress(progress)
    asked = None if distribution is None else resolve_family(distribution)
    baseline = _read_baseline(n_splines, penalty_order, smoothing)
    unit = _read_resolution(resolution)
    options = StateOptions(
        subject=subject,
        state=state,
        weights=weights,
        sampling_weights=sampling_weights,
        censored=censored,
        terms=terms,
        timescale=timescale,
        dependence=dependence,
        subset=subset,
        missing=missing,
        cov_type=cov_type,
    )
    whole, designs, layout = build_states(formula, data, options)
    designs = with_priors(dict(zip(layout.names, designs, strict=True)), _by_name(prior, layout))
    settings = Settings(
        _family(asked, whole, dependence),
        left_truncated,
        *baseline,
        resolution=unit,
        averages_over_variances=whole.sandwich is None,
    )
    specification = MultiState(whole, designs, layout, settings, _fixed_powers(power, layout))
    specification.check()
    for message, category in specification.data_problems():
        warn(message, category)
    return MultiStateResults(Analysis([run_lps(specification, progress)]))


def _family(asked: Family | None, whole: Design, dependence: str) -> Family:
    """Return the distribution that the option or the formula names, or else the default."""
    if whole.clusters is None and dependence != "independent":
        raise FormulaError(
            f"dependence={dependence!r} needs a frailty: add frailty(centre) to the formula."
        )
    if asked and whole.distribution not in (None, asked.name):
        raise FormulaError(
            f"The formula asks for a {whole.distribution} frailty, but the option is "
            f"distribution={asked.name!r}. Name the distribution once."
        )
    allowed = _DISTRIBUTIONS.get(dependence)
    family = asked or resolve_family(whole.distribution or (allowed or ["gamma"])[0])
    if allowed and family.name not in allowed:
        raise FormulaError(
            f"With dependence={dependence!r} the distribution is {' or '.join(allowed)}, not "
            f"{family.name}. Leave the distribution out, or use dependence='independent'."
        )
    return family


def _fixed_powers(power: Any, layout: TransitionLayout) -> dict[str, float]:
    """Return the option ``power`` under the names of the frailty model's parameters."""
    if power is None:
        return {}
    if layout.dependence != "shared":
        raise FormulaError("power= belongs to dependence='shared'. Give both, or neither.")
    later = layout.names[1:]
    powers = [power] * len(later) if np.ndim(power) == 0 else list(power)
    if len(powers) != len(later):
        raise ValueError(
            f"power= takes one number, or one for each transition after the first: "
            f"{format_list(later, len(later))}."
        )
    return {
        f"power[{name}]": check_number("power", value, -LARGEST_POWER, LARGEST_POWER)
        for name, value in zip(later, powers, strict=True)
    }


def _by_name(prior: PriorOption, layout: TransitionLayout) -> PriorOption:
    """Return the option ``prior`` with the transition in each pair spelt as its name."""
    if not isinstance(prior, Mapping):
        return prior

    def respelt(key: Any) -> Any:
        is_pair = isinstance(key, tuple) and len(key) == 2
        return (layout.names[layout.position(key[0])], key[1]) if is_pair else key

    return {respelt(key): value for key, value in prior.items()}
