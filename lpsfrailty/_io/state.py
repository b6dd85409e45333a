"""A fit as a dict of plain values, and back.

The keys below are the stored format. They are written out one by one so that renaming a
private field cannot change it; a change to them needs a new VERSION and a migration.
"""

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from lpsfrailty._core.search import Posterior, Settings
from lpsfrailty._cox.fit import CoxEstimate
from lpsfrailty._data.design import Design, FormulaSource
from lpsfrailty._data.random_design import RandomTermLabels
from lpsfrailty._data.random_terms import RandomTerm
from lpsfrailty._data.rows import Predictors, Rows
from lpsfrailty._data.sandwich import Sandwich
from lpsfrailty._data.selection import RowCounts
from lpsfrailty._data.times.clock import Clock
from lpsfrailty._data.times.resolution import Lattice
from lpsfrailty._families import PVF, resolve
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.running import record_for
from lpsfrailty._hazard.baseline import Baseline, BaselineCurve
from lpsfrailty._hazard.basis import CovariateBasis, TimeBasis
from lpsfrailty._hazard.mesh import Mesh
from lpsfrailty._hazard.structure import COMMON, HazardStructure, TimeEffects
from lpsfrailty._io import borrowed

VERSION = 2
State = dict[str, Any]

_KEYS: dict[type, str] = {
    FormulaSource: "formula column_names reserved related",
    Predictors: "linear smooth varying offset stratum groups slopes",
    RandomTermLabels: "name labels components",
    RandomTerm: "size columns scale correlated",
    Rows: "start stop event upper weight cluster subject",
    Sandwich: "group copies label sampling",
    RowCounts: "given outside_subset missing missing_in zero_weight",
    Design: "index names term_of smooths varying clusters strata response time_label "
    "event_coding notes distribution subjects",
    Settings: "left_truncated n_splines penalty_order smoothing method resolution small_sample",
    TimeBasis: "origin end warp size",
    Mesh: "edges flat_until order stepped",
    BaselineCurve: "reduction steps",
    Baseline: "entry unit",
    Lattice: "resolution offset slack",
    Clock: "ties coarseness",
    CovariateBasis: "knots means",
    TimeEffects: "centre groups reduction",
    HazardStructure: "centre offset_centre stratum_means",
    Posterior: "mean v covariance log_lambda edf log_likelihood unbounded converged "
    "passes misfit spread",
    CoxEstimate: "coefficients covariance v log_likelihood null_log_likelihood cluster_hazard "
    "times stratum log_increments unbounded converged",
}


_ATTRIBUTES = {"v": "frailty_parameter", "unbounded": "infinite"}
"""The attribute behind each key that is not the attribute's own name."""


def _write(value: Any, **more: Any) -> State:
    keys = _KEYS[type(value)].split()
    return {key: getattr(value, _ATTRIBUTES.get(key, key)) for key in keys} | more


def _read(kind: type, state: State, **more: Any) -> Any:
    return kind(**{_ATTRIBUTES.get(key, key): state[key] for key in _KEYS[kind].split()}, **more)


def to_state(fit: Fit) -> State:
    """Return the state of a fit."""
    design, source = fit.design, fit.design.source
    names = borrowed.describe(source.borrowed) | getattr(source.borrowed, "lost", {})
    state = {
        "source": _write(source, columns=dict(source.columns.items()), borrowed=names),
        "design": _write(design, levels=[_write(level) for level in design.random_terms]),
        "sandwich": design.sandwich and _write(design.sandwich),
        "counts": _write(design.counts),
        "rows": _write(design.rows, terms=[_write_term(term) for term in design.rows.random_terms]),
        "predictors": _write(design.rows.predictors),
    }
    if isinstance(fit, CoxFit):
        return state | {"model": "cox", "ties": fit.ties, "estimate": _write(fit.estimate)}
    assert isinstance(fit, LPSFit)
    family = fit.family
    return state | {
        "model": "lps",
        "distribution": family.m if isinstance(family, PVF) else family.name,
        "settings": _write(fit.settings),
        "posterior": _write(fit.posterior),
        "structure": _write_structure(fit.structure),
    }


