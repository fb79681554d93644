"""Files of states whose unknowns are not the mesh's nodes."""

import json
from pathlib import Path

from mpi4py import MPI

import general_cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from general_cases import OPTIMA, arguments, block
from random_physics import Physics

import dualsparse
from dualsparse import InputError

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
VERSION_4 = Path(__file__).parents[1] / "data" / "version4_mixed.dsp"


def assert_alike(first, second):
    for name in "control", "state", "adjoint":
        np.testing.assert_array_equal(getattr(first, name).x.array, getattr(second, name).x.array)


def moments(state):
    """They tell whether each component has its values at the right places."""
    x = ufl.SpatialCoordinate(state.function_space.mesh)
    weight = ufl.sin(40 * x[0]) * ufl.cos(200 * x[1])
    components = list(state) if state.ufl_shape else [state]
    own = [fem.assemble_scalar(fem.form(weight * each * ufl.dx(degree=4))) for each in components]
    return state.function_space.mesh.comm.allreduce(np.array(own))


@pytest.mark.three_ranks
@pytest.mark.parametrize("name", ["electrodes", "patches", "thermal_lens"])
def test_a_file_loads_on_another_number_of_ranks(name, shared_path):
    path = shared_path / "run.dsp"
    with general_cases.problem(name) as problem:
        solution = dualsparse.solve(problem)
        solution.save(path)
        assert_alike(dualsparse.load(path, problem), solution)
    with general_cases.problem(name, MPI.COMM_SELF) as alone:
        loaded = dualsparse.load(path, alone)
        assert dualsparse.solve(alone, start=loaded).iterations <= 2
    assert moments(loaded.state) == pytest.approx(moments(solution.state), rel=1e-9, abs=0)
    assert loaded.levels == solution.levels


def test_the_released_version_4_loads():
    with general_cases.problem("thermal_lens") as problem:
        loaded = dualsparse.load(VERSION_4, problem)
        again = dualsparse.evaluate(problem, loaded.control)
    assert loaded.objective == pytest.approx(OPTIMA["thermal_lens"][0], rel=1e-6, abs=0)
    assert moments(loaded.state) == pytest.approx(moments(again.state), rel=1e-6, abs=0)


@pytest.mark.parametrize("series", ["", "time", "cases"])
def test_a_checkpoint_goes_on_to_the_optimum(series, shared_path, many_controls):
    physics = Physics(4, "mixed", 2, "top", "half", series, False, False, False, not series, 0.0)
    path = shared_path / "run.dsp"
    with physics.problem() as problem:
        cut = dualsparse.solve(problem, max_iterations=1, checkpoint=path, raise_on_failure=False)
        loaded = dualsparse.load(path, problem)
        assert_alike(*((cut[-1], loaded[-1]) if series else (cut, loaded)))
    with physics.problem() as problem:
        solution = dualsparse.solve(problem, tol=1e-7, checkpoint=path)
    assert not cut.converged
    assert solution.history[:1] == cut.history
    assert solution.objective == pytest.approx(physics.optimum(), rel=1e-6)


def test_a_file_of_another_degree_is_refused(shared_path):
    domain = block((1, 1), (4, 4))
    problems = [
        dualsparse.Problem(fem.functionspace(domain, ("P", k)), target=1.0, alpha=1e-3, beta=0)
        for k in (1, 2)
    ]
    for saved, other in problems, problems[::-1]:
        dualsparse.solve(saved).save(shared_path / "run.dsp")
        with pytest.raises(InputError, match="holds a state with the variables"):
            dualsparse.load(shared_path / "run.dsp", other)


def test_damage_to_the_second_table_is_found(shared_path):
    content, path = bytearray(VERSION_4.read_bytes()), shared_path / "run.dsp"
    content[-5] ^= 1
    if not COMM.rank:
        path.write_bytes(content)
    COMM.Barrier()
    with pytest.raises(InputError, match="damaged"):
        dualsparse.load(path, general_cases.problem("thermal_lens"))


def test_the_second_table_can_be_read_without_dolfinx(shared_path):
    V = fem.functionspace(block((1, 1), (3, 3)), ("P", 2))
    x = arguments(V)[2]
    problem = dualsparse.Problem(V, target=x[0], alpha=1e-3, beta=0)
    solution = dualsparse.solve(problem)
    solution.save(shared_path / "run.dsp")
    content = (shared_path / "run.dsp").read_bytes()
    state = json.loads(content[24 : 24 + int.from_bytes(content[16:20], "little")])["state"]
    row = np.dtype([("id", "<i8")] + [(name, "<f8") for name in state["columns"]])
    rows = np.frombuffer(content[-49 * row.itemsize :], row)
    own = solution.state.x.array[: V.dofmap.index_map.size_local]
    np.testing.assert_array_equal(np.sort(rows["state"]), np.sort(np.hstack(COMM.allgather(own))))
