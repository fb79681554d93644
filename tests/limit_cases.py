"""Problems with constraints, whose optima a dense solver found with Clarabel."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dualsparse
from dualsparse import Candidates, Constraint

LIMIT_OPTIMA = {"wells": 3.8928521e-02, "balanced": 2.1384081e-02, "warm_up": 7.4060581e03}


def rectangle(width, height, *cells):
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [width, height]], cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def box(left, right, bottom=-np.inf, top=np.inf):
    return lambda x: (
        np.isclose(x[0], x[0].clip(left, right)) & np.isclose(x[1], x[1].clip(bottom, top))
    )


def part(V, kind, inside):
    dim = 2 if kind == "dx" else 1
    V.mesh.topology.create_connectivity(dim, 2)
    tags = mesh.meshtags(V.mesh, dim, np.sort(mesh.locate_entities(V.mesh, dim, inside)), 1)
    return ufl.Measure(kind, V.mesh, subdomain_data=tags)(1)


def held_at(V, value, x):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, box(x, x)), V)


def wells(datum=0.0):
    """The least pumping that lowers the head by 4 m in a pit, and spares a house."""
    V, y, v, x = rectangle(600, 400, 30, 20)
    corners = [(a, b) for a in (180, 240, 320, 400) for b in (100, 180, 280)]
    places = {f"{a}/{b}": part(V, "dx", box(a, a + 20, b, b + 20)) for a, b in corners}
    under_house = v / 3600 * part(V, "dx", box(420, 480, 160, 220))
    pit = box(240, 360, 160, 240)
    return dualsparse.Problem, {
        "V": V,
        "operator": 2e-3 * (1 + x[0] / 600) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        "bcs": [held_at(V, datum, 0), held_at(V, datum, 600)],
        "control_on": Candidates(places),
        "bounds": (-3e-5, 0),
        "target": None,
        "alpha": 0,
        "beta": 1.0,
        "state_bounds": (None, lambda x: np.where(pit(x), datum - 4, np.inf)),
        "constraints": {"house": Constraint(state=under_house, lower=datum - 2.28)},
    }


def balanced(n=20):
    """A free field that sums to zero, with a cap on its effort and on the mean state of a wall."""
    V, _, v, x = rectangle(1, 1, n, n)
    return dualsparse.Problem, {
        "V": V,
        "bcs": [held_at(V, 0.0, 0)],
        "target": 4 * x[0] * x[1] * (1 - x[1]),
        "alpha": 1e-5,
        "beta": 1e-4,
        "bounds": (-40, 40),
        "constraints": {
            "balance": Constraint(control=1.0, lower=0.0, upper=0.0),
            "supply": Constraint(effort=1.0, upper=6.0),
            "wall": Constraint(state=v * part(V, "ds", box(1, 1)), upper=0.05),
        },
    }


def warm_up():
    """Six pads on a steel strip share one supply, and none may change too fast."""
    V, y, v, x = rectangle(0.24, 0.03, 24, 3)
    starts, times = 0.01 + 0.04 * np.arange(6), np.array([0, 20, 40, 80, 120, 180, 240, 320.0])
    pads = {f"pad {j}": part(V, "ds", box(a, a + 0.02, 0, 0)) for j, a in enumerate(starts)}
    return dualsparse.TransientProblem, {
        "V": V,
        "times": times,
        "operator": 40 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 25 * y * v * ufl.ds,
        "source": 25 * 293 * v * ufl.ds,
        "bcs": [],
        "capacity": 3.6e6,
        "initial": 293.0,
        "control_on": Candidates(pads),
        "observe_on": part(V, "ds", box(0, 1, 0.03, 0.03)),
        "target": [293 + 0.5 * min(t, 120) * (1 + 2 * x[0]) for t in times[1:]],
        "alpha": 1e-12,
        "beta": 0.0,
        "bounds": (0, 2e5),
        "constraints": {"supply": Constraint(effort=1.0, upper=12e3)},
        "ramp": 400.0,
    }


def limit_problem(name, *arguments, **changes):
    """With the constraints that it was given."""
    kind, data = globals()[name](*arguments)
    return kind(**data | changes), (data | changes)["constraints"]
