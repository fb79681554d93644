"""A saved mesh keeps its groups, and a save that fails harms nothing."""

import gc
import re
import resource

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from launch import run
from mesh_checks import COMM, NO_SEAMS, assert_groups, integral, middles, points
from mesh_files import Entity, Model, bent, box, msh, save

from dualsparse import InputError, read_mesh

pytestmark = NO_SEAMS
SHAPES = ["triangle", "quad", "tetra", "hexahedron"]


@pytest.mark.parametrize(
    "shape", [*SHAPES[:-1], pytest.param(SHAPES[-1], marks=pytest.mark.parallel)]
)
def test_save_keeps_overlapping_groups_with_names_and_numbers(shared_path, shape):
    path = shared_path / "new folder" / "box.xdmf"
    first = read_mesh(save(shared_path / "a.msh", msh(box(shape))))
    first.save(path)
    read_mesh(path).save(str(path))
    m = read_mesh(path)
    assert_groups(m)
    assert_groups(m, 1, 2, 1, 5)
    np.testing.assert_array_equal(m.cells("both"), m.cells())
    np.testing.assert_array_equal(m.facets("ends"), m.facets("inlet", "outlet"))
    assert repr(m).partition(":")[2] == repr(first).partition(":")[2]
    assert sorted(file.name for file in path.parent.iterdir()) == ["box.h5", "box.xdmf"]


@pytest.mark.parametrize("shape", SHAPES)
def test_dolfinx_reads_a_saved_curved_mesh_and_its_tags(shared_path, shape):
    first = read_mesh(save(shared_path / "a.msh", msh(bent(shape))))
    first.save(shared_path / "a.xdmf")
    m, dim = read_mesh(shared_path / "a.xdmf"), first.mesh.topology.dim
    assert integral(1 * m.dx()) == pytest.approx(15 / 8)
    assert middles(m, dim - 1, "outlet") == middles(first, dim - 1, "outlet")
    with XDMFFile(COMM, shared_path / "a.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(dim - 1, dim)
        tags = [file.read_meshtags(mesh, name) for name in ("cell_tags", "facet_tags")]
    assert len(tags[0].find(2)) == len(first.cells(2))
    assert len(tags[1].find(4)) == len(first.facets(4))


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_save_with_empty_ranks_and_a_group_that_cannot_be_used(shared_path):
    entities = [Entity(2, 2, np.array([[0, 1, 2]]), []), Entity(1, 1, np.array([[1, 2]]), [8, 9])]
    entities.append(Entity(1, 1, np.array([[2, 3]]), [9]))
    model = Model(np.array([[0.0, 0, 0], [3, 0, 0], [0, 4, 0], [9, 9, 0]]), entities, {})
    read_mesh(save(shared_path / "a.msh", msh(model))).save(shared_path / "a.xdmf")
    m = read_mesh(shared_path / "a.xdmf")
    assert (points(m), middles(m, 1, 8)) == ([(0, 0), (0, 4), (3, 0)], [(1.5, 2)])
    with pytest.raises(InputError, match="not facets of the mesh"):
        m.facets(9)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.9999])
def test_a_full_disk_leaves_the_old_files(shared_path, share):
    path = shared_path / "a.xdmf"
    m = read_mesh(save(shared_path / "a.msh", msh(box(n=12))))
    m.save(path)
    before = {file.name: file.read_bytes() for file in shared_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(before["a.h5"])), limits[1]))
    try:
        with pytest.raises(InputError, match=f"cannot write {re.escape(str(path))}: .*too large"):
            m.save(path)
        gc.collect()  # HDF5 would crash here, on a file that it could not close
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    COMM.Barrier()
    assert {file.name: file.read_bytes() for file in shared_path.iterdir()} == before


@pytest.mark.parametrize(
    "stem", [" a", "\ta", "\u3000ä ", "50%d", "a&b <c>", "'a\"", "a.b", "#[*]?", "a\\b", "a\nb"]
)
def test_odd_names_of_files_and_groups(shared_path, stem):
    model = box()
    model.names[2, 2] = name = f" {stem} $x ".replace("\n", "")
    read_mesh(save(shared_path / f"{stem}.msh", msh(model))).save(shared_path / f"{stem}.xdmf")
    assert_groups(read_mesh(shared_path / f"{stem}.xdmf"), warm=name)


def test_dolfinx_files_whose_name_begins_with_a_blank(shared_path):
    with XDMFFile(COMM, shared_path / " a.xdmf", "w") as file:
        file.write_mesh(read_mesh(save(shared_path / "a.msh", msh(box()))).mesh)
    assert integral(1 * read_mesh(shared_path / " a.xdmf").dx()) == pytest.approx(2)


def test_a_tilde_is_the_home_folder_in_both_directions(shared_path, monkeypatch):
    monkeypatch.setenv("HOME", str(shared_path))
    monkeypatch.chdir(shared_path)
    save(shared_path / "~old.msh", msh(box()))
    read_mesh("~old.msh").save("~/a.xdmf")
    assert_groups(read_mesh("~/a.xdmf"))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "cause"),
    [("b.msh", r"must end in \.xdmf"), ("a:b.xdmf", "a colon"), ("a\rb.xdmf", r"with '\\r'")],
)
def test_names_that_xdmf_cannot_have(shared_path, name, cause):
    m = read_mesh(save(shared_path / "a.msh", msh(box())))
    with pytest.raises(InputError, match=cause):
        m.save(shared_path / name)


WITH_NUMBA = """
import ctypes, sys, dualsparse
try:
    from dolfinx.fem.petsc import get_petsc_lib
except ImportError:  # 0.9
    from dolfinx.utils import get_petsc_lib

sys.modules.setdefault("numba", sys)
ctypes.CDLL(get_petsc_lib(), ctypes.RTLD_GLOBAL)  # as DOLFINx does where it finds Numba
dualsparse.read_mesh(sys.argv[1]).save(sys.argv[2])
"""


@pytest.mark.launches
def test_meshes_are_saved_where_numba_is_installed(tmp_path):
    run(1, "-c", WITH_NUMBA, save(tmp_path / "a.msh", msh(box())), tmp_path / "a.xdmf")
    assert_groups(read_mesh(tmp_path / "a.xdmf"))
