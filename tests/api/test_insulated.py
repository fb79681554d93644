"""Operators that leave a constant free."""

from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general_cases import arguments, block, part, plane
from ufl import dot, grad

import dualsparse
from dualsparse import Candidates, Constraint, InputError, Problem, Sensors

pytestmark = pytest.mark.parallel

V = fem.functionspace(block((1, 1), (8, 8)), ("P", 1))
y, v, x = arguments(V)
PLACES = {"a": (0, 0.25), "b": (0, 0.75), "c": (1, 0.25), "d": (1, 0.6), "e": (0.4, 1)}
POINTS = np.array([(0.2, 0.3), (0.7, 0.2), (0.5, 0.5), (0.9, 0.8), (0.1, 0.9), (0.4, 0.1)])
GOAL = {"target": 293 + x[0] ** 2 + 0.2 * x[1], "alpha": 0, "beta": 1e-3, "bounds": (-2, 2)}


def body(leak=0.0, wind=(0.0, 0.0), **changes):
    leak, wind = fem.Constant(V.mesh, leak), fem.Constant(V.mesh, wind)
    operator = (dot(grad(y), grad(v)) + (dot(wind, grad(y)) + leak * y) * v) * ufl.dx
    data = GOAL | {"control_on": Candidates(PLACES)}
    return Problem(V, operator=operator, bcs=[], **data | changes)


def integral(expression):
    return V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(V.mesh))))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"wind": (1.0, 0.5)},
        {"control_on": part(V.mesh, "ds", lambda x: x[0] > -1), "alpha": 1e-4},
        {"observe_on": Sensors(POINTS), "target": 293 + POINTS[:, 0] ** 2},
    ],
    ids=["electrodes", "flow", "a field on the wall", "sensors"],
)
def test_it_is_the_limit_of_a_vanishing_leak(changes, each_route):
    """The leaky body is posed in degrees above 293, as a small leak magnifies their rounding."""
    insulated = dualsparse.solve(body(**changes), tol=1e-8)
    excess = changes | {"target": (GOAL | changes)["target"] - 293, "discretization": "lumped"}
    errors = []
    for leak in 1e-2, 1e-3:
        leaky = dualsparse.solve(body(leak, **excess), tol=1e-8)
        apart = np.sqrt(integral((293 + leaky.state - insulated.state) ** 2))
        errors.append([abs(leaky.objective / insulated.objective - 1), apart])
    assert np.all(np.array(errors[1]) < np.minimum(0.2 * np.array(errors[0]), 1e-3))
    assert abs(insulated.constraints["net load"].value) < 1e-7


def test_a_target_that_cannot_tell_the_level_leaves_a_mean_of_zero():
    """A current through the square from end to end makes an even field."""
    ends = {side: part(V.mesh, "ds", plane(0, at)) for side, at in (("in", 0), ("out", 1))}
    goal = {"observe_via": -grad(y), "target": ufl.as_vector([1.5, 0]), "beta": 0.1}
    solution = dualsparse.solve(body(control_on=Candidates(ends), **goal), tol=1e-9)
    assert solution.levels == pytest.approx({"in": 1.3, "out": -1.3})
    assert integral((solution.state - 1.3 * (0.5 - x[0])) ** 2) < 1e-14


def test_the_controls_take_up_the_source():
    solution = dualsparse.solve(body(source=0.7), tol=1e-8)
    assert sum(solution.levels.values()) == pytest.approx(-0.7)
    with pytest.raises(dualsparse.InfeasibleError, match="net load"):
        dualsparse.solve(body(source=0.7, bounds=(0, 2)))


def test_dipoles_need_no_constraint_but_cannot_take_up_a_source():
    """Dipoles of density u along x make a field of u along x."""
    dipoles = {"control_on": Candidates({"all": ufl.dx}), "control_via": v.dx(0), "source": None}
    problem = body(target=293 + 1.5 * x[0], beta=0.01, **dipoles)
    solution = dualsparse.solve(problem, tol=1e-8)
    assert solution.levels["all"] == pytest.approx(1.5 - 12 * 0.01)
    assert not solution.constraints
    with pytest.raises(InputError, match=r"net load of 0\.7 "):
        problem.replace(source=0.7)


def test_choose_finds_the_best_pair():
    problem = body(constraints={"cap": Constraint(effort=1.0, upper=0.8)})
    objectives = {
        pair: dualsparse.solve(
            problem.replace(
                bounds={name: (-2 * (name in pair), 2 * (name in pair)) for name in PLACES}
            )
        ).objective
        for pair in combinations(PLACES, 2)
    }
    best = dualsparse.choose(problem, 2)
    assert best.proved
    assert tuple(sorted(best.names)) == min(objectives, key=objectives.get)
    assert best.solution.objective == pytest.approx(min(objectives.values()), rel=1e-5)


def test_a_control_of_ones_own_must_balance():
    problem = body()
    optimum = dualsparse.solve(problem)
    again = dualsparse.evaluate(problem, optimum.levels)
    assert again.objective == pytest.approx(optimum.objective, rel=1e-6)
    assert integral((again.state - optimum.state) ** 2) < 1e-12
    with pytest.raises(InputError, match=r"net load of 0\.25"):
        dualsparse.evaluate(problem, {"a": 1.0, "d": -0.75})


def test_a_difference_may_be_limited():
    ends = [part(V.mesh, "ds", plane(0, at)) for at in (0, 1)]
    voltage = Constraint(state=v * ends[1] - v * ends[0], upper=0.5)
    solution = dualsparse.solve(body(constraints={"voltage": voltage}), tol=1e-8)
    assert integral(solution.state.dx(0)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: body(state_bounds=(None, 300)), "state_bounds cannot be combined"),
        (
            lambda: body(constraints={"mean": Constraint(state=v * ufl.dx, upper=1)}),
            "'mean' depends on the state's level",
        ),
        (
            lambda: dualsparse.locate(body(observe_on=Sensors(POINTS, sigma=0.1), target=1.0)),
            "locate cannot be combined",
        ),
        (lambda: body(discretization="dual", alpha=1.0), "lumped"),
    ],
)
def test_what_needs_the_level_is_refused(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
