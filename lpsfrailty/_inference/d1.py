"""The denominator degrees of freedom of the pooled Wald test, D1."""


def reiter_df(
    n_tested: int, n_imputations: int, increase: float, complete_df: float
) -> float | None:
    """Return Reiter's (2007, Biometrika 94, 502-508) small-sample degrees of freedom.

    ``increase`` is the mean relative increase in variance that is due to the missing data. The
    formula matches two moments of an F distribution. Where those do not exist, as with very few
    imputations or complete-data degrees of freedom, None is returned.
    """
    between_df = n_tested * (n_imputations - 1)
    if between_df <= 4:
        return None
    a = increase * between_df / (between_df - 2)
    adjusted_df = complete_df * (1 - 2 / (complete_df + 3))
    less_two = adjusted_df - 2 * (1 + a)
    less_four = adjusted_df - 4 * (1 + a)
    if less_four <= 0:
        return None
    ratio = less_two / less_four
    from_imputation = (
        ratio / (1 + a) ** 2
        + ((8 * ratio + 4) / (1 + a) + 4 / less_two + (16 * ratio + 8) / less_four) / less_four
    )
    return 4 + 1 / (1 / less_four + a**2 * from_imputation / (between_df - 4))
