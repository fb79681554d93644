"""What a linear problem offers, on a nonlinear one."""

import os
import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general_cases import block, mixed
from limit_cases import held_at, rectangle
from nonlinear_cases import (
    CASES,
    OPTIMA,
    RADIANCE,
    build,
    cubic,
    furnace,
    guess,
    phreatic,
    radiant,
    solved,
)
from random_nonlinear import COMM
from scipy.optimize import brentq
from ufl import dot, grad

import dualsparse
from dualsparse import Constraint
from dualsparse._nonlinear.states import States

pytestmark = pytest.mark.parallel

QUIET = {"raise_on_failure": False}


def extremes(function):
    values = function.x.array
    return min(COMM.allgather(values.min(initial=np.inf))), max(
        COMM.allgather(values.max(initial=-np.inf))
    )


def control_of(solution):
    return solution.levels or solution.control


def test_evaluate_from_a_cold_guess_meets_the_heat_balance():
    data = radiant() | {"control_on": ufl.ds, "bounds": None}
    with build(data) as problem:
        for flux in (1e3, 1e5, 1e7):
            exact = (flux / RADIANCE + 300**4) ** 0.25
            assert extremes(dualsparse.evaluate(problem, flux).state) == pytest.approx(
                [exact] * 2, rel=1e-10
            )


def test_uneven_steps_with_a_clock_in_the_form_follow_implicit_euler():
    """A body of one temperature, in a room that warms up."""
    V, _, v, _ = rectangle(0.1, 0.1, 2, 2)
    T, clock, times = fem.Function(V), fem.Constant(V.mesh, -1.0), np.array([0, 5, 7, 30, 31, 90.0])
    F = 40 * dot(grad(T), grad(v)) * ufl.dx + 1e-6 * (T**4 - (300 + 9 * clock) ** 4) * v * ufl.dx
    data = {"V": V, "operator": F, "unknown": T, "bcs": [], "clock": clock, "times": times}
    with build(data, capacity=2e4, initial=293.0, target=0.0, alpha=1.0, beta=0.0) as problem:
        series = dualsparse.evaluate(problem, 5e4)
    exact = 293.0
    for step, time, length in zip(series, times[1:], np.diff(times), strict=True):
        balance = np.polynomial.Polynomial([-2e4 * exact / length - 5e4, 2e4 / length, 0, 0, 1e-6])
        exact = brentq(balance - 1e-6 * (300 + 9 * time) ** 4, 0, 3000, xtol=1e-12)
        assert extremes(step.state) == pytest.approx([exact] * 2, rel=1e-10)
    assert clock.value == -1


def test_dirichlet_values_that_change_in_time_reach_the_nonlinear_terms():
    """Without a capacity each step is steady, and h² is linear between the rivers."""
    V, _, v, _ = rectangle(1, 1, 6, 2)
    h, levels = guess(V, 2), [1.0, 3.0, 0.5]
    bcs = [[held_at(V, 2.0, 0), held_at(V, level, 1)] for level in levels]
    data = {"V": V, "operator": h * dot(grad(h), grad(v)) * ufl.dx, "unknown": h, "bcs": bcs}
    with build(data, times=[0, 1, 2, 3], capacity=0.0, target=0.0, alpha=1.0, beta=0.0) as problem:
        series = dualsparse.evaluate(problem, 0.0)
    x = V.tabulate_dof_coordinates()[:, 0]
    for step, level in zip(series, levels, strict=True):
        assert step.state.x.array**2 == pytest.approx(4 + (level**2 - 4) * x, abs=0.05)


def test_a_ramp_and_a_supply_hold_in_a_furnace():
    supply = {"supply": Constraint(effort=1.0, upper=4e4)}
    series = solved(furnace() | {"ramp": 1000.0, "constraints": supply})
    levels = np.array(list(series.levels.values()))
    assert np.abs(np.diff(levels)).max() == pytest.approx(1000 * 40, rel=1e-7)
    assert 0.02 * levels.sum(axis=0).max() == pytest.approx(4e4, rel=1e-7)
    assert series.objective > 1.5 * OPTIMA["furnace"][0]


