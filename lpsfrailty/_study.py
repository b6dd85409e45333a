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
from lpsfrailty._families import PVF, resolve
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._numerics.executor import mapped
from lpsfrailty._progress import progress_bar
from lpsfrailty._results.base import Results
from lpsfrailty._simulate import PAPER_BETA, heterogeneity, simulate

_MODELS = ("lpsfrail", "coxfrail")
_ALPHAS = (0.1, 0.05)
_Outcome = Array | str
"""Each parameter's estimate, 90% limits and 95% limits, or else why the fit failed."""


@dataclass(frozen=True)
class _Scenario:
    """The work that is sent to an executor."""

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
            fit: Results[Any]
            if model == "lpsfrail":
                fit = lpsfrail(self.formula, data, progress=False, **self.fit_options)
            else:
                fit = coxfrail(self.formula, data, progress=False)
            if not fit.converged or fit._fit.infinite.any() or len(fit.params) < data.shape[1] - 3:
                return "no convergence to finite estimates of all the coefficients"
            columns = []
            for alpha in _ALPHAS:
                frailty = fit.frailty_summary(alpha).reindex(self.parameters[len(fit.params) :])
                coefficients = np.column_stack([fit.params, fit.conf_int(alpha)])
                columns.append(np.vstack([coefficients, frailty]))
        except DataError as error:
            return str(error)
        return np.hstack([columns[0], columns[1][:, 1:]])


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
    """Fit ``lpsfrail`` and ``coxfrail`` to many simulated data sets, and tabulate how they do.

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
        coverage_90, coverage_95`` (shares of 1), ``n_fits`` and ``n_failed``. The mean of
        gamma is infinite if any variance is estimated at 0.

    Examples
    --------
    >>> from lpsfrailty import simulation_study
    >>> table = simulation_study(20, 10, n_replicates=4, seed=1)
    >>> table.loc["lpsfrail"].index.tolist()
    ['z1', 'z2', 'variance', 'gamma']
    """
    n_replicates = check_integer("n_replicates", n_replicates, 1)
    data_options: dict[str, Any] = {"n_clusters": n_clusters, "cluster_size": cluster_size}
    data_options |= {"beta": beta, "frailty_variance": frailty_variance, "censoring": censoring}
    data_options |= {"shape": shape, "scale": scale, "kendall_tau": kendall_tau}
    fit_options: dict[str, Any] = {"n_splines": n_splines, "method": method}
    data_options["distribution"] = fit_options["distribution"] = distribution
    simulate(**data_options, seed=0)  # a bad option is refused here, not in a worker
    family = resolve(distribution)
    v = heterogeneity(family, frailty_variance, kendall_tau)
    truth = {f"z{k + 1}": value for k, value in enumerate(beta)}
    formula = "Surv(time, status) ~ " + " + ".join([*truth, "frailty(id)"])
    truth |= {"variance": family.variance(v)} | family.own_parameter(v)
    if family.name != "gamma":
        truth["kendall_tau"] = family.kendall_tau(v)
    scenario = _Scenario(data_options, fit_options, formula, list(truth))
    seeds = np.random.SeedSequence(seed).spawn(n_replicates)
    batches = [seeds[part] for part in chunks(len(seeds), min(len(seeds) // 32, 10))]
    outcomes = []
    with (
        progress_bar(progress, "Replicates", n_replicates) as tick,
        mapped(scenario, batches, executor) as results,
    ):
        for outcome in chain.from_iterable(results):
            outcomes.append(outcome)
            tick()
    parts = {
        model: _tabulate(model, [outcome[k] for outcome in outcomes], truth)
        for k, model in enumerate(_MODELS)
    }
    return pd.concat(parts, names=["model", "parameter"])


def _tabulate(model: str, outcomes: list[_Outcome], truth: dict[str, float]) -> pd.DataFrame:
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if failures:
        warn(f"{len(failures)} of {len(outcomes)} {model} fits failed. The first: {failures[0]}")
    fits = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    fits, true = fits.reshape(-1, len(truth), 5), np.array(list(truth.values()))
    estimates, count = fits[:, :, 0], np.float64(len(fits))
    with np.errstate(all="ignore"):
        mean = estimates.sum(axis=0) / count
        spread = np.sqrt(np.sum((estimates - mean) ** 2, axis=0) / max(count - 1, 0))
        table = {
            "truth": true,
            "mean": mean,
            "bias": mean - true,
            "ese": np.where(np.isinf(mean), np.inf, spread),
            "rmse": np.sqrt(np.sum((estimates - true) ** 2, axis=0) / count),
        }
        for name, first in (("coverage_90", 1), ("coverage_95", 3)):
            covered = (fits[:, :, first] <= true) & (true <= fits[:, :, first + 1])
            table[name] = np.where(np.isnan(mean), np.nan, covered.sum(axis=0) / count)
    return pd.DataFrame(table, index=list(truth)).assign(n_fits=len(fits), n_failed=len(failures))
