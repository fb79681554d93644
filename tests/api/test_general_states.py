"""States of any degree and shape, against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general_cases import arguments, block, elasticity, held, mixed, part, plane
from ufl import div, dot, grad, inner

import dualsparse
from dualsparse import Candidates, Constraint, InputError, Problem, Sensors

pytestmark = pytest.mark.parallel
FREE = {"alpha": 0, "beta": 0}
YOUNG, POISSON = 70e9, 0.33


def norm(error, domain):
    square = fem.assemble_scalar(fem.form(inner(error, error) * ufl.dx(domain, degree=8)))
    return np.sqrt(domain.comm.allreduce(square))


@pytest.mark.parametrize(
    ("degree", "cell"), [(2, mesh.CellType.triangle), (3, mesh.CellType.quadrilateral)]
)
def test_the_optimal_state_converges_at_its_order(degree, cell):
    """The load of the candidate has the state s, so its level is 1 − β/‖s‖² for the target s."""
    errors = []
    for cells in 4, 8:
        V = fem.functionspace(block((1, 1), (cells, cells), cell_type=cell), ("P", degree))
        _, v, x = arguments(V)
        s = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        shape = Candidates({"mode": 2 * ufl.pi**2 * s * v * ufl.dx})
        problem = Problem(V, control_on=shape, target=s, alpha=0, beta=0.05)
        errors.append(norm(dualsparse.solve(problem, tol=1e-10).state - 0.8 * s, V.mesh))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("is_candidate", [False, True])
def test_a_film_between_two_layers(dimension, is_candidate):
    """A flux q at the middle, with both ends at 293 K, makes a peak of q L / (2 (k₁ + k₂))."""
    domain = block((0.02, 0.01, 0.01)[:dimension], (4, 3, 2)[:dimension])
    V = fem.functionspace(domain, ("P", 1))
    y, v, x = arguments(V)
    film = part(domain, "dS", plane(0, 0.01))
    problem = Problem(
        V,
        operator=ufl.conditional(x[0] < 0.01, 0.5, 20) * dot(grad(y), grad(v)) * ufl.dx,
        bcs=[held(V, plane(0, at), 293.0) for at in (0, 0.02)],
        control_on=Candidates({"film": film}) if is_candidate else film,
        observe_on=film,
        target=303.0,
        **FREE,
    )
    (heater,) = dualsparse.solve(problem, tol=1e-8).actuators()
    assert heater.size == pytest.approx(0.01 ** (dimension - 1))
    assert heater.centroid[0] == pytest.approx(0.01)
    assert heater.integral / heater.size == pytest.approx(10 * 2 * 20.5 / 0.02, rel=1e-3)


@pytest.mark.parametrize("path", [{"pc_type": "lu"}, None])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_pressure_on_a_block_on_rollers(degree, path, iterative):
    """Uniaxial stress: the end moves by p L / E, and the sides by ν times the strain."""
    domain = block((0.2, 0.1, 0.1), (6, 3, 3))
    V = fem.functionspace(domain, ("P", degree, (3,)))
    (y, v, x), n = arguments(V), ufl.FacetNormal(domain)
    problem = Problem(
        V,
        operator=elasticity(y, v) * ufl.dx,
        bcs=[held(V.sub(axis), plane(axis, 0)) for axis in range(3)],
        control_on=Candidates({"ram": part(domain, "ds", plane(0, 0.2))}),
        control_via=-dot(v, n),
        observe_on=part(domain, "ds", plane(1, 0.1)),
        observe_via=dot(y, n),
        target=1e-6,
        constraints={"stroke": Constraint(state=v[0].dx(0) / 2e-3 * ufl.dx, lower=-2e-5)},
        **FREE,
    )
    solution = dualsparse.solve(problem, petsc_options=path)
    assert solution.levels["ram"] == pytest.approx(2e-5 * YOUNG, rel=1e-5)
    exact = 2e-5 * ufl.as_vector([-x[0], POISSON * x[1], POISSON * x[2]])
    assert norm(solution.state - exact, domain) < 1e-5 * norm(exact, domain)


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_pump_in_stokes_flow(is_closed, iterative):
    """Poiseuille's flow of water. Round a closed channel, the pressure has a free constant."""
    domain, viscosity = block((0.01, 0.002), (6, 3)), 1e-3
    V = mixed(domain, (2, (2,)), (1, ()))
    y, v, x = arguments(V)
    (w, p), (z, q) = ufl.split(y), ufl.split(v)
    stokes = viscosity * inner(grad(w), grad(z)) - p * div(z) - q * div(w)
    walls = [plane(1, 0), plane(1, 0.002)] + [plane(0, 0), plane(0, 0.01)] * is_closed
    flow = ufl.as_vector([1e3 * x[1] * (0.002 - x[1]), 0])
    problem = Problem(
        V,
        operator=stokes * ufl.dx,
        bcs=[held(V.sub(0), wall) for wall in walls],
        control_on=Candidates({"pump": z[0] * ufl.dx}),
        observe_via=p if is_closed else w,
        target=0.1 + 2 * x[0] if is_closed else flow,
        **FREE,
    )
    solution = dualsparse.solve(problem)
    assert solution.levels["pump"] == pytest.approx(2, rel=1e-5)
    velocity, pressure = ufl.split(solution.state)
    assert norm(velocity - (0.0 if is_closed else 1.0) * flow, domain) < 1e-5 * norm(flow, domain)
    assert norm(pressure - is_closed * (0.1 + 2 * x[0]), domain) < 1e-5 * norm(2 * x[0], domain)