def test_a_price_is_the_slope_of_the_true_objective():
    data = phreatic()
    mean = ufl.TestFunction(data["V"]) / 24e4 * ufl.dx
    with build(data) as problem:
        free = dualsparse.solve(
            problem.replace(constraints={"mean": Constraint(state=mean, lower=0)})
        )
        least = free.constraints["mean"].value + 0.01
        found = [
            dualsparse.solve(
                problem.replace(constraints={"mean": Constraint(state=mean, upper=x)}), tol=1e-9
            )
            for x in least - 0.5 + np.array([-1e-3, 0, 1e-3])
        ]
    slope = (found[0].objective - found[2].objective) / 2e-3
    assert found[1].constraints["mean"].price == pytest.approx(slope, rel=1e-4)
    assert slope > 0


def test_limits_that_the_first_linearization_cannot_meet_give_way():
    """The linearized aquifer cannot be lowered so far with these pumps. The true one can."""
    data = phreatic(14.0) | {"bounds": (-9.4e-6, 0)}
    h, trial = data["unknown"], ufl.TrialFunction(data["V"])
    with build(data) as problem:
        assert dualsparse.evaluate(problem, -9.4e-6).violation == 0
        solution, at_rest = dualsparse.solve(problem), dualsparse.evaluate(problem, 0.0).state
    assert solution.violation == 0
    assert solution.objective < 0.99 * 12 * 400 * 9.4e-6
    tangent = ufl.replace(ufl.derivative(data["operator"], h, trial), {h: at_rest})
    linear = {"operator": tangent, "source": ufl.action(tangent, at_rest), "unknown": None}
    with pytest.raises(dualsparse.InfeasibleError):
        solved(data | linear)


def test_limits_that_no_control_meets_are_named():
    with pytest.raises(
        dualsparse.InfeasibleError, match=r"no control can meet state_bounds.*nonlinear"
    ):
        solved(phreatic() | {"bounds": (-3e-6, 0)})


def test_a_step_that_would_dry_the_wells_is_shortened(monkeypatch):
    """The linearization asks for more pumping than would empty the aquifer."""
    found, trial = [], States.trial
    monkeypatch.setattr(States, "trial", lambda *x: found.append(trial(*x)) or found[-1])
    data = phreatic() | {"state_bounds": None, "bounds": (-1.0, 0), "beta": 0.0, "alpha": 1e3}
    data |= {"observe_on": dualsparse.Sensors([(250, 190)]), "target": [4.0]}
    with build(data) as problem:
        solution = dualsparse.solve(problem, start=dualsparse.evaluate(problem, 0.0))
    assert solution.readings == pytest.approx([4.0], abs=1)
    assert extremes(solution.state)[0] > 0
    assert any(each is None for each in found)


def test_load_cases_of_both_kinds_share_one_placement():
    data = radiant() | {"beta": 0.0, "alpha": 1e-12}
    T, v = ufl.TrialFunction(data["V"]), ufl.TestFunction(data["V"])
    cool = {"operator": 150 * dot(grad(T), grad(v)) * ufl.dx + 50 * T * v * ufl.ds, "unknown": None}
    with build(data) as hot, build(data | cool, target=400.0) as linear:
        cases = [hot, linear, hot.replace(target=800.0, state_bounds=(None, 815.0))]
        series, alone = (
            dualsparse.solve(dualsparse.LoadCases(cases)),
            list(map(dualsparse.solve, cases)),
        )
        priced = dualsparse.solve(dualsparse.LoadCases([x.replace(beta=0.3) for x in cases]))
        for case, step in zip(cases, priced, strict=True):
            true = dualsparse.evaluate(case, step.levels).state
            assert step.state.x.array == pytest.approx(true.x.array, rel=1e-9)
    # With no L¹ term, nothing ties the cases together.
    assert series.objective == pytest.approx(np.mean([x.objective for x in alone]), rel=1e-6)
    assert len({tuple(np.array([*step.levels.values()]) > 0) for step in priced}) == 1


