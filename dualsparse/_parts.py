"""Six engineering problems in SI units: their meshes, and the arguments of their `Problem`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dualsparse._api.problem import Problem
from dualsparse._api.solve import solve
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.sensors import LocatedSensors, Sensors
from dualsparse._assembly.state_space import StateSpace
from dualsparse._parallel import Array, all_or_none, lasting_communicator

type Range = tuple[float, float] | float | None  # along one axis; None for all of it


@dataclass(frozen=True)
class Part:
    size: tuple[float, ...]
    cells: tuple[int, ...]
    arguments: Callable[[fem.FunctionSpace], dict[str, Any]]
    cell_type: mesh.CellType | None = None  # simplices

    def space(self, resolution: float, comm: MPI.Comm) -> fem.FunctionSpace:
        """With `resolution` times the cells along each axis."""
        counts = [max(1, round(resolution * count)) for count in self.cells]
        corners = [np.zeros(len(counts)), np.array(self.size, dtype=float)]
        create = mesh.create_rectangle if len(counts) == 2 else mesh.create_box
        kind = {} if self.cell_type is None else {"cell_type": self.cell_type}
        return fem.functionspace(create(comm, corners, counts, **kind), ("Lagrange", 1))


def _plate(V: fem.FunctionSpace) -> dict[str, Any]:
    k = by_cell(V, lambda x: np.where(x[2] < 0.03, 15.0, 167.0))
    return {
        "operator": conduction(V, k) + cooling(V, 15.0, ufl.ds),
        "bcs": [],
        "control_on": facets(V, None, None, 0.0),
        "bounds": (0.0, 1e5),
        "observe_on": facets(V, None, None, 0.045),
        "target": 150.0,
        "alpha": 2.5e-11,
        "beta": 0.005 * 3.62608,
    }


def _board(V: fem.FunctionSpace) -> dict[str, Any]:
    k = by_cell(V, lambda x: np.where(_within((0.02, 0.035), (0.02, 0.04))(x), 400.0, 0.3))
    return {
        "operator": conduction(V, k) + cooling(V, 10.0, ufl.ds),
        "bcs": [],
        "control_on": facets(V, None, None, 0.0),
        "bounds": (0.0, 5e3),
        "observe_on": facets(V, (0.03, 0.06), (0.015, 0.045), 0.0016),
        "target": 40.0,
        "alpha": 1e-8,
        "beta": 0.01 * 1.70865,
    }


def _aquifer(V: fem.FunctionSpace) -> dict[str, Any]:
    def transmissivity(x: Array) -> Array:
        return 1e-3 * 10 ** (
            np.sin(x[0] / 70) * np.cos(x[1] / 45) + np.sin((x[0] + 2 * x[1]) / 190)
        )

    return {
        "operator": conduction(V, by_cell(V, transmissivity)),
        "bcs": [zero_on(V, 0.0), zero_on(V, 2000.0)],
        "control_on": cells(V, (300, 1000), (150, 850)),
        "bounds": (0.0, 1e-5),
        "observe_on": cells(V, (1100, 1400), (350, 650)),
        "target": 5.0,
        "alpha": 2.5e7,
        "beta": 0.02 * 1.27812e8,
    }


def _leak(V: fem.FunctionSpace) -> dict[str, Any]:
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    air = {"operator": conduction(V, 0.1) + 0.5 * y.dx(0) * v * ufl.dx, "bcs": [zero_on(V, 0.0)]}
    points = [(x, y, z) for y in (2.5, 5, 7.5) for x in (4, 7.5, 11, 14.5, 18) for z in (1.5, 3.5)]
    release = at_nodes(V, lambda x: 1e-3 * bump(x, (6, 4.5, 2), 0.32))
    cost = {"bounds": (0.0, None), "alpha": 1e6, "beta": 0.01 * 7.996e7}
    return air | readings(V, points, release, air) | cost


def _slab(V: fem.FunctionSpace) -> dict[str, Any]:
    bottom, top = facets(V, None, None, 0.0), facets(V, None, None, 0.03)
    steel = {"operator": conduction(V, 15.0) + cooling(V, 500.0, top), "bcs": []}
    flux = at_nodes(
        V, lambda x: 1e5 * bump(x, (0.03, 0.03), 5e-5) + 6e4 * bump(x, (0.07, 0.06), 5e-5)
    )
    return steel | {
        "control_on": bottom,
        "observe_on": top,
        "target": _state(V, source=flux * ufl.TestFunction(V) * bottom, **steel),
        "alpha": 1e-12,
        "beta": 0.001 * 0.0116952,
    }


def _laminate(V: fem.FunctionSpace) -> dict[str, Any]:
    return {
        "operator": conduction(V, ufl.diag(ufl.as_vector([1.0, 1e-3]))),
        "bounds": (-30.0, 30.0),
        "target": waves_target(V),
        "alpha": 1e-5,
        "beta": 0.1 * 0.0270625,
    }


PARTS = {
    "plate": Part((0.3, 0.2, 0.045), (96, 64, 15), _plate, mesh.CellType.hexahedron),
    "board": Part((0.1, 0.06, 0.0016), (160, 96, 4), _board),
    "aquifer": Part((2000, 1000), (440, 220), _aquifer),
    "leak": Part((20, 10, 5), (80, 40, 20), _leak),
    "slab": Part((0.1, 0.1, 0.03), (60, 60, 18), _slab),
    "laminate": Part((1, 1), (316, 316), _laminate),
}


def waves_target(V: fem.FunctionSpace) -> fem.Function:
    axes = slice(V.mesh.topology.dim)
    return at_nodes(V, lambda x: np.sin(2 * np.pi * x[axes]).prod(axis=0) * np.exp(2 * x[0]) / 6)


def readings(
    V: fem.FunctionSpace, points: Sequence[Sequence[float]], source: Any, physics: dict[str, Any]
) -> dict[str, Any]:
    """Sensors, and what they read of this source, with errors of up to 2% of the highest."""
    space, state = StateSpace(V), _state(V, source=source, **physics)
    exact = LocatedSensors(Quantity(space), Sensors(points)).probes @ state.x.array[: space.owned]
    noise = 0.02 * exact.max()
    return {
        "observe_on": Sensors(points, sigma=noise),
        "target": exact + noise * np.sin(7 * np.arange(len(points))),
    }


def conduction(V: fem.FunctionSpace, k: Any) -> ufl.Form:
    return ufl.dot(k * ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def cooling(V: fem.FunctionSpace, h: float, wall: ufl.Measure) -> ufl.Form:
    return h * ufl.TrialFunction(V) * ufl.TestFunction(V) * wall


def _state(V: fem.FunctionSpace, **physics: Any) -> fem.Function:
    with Problem(V, target=0.0, alpha=1.0, beta=0.0, bounds=(0.0, 0.0), **physics) as problem:
        return solve(problem).state


def bump(x: Array, centre: Sequence[float], spread: float) -> Array:
    return np.exp(-sum((x[axis] - c) ** 2 for axis, c in enumerate(centre)) / spread)


def at_nodes(V: fem.FunctionSpace, formula: Callable[[Array], Array]) -> fem.Function:
    function = fem.Function(V)
    with all_or_none(lasting_communicator(V.mesh.comm)):
        function.interpolate(formula)
    return function


def by_cell(V: fem.FunctionSpace, formula: Callable[[Array], Array]) -> fem.Function:
    return at_nodes(fem.functionspace(V.mesh, ("DG", 0)), formula)


def _within(*ranges: Range) -> Callable[[Array], Array]:
    def inside(x: Array) -> Any:
        found = np.ones(x.shape[1], dtype=bool)
        for coordinates, limits in zip(x, ranges, strict=False):
            if limits is not None:
                low, high = np.broadcast_to(limits, 2)
                found &= (coordinates >= low - 1e-9) & (coordinates <= high + 1e-9)
        return found

    return inside


def cells(V: fem.FunctionSpace, *ranges: Range) -> ufl.Measure:
    dim = V.mesh.topology.dim
    tags = mesh.meshtags(V.mesh, dim, mesh.locate_entities(V.mesh, dim, _within(*ranges)), 1)
    return ufl.Measure("dx", V.mesh, subdomain_data=tags)(1)


def facets(V: fem.FunctionSpace, *ranges: Range) -> ufl.Measure:
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, _within(*ranges))
    return ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, dim, facets, 1))(1)


def zero_on(V: fem.FunctionSpace, x: float) -> fem.DirichletBC:
    return fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, _within(x)), V)