def test_a_charge_on_a_piezoelectric_plate(iterative):
    """Free of stress, with ν = 0: the strain is e D / (e² + E ε). The blocks differ by 10¹⁹."""
    domain, coupling, permittivity = block((0.02, 0.001), (8, 2)), 15.0, 8e-9
    V = mixed(domain, (2, (2,)), (2, ()))
    y, v, _ = arguments(V)
    (w, phi), (z, psi) = ufl.split(y), ufl.split(v)
    piezo = coupling * (phi.dx(1) * z[1].dx(1) + w[1].dx(1) * psi.dx(1))
    form = elasticity(w, z, poisson=0) + piezo - permittivity * dot(grad(phi), grad(psi))
    top = part(domain, "ds", plane(1, 0.001))
    problem = Problem(
        V,
        operator=form * ufl.dx,
        bcs=[held(V.sub(i), plane(1, 0)) for i in range(2)],
        control_on=Candidates({"electrode": top}),
        control_via=psi,
        observe_on=top,
        observe_via=w[1],
        target=1e-8,
        **FREE,
    )
    charge = 1e-5 * (coupling**2 + YOUNG * permittivity) / coupling
    assert dualsparse.solve(problem).levels["electrode"] == pytest.approx(charge, rel=1e-5)


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("is_form", [False, True])
def test_uneven_steps_with_a_wall_that_changes(shape, is_form, each_route):
    """The state t (1 + x₀²) has degree 2 in space and 1 in time, so the scheme is exact."""
    V = fem.functionspace(block((1, 1), (3, 3)), ("P", 2, shape))
    (y, v, x), t = arguments(V), fem.Constant(V.mesh, 0.0)
    ones = ufl.as_vector([1, 1]) if shape else 1
    times, exact = np.array([0, 0.1, 0.4, 0.5, 1.0]), t * (1 + x[0] ** 2) * ones
    problem = dualsparse.TransientProblem(
        V,
        times=times,
        clock=t,
        operator=inner(grad(y), grad(v)) * ufl.dx,
        capacity=3 * inner(y, v) * ufl.dx if is_form else 3.0,
        source=(3 * (1 + x[0] ** 2) - 2 * t) * inner(ones, v) * ufl.dx,
        bcs=[[held(V, plane(0, 0), time)] for time in times[1:]],
        control_on=Candidates({"end": part(V.mesh, "ds", plane(0, 1))}),
        control_via=inner(ones, v),
        target=exact,
        **FREE,
    )
    series = dualsparse.solve(problem, tol=1e-8)
    assert series.levels["end"] == pytest.approx(2 * times[1:], rel=1e-4)
    t.value = 1.0
    assert norm(series[-1].state - exact, V.mesh) < 1e-5


def beam(degree=2, **changes):
    V = fem.functionspace(block((0.4, 0.04), (20, 2)), ("P", degree, (2,)))
    y, v, _ = arguments(V)
    data = {
        "operator": elasticity(y, v) * ufl.dx,
        "bcs": [held(V, plane(0, 0))],
        "control_on": part(V.mesh, "ds", plane(1, 0.04)),
        "control_via": -v[1],
        "target": ufl.as_vector([0, -1e-6]),
        **FREE,
    }
    return Problem(V, **data | {key: make(V, y, v) for key, make in changes.items()})


