"""The coverage of robust and of pooled 95% intervals, and the size of robust tests at 5%.

    python -m tests.benchmarks.robust [--replicates N] [design ...]

A design is chosen by any part of its name. Every target is the simulation's own truth.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.discrete.discrete_model import Logit

from lpsfrailty import coxfrail, lpsfrail, pool, simulate

BETA = 0.7
FORMULA = "Surv(time, status) ~ z1 + z2"


def covers(limits, truth):
    return float(limits.iloc[-2] <= truth <= limits.iloc[-1])


def clustered(rng, n_clusters, size, **law):
    return simulate(n_clusters, size, beta=[BETA, 0], censoring=0.3, shape=2, seed=rng, **law)


def wrong_law(rng, **law):
    """Fit a gamma frailty to another."""
    fit = lpsfrail(f"{FORMULA} + frailty(id)", clustered(rng, 100, 5, **law), cov_type="robust")
    return {"lpsfrail": covers(fit.conf_int().loc["z1"], BETA)}


def marginal(rng, n_clusters, size):
    """Leave out a positive stable frailty, which scales the coefficients by its index.

    ``arm`` is given to whole clusters, and has no effect; nor has ``z2``.
    """
    data = clustered(rng, n_clusters, size, distribution="positive_stable", kendall_tau=0.25)
    data["arm"], formula = data["id"] % 2, f"{FORMULA} + arm + cluster(id)"
    fit, cox = lpsfrail(formula, data), coxfrail(formula, data)
    survival = fit.predict({"z1": [0], "z2": [0], "arm": [0]}, [50]).iloc[0]
    return {
        "lpsfrail": covers(fit.conf_int().loc["z1"], 0.75 * BETA),
        "coxfrail": covers(cox.conf_int().loc["z1"], 0.75 * BETA),
        "lpsfrail, arm": covers(fit.conf_int().loc["arm"], 0),
        "coxfrail, arm": covers(cox.conf_int().loc["arm"], 0),
        "survival": covers(survival, np.exp(-((50 / 70) ** 1.5))),
        "test_ph rejects": fit.test_ph().loc["GLOBAL", "pvalue"] < 0.05,
    }


def unequal(rng, n_clusters, spread):
    """Follow curves at single times, in clusters whose sizes are lognormal with a median of 10.

    Under a positive stable frailty the marginal hazards are proportional, so the model is right.
    """
    sizes = np.ceil(10 * np.exp(spread * special.ndtri((np.arange(n_clusters) + 0.5) / n_clusters)))
    data = clustered(
        rng, n_clusters, int(sizes.max()), distribution="positive_stable", kendall_tau=0.25
    )
    by_cluster = data.groupby("id")
    data = data[by_cluster.cumcount() < sizes[by_cluster.ngroup()]]
    fit, times = lpsfrail(f"{FORMULA} + cluster(id)", data), np.array([10, 25, 50, 80, 110])
    curve = fit.predict({"z1": [0], "z2": [0]}, times, extrapolate=True)
    found = {"coefficient": covers(fit.conf_int().loc["z1"], 0.75 * BETA)}
    for time, (_, point) in zip(times, curve.iterrows(), strict=True):
        found[f"survival at {time}"] = covers(point, np.exp(-((time / 70) ** 1.5)))
    return found


def treated(rng, n, confounding):
    """Return a confounded study, with inverse probabilities of treatment in ``w``."""
    health, other = rng.normal(size=(2, n))
    chance = special.expit(confounding * health)
    z1 = (rng.random(n) < chance).astype(int)
    time = -np.log(special.ndtr(0.6 * health + 0.8 * other)) * np.exp(-BETA * z1)
    end = rng.uniform(0.5, 2.5, n)
    columns = {"time": np.minimum(time, end), "status": time < end, "z1": z1}
    return pd.DataFrame(columns).assign(
        z2=rng.normal(size=n), w=1 / np.where(z1, chance, 1 - chance)
    )


def treatment_weights(rng, n, confounding):
    data, formula = treated(rng, n, confounding), "Surv(time, status) ~ z1"
    fit, cox = (model(formula, data, sampling_weights="w") for model in (lpsfrail, coxfrail))
    curved = lpsfrail(f"{formula} + pspline(z2)", data, sampling_weights="w")
    return {
        "lpsfrail": covers(fit.conf_int().loc["z1"], BETA),
        "coxfrail": covers(cox.conf_int().loc["z1"], BETA),
        "survival": covers(fit.predict({"z1": [0]}, [0.7]).iloc[0], np.exp(-0.7)),
        "test_ph rejects": fit.test_ph().loc["GLOBAL", "pvalue"] < 0.05,
        "smooth's test rejects": curved.smooth_terms()["pvalue"].iloc[-1] < 0.05,
    }


def sampled_clusters(rng):
    """Keep every cluster with an early event, and a quarter of the others."""
    data = clustered(rng, 400, 4, frailty_variance=0.5)
    early = (data["status"] * (data["time"] < 20)).groupby(data["id"]).transform("max")
    data["w"] = np.where(early, 1, 4)
    data = data[rng.random(401)[data["id"]] < 1 / data["w"]]
    fit = lpsfrail(f"{FORMULA} + frailty(id)", data, sampling_weights="w")
    return {
        "lpsfrail": covers(fit.conf_int().loc["z1"], BETA),
        "variance": covers(fit.frailty_summary().loc["variance"], 0.5),
        "test_ph rejects": fit.test_ph().loc["GLOBAL", "pvalue"] < 0.05,
    }


def imputed(rng, variance):
    """Lose 30% of a binary covariate, and impute it from the event and the cumulative hazard."""
    data = clustered(rng, 60, 5, frailty_variance=variance)
    order = np.argsort(data["time"].to_numpy())
    hazard, lost = np.empty(300), rng.random(300) < 0.3
    hazard[order] = np.cumsum(data["status"].to_numpy()[order] / np.arange(300, 0, -1))
    columns = np.column_stack([np.ones(300), data["status"], hazard, data["z2"]])
    model, fits = Logit(data["z1"].to_numpy()[~lost], columns[~lost]).fit(disp=False), []
    for drawn in rng.multivariate_normal(model.params, model.cov_params(), 5):
        filled = data["z1"].mask(lost, 1 * (rng.random(300) < special.expit(columns @ drawn)))
        fits.append(lpsfrail(f"{FORMULA} + frailty(id)", data.assign(z1=filled)))
    pooled = pool(fits)
    return {
        "coefficient": covers(pooled.conf_int().loc["z1"], BETA),
        "variance": covers(pooled.frailty_summary().loc["variance"][:3], variance),
    }


DESIGNS = {
    "gamma fitted to lognormal, 100 x 5": lambda rng: wrong_law(
        rng, distribution="lognormal", frailty_variance=1
    ),
    "gamma fitted to inverse Gaussian, 100 x 5": lambda rng: wrong_law(
        rng, distribution="inverse_gaussian", frailty_variance=1
    ),
    "cluster(id), stable frailty, 100 x 5": lambda rng: marginal(rng, 100, 5),
    "treatment weights, 500 rows": lambda rng: treatment_weights(rng, 500, 0.8),
    "weights of sampled clusters, 180 x 4": sampled_clusters,
    "cluster(id), stable frailty, 30 x 10": lambda rng: marginal(rng, 30, 10),
    "heavy treatment weights, 500 rows": lambda rng: treatment_weights(rng, 500, 1.5),
    "cluster(id), stable frailty, 10 x 20": lambda rng: marginal(rng, 10, 20),
    "pool of 5, variance 0.05, 60 x 5": lambda rng: imputed(rng, 0.05),
    "pool of 5, variance 0.5, 60 x 5": lambda rng: imputed(rng, 0.5),
    "cluster(id), 30 unequal clusters of 2 to 84": lambda rng: unequal(rng, 30, 1.0),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=[""])
    parser.add_argument("--replicates", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for number, (name, design) in enumerate(DESIGNS.items()):
        if any(part in name for part in options.designs):
            draws = (np.random.default_rng([number, k]) for k in range(options.replicates))
            shares = pd.DataFrame(map(design, draws)).mean()
            print(f"{name}:", "; ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)


if __name__ == "__main__":
    main()
