"""The variance of each random term: its interval, its test and its median hazard ratio."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._data.random_terms import places
from lpsfrailty._errors import FormulaError
from lpsfrailty._families import FLOOR, Family, resolve
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import EXACT_TERM, Component, MultilevelFit
from lpsfrailty._formula.messages import listed
from lpsfrailty._frailty.normal.holder import EXACT
from lpsfrailty._inference import tables
from lpsfrailty._numerics import LIMITS, Array, exp, normal_quantile

_GRID = 1000


def components(fit: LPSFit, what: str) -> dict[str, Component]:
    """Return every variance by name, refusing ``what`` if there is none."""
    if isinstance(fit, MultilevelFit):
        return fit.components
    fit.require_frailty(what)
    return {fit.design.cluster_name: EXACT_TERM}


def named(fit: LPSFit, term: str | None, what: str) -> Component:
    """Return the component that the user names, or the only one."""
    found = components(fit, what)
    for name, part in found.items():
        if len(found) == 1 if term is None else str(term).replace(" ", "") == name.replace(" ", ""):
            return part
    problem = "needs the name of a term" if term is None else f"has no term {term!r}"
    raise FormulaError(f"{what} {problem}. The random terms are {listed(list(found), 20)}.")


def _with_limits(fit: LPSFit, part: Component, alpha: float) -> list[float]:
    """Return v, or a normal variance, and its limits."""
    quantile = normal_quantile(alpha)
    if isinstance(fit, MultilevelFit):
        return [fit.variance(part), *fit.limits_of(part, quantile)]
    if fit.settings.method == "paper":
        return list(tables.frailty_summary(fit, alpha, "wald").loc["variance"])
    return [fit.frailty_parameter, *fit.limits(quantile)]


def variance_components(fit: LPSFit, alpha: float) -> pd.DataFrame:
    """Return each variance, and then each correlation."""
    rows, family = {}, fit.family
    for name, part in components(fit, "variance_components()").items():
        values, kind = (
            _with_limits(fit, part, alpha),
            family.name if part.term == EXACT else "normal",
        )
        if kind not in ("normal", "lognormal"):
            values = [value if np.isnan(value) else family.variance(value) for value in values]
        rows[name] = [*values, kind]
    if isinstance(fit, MultilevelFit):
        rows |= {name: [*values, "normal"] for name, values in _correlations(fit, alpha)}
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=[*LIMITS, "distribution"])


def _correlations(fit: MultilevelFit, alpha: float) -> Iterator[tuple[str, list[float]]]:
    terms, quantile = fit.design.rows.random_terms, normal_quantile(alpha)
    for level, term, where in zip(fit.design.random_terms, terms, places(terms), strict=True):
        spread = fit.posterior.spread[where]
        for entry, (j, k) in enumerate(term.pairs, where.start + term.width):
            names, sign = [level.components[i] for i in (j, k)], np.sign(spread[j] * spread[k])
            estimate = float(sign * term.correlation(spread)[j, k]) if sign else np.nan
            label = f"correlation({level.name if term.width == 2 else ', '.join(names)})"
            lowest = [fit.quiet_limits_of(fit.components[name], quantile)[0] for name in names]
            limits = [np.nan, np.nan]
            if 0 in lowest:  # where a variance may be 0, every correlation is as good as any other
                limits = [-1.0, 1.0]
            elif j == 0:  # this correlation is the sine of one angle
                with fit.refitting():
                    if not np.isnan(lowest).any():
                        sines = fit.holder(entry).sine_limits(quantile)
                        lower, upper = sign * np.array(sines)[:: int(sign)]
                        limits = [min(lower, estimate), max(upper, estimate)]
                fit.warn_if_lost(limits, "A limit", label)
            yield label, [estimate, *limits]


def test_component(fit: LPSFit, term: str | None) -> tables.FrailtyTest:
    """Test one variance against 0, which also removes its correlations."""
    part = named(fit, term, "test_frailty()")
    if not isinstance(fit, MultilevelFit) or part.term == EXACT:
        return tables.test_frailty(fit)
    pairs = sum(part.column in pair for pair in fit.design.rows.random_terms[part.term].pairs)
    statistic = fit.likelihood_ratio_of(part)
    fewer = special.chdtrc(pairs, statistic) if pairs else 0.0
    return tables.FrailtyTest(statistic, float(special.chdtrc(pairs + 1, statistic) + fewer) / 2)


def median_hazard_ratio(fit: LPSFit, alpha: float) -> pd.DataFrame:
    """Return it for each term's intercept."""
    intercepts, terms = (
        {level.name for level in fit.design.random_terms},
        fit.design.rows.random_terms,
    )
    rows = {
        name: [
            _median_ratio(fit.family, frailty_parameter)
            if part.term == EXACT
            else _median_ratio(resolve("lognormal"), frailty_parameter * terms[part.term].typical)
            for frailty_parameter in _with_limits(fit, part, alpha)
        ]
        for name, part in components(fit, "median_hazard_ratio()").items()
        if part.term == EXACT or name in intercepts
    }
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=LIMITS, dtype=float)


def _median_ratio(family: Family, frailty_parameter: float) -> float:
    """Return the median of the larger of two frailties over the smaller."""
    if family.name == "lognormal" or not FLOOR <= frailty_parameter < np.inf:
        return float(exp(np.sqrt(2 * frailty_parameter) * special.ndtri(0.75)))
    if family.name == "gamma":
        return float(special.fdtri(2 / frailty_parameter, 2 / frailty_parameter, 0.75))
    if not family.finite_mean:  # Lamperti's law of the ratio of two stable variables
        index = family.own_parameter(frailty_parameter)["index"]
        return float(exp(np.log(np.sin(0.75 * np.pi * index) / np.sin(np.pi * index / 4)) / index))
    levels, none = (np.arange(_GRID) + 0.5) / _GRID, np.zeros(1, dtype=int)
    frailty = family.posterior_quantiles(none, np.full(1, 1e-12), frailty_parameter, levels)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios: Array = (frailty[:, None] / frailty)[np.tril_indices(_GRID, -1)]
    return float(np.nanmedian(ratios))  # two frailties of 0 are a tie, and are left out
