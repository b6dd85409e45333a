"""The public classes of the results of competing risks and multi-state models."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Generic

import pandas as pd

from lpsfrailty._data.states.fine_gray import fine_gray_design
from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import warn
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.transitions import transition_table
from lpsfrailty._models.cox import run_cox
from lpsfrailty._results import unavailable
from lpsfrailty._results.fitted_results import CoxFrailtyResults, PartT
from lpsfrailty._results.results import Results
from lpsfrailty._results.state_check_methods import StateCheckMethods, StatePlotMethods
from lpsfrailty._results.state_methods import StateMethods

TransitionName = str | int | tuple[Any, Any]
"""A transition's name, a cause's value, or a pair of states."""


class TransitionResults(Results, unavailable=unavailable.TRANSITION):
    """The coefficients, contrasts, baseline, residuals and tests of one transition.

    Their uncertainty is that of the whole fit. ``llf``, ``aic``, ``bic``, ``summary``,
    ``variance_components`` and ``save`` are those of the whole model.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        whole = MultiStateResults(self._analysis.whole)
        return operator.getitem, (whole, self._analysis.submodel.name)

    def _description(self) -> str:
        return f"TransitionResults: {self._analysis.submodel.name}"


class FineGrayResults(CoxFrailtyResults, unavailable=unavailable.FINE_GRAY):
    """A Fine-Gray model, as ``MultiStateResults.fine_gray`` returns it.

    Its hazard ratios are of the subdistribution hazard, and ``predict(kind="risk")`` is the
    cause's cumulative incidence.
    """


class StateMembers(StateMethods, StatePlotMethods, Generic[PartT]):
    """What the results of a multi-state model add, whether of one fit or pooled."""

    _analysis: Analysis
    _part_class: type[PartT]

    @property
    def _layout(self) -> TransitionLayout:
        layout = self._analysis.fit.transitions
        assert layout is not None
        return layout

    @cached_property
    def _parts(self) -> list[PartT]:
        return [self._part_class(part) for part in self._analysis.parts]

    def __getitem__(self, transition: TransitionName) -> PartT:
        return self._parts[self._layout.position(transition)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.names)

    def __contains__(self, transition: object) -> bool:
        return self._layout.find(transition) is not None

    @property
    def states(self) -> list[str]:
        """The names of the states, with the initial one first and the absorbing ones last."""
        return list(self._layout.states)

    @property
    def transitions(self) -> pd.DataFrame:
        """A row for each transition, indexed by the name that ``fit[name]`` takes.

        The columns are ``from`` and ``to``, its states; ``subjects``, the number who were ever at
        risk of it; ``events``; and ``person_time``, their time at risk. Frequency weights are
        counted.
        """
        return transition_table(self._analysis)

    @property
    def n_events(self) -> int:
        """The number of transitions of all kinds, counting weights."""
        return self._analysis.count(lambda each: each.counted_design.rows.n_events)


class MultiStateResults(  # type: ignore[misc]
    StateMembers[TransitionResults], StateCheckMethods, Results, unavailable=unavailable.STATES
):
    """A fitted competing risks or multi-state model, as ``msfrail`` returns it.

    Tables of coefficients are indexed by transition and term. ``fit["well -> ill"]``, or
    ``fit["relapse"]`` in competing risks, has one transition's coefficients, contrasts, baseline,
    residuals and tests.

    See Also
    --------
    msfrail : Fits the model.

    Examples
    --------
    >>> from lpsfrailty import datasets, msfrail
    >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
    >>> fit.transitions["events"].to_dict()
    {'progression': 115, 'death': 860}
    >>> fit["death"].params.round(2).to_dict()
    {'age': 0.07, 'sex[T.M]': 0.4}
    """

    _part_class = TransitionResults

    def fine_gray(self, cause: TransitionName) -> FineGrayResults:
        """Fit Fine and Gray's model for the subdistribution hazard of one cause.

        A cause-specific hazard ratio compares rates among those still free of every event. A
        subdistribution hazard ratio says whether the cumulative incidence is higher, for whatever
        reason. The model has this fit's rows, and the terms and priors of that cause.

        Parameters
        ----------
        cause : str
            The name of a cause, or of a transition out of the initial state.

        Returns
        -------
        CoxFrailtyResults
            With Breslow's rule for ties, as in R's ``cmprsk``. There is no frailty, so its formula
            has ``cluster()`` in place of ``frailty()``. The standard errors are robust to those
            clusters, or else are over the subjects. ``predict(kind="risk")`` is the cumulative
            incidence.

        Raises
        ------
        DataError
            If more than 5 million weighted rows are needed. Each competing event has one for each
            later change in the weights, so that can happen from about 10,000 subjects with exact
            times. Rounded times need far fewer.

        See Also
        --------
        standardize : Differences in cumulative incidence, from the cause-specific hazards.

        Notes
        -----
        Subjects stay at risk after a competing event, weighted by the chance of being still under
        observation. That chance is taken as the same for all covariates and clusters, and the
        standard errors take it as known. Censoring at the time of an event comes after it, so with
        many such ties the estimates differ slightly from those of ``cmprsk``.

        Examples
        --------
        >>> from lpsfrailty import datasets, msfrail
        >>> fit = msfrail("Surv(time, status) ~ age + sex", datasets.load_mgus())
        >>> fit.fine_gray("progression").params.round(2).tolist()
        [-0.02, -0.26]
        """
        position = self._layout.position(cause)
        design = fine_gray_design(self._fit.submodels[position].design, self._layout, position)
        for note in design.notes:
            warn(note)
        fit = run_cox(design, "breslow", self._fit.progress, "fine_gray()")
        return FineGrayResults(Analysis([fit]))
