"""Each fault in a series' arguments is named, on every rank."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reference_cases import cells_where, unit_space

import dualsparse
from dualsparse import Candidates, InputError, LoadCases, Problem, Sensors, TransientProblem

pytestmark = pytest.mark.parallel

V = unit_space(4)
X, T = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
STEADY = {"target": 1.0, "alpha": 1e-3, "beta": 1e-3, "discretization": "lumped"}
TWO = Sensors([(0.3, 0.3), (0.6, 0.6)])
IS_LAST = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1


def held(side):
    nodes = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side))
    return [fem.dirichletbc(0.0, nodes, V)]


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        (r"times must increase, but times\[2\] = 1 follows 1", {"times": [0, 1, 1, 2]}),
        ("times must hold the time of the initial state", {"times": [0]}),
        ("times must be a flat list", {"times": 3.0}),
        ("times contains NaN", {"times": [0, 1, 2, np.nan if IS_LAST else 3]}),
        (
            "target must have one entry for each of the 3 steps",
            {"target": [1.0] * 2},
        ),
        ("but has 4; the first of the times is the start", {"source": np.ones(4)}),
        ("the upper of the bounds must have one entry", {"bounds": (0, [1, 2])}),
        ("state_bounds must have one entry", {"state_bounds": [(0, 1)] * 5}),
        ("bcs must have one entry", {"bcs": [[], []]}),
        ("bcs must fix the same nodes.*step 2", {"bcs": [held(0), held(0), held(1)]}),
        ("tracking_weights must have one entry", {"tracking_weights": [1]}),
        ("tracking_weights must not be negative", {"tracking_weights": [1, -1, 1]}),
        ("tracking_weights must not all be zero", {"tracking_weights": [0, 0, 0]}),
        ("capacity must not be negative, but reaches -0.1", {"capacity": X[0] - 0.1}),
        ("operator is singular", {"capacity": 0.0, "bcs": []}),
        ("initial contains NaN", {"initial": np.inf}),
        ("unknown sparsity 'group'", {"sparsity": "group"}),
        ("discretization='dual' cannot be combined with time", {"discretization": "dual"}),
        ("clock must be a scalar fem.Constant", {"clock": 0.0}),
        ("capacity must be constant in time", {"clock": T, "capacity": 1 + T}),
        (r"in step 1 \(time 2\): bounds are crossed", {"bounds": (0, [1, -1, 1])}),
        (r"in step 2 \(time 3\): target contains NaN", {"target": [0.0, 1.0, np.nan]}),
        ("target must have one row of readings", {"observe_on": TWO, "target": [1.0, 2.0, 3.0]}),
        ("one value for each of the 2 sensors", {"observe_on": TWO, "target": np.ones((3, 4))}),
        ("target has no reading", {"observe_on": TWO, "target": np.ma.masked_all((3, 2))}),
    ],
)
def test_a_bad_argument_in_time(message, changes):
    with pytest.raises(InputError, match=message):
        TransientProblem(V, **STEADY | {"times": [0, 1, 2, 3]} | changes)


def test_a_size_that_cannot_fit_is_refused_with_the_estimate():
    large = unit_space(200)
    with pytest.raises(InputError, match=r"1,000,000 steps on 40,401 nodes need about 24,240.6 GB"):
        TransientProblem(large, times=np.arange(1e6 + 1), **STEADY)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("case 1 differs from case 0 in alpha", {"alpha": 1e-2}),
        ("case 1 differs from case 0 in beta", {"beta": lambda x: 1e-3 * (1 + (x[0] > 0.9))}),
        ("in the control region", {"control_on": cells_where(V, lambda x: x[0] < 0.6)}),
        ("in the control region", {"thickness": 2.0}),
        ("in control_on: the candidates", {"control_on": Candidates({"a": (0.5, 0.5)})}),
        ("case 1 is 'dual'", {"discretization": None}),
    ],
)
def test_load_cases_that_do_not_match(message, changes):
    with pytest.raises(InputError, match=message):
        LoadCases([Problem(V, **STEADY), Problem(V, **STEADY | changes)])


def test_other_faults_in_load_cases():
    one, elsewhere = Problem(V, **STEADY), Problem(unit_space(4), **STEADY)
    moved = [Problem(V, control_on=Candidates({"a": (x, 0.5)}), **STEADY) for x in (0.3, 0.6)]
    for message, arguments in [
        ("another mesh object", ([one, elsewhere],)),
        ("the places of the candidates", (moved,)),
        ("one or more problems", ([],)),
        ("load case 1 must be a Problem", ([one, LoadCases([one])],)),
        ("weights must have one entry for each of the 2 cases", ([one, one], [1])),
        ("weights must not be negative", ([one, one], [2, -1])),
        ("weights must be positive; leave out case 0", ([one, one], [0, 1])),
    ]:
        with pytest.raises(InputError, match=message):
            LoadCases(*arguments)


def test_load_cases_only_borrow_their_problems():
    problem = Problem(V, **STEADY)
    LoadCases([problem]).close()
    assert dualsparse.solve(problem).converged
    cases = LoadCases([problem])
    problem.close()
    with pytest.raises(InputError, match="one of the load cases has been closed"):
        dualsparse.solve(cases)
