"""Dirichlet values and boundary terms on the groups of a mesh that was read."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general_cases import elasticity, mixed
from mesh_checks import integral
from mesh_files import box, msh, save

import dualsparse
from dualsparse import InputError, Problem, TransientProblem

pytestmark = pytest.mark.parallel
# Two squares side by side. "bent" is the left one's bottom and the line between them.
STRIP = b"""NDIME= 2\nNELEM= 2\n9 0 1 4 3\n9 1 2 5 4\nNPOIN= 6\n0 0\n1 0\n2 0\n0 1\n1 1\n2 1
NMARK= 3\nMARKER_TAG= left\nMARKER_ELEMS= 1\n3 0 3\nMARKER_TAG= bottom\nMARKER_ELEMS= 2\n3 0 1
3 1 2\nMARKER_TAG= bent\nMARKER_ELEMS= 2\n3 0 1\n3 1 4\n"""
TIMES = np.array([0, 0.5, 1, 3])
DATA = {"target": 1.0, "alpha": 0, "beta": 1e-3}


@pytest.fixture
def strip(shared_path):
    save(shared_path / "strip.su2", STRIP)
    part = dualsparse.read_mesh(shared_path / "strip.su2")
    return part, fem.functionspace(part.mesh, ("Lagrange", 1)), fem.Constant(part.mesh, 7.0)


def values_at(V, points, **arguments):
    sensors = dualsparse.Sensors([*points, (2, 1)])  # one must be off the fixed walls
    problem = TransientProblem(V, times=TIMES, observe_on=sensors, **DATA, **arguments)
    return dualsparse.evaluate(problem, 0.0).readings.T[:-1]


@pytest.mark.three_ranks
@pytest.mark.parametrize("kind", ["expression", "function"])
def test_a_dirichlet_value_follows_the_clock(strip, kind):
    part, V, t = strip
    height = ufl.SpatialCoordinate(part.mesh)[1]
    value = 20 + 80 * t * height if kind == "expression" else lambda x: 20 + 80 * t.value * x[1]
    bcs = [part.dirichlet(V, value, "left"), part.dirichlet(V, 5.0, "bottom")]
    top, corner = values_at(V, [(0, 1), (0, 0)], clock=t, bcs=bcs)
    assert top == pytest.approx(20 + 80 * TIMES[1:])
    assert corner == pytest.approx(5)  # the later condition holds where they meet
    assert t.value == 7


def test_a_value_that_does_not_read_the_clock_stays_as_it_was_made(strip):
    part, V, t = strip
    each = [[part.dirichlet(V, lambda x: time + 0 * x[0], "left")] for time in TIMES[1:]]  # noqa: B023
    assert values_at(V, [(0, 1)], clock=t, bcs=each)[0] == pytest.approx(TIMES[1:])
    assert values_at(V, [(0, 1)], clock=t, bcs=each[0])[0] == pytest.approx(0.5)


def test_a_masked_dirichlet_value_is_refused_where_it_holds(strip):
    part, V, _ = strip
    Problem(
        V, bcs=[part.dirichlet(V, gappy := lambda x: np.ma.masked_equal(x[0], 2), "left")], **DATA
    )
    with pytest.raises(InputError, match="bcs contains NaN"):
        Problem(V, bcs=[part.dirichlet(V, gappy, "bottom")], **DATA)


def test_a_group_that_is_partly_inside_gives_its_boundary(strip, recwarn):
    part, V, _ = strip
    source = 2 * (ufl.TestFunction(V) * part.ds("bent"))
    pads = dualsparse.Candidates({"bent": part.ds("bent")})
    bcs = [part.dirichlet(V, 0.0, "left")]
    assert Problem(V, source=source, control_on=pads, bcs=bcs, **DATA).sizes == {
        "bent": pytest.approx(1)
    }
    assert not recwarn


def read_box(folder, shape="triangle"):
    save(folder / "box.msh", msh(box(shape)))
    return dualsparse.read_mesh(folder / "box.msh")


def distance(state, exact):
    return np.sqrt(integral(ufl.inner(state - exact, state - exact) * ufl.dx(degree=8)))


@pytest.mark.three_ranks
def test_dS_covers_the_interior_facets_of_groups(strip):
    part = strip[0]
    x = ufl.SpatialCoordinate(part.mesh)
    assert integral(x[0] * part.dS("bent")) == pytest.approx(1)  # its part of the bottom adds 1/2
    assert integral(x[0] * part.dS() + x[0] * part.ds("bent")) == pytest.approx(1.5)
    with pytest.raises(InputError, match=r"'bottom' .* lies on the boundary.* Use ds"):
        part.dS("bent", "bottom")


@pytest.mark.parametrize("shape", ["triangle", "hexahedron"])
def test_a_sheet_inside_the_domain_gives_a_tent(shared_path, shape):
    part = read_box(shared_path, shape)
    V = fem.functionspace(part.mesh, ("Lagrange", 2))
    sheet = dualsparse.Candidates({"sheet": part.dS("cut")})
    problem = Problem(V, control_on=sheet, bcs=[part.dirichlet(V, 0.0, "ends")], **DATA)
    tent = 3 * (1 - abs(ufl.SpatialCoordinate(part.mesh)[0] - 1))
    assert distance(dualsparse.evaluate(problem, {"sheet": 6.0}).state, tent) < 1e-7
    with pytest.raises(InputError, match=r"'cut' .* lies inside the domain.* Use dS"):
        part.ds("cut")
    with pytest.raises(InputError, match=r"no facet group 'cold' \(it is a group of cells\)"):
        part.dS("cold")


# A space, and the parts that get a condition each: the path to one, and its components.
SPACES = {
    "cubic": (lambda m: fem.functionspace(m, ("P", 3)), {(): None}),
    "vector": (lambda m: fem.functionspace(m, ("P", 2, (2,))), {(): [0, 1]}),
    "components": (lambda m: fem.functionspace(m, ("P", 2, (2,))), {(1,): 1, (0,): 0}),
    "mixed": (lambda m: mixed(m, (2, (2,)), (3, ())), {(): [0, 1, 2]}),
    "variables": (lambda m: mixed(m, (2, ()), (3, (2,))), {(0,): 0, (1,): [1, 2]}),
    "nested": (lambda m: mixed(m, (2, (2,)), (2, (2,))), {(1, 1): 3, (0,): [0, 1], (1, 0): 2}),
}


def harmonic(x, t=1.0):
    """The spaces hold these exactly. The third is a bare number on purpose."""
    return [t * (x[0] ** 2 - x[1] ** 2), 1 + t * t * x[0] * x[1], 2.5, x[1] - t * x[0]]


def picked(values, components):
    if isinstance(components, list):
        return [values[k] for k in components]
    return values[components or 0]


def parts_of(V, parts):
    for path, components in parts.items():
        space = V
        for index in path:
            space = space.sub(index)
        yield space, components


def laplace(V):
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    pushed = v[0] if v.ufl_shape else v
    operator = ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx
    return {"operator": operator, "control_via": pushed, **DATA}


def whole(V, values):
    shape = ufl.TestFunction(V).ufl_shape
    return ufl.as_vector(values[: shape[0]]) if shape else values[0]


def as_function(space, components):
    function = fem.Function(space.collapse()[0] if space.component() else space)
    if not space.ufl_element().is_mixed:
        function.interpolate(
            lambda x: np.array(picked(np.broadcast_arrays(*harmonic(x)), components))
        )
    else:
        function.sub(0).interpolate(lambda x: np.array(harmonic(x)[:2]))
        function.sub(1).interpolate(lambda x: np.full(x.shape[1], harmonic(x)[2]))
    return function


@pytest.mark.parametrize("name", SPACES)
def test_every_kind_of_value_on_every_kind_of_space(shared_path, name):
    part, (make, parts) = read_box(shared_path), SPACES[name]
    V, x = make(part.mesh), ufl.SpatialCoordinate(part.mesh)
    numbers = [3.0, -1.0, 2.0, 0.5]

    def state(value, change=lambda value: None):
        values = [(space, value(space, components)) for space, components in parts_of(V, parts)]
        bcs = [part.dirichlet(*each) for each in values]
        for _, each in values:
            change(each)
        return dualsparse.evaluate(Problem(V, bcs=bcs, **laplace(V)), 0.0).state

    def double(value):
        array = value.value if isinstance(value, fem.Constant) else value.x.array
        array *= 2

    def constant(_, components):
        return fem.Constant(part.mesh, np.array(picked(numbers, components)))

    exact = whole(V, harmonic(x))
    assert distance(state(lambda *_: 4), whole(V, [4.0] * 4)) < 1e-7
    assert distance(state(lambda _, c: picked(numbers, c)), whole(V, numbers)) < 1e-7
    assert distance(state(constant, double), 2 * whole(V, numbers)) < 1e-7
    assert distance(state(as_function, double), 2 * exact) < 1e-7
    assert distance(state(lambda _, c: picked(harmonic(x), c)), exact) < 1e-7
    assert distance(state(lambda _, c: lambda x: picked(harmonic(x), c)), exact) < 1e-7


@pytest.mark.parametrize("kind", ["expression", "function"])
@pytest.mark.parametrize("name", SPACES)
def test_values_follow_the_clock_on_every_kind_of_space(shared_path, name, kind):
    part, (make, parts) = read_box(shared_path), SPACES[name]
    V, x, t = make(part.mesh), ufl.SpatialCoordinate(part.mesh), fem.Constant(part.mesh, 7.0)

    def value(components):
        if kind == "expression":
            return picked(harmonic(x, t), components)
        return lambda x: picked(harmonic(x, t.value), components)

    bcs = [part.dirichlet(space, value(components)) for space, components in parts_of(V, parts)]
    # With next to no capacity, each step is steady.
    problem = TransientProblem(V, times=TIMES, clock=t, capacity=1e-12, bcs=bcs, **laplace(V))
    series, time = dualsparse.evaluate(problem, 0.0), fem.Constant(part.mesh, 0.0)
    for k, time.value in enumerate(TIMES[1:]):
        assert distance(series[k].state, whole(V, harmonic(x, time))) < 1e-6


@pytest.mark.three_ranks
def test_a_value_may_be_the_clock_and_no_more(strip):
    part, _, t = strip
    V, time = mixed(part.mesh, (1, ()), (2, (2,)), (1, (2,))), fem.Constant(part.mesh, 0.0)
    values = [(V.sub(0), t), (V.sub(1), (1, 2 * t)), (V.sub(2).sub(0), t * t), (V.sub(2).sub(1), t)]
    bcs = [part.dirichlet(space, value, "left") for space, value in values]
    problem = TransientProblem(V, times=TIMES, clock=t, capacity=1e-12, bcs=bcs, **laplace(V))
    series = dualsparse.evaluate(problem, 0.0)
    for k, time.value in enumerate(TIMES[1:]):
        assert distance(series[k].state, ufl.as_vector([time, 1, 2 * time, time**2, time])) < 1e-6


def test_a_bar_that_is_pulled_along_one_axis_is_free_to_narrow(shared_path):
    part = read_box(shared_path, "tetra")
    V, x = mixed(part.mesh, (1, ()), (2, (3,))), ufl.SpatialCoordinate(part.mesh)
    (T, w), (q, z) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    exact = ufl.as_vector([20, 0.01 * x[0], -0.003 * x[1], -0.003 * x[2]])
    bcs = [
        part.dirichlet(V.sub(0), 20, "inlet"),
        part.dirichlet(V.sub(1), [exact[k] for k in (1, 2, 3)], "inlet"),
        part.dirichlet(V.sub(1).sub(0), 0.02, "outlet"),
    ]
    operator = (ufl.dot(ufl.grad(T), ufl.grad(q)) + elasticity(w, z, 1.0, 0.3)) * ufl.dx
    problem = Problem(V, operator=operator, control_via=q, bcs=bcs, **DATA)
    assert distance(dualsparse.evaluate(problem, 0.0).state, exact) < 1e-6


def test_a_value_of_the_wrong_shape_is_refused(strip):
    part, scalar, t = strip
    V, x = mixed(part.mesh, (1, ()), (2, (2,))), ufl.SpatialCoordinate(part.mesh)
    wrong = [(V.sub(1), (1, 2, 3)), (V.sub(1), t), (V.sub(1), lambda x: x[0]), (V, x), (scalar, x)]
    for space, value in [*wrong, (V.sub(1).sub(0), lambda x: x[:2])]:
        with pytest.raises(InputError, match=r"a Dirichlet value must .*shape"):
            part.dirichlet(space, value, "left")


def test_a_component_that_is_masked_in_a_later_step_is_refused(strip):
    part, _, t = strip
    V = fem.functionspace(part.mesh, ("P", 1, (2,)))
    bcs = [part.dirichlet(V, lambda x: [0, np.ma.masked_equal(x[0] + t.value, 3)], "left")]
    with pytest.raises(InputError, match="bcs contains NaN"):
        TransientProblem(V, times=TIMES, clock=t, bcs=bcs, **laplace(V))
