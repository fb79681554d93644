"""Data that change with a clock or from step to step, and initial states with a jump."""

import datetime

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from reference_cases import integral, unit_space

import dualsparse
from dualsparse import Candidates, InputError, TransientProblem

pytestmark = pytest.mark.parallel
TIMES = np.array([0, 0.25, 0.4, 0.75, 1.5])
DATA = {"times": TIMES, "target": 1.0, "alpha": 0, "beta": 1e-3}


@pytest.fixture(scope="module")
def V():
    return unit_space(8)


def wall(V, x):
    return fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], x))


def values_on(problem, dofs):
    """For each step, the one value that the uncontrolled state has there."""
    states = [step.state.x.array[dofs] for step in dualsparse.evaluate(problem, 0.0)]
    values = np.hstack(problem.V.mesh.comm.allgather(states))
    assert np.ptp(values, axis=1).max() < 1e-12
    return values[:, 0]


@pytest.mark.parametrize("name", ["capacity", "thickness", "beta"])
def test_a_function_that_must_be_constant_may_not_read_the_clock(V, name):
    t = fem.Constant(V.mesh, 0.0)

    def late_and_local(x):
        return np.where((x[0] > 0.9) & (t.value > 1), 2.0, 1.0)

    with pytest.raises(InputError, match=f"{name} must be constant in time"):
        TransientProblem(V, **DATA | {"clock": t, name: late_and_local})
    assert t.value == 0
    TransientProblem(V, **DATA | {"clock": t, name: lambda x: 1 + x[0]})


def test_a_later_price_may_not_read_the_clock(V):
    t, wells = fem.Constant(V.mesh, 1.0), Candidates({"a": (0.5, 0.5), "b": (0.2, 0.5)})
    problem = TransientProblem(V, clock=t, control_on=wells, **DATA)
    for beta in (t, {"a": 1.0, "b": t}, lambda x: t.value + x[0]):
        with pytest.raises(InputError, match="beta must be constant in time"):
            problem.replace(beta=beta)
        with pytest.raises(InputError, match="shape must be constant in time"):
            problem.beta_max(shape=beta)


def test_a_random_function_is_not_taken_for_one_of_the_clock(V):
    rng = np.random.default_rng(0)
    data = DATA | {"clock": fem.Constant(V.mesh, 0.0), "beta": lambda x: rng.random(x.shape[1])}
    assert dualsparse.solve(TransientProblem(V, **data)).converged


@pytest.mark.three_ranks
def test_a_flat_list_has_one_condition_a_step_for_each_wall(V):
    left, middle, right = (wall(V, x) for x in (0, 0.5, 1))
    bcs = [fem.dirichletbc(20 + 80 * t, left, V) for t in TIMES[1:]]
    bcs.insert(2, fem.dirichletbc(5.0, middle, V))
    bcs += [fem.dirichletbc(-t, right, V) for t in TIMES[1:]]
    problem = TransientProblem(V, bcs=bcs, **DATA)
    assert values_on(problem, left) == pytest.approx(20 + 80 * TIMES[1:])
    assert values_on(problem, middle) == pytest.approx([5] * 4)
    assert values_on(problem, right) == pytest.approx(-TIMES[1:])


def test_a_flat_list_of_another_length_is_refused_unless_one_overrides_one(V):
    bcs = [fem.dirichletbc(t, wall(V, 0), V) for t in TIMES]
    with pytest.raises(InputError, match="5 conditions on the same nodes, but there are 4 steps"):
        TransientProblem(V, bcs=bcs, **DATA)
    assert values_on(TransientProblem(V, bcs=bcs[:2], **DATA), wall(V, 0)) == pytest.approx(0.25)


def test_a_vector_that_a_loop_has_changed_gets_a_warning(V):
    W = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    shift, conditions = fem.Constant(V.mesh, (0.0, 0.0)), []
    for time in TIMES[1:]:
        shift.value = (0.0, time)
        conditions.append([fem.dirichletbc(shift, wall(W, 0), W)])
    data = {"control_via": ufl.TestFunction(W)[0], "target": 0.0, "alpha": 1, "beta": 0}
    with pytest.warns(UserWarning, match=r"all entries of bcs .* get its last value"):
        TransientProblem(W, times=TIMES, bcs=conditions, **data)


