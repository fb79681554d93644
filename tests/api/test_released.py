"""Programs for each release, with every name and argument that it added. Never change a call."""

import dataclasses

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem

import dualsparse
from dualsparse import gallery, norms

COMM = MPI.COMM_WORLD


@pytest.fixture
def tagged(tmp_path):
    x = np.array([(i / 6, j / 6, 0) for j in range(7) for i in range(7)])
    corner = np.array([7 * j + i for j in range(6) for i in range(6)])[:, None]
    cells = np.vstack([corner + np.array([0, 1, 8]), corner + np.array([0, 8, 7])])
    wall = 7 * (np.arange(6)[:, None] + [0, 1])
    tags = [np.full(6, 3), 1 + (x[cells, 0].mean(axis=1) > 0.5)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    square = meshio.Mesh(x, [("line", wall), ("triangle", cells)], cell_data=data)
    square.write(tmp_path / "square.msh", "gmsh22", binary=False)
    return dualsparse.read_mesh(path=tmp_path / "square.msh", comm=COMM)


def test_problem_solve_and_solution(tagged, tmp_path):
    assert isinstance(tagged, dualsparse.TaggedMesh)
    assert (len(tagged.cells(1)), len(tagged.facets(3))) == (36, 6)
    V = fem.functionspace(tagged.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with dualsparse.Problem(
        V=V,
        target=[0.5, 0.1],
        alpha=1e-3,
        beta=1e-3,
        bounds=(-5, None),
        operator=ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        source=0.1,
        bcs=[tagged.dirichlet(V, 0.0, 3)],
        control_on=tagged.dx(2),
        observe_on=dualsparse.Sensors(points=[[0.3, 0.3], [0.9, 0.8]], weights=2.0),
        discretization="nodal",
    ) as problem:
        assert tagged.ds(3).integral_type() == "exterior_facet"
        assert (problem.V, problem.alpha, problem.beta) == (V, 1e-3, 1e-3)
        assert problem.discretization == "nodal"
        assert problem.beta_max(petsc_options={"pc_type": "lu"}) > problem.beta
        other = problem.replace(target=[0.4, 0.1], source=None, alpha=1e-2, beta=0, bounds=None)
        seen = []
        solution = dualsparse.solve(
            problem=problem,
            method="newton",
            tol=1e-7,
            start=dualsparse.solve(other, "sncg", 1e-2),
            max_iterations=100,
            time_limit=600,
            callback=seen.append,
            progress=False,
            checkpoint=tmp_path / "run.dsp",
            checkpoint_interval=60,
            petsc_options={"pc_type": "lu"},
            restart=True,
            inexact=True,
            raise_on_failure=True,
        )
        solution.save(path=tmp_path / "saved.dsp")
        loaded = dualsparse.load(path=tmp_path / "saved.dsp", problem=problem)
    problem.close()

    assert isinstance(loaded, dualsparse.Solution) and loaded.objective == solution.objective
    for field in (solution.control, solution.sparse_control, solution.state, solution.adjoint):
        assert isinstance(field, fem.Function) and field.x.array.any()
    assert isinstance(solution.control_expression, ufl.core.expr.Expr)
    assert solution.tracking_error**2 / 2 < solution.objective and 0 < solution.support_share < 1
    assert solution.error_bound == pytest.approx(np.sqrt(2 * solution.gap / 1e-3))
    assert (solution.converged, solution.status) == (True, "converged")
    assert solution.iterations == len(solution.history) == len(seen) and solution.seconds > 0
    last = solution.history[-1]
    assert last == dualsparse.Iteration(
        len(seen), "newton", solution.residual, last.linear_iterations, last.seconds
    )
    first = solution.actuators()[0]
    assert first == dualsparse.Actuator(first.sign, first.centroid, first.size, first.integral)
    solution.export(path=tmp_path / "fields.xdmf")
    solution.plot(path=tmp_path / "picture.png")
    assert {"fields.xdmf", "picture.png"} <= {file.name for file in tmp_path.iterdir()}


def test_searches_and_errors():
    problem = gallery.waves(n=8, dim=2, comm=COMM, alpha=1e-3)
    # The numbers are those that the first release gives.
    for method in ("auto", "sgs", "sncg", "newton"):
        (only,) = dualsparse.path(problem=problem, betas=[2e-3], method=method, tol=1e-4)
        assert only.converged and only.objective == pytest.approx(3.26582495e-02, rel=1e-6)
    found = dualsparse.fit_budget(problem=problem, share=0.3, pieces=4, refit=True, tol=1e-4)
    assert found == dualsparse.Placement(found.beta, found.solution, found.refitted)
    assert dataclasses.is_dataclass(found) and found.refitted.converged
    assert found.beta == pytest.approx(2.712e-03, rel=1e-2)  # where a node is about to join
    assert found.solution.support_share == pytest.approx(19 / 64)
    assert found.refitted.tracking_error == pytest.approx(0.2347466, rel=1e-4)

    with pytest.raises(RuntimeError) as caught:
        dualsparse.solve(problem, "sgs", max_iterations=1)
    assert isinstance(caught.value, dualsparse.ConvergenceError)
    assert caught.value.solution.status == "max_iterations"
    with pytest.raises(ValueError, match="alpha") as caught:
        problem.replace(alpha=-1)
    assert isinstance(caught.value, dualsparse.InputError)
    assert isinstance(dualsparse.__version__, str)


def test_gallery_and_norms():
    case = gallery.manufactured(n=8, dim=2, alpha=1e-3, beta=None, discretization="dual", comm=COMM)
    assert isinstance(case, gallery.Manufactured)
    assert case.state.ufl_shape == case.adjoint.ufl_shape == ()
    assert case.control_error(dualsparse.solve(case.problem).control) < 0.3
    z = norms.quasi_interpolate(V=case.problem.V, field=case.control)
    assert 0 < norms.dual_l1(z=z) <= norms.exact_l1(z=z) <= norms.nodal_l1(z=z)


# The second release.


def test_designs_and_sources(tagged, tmp_path):
    tagged.save(path=tmp_path / "square.xdmf")
    part = dualsparse.read_mesh(tmp_path / "square.xdmf", COMM, facets=None)
    V = fem.functionspace(part.mesh, ("Lagrange", 1))
    places = dualsparse.Candidates(places={"left": part.dx(1), "right": part.dx(2)})
    problem = dualsparse.Problem(
        V,
        target=[0.5, 0.1],
        alpha=0,
        beta={"left": 1e-4, "right": 1.0},
        bounds={"left": (0, 50), "right": (0, None)},
        state_bounds=(None, 0.3),
        thickness=2.0,
        control_on=places,
        observe_on=dualsparse.Sensors([[0.3, 0.3], [0.9, 0.8]], 4.0),
    )
    solution = dualsparse.solve(problem)
    assert solution.levels["right"] == 0 < solution.levels["left"] and not solution.violation
    assert solution.state.x.array.max() == pytest.approx(0.3)
    assert [each.name for each in solution.actuators()] == ["left"]
    misfit = solution.readings - [0.5, 0.1]
    assert solution.rms_error == pytest.approx(np.sqrt(np.mean(misfit**2)))
    assert solution.linear_solver in ("multigrid", "factorization")
    given = dualsparse.evaluate(problem=problem, control=solution.levels, petsc_options=None)
    assert given.status == "evaluated" and given.objective == pytest.approx(solution.objective)
    given.plot(tmp_path / "picture.png", units={"length": "m", "state": "K", "control": "W"})
    assert callable(given.to_pyvista)

    free = problem.replace(state_bounds=None, alpha=1e-6, beta=1e-4)
    assert dualsparse.solve(free, "subspace").converged
    seen = free.visibility(petsc_options=None)
    found = dualsparse.fit_noise(problem=free, noise=0.1, shape=seen, refit=True, tol=1e-6)
    assert 0 < found.beta < free.beta_max(shape=seen) and found.refitted.converged
    spent = dualsparse.fit_budget(free, total=1.0, shape=1.0).solution
    assert sum(each.integral for each in spent.actuators()) == pytest.approx(1, rel=1e-2)
    with gallery.part(name="aquifer", resolution=0.1, comm=COMM, alpha=0) as aquifer:
        assert aquifer.alpha == 0


def test_series(tagged):
    V = fem.functionspace(tagged.mesh, ("Lagrange", 1))
    clock, common = fem.Constant(V.mesh, 0.0), {"alpha": 1e-4, "beta": 1e-3}
    transient = dualsparse.TransientProblem(
        V=V,
        times=[0, 0.5, 2],
        target=clock,
        capacity=2.0,
        initial=0.0,
        clock=clock,
        tracking_weights=[1, 3],
        sparsity="pointwise",
        **common,
    )
    steady = dualsparse.Problem(V, target=1, discretization="lumped", **common)
    cases = dualsparse.LoadCases(problems=[steady, steady.replace(target=2)], weights=[1, 3])
    for problem, times in (transient, [0.5, 2]), (cases, [0, 1]):
        series = dualsparse.solve(problem, start=dualsparse.solve(steady))
        assert isinstance(series, dualsparse.Series) and len(series) == 2
        assert list(series.times) == times and series.amplitude.x.array.any()
        step = series[1]
        assert (series.levels, series.readings, step.levels, step.readings) == ({}, None, {}, None)
        for field in (step.control, step.sparse_control, step.state, step.adjoint):
            assert isinstance(field, fem.Function) and field.x.array.any()
        assert series.actuators()[0].integral.shape == (2,)
