"""The laws that say that two fits give the same answers, each written once for every model."""

import pickle
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from lpsfrailty import load, pool
from tests.laws import samples
from tests.laws.models import START_STOP, Trait

# The search stops when its next step would move the log hazard by about 1e-6, and takes a log
# smoothing parameter as settled when it would move by under 3e-5. Two searches can err in
# opposite directions, and every answer is a smooth function of these, of order 1.
SEARCH_TOLERANCE = 1e-4
# Where the fit is the same, only a multilevel model's inner iterations are repeated, to 1e-6.
SAME_FIT_TOLERANCE = 1e-6
# Expectation propagation stops at 1e-6, from wherever it last stopped, and the curvature in the
# variances is a difference of its results over a step of 1e-3. So limits are good to their ratio.
PROPAGATION_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Law:
    """A change that must leave a model's answers as they were."""

    name: str
    change: Callable
    """Takes a case and returns the changed one."""
    prepare: Callable | None = None
    """Takes the original case and returns the one to change."""
    exempt: dict[Trait, str] = field(default_factory=dict)
    """The models for which the law has no meaning, each with the reason."""
    concerns: Callable = lambda quantity: True
    tolerance: float = SEARCH_TOLERANCE
    ignored_columns: str | None = None
    """A pattern for the columns that the change may move."""

    def applies_to(self, model):
        return model.only_change in (None, self.name) and not model.traits & set(self.exempt)

    def tolerance_for(self, model, column):
        propagated = Trait.NORMAL_EFFECTS_ONLY in model.traits
        if propagated and re.search("lower|upper|statistic|pvalue", str(column)):
            return PROPAGATION_TOLERANCE
        return self.tolerance

    def covers(self, model, quantity):
        return (
            self.concerns(quantity)
            and self.name not in quantity.changed_by
            and quantity.public_name not in model.changed_by.get(self.name, ())
        )


def _recoded(case, recode, **fields):
    """Change the fitted rows and the new ones alike."""
    frames = {name: recode(getattr(case, name)) for name in ("data", "people", "history")}
    return replace(case, **frames, **fields)


def _each_column(columns, convert):
    return lambda rows: rows.assign(
        **{name: convert(rows[name]) for name in columns if name in rows}
    )


def _with_options(case, **options):
    """Set the fitter's options; one set to None is removed."""
    merged = case.model.options | options
    kept = {name: value for name, value in merged.items() if value is not None}
    return replace(case, model=replace(case.model, options=kept))


def shuffle_rows(case):
    def shuffled(rows):
        return rows.sample(frac=1, random_state=1)

    return replace(case, data=shuffled(case.data), history=shuffled(case.history))


def relabel_clusters(case):
    """Replace the numbers by text that sorts in another order."""
    numbers = np.random.default_rng(1).permutation(2 * samples.COPY_SHIFT)
    labels = {old: f"group {new}" for old, new in enumerate(numbers)}
    recode = _each_column(samples.CLUSTER_COLUMNS, lambda column: column.map(labels))
    return _recoded(case, recode, original_labels={new: old for old, new in labels.items()})


def change_time_unit(case, days=365.25):
    return _recoded(case, _each_column(samples.TIME_COLUMNS, lambda t: t * days), time_unit=days)


def move_and_scale_x(case, origin=2000.0, scale=12.0):
    recode = _each_column(samples.X_COLUMNS, lambda x: origin + scale * x)
    return _recoded(case, recode, x_origin=origin, x_scale=scale)


def rotate_levels(case):
    def rotate(factor):
        return factor.cat.reorder_categories(np.roll(factor.cat.categories, -1))

    return _recoded(case, _each_column(case.data.select_dtypes("category"), rotate))


def _split(rows):
    """Cut every row that spans time 0.6 or 1.3."""
    for cut in (0.6, 1.3):
        spans = (rows["start"] < cut) & (cut < rows["stop"])
        no_event = dict.fromkeys(rows.filter(["status", "death"]), 0)
        before = rows[spans].assign(stop=cut, **no_event)
        after = rows.assign(start=rows["start"].mask(spans, cut))
        rows = pd.concat([before, after]).sort_values(["subject", "start"])
    return rows


