"""Optima under nonlinear equations, against tables, exact solutions and another optimiser."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from general_cases import block, elasticity, held, mixed, part, plane
from limit_cases import rectangle
from nonlinear_cases import CASES, OPTIMA, build, cubic, guess, radiant, solved
from random_nonlinear import COMM, Case, Model
from ufl import div, dot, grad, inner, pi, sin

import dualsparse
from dualsparse._nonlinear.gauss_newton import GaussNewton


def norm(expression):
    square = fem.form(inner(expression, expression) * ufl.dx(degree=6))
    return math.sqrt(COMM.allreduce(fem.assemble_scalar(square)))


@pytest.fixture
def linearizations(monkeypatch):
    """The length of this list is their number."""
    seen, advance = [], GaussNewton._advance
    monkeypatch.setattr(GaussNewton, "_advance", lambda *x: (seen.append(None), advance(*x)))
    return seen


@pytest.mark.parallel
@pytest.mark.parametrize("pc_type", ["lu", "gamg"])
@pytest.mark.parametrize("name", CASES)
def test_the_tabulated_optima(name, pc_type):
    data, (objective, sites) = CASES[name](), OPTIMA[name]
    first = data["unknown"].x.array.copy()
    solution = solved(data, petsc_options={"pc_type": pc_type})
    assert solution.objective == pytest.approx(objective, rel=1e-6)
    assert solution.violation == 0
    assert solution.error_bound == math.inf
    assert "converged to a local optimum" in repr(solution)
    assert np.array_equal(data["unknown"].x.array, first)
    if name == "cubic":
        owned = solution.control.x.array[: data["V"].dofmap.index_map.size_local]
        assert COMM.allreduce(np.count_nonzero(owned)) == sites
    else:
        assert len(solution.actuators()) == sites


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", CASES)
def test_the_tabulated_optima_on_the_routes_of_large_problems(name, many_controls, iterative):
    assert solved(CASES[name]()).objective == pytest.approx(OPTIMA[name][0], rel=1e-6)


@pytest.mark.three_ranks
def test_a_body_of_two_cells_has_the_optimum_of_its_heat_balance():
    """Its state is uniform, with y³ = u. So ½ (y − 2)² + β y³ is least where y − 2 + 3β y² = 0."""
    V, _, v, _ = rectangle(1, 1, 1, 1)
    y, everywhere = guess(V, 1), dualsparse.Candidates({"all": ufl.dx(V.mesh)})
    data = {
        "V": V,
        "operator": (dot(grad(y), grad(v)) + y**3 * v) * ufl.dx,
        "unknown": y,
        "bcs": [],
    }
    solution = solved(
        data | {"control_on": everywhere, "target": 2.0, "alpha": 0, "beta": 1 / 3}, tol=1e-10
    )
    assert solution.levels["all"] == pytest.approx(1, rel=1e-4)
    assert solution.objective == pytest.approx(1 / 2 + 1 / 3, rel=1e-9)


def manufactured(n, has_ceiling):
    """−Δy + 30 y³ = u + f. The adjoint is so small that the Lagrangian is convex."""
    V, _, v, (a, b) = rectangle(1, 1, n, n)
    alpha, beta, most, y = 1e-4, 1e-3, 20.0, guess(V, 0)
    state, adjoint = sin(pi * a) * sin(pi * b), 4e-3 * sin(2 * pi * a) * sin(pi * b)
    size = ufl.min_value(ufl.max_value(abs(adjoint) - beta, 0) / alpha, most)
    control, inside = ufl.sign(adjoint) * size, 0.02 - (a - 0.35) ** 2 - (b - 0.3) ** 2
    multiplier = 20 * ufl.max_value(inside, 0) * has_ceiling
    data = {
        "V": V,
        "operator": (dot(grad(y), grad(v)) + 30 * y**3 * v) * ufl.dx,
        "unknown": y,
        "source": (30 * state**3 - div(grad(state)) - control) * v * ufl.dx(degree=6),
        "target": state + 90 * state**2 * adjoint - div(grad(adjoint)) + multiplier,
        "state_bounds": (None, state + ufl.max_value(-inside, 0)) if has_ceiling else None,
    }
    return data | {"alpha": alpha, "beta": beta, "bounds": (-most, most)}, control, state


@pytest.mark.parametrize(
    ("discretization", "has_ceiling"), [("dual", False), ("lumped", False), ("lumped", True)]
)
def test_refinement_converges_to_an_exact_optimum(discretization, has_ceiling):
    errors = []
    for n in (16, 32, 64):
        data, control, state = manufactured(n, has_ceiling)
        solution = solved(data | {"discretization": discretization})
        errors.append([norm(solution.control - control), norm(solution.state - state)])
    orders = np.log2(np.divide(errors[:-1], errors[1:]))
    assert (orders > [1.0, 1.5]).all()
    assert errors[-1][0] < 0.02 * norm(control)
    if has_ceiling:  # it is what keeps the state there
        assert norm(solved(data | {"state_bounds": None}).control - control) > 5 * errors[-1][0]


def check_against_slsqp(seed, tol=1e-6):
    model = Model(Case.of(seed))
    with model.problem() as problem:
        solution = dualsparse.solve(problem, tol=tol)
    u, y = model.read(solution)
    objective, _, slacks, state = model.judged(u, np.abs(u), y)
    assert np.abs(y - state).max() < 1e-9 * model.rise
    assert solution.objective == pytest.approx(objective, rel=1e-9)
    assert slacks[:, 0].min(initial=0) > -1e-10
    assert objective * (1 - tol) <= model.improved(u, y, rounds=15) <= objective


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(16))
def test_another_optimiser_finds_nothing_better(seed, request):
    if seed % 3 == 0:
        request.getfixturevalue("many_controls")
    check_against_slsqp(seed)


def test_the_other_optimiser_does_improve_on_a_wrong_answer():
    model = Model(Case.of(14))
    with model.problem(beta=1.5 * model.beta, alpha=3 * model.alpha) as problem:
        u, y = model.read(dualsparse.solve(problem))
    assert model.improved(u, y, rounds=15) < (1 - 1e-4) * model.judged(u, np.abs(u), y)[0]


@pytest.mark.parametrize("seed", [3029, 3286])
def test_a_field_with_no_alpha_is_not_judged_by_the_last_linearization(seed, iterative):
    check_against_slsqp(seed)


def test_a_warm_start_that_misleads_at_a_tiny_alpha_is_given_up():
    with Model(Case.of(5270)).problem(sparsity="shared") as problem:
        assert dualsparse.solve(problem, max_iterations=150).converged


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [80, 86, 122])
def test_the_least_effort_along_a_curved_limit(seed, linearizations):
    """Here the equation's second derivative is all the curvature that there is."""
    check_against_slsqp(seed)
    assert len(linearizations) < 40


