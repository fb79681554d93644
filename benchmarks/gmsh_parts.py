"""The parts that the benchmarks time, on unstructured meshes of 70,000 to 110,000 nodes.

`PARTS` are those of `gallery.part`, with the laminate's fibres tilted, and a pipe bend. The solvers
are not tuned on `HELD_OUT`, which only show whether a gain carries over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshing import Geometry, meshed

import dualsparse
from dualsparse import _parts
from dualsparse._parts import at_nodes, bump, by_cell, cells, conduction, cooling, facets, zero_on

type Data = dict[str, Any]


@dataclass(frozen=True)
class Part:
    geometry: Geometry
    width: float  # of the cells, in m
    dimension: int
    arguments: Callable[[fem.FunctionSpace], Data]

    def data(self, resolution: float, comm: MPI.Comm) -> tuple[fem.FunctionSpace, Data]:
        """The space and the arguments of `Problem`, with cells `resolution` times smaller."""
        V = fem.functionspace(meshed(self.geometry, self.width / resolution, comm), ("Lagrange", 1))
        return V, self.arguments(V)


def _plate_shape(occ: Any) -> None:
    occ.addBox(0, 0, 0, 0.3, 0.2, 0.03)
    occ.addBox(0, 0, 0.03, 0.3, 0.2, 0.015)


def _board_shape(occ: Any) -> None:
    occ.addBox(0, 0, 0, 0.1, 0.06, 0.0016)
    occ.addBox(0.02, 0.02, 0, 0.015, 0.02, 0.0016)
    occ.addRectangle(0.03, 0.015, 0.0016, 0.03, 0.03)


def _aquifer_shape(occ: Any) -> None:
    for x, y, width, height in (0, 0, 2000, 1000), (300, 150, 700, 700), (1100, 350, 300, 300):
        occ.addRectangle(x, y, 0, width, height)


def _leak_shape(occ: Any) -> None:
    occ.addBox(0, 0, 0, 20, 10, 5)


def _slab_shape(occ: Any) -> None:
    occ.addBox(0, 0, 0, 0.1, 0.1, 0.03)


def _laminate_shape(occ: Any) -> None:
    occ.addRectangle(0, 0, 0, 1, 1)


def _laminate(V: fem.FunctionSpace) -> Data:
    fibres = _along(math.cos(math.pi / 6), math.sin(math.pi / 6), across=1e-3)
    return _parts.PARTS["laminate"].arguments(V) | {"operator": conduction(V, fibres)}


def _bend_shape(occ: Any) -> None:
    outer, bore = (occ.addTorus(0, 0, 0, 0.15, r, angle=math.pi / 2) for r in (0.05, 0.035))
    occ.cut([(3, outer)], [(3, bore)])


def _bend(V: fem.FunctionSpace) -> Data:
    """Heaters on a steel pipe keep its bore warm."""

    def wall(radius: float) -> ufl.Measure:
        return _wall(V, lambda x: np.isclose(np.hypot(np.hypot(*x[:2]) - 0.15, x[2]), radius))

    bore, outside = wall(0.035), wall(0.05)
    physics = {
        "operator": conduction(V, 15.0) + cooling(V, 200.0, bore) + cooling(V, 10.0, ufl.ds),
        "bcs": [],
        "control_on": outside,
        "bounds": (0.0, 1e5),
        "observe_on": bore,
        "target": 80.0,
        "alpha": 1e-10,
    }
    return _with_beta(V, physics, 0.01)


def _mould_shape(occ: Any) -> None:
    block = occ.addBox(0, 0, 0, 0.24, 0.16, 0.1)
    occ.cut([(3, block)], [(3, occ.addSphere(0.12, 0.08, 0.1, 0.055))])
    occ.addBox(0.02, 0.02, 0.01, 0.2, 0.12, 0.02)


def _mould(V: fem.FunctionSpace) -> Data:
    """Cartridges in a layer of a steel block heat a round cavity."""
    centre = np.array([[0.12], [0.08], [0.1]])
    physics = {
        "operator": conduction(V, 30.0) + cooling(V, 25.0, ufl.ds),
        "bcs": [],
        "control_on": cells(V, (0.02, 0.22), (0.02, 0.14), (0.01, 0.03)),
        "bounds": (0.0, 2e7),
        "observe_on": _wall(V, lambda x: np.isclose(np.linalg.norm(x - centre, axis=0), 0.055)),
        "target": 120.0,
        "alpha": 1e-13,
    }
    return _with_beta(V, physics, 0.005)


def _chuck_shape(occ: Any) -> None:
    occ.addCylinder(0, 0, 0, 0, 0, 0.01, 0.15)


def _chuck(V: fem.FunctionSpace) -> Data:
    """A thin ceramic disc, heated from below, is to be warmer at its rim."""
    physics = {
        "operator": conduction(V, 30.0) + cooling(V, 40.0, ufl.ds),
        "bcs": [],
        "control_on": facets(V, None, None, 0.0),
        "bounds": (0.0, 5e4),
        "observe_on": facets(V, None, None, 0.01),
        "target": at_nodes(V, lambda x: 100 + 2e3 * (x[0] ** 2 + x[1] ** 2) + 50 * x[0]),
        "alpha": 1e-9,
    }
    return _with_beta(V, physics, 0.01)


def _river_shape(occ: Any) -> None:
    water = occ.addRectangle(0, 0, 0, 400, 100)
    occ.cut([(2, water)], [(2, occ.addDisk(150, 45, 0, 30, 12))])


def _river(V: fem.FunctionSpace) -> Data:
    """Two spills in a stream with an island, and 40 gauges."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = {"operator": conduction(V, 1.0) + 0.3 * y.dx(0) * v * ufl.dx, "bcs": [zero_on(V, 0.0)]}
    gauges = [(x, y) for x in np.linspace(60, 380, 10) for y in (10, 25, 70, 90)]
    spills = at_nodes(V, lambda x: 1e-2 * (bump(x, (80, 60), 20) + bump(x, (230, 30), 20)))
    physics = flow | _parts.readings(V, gauges, spills, flow) | {"bounds": (0.0, None)}
    return _with_beta(V, physics | {"alpha": 1e2}, 0.01)


