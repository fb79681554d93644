"""What a user does with time steps and load cases, beyond one solve."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from independent_qp import gathered
from reference_cases import interpolant, squares, unit_space
from series_cases import SERIES_OPTIMA, TIMES, bump, series_problem

import dualsparse
from dualsparse import Candidates, InputError, LoadCases, Problem, Sensors, TransientProblem

pytestmark = pytest.mark.parallel

WELLS = {"west": (0.3, 0.5), "centre": (0.5, 0.5), "east": (0.7, 0.5), "north": (0.5, 0.8)}
POINTS = [(a, b) for a in (0.2, 0.5, 0.8) for b in (0.2, 0.5, 0.8)]


def controls(series):
    return np.array([gathered(step.control) for step in series])


def states(series):
    return np.array([gathered(step.state) for step in series])


def whole_boundary(V):
    V.mesh.topology.create_connectivity(1, 2)
    return fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))


@pytest.mark.three_ranks
@pytest.mark.parametrize("n", [1, 6])
def test_an_insulated_body_stores_what_is_put_in(n):
    V, times = unit_space(n), np.array([10.0, 12.0, 12.5, 20.0])
    with TransientProblem(
        V,
        times=times,
        capacity=4.0,
        initial=20.0,
        thickness=0.5,
        bcs=[],
        target=25.0,
        alpha=0,
        beta=1e-3,
    ) as problem:
        heated = dualsparse.evaluate(problem, [2.0, 0.0, -1.0])
        held = dualsparse.solve(problem.replace(alpha=1e-6, beta=0))
    assert heated.status == "evaluated"
    assert pytest.approx(np.tile([21, 21, 19.125], ((n + 1) ** 2, 1))) == states(heated).T
    assert heated.actuators()[0].integral == pytest.approx([1.0, 0.0, -0.5])
    assert gathered(heated.amplitude) == pytest.approx(np.sqrt((4 * 2 + 7.5) / 10))
    assert heated.rms_error == pytest.approx(np.sqrt((2.5 * 4**2 + 7.5 * 5.875**2) / 10))
    assert (len(heated), heated.times.tolist()) == (3, times[1:].tolist())
    assert held.actuators()[0].integral == pytest.approx([5.0, 0.0, 0.0], abs=1e-3)


def test_the_clock_and_lists_say_the_same():
    V, times = unit_space(8), [0.0, 0.1, 0.3, 0.4, 1.0]
    x, t, v = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, -7.0), ufl.TestFunction(V)
    dofs = whole_boundary(V)

    def data(t):
        return {
            "target": 3 * t * ufl.sin(3 * x[0] + t) ** 2,
            "source": (t - x[1]) * v * ufl.dx,
            "bounds": (-t, 30 * t + x[0]),
            "state_bounds": (None, 0.1 + 1.2 * t + 0 * x[0]),
            "bcs": [fem.dirichletbc(t, dofs, V)],
        }

    common = {"times": times, "alpha": 1e-4, "beta": 1e-3}
    lists = {name: [data(time)[name] for time in times[1:]] for name in data(0.0)}
    clocked = dualsparse.solve(TransientProblem(V, clock=t, **common, **data(t)), tol=1e-8)
    listed = dualsparse.solve(TransientProblem(V, **common, **lists), tol=1e-8)
    assert float(t.value) == -7.0
    assert listed.objective == pytest.approx(clocked.objective, rel=1e-8)
    assert states(clocked)[:, 0] == pytest.approx(times[1:])
    assert states(clocked).max(axis=1)[-1] == pytest.approx(1.3, rel=1e-6)


def test_a_callable_may_read_the_clock():
    V = unit_space(8)
    t, common = fem.Constant(V.mesh, 0.0), {"times": TIMES, "alpha": 1e-4, "beta": 1e-3}
    clocked = TransientProblem(V, clock=t, target=lambda x: t.value * x[0], **common)
    listed = clocked.replace(target=[interpolant(V, lambda x, s=s: s * x[0]) for s in TIMES[1:]])
    assert clocked.beta_max() == pytest.approx(listed.beta_max(), rel=1e-9)


def test_a_thousand_steps_make_few_forms_and_no_communicators(monkeypatch):
    V, times = unit_space(3), np.linspace(0, 1, 1001)
    x, compiled, compile_one = ufl.SpatialCoordinate(V.mesh), [], jit.ffcx_jit

    def counting(*arguments, **options):
        compiled.append(arguments)
        return compile_one(*arguments, **options)

    monkeypatch.setattr(jit, "ffcx_jit", counting)
    monkeypatch.setattr(fem.Function, "__init__", counted(fem.Function.__init__, vectors := []))
    targets = [ufl.sin(time * x[0]) for time in times[1:]]
    with TransientProblem(V, times=times, target=targets, alpha=1e-2, beta=1e-4) as problem:
        series = dualsparse.solve(problem, tol=1e-2, petsc_options={"pc_type": "mg"})
    steps = list(series)
    assert 0 < len(compiled) < 20
    assert len(vectors) < 20
    assert gathered(steps[-1].state).max() > gathered(steps[100].state).max() > 0


def counted(initialise, log):
    """A Function that is not given a vector makes one, with two communicators."""

    def counting(self, V, x=None, *arguments, **options):
        log.extend([V] * (x is None))
        initialise(self, V, x, *arguments, **options)

    return counting


@pytest.mark.parametrize("case", "PQS")
def test_beta_max_is_where_the_control_begins(case):
    problem = series_problem(case, 8, bounds=(0, 40))
    top = problem.beta_max()
    above, below = dualsparse.path(problem, [1.001 * top, 0.999 * top])
    assert (above.actuators(), above.iterations) == ([], 0)
    assert len(below.actuators()) == 1


@pytest.mark.parametrize("case", "PQS")
def test_paths_and_warm_starts_reach_the_same_optimum(case):
    problem = series_problem(case)
    *_, last = dualsparse.path(problem, np.geomspace(0.8 * problem.beta_max(), problem.beta, 4))
    assert last.objective == pytest.approx(SERIES_OPTIMA[case][0], rel=1e-7)
    assert dualsparse.solve(problem, tol=1e-5, start=last).iterations == 0
    again = dualsparse.evaluate(problem, [step.control for step in last])
    assert again.objective == pytest.approx(last.objective, rel=1e-9)
    assert again.gap < 1e-8 * again.objective


def test_other_steps_and_a_steady_solution_serve_as_starts():
    V = unit_space(12)
    data = {"target": bump(0.4, 0.5, 0.3), "alpha": 1e-5, "beta": 1e-3, "bounds": (0, 30)}
    steady = Problem(V, **data)
    coarse, fine = (TransientProblem(V, times=np.linspace(0, 2, n), **data) for n in (5, 13))
    cold = dualsparse.solve(fine)
    for start in (dualsparse.solve(coarse), dualsparse.solve(steady)):
        assert dualsparse.solve(fine, start=start).objective == pytest.approx(cold.objective)
    with pytest.raises(InputError, match="start is a Series"):
        dualsparse.solve(steady, start=cold)


@pytest.mark.parametrize("case", "PQS")
def test_budgets_hold(case):
    problem = series_problem(case, 12)
    found = dualsparse.fit_budget(problem, share=0.05, refit=True, tol=1e-4)
    used = np.any(controls(found.solution), axis=0)
    assert 0 < used.sum() / 12**2 <= 0.05
    assert not controls(found.refitted)[:, ~used].any()
    assert found.refitted.tracking_error < found.solution.tracking_error

    spent = dualsparse.fit_budget(problem, total=0.5, tol=1e-4).solution
    lengths = [0.25, 0.75] if case == "S" else np.diff(TIMES)
    assert 0.499 < lengths @ np.abs(controls(spent)).sum(axis=1) / 12**2 <= 0.5


def test_candidates_are_picked_once_and_scheduled():
    V = unit_space(12)
    data = {"control_on": Candidates(WELLS), "alpha": 0, "beta": 0, "bounds": (0, 5)}
    blank = TransientProblem(V, times=TIMES, target=0.0, **data)
    truth = {"west": [1, 1, 1, 0, 0, 0, 0, 0], "north": np.linspace(0, 2, 8)}
    wanted = dualsparse.evaluate(blank, truth)
    problem = blank.replace(target=[step.state for step in wanted])
    found = dualsparse.fit_budget(problem, pieces=2, refit=True).refitted
    assert [actuator.name for actuator in found.actuators()] == ["north", "west"]
    for name, schedule in truth.items():
        assert found.levels[name] == pytest.approx(schedule, abs=1e-3)
        assert found[2].levels[name] == found.levels[name][2]
    assert found.actuators()[0].integral == pytest.approx(truth["north"], abs=1e-3)


def release(sparsity="shared", times=TIMES / 4):
    sensors = Sensors(POINTS, weights=1 / 2e-4**2)
    blank = np.zeros((len(times) - 1, 9))
    data = {"alpha": 0, "beta": 0, "bounds": (0, None), "sparsity": sparsity}
    return TransientProblem(unit_space(16), times=times, observe_on=sensors, target=blank, **data)


@pytest.mark.parametrize("sparsity", ["shared", "pointwise"])
def test_a_release_is_found_in_place_and_time(sparsity):
    problem, rates = release(sparsity), np.array([0, 0, 1, 1, 0.5, 0, 0, 0])
    source = bump(0.37, 0.63, 0.05)
    truth = dualsparse.evaluate(problem, [lambda x, r=r: r * source(x) * 100 for r in rates])
    readings = np.ma.array(truth.readings + np.random.default_rng(1).normal(0, 2e-4, (8, 9)))
    readings[3, 4] = readings[6] = 1e9
    readings[3, 4] = readings[6] = np.ma.masked
    found = dualsparse.fit_noise(problem.replace(target=readings), refit=True, tol=1e-4).refitted
    main = found.actuators()[0]
    assert main.centroid == pytest.approx((0.37, 0.63), abs=0.03)
    assert main.integral[:6] == pytest.approx(truth.actuators()[0].integral[:6], abs=0.12)
    assert np.abs(found.readings - readings).max() < 1e-3


def test_noise_alone_gives_no_release():
    noise = np.random.default_rng(0).normal(0, 2e-4, (8, 9))
    assert dualsparse.fit_noise(release().replace(target=noise)).solution.actuators() == []


def test_visibility_is_the_norm_of_the_readings_of_all_unit_pulses():
    V, times, weights = unit_space(8), np.linspace(0, 0.2, 5), np.array([1, 0, 2, 0.5])
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with TransientProblem(
        V,
        times=times,
        tracking_weights=weights,
        operator=(ufl.dot(ufl.grad(y), ufl.grad(v)) + 5 * y.dx(0) * v) * ufl.dx,
        control_on=Candidates({"here": (0.25, 0.625)}),
        observe_on=Sensors(POINTS, 3.0),
        target=0.0,
        alpha=0,
        beta=0,
    ) as problem:
        pulses = [dualsparse.evaluate(problem, row / np.sqrt(0.05)) for row in np.eye(4)]
        seen = gathered(problem.visibility())[gathered(pulses[0].amplitude).argmax()]
    total = sum(3 * weights @ (pulse.readings**2).sum(axis=1) for pulse in pulses)
    assert seen == pytest.approx(np.sqrt(total), rel=3e-3)


def test_a_ceiling_that_cannot_be_met_names_the_step():
    V = unit_space(6)
    problem = TransientProblem(
        V, times=[0, 1, 2, 3], bcs=[], source=[0, 0, 5.0], target=0.0, alpha=1e-2, beta=1e-2,
        bounds=(-1, 1), state_bounds=(None, 1.0),
    )  # fmt: skip
    with pytest.raises(InputError, match=r"no control can meet state_bounds.*in step 2 \(time 3\)"):
        dualsparse.solve(problem)


def test_load_cases_take_new_data_case_by_case():
    cases = series_problem("S")
    V = cases.V
    targets = [interpolant(V, bump(0.3, 0.3, 0.2)), 0.1]
    common = {"alpha": 1e-4, "beta": 1e-3, "discretization": "lumped"}
    anew = LoadCases(
        [
            Problem(V, target=t, bounds=(0, b), **common)
            for t, b in zip(targets, (9, 2), strict=True)
        ],
        [0.25, 0.75],
    )
    replaced = cases.replace(target=targets, alpha=1e-4, bounds=(0, [9, 2]))
    series = dualsparse.solve(replaced)
    assert series.objective == pytest.approx(dualsparse.solve(anew).objective, rel=1e-9)
    assert controls(series).max(axis=1).tolist() == [9, 2]
    assert series.times.tolist() == [0, 1]


def test_a_long_run_speaks_before_its_first_iteration(capsys):
    problem = TransientProblem(unit_space(16), times=np.arange(101), target=1.0, alpha=1, beta=0)
    dualsparse.solve(problem, progress=True, max_iterations=0, raise_on_failure=False)
    expected = "solving for 22,500 values of the state\n"
    assert capsys.readouterr().out == expected * (MPI.COMM_WORLD.rank == 0)


def test_one_rank_may_read_a_step_and_print_alone():
    series = dualsparse.solve(series_problem("Q", 8))
    everywhere = series[-1].state
    everywhere.x.scatter_forward()
    if MPI.COMM_WORLD.rank == 0:
        assert np.array_equal(series[7].state.x.array, everywhere.x.array)
        assert str(series).startswith("Series: converged")
        assert len(series[2:5]) == 3
    with pytest.raises(IndexError, match="no step 8"):
        series[8]


@pytest.mark.parametrize("sparsity", ["shared", "pointwise"])
@pytest.mark.parametrize("alpha", [1e-7, 0])
def test_few_candidates_under_a_ceiling_take_few_steps(alpha, sparsity):
    """Many more nodes are near the ceiling than there are controls."""
    V = unit_space(20)
    square = squares(V, 4)
    problem = TransientProblem(
        V,
        times=np.linspace(0, 0.3, 13),
        sparsity=sparsity,
        bcs=[],
        control_on=Candidates({f"{i}{j}": square(i, j) for i, j in [(0, 0), (1, 2), (3, 1)]}),
        target=1.0,
        alpha=alpha,
        beta=1e-4,
        bounds=(0, 200),
        state_bounds=(None, 1.02),
    )
    series = dualsparse.solve(problem, petsc_options={"pc_type": "mg"})
    assert 1.0199 < states(series).max() <= 1.02 * (1 + 1e-6)
    assert series.gap < 3e-6 * series.objective
    assert series.iterations < 40


def test_a_wall_converges_where_memory_asks_for_short_restarts(monkeypatch):
    wall = {"alpha": 1e-7, "beta": 1e-5, "bcs": [], "control_on": ufl.ds, "bounds": None}
    options = {"method": "newton", "tol": 1e-4, "petsc_options": {"pc_type": "mg"}}
    roomy = dualsparse.solve(series_problem("Q", 6, **wall), **options)
    monkeypatch.setattr("dualsparse._assembly.series.memory._SPARE_AT_ANY_SIZE", 0)
    tight = dualsparse.solve(series_problem("Q", 6, **wall), **options)
    assert tight.objective == pytest.approx(roomy.objective, rel=1e-6)
    work = [sum(entry.linear_iterations for entry in each.history) for each in (roomy, tight)]
    assert work[1] < 2 * work[0]
