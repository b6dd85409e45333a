"""The options that the simulators have in common, and their checks."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lpsfrailty._errors import check_choice, check_integer, check_number
from lpsfrailty._families import PVF, Family, resolve_family
from lpsfrailty._numerics import Array

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Treatment = Literal["individual", "cluster"]

_MAX_SUBJECTS = 500_000_000
"""At about 100 bytes each while they are drawn, more than this fill a large machine's memory."""


def cluster_sizes(n_clusters: int, cluster_size: ArrayLike) -> Array:
    """Return the size of each cluster."""
    n_clusters = check_integer("n_clusters", n_clusters, 1)
    if np.ndim(cluster_size) == 0:
        size = check_integer("cluster_size", cluster_size, 1)
        check_total(n_clusters * size)
        return np.full(n_clusters, size)
    given = list(np.asarray(cluster_size, dtype=object))
    if len(given) != n_clusters:
        raise ValueError(
            f"cluster_size has {len(given)} entries for {n_clusters} clusters. "
            "Give one size, or one for each cluster."
        )
    sizes = [check_integer("cluster_size", size, 1) for size in given]
    check_total(sum(sizes))
    return np.array(sizes)


def check_total(n_subjects: int) -> None:
    """Refuse a data set that is too large to hold."""
    if n_subjects > _MAX_SUBJECTS:
        raise ValueError(
            f"These settings ask for {n_subjects:,} subjects, which would need about "
            f"{n_subjects / 1e7:,.0f} GB of memory. Ask for at most {_MAX_SUBJECTS:,}."
        )


def check_pair(name: str, values: ArrayLike, low: float) -> list[float]:
    """Return an option that must be two finite numbers above ``low``."""
    if np.shape(values) != (2,):
        raise ValueError(f"{name}={values!r} is not valid. Give two numbers.")
    return [check_number(name, value, low) for value in np.asarray(values, dtype=object)]


def check_coefficients(name: str, values: ArrayLike) -> list[float]:
    """Return a list of log hazard ratios."""
    if np.ndim(values) != 1:
        raise ValueError(
            f"{name}={values!s} is not valid. Give a list with one number for each covariate, "
            f"as in {name}=[-0.36]."
        )
    return [check_number(name, value, -100, 100) for value in np.asarray(values, dtype=object)]


def frailty_family(distribution: str | PVF | None, normal_because: str | None) -> Family:
    """Return the family asked for: by default the gamma, unless an option needs the lognormal."""
    if distribution is None:
        return resolve_family("lognormal" if normal_because else "gamma")
    family = resolve_family(distribution)
    if normal_because and family.name != "lognormal":
        raise ValueError(
            f"{normal_because} makes the log frailty normal, so it cannot be combined with "
            f"distribution={distribution!r}. Leave distribution out, or give 'lognormal'."
        )
    return family


def draw_covariates(
    rng: np.random.Generator, cluster: Array, n_covariates: int, treatment: Treatment
) -> dict[str, Array]:
    """Draw ``z1``, which is 0 or 1, and then standard normal covariates."""
    check_choice("treatment", treatment, ("individual", "cluster"))
    if not n_covariates:
        if treatment == "cluster":
            raise ValueError(
                "treatment='cluster' needs a covariate: give beta at least one number."
            )
        return {}
    if treatment == "cluster":  # equal arms; a last odd cluster goes to either
        treated = ((rng.permutation(cluster[-1] + 1) + rng.integers(0, 2)) % 2)[cluster]
    else:
        treated = rng.integers(0, 2, len(cluster))
    others = {f"z{k + 1}": rng.standard_normal(len(cluster)) for k in range(1, n_covariates)}
    return {"z1": treated, **others}
