"""Sites for `locate`. Their readings come from a forward solve, or from a formula."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import k0

import dualsparse

COMM = MPI.COMM_WORLD
FREE = {"alpha": 0, "beta": 0, "bounds": (0, None)}
WELLS = np.random.default_rng(5).uniform([60, 40], [560, 260], (20, 2))
GRID = np.mgrid[100:560:6j, 60:240:4j].reshape(2, -1).T
LEAKS = np.array([(132.0, 121.0), (288.0, 192.0), (207.0, 63.0)])
RATES = np.array([40.0, 25.0, 15.0])
DECAY = 0.2  # the length over which the sheet forgets a source


@cache
def plume():
    """Groundwater that flows along x."""
    V = fem.functionspace(mesh.create_rectangle(COMM, [[0, 0], [600, 300]], [50, 26]), ("P", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = 3 * y.dx(0) * v.dx(0) + 0.8 * y.dx(1) * v.dx(1) + 0.15 * y.dx(0) * v + 2e-4 * y * v
    inflow = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-6), V)
    return {"V": V, "operator": flow * ufl.dx, "bcs": [inflow], **FREE}


def body(domain, **changes):
    """It is cooled by air at 293 K."""
    V = fem.functionspace(domain, ("P", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 5 * y * v * ufl.ds
    return (
        {"V": V, "operator": operator, "source": 5 * 293 * v * ufl.ds, "bcs": []} | FREE | changes
    )


@cache
def sheet():
    """Its edges are so far away that `on_sheet` holds."""
    corners, quadrilaterals = [[-1, -1], [1, 1]], mesh.CellType.quadrilateral
    V = fem.functionspace(
        mesh.create_rectangle(COMM, corners, [120, 120], quadrilaterals), ("P", 1)
    )
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    operator = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v / DECAY**2) * ufl.dx
    return {"V": V, "operator": operator, "bcs": [], **FREE}


def on_sheet(points, x, y, rate):
    return rate * k0(np.linalg.norm(points - np.array([x, y]), axis=1) / DECAY) / (2 * np.pi)


def build(site, points, readings, sigma=None, **changes):
    kind = dualsparse.TransientProblem if "times" in site else dualsparse.Problem
    sensors = dualsparse.Sensors(points, sigma=sigma)
    return kind(**site | changes, observe_on=sensors, target=readings)


def simulated(site, points, places, rates):
    shape = (len(site["times"]) - 1,) if "times" in site else ()
    where = dualsparse.Candidates({str(k): tuple(x) for k, x in enumerate(places)})
    with build(site, points, np.zeros((*shape, len(points))), control_on=where, bounds=None) as p:
        return dualsparse.evaluate(p, {str(k): rate for k, rate in enumerate(rates)}).readings


def located(site, points, readings, sigma=None, count=None, **changes):
    with build(site, points, readings, sigma, **changes) as problem:
        return dualsparse.locate(problem, count)


def holds(ends, value):
    return bool(np.all((ends[0] <= value) & (value <= ends[1])))


def noisy(readings, sigma, seed=0):
    return np.random.default_rng(seed).normal(readings, sigma)