def _write_term(term: RandomTerm) -> State:
    if term.relation is None:
        return _write(term, relation=None)
    entries = sparse.coo_array(term.relation)
    return _write(term, relation=[entries.data, entries.row, entries.col])


def _read_term(part: State) -> RandomTerm:
    relation = part["relation"]
    if relation is not None:
        relation = sparse.csr_array((relation[0], tuple(relation[1:])), shape=(part["size"],) * 2)
    term: RandomTerm = _read(RandomTerm, part, relation=relation)
    return term


def _read_sandwich(part: State) -> Sandwich:
    """Read a sandwich. The format holds the kind of unit only as the first word of its label."""
    sandwich: Sandwich = _read(Sandwich, part, unit_kind=part["label"].split()[0])
    return sandwich


def _censored_code(design: State) -> int | None:
    """Return the status of a censored row, which the format holds only in words."""
    for code in (0, 1):
        if design["event_coding"].endswith(f"(censored: {code})"):
            return code
    return None


def _with_basis(value: BaselineCurve | TimeEffects) -> State:
    return _write(value, basis=_write(value.basis))


def _write_structure(structure: HazardStructure) -> State:
    return _write(
        structure,
        common=_with_basis(structure.curve(COMMON)),
        baselines=[
            _write(baseline, mesh=_write(baseline.mesh), own=_with_basis(baseline.own))
            for baseline in structure.baselines
        ],
        smooths=[_write(basis) for basis in structure.smooths],
        effects=[_with_basis(effect) for effect in structure.effects],
        clock=_write(structure.clock, lattice=_write(structure.clock.lattice)),
    )


def _read_structure(parts: State) -> HazardStructure:
    def with_basis(kind: type, part: State) -> Any:
        return _read(kind, part, basis=_read(TimeBasis, part["basis"]))

    common = with_basis(BaselineCurve, parts["common"])
    baselines = [
        _read(
            Baseline,
            part,
            mesh=_read(Mesh, part["mesh"]),
            own=with_basis(BaselineCurve, part["own"]),
            common=common,
        )
        for part in parts["baselines"]
    ]
    return _read(
        HazardStructure,
        parts,
        baselines=tuple(baselines),
        smooths=tuple(_read(CovariateBasis, part) for part in parts["smooths"]),
        effects=tuple(with_basis(TimeEffects, part) for part in parts["effects"]),
        clock=_read(Clock, parts["clock"], lattice=_read(Lattice, parts["clock"]["lattice"])),
    )


def from_state(state: State, given: Mapping[str, Any], caller: Mapping[str, Any]) -> Fit:
    """Return the fit, looking for the formula's functions among ``given`` and the caller's."""
    terms = tuple(map(_read_term, state["rows"]["terms"]))
    levels = tuple(_read(RandomTermLabels, part) for part in state["design"]["levels"])
    rows = _read(
        Rows, state["rows"], predictors=_read(Predictors, state["predictors"]), random_terms=terms
    )
    source = _read(
        FormulaSource,
        state["source"],
        values=state["source"]["columns"],
        n_rows=len(rows),
        borrowed=borrowed.restore(state["source"]["borrowed"], given, caller),
    )
    counts = _read(RowCounts, state["counts"])
    sandwich = state["sandwich"] and _read_sandwich(state["sandwich"])
    parts = {"source": source, "rows": rows, "counts": counts, "random_terms": levels}
    design = _read(
        Design,
        state["design"],
        sandwich=sandwich,
        censored_code=_censored_code(state["design"]),
        **parts,
    )
    if state["model"] == "cox":
        return CoxFit(
            design, state["ties"], _read(CoxEstimate, state["estimate"]).with_near_ties_merged(rows)
        )
    name, mean = state["distribution"], state["posterior"]["mean"]
    structure = _read_structure(state["structure"]).refined(mean, rows.predictors.varying)
    family = resolve(name) if isinstance(name, str) else PVF(name)
    settings = _read(Settings, state["settings"], family=family)
    posterior = _read(Posterior, state["posterior"], structure=structure)
    return record_for(design)(design, settings, posterior)