@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_all_methods_solve_the_linearized_problems(discretization):
    data = cubic(12) | {"state_bounds": None, "alpha": 1e-4, "discretization": discretization}
    with build(data) as problem:
        found = {x: dualsparse.solve(problem, x) for x in ("newton", "sgs", "sncg", "subspace")}
    for method, solution in found.items():
        assert {entry.method for entry in solution.history} == {method}
        assert norm(solution.control - found["newton"].control) < 1e-5 * norm(solution.control)


@pytest.mark.parametrize("method", ["sgs", "newton"])
@pytest.mark.parametrize("discretization", ["dual", "nodal", "lumped"])
def test_a_proximal_term_does_not_move_the_optimum(discretization, method, monkeypatch):
    data = cubic(12) | {"state_bounds": None, "alpha": 1e-4, "discretization": discretization}
    plain = solved(data, tol=1e-8)
    monkeypatch.setattr("dualsparse._nonlinear.line_search.LineSearch.next_sigma", lambda *_: 2e-4)
    damped = solved(data, method=method)
    assert norm(damped.sparse_control - plain.sparse_control) < 2e-5 * norm(plain.control)
    assert damped.gap < 1e-6 * damped.objective


@pytest.mark.parametrize("changes", [{}, {"state_bounds": (None, 0.5)}, {"alpha": 0}])
def test_a_linear_residual_gives_the_linear_answer_after_one_step(changes, linearizations):
    V, trial, v, x = rectangle(1, 1, 12, 12)
    y, data = guess(V, 7), {"V": V, "target": 3 * x[0] * x[1], "alpha": 1e-4, "beta": 1e-3}
    data |= {"bounds": (-20, 20), "bcs": [held(V, plane(0, 0), 0.2)]} | changes
    a, load = (dot(grad(trial), grad(v)) + trial.dx(1) * v) * ufl.dx, x[0] * v * ufl.dx
    linear = solved(data | {"operator": a, "source": load})
    residual = solved(data | {"operator": ufl.action(a, y) - load, "unknown": y})
    assert len(linearizations) == 1
    assert residual.iterations == pytest.approx(linear.iterations, abs=1)
    assert residual.objective == pytest.approx(linear.objective, rel=1e-8)
    assert norm(residual.control - linear.control) < 1e-5 * norm(linear.control)


@pytest.mark.parametrize("first", [30.0, 300.0, 5000.0])
def test_the_first_guess_may_be_far_off(first):
    data = radiant()
    data["unknown"].x.array[:] = first
    assert solved(data).objective == pytest.approx(OPTIMA["radiant"][0], rel=1e-6)


def test_a_radiator_in_space_has_no_temperature_until_it_is_heated():
    """All the power leaves through the walls, and at 1,100 K the room hardly counts."""
    solution = solved(radiant(room=0.0))
    T, power = solution.state, sum(pad.integral for pad in solution.actuators())
    lost = COMM.allreduce(fem.assemble_scalar(fem.form(0.7 * 5.670374419e-8 * T**4 * ufl.ds)))
    assert power == pytest.approx(lost, rel=1e-9)
    assert solution.objective == pytest.approx(OPTIMA["radiant"][0], rel=0.02)


