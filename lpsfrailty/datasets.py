"""Public data sets, from R's survival package (Terry Therneau; LGPL 2 or later)."""

from pathlib import Path as _Path

import pandas as _pd

__all__ = [
    "load_bladder",
    "load_catheter",
    "load_cgd",
    "load_colon",
    "load_cystic_fibrosis",
    "load_lung",
    "load_mgus",
    "load_rat_tumors",
    "load_retinopathy",
]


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


def load_mgus() -> _pd.DataFrame:
    """Return progression and death, as competing risks, in 1,384 patients with MGUS.

    MGUS is monoclonal gammopathy of undetermined significance, which can progress to a plasma
    cell malignancy. The data are R's ``mgus2`` (Kyle and others, 2002).

    Returns
    -------
    pandas.DataFrame
        ``id``; ``time``, the months from diagnosis to the first event or the last contact;
        ``status`` (censored, progression, death), where death is death without progression;
        ``age``; ``sex`` (F, M); and R's other columns, with their missing values. Of those,
        ``futime`` and ``death`` follow each patient to death, whether or not after progression.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_mgus()["status"].value_counts(sort=False).tolist()
    [409, 115, 860]
    """
    data = _read("mgus2")
    progressed = data["pstat"] == 1
    codes = (2 * data["death"]).mask(progressed, 1)
    data = data.assign(
        time=data["ptime"].where(progressed, data["futime"]),
        status=_pd.Categorical.from_codes(codes, ["censored", "progression", "death"]),
        sex=_pd.Categorical(data["sex"], ["F", "M"]),
    )
    return _with_columns_first(data, ["id", "time", "status", "age", "sex"])


def load_colon() -> _pd.DataFrame:
    """Return relapse and death in a trial of 929 patients with colon cancer, as multi-state rows.

    The trial compared observation with levamisole, alone or with fluorouracil, after surgery
    (Moertel and others, 1995). The data are R's ``colon``. Each patient has a row for the stay
    in the state "well", and one more for any stay in "ill", that is, after relapse. A relapse on
    the day of death counts as death.

    Returns
    -------
    pandas.DataFrame
        ``id``; ``rx`` (Obs, Lev, Lev+5FU); ``start`` and ``stop``, in days; ``from`` (well, ill),
        the state in which the row is spent; ``to`` (censor, ill, dead), how it ends; and R's
        covariates, such as ``age``, ``sex`` (1 for male) and ``node4`` (1 for more than four
        positive lymph nodes).

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_colon().query("id == 1")["to"].tolist()
    ['ill', 'dead']
    """
    data = _read("colon")
    relapse, death = (data[data["etype"] == kind].set_index("id") for kind in (1, 2))
    died = death["status"] == 1
    relapsed = (relapse["status"] == 1) & ~(died & (relapse["time"] == death["time"]))
    ending = died.map({True: "dead", False: "censor"})
    covariates = death.drop(columns=["time", "status", "etype", "study"])
    well = covariates.assign(
        start=0,
        stop=relapse["time"].where(relapsed, death["time"]),
        to=ending.mask(relapsed, "ill"),
    )
    ill = covariates.assign(start=relapse["time"], stop=death["time"], to=ending)
    stays = {"well": well, "ill": ill[relapsed & (ill["stop"] > ill["start"])]}
    rows = _pd.concat(stays, names=["from", "id"]).reset_index()
    rows = rows.sort_values(["id", "start"], ignore_index=True)
    levels = {"rx": ["Obs", "Lev", "Lev+5FU"], "from": list(stays), "to": ["censor", "ill", "dead"]}
    rows = rows.astype({name: _pd.CategoricalDtype(order) for name, order in levels.items()})
    return _with_columns_first(rows, ["id", "rx", "start", "stop", "from", "to"])


def load_retinopathy() -> _pd.DataFrame:
    """Return the time to loss of vision in both eyes of 197 patients with diabetic retinopathy.

    One eye of each patient was randomised to laser treatment, and the other was left untreated.
    The data are R's ``retinopathy`` (Huster, Brookmeyer and Self, 1989).

    Returns
    -------
    pandas.DataFrame
        ``id``; ``treat`` (control, laser); ``onset`` (juvenile, adult), where juvenile diabetes
        was diagnosed before the age of 20; ``time``, the months of follow-up after the first
        6.5, in which loss of vision could not be confirmed; ``status``, 1 for loss of vision;
        ``laser`` (xenon, argon); ``eye``, the side that was treated; ``age`` at the diagnosis
        of diabetes; and ``risk``, a clinical score for the eye from 6 to 12.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> datasets.load_retinopathy().groupby("treat", observed=True)["status"].sum().tolist()
    [101, 54]
    """
    data = _read("retinopathy").rename(columns={"futime": "time", "type": "onset"})
    data["treat"] = data.pop("trt").map({0: "control", 1: "laser"})
    levels = {
        "treat": ["control", "laser"],
        "onset": ["juvenile", "adult"],
        "laser": ["xenon", "argon"],
    }
    data = data.astype({name: _pd.CategoricalDtype(order) for name, order in levels.items()})
    return _with_columns_first(data, ["id", "treat", "onset", "time", "status"])


def load_cystic_fibrosis() -> _pd.DataFrame:
    """Return recurrent lung exacerbations in a trial of rhDNase in 51 cystic fibrosis centres.

    The data are R's ``rhDNase`` (Therneau and Hamilton, 1997), as one row for each spell at risk.
    A patient is not at risk during the antibiotics for an exacerbation, nor for 6 days after
    them. Two of the 647 patients were never at risk, and have no row.

    Returns
    -------
    pandas.DataFrame
        ``id``; ``centre``; ``treat`` (placebo, rhDNase); ``fev``, the forced expiratory volume
        at entry; ``start`` and ``stop``, in days since entry; ``status``, 1 for an exacerbation.

    Examples
    --------
    >>> from lpsfrailty import datasets
    >>> trial = datasets.load_cystic_fibrosis()
    >>> len(trial), trial["id"].nunique(), int(trial["status"].sum())
    (956, 645, 361)
    """
    data = _read("rhDNase").rename(columns={"inst": "centre"})
    data["treat"] = _pd.Categorical(
        data["trt"].map({0: "placebo", 1: "rhDNase"}), ["placebo", "rhDNase"]
    )
    last_day = (_pd.to_datetime(data["end.dt"]) - _pd.to_datetime(data["entry.dt"])).dt.days
    at_risk_again = data["ivstop"] + 6
    next_course = data.groupby("id")["ivstart"].shift(-1)
    from_entry = data.assign(start=0, event=data["ivstart"], last_day=last_day).drop_duplicates(
        "id"
    )
    after_course = data.assign(start=at_risk_again, event=next_course, last_day=last_day)
    spells = _pd.concat([from_entry, after_course], ignore_index=True)
    spells["stop"] = spells["event"].fillna(spells["last_day"])
    spells["status"] = spells["event"].notna()
    spells["start"] = spells["start"].clip(lower=0)
    spells = spells[spells["stop"] > spells["start"]].sort_values(
        ["id", "start"], ignore_index=True
    )
    columns = ["id", "centre", "treat", "fev", "start", "stop", "status"]
    return spells[columns].astype(dict.fromkeys(["start", "stop", "status"], "int64"))
