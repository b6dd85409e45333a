"""The parts of a fit as dicts of plain values, and back.

The keys below are the stored format. They are written out one by one so that renaming a
private field cannot change it; a change to them needs a new VERSION and a migration.
"""

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from lpsfrailty._core.methods import Settings
from lpsfrailty._core.posterior import HazardPosterior
from lpsfrailty._cox.fit import CoxEstimate
from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.design import Design, FormulaSource, Subdistribution
from lpsfrailty._data.joint import JointLayout
from lpsfrailty._data.random_design import RandomTermLabels
from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._data.selection import RowCounts
from lpsfrailty._data.states.layout import StateRows, TransitionLayout
from lpsfrailty._data.times.clock import TimeRounding
from lpsfrailty._data.times.resolution import Lattice
from lpsfrailty._hazard.baseline import Baseline, BaselineCurve, LogTime
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import COMMON, HazardStructure, TimeVaryingCoefficients
from lpsfrailty._io import borrowed

VERSION = 3
State = dict[str, Any]

_KEYS: dict[type, str] = {
    FormulaSource: "formula column_names reserved related reading",
    Predictors: "linear smooth varying offset stratum groups slopes",
    RandomTermLabels: "name labels components",
    RandomTerm: "size columns scale correlated",
    Rows: "start stop event upper weight cluster subject weights_count_clusters",
    Sandwich: "group copies label sampling",
    CoefficientPrior: "mean sd weak",
    RowCounts: "given outside_subset missing missing_in zero_weight",
    Design: "index names term_of smooths varying clusters strata response time_label "
    "event_coding censoring_codes notes distribution subjects",
    Settings: "left_truncated n_splines penalty_order smoothing resolution small_sample",
    TimeBasis: "origin end warp size",
    Mesh: "edges flat_until order stepped",
    BaselineCurve: "reduction steps",
    LogTime: "first start centre end prior_sd",
    Baseline: "entry unit",
    Lattice: "resolution offset slack",
    TimeRounding: "ties coarseness",
    CovariateBasis: "knots means by_differences",
    TimeVaryingCoefficients: "centre groups reduction units",
    HazardStructure: "centre offset_centre stratum_means",
    HazardPosterior: "log_lambda edf unbounded misfit shrinkage",
    JointLayout: "terminal expanded timescale recurs recurrence recurring",
    TransitionLayout: "states names from_state to_state timescale dependence censored "
    "state_column subject_column formula terms",
    StateRows: "subject from_state to_state start stop entered rank",
    Subdistribution: "cause origin",
    CoxEstimate: "coefficients covariance v log_likelihood null_log_likelihood cluster_hazard "
    "times stratum log_increments unbounded converged shrinkage",
}


_ATTRIBUTES = {
    "unit": "time_scale",
    "stepped": "riemann_sum",
    "slack": "tolerance",
    "small_sample": "averages_over_variances",
    "v": "frailty_parameter",
    "unbounded": "infinite",
    "group": "unit_of_row",
    "copies": "unit_copies",
    "sampling": "sampling_weights",
}
"""The attribute behind each key that is not the attribute's own name."""


def write_fields(value: Any, **more: Any) -> State:
    """Return the stored fields of an object, and ``more``."""
    keys = _KEYS[type(value)].split()
    return {key: getattr(value, _ATTRIBUTES.get(key, key)) for key in keys} | more


def read_fields(kind: type, state: State, **more: Any) -> Any:
    """Return an object from its stored fields, and ``more``."""
    return kind(**{_ATTRIBUTES.get(key, key): state[key] for key in _KEYS[kind].split()}, **more)


def write_design(design: Design) -> State:
    """Return the state of one hazard's data."""
    source, rows, cause = design.source, design.rows, design.subdistribution
    names = borrowed.describe(source.borrowed) | getattr(source.borrowed, "lost", {})
    return {
        "source": write_fields(source, columns=dict(source.columns.items()), borrowed=names),
        "design": write_fields(
            design, levels=[write_fields(labels) for labels in design.random_terms]
        ),
        "sandwich": design.sandwich and write_fields(design.sandwich),
        "prior": design.prior and write_fields(design.prior),
        "subdistribution": cause and write_fields(cause, all_causes=list(cause.all_causes)),
        "frailty_changes": design.frailty_changes,
        "counts": write_fields(design.counts),
        "rows": write_fields(rows, terms=[_write_term(term) for term in rows.random_terms]),
        "predictors": write_fields(rows.predictors),
    }


