"""Open a saved fit; a pickle holds the same bytes."""

from __future__ import annotations

import copyreg
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lpsfrailty._data.build import caller_namespace
from lpsfrailty._inference.pooled_analysis import PooledAnalysis
from lpsfrailty._io import archive
from lpsfrailty._results.by_model import FittedResults, results_of
from lpsfrailty._results.fitted_results import (
    CoxFrailtyResults,
    JointFrailtyResults,
    LPSFrailtyResults,
)
from lpsfrailty._results.pooled_results import PooledResults, pooled_results_of
from lpsfrailty._results.results import Results
from lpsfrailty._results.state_results import FineGrayResults, MultiStateResults


def load(
    path: str | os.PathLike[str] | io.BytesIO, *, namespace: Mapping[str, Any] | None = None
) -> FittedResults | PooledResults:
    """Open a fit, or a pool of fits, that was written by its ``save`` method.

    A formula is code, so open only files from a source that you trust.

    Parameters
    ----------
    path : str, path-like or io.BytesIO
        The saved file, from this or any earlier version of the package.
    namespace : dict, optional
        Your own functions that the formula calls, by name. They are needed only to predict for new
        data. By default they are imported from their modules, or taken from the calling code.

    Returns
    -------
    LPSFrailtyResults, CoxFrailtyResults, JointFrailtyResults, MultiStateResults or PooledResults
        The results that were saved.

    Examples
    --------
    >>> import lpsfrailty
    >>> data = lpsfrailty.datasets.load_cgd()
    >>> lpsfrailty.lpsfrail("Surv(time, status) ~ treat + frailty(id)", data).save("cgd.fit")
    >>> lpsfrailty.load("cgd.fit").n_events
    76
    """
    given, caller = namespace or {}, caller_namespace()
    if isinstance(path, io.BytesIO):
        fits = archive.read(path, "The saved fit", given, caller)
    else:
        with Path(path).expanduser().open("rb") as stream:
            fits = archive.read(stream, repr(os.fspath(path)), given, caller)
    return results_of(fits[0]) if len(fits) == 1 else pooled_results_of(PooledAnalysis(fits))


def _pickled(results: Results) -> tuple[Any, ...]:
    stream = io.BytesIO()
    archive.write([results._fit], stream)
    return load, (stream,)


copyreg.pickle(LPSFrailtyResults, _pickled)
copyreg.pickle(JointFrailtyResults, _pickled)
copyreg.pickle(MultiStateResults, _pickled)
copyreg.pickle(FineGrayResults, _pickled)
copyreg.pickle(CoxFrailtyResults, _pickled)
# Pickles name the function that opens them, so they must see only its public address.
load.__module__ = "lpsfrailty"
