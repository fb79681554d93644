"""What the mesh tests ask of a mesh that has been read."""

import re

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem

from dualsparse import InputError, read_mesh

COMM = MPI.COMM_WORLD
NO_SEAMS = pytest.mark.filterwarnings("error:Parts of the mesh")


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def midpoints_x(mesh, dim, entities):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, 0]


def assert_groups(m, cold="cold", warm="Wärme zone", inlet="inlet", cut="cut"):
    """On every rank, ghosts included, a group is exactly what lies in its place."""
    dim = m.mesh.topology.dim
    assert m.mesh.geometry.dim == dim
    x = midpoints_x(m.mesh, dim, m.cells())
    np.testing.assert_array_equal(m.cells(cold), np.flatnonzero(x < 1))
    np.testing.assert_array_equal(m.cells(warm), np.flatnonzero(x > 1))
    facets = m.mesh.topology.index_map(dim - 1)
    x = midpoints_x(m.mesh, dim - 1, np.arange(facets.size_local + facets.num_ghosts, dtype="i"))
    np.testing.assert_array_equal(m.facets(inlet), np.flatnonzero(np.isclose(x, 0)))
    np.testing.assert_array_equal(m.facets(cut), np.flatnonzero(np.isclose(x, 1)))


def count(m, dim):
    return m.mesh.topology.index_map(dim).size_global


def middles(m, dim, group):
    """The midpoints of a group's cells or facets on all ranks, in order."""
    entities = m.cells(group) if dim == m.mesh.topology.dim else m.facets(group)
    m.mesh.topology.create_connectivity(dim, m.mesh.topology.dim)
    return _distinct(m, dolfinx.mesh.compute_midpoints(m.mesh, dim, entities))


def points(m):
    return _distinct(m, m.mesh.geometry.x)


def _distinct(m, x):
    everywhere = np.vstack(COMM.allgather(x))[:, : m.mesh.geometry.dim]
    return sorted(set(map(tuple, everywhere.round(9).tolist())))


def assert_refused(path, cause):
    with pytest.raises(InputError, match=f"{re.escape(str(path))}'.*({cause})"):
        read_mesh(path)
