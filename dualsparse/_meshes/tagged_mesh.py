"""A mesh with groups of cells and facets that can be asked for by name or number."""

import numbers
import os
import unicodedata
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dualsparse._errors import InputError
from dualsparse._meshes.dirichlet import condition
from dualsparse._meshes.partition import disjoint_tags
from dualsparse._meshes.raw_mesh import Group, Indices
from dualsparse._meshes.save import save_xdmf
from dualsparse._parallel import lasting_communicator

_MOST_LISTED = 50
_ELSEWHERE = {
    "ds": "lies inside the domain, and ds covers only the boundary. Use dS",
    "dS": "lies on the boundary, and dS covers only facets inside the domain. Use ds",
}


class TaggedMesh:
    """What `read_mesh` returns: the DOLFINx `mesh`, and its groups.

    Methods take any number of groups, by name or number, and mean their union. Groups may overlap,
    and any of the measures can be combined in one form.
    """

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh, entities: dict[Group, Indices]) -> None:
        self.mesh = mesh
        self._comm = lasting_communicator(mesh.comm)
        self._path = path
        self._entities = entities
        self._dim = mesh.topology.dim
        self._tags = {d: disjoint_tags(mesh, d, entities) for d in (self._dim, self._dim - 1)}
        self._boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        # A group that is partly inside has tags that ds, or dS, would find empty.
        tags = self._tags[self._dim - 1][0]
        is_owned = tags.indices < mesh.topology.index_map(self._dim - 1).size_local
        is_outer = np.isin(tags.indices, self._boundary)
        self._facet_tags = {
            name: set().union(*self._comm.allgather(np.unique(tags.values[is_kind]).tolist()))
            for name, is_kind in {"ds": is_outer, "dS": is_owned & ~is_outer}.items()
        }

    def dx(self, *groups: str | int) -> ufl.Measure:
        """The measure of groups of cells; with no argument, of the whole domain."""
        return self._measure("dx", self._dim, groups)

    def ds(self, *groups: str | int) -> ufl.Measure:
        """The measure of the boundary facets in groups; with no argument, of the whole boundary."""
        return self._measure("ds", self._dim - 1, groups)

    def dS(self, *groups: str | int) -> ufl.Measure:
        """The measure of the interior facets in groups; with no argument, of all of them."""
        return self._measure("dS", self._dim - 1, groups)

    def cells(self, *groups: str | int) -> Indices:
        """This rank's cells in groups, ghosts included; with no argument, all of them."""
        if groups:
            return self._union(self._dim, groups)
        index_map = self.mesh.topology.index_map(self._dim)
        return np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)

    def facets(self, *groups: str | int) -> Indices:
        """This rank's facets in groups, ghosts included; with no argument, its boundary facets."""
        return self._union(self._dim - 1, groups) if groups else self._boundary.copy()

    def dirichlet(self, V: fem.FunctionSpace, value: Any, *groups: str | int) -> fem.DirichletBC:
        """Fix `value` on groups of facets; with no group, on the whole boundary. Collective.

        `V` may be a part of a space, such as `V.sub(1)`. `value` is a number, one for each
        component, a `Constant`, a `Function`, a UFL expression or a callable `x -> values`. The
        condition follows later changes of a `Constant` or a `Function` in `V`. An expression or a
        callable may read the `clock` of a `TransientProblem`.
        """
        if V.mesh.topology._cpp_object is not self.mesh.topology._cpp_object:
            raise InputError(f"V is not a space on the mesh read from '{self._path}'.")
        return condition(V, value, self.facets(*groups))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh and its groups as XDMF, which `read_mesh` reads in parallel. Collective.

        `path` ends in .xdmf, and the arrays go into a file beside it that ends in .h5.
        """
        save_xdmf(path, self.mesh, list(self._entities), self._tags)

    def __repr__(self) -> str:
        topology = self.mesh.topology
        cells, vertices = (topology.index_map(dim).size_global for dim in (self._dim, 0))
        return (
            f"<TaggedMesh '{self._path}': {self._dim}D, {cells:,} {topology.cell_name()} cells, "
            f"{vertices:,} vertices; cell groups: {self._listing(self._dim)}; "
            f"facet groups: {self._listing(self._dim - 1)}>"
        )

    def _measure(self, name: str, dim: int, keys: tuple[str | int, ...]) -> ufl.Measure:
        tags, tags_of_group = self._tags[dim]
        measure = ufl.Measure(name, domain=self.mesh, subdomain_data=tags)
        ids: set[int] = set()
        for key in keys:
            own = {tag for group in self._find(dim, (key,)) for tag in tags_of_group[group]}
            if dim < self._dim and not (own := own & self._facet_tags[name]):
                raise InputError(f"The group {key!r} of '{self._path}' {_ELSEWHERE[name]}.")
            ids |= own
        return measure(min(ids) if len(ids) == 1 else tuple(sorted(ids))) if keys else measure

    def _union(self, dim: int, keys: tuple[str | int, ...]) -> Indices:
        return np.unique(np.concatenate([self._entities[g] for g in self._find(dim, keys)]))

    def _find(self, dim: int, keys: tuple[str | int, ...]) -> list[Group]:
        found = []
        for key in keys:
            matches = self._matches(key, [group for group in self._entities if group.dim == dim])
            if not matches:
                raise self._unknown(key, dim, self._matches(key, list(self._entities)))
            if len(matches) > 1 and not isinstance(key, str):
                raise InputError(
                    f"Several groups of '{self._path}' have the number {key}: "
                    f"{', '.join(map(str, matches))}. Give one by its name."
                )
            for group in matches:
                if group.fault:
                    raise InputError(f"The group {key!r} of '{self._path}' {group.fault}.")
            found += matches
        return found

    @staticmethod
    def _matches(key: str | int, groups: list[Group]) -> list[Group]:
        if isinstance(key, str):
            name = unicodedata.normalize("NFC", key)
            likeliest = [group for group in groups if name in group.names[:1]]
            return likeliest or [group for group in groups if name in group.names]
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            return [group for group in groups if group.number == key]
        raise InputError(f"A group is given by its name or its number, not by {key!r}.")

    def _unknown(self, key: str | int, dim: int, others: list[Group]) -> InputError:
        hint = f" (it is a group of {self._noun(others[0].dim)}s)" if others else ""
        return InputError(
            f"'{self._path}' has no {self._noun(dim)} group {key!r}{hint}. "
            f"Cell groups: {self._listing(self._dim)}. "
            f"Facet groups: {self._listing(self._dim - 1)}."
        )

    def _noun(self, dim: int) -> str:
        return {0: "point", 1: "edge", self._dim - 1: "facet", self._dim: "cell"}[dim]

    def _listing(self, dim: int) -> str:
        groups = [str(group) for group in self._entities if group.dim == dim]
        more = f" and {len(groups) - _MOST_LISTED:,} more" if len(groups) > _MOST_LISTED else ""
        return (", ".join(groups[:_MOST_LISTED]) or "none") + more
