"""Bad input raises InputError on every rank, and the message names the argument."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from reference_cases import PATHS, cells_where, facets_where, interpolant, unit_space

import dualsparse
from dualsparse import InputError, Sensors

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
V, OTHER = unit_space(6), unit_space(6)
y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
LAPLACIAN = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
GOOD = {"target": 1.0, "alpha": 1e-3, "beta": 1e-3}


def spoiled(value=np.nan):
    """One bad value, at one node of the last rank."""
    function = interpolant(V, lambda x: 1 + 0 * x[0])
    if COMM.rank == COMM.size - 1:
        function.x.array[0] = value
    return function


def on_last_rank(bad, good):
    return bad if COMM.rank == COMM.size - 1 else good


def sensors(points, target=1.0, **options):
    return {"observe_on": Sensors(points, **options), "target": target}


CASES = {
    "alpha must be a positive": [
        {"alpha": bad} for bad in (-1.0, np.nan, np.inf, "1", None, on_last_rank(np.nan, 1.0))
    ],
    "beta must be finite and not negative": [
        {"beta": bad} for bad in (-1e-3, np.inf, lambda x: x[0] - 0.1, spoiled(-1))
    ],
    "beta contains NaN": [{"beta": np.nan}, {"beta": spoiled()}, {"beta": 2 * spoiled()}],
    "bounds are crossed": [
        {"bounds": bad} for bad in ((1, -1), (spoiled(3), 2), (np.inf, None), (None, -np.inf))
    ],
    "bounds must be a pair": [{"bounds": 30}, {"bounds": (1, 2, 3)}],
    "bounds contains NaN": [{"bounds": (np.nan, 1)}, {"bounds": (0, spoiled())}],
    "target contains NaN": [
        {"target": bad}
        for bad in (
            np.nan,
            spoiled(),
            spoiled(np.inf),
            ufl.sqrt(x[0] - 0.1),
            lambda x: np.where(x[0] + x[1] < 0.1, np.nan, 1),
        )
    ],
    "target must be a number": [{"target": "warm"}, {"target": np.ones(49)}],
    "target must be scalar": [{"target": x}],
    "target must not contain a trial": [{"target": v}],
    "target must return one real value": [{"target": lambda x: x}, {"target": lambda x: 1j * x[0]}],
    "source contains NaN": [{"source": spoiled()}, {"source": spoiled() * v * ufl.dx}],
    "operator contains NaN": [{"operator": LAPLACIAN + spoiled() * y * v * ufl.dx}],
    "bcs contains NaN": [{"bcs": [fem.dirichletbc(spoiled(), np.arange(1, dtype=np.int32))]}],
    "operator must be a .*bilinear form": [
        {"operator": bad} for bad in (v * ufl.dx, x[0] * ufl.dx, y * v, LAPLACIAN + v * ufl.dx)
    ],
    "source must be a linear form": [{"source": LAPLACIAN}, {"source": x[0] * ufl.dx}],
    "target is defined on another mesh": [
        {"target": fem.Function(OTHER)},
        {"target": fem.Constant(OTHER.mesh, 1.0)},
        {"target": x[0] + ufl.SpatialCoordinate(OTHER.mesh)[0]},
    ],
    "bounds is defined on another mesh": [{"bounds": (fem.Function(OTHER), 1)}],
    "source is defined on another mesh": [{"source": ufl.TestFunction(OTHER) * ufl.dx}],
    "operator is defined on another mesh": [
        {"operator": ufl.TrialFunction(OTHER) * ufl.TestFunction(OTHER) * ufl.dx}
    ],
    "bcs holds a condition on another mesh": [
        {"bcs": [fem.dirichletbc(0.0, np.arange(1, dtype=np.int32), OTHER)]}
    ],
    "bcs must be a list": [{"bcs": 0.0}],
    "control_on .*another mesh": [{"control_on": cells_where(OTHER, lambda x: x[0] < 0.6)}],
    "operator is singular": [
        {"bcs": [], "operator": LAPLACIAN + y * v.dx(0) * ufl.dx},
        {"operator": y * v * cells_where(V, lambda x: x[0] < 0.6)},
    ],
    "unknown discretization 'primal'": [{"discretization": "primal"}],
    "control_on is empty": [{"control_on": cells_where(V, lambda x: x[0] < -1)}],
    "observe_on is empty": [{"observe_on": facets_where(V, lambda x: x[0] < -1)}, sensors([])],
    "control_on names a tag": [{"control_on": ufl.dx(1)}],
    "control_on must": [
        {"control_on": ufl.dS + ufl.ds},
        {"control_on": 1},
        {"control_on": ufl.dx + ufl.ds},
    ],
    "control_on lies wholly on the Dirichlet boundary": [{"control_on": ufl.ds}],
    r"sensor 1 at \(1.1, 0.5\) lies outside": [sensors([[0.5, 0.5], [1.1, 0.5]])],
    "target must hold one value for each of the 2": [sensors([[0.5, 0.5]] * 2, [1, 2, 3])],
    "target contains NaN or infinity, first at sensor 1": [sensors([[0.5, 0.5]] * 2, [1, np.nan])],
    "weights must be non-negative": [sensors([[0.5, 0.5]], weights=-1)],
    "points must have one row of 2": [sensors([0.5, 0.5]), sensors([[0.5, 0.5, 0.5, 0.5]])],
}


@pytest.mark.parametrize(
    ("message", "changes"), [(message, one) for message, many in CASES.items() for one in many]
)
def test_problem(message, changes):
    with pytest.raises(InputError, match=message):
        dualsparse.Problem(V, **GOOD | changes)


@pytest.mark.parametrize("element", [("DG", 1), ("CR", 1), ("N1curl", 1), ("P", 1, (2, 2))])
def test_space(element):
    with pytest.raises(InputError, match="V must be a continuous Lagrange space"):
        dualsparse.Problem(fem.functionspace(V.mesh, element), **GOOD)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("unknown method 'admm'; choose from", {"method": "admm"}),
        ("tol must be", {"tol": 0}),
        ("tol must be", {"tol": on_last_rank(np.nan, 1e-6)}),
        ("max_iterations must be", {"max_iterations": 2.5}),
        ("time_limit must be", {"time_limit": -1}),
        ("callback must be", {"callback": 3}),
        ("start must be a number", {"start": "solution.dsp"}),
        ("start contains NaN", {"start": np.nan}),
        ("start is defined on another mesh", {"start": fem.Function(OTHER)}),
        ("petsc_options must be a dict", {"petsc_options": "-pc_type lu"}),
        ("check petsc_options", {"petsc_options": {"pc_type": "multigrid"}}),
        ("a path must be", {"checkpoint": True}),
    ],
)
def test_solve(message, options):
    problem = dualsparse.Problem(V, **GOOD)
    with pytest.raises(InputError, match=message):
        dualsparse.solve(problem, **options)
    assert dualsparse.solve(problem).converged


def test_a_sheet_one_cell_thick_needs_its_own_bcs():
    sheet = fem.functionspace(mesh.create_unit_cube(COMM, 4, 4, 1), ("Lagrange", 1))
    with pytest.raises(InputError, match=r"every node .* Dirichlet boundary.*pass bcs="):
        dualsparse.Problem(sheet, **GOOD)
    edge = fem.locate_dofs_geometrical(sheet, lambda x: x[0] < 0.1)
    assert dualsparse.Problem(sheet, bcs=[fem.dirichletbc(0.0, edge, sheet)], **GOOD).beta_max() > 0


def test_a_closed_problem():
    with dualsparse.Problem(V, **GOOD) as problem:
        solution = dualsparse.solve(problem)
    with pytest.raises(InputError, match="has been closed"):
        dualsparse.solve(problem)
    assert len(solution.actuators()) == 1


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can disagree")
def test_readings_that_differ_between_ranks():
    with pytest.raises(InputError, match="target must be the same on every rank"):
        dualsparse.Problem(V, **GOOD | sensors([[0.5, 0.5]], [COMM.rank]))


@pytest.mark.parametrize("path", PATHS)
def test_a_detached_part_that_nothing_holds(path):
    corners = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1.3]])
    points = np.r_[corners, corners + 2]
    cells = np.array([[0, 1, 2], [1, 2, 3], [4, 5, 6], [5, 6, 7]])
    mine = slice(None if COMM.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    space = fem.functionspace(
        mesh.create_mesh(COMM, cells[mine], e=element, x=points[mine]), ("P", 1)
    )
    held = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 0.1), space)
    with pytest.raises(InputError, match="singular on a detached part"):
        dualsparse.solve(dualsparse.Problem(space, bcs=[held], **GOOD), petsc_options=PATHS[path])


@pytest.mark.parametrize("name", ["target", "source", "beta"])
def test_an_exception_in_a_data_function_on_one_rank_reaches_all(name):
    def faulty(x):
        return 1 / on_last_rank(0, 1) + x[0]

    with pytest.raises(ZeroDivisionError):
        dualsparse.Problem(V, **GOOD | {name: faulty})
