"""Groups of facets from a second file, and groups that survive `save`."""

import errno

import h5py
import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from mesh_checks import COMM, NO_SEAMS, assert_groups, assert_refused, integral, middles, points
from mesh_files import Entity, Model, as_meshio, bent, box, msh, save, without_overlaps

from dualsparse import InputError, read_mesh
from dualsparse._dolfinx import cell_nodes

pytestmark = NO_SEAMS
SHAPES = ["triangle", "quad", "tetra", "hexahedron"]


def pair(folder, shape="triangle", change=lambda x, facets: (x, facets)):
    """The two files that meshio users write. The first point belongs to no cell."""
    whole = as_meshio(box(shape))
    x = np.vstack([[9, 9, 0], whole.points])
    (facets, cells), (facet_tags, cell_tags) = whole.cells, whole.cell_data["region"]
    mesh = meshio.Mesh(x, [(cells.type, cells.data + 1)], cell_data={"tags": [cell_tags]})
    x, nodes = change(x, facets.data + 1)
    tags = meshio.Mesh(x, [(facets.type, nodes)], cell_data={"tags": [facet_tags]})
    return save(folder / "mesh.xdmf", mesh), save(folder / "facets.xdmf", tags)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_usual_pair(shared_path, shape):
    mesh, facets = pair(shared_path, shape)
    assert_groups(read_mesh(mesh, facets=facets), 1, 2, 1, 5)
    assert_refused(facets, r"read_mesh\(that, facets=this\)")


@pytest.mark.parallel
def test_a_facet_file_with_its_own_numbering_and_precision(shared_path):
    def reversed_and_rounded(x, nodes):
        return x[::-1] + 1e-7, len(x) - 1 - nodes

    mesh, facets = pair(shared_path, "tetra", reversed_and_rounded)
    read_mesh(mesh).save(shared_path / "sliced.xdmf")
    for path in (mesh, shared_path / "sliced.xdmf"):
        assert_groups(read_mesh(path, facets=str(facets)), 1, 2, 1, 5)


def test_tags_that_dolfinx_wrote_without_their_mesh(shared_path):
    m = read_mesh(save(shared_path / "a.msh", msh(without_overlaps(box()))))
    with XDMFFile(COMM, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(m.mesh)
        file.write_meshtags(m.dx().subdomain_data(), m.mesh.geometry)
    with XDMFFile(COMM, shared_path / "facets.xdmf", "w") as file:
        file.write_meshtags(m.ds().subdomain_data(), m.mesh.geometry)
    assert_groups(
        read_mesh(shared_path / "mesh.xdmf", facets=shared_path / "facets.xdmf"), 1, 2, 1, 5
    )
    assert_refused(shared_path / "facets.xdmf", "facets=")


def test_a_facet_on_a_crack_stays_on_its_side(shared_path):
    x = np.array([(9, 9), (0, 0), (3, 0), (0, 3), (3, 0), (0, 3), (3, 3)], dtype=float)
    mesh = save(shared_path / "a.xdmf", meshio.Mesh(x, [("triangle", [[1, 2, 3], [4, 5, 6]])]))

    def facets(x, nodes):
        return save(shared_path / "b.xdmf", meshio.Mesh(x, [("line", [nodes])], {}, {"f": [[1]]}))

    for nodes, corner in (([2, 3], 0), ([4, 5], 3)):
        with pytest.warns(UserWarning, match="without sharing nodes"):
            m = read_mesh(mesh, facets=facets(x, nodes))
        cells = [m.mesh.topology.connectivity(1, 2).links(facet) for facet in m.facets(1)]
        (vertices,) = m.mesh.geometry.x[cell_nodes(m.mesh)[np.concatenate(cells)]]
        assert [corner, corner, 0] in vertices.tolist()
    with pytest.raises(InputError, match="cannot be told apart"):
        read_mesh(mesh, facets=facets(x[2:4], [0, 1]))


def test_wrong_facet_files_are_explained(shared_path):
    mesh, facets = pair(shared_path, change=lambda x, nodes: (x + 0.1, nodes))
    for path, cause in [
        (facets, "not those of the mesh"),
        (mesh, "no lines with integer tags"),
        (shared_path / "gone.xdmf", "no such file"),
    ]:
        with pytest.raises(InputError, match=f"the facets '.*{path.name}'.*{cause}"):
            read_mesh(mesh, facets=path)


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
def test_a_failed_save_leaves_the_old_files(shared_path, monkeypatch):
    m = read_mesh(save(shared_path / "a.msh", msh(box())))
    m.save(shared_path / "a.xdmf")
    with pytest.raises(InputError, match=r"must end in \.xdmf"):
        m.save(shared_path / "a.msh")

    def full_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(h5py.Dataset, "__setitem__", full_disk)
    with pytest.raises(InputError, match=r"cannot write.*No space left"):
        m.save(shared_path / "a.xdmf")
    assert_groups(read_mesh(shared_path / "a.xdmf"))
    assert sorted(file.name for file in shared_path.iterdir()) == ["a.h5", "a.msh", "a.xdmf"]