def test_a_loose_tol_still_reports_a_true_state():
    with build(radiant()) as problem:
        rough = dualsparse.solve(problem, tol=0.3)
        true = dualsparse.evaluate(problem, rough.levels)
    assert np.abs(rough.state.x.array - true.state.x.array).max(initial=0) < 1e-7
    assert rough.objective == pytest.approx(true.objective, rel=1e-7)
    assert rough.objective < 1.3 * OPTIMA["radiant"][0]


def check_by_differences(data, loads):
    """The state solves the equation, and no single level can be changed for the better."""
    limits = data["bounds"]
    with build(data, control_on=dualsparse.Candidates(loads)) as problem:
        solution = dualsparse.solve(problem)
        for name, level in solution.levels.items():
            for other in np.clip(level + np.array([-1e-3, 1e-3]) * limits[1], *limits):
                changed = dualsparse.evaluate(problem, solution.levels | {name: other})
                assert changed.objective > (1 - 1e-6) * solution.objective

    def assembled(form):
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        data["bcs"][0].set(vector.array, alpha=0.0)
        return vector.array[: vector.index_map.size_local * vector.block_size]

    load = sum(level * assembled(loads[name]) for name, level in solution.levels.items())
    left = assembled(ufl.replace(data["operator"], {data["unknown"]: solution.state})) - load
    assert COMM.allreduce(left @ left) < 1e-14 * COMM.allreduce(load @ load)
    return solution


@pytest.mark.parallel
def test_a_beam_that_bends_far():
    """Saint Venant–Kirchhoff. The tip is to drop by a third of the length, and so also pulls in."""
    V = fem.functionspace(block([0.3, 0.01], [15, 1]), ("Lagrange", 2, (2,)))
    w, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    stretch = ufl.Identity(2) + grad(w)
    strain = (stretch.T * stretch - ufl.Identity(2)) / 2
    F = ufl.derivative(1e9 * (inner(strain, strain) + ufl.tr(strain) ** 2) * ufl.dx, w, v)
    loads = {
        f"at {a}": v[1] * part(V.mesh, "dx", lambda x, a=a: abs(x[0] - a) < 0.021)
        for a in (0.1, 0.2, 0.28)
    }
    clamp, limits = held(V, plane(0, 0)), (-2e7, 2e7)
    data = {
        "V": V,
        "operator": F,
        "unknown": w,
        "bcs": [clamp],
        "bounds": limits,
        "alpha": 0,
        "beta": 1e-16,
    }
    data |= {"observe_via": ufl.TrialFunction(V)[1], "target": -(x[0] ** 2) * 1.1}
    solution = check_by_differences(data, loads)
    assert solution.rms_error < 0.002
    assert min(COMM.allgather(solution.state.x.array[::2].min(initial=0))) < -0.015


@pytest.mark.parallel
def test_a_radiating_bar_that_its_heaters_bend():
    """A mixed space: the temperature, and the displacement that it causes."""
    V = mixed(block([0.16, 0.02], [16, 2]), (1, ()), (2, (2,)))
    y, (q, z) = fem.Function(V), ufl.TestFunctions(V)
    y.x.array[V.sub(0).collapse()[1]] = 293
    (T, w), x = ufl.split(y), ufl.SpatialCoordinate(V.mesh)
    F = 1.4 * dot(grad(T), grad(q)) * ufl.dx + 5e-8 * (T**4 - 293**4) * q * ufl.ds
    F += (elasticity(w, z) - 7e5 * (T - 293) * div(z)) * ufl.dx
    pads = (
        part(V.mesh, "ds", lambda x, a=a: (abs(x[0] - a) < 0.021) & (x[1] < 1e-9))
        for a in (0.02, 0.08, 0.14)
    )
    loads, clamp = {str(k): q * pad for k, pad in enumerate(pads)}, held(V.sub(1), plane(0, 0))
    data = {
        "V": V,
        "operator": F,
        "unknown": y,
        "bcs": [clamp],
        "bounds": (0, 3e4),
        "alpha": 0,
        "beta": 0,
    }
    data |= {"observe_via": ufl.split(ufl.TrialFunction(V))[1][1], "target": 0.02 * x[0] ** 2}
    solution = check_by_differences(data, loads)
    assert max(COMM.allgather(solution.state.x.array.max(initial=0))) > 500


@pytest.mark.parametrize("degree", [1, 2])
def test_kirchhoffs_transform_gives_the_state(degree):
    """With k = eʸ, the function eʸ − 1 solves a linear equation."""
    V = fem.functionspace(block([1, 1], [24 // degree] * 2), ("Lagrange", degree))
    y, v = fem.Function(V), ufl.TestFunction(V)
    data = {"V": V, "target": 1.0, "alpha": 1e-4, "beta": 1e-3, "discretization": "lumped"}
    solution = solved(
        data | {"operator": ufl.exp(y) * dot(grad(y), grad(v)) * ufl.dx, "unknown": y}
    )
    with build(data) as linear:
        transformed = dualsparse.evaluate(linear, solution.control).state
    assert norm(ufl.exp(solution.state) - 1 - transformed) < 0.02 * norm(transformed)
    assert norm(solution.state - transformed) > 0.3 * norm(transformed)
