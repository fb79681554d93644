"""Constraints, ramps and problems without a target, as a user meets them."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from independent_qp import gathered
from limit_cases import LIMIT_OPTIMA, limit_problem, rectangle
from reference_cases import unit_space

import dualsparse
from dualsparse import Candidates, Constraint, InfeasibleError, InputError, gallery

pytestmark = pytest.mark.parallel


@cache
def solved(name):
    problem, constraints = limit_problem(name)
    return problem, constraints, dualsparse.solve(problem)


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", LIMIT_OPTIMA)
def test_the_tabulated_optimum(name):
    problem, _, solution = solved(name)
    assert problem.discretization == "lumped"
    assert solution.objective == pytest.approx(LIMIT_OPTIMA[name], rel=2e-7)
    assert solution.violation == 0 and solution.gap < 1e-6 * solution.objective
    assert np.isfinite(solution.error_bound) == bool(problem.alpha)


@pytest.mark.parametrize(
    ("name", "key", "step", "size"),
    [
        ("wells", "house", None, 1e-4),
        ("balanced", "balance", None, 1e-3),
        ("balanced", "supply", None, 1e-3),
        ("balanced", "wall", None, 1e-4),
        ("warm_up", "supply", 1, 1.0),
        ("warm_up", "supply", 6, 1.0),
    ],
)
def test_a_price_is_the_slope_of_the_objective(name, key, step, size):
    problem, constraints, solution = solved(name)
    old, shift = constraints[key], size if step is None else size * np.eye(7)[step]

    def objective(sign):
        sides = {x: getattr(old, x) for x in ("lower", "upper") if getattr(old, x) is not None}
        new = replace(old, **{x: side + sign * shift for x, side in sides.items()})
        moved = problem.replace(constraints=constraints | {key: new})
        return dualsparse.solve(moved, tol=1e-8, start=solution).objective

    price = solution.constraints[key].price
    slope = abs(objective(1) - objective(-1)) / (2 * size)
    assert (price if step is None else price[step]) == pytest.approx(slope, rel=1e-3, abs=1e-8)


def test_values_are_what_the_fields_give():
    problem, _, series = solved("warm_up")
    levels, supply = np.array(list(series.levels.values())), series.constraints["supply"]
    assert supply.value == pytest.approx(0.02 * levels.sum(axis=0)) and supply.value.max() <= 12e3
    assert np.array_equal(supply.price > 0, supply.value > 12e3 * (1 - 1e-6))
    rates = abs(np.diff(levels)) / np.diff(series.times)
    assert 400 * (1 - 1e-6) < rates.max() <= 400
    assert list(series.constraints) == ["supply"]

    tariff = [1.0] * 4 + [3.0] * 3
    energy = {"bill": Constraint(effort=tariff, upper=1e6, summed=True)}
    series = dualsparse.solve(problem.replace(constraints=energy, ramp={"pad 0": 10.0}))
    levels, lengths = np.array(list(series.levels.values())), np.diff(series.times, prepend=0)
    assert series.constraints["bill"].value == pytest.approx(1e6)
    assert 0.02 * levels.sum(axis=0) @ (tariff * lengths) == pytest.approx(1e6)
    rates = (abs(np.diff(levels)) / lengths[1:]).max(axis=1)
    assert rates[0] <= 10 < rates[1:].min()


def test_weights_by_name_and_as_fields():
    problem, _ = limit_problem("wells")
    levels = {"180/100": -1e-5, "400/280": -2e-5}
    rules = {
        "named": Constraint(control={"400/280": 3.0}, effort={"180/100": 0.5}, upper=0.0),
        "field": Constraint(control=lambda x: x[0], lower=-1.0),
    }
    found = dualsparse.evaluate(problem.replace(constraints=rules), levels)
    assert found.constraints["named"].value == pytest.approx(400 * (0.5e-5 - 6e-5))
    assert found.constraints["field"].value == pytest.approx(-400 * (190e-5 + 820e-5))
    assert re.search(r"field +-4\.04; breaks its limit by 3\b", repr(found))


def test_load_cases_keep_their_own_constraints():
    base = gallery.waves(8, discretization="lumped")

    def case(**limits):
        rules = {name: Constraint(effort=1.0, upper=most) for name, most in limits.items()}
        return base.replace(constraints=rules)

    series = dualsparse.solve(dualsparse.LoadCases([case(supply=2.0), case(), case(supply=1.0)]))
    supply = series.constraints["supply"]
    assert supply.value[[0, 2]] == pytest.approx([2, 1]) and supply.price[1] == 0
    assert supply.price[2] > supply.price[0] > 0


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_an_offset_loosens_no_limit(tol):
    problem, _ = limit_problem("wells", 3000.0)
    solution = dualsparse.solve(problem, tol=tol)
    assert solution.objective == pytest.approx(LIMIT_OPTIMA["wells"], rel=tol)
    assert solution.violation <= 4 * tol and solution.constraints["house"].value >= 2997.72 - tol

    V = unit_space(24)
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    data = {"target": 293.2, "alpha": 1e-4, "beta": 1e-3, "state_bounds": (None, 293.1)}
    field = dualsparse.Problem(V, bcs=[fem.dirichletbc(293.0, wall, V)], **data)
    solution = dualsparse.solve(field, tol=tol)
    assert solution.history[-1].method == "augmented Lagrangian"
    assert gathered(solution.state).max() <= 293.1 + 0.1 * tol


@pytest.mark.parametrize("times", [None, [0, 1e3, 3e3]])
def test_a_good_conductor_that_is_hardly_cooled_keeps_its_limit_at_293_k(times, each_route):
    """The rounding of its matrix, times 293, is a source of more than `tol` of the heat."""
    V, y, v, x = rectangle(0.7, 0.3, 9, 5)
    operator = 1e5 * (1 + x[0]) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + y * v * ufl.ds

    def heated(ambient):
        data = {
            "operator": operator,
            "bcs": [],
            "source": fem.Constant(V.mesh, ambient) * v * ufl.ds,
        }
        data |= {"control_on": Candidates({"one": (0.2, 0.1)}), "bounds": (0, 1), "alpha": 0}
        data |= {"target": None, "beta": 1.0, "state_bounds": (ambient + 1e-4, None)}
        if times:
            return dualsparse.TransientProblem(V, times=times, initial=ambient, **data)
        return dualsparse.Problem(V, **data)

    exact = dualsparse.solve(heated(0.0)).levels["one"]
    assert dualsparse.solve(heated(293.0)).levels["one"] == pytest.approx(exact, rel=1e-6)
    assert dualsparse.choose(heated(293.0)).solution.levels["one"] == pytest.approx(exact, rel=1e-6)


def test_the_least_effort_in_closed_form():
    """The mean state is ∫ w u for the torsion function w, so the least ‖u‖ is a multiple of w."""
    V = unit_space(20)
    rules = {"mean": Constraint(state=ufl.TestFunction(V) * ufl.dx, lower=1.0)}
    problem = dualsparse.Problem(V, target=None, alpha=2.0, beta=0.0, constraints=rules)
    torsion = gathered(dualsparse.evaluate(problem, 1.0).state)
    for method in ("auto", "newton"):
        solution = dualsparse.solve(problem, method)
        assert gathered(solution.control) == pytest.approx(
            torsion / (torsion @ torsion / 400), rel=1e-5
        )
        assert solution.constraints["mean"].price == pytest.approx(2 * solution.objective, rel=1e-5)
        assert solution.tracking_error == solution.rms_error == 0
    assert dualsparse.solve(problem.replace(constraints=None)).support_share == 0


def test_a_target_can_come_and_go():
    sensors = dualsparse.Sensors([(0.3, 0.3), (0.6, 0.7)])
    data = {"alpha": 1e-3, "beta": 1e-3, "observe_on": sensors, "discretization": "lumped"}
    rules = {"heat": Constraint(control=1.0, lower=1.0)}
    problem = dualsparse.Problem(unit_space(8), target=None, constraints=rules, **data)
    blind = dualsparse.solve(problem)
    assert blind.readings.min() > 0 and blind.misfits is None
    seeing = dualsparse.Problem(problem.V, target=[0.1, 0.0], constraints=rules, **data)
    found = dualsparse.solve(problem.replace(target=[0.1, 0.0]), start=blind)
    assert found.objective == pytest.approx(dualsparse.solve(seeing).objective, rel=1e-8)
    again = dualsparse.solve(seeing.replace(target=None))
    assert again.objective == pytest.approx(blind.objective, rel=1e-8)
    with pytest.raises(InputError, match="fit_noise needs a target"):
        dualsparse.fit_noise(problem)


@pytest.mark.parametrize("name", LIMIT_OPTIMA)
def test_they_are_stored_printed_and_drawn(name, shared_path):
    (problem, constraints, solution), file = solved(name), shared_path / "run.dsp"
    solution.save(file)
    loaded = dualsparse.load(file, problem.replace(constraints=dict(reversed(constraints.items()))))
    assert repr(loaded) == repr(solution) and ("ramp" in repr(loaded)) == (name == "warm_up")
    for key, entry in solution.constraints.items():
        assert re.search(rf"\n  {key} .* binds ", repr(loaded))
        for field, values in vars(entry).items():
            assert np.array_equal(getattr(loaded.constraints[key], field), values)
    # With no step, only the saved multipliers can certify the optimum again.
    again = dualsparse.solve(problem, start=loaded, max_iterations=0, raise_on_failure=False)
    assert again.gap < 1e-5 * again.objective
    with pytest.raises(InputError, match=f"differs in: the constraint '{next(iter(constraints))}'"):
        dualsparse.solve(problem.replace(constraints=None), checkpoint=file)
    loaded.plot(shared_path / "run.png")
    assert (shared_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.three_ranks
def test_a_version_3_file_keeps_its_constraints():
    problem, _, solution = solved("warm_up")
    loaded = dualsparse.load(Path(__file__).parents[2] / "data/version3_constraints.dsp", problem)
    assert loaded.objective == pytest.approx(LIMIT_OPTIMA["warm_up"], rel=1e-6)
    assert "ramp" in repr(loaded)
    for field, values in vars(solution.constraints["supply"]).items():
        assert getattr(loaded.constraints["supply"], field) == pytest.approx(values, rel=1e-4)


@pytest.mark.three_ranks
def test_a_conflict_is_named_and_costs_nothing():
    problem, constraints = limit_problem("wells")
    strict = replace(constraints["house"], lower=-1.0)
    idle = Constraint(effort=1.0, upper=1.0)
    workspace = problem._handle.workspace
    dualsparse.solve(problem)
    solvers = workspace._solvers
    with pytest.raises(InfeasibleError) as caught:
        dualsparse.solve(problem.replace(constraints={"supply": idle, "house": strict}))
    assert "no control can meet state_bounds together with the constraint 'house':" in str(
        caught.value
    )
    assert isinstance(caught.value, InputError) and workspace._solvers is solvers
    assert dualsparse.solve(problem).objective == pytest.approx(LIMIT_OPTIMA["wells"], rel=1e-6)


def test_a_ramp_that_is_too_slow():
    problem, _ = limit_problem("warm_up")
    sides = {"lower": [None] * 6 + [5e3], "upper": [100.0] + [None] * 6}
    rules = {"power": Constraint(control=1.0, **sides)}
    with pytest.raises(InfeasibleError, match="the constraint 'power' together with the ramp"):
        dualsparse.solve(problem.replace(constraints=rules, ramp=10.0))
    assert dualsparse.solve(problem.replace(constraints=rules)).converged


@pytest.mark.parametrize("bounds", [(-40, 40), None])
def test_a_conflict_in_a_free_field(bounds):
    rules = {
        "heat": Constraint(control=1.0, lower=2.0),
        "supply": Constraint(effort=1.0, upper=1.0),
    }
    problem, _ = limit_problem("balanced", constraints=rules, bounds=bounds)
    with pytest.raises(InfeasibleError, match="'heat' together with the constraint 'supply'"):
        dualsparse.solve(problem, max_iterations=60)


def test_a_total_is_one_constraint():
    problem, _ = limit_problem("warm_up", constraints=None, ramp=None)
    rules = {"energy": Constraint(effort=1.0, upper=1e6, summed=True)}
    best = dualsparse.solve(problem.replace(constraints=rules))
    found = dualsparse.fit_budget(problem.replace(beta=1.0), total=1e6)
    assert found.solution.tracking_error == pytest.approx(best.tracking_error, rel=1e-5)
    assert found.beta == pytest.approx(best.constraints["energy"].price, rel=1e-4)


@pytest.mark.parametrize("budget", [{"pieces": 4}, {"total": 500.0}])
def test_a_floor_that_the_best_does_not_touch_refuses_no_budget(budget):
    V, y, v, _ = rectangle(0.32, 0.32, 16, 16)
    spots = {f"{i}{j}": (0.04 + 0.08 * i, 0.04 + 0.08 * j) for i in range(4) for j in range(4)}
    sheet = (1.92 * ufl.dot(ufl.grad(y), ufl.grad(v)) + 40 * y * v) * ufl.dx
    data = {"bounds": (0, 300), "target": 423.0, "alpha": 0, "beta": 0, "source": 40 * 295.0}
    problem = dualsparse.Problem(V, operator=sheet, bcs=[], control_on=Candidates(spots), **data)
    free, floored = (
        dualsparse.fit_budget(each, refit=True, **budget).refitted
        for each in (problem, problem.replace(state_bounds=(400.0, None)))
    )
    assert gathered(free.state).min() > 400 and floored.violation == 0
    assert floored.rms_error <= free.rms_error * (1 + 1e-4)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([Constraint(effort=1, upper=1)], "must be a dict of Constraint"),
        ({"": Constraint(effort=1, upper=1)}, "with names as its keys"),
        ({"a": {"effort": 1}}, r"constraints\['a'\] must be a dualsparse.Constraint"),
        ({"a": Constraint(upper=1)}, "'a' needs effort=, control= or state="),
        ({"a": Constraint(effort=1)}, "'a' needs lower= or upper="),
        ({"a": Constraint(effort=1, lower=1)}, "'a' has effort= and lower="),
        ({"a": Constraint(effort=-1, upper=1)}, "effort of the constraint 'a' must not be neg"),
        ({"a": Constraint(control=1, lower=2, upper=1)}, "constraint 'a' are crossed"),
        ({"a": Constraint(control=1, upper=np.nan)}, "upper of the constraint 'a' must be a num"),
        ({"a": Constraint(control={"b": 1}, upper=1)}, "names 'b', which is no candidate"),
        ({"a": Constraint(state=1.0, upper=1)}, "state of the constraint 'a' must be a UFL linear"),
        ({"a": Constraint(control=1, upper=[1, 2])}, "one entry for each of the 7 steps"),
        ({"a": Constraint(control=1, upper=[*range(7)], summed=True)}, "'a' is summed"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(InputError, match=message):
        solved("warm_up")[0].replace(constraints=constraints)


def test_unsupported_combinations():
    rules, V = {"a": Constraint(effort=1, upper=1)}, unit_space(4)
    field = dualsparse.TransientProblem(V, times=[0, 1, 2], target=1.0, alpha=1.0, beta=0.0)
    for attempt, message in {
        lambda: gallery.waves(4).replace(constraints=rules): "'dual' cannot be combined with const",
        lambda: gallery.waves(4).replace(target=None): "cannot be combined with target=None",
        lambda: solved("wells")[0].replace(ramp=1.0): "needs a TransientProblem",
        lambda: field.replace(ramp=1.0): "ramp needs Candidates",
        lambda: solved("warm_up")[0].replace(ramp=-1.0): "ramp must not be negative",
        lambda: dualsparse.solve(solved("balanced")[0], "sgs"): "'sgs' cannot be combined with con",
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
