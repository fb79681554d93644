"""Named places with one level each, against a tabulated optimum and an independent solver."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from independent_qp import gathered, input_order, laplace, mass, optimum, scattered, unstructured
from reference_cases import (
    DESIGN_OPTIMA,
    PATHS,
    arguments,
    facets_where,
    reference_problem,
    squares,
    unit_space,
    waves,
)

import dualsparse
from dualsparse import Candidates, InputError, Problem

OBJECTIVE, IN_USE = DESIGN_OPTIMA["N"]


@cache
def case_n(alone=False):
    return reference_problem("N", None, comm=MPI.COMM_SELF if alone else MPI.COMM_WORLD)


@pytest.mark.parallel
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("method", ["newton", "subspace", "sgs"])
def test_the_tabulated_optimum(method, path):
    solution = dualsparse.solve(case_n(), method, petsc_options=PATHS[path])
    assert case_n().discretization == "lumped"
    assert solution.objective == pytest.approx(OBJECTIVE, rel=1e-7)
    assert solution.linear_solver == PATHS[path]["pc_type"]
    assert len(solution.actuators()) == IN_USE
    assert f"actuators    {IN_USE}\n" in repr(solution)
    assert solution.support_share == pytest.approx(IN_USE / 16)
    for pad in solution.actuators():
        corner = np.array(pad.name.split(","), dtype=int)
        assert pad.centroid == pytest.approx((corner + 0.5) / 8)
        assert [pad.size, pad.integral] == pytest.approx([1 / 64, solution.levels[pad.name] / 64])
    shown = gathered(solution.control).reshape(33, 33)
    assert shown[4:9, 24:29] == pytest.approx(solution.levels["6,1"]) and not shown[:4].any()


def mixed_candidates(V, basis, rng):
    """Patches that overlap, a wall, points and a twin; and their loads by scikit-fem."""
    other, dimension = basis.mesh, V.mesh.topology.dim
    ours, theirs = other.p[:, input_order(V)[V.dofmap.list].T], other.p[:, other.t]
    places, loads = {}, []
    for index, centre in enumerate(rng.uniform(0.2, 0.8, (6, dimension, 1))):
        cells, elements = (
            np.flatnonzero(np.linalg.norm(x.mean(axis=1) - centre, axis=0) < 0.3)
            for x in (ours, theirs)
        )
        tags = mesh.meshtags(V.mesh, dimension, cells.astype(np.int32), 7)
        places[f"patch {index}"] = ufl.Measure("dx", subdomain_data=tags)(7)
        loads.append(mass.assemble(basis.with_elements(elements)) @ np.ones(basis.N))
    places["twin"] = places["patch 0"]
    places["wall"] = facets_where(V, lambda x: np.isclose(x[0], 0))
    wall = other.facets_satisfying(lambda x: x[0] == 0, boundaries_only=True)
    loads += [loads[0], mass.assemble(basis.boundary(wall)) @ np.ones(basis.N)]
    points = rng.uniform(0.05, 0.95, (4, dimension))
    places |= {f"well {index}": point for index, point in enumerate(points)}
    return places, np.column_stack([*loads, basis.probes(points.T).toarray().T])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "n", "seed"), [("triangle", 14, 0), ("triangle", 14, 1), ("tetrahedron", 5, 2)]
)
def test_random_candidates_of_every_kind(cell, n, seed):
    (V, basis), rng = unstructured(cell, n, 1), np.random.default_rng(seed)
    places, loads = mixed_candidates(V, basis, rng)
    target = np.sin(rng.normal(0, 4, len(basis.mesh.p)) @ basis.mesh.p)
    beta, upper = rng.uniform(1e-3, 1e-2, len(places)), rng.uniform(1, 20, len(places))
    lower = np.where(np.arange(len(places)) == 3, 0.5, -10.0)
    y, v, alpha = ufl.TrialFunction(V), ufl.TestFunction(V), [1e-3, 1e-6, 1e-4][seed]
    problem = Problem(
        V,
        target=scattered(V, target),
        operator=(ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx,
        bcs=[],
        control_on=Candidates(places),
        alpha=alpha,
        beta=dict(zip(places, beta, strict=True)),
        bounds=dict(zip(places, zip(lower, upper, strict=True), strict=True)),
    )
    data = {"target": target, "alpha": alpha, "beta": beta, "bounds": (lower, upper), "fixed": []}
    A = laplace.assemble(basis) + mass.assemble(basis)
    best = optimum(basis, "lumped", A=A, candidates=loads, **data)
    for options in PATHS.values():
        solution = dualsparse.solve(problem, tol=1e-8, petsc_options=options)
        best.assert_matches(solution)
    early = dualsparse.solve(problem, max_iterations=1, raise_on_failure=False)
    own = dualsparse.evaluate(problem, {"patch 3": 1.0, "well 0": -0.3})
    for rough in (early, own):
        assert 0 < rough.objective - best.objective <= rough.gap
    again = dualsparse.evaluate(problem, solution.levels)
    assert again.objective == pytest.approx(best.objective, rel=1e-7)


@pytest.mark.parallel
def test_a_thousand_candidates():
    """With one square of the mesh each, they come close to a control on the nodes."""
    V = unit_space(32)
    square, data = squares(V, 32), arguments("A", V)
    pads = Candidates({f"{i},{j}": square(i, j) for i in range(32) for j in range(32)})
    solution = dualsparse.solve(Problem(V, control_on=pads, **data))
    assert solution.objective == pytest.approx(2.49358074e-02, rel=5e-3)
    assert solution.error_bound < 1e-3 and len(solution.levels) == 1024


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_fewer_candidates_than_ranks():
    """One free node, with the stiffness 4 and the mass 1/8."""
    well = Candidates({"well": (0.5, 0.5)})
    problem = Problem(unit_space(2), target=1.0, alpha=0.01, beta=0.02, control_on=well)
    for options in PATHS.values():
        solution = dualsparse.solve(problem, petsc_options=options)
        assert solution.levels["well"] == pytest.approx((1 / 16 - 0.02) / (1 / 128 + 0.01))
    assert problem.beta_max() == pytest.approx(1 / 16)


@pytest.mark.parallel
def test_new_data_paths_and_starts_from_other_controls():
    problem = case_n()
    other = problem.replace(alpha=1e-3, beta=0.0, bounds=(0, None), target=1.0)
    on_nodes = Problem(problem.V, **arguments("A", problem.V))
    starts = [dualsparse.solve(other), dualsparse.solve(on_nodes)]
    solutions = [dualsparse.solve(problem, start=start) for start in starts]
    by_name = dict.fromkeys(starts[0].levels, 1e-3)
    solutions += list(dualsparse.path(problem, [4e-3, 3e-3, 2e-3, 1e-3, by_name]))[-2:]
    assert [s.objective for s in solutions] == pytest.approx([OBJECTIVE] * 4, rel=1e-7)
    back = dualsparse.solve(on_nodes, start=solutions[0])
    assert back.objective == pytest.approx(starts[1].objective, rel=1e-7)


@pytest.mark.parallel
def test_files_move_between_ranks(shared_path):
    together, alone = (p.replace(bounds=(-100, None)) for p in (case_n(), case_n(alone=True)))
    file = shared_path / "run.dsp"
    early = dualsparse.solve(together, max_iterations=1, checkpoint=file, raise_on_failure=False)
    loaded = dualsparse.load(file, alone)
    assert loaded.levels == early.levels and loaded.linear_solver == early.linear_solver
    MPI.COMM_WORLD.Barrier()
    resumed = dualsparse.solve(together, checkpoint=file)
    assert resumed.history[0] == early.history[0]
    assert resumed.objective == pytest.approx(dualsparse.solve(alone).objective, rel=1e-7)
    assert b"Infinity" not in file.read_bytes()

    data = arguments("N", together.V) | {"bounds": (-100, None)}
    places = data.pop("control_on").places
    turned = Problem(together.V, control_on=Candidates(dict(reversed(places.items()))), **data)
    assert dualsparse.load(file, turned).levels == resumed.levels
    moved = Problem(together.V, control_on=Candidates(places | {"1,1": places["1,3"]}), **data)
    with pytest.warns(UserWarning, match="control_on"):
        dualsparse.load(file, moved)
    with pytest.raises(InputError, match="only the file has '1,1'"):
        dualsparse.load(file, Problem(together.V, **data))


@pytest.mark.parallel
def test_pictures_and_exports(shared_path):
    V = unit_space(8)
    places = {"pad": squares(V, 4)(1, 1), "well": (0.74, 0.26)}
    problem = Problem(V, target=waves, alpha=1e-4, beta=1e-4, control_on=Candidates(places))
    solution = dualsparse.solve(problem)
    solution.plot(shared_path / "pads.png")
    solution.export(shared_path / "pads.vtu")
    grid = solution.to_pyvista()
    assert grid.area == pytest.approx(1) and grid.n_points == 81
    for name, place in {"pad": (0.375, 0.375, 0), "well": (0.75, 0.25, 0)}.items():
        assert grid["control"][grid.find_closest_point(place)] == pytest.approx(
            solution.levels[name]
        )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("places", "changes", "message"),
    [
        ({}, {}, "no candidates"),
        ([(0.5, 0.5)], {}, "takes a dict"),
        ({"a": "left"}, {}, "candidate 'a' must be a measure"),
        ({"a": ufl.dx(3)}, {}, "candidate 'a' names a tag"),
        ({"a": (0.5, 0.5), "b": (2, 2)}, {}, r"candidate 'b' at \(2.0, 2.0\) lies outside"),
        ({"a": ufl.dx, "b": ufl.ds}, {}, "candidate 'b' lies wholly on the Dirichlet"),
        ({"a": ufl.dx}, {"discretization": "dual"}, "'dual' cannot be combined with Candidates"),
        ({"a": ufl.dx}, {"beta": {"b": 1}}, "beta names 'b'"),
        ({"a": ufl.dx}, {"beta": {}}, "no value for the candidate 'a'"),
        ({"a": ufl.dx}, {"beta": -1}, "not negative"),
        ({"a": ufl.dx}, {"bounds": ({"a": 2}, 1)}, "'a' has crossed bounds"),
        ({"a": ufl.dx}, {"bounds": (waves, None)}, "a number or a dict"),
    ],
)
def test_bad_candidates(places, changes, message):
    data = {"target": 1.0, "alpha": 1.0, "beta": 0.0} | changes
    with pytest.raises(InputError, match=message):
        Problem(unit_space(4), control_on=Candidates(places), **data)


def test_a_tag_that_no_cell_has():
    V = unit_space(4)
    with pytest.raises(InputError, match="'a' is empty: no cell has the tag 18"):
        Problem(V, target=1, alpha=1, beta=0, control_on=Candidates({"a": squares(V, 2)(9, 0)}))