@pytest.mark.parametrize("gauge", ["strain", "displacement"])
def test_a_load_on_a_beam_is_located_by_its_gauges(gauge):
    points = [(at, 0.003) for at in (0.03, 0.09, 0.17, 0.23, 0.31, 0.37)]
    seen = {
        "observe_on": lambda *_: Sensors(points, sigma=1e-11 if gauge == "strain" else 1e-12),
        "observe_via": lambda V, y, v: y[0].dx(0) if gauge == "strain" else y,
        "target": lambda *_: np.zeros(6 if gauge == "strain" else (6, 2)),
    }
    truth = beam(control_on=lambda *_: Candidates({"load": (0.26, 0.04)}), **seen)
    readings = dualsparse.evaluate(truth, 500.0).readings
    if gauge == "strain":  # in plane strain, by the theory of beams
        modulus, inertia = YOUNG / (1 - POISSON**2), 0.04**3 / 12
        assert readings[1] == pytest.approx(-500 * 0.17 * 0.017 / modulus / inertia, rel=0.02)
    seen["observe_on"] = lambda *_: Sensors(points, sigma=0.01 * np.abs(readings).max())
    location = dualsparse.locate(beam(**seen | {"target": lambda *_: readings}))
    (load,) = location.sources
    assert load.position[:2] == pytest.approx([0.26, 0.04], abs=2e-3)
    assert load.rate == pytest.approx(500, rel=0.02)
    assert load.position_range[0][0] < 0.26 < load.position_range[1][0]
    assert 0 <= location.next_sensor()[0] <= 0.4


def test_a_vector_target_may_be_given_in_any_way():
    def function(V, y, v):
        target = fem.Function(V)
        target.interpolate(as_python)
        return target

    def as_python(x):
        return 1e-6 * np.array([x[1], -(x[0] ** 2)])

    def as_ufl(V, y, v):
        x = ufl.SpatialCoordinate(V.mesh)
        return 1e-6 * ufl.as_vector([x[1], -(x[0] ** 2)])

    exact = 0.5e-12 * (0.4 * 0.04**3 / 3 + 0.04 * 0.4**5 / 5)
    for target in function, as_ufl, lambda *_: as_python:
        found = dualsparse.evaluate(beam(1, target=target), 0.0).objective
        assert found == pytest.approx(exact, rel=0.01 if target is function else 1e-9, abs=0)


def corner(x):
    return np.hypot(x[0], x[1]) < 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bcs": lambda *_: []}, "not held.* 3 ways"),
        ({"bcs": lambda V, y, v: [held(V, corner)]}, "not held.* 1 way"),
        ({"bcs": lambda V, y, v: [held(V.sub(0), plane(0, 0))]}, "not held.* 1 way"),
        ({"control_via": lambda *_: None}, "say what the control pushes"),
        ({"control_via": lambda V, y, v: v}, "control_via must be scalar"),
        ({"control_via": lambda V, y, v: y[0]}, "linear in the test function"),
        ({"control_via": lambda V, y, v: v[0] + 1}, "control_via must be a linear"),
        ({"control_via": lambda *_: "z"}, "control_via must be a UFL expression"),
        ({"observe_via": lambda V, y, v: v[0]}, "linear in the trial function"),
        ({"observe_via": lambda V, y, v: y[0] ** 2}, "observe_via must be a linear"),
        ({"observe_via": lambda V, y, v: y[0]}, "target must be scalar"),
        ({"observe_via": lambda V, y, v: dot(y, ufl.FacetNormal(V.mesh))}, "normal"),
        ({"target": lambda *_: ufl.as_vector([1, 2, 3])}, "target.*shape"),
        ({"state_bounds": lambda *_: (None, 1)}, "state_bounds cannot be combined with a vector"),
        ({"discretization": lambda *_: "dual", "alpha": lambda *_: 1.0}, "lumped"),
        ({"control_on": lambda V, y, v: Candidates({"a": dot(y, v) * ufl.dx})}, "'a'.*linear form"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        beam(1, **changes)
