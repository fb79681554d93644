"""Problems beyond one scalar of degree 1, with the optima that an independent dense solver found.

Each function gives V and the other arguments of `Problem`.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, grad, inner

from dualsparse import Candidates, Constraint, Problem

# The objective, and the sites in use.
OPTIMA = {
    "electrodes": (9.6053084e-05, 5),
    "quadratic": (9.5391992e-03, 41),
    "mirror": (1.8475705e-16, 10),
    "patches": (1.2663140e-14, 7),
    "thermal_lens": (3.2468437e-13, 13),
}
TINY = 1e-9


def block(size, cells, comm=MPI.COMM_WORLD, **options):
    create = mesh.create_rectangle if len(size) == 2 else mesh.create_box
    return create(comm, [np.zeros(len(size)), np.array(size, float)], cells, **options)


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def between(low, high):
    low, high = np.array(low)[:, None] - TINY, np.array(high)[:, None] + TINY
    return lambda x: ((low <= x[: len(low)]) & (x[: len(low)] <= high)).all(axis=0)


def plane(axis, position):
    return lambda x: np.abs(x[axis] - position) < TINY


def part(domain, kind, where):
    """The measure dx, ds or dS of the cells or facets that lie wholly there."""
    dimension = domain.topology.dim - (kind != "dx")
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    entities = np.sort(mesh.locate_entities(domain, dimension, where))
    return ufl.Measure(kind, domain, subdomain_data=mesh.meshtags(domain, dimension, entities, 1))(
        1
    )


def held(V, where, value=0.0):
    """V may be a part of a mixed space, or one component of a vector."""
    if not V.component():
        values = np.full(V.value_shape, value, float)
        return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, where), V)
    own = V.collapse()[0]
    values = fem.Function(own)
    values.x.array[:] = value
    return fem.dirichletbc(values, fem.locate_dofs_geometrical((V, own), where), V)


def elasticity(w, z, young=70e9, poisson=0.33):
    shear = young / (2 * (1 + poisson))
    lame = 2 * shear * poisson / (1 - 2 * poisson)
    return 2 * shear * inner(ufl.sym(grad(w)), ufl.sym(grad(z))) + lame * div(w) * div(z)


def mixed(domain, *parts):
    """Of pairs of a degree and a shape."""
    cell = domain.topology.cell_name()
    elements = [
        basix.ufl.element("P", cell, degree, shape=shape or None) for degree, shape in parts
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def shaped(V, shape, **changes):
    """A problem whose state is the control times a polynomial `shape` of x that V holds."""
    y, v, x = arguments(V)
    field = ufl.as_vector(shape(x)) if y.ufl_shape else shape(x)
    data = {"operator": ufl.inner(y, v) * ufl.dx, "bcs": [], "control_via": ufl.inner(field, v)}
    return Problem(V, **data | {"target": 0.0, "alpha": 1, "beta": 0} | changes)


def electrodes(comm=MPI.COMM_WORLD):
    """An insulated, layered block. The field in one spot is steered under a cap on the current."""
    domain = block((0.16, 0.16, 0.1), (8, 8, 5), comm)
    V = fem.functionspace(domain, ("P", 1))
    y, v, _ = arguments(V)
    conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
    conductivity.interpolate(lambda x: np.where(np.abs(x[2] - 0.07) < 0.01, 0.01, 0.3 + x[1]))
    spot = fem.Function(conductivity.function_space)
    spot.interpolate(between((0.04, 0.06, 0.04), (0.1, 0.1, 0.06)))
    corners = [(a, b) for a in (0, 0.04, 0.1, 0.14) for b in (0, 0.04, 0.1, 0.14)]
    pads = [between((a, b, 0.1), (a + 0.02, b + 0.02, 0.1)) for a, b in corners]
    return V, {
        "operator": conductivity * dot(grad(y), grad(v)) * ufl.dx,
        "bcs": [],
        "control_on": Candidates({f"e{k}": part(domain, "ds", x) for k, x in enumerate(pads)}),
        "bounds": (-2.5, 2.5),
        "observe_on": part(domain, "dx", lambda x: x[2] < 0.06 + TINY),
        "observe_via": -grad(y),
        "target": spot * ufl.as_vector([2.0, 0.5, 0.0]),
        "alpha": 0,
        "beta": 0.0,
        "constraints": {"safety": Constraint(effort=1.0, upper=4e-3)},
    }


def quadratic(comm=MPI.COMM_WORLD):
    V = fem.functionspace(block((1, 1), (12, 12), comm), ("P", 2))
    y, v, x = arguments(V)
    return V, {
        "operator": (dot(grad(y), grad(v)) + y * v) * ufl.dx,
        "bcs": [held(V, plane(0, 0), 0.1)],
        "target": 4 * x[0] * x[1] * (1 - x[1]),
        "alpha": 1e-5,
        "beta": 2e-3,
        "bounds": (-30, 30),
        "state_bounds": (None, 0.8),
    }


def mirror(comm=MPI.COMM_WORLD):
    """Pressure on the back of a cantilever plate shapes its face."""
    domain = block((0.3, 0.3, 0.02), (6, 6, 1), comm)
    V = fem.functionspace(domain, ("P", 2, (3,)))
    y, v, x = arguments(V)
    return V, {
        "operator": elasticity(y, v) * ufl.dx,
        "bcs": [held(V, plane(0, 0))],
        "control_on": part(domain, "ds", plane(2, 0)),
        "control_via": v[2],
        "observe_on": part(domain, "ds", plane(2, 0.02)),
        "observe_via": y[2],
        "target": 1e-3 * (x[0] * (x[1] - 0.1)) ** 2,
        "alpha": 1e-26,
        "beta": 2e-18,
        "bounds": (-2e4, 2e4),
    }


def patches(comm=MPI.COMM_WORLD):
    """Piezoelectric patches stretch the upper half of a cantilever beam."""
    domain = block((0.4, 0.01), (40, 2), comm)
    V = fem.functionspace(domain, ("P", 2, (2,)))
    y, v, x = arguments(V)
    places = [between((0.04 * k, 0.005), (0.04 * k + 0.03, 0.01)) for k in range(10)]
    loads = {f"p{k}": 2e4 * v[0].dx(0) * part(domain, "dx", x) for k, x in enumerate(places)}
    return V, {
        "operator": elasticity(y, v) * ufl.dx,
        "bcs": [held(V, plane(0, 0))],
        "control_on": Candidates(loads),
        "target": ufl.as_vector([0, 4e-3 * x[0] ** 2 * (x[0] - 0.3)]),
        "alpha": 0,
        "beta": 1e-17,
        "bounds": (-300, 300),
    }


def thermal_lens(comm=MPI.COMM_WORLD):
    """Heat on the back of a bar bends it. The state is a temperature and a displacement."""
    domain = block((0.16, 0.02), (16, 3), comm)
    V = mixed(domain, (1, ()), (2, (2,)))
    y, v, x = arguments(V)
    (T, w), (q, z) = ufl.split(y), ufl.split(v)
    heat = 1.4 * dot(grad(T), grad(q)) * ufl.dx + 20 * T * q * ufl.ds
    return V, {
        "operator": heat + (elasticity(w, z) - 7e5 * T * div(z)) * ufl.dx,
        "bcs": [held(V.sub(1), plane(0, 0))],
        "control_on": part(domain, "ds", plane(1, 0)),
        "control_via": q,
        "observe_on": part(domain, "ds", plane(1, 0.02)),
        "observe_via": w[1],
        "target": 1e-2 * x[0] ** 3,
        "alpha": 1e-22,
        "beta": 1e-16,
        "bounds": (0, 3e3),
    }


def problem(name, comm=MPI.COMM_WORLD, **changes):
    V, data = globals()[name](comm)
    return Problem(V, **data | changes)
