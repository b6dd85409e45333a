"""Simulation studies: bias, coverage and power over many data sets."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from lpsfrailty._api import lpsfrail
from lpsfrailty._coxfrail import coxfrail
from lpsfrailty._errors import DataError, check_integer, silenced, warn
from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._numerics import Array, chunks, normal_quantile
from lpsfrailty._numerics.executor import map_tasks
from lpsfrailty._progress import progress_bar
from lpsfrailty._results.argument_types import Distribution
from lpsfrailty._results.results import Results
from lpsfrailty._simulation.clusters import PAPER_BETA, frailty_parameter_from, simulate
from lpsfrailty._simulation.options import Treatment

_MODELS = ("lpsfrail", "coxfrail")
_Outcome = Array | str
"""Each parameter's estimate, 90% limits, 95% limits and p-value, or else why the fit failed."""


@dataclass(frozen=True)
class _Scenario:
    """Simulates a data set from each seed and fits both models. It is sent to an executor."""

    data_options: dict[str, Any]
    fit_options: dict[str, Any]
    formula: str
    parameters: list[str]

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[list[_Outcome]]:
        outcomes = []
        for seed in seeds:
            data = simulate(**self.data_options, seed=seed)
            with silenced():
                outcomes.append([self._outcome(model, data) for model in _MODELS])
        return outcomes

    def _outcome(self, model: str, data: pd.DataFrame) -> _Outcome:
        try:
            fit: Results
            if model == "lpsfrail":
                fit = lpsfrail(self.formula, data, progress=False, **self.fit_options)
            else:
                fit = coxfrail(self.formula, data, progress=False)
            n_covariates = len(data.columns.difference(["time", "status", "id"]))
            infinite = fit._fit.submodels[0].infinite.any()
            if not fit.converged or infinite or len(fit.params) < n_covariates:
                return "no convergence to finite estimates of all the coefficients"
            with_90_limits = self._estimates(fit, alpha=0.1)
            with_95_limits = self._estimates(fit, alpha=0.05)
            of_frailty = np.full(len(self.parameters) - len(fit.params), fit.test_frailty().pvalue)
            pvalues = np.concatenate([fit.pvalues, of_frailty])
        except DataError as error:
            return str(error)
        return np.column_stack([with_90_limits, with_95_limits[:, 1:], pvalues])

    def _estimates(self, fit: Results, alpha: float) -> Array:
        """Return a row for each parameter, with its estimate and its lower and upper limits."""
        frailty = fit.frailty_summary(alpha).reindex(self.parameters[len(fit.params) :])
        coefficients = np.column_stack([fit.params, fit.conf_int(alpha)])
        return np.vstack([coefficients, frailty])


