"""The cells and facets that tagged measures cover, and the checks of those measures."""

import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from dualsparse._assembly.checks import check_tags, entity_dimension
from dualsparse._assembly.dofs import Dofs
from dualsparse._errors import InputError
from dualsparse._parallel import Indices

type Part = ufl.Measure | ufl.Integral

_ENTITIES = {"exterior_facet": "boundary facet", "interior_facet": "interior facet"}
_OTHER_MEASURE = {
    "exterior_facet": ". Facets inside the domain need dS",
    "interior_facet": ". Facets on the boundary need ds",
}


def boundary_facets(V: fem.FunctionSpace) -> Indices:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return exterior_facet_indices(topology)


class EntityFinder:
    """The owned entities of measures of one kind. It sorts each set of tags once."""

    def __init__(self, dofs: Dofs, kind: str) -> None:
        self._comm, self._kind = dofs.comm, kind
        boundary = boundary_facets(dofs.V) if kind in _ENTITIES else np.zeros(0, np.int32)
        entities = dofs.V.mesh.topology.index_map(entity_dimension(dofs.V, kind))
        self._counts = np.zeros(entities.size_local + entities.num_ghosts, dtype=bool)
        self._counts[: entities.size_local] = kind != "exterior_facet"
        self._counts[boundary] = kind == "exterior_facet"
        self.all = np.flatnonzero(self._counts).astype(np.int32)
        self._sorted: dict[int, tuple[Indices, Indices]] = {}

    def covered(self, unions: Sequence[tuple[str, Sequence[Part]]]) -> list[Indices]:
        """For each named union of parts, in increasing order. Call it on every rank.

        An empty union is an error, and a tag that adds nothing to its union gives a warning.
        """
        found = [
            [(tag, self._tagged(part, tag)) for part in parts for tag in _tags_of(part)]
            for _, parts in unions
        ]
        counts = np.array([entities.size for union in found for _, entities in union])
        self._comm.Allreduce(MPI.IN_PLACE, counts)
        totals, entity = iter(counts), _ENTITIES.get(self._kind, self._kind)
        for (name, _), union in zip(unions, found, strict=True):
            if empty := [str(tag) for tag, _ in union if not next(totals)]:
                fault = f"no {entity} has the tag {' or '.join(empty)}"
                if len(empty) == len(union):
                    raise InputError(
                        f"{name} is empty: {fault}{_OTHER_MEASURE.get(self._kind, '')}"
                    )
                warnings.warn(f"a part of {name} is empty: {fault}", stacklevel=2)
        return [self._union([entities for _, entities in union]) for union in found]

    def _union(self, parts: list[Indices]) -> Indices:
        if any(part is self.all for part in parts):
            return self.all
        # With counts it sorts, which is many times quicker than its hashing.
        return np.unique(np.concatenate(parts), return_counts=True)[0].astype(np.int32)

    def _tagged(self, part: Part, tag: int | str) -> Indices:
        if tag == "everywhere":
            return self.all
        tags = part.subdomain_data()
        if not isinstance(tags, MeshTags):  # pairs of a tag and its entities
            return np.ravel(dict(tags).get(tag, self.all[:0]))
        if id(tags) not in self._sorted:
            kept = np.flatnonzero(self._counts[tags.indices])
            order = kept[np.argsort(tags.values[kept], kind="stable")]
            self._sorted[id(tags)] = tags.values[order].astype(np.int64), tags.indices[order]
        values, entities = self._sorted[id(tags)]
        return entities[np.searchsorted(values, tag) : np.searchsorted(values, tag, "right")]


def _tags_of(part: Part) -> tuple[int | str, ...]:
    tags = part.subdomain_id()
    return tags if isinstance(tags, tuple) else (tags,)


def require_tagged_entities(dofs: Dofs, form: ufl.Form, name: str) -> None:
    """DOLFINx drops a term over a tag that covers nothing. Call it on every rank."""
    terms: dict[str, dict[int, list[ufl.Integral]]] = {}
    for integral in form.integrals():
        if integral.subdomain_id() != "everywhere":
            # A measure with several tags makes an integral for each, with one integrand.
            of_kind = terms.setdefault(integral.integral_type(), {})
            of_kind.setdefault(id(integral.integrand()), []).append(integral)
    for kind, of_kind in terms.items():
        EntityFinder(dofs, kind).covered([(f"a term of {name}", x) for x in of_kind.values()])


def by_set_of_tags(form: ufl.Form) -> list[ufl.Form]:
    """Forms that add up to this one. DOLFINx takes one set of tags for each kind of measure."""
    known: dict[str, list[int]] = {}
    parts: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        sets, tags = known.setdefault(integral.integral_type(), []), integral.subdomain_data()
        if tags is not None and id(tags) not in sets:
            sets.append(id(tags))
        parts.setdefault(0 if tags is None else sets.index(id(tags)), []).append(integral)
    return [form] if len(parts) < 2 else [ufl.Form(part) for part in parts.values()]


def owned_side(mesh: Mesh, facets: Indices) -> Indices:
    """As `cells_and_sides`, for owned facets between two cells. It takes an owned cell."""
    top = mesh.topology.dim
    around, bounding = (
        mesh.topology.connectivity(top - 1, top),
        mesh.topology.connectivity(top, top - 1),
    )
    first, last = around.offsets[facets], around.offsets[facets + 1] - 1
    cells = np.minimum(around.array[first], around.array[last])
    sides = bounding.offsets[cells, None] + np.arange(
        len(basix.topology(mesh.basix_cell())[top - 1])
    )
    numbers = (bounding.array[sides] == facets[:, None]).argmax(axis=1)
    return np.column_stack([cells, numbers]).ravel().astype(np.int32)


def checked_parts(V: fem.FunctionSpace, measure: Any, name: str) -> list[ufl.Measure]:
    parts = list(measure._measures) if isinstance(measure, ufl.measure.MeasureSum) else [measure]  # noqa: SLF001
    if not all(isinstance(part, ufl.Measure) for part in parts):
        raise InputError(
            f"{name} must be a UFL measure such as dx(1), not {type(measure).__name__}"
        )
    kinds = {part.integral_type() for part in parts}
    if kinds not in ({"cell"}, {"exterior_facet"}, {"interior_facet"}):
        raise InputError(
            f"{name} must cover either cells (dx), boundary facets (ds) or interior facets (dS)"
        )
    for part in parts:
        if part.ufl_domain() not in (None, V.ufl_domain()):
            raise InputError(f"{name} is defined on another mesh than V")
        if part.subdomain_id() == "everywhere":
            continue
        tags = part.subdomain_data()
        if not isinstance(tags, MeshTags):
            raise InputError(f"{name} names a tag, so its measure needs MeshTags as subdomain_data")
        check_tags(V, tags, part.integral_type(), name)
    return parts