@pytest.mark.parametrize("name", ["cubic", "radiant"])
def test_a_path_begins_at_beta_max_and_agrees_with_cold_solves(name):
    with build(CASES[name]()) as problem:
        betas = problem.beta_max() * np.array([1.001, 0.99, 0.5, 0.1, 1e-3])
        found = list(dualsparse.path(problem, betas))
        cold = [dualsparse.solve(problem.replace(beta=beta)).objective for beta in betas]
    assert [x.objective for x in found] == pytest.approx(cold, rel=2e-6)
    assert [bool(x.support_share) for x in found] == [False] + [True] * 4


def test_a_new_source_is_not_taken_for_a_linear_one():
    data = cubic(10)
    with build(data) as problem:
        replaced = dualsparse.solve(problem.replace(source=15.0))
    residual = data["operator"] - 15 * ufl.TestFunction(data["V"]) * ufl.dx
    assert replaced.objective == pytest.approx(
        solved(data | {"operator": residual}).objective, rel=1e-8
    )


def test_later_changes_to_the_form_have_no_effect():
    data = cubic()
    with build(data) as problem:
        data["operator"].constants()[0].value = 0.0
        data["unknown"].x.array[:] = np.nan
        assert dualsparse.solve(problem).objective == pytest.approx(OPTIMA["cubic"][0], rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_an_unfinished_solve_reports_a_true_state_and_resumes(name, shared_path):
    with build(CASES[name]()) as problem:
        whole, file = dualsparse.solve(problem), shared_path / "run.dsp"
        for count in range(whole.iterations + 40):
            solution = dualsparse.solve(problem, max_iterations=1, checkpoint=file, **QUIET)
            if solution.converged:
                break
            if count % 4 == 0:
                true = dualsparse.evaluate(problem, control_of(solution))
                assert solution.objective == pytest.approx(true.objective, rel=1e-8)
                assert solution.violation == pytest.approx(true.violation, abs=1e-8)
        assert solution.converged
        assert solution.objective == pytest.approx(OPTIMA[name][0], rel=1e-6)
        assert "local optimum" in repr(dualsparse.load(file, problem))


def test_a_checkpoint_is_of_one_equation_whatever_the_first_guess(shared_path):
    file, data = shared_path / "run.dsp", cubic(8)
    first = solved(data, checkpoint=file)
    data["unknown"].x.array[:] = 0.3
    assert solved(data, checkpoint=file).history == first.history
    # At the first guess of zero, this one has the same linearization.
    with pytest.raises(dualsparse.InputError, match="differs in: operator"):
        solved(cubic(8, strength=31.0), checkpoint=file)


def test_a_signal_ends_a_solve_with_a_true_state():
    def interrupt(entry):
        if entry.iteration == 12 and COMM.rank == COMM.size - 1:
            os.kill(os.getpid(), signal.SIGTERM)

    with build(cubic()) as problem:
        stopped = dualsparse.solve(problem, callback=interrupt, **QUIET)
        assert (stopped.status, stopped.iterations) == ("interrupted", 12)
        assert "local optimum" not in repr(stopped)
        assert stopped.objective == pytest.approx(
            dualsparse.evaluate(problem, stopped.control).objective, rel=1e-9
        )
        assert dualsparse.solve(problem, start=stopped).objective == pytest.approx(
            OPTIMA["cubic"][0], rel=1e-6
        )


def runaway():
    """−y″ = 6 eʸ + u on a strip. Without cooling it has no steady state, as 6 exceeds 3.51."""
    V, _, v, _ = rectangle(1, 0.1, 20, 1)
    y = fem.Function(V)
    data = {"V": V, "operator": (dot(grad(y), grad(v)) - 6 * ufl.exp(y) * v) * ufl.dx, "unknown": y}
    return data | {
        "bcs": [held_at(V, 0.0, 0), held_at(V, 0.0, 1)],
        "target": 0.2,
        "alpha": 1e-4,
        "beta": 0,
    }


def test_an_equation_with_no_solution_at_the_start_says_so():
    with build(runaway()) as problem:
        with pytest.raises(
            dualsparse.InputError, match=r"no solution of the state.*first guess.*start="
        ):
            dualsparse.solve(problem)
        with pytest.raises(dualsparse.ConvergenceError, match=r"no solution .* for this control"):
            dualsparse.evaluate(problem, -0.5)
        cooled = dualsparse.solve(problem, start=dualsparse.evaluate(problem, -6.0))
    assert cooled.rms_error < 0.08


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda T, y, v: {"unknown": None}, r"must be a bilinear form.*operator=F, unknown=T"),
        (lambda T, y, v: {"unknown": None, "operator": y**4 * v * ufl.dx}, "operator=F, unknown=T"),
        (lambda T, y, v: {"operator": T * y * v * ufl.dx}, "must be a residual form"),
        (lambda T, y, v: {"operator": None}, "must be a residual form"),
        (lambda T, y, v: {"unknown": y}, "unknown must be a Function in V"),
        (lambda T, y, v: {"unknown": T.copy()}, "does not depend on unknown"),
        (lambda T, y, v: {"source": 2 * T}, "source cannot be combined with the unknown"),
        (lambda T, y, v: {"control_via": T * v}, "control_via cannot be combined"),
        (lambda T, y, v: {"observe_via": T**4}, "observe_via cannot be combined"),
        (lambda T, y, v: {"times": [0, 1], "capacity": 5 * T}, "capacity cannot be combined"),
        (
            lambda T, y, v: {"constraints": {"c": Constraint(state=T * v * ufl.ds, upper=1)}},
            "constraints cannot be combined",
        ),
        (
            lambda T, y, v: {"operator": T * dot(grad(T), grad(v)) * ufl.dx},
            "leaves a constant free, which cannot be combined with a nonlinear state",
        ),
    ],
)
def test_bad_input_names_the_cause(change, message):
    data = radiant()
    arguments = data["unknown"], ufl.TrialFunction(data["V"]), ufl.TestFunction(data["V"])
    with pytest.raises(dualsparse.InputError, match=message):
        build(data | change(*arguments))


