"""Saved solutions on meshes whose nodes have other numbers, as refined ones have on other ranks."""

import tracemalloc
import zlib
from functools import reduce
from operator import xor
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from reference_cases import arguments, unit_space

import dualsparse
from dualsparse import InputError
from dualsparse._files.checksum import crc32_share

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error:.*differs in")]
COMM = MPI.COMM_WORLD
VERSION_1 = Path(__file__).parents[1] / "data" / "version1.dsp"
DATA = {"target": lambda x: np.exp(x[0]) * (1 + x[1]), "alpha": 1e-3, "beta": 1e-3}


def grid(n=8):
    """The points and triangles of the unit square."""
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    first = np.arange(len(points)).reshape(n + 1, -1)[:-1, :-1].reshape(-1, 1)
    return points, np.r_[first + np.array([0, 1, n + 2]), first + np.array([0, n + 1, n + 2])]


def slit_grid():
    """The square cut along x = 1/2, with a second node at each place on the cut."""
    points, cells = grid()
    on_cut = points[:, 0] == 0.5
    twins = np.where(on_cut, len(points) + np.cumsum(on_cut) - 1, np.arange(len(points)))
    right = points[cells, 0].mean(axis=1) > 0.5
    cells[right] = twins[cells[right]]
    return np.r_[points, points[on_cut]], cells


def shuffled_space(points, cells, seed, noise=0.0):
    random = np.random.default_rng(seed)
    order = random.permutation(len(points))
    points = points[order] + random.uniform(-noise, noise, points.shape)
    mine = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(COMM, np.argsort(order)[cells][mine], e=element, x=points[mine])
    return fem.functionspace(domain, ("Lagrange", 1))


def held_at_the_sides(V):
    sides = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.499)
    return dualsparse.Problem(V, bcs=[fem.dirichletbc(0.0, sides, V)], **DATA)


def by_cell(function):
    """The sorted values on each cell, in the order of the cells' places."""
    V = function.function_space
    cells = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
    places = V.tabulate_dof_coordinates()[cells].mean(axis=1) @ [1, np.pi, np.e]
    table = np.column_stack([places, np.sort(function.x.array[cells], axis=1)])
    table = np.concatenate(V.mesh.comm.allgather(table))
    return table[np.argsort(table[:, 0]), 1:]


def refined_problem(comm, **changes):
    domain = unit_space(4, comm=comm).mesh
    for _ in range(2):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return dualsparse.Problem(fem.functionspace(domain, ("Lagrange", 1)), **DATA | changes)


def test_a_checkpoint_on_a_refined_mesh_resumes_on_other_ranks(shared_path):
    options = {"method": "sgs", "max_iterations": 3, "raise_on_failure": False}
    stopped = dualsparse.solve(refined_problem(COMM), checkpoint=shared_path / "a", **options)
    control, optimum = by_cell(stopped.control), dualsparse.solve(refined_problem(COMM)).objective

    fewer = COMM.Split(COMM.rank < 2)  # three ranks become two and one
    problem, copy = refined_problem(fewer), shared_path / f"copy{fewer.size}"
    loaded = dualsparse.load(shared_path / "a", problem)
    assert np.array_equal(by_cell(loaded.control), control)
    loaded.save(copy)
    with pytest.raises(InputError, match=r"differs in: target\."):
        dualsparse.solve(
            problem.replace(target=lambda x: DATA["target"](x[[1, 0]])), checkpoint=copy
        )
    resumed = dualsparse.solve(problem, checkpoint=copy)
    assert resumed.history[:3] == stopped.history
    assert resumed.objective == pytest.approx(optimum)


@pytest.mark.parametrize("make", [grid, slit_grid])
def test_nodes_are_found_by_place_despite_rounding_and_slits(make, shared_path, monkeypatch):
    monkeypatch.setattr("dualsparse._files.matching._SLAB", 3)  # many nodes are then near a face
    saved = dualsparse.solve(held_at_the_sides(shuffled_space(*make(), seed=1)))
    saved.save(shared_path / "a")
    V = shuffled_space(*make(), seed=2)
    problem = held_at_the_sides(V)
    V.mesh.geometry.x[:, :2] += 9e-13
    loaded = dualsparse.load(shared_path / "a", problem)
    assert np.array_equal(by_cell(loaded.state), by_cell(saved.state))


def test_empty_ranks_take_part_in_the_search(shared_path):
    points, cells = grid(1)
    problems = []
    for seed in (1, 2):
        V = shuffled_space(points, cells, seed)
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.1)
        problems.append(dualsparse.Problem(V, bcs=[fem.dirichletbc(0.0, left, V)], **DATA))
    saved = dualsparse.solve(problems[0])
    saved.save(shared_path / "a")
    loaded = dualsparse.load(shared_path / "a", problems[1])
    assert np.array_equal(by_cell(loaded.state), by_cell(saved.state))


def test_a_version_1_file_opens_on_other_numbers():
    V, original = shuffled_space(*grid(), seed=1, noise=1e-16), unit_space(8)
    loaded, expected = (
        dualsparse.load(VERSION_1, dualsparse.Problem(space, **arguments("B", space)))
        for space in (V, original)
    )
    assert np.array_equal(by_cell(loaded.control), by_cell(expected.control))


@pytest.mark.parametrize("difference", ["other cells", "other places"])
def test_a_renumbered_mesh_that_differs_in_one_spot_is_refused(difference):
    points, cells = grid()
    if difference == "other cells":
        cells[[0, 64]] = [0, 1, 9], [1, 9, 10]
    else:
        points[40] += 1e-9
    problem = dualsparse.Problem(shuffled_space(points, cells, seed=1), **DATA)
    with pytest.raises(InputError, match=f"another mesh.*{difference}.*refine.*likely cause"):
        dualsparse.load(VERSION_1, problem)


def test_nodes_that_nothing_tells_apart_are_not_guessed(shared_path):
    points, cells = grid(4)
    twice = np.r_[points, points], np.r_[cells, cells + len(points)]
    first, second = (held_at_the_sides(shuffled_space(*twice, seed)) for seed in (1, 2))
    dualsparse.solve(first).save(shared_path / "a")
    assert dualsparse.load(shared_path / "a", first).converged
    with pytest.raises(InputError, match="cannot be told apart"):
        dualsparse.load(shared_path / "a", second)


@given(st.lists(st.binary(max_size=3000)))
def test_the_shares_of_a_checksum_add_up_to_zlibs(pieces):
    shares = (
        crc32_share(np.frombuffer(piece, np.uint8), sum(map(len, pieces[index + 1 :])))
        for index, piece in enumerate(pieces)
    )
    assert reduce(xor, shares, 0) == zlib.crc32(b"".join(pieces))


def test_ranks_share_the_reading_of_a_one_rank_file(shared_path):
    path, data = shared_path / "a", DATA | {"target": 0.0}
    if COMM.rank == 0:
        dualsparse.solve(dualsparse.Problem(unit_space(80, comm=MPI.COMM_SELF), **data)).save(path)
    problem = dualsparse.Problem(unit_space(80), **data)
    tracemalloc.start()
    dualsparse.load(path, problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * path.stat().st_size / COMM.size

    for position in (-5, -path.stat().st_size // 2, -path.stat().st_size + 9000):
        if COMM.rank == 0:
            content = bytearray(path.read_bytes())
            content[position] ^= 1
            path.with_name("b").write_bytes(content)
        with pytest.raises(InputError, match="fail their checksum"):
            dualsparse.load(path.with_name("b"), problem)
