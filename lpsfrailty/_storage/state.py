"""A fit as a dict of plain values, and back.

The keys below are the stored format. They are written out one by one so that renaming a
private field cannot change it; a change to them needs a new VERSION and a migration.
"""

from collections.abc import Mapping
from typing import Any

from scipy import sparse

from lpsfrailty._design.design import Design, Source
from lpsfrailty._design.levels import Level
from lpsfrailty._design.selection import RowCounts
from lpsfrailty._engines.cox.fit import CoxEstimate
from lpsfrailty._engines.lps.baseline import Baseline, Curve
from lpsfrailty._engines.lps.basis import CovariateBasis, TimeBasis
from lpsfrailty._engines.lps.fit import Posterior, Settings
from lpsfrailty._engines.lps.structure import ALL, Structure, TimeEffects
from lpsfrailty._engines.rows import Predictors, Rows
from lpsfrailty._engines.sandwich import Sandwich
from lpsfrailty._engines.terms import Term
from lpsfrailty._engines.timeline.clock import Clock
from lpsfrailty._engines.timeline.mesh import Mesh
from lpsfrailty._engines.timeline.resolution import Lattice
from lpsfrailty._families import PVF, resolve
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.running import record_for
from lpsfrailty._storage import borrowed

VERSION = 2
State = dict[str, Any]

_KEYS: dict[type, str] = {
    Source: "formula column_names reserved related",
    Predictors: "linear smooth varying offset stratum groups slopes",
    Level: "name labels components",
    Term: "size columns scale correlated",
    Rows: "start stop event upper weight cluster subject",
    Sandwich: "group copies label sampling",
    RowCounts: "given outside_subset missing missing_in zero_weight",
    Design: "index names term_of smooths varying clusters strata response time_label "
    "event_coding notes distribution subjects",
    Settings: "left_truncated n_splines penalty_order smoothing method resolution small_sample",
    TimeBasis: "origin end warp size",
    Mesh: "edges flat_until order stepped",
    Curve: "reduction steps",
    Baseline: "entry unit",
    Lattice: "resolution offset slack",
    Clock: "ties coarseness",
    CovariateBasis: "knots means",
    TimeEffects: "centre groups reduction",
    Structure: "centre offset_centre stratum_means",
    Posterior: "mean v covariance log_lambda edf log_likelihood unbounded converged "
    "passes misfit spread",
    CoxEstimate: "coefficients covariance v log_likelihood null_log_likelihood cluster_hazard "
    "times stratum log_increments unbounded converged",
}


def _write(value: Any, **more: Any) -> State:
    return {key: getattr(value, key) for key in _KEYS[type(value)].split()} | more


def _read(kind: type, state: State, **more: Any) -> Any:
    return kind(**{key: state[key] for key in _KEYS[kind].split()}, **more)


def to_state(fit: Fit) -> State:
    """Return the state of a fit."""
    design, source = fit.design, fit.design.source
    names = borrowed.describe(source.borrowed) | getattr(source.borrowed, "lost", {})
    state = {
        "source": _write(source, columns=dict(source.columns.items()), borrowed=names),
        "design": _write(design, levels=[_write(level) for level in design.levels]),
        "sandwich": design.sandwich and _write(design.sandwich),
        "counts": _write(design.counts),
        "rows": _write(design.rows, terms=[_write_term(term) for term in design.rows.terms]),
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


def _write_term(term: Term) -> State:
    if term.relation is None:
        return _write(term, relation=None)
    entries = sparse.coo_array(term.relation)
    return _write(term, relation=[entries.data, entries.row, entries.col])


def _read_term(part: State) -> Term:
    relation = part["relation"]
    if relation is not None:
        relation = sparse.csr_array((relation[0], tuple(relation[1:])), shape=(part["size"],) * 2)
    term: Term = _read(Term, part, relation=relation)
    return term


def _with_basis(value: Curve | TimeEffects) -> State:
    return _write(value, basis=_write(value.basis))


def _write_structure(structure: Structure) -> State:
    return _write(
        structure,
        common=_with_basis(structure.curve(ALL)),
        baselines=[
            _write(baseline, mesh=_write(baseline.mesh), own=_with_basis(baseline.own))
            for baseline in structure.baselines
        ],
        smooths=[_write(basis) for basis in structure.smooths],
        effects=[_with_basis(effect) for effect in structure.effects],
        clock=_write(structure.clock, lattice=_write(structure.clock.lattice)),
    )


def _read_structure(parts: State) -> Structure:
    def with_basis(kind: type, part: State) -> Any:
        return _read(kind, part, basis=_read(TimeBasis, part["basis"]))

    common = with_basis(Curve, parts["common"])
    baselines = [
        _read(
            Baseline,
            part,
            mesh=_read(Mesh, part["mesh"]),
            own=with_basis(Curve, part["own"]),
            common=common,
        )
        for part in parts["baselines"]
    ]
    return _read(
        Structure,
        parts,
        baselines=tuple(baselines),
        smooths=tuple(_read(CovariateBasis, part) for part in parts["smooths"]),
        effects=tuple(with_basis(TimeEffects, part) for part in parts["effects"]),
        clock=_read(Clock, parts["clock"], lattice=_read(Lattice, parts["clock"]["lattice"])),
    )


def from_state(state: State, given: Mapping[str, Any], caller: Mapping[str, Any]) -> Fit:
    """Return the fit, looking for the formula's functions among ``given`` and the caller's."""
    terms = tuple(map(_read_term, state["rows"]["terms"]))
    levels = tuple(_read(Level, part) for part in state["design"]["levels"])
    rows = _read(
        Rows, state["rows"], predictors=_read(Predictors, state["predictors"]), terms=terms
    )
    source = _read(
        Source,
        state["source"],
        values=state["source"]["columns"],
        n_rows=len(rows),
        borrowed=borrowed.restore(state["source"]["borrowed"], given, caller),
    )
    counts = _read(RowCounts, state["counts"])
    sandwich = state["sandwich"] and _read(Sandwich, state["sandwich"])
    parts = {"source": source, "rows": rows, "counts": counts, "levels": levels}
    design = _read(Design, state["design"], sandwich=sandwich, **parts)
    if state["model"] == "cox":
        return CoxFit(design, state["ties"], _read(CoxEstimate, state["estimate"]))
    name, mean = state["distribution"], state["posterior"]["mean"]
    structure = _read_structure(state["structure"]).refined(mean, rows.predictors.varying)
    family = resolve(name) if isinstance(name, str) else PVF(name)
    settings = _read(Settings, state["settings"], family=family)
    posterior = _read(Posterior, state["posterior"], structure=structure)
    return record_for(design)(design, settings, posterior)
