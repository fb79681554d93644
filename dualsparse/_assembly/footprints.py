"""Where each candidate lies, and its load. For plain sources, only their size costs work."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from scipy import sparse

from dualsparse._assembly.candidate_loads import form_load, is_tagged, measure_loads, point_loads
from dualsparse._assembly.checks import check_form
from dualsparse._assembly.measures import EntityFinder, checked_parts
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.points import in_space, locate
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.state_space import StateSpace
from dualsparse._discrete.functionals import Functionals
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, all_or_none, global_max, global_sum, require

_KINDS = ("cell", "exterior_facet", "interior_facet", "point", "pattern")
_FAINT = 1e-6  # of its peak; where a form's load is less, the form is not taken to lie


@dataclass(frozen=True, eq=False)
class Footprints:
    loads: Functionals  # ∫φ over each candidate, or φ at it
    shown: Functionals  # the nodal values that show a level of one
    region: Region  # their facets if they are all of one kind, and otherwise their cells
    # For each kind of measure that there is: pairs of a candidate and an owned entity.
    covered: dict[str, tuple[Indices, Indices]]
    points: dict[int, list[float]]  # by candidate; a form with no tags has its centroid
    forms: list[int]  # the candidates that are linear forms
    on_state: Functionals | None  # the loads on the state's unknowns, unless they are `loads`


@dataclass(frozen=True, eq=False)
class _Group:
    """Candidates of one kind, with one row for each candidate of any kind."""

    rows: list[int]
    loads: sparse.sparray  # on the local nodes, as is `shown`
    shown: sparse.sparray
    cells: Indices
    region: Region | None = None
    covered: dict[str, tuple[Indices, Indices]] = field(default_factory=dict)
    points: dict[int, list[float]] = field(default_factory=dict)


def footprints(
    via: Quantity, places: Mapping[str, Any], thickness: fem.Function | None
) -> Footprints:
    space, nodes, names = via.space, via.space.nodes, list(places)
    kinds: dict[str, dict[int, Any]] = {kind: {} for kind in _KINDS}
    with all_or_none(nodes.comm):
        for row, (name, place) in enumerate(places.items()):
            kind, checked = _classified(space.V, place, f"candidate {name!r}")
            kinds[kind][row] = checked
    forms = [row for row, place in enumerate(places.values()) if isinstance(place, ufl.Form)]
    outline = names, [list(rows) for rows in kinds.values()], kinds["point"], forms
    require(
        nodes.comm,
        outline == nodes.comm.bcast(outline),
        "the candidates must be the same on every rank, and in the same order",
    )
    loads = {row: form_load(space, places[names[row]], names[row]) for row in forms}
    groups = [
        _points(nodes, names, members)
        if kind == "point"
        else _patterns(space, names, {row: loads[row] for row in members})
        if kind == "pattern"
        else _measures(nodes, names, members, kind, thickness)
        for kind, members in kinds.items()
        if members
    ]
    region = groups[0].region if len(groups) == 1 else None
    if region is None:
        region = _region(nodes, "cell", np.concatenate([g.cells for g in groups]), thickness)
    on_nodes, shown = sum(g.loads for g in groups), sum(g.shown for g in groups)
    covered = {kind: pairs for g in groups for kind, pairs in g.covered.items()}
    points = {row: point for g in groups for row, point in g.points.items()}
    on_state = None
    if forms or not via.is_nodal:
        loads |= point_loads(via, names, kinds["point"])
        for group in groups:
            for rows, entities in group.covered.values():
                assert group.region is not None
                own = {r: entities[rows == r] for r in group.rows if r not in loads}
                loads |= measure_loads(via, group.region, own)
        on_state = Functionals(
            nodes.comm, sparse.vstack([loads[r] for r in range(len(names))], "csr")
        )
    return Footprints(
        nodes.functionals(on_nodes),
        nodes.functionals(shown),
        region,
        covered,
        points,
        forms,
        on_state,
    )


def _classified(V: fem.FunctionSpace, place: Any, label: str) -> tuple[str, Any]:
    """Its kind, and its measures or its point. A form lies where its tags do, if it has such."""
    if isinstance(place, ufl.Measure | ufl.measure.MeasureSum):
        parts = checked_parts(V, place, label)
        return parts[0].integral_type(), parts
    if not isinstance(place, ufl.Form):
        return "point", _checked_point(place, V.mesh.geometry.dim, label)
    check_form(V, place, label, arity=1)
    kind, *others = {integral.integral_type() for integral in place.integrals()}
    if others or kind not in _KINDS or not all(map(is_tagged, place.integrals())):
        return "pattern", None
    return kind, place.integrals()


def _patterns(space: StateSpace, names: list[str], loads: dict[int, sparse.csr_array]) -> _Group:
    """A form that no tags confine lies where its load does."""
    nodes, shape, points = space.nodes, (len(names), space.nodes.local), {}
    weights, shown = sparse.lil_array(shape), sparse.lil_array(shape)
    for row, load in loads.items():
        own = nodes.summed((abs(load) @ space.from_nodes).toarray()[0])
        if not 0 < (peak := global_max(nodes.comm, np.nan_to_num(own, nan=np.inf))) < np.inf:
            raise InputError(f"candidate {names[row]!r} has a load that is zero, or not finite")
        own *= own > _FAINT * peak
        total, *moments = global_sum(nodes.comm, own.sum(), *(own @ nodes.coordinates))
        points[row] = [x / total for x in moments[: space.V.mesh.geometry.dim]]
        used = np.flatnonzero(own)
        weights[row, used], shown[row, used] = own[used], own[used] / peak
    is_used = nodes.with_ghosts(weights.sum(axis=0)[: nodes.owned]) > 0
    cells = nodes.cells[is_used[nodes.V.dofmap.list[nodes.cells]].any(axis=1)]
    return _Group(list(loads), weights.tocsr(), shown.tocsr(), cells, points=points)


def _checked_point(place: Any, dimension: int, label: str) -> list[float]:
    try:
        point = np.ma.asarray(place, dtype=float).filled(np.nan)
    except (TypeError, ValueError):
        point = np.zeros(0)
    if point.shape not in ((dimension,), (3,)) or not np.isfinite(point).all():
        raise InputError(
            f"{label} must be a measure such as ds(4), a linear form, or a point with "
            f"{dimension} coordinates, not {place!r}"
        )
    return point[:dimension].tolist()


def _points(nodes: Nodes, names: list[str], members: dict[int, list[float]]) -> _Group:
    rows = np.array(list(members))
    points = in_space(np.array(list(members.values())), nodes.V.mesh)
    basis, cells = locate(nodes, points, lambda index: f"candidate {names[rows[index]]!r}")
    values = np.where(basis.data > 1e-12, basis.data, 0.0)
    peaks = np.zeros(rows.size)
    np.maximum.at(peaks, basis.row, values)
    entries, shape = (rows[basis.row], basis.col), (len(names), nodes.local)
    loads, shown = (
        sparse.csr_array((data, entries), shape=shape)
        for data in (values, values / peaks[basis.row])
    )
    return _Group(list(members), loads, shown, cells, points=members)


def _measures(
    nodes: Nodes,
    names: list[str],
    members: dict[int, list[ufl.Measure]],
    kind: str,
    thickness: fem.Function | None,
) -> _Group:
    unions = [(f"candidate {names[row]!r}", parts) for row, parts in members.items()]
    chosen = EntityFinder(nodes, kind).covered(unions)
    counts = [entities.size for entities in chosen]
    rows, entities = np.repeat(list(members), counts), np.concatenate(chosen)
    region = _region(nodes, kind, entities, thickness)
    kept = np.isin(entities, region.entities)  # it drops facets of no thickness
    entries = rows[kept], np.searchsorted(region.entities, entities[kept])
    shape = len(names), region.entities.size
    integrals = region.basis_integrals()
    loads = sparse.csr_array((np.ones(kept.sum()), entries), shape=shape) @ integrals
    # A node shows the mean over the covered cells around it, so a lone pad shows its very level.
    covered: Array = nodes.with_ghosts(nodes.summed(integrals.sum(axis=0)))
    shown = loads.copy()
    shown.data /= covered[shown.indices]
    return _Group(
        list(members), loads, shown, region.around, region, {kind: (rows[kept], entities[kept])}
    )


def _region(nodes: Nodes, kind: str, entities: Indices, thickness: fem.Function | None) -> Region:
    mesh = nodes.V.mesh
    dimension = mesh.topology.dim - (kind != "cell")
    tags = meshtags(mesh, dimension, np.unique(entities).astype(np.int32), 1)
    return Region(nodes, ufl.Measure(kind, subdomain_data=tags)(1), "control_on", thickness)