def test_a_list_of_formulas_of_the_loops_variable_is_refused(V):
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    functions, expressions, conditions = [], [], []
    for time in TIMES[1:]:
        t.value = time
        functions.append(lambda p: time * p[0])  # noqa: B023
        expressions.append(t * x[0])
        conditions.append(fem.dirichletbc(t, wall(V, 0), V))
    for data in (
        {"target": functions},
        {"bounds": [(0, each) for each in functions]},
        {"source": expressions},
        {"source": [each * ufl.TestFunction(V) * ufl.dx for each in expressions]},
        {"bcs": conditions},
        {"bcs": [[each] for each in conditions]},
    ):
        with pytest.raises(InputError, match=r"all entries of .* get its last value"):
            TransientProblem(V, **DATA | data)
    timed = TransientProblem(V, clock=t, bcs=conditions, **DATA | {"target": expressions})
    assert values_on(timed, wall(V, 0)) == pytest.approx(TIMES[1:])


def test_formulas_of_another_variable_warn_and_bound_ones_do_not(V, recwarn):
    bound = [lambda x, power=power: power + x[0] for power in (5, 6, 7, 8)]
    TransientProblem(V, source=bound, **DATA)
    assert not recwarn
    with pytest.warns(UserWarning, match="all entries of source read 'power' only now"):
        TransientProblem(V, source=[lambda x: power + x[0] for power in (5, 6, 7, 8)], **DATA)  # noqa: B023


DAYS = np.arange("2020-01-01", "2020-01-04", dtype="datetime64[D]")


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS - DAYS[0],
        DAYS.tolist(),
        [datetime.timedelta(hours=h) for h in range(3)],
        pd.date_range("2020-01-01", periods=3, tz="UTC"),
        pd.Series(DAYS),
    ],
)
def test_dates_are_refused_with_the_way_to_convert_them(V, times):
    with pytest.raises(InputError, match=r"not dates.*\(times - times\[0\]\) / np.timedelta64"):
        TransientProblem(V, **DATA | {"times": times})


def test_masked_times_and_weights_are_refused(V):
    with pytest.raises(InputError, match="times must not be masked"):
        TransientProblem(V, **DATA | {"times": np.ma.masked_equal(TIMES, 0.4)})
    with pytest.raises(InputError, match="tracking_weights must not be masked"):
        TransientProblem(V, tracking_weights=np.ma.masked_equal([1, 2, 3, 4], 2), **DATA)


def two_values(V, kind, left, right):
    """They meet at x = 0.75."""
    if kind == "conditional":
        return ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] <= 0.75, left, right)
    formula = lambda x: np.where(x[0] <= 0.75, left, right)  # noqa: E731
    if kind == "function":
        return formula
    cellwise = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    cellwise.interpolate(formula)
    return cellwise


@pytest.mark.three_ranks
@pytest.mark.parametrize("in_gas", [473.0, 273.0])
@pytest.mark.parametrize(
    ("of_initial", "of_capacity"),
    [("cellwise", "function"), ("conditional", "cellwise"), ("function", "conditional")],
)
def test_an_insulated_body_keeps_the_heat_of_a_state_with_a_jump(
    V, of_initial, of_capacity, in_gas
):
    """Gas inside a steel sleeve, about the axis x = 0."""
    problem = TransientProblem(
        V,
        **DATA | {"times": [0, 1e9, 2e9, 3e9, 4e9], "bcs": [], "thickness": lambda x: x[0]},
        capacity=two_values(V, of_capacity, 1.2e3, 3.6e6),
        initial=two_values(V, of_initial, in_gas, 293.0),
    )
    gas, steel = 1.2e3 * 0.75**2, 3.6e6 * (1 - 0.75**2)
    settled = integral(V, dualsparse.evaluate(problem, 0.0)[-1].state)
    assert settled == pytest.approx((gas * in_gas + steel * 293) / (gas + steel), abs=1e-5)


@pytest.mark.parametrize("kind", ["function", "expression"])
def test_a_steep_but_continuous_initial_state_keeps_its_values(V, kind):
    x, at_nodes = ufl.SpatialCoordinate(V.mesh), fem.Function(V)
    at_nodes.interpolate(steep := lambda x: np.tanh(200 * (x[0] - 0.3)))
    initial = steep if kind == "function" else ufl.tanh(200 * (x[0] - 0.3))
    problem = TransientProblem(V, bcs=[], initial=initial, **DATA | {"times": [0, 1e-12]})
    assert np.allclose(dualsparse.evaluate(problem, 0.0)[0].state.x.array, at_nodes.x.array)
