"""Observation at points."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodes import Nodes
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none
from dualsparse._petsc.matrix import Matrix

_SLACK = 1e-8  # how far outside a cell a sensor may lie, as a share of the cell


class Sensors:
    """Point sensors, for `Problem(observe_on=...)`. The problem's `target` holds their readings.

    The tracking term becomes ½ Σ weightᵢ (y(pointᵢ) − targetᵢ)². Give every rank all the sensors.

    Args:
        points: coordinates, one row a sensor.
        weights: non-negative; one number or one a sensor.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike = 1.0) -> None:
        self.points = points
        self.weights = weights


class LocatedSensors:
    """Sensors on a mesh, each held by exactly one rank. Stands in for a `Region`."""

    name = "observe_on"
    of_cells = False
    is_domain = False

    def __init__(self, nodes: Nodes, sensors: Sensors) -> None:
        self._nodes = nodes
        V, comm = nodes.V, nodes.comm
        with all_or_none(comm):
            self.points = _checked_points(sensors.points, V.mesh.geometry.dim)
        self.rank = len(self.points)
        self._weights = self._per_sensor(sensors.weights, "the sensors' weights")
        self._require_same_everywhere(self.points, "the sensors' points")
        if (self._weights < 0).any() or not self._weights.any():
            raise InputError("the sensors' weights must be non-negative, and not all zero")

        with all_or_none(comm):
            cells, reference = _locate(V, self.points)
        holder = np.where(cells >= 0, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, holder, op=MPI.MIN)
        if (outside := np.flatnonzero(holder == comm.size)).size:
            first = outside[0]
            others = f", as do {outside.size - 1} more" if outside.size > 1 else ""
            place = tuple(self.points[first, : V.mesh.geometry.dim].tolist())
            raise InputError(f"observe_on: sensor {first} at {place} lies outside the mesh{others}")
        self._held = np.flatnonzero(holder == comm.rank)
        with all_or_none(comm):
            self._corners = V.dofmap.list[cells[self._held]]
            self._basis = V.element.basix_element.tabulate(0, reference)[0, self._held, :, 0]

    def mass(self, assembler: Assembler) -> Matrix:
        size = (self._nodes.owned, None)
        matrix = PETSc.Mat().create(self._nodes.comm)
        matrix.setSizes((size, size))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setUp()
        weights = self._weights[self._held]
        with all_or_none(self._nodes.comm):
            for corners, basis, weight in zip(self._corners, self._basis, weights, strict=True):
                rows = self._nodes.index_map.local_to_global(corners).astype(PETSc.IntType)
                matrix.setValues(rows, rows, weight * np.outer(basis, basis), addv=True)
        matrix.assemble()
        return Matrix(matrix)

    def load(self, readings: Any, name: str, mass: Matrix | None = None) -> tuple[Array, float]:
        readings = self._per_sensor(readings, name)
        weighted = self._weights * readings
        local = np.zeros(self._nodes.local)
        np.add.at(local, self._corners, weighted[self._held, None] * self._basis)
        return self._nodes.summed(local), float(weighted @ readings)

    def read(self, function: fem.Function) -> Array:
        """The values of a function in V at the sensors, on every rank."""
        readings = np.zeros(len(self.points))
        readings[self._held] = (function.x.array[self._corners] * self._basis).sum(axis=1)
        return self._nodes.comm.allreduce(readings)

    def _per_sensor(self, given: Any, name: str) -> Array:
        count = len(self.points)
        with all_or_none(self._nodes.comm):
            values = _finite_array(given, name)
            if values.shape not in ((), (count,)):
                raise InputError(
                    f"{name} must hold one value for each of the {count} sensors, but has the "
                    f"shape {values.shape}"
                )
        values = np.full(count, values)
        self._require_same_everywhere(values, name)
        return values

    def _require_same_everywhere(self, values: Array, name: str) -> None:
        first = self._nodes.comm.bcast(values)
        with all_or_none(self._nodes.comm):
            if not np.array_equal(values, first):
                raise InputError(f"{name} must be the same on every rank; seed any random numbers")


def _finite_array(given: Any, name: str) -> Array:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} must be an array of real numbers")
    if not np.isfinite(values).all():
        sensor = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0, 0]
        raise InputError(f"{name} contains NaN or infinity, first at sensor {sensor}")
    return values.astype(np.float64)


def _checked_points(given: Any, dimension: int) -> Array:
    points = _finite_array(given, "the sensors' points")
    if points.size == 0:
        raise InputError("observe_on is empty: there are no sensors")
    if points.ndim != 2 or points.shape[1] not in (dimension, 3) or points[:, dimension:].any():
        raise InputError(
            f"the sensors' points must have one row of {dimension} coordinates a sensor, but "
            f"have the shape {points.shape}"
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _locate(V: fem.FunctionSpace, points: Array) -> tuple[Array, Array]:
    """A local cell around each point, or −1, and the point's reference coordinates in it.

    The test is made in reference coordinates. DOLFINx's own has an absolute tolerance, and takes a
    curved cell for the hull of its nodes.
    """
    mesh = V.mesh
    cells, reference = np.full(len(points), -1), np.zeros((len(points), mesh.topology.dim))
    x, cell_nodes = mesh.geometry.x, mesh.geometry.dofmaps[0]
    if cell_nodes.size == 0:
        return cells, reference
    is_curved = mesh.geometry.cmaps[0].degree > 1
    width = max(np.ptp(x[cell_nodes, axis], axis=1).max() for axis in range(3))
    tree = geometry.bb_tree(
        mesh, mesh.topology.dim, padding=width * (0.25 if is_curved else _SLACK)
    )
    candidates = geometry.compute_collisions_points(tree, points)
    is_simplex = mesh.basix_cell() in (basix.CellType.triangle, basix.CellType.tetrahedron)
    gdim = mesh.geometry.dim
    for index, point in enumerate(points):
        for cell in candidates.links(index):
            corners = x[cell_nodes[cell], :gdim]
            try:
                X = mesh.geometry.cmaps[0].pull_back(point[None, :gdim], corners)[0]
            except RuntimeError:  # the inverse map need not exist outside the cell
                continue
            if X.min() >= -_SLACK and (X.sum() if is_simplex else X.max()) <= 1 + _SLACK:
                cells[index], reference[index] = cell, X
                break
    return cells, reference