def split_rows(case):
    if Trait.JOINT not in case.model.traits:
        case = _with_options(case, subject="subject")
    model = replace(case.model, response=START_STOP)
    return replace(case, model=model, data=_split(case.data), history=_split(case.history))


def weight_rows(case):
    if Trait.FREQUENCY_WEIGHTS in case.model.traits:
        return case
    if case.model.response == START_STOP and Trait.JOINT not in case.model.traits:
        case = _with_options(case, subject="subject")
    return _with_options(case, weights="count")


def repeat_rows(case):
    """Make each copy a new subject in the same cluster; in a joint model, a new cluster."""
    rows = case.data.loc[case.data.index.repeat(case.data["count"])]
    shift = samples.COPY_SHIFT * rows.groupby(level=0).cumcount().to_numpy()
    renumbered = ["subject", "id"] if Trait.JOINT in case.model.traits else ["subject"]
    rows = _each_column(renumbered, lambda labels: labels + shift)(rows)
    return replace(_with_options(case, weights=None), data=rows)


def pass_own_frame(case):
    return replace(case, newdata=case.data, derive_fit=lambda: case.fit)


def save_and_open(case):
    def reopen():
        with tempfile.TemporaryDirectory() as folder:
            case.fit.save(Path(folder, "saved.fit"))
            return load(Path(folder, "saved.fit"))

    return replace(case, derive_fit=reopen)


def pickle_and_unpickle(case):
    return replace(case, derive_fit=lambda: pickle.loads(pickle.dumps(case.fit)))


def pool_with_itself(case):
    return replace(case, derive_fit=lambda: pool([case.fit, case.fit]))


def _uses_fit(quantity):
    return quantity.uses_fit


PAPER_RIDGE = {Trait.PAPER: "The published ridge penalty pulls the baseline toward a hazard of 1."}

SPLIT_ROWS = Law(
    "split rows",
    split_rows,
    exempt={
        Trait.PAPER: "The published equations have no start-stop rows.",
        Trait.INTERVAL_CENSORED: "An interval-censored row has no start.",
    },
)
WEIGHTS_ARE_REPEATS = Law(
    "weights are repeats",
    repeat_rows,
    prepare=weight_rows,
    exempt={Trait.SAMPLING_WEIGHTS: "A fit takes only one kind of weight."},
)
OWN_FRAME = Law(
    "own frame as newdata",
    pass_own_frame,
    exempt={Trait.POOLED: "Each imputation has a frame of its own."},
    concerns=lambda quantity: quantity.takes_newdata,
    tolerance=SAME_FIT_TOLERANCE,
)
# Barnard and Rubin's degrees of freedom are a little under the fit's own even where nothing is
# missing, which moves the limits and the p-values.
IDENTICAL_POOL = Law(
    "pool of identical fits",
    pool_with_itself,
    exempt={
        Trait.POOLED: "It is a pool already.",
        Trait.EMPTY_LEVEL: "Rubin's rules need a finite estimate.",
    },
    concerns=lambda quantity: Trait.POOLED not in {*quantity.refused, *quantity.not_of},
    tolerance=SAME_FIT_TOLERANCE,
    ignored_columns="lower|upper|pvalue|df",
)

# The laws of one group are checked together, with their changes made in this order.
GROUPS = {
    "rewritten": [
        WEIGHTS_ARE_REPEATS,
        SPLIT_ROWS,
        Law("row order", shuffle_rows),
        Law("cluster labels", relabel_clusters),
        Law("unit of time", change_time_unit, exempt=PAPER_RIDGE),
        Law("covariate origin and scale", move_and_scale_x, exempt=PAPER_RIDGE),
        Law("level order", rotate_levels, exempt=PAPER_RIDGE),
    ],
    "stored": [
        Law("saved and opened", save_and_open, concerns=_uses_fit, tolerance=SAME_FIT_TOLERANCE),
        Law("pickled", pickle_and_unpickle, concerns=_uses_fit, tolerance=SAME_FIT_TOLERANCE),
    ],
    "own frame": [OWN_FRAME],
    "pooled": [IDENTICAL_POOL],
}