def _write_term(term: RandomTerm) -> State:
    if term.relation is None:
        return write_fields(term, relation=None)
    entries = sparse.coo_array(term.relation)
    return write_fields(term, relation=[entries.data, entries.row, entries.col])


def _read_term(part: State) -> RandomTerm:
    relation = part["relation"]
    if relation is not None:
        relation = sparse.csr_array((relation[0], tuple(relation[1:])), shape=(part["size"],) * 2)
    term: RandomTerm = read_fields(RandomTerm, part, relation=relation)
    return term


def _read_sandwich(part: State) -> Sandwich:
    """Read a sandwich. The format holds the kind of unit only as the first word of its label."""
    sandwich: Sandwich = read_fields(Sandwich, part, unit_kind=part["label"].split()[0])
    return sandwich


def _censored_code(design: State) -> int | None:
    """Return the status of a censored row, which the format holds only in words."""
    for code in (0, 1):
        if design["event_coding"].endswith(f"(censored: {code})"):
            return code
    return None


def _with_basis(value: BaselineCurve | TimeVaryingCoefficients) -> State:
    return write_fields(value, basis=write_fields(value.basis))


def _write_curve(curve: BaselineCurve) -> State:
    return _with_basis(curve) | {"log_time": curve.log_time and write_fields(curve.log_time)}


def _read_curve(part: State) -> BaselineCurve:
    basis = read_fields(TimeBasis, part["basis"])
    log_time = part["log_time"] and read_fields(LogTime, part["log_time"])
    curve: BaselineCurve = read_fields(BaselineCurve, part, basis=basis, log_time=log_time)
    return curve


def write_structure(structure: HazardStructure) -> State:
    """Return the state of a hazard's baselines and terms."""
    return write_fields(
        structure,
        common=_write_curve(structure.curve(COMMON)),
        baselines=[
            write_fields(
                baseline, mesh=write_fields(baseline.mesh), own=_write_curve(baseline.stratum_curve)
            )
            for baseline in structure.baselines
        ],
        smooths=[write_fields(basis) for basis in structure.smooths],
        effects=[_with_basis(effect) for effect in structure.effects],
        clock=write_fields(structure.clock, lattice=write_fields(structure.clock.lattice)),
    )


def read_structure(parts: State) -> HazardStructure:
    """Return a hazard's baselines and terms."""

    def with_basis(kind: type, part: State) -> Any:
        return read_fields(kind, part, basis=read_fields(TimeBasis, part["basis"]))

    common = _read_curve(parts["common"])
    baselines = [
        read_fields(
            Baseline,
            part,
            mesh=read_fields(Mesh, part["mesh"]),
            stratum_curve=_read_curve(part["own"]),
            common_curve=common,
        )
        for part in parts["baselines"]
    ]
    return read_fields(
        HazardStructure,
        parts,
        baselines=tuple(baselines),
        smooths=tuple(read_fields(CovariateBasis, part) for part in parts["smooths"]),
        effects=tuple(with_basis(TimeVaryingCoefficients, part) for part in parts["effects"]),
        clock=read_fields(
            TimeRounding, parts["clock"], lattice=read_fields(Lattice, parts["clock"]["lattice"])
        ),
    )


def read_design(state: State, given: Mapping[str, Any], caller: Mapping[str, Any]) -> Design:
    """Return a hazard's data. The formula's functions are among ``given`` or the caller's."""
    terms = tuple(map(_read_term, state["rows"]["terms"]))
    levels = tuple(read_fields(RandomTermLabels, part) for part in state["design"]["levels"])
    rows = read_fields(
        Rows,
        state["rows"],
        predictors=read_fields(Predictors, state["predictors"]),
        random_terms=terms,
    )
    source = read_fields(
        FormulaSource,
        state["source"],
        values=state["source"]["columns"],
        n_rows=len(rows),
        borrowed=borrowed.restore(state["source"]["borrowed"], given, caller),
    )
    counts = read_fields(RowCounts, state["counts"])
    sandwich = state["sandwich"] and _read_sandwich(state["sandwich"])
    parts = {"source": source, "rows": rows, "counts": counts, "random_terms": levels}
    cause = state.get("subdistribution")
    design: Design = read_fields(
        Design,
        state["design"],
        sandwich=sandwich,
        prior=state["prior"] and read_fields(CoefficientPrior, state["prior"]),
        subdistribution=cause
        and read_fields(Subdistribution, cause, all_causes=tuple(cause.get("all_causes", ()))),
        frailty_changes=state.get("frailty_changes", False),
        censored_code=_censored_code(state["design"]),
        **parts,
    )
    return design
