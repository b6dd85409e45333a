"""The paper's simulation study."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._api import coxfrail, lpsfrail
from lpsfrailty._errors import DataError, check_integer, silenced, warn
from lpsfrailty._families import PVF, resolve_family
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.executor import map_tasks
from lpsfrailty._progress import progress_bar
from lpsfrailty._results.results import Results
from lpsfrailty._simulate import PAPER_BETA, frailty_parameter_from, simulate

_MODELS = ("lpsfrail", "coxfrail")
_Outcome = Array | str
"""Each parameter's estimate, 90% limits and 95% limits, or else why the fit failed."""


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
        except DataError as error:
            return str(error)
        return np.hstack([with_90_limits, with_95_limits[:, 1:]])

    def _estimates(self, fit: Results, alpha: float) -> Array:
        """Return a row for each parameter, with its estimate and its lower and upper limits."""
        frailty = fit.frailty_summary(alpha).reindex(self.parameters[len(fit.params) :])
        coefficients = np.column_stack([fit.params, fit.conf_int(alpha)])
        return np.vstack([coefficients, frailty])


def simulation_study(
    n_clusters: int,
    cluster_size: int | Sequence[int],
    *,
    beta: Sequence[float] = PAPER_BETA,
    frailty_variance: float | None = None,
    censoring: float = 0.1,
    shape: float = 5.0,
    scale: float = 70.0,
    distribution: str | PVF = "gamma",
    kendall_tau: float | None = None,
    n_splines: int = 15,
    method: str = "adaptive",
    n_replicates: int = 300,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Fit ``lpsfrail`` and ``coxfrail`` to simulated data sets, and tabulate bias and coverage.

    A fit that fails is counted, warned of and left out of the other columns; it is never
    redrawn. Each replicate has its own random stream, so the table does not depend on
    the executor or on its number of workers.

    Parameters
    ----------
    n_clusters, cluster_size, beta, frailty_variance, censoring, shape, scale, kendall_tau
        As for ``simulate``.
    distribution : str or PVF
        The frailty that is drawn, and that ``lpsfrail`` fits. ``coxfrail`` fits the gamma.
    n_splines, method, progress
        As for ``lpsfrail``, but with the 15 splines of the paper's study by default.
    n_replicates : int
        The number of data sets.
    seed : int, optional
        Makes the study repeatable.
    executor : concurrent.futures.Executor, optional
        Where to run the replicates: a process pool, or Dask's ``client.get_executor()``.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``model`` and ``parameter``, with columns ``truth, mean, bias, ese, rmse,
        coverage_90, coverage_95`` (proportions), ``n_fits`` and ``n_failed``. ``ese`` is the
        empirical standard error. The mean of gamma, the reciprocal of the variance, is infinite if
        any variance is estimated at 0.

    Examples
    --------
    >>> from lpsfrailty import simulation_study
    >>> table = simulation_study(20, 10, n_replicates=4, seed=1)
    >>> table.loc["lpsfrail"].index.tolist()
    ['z1', 'z2', 'variance', 'gamma']
    """
    n_replicates = check_integer("n_replicates", n_replicates, 1)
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
        model: _tabulate(model, [outcome[k] for outcome in outcomes], truth)
        for k, model in enumerate(_MODELS)
    }
    return pd.concat(tables, names=["model", "parameter"])


def _tabulate(model: str, outcomes: list[_Outcome], truth: dict[str, float]) -> pd.DataFrame:
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if failures:
        warn(f"{len(failures)} of {len(outcomes)} {model} fits failed. The first: {failures[0]}")
    fits = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    fits = fits.reshape(-1, len(truth), 5)
    estimates, lower_90, upper_90, lower_95, upper_95 = np.moveaxis(fits, 2, 0)
    true = np.array(list(truth.values()))
    n_fits = np.float64(len(fits))  # with no fits, dividing by it gives NaN and not an error
    with np.errstate(all="ignore"):
        mean = estimates.sum(axis=0) / n_fits
        standard_error = np.sqrt(np.sum((estimates - mean) ** 2, axis=0) / max(n_fits - 1, 0))

        def coverage(lower: Array, upper: Array) -> Array:
            covered = (lower <= true) & (true <= upper)
            return np.where(np.isnan(mean), np.nan, covered.sum(axis=0) / n_fits)

        table = {
            "truth": true,
            "mean": mean,
            "bias": mean - true,
            "ese": np.where(np.isinf(mean), np.inf, standard_error),
            "rmse": np.sqrt(np.sum((estimates - true) ** 2, axis=0) / n_fits),
            "coverage_90": coverage(lower_90, upper_90),
            "coverage_95": coverage(lower_95, upper_95),
        }
    return pd.DataFrame(table, index=list(truth)).assign(n_fits=len(fits), n_failed=len(failures))