@pytest.mark.parametrize(("case", "message"), [(radiant, "not finite"), (phreatic, "singular")])
def test_a_first_guess_that_was_left_at_zero_is_named(case, message):
    data = case()
    data["unknown"].x.array[:] = 0
    with pytest.raises(dualsparse.InputError, match=f"{message}.*values of unknown"):
        build(data)


def test_in_time_the_initial_state_stands_in_for_a_first_guess():
    data = furnace()
    data["unknown"].x.array[:] = 0
    assert solved(data).objective == pytest.approx(OPTIMA["furnace"][0], rel=1e-6)


def test_replace_refuses_data_that_depend_on_the_unknown():
    data = cubic(4)
    with build(data) as problem, pytest.raises(dualsparse.InputError, match="source cannot be"):
        problem.replace(source=data["unknown"] ** 2)


def test_a_part_of_the_unknown_that_ufl_cannot_see_is_refused():
    V = mixed(block([1, 1], [2, 2]), (1, ()), (1, ()))
    y, v = fem.Function(V), ufl.TestFunction(V)
    F = (1 + y.sub(0) ** 2) * ufl.inner(grad(y), grad(v)) * ufl.dx
    with pytest.raises(dualsparse.InputError, match=r"ufl.split\(unknown\)"):
        dualsparse.Problem(
            V, operator=F, unknown=y, control_via=v[0], target=(1, 1), alpha=1, beta=0
        )


@pytest.mark.parametrize("alpha", [0, 1e-5])
def test_a_control_of_zero_has_its_true_state_whatever_the_first_guess(alpha):
    data = cubic(8) | {"beta": 1.0, "alpha": alpha}
    data["unknown"].x.array[:] = 0.7
    solution = solved(data)
    assert not solution.support_share
    assert extremes(solution.state) == pytest.approx([0, 0], abs=1e-12)