def _timber_shape(occ: Any) -> None:
    occ.addCylinder(0.5, 0.5, 0, 0, 0, 1, 0.5)


def _timber(V: fem.FunctionSpace) -> Data:
    """A solid with a slanting grain, controlled and observed throughout."""
    physics = {
        "operator": conduction(V, _along(0.36, 0.48, 0.8, across=0.02)),
        "bounds": (-20.0, 20.0),
        "target": _parts.waves_target(V),
        "alpha": 1e-5,
    }
    return _with_beta(V, physics, 0.1)


def _bracket_shape(occ: Any) -> None:
    sheet = occ.addRectangle(0, 0, 0, 0.2, 0.2)
    holes = [occ.addRectangle(0.1, 0.1, 0, 0.1, 0.1), occ.addDisk(0.05, 0.05, 0, 0.02, 0.02)]
    occ.cut([(2, sheet)], [(2, hole) for hole in holes])


def _bracket(V: fem.FunctionSpace) -> Data:
    """A sheet of two materials with a hole, controlled and observed throughout."""
    physics = {
        "operator": conduction(V, by_cell(V, lambda x: np.where(x[0] + x[1] < 0.17, 200.0, 1.0))),
        "bcs": [zero_on(V, 0.0)],
        "bounds": (0.0, 2e6),
        "target": at_nodes(V, lambda x: 300 * x[0] + 40 * bump(x, (0.06, 0.16), 4e-4)),
        "alpha": 1e-10,
    }
    return _with_beta(V, physics, 0.02)


def _along(*direction: float, across: float) -> ufl.core.expr.Expr:
    """A conductivity of 1 in this direction."""
    axis = ufl.as_vector(direction)
    return across * ufl.Identity(len(direction)) + (1 - across) * ufl.outer(axis, axis)


def _wall(V: fem.FunctionSpace, is_on: Callable[[np.ndarray], np.ndarray]) -> ufl.Measure:
    dim = V.mesh.topology.dim - 1
    tags = mesh.meshtags(V.mesh, dim, mesh.locate_entities_boundary(V.mesh, dim, is_on), 1)
    return ufl.Measure("ds", V.mesh, subdomain_data=tags)(1)


def _with_beta(V: fem.FunctionSpace, physics: Data, share: float) -> Data:
    with dualsparse.Problem(V, beta=0.0, discretization="lumped", **physics) as problem:
        return physics | {"beta": share * problem.beta_max()}


PARTS = {
    "plate": Part(_plate_shape, 0.00285, 3, _parts.PARTS["plate"].arguments),
    "board": Part(_board_shape, 0.00052, 3, _parts.PARTS["board"].arguments),
    "aquifer": Part(_aquifer_shape, 4.9, 2, _parts.PARTS["aquifer"].arguments),
    "leak": Part(_leak_shape, 0.215, 3, _parts.PARTS["leak"].arguments),
    "slab": Part(_slab_shape, 0.00145, 3, _parts.PARTS["slab"].arguments),
    "laminate": Part(_laminate_shape, 0.0034, 2, _laminate),
    "bend": Part(_bend_shape, 0.0022, 3, _bend),
}
HELD_OUT = {
    "mould": Part(_mould_shape, 0.0033, 3, _mould),
    "chuck": Part(_chuck_shape, 0.0021, 3, _chuck),
    "river": Part(_river_shape, 0.68, 2, _river),
    "timber": Part(_timber_shape, 0.0195, 3, _timber),
    "bracket": Part(_bracket_shape, 0.00058, 2, _bracket),
}
