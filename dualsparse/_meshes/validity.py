"""Checks that cells can be computed on. Each looks at one rank's cells and does not communicate."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dualsparse._dolfinx import cell_nodes
from dualsparse._errors import InputError
from dualsparse._meshes.raw_mesh import RawMesh, check_node_indices
from dualsparse._parallel import Array, Mask

_COORDINATE_ROUNDING = 1e-14


def check_arrays(raw: RawMesh, num_nodes: int) -> None:
    """Refuse what DOLFINx would crash on."""
    if raw.points.ndim != 2 or not raw.cells.kind.dim <= raw.points.shape[1] <= 3:
        raise InputError(f"its nodes do not have {raw.cells.kind.dim} coordinates each.")
    if not np.isfinite(raw.points).all():
        raise InputError("a node has a coordinate that is not finite.")
    check_node_indices(raw.cells.nodes, num_nodes)
    if (np.diff(np.sort(raw.cells.nodes, axis=1), axis=1) == 0).any():
        raise InputError("a cell names a node twice, so it has zero volume or a collapsed side.")


def check_cells(mesh: Mesh) -> None:
    """Refuse flat, folded and overlapping cells. Either orientation is fine."""
    dim = mesh.topology.dim
    nodes = mesh.geometry.x[:, :dim][cell_nodes(mesh)]
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, _ = basix.make_quadrature(element.cell_type, 2)
    rounding = _COORDINATE_ROUNDING * np.abs(nodes).max(axis=(1, 2))
    gradients = element.tabulate(1, points[:1] if nodes.shape[1] == dim + 1 else points)[1:, ..., 0]
    signs = np.array([_orientation(at @ nodes, rounding) for at in gradients.swapaxes(0, 1)])

    def refuse(faulty: Mask, fault: str) -> None:
        if faulty.any():
            centre = ", ".join(f"{x:.6g}" for x in nodes[faulty.argmax()].mean(axis=0))
            raise InputError(f"the cell at ({centre}) {fault}.")

    refuse((signs == 0).all(axis=0), "has zero volume")
    refuse((signs != signs[0]).any(axis=0), "is folded over itself")
    cells_per_facet = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    crowded = (cells_per_facet > 2)[mesh.topology.connectivity(dim, dim - 1).array]
    facets_per_cell = len(basix.topology(element.cell_type)[dim - 1])
    refuse(crowded.reshape(-1, facets_per_cell).any(axis=1), "shares a facet with several others")


def _orientation(jacobians: Array, rounding: Array) -> Array:
    """The sign of each determinant, or 0 where rounding of the coordinates could explain it."""
    cofactors = jacobians  # in 2D, up to order and sign
    if jacobians.shape[1] == 3:
        cofactors = np.cross(jacobians, np.roll(jacobians, 1, axis=1))
    determinants = np.linalg.det(jacobians)
    noise = rounding * np.linalg.norm(cofactors, axis=(1, 2))
    return np.sign(determinants) * (np.abs(determinants) > noise)
