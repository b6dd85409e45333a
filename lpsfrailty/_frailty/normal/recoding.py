"""The same fit, coded so that a contrast of a group's correlated effects is one of its effects.

The model is unchanged, but the contrast's variance becomes a parameter, which has a profile.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from lpsfrailty._data.random_terms import covariances, parameter_slices
from lpsfrailty._families import MIN_FRAILTY_PARAMETER
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.normal.cells import term_starts
from lpsfrailty._numerics import Array


def contrasts_of_effects(
    fit: LPSFit, term_index: int, loadings: sparse.csr_array
) -> Iterator[tuple[Array, int, Array]]:
    """Find the rows of ``loadings`` that combine several correlated effects of one group.

    Yield each distinct contrast, a column at which it is 1, and the flags of its multiples.
    """
    terms = fit.design.rows.random_terms
    term = terms[term_index]
    if not term.pairs:
        return
    first, last = term_starts(terms)[term_index:][:2]
    entries = loadings[:, first:last].tocoo()
    entries.eliminate_zeros()
    groups, columns = np.divmod(entries.col, term.width)
    weights = np.zeros((loadings.shape[0], term.width))
    weights[entries.row, columns] = entries.data
    rows_by_group = np.unique([entries.row, groups], axis=1)[0]
    in_one_group = np.bincount(rows_by_group, minlength=len(weights)) == 1
    sizes = np.abs(weights / term.scale)
    combined = in_one_group & (np.sum(sizes > 0, axis=1) > 1)
    while combined.any():
        row = combined.argmax()
        column = int(sizes[row].argmax())
        contrast = weights[row] / weights[row, column]
        alike = combined & np.isclose(weights, weights[:, [column]] * contrast, atol=0).all(axis=1)
        yield contrast, column, alike
        combined = combined & ~alike


def with_contrast_as_effect(fit: LPSFit, term_index: int, contrast: Array, column: int) -> LPSFit:
    """Return the fit with a contrast of a term's effects in the place of one ``column``.

    It serves for refits alone: its covariance matrix is still that of the old parameters.
    """
    rows, hazards_end = fit.design.rows, fit.submodels[0].positions.stop
    terms, slopes = list(rows.random_terms), rows.predictors.slopes
    assert slopes is not None
    term, recoding = terms[term_index], np.eye(len(contrast))
    recoding[column] = contrast
    values = term.values(slopes) @ np.linalg.inv(recoding)
    columns = np.where(contrast != 0, slopes.shape[1] + np.arange(term.width), term.columns)
    terms[term_index] = replace(term, columns=tuple(columns.tolist()))
    predictors = replace(rows.predictors, slopes=np.hstack([slopes, values]))
    design = replace(
        fit.design, rows=replace(rows, predictors=predictors, random_terms=tuple(terms))
    )

    parameters = fit.parameters.copy()
    scalars = parameters[hazards_end:-1]
    covariance = recoding @ covariances(rows.random_terms, scalars)[term_index] @ recoding.T
    covariance += np.diag(MIN_FRAILTY_PARAMETER / term.scale**2)  # it may be singular
    scalars[parameter_slices(rows.random_terms)[term_index]] = term.parameters_of(covariance)
    posterior = replace(fit.posterior, parameters=parameters, likelihood=None)
    return LPSFit(fit.specification.with_design(design), posterior)