def simulation_study(
    n_clusters: int,
    cluster_size: int | Sequence[int] | Array,
    *,
    beta: Array | Sequence[float] = PAPER_BETA,
    frailty_variance: float | None = None,
    censoring: float = 0.1,
    shape: float = 5.0,
    scale: float = 70.0,
    distribution: Distribution | PVF = "gamma",
    kendall_tau: float | None = None,
    n_splines: int = 15,
    method: Literal["adaptive", "paper"] = "adaptive",
    n_replicates: int = 300,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool | Literal["auto"] = "auto",
    treatment: Treatment = "individual",
    follow_up: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Tabulate the bias, coverage and power of ``lpsfrail`` and ``coxfrail`` on simulated data.

    A fit that fails is counted, warned of and left out of the other columns; it is never
    redrawn. Each replicate has its own random stream, so the table does not depend on
    the executor or on its number of workers.

    Parameters
    ----------
    n_clusters : int
        The number of clusters in each data set.
    cluster_size : int or sequence of int
        One size for all, or one for each cluster.
    beta : sequence of float, default (0.693, -0.15)
        The true log hazard ratios of ``z1``, which is 0 or 1, and of ``z2``, ``z3`` and so on,
        which are standard normal.
    frailty_variance : float, optional
        The variance of the frailty, whose mean is 1; by default 2/3.
    censoring : float, default 0.1
        The expected share of censored rows.
    shape, scale : float, default 5 and 70
        The baseline's cumulative hazard is ``(t / scale) ** shape``.
    distribution : {"gamma", "inverse_gaussian", "positive_stable", "lognormal"} or PVF
        The distribution of the frailty that is drawn, and that ``lpsfrail`` fits; by default the
        gamma. ``coxfrail`` always fits the gamma.
    kendall_tau : float, optional
        Kendall's tau, in place of the variance.
    n_splines : int, default 15
        The number of B-splines in the baseline of ``lpsfrail``.
    method : {"adaptive", "paper"}, default "adaptive"
        The ``method`` of ``lpsfrail``.
    n_replicates : int, default 300
        The number of data sets.
    seed : int, optional
        Makes the study repeatable.
    executor : concurrent.futures.Executor, optional
        Where to run the replicates: a process pool, or Dask's ``client.get_executor()``.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. "auto" shows it in a terminal or notebook after 2 seconds.
    treatment : {"individual", "cluster"}, default "individual"
        Who is randomised to ``z1``: each row, or half of the clusters, as in a cluster-randomised
        trial.
    follow_up : float, optional
        The time at which everyone who is still at risk is censored. ``censoring`` is then the share
        that would drop out if follow-up never ended, and may be 0.
    alpha : float, default 0.05
        The significance level behind the column ``power``.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``model`` and ``parameter``, with the columns:

        - ``truth``, and the estimates' ``mean`` and ``bias``. The mean of ``gamma``, the
          reciprocal of the variance, is infinite if any variance is estimated at 0;
        - ``ese`` and ``rmse``, their empirical standard error and root mean squared error;
        - ``coverage_90`` and ``coverage_95``, how often the intervals contain the truth;
        - ``n_fits`` and ``n_failed``, the numbers of fits that were used and that failed;
        - ``power``, the proportion of fits with p below ``alpha``: by a coefficient's two-sided
          test, or in the frailty's rows by the test of heterogeneity. Where the truth is no
          effect, it is the test's type I error.

    See Also
    --------
    simulate : Draws one of the data sets.

    Examples
    --------
    >>> from lpsfrailty import simulation_study
    >>> table = simulation_study(20, 10, n_replicates=4, seed=1)
    >>> table.loc["lpsfrail"].index.tolist()
    ['z1', 'z2', 'variance', 'gamma']
    """
    n_replicates = check_integer("n_replicates", n_replicates, 1)
    normal_quantile(alpha)  # refuses a bad alpha
    data_options: dict[str, Any] = {
        "n_clusters": n_clusters,
        "cluster_size": cluster_size,
        "beta": beta,
        "frailty_variance": frailty_variance,
        "censoring": censoring,
        "shape": shape,
        "scale": scale,
        "distribution": distribution,
        "kendall_tau": kendall_tau,
        "treatment": treatment,
        "follow_up": follow_up,
    }
    fit_options = {"n_splines": n_splines, "method": method, "distribution": distribution}
    simulate(**data_options, seed=0)  # a bad option is refused here, not in a worker
    family = resolve_family(distribution)
    frailty_parameter = frailty_parameter_from(family, frailty_variance, kendall_tau)
    truth = {f"z{k + 1}": value for k, value in enumerate(beta)}
    formula = "Surv(time, status) ~ " + " + ".join([*truth, "frailty(id)"])
    truth |= {"variance": family.variance(frailty_parameter)} | family.conventional_parameter(
        frailty_parameter
    )
    if family.name != "gamma":
        truth["kendall_tau"] = family.kendall_tau(frailty_parameter)
    scenario = _Scenario(data_options, fit_options, formula, list(truth))
    seeds = np.random.SeedSequence(seed).spawn(n_replicates)
    batch_size = min(n_replicates // 32, 10)  # enough batches to keep many workers busy
    batches = [seeds[part] for part in chunks(n_replicates, batch_size)]
    outcomes = []
    with (
        progress_bar(progress, "Replicates", n_replicates) as tick,
        map_tasks(scenario, batches, executor) as results,
    ):
        for outcome in chain.from_iterable(results):
            outcomes.append(outcome)
            tick()
    tables = {
        model: _tabulate(model, [outcome[k] for outcome in outcomes], truth, alpha)
        for k, model in enumerate(_MODELS)
    }
    return pd.concat(tables, names=["model", "parameter"])


def _tabulate(
    model: str, outcomes: list[_Outcome], truth: dict[str, float], alpha: float
) -> pd.DataFrame:
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if failures:
        warn(f"{len(failures)} of {len(outcomes)} {model} fits failed. The first: {failures[0]}")
    fits = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    fits = fits.reshape(-1, len(truth), 6)
    estimates, lower_90, upper_90, lower_95, upper_95, pvalues = np.moveaxis(fits, 2, 0)
    true = np.array(list(truth.values()))
    n_fits = np.float64(len(fits))  # with no fits, dividing by it gives NaN and not an error
    with np.errstate(all="ignore"):
        mean = estimates.sum(axis=0) / n_fits
        standard_error = np.sqrt(np.sum((estimates - mean) ** 2, axis=0) / max(n_fits - 1, 0))

        def share(holds: Array) -> Array:
            return np.where(np.isnan(mean), np.nan, holds.sum(axis=0) / n_fits)

        table = {
            "truth": true,
            "mean": mean,
            "bias": mean - true,
            "ese": np.where(np.isinf(mean), np.inf, standard_error),
            "rmse": np.sqrt(np.sum((estimates - true) ** 2, axis=0) / n_fits),
            "coverage_90": share((lower_90 <= true) & (true <= upper_90)),
            "coverage_95": share((lower_95 <= true) & (true <= upper_95)),
            "n_fits": len(fits),
            "n_failed": len(failures),
            "power": share(pvalues < alpha),
        }
    return pd.DataFrame(table, index=list(truth))
