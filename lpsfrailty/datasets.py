"""Public data sets, from R's survival package (Terry Therneau; LGPL 2 or later)."""

from pathlib import Path as _Path

import pandas as _pd

__all__ = ["load_bladder", "load_catheter", "load_cgd", "load_lung", "load_rat_tumors"]


def _read(name: str) -> _pd.DataFrame:
    package = _Path(__file__).parent
    installed = package / "_datasets" / f"{name}.csv"
    in_source_tree = package.parent / "datasets" / f"{name}.csv"
    return _pd.read_csv(installed if installed.exists() else in_source_tree)


def _with_columns_first(data: _pd.DataFrame, first: list[str]) -> _pd.DataFrame:
    return data[first + [name for name in data.columns if name not in first]].copy()


def _with_gap_time(data: _pd.DataFrame, start: str, stop: str, first: list[str]) -> _pd.DataFrame:
    data = data.rename(columns={start: "start", stop: "stop"}).assign(time=data[stop] - data[start])
    return _with_columns_first(data, [*first, "time", "status", "start", "stop"])


def load_cgd() -> _pd.DataFrame:
    """Return serious infections in 128 patients with chronic granulomatous disease.

    The trial compared gamma interferon with placebo (Fleming and Harrington, *Counting
    Processes and Survival Analysis*, appendix D.2). There is a row for each infection,
    and for follow-up after the last.

    Returns
    -------
    pandas.DataFrame
        ``id``; ``treat`` (placebo, interferon); ``sex`` (male, female); ``time``, the days
        since randomisation or the last infection; ``status``, 1 for an infection; ``start`` and
        ``stop``, in days since randomisation; and the other covariates under their names in R.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_cgd().shape
    (203, 17)
    """
    data = _with_gap_time(_read("cgd"), "tstart", "tstop", ["id", "treat", "sex"])
    data["treat"] = data["treat"].replace("rIFN-g", "interferon")
    data["random"] = _pd.to_datetime(data["random"])
    levels = {
        "treat": ["placebo", "interferon"],
        "sex": ["male", "female"],
        "inherit": ["X-linked", "autosomal"],
        "hos.cat": ["US:NIH", "US:other", "Europe:Amsterdam", "Europe:other"],
    }
    return data.astype({name: _pd.CategoricalDtype(order) for name, order in levels.items()})


def load_rat_tumors() -> _pd.DataFrame:
    """Return mammary tumours in 48 rats given a retinoid or not (Gail, Santner and Brown, 1980).

    Returns
    -------
    pandas.DataFrame
        ``id``; ``trt``, 1 for the drug; ``time``, the gap time in days, which is 0 for tumours
        found together; ``status``, 1 for a tumour; ``start`` and ``stop``, in days since
        the carcinogen; ``obs``, the row's number within its rat.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_rat_tumors()["id"].nunique()
    48
    """
    return _with_gap_time(_read("rats2"), "time1", "time2", ["id", "trt"])


def load_catheter() -> _pd.DataFrame:
    """Return two times to catheter infection for each of 38 patients on dialysis.

    The data are McGilchrist and Aisbett's (1991), and R's ``kidney``.

    Returns
    -------
    pandas.DataFrame
        ``id``; ``time``; ``status``, 1 for an infection; ``age``; ``sex``, 1 for male and
        2 for female; ``disease``; ``frail``, the frailty that the original paper estimated.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> len(datasets.load_catheter())
    76
    """
    return _read("kidney").astype({"disease": _pd.CategoricalDtype(["Other", "GN", "AN", "PKD"])})


def load_lung() -> _pd.DataFrame:
    """Return the survival of 228 patients with advanced lung cancer, by institution.

    The data are the North Central Cancer Treatment Group's (Loprinzi and others, 1994).

    Returns
    -------
    pandas.DataFrame
        As in R, with its missing values: ``inst``; ``time`` in days; ``status``, 1 for
        censored and 2 for dead; ``age``; ``sex``, 1 for male and 2 for female; ``ph.ecog``,
        ``ph.karno``, ``pat.karno``, ``meal.cal`` and ``wt.loss``.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> int(datasets.load_lung()["inst"].isna().sum())
    1
    """
    return _read("lung")


def load_bladder() -> _pd.DataFrame:
    """Return recurrences of bladder cancer, and deaths, in a trial of three treatments.

    The data are R's ``bladder1`` (Andrews and Herzberg, 1985; Wei, Lin and Weissfeld, 1989),
    without the 2 of its 118 patients who have no follow-up, one of whom died at time 0.

    Returns
    -------
    pandas.DataFrame
        ``id``; ``treatment`` (placebo, pyridoxine, thiotepa); ``start`` and ``stop``, in months;
        ``recurrence`` and ``death``, 1 if the row ends in one; ``number`` and ``size`` of the
        tumours at entry; and R's other columns. Its ``status`` is 1 for a recurrence, 2 for
        death from bladder disease and 3 for any other death.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_bladder()[["recurrence", "death"]].sum().tolist()
    [189, 28]
    """
    data = _read("bladder1").query("stop > 0").reset_index(drop=True)
    data = data.assign(
        treatment=_pd.Categorical(data["treatment"], ["placebo", "pyridoxine", "thiotepa"]),
        recurrence=(data["status"] == 1).astype("int64"),
        death=(data["status"] > 1).astype("int64"),
        **{name: _pd.to_numeric(data[name], errors="coerce") for name in ("rtumor", "rsize")},
    )
    return _with_columns_first(data, ["id", "treatment", "start", "stop", "recurrence", "death"])
