"""Gmsh's triangles and tetrahedra of one width. Each mesh is made once, and kept in results/."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from harness import RESULTS

type Geometry = Callable[[Any], object]  # it adds its shapes to `gmsh.model.occ`

_SIMPLICES = {2: ("triangle", 2), 3: ("tetrahedron", 4)}  # with Gmsh's number for each
_HXT = 10


def meshed(geometry: Geometry, width: float, comm: MPI.Comm) -> mesh.Mesh:
    """Shapes that touch or overlap are joined, and the mesh follows their borders."""
    key = hashlib.sha256(f"{inspect.getsource(geometry)}{width}".encode()).hexdigest()[:12]
    file = RESULTS / "meshes" / f"{geometry.__name__.strip('_')}-{key}.npz"
    if comm.rank == 0 and not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, *_generate(geometry, width))
    comm.Barrier()
    with np.load(file) as arrays:
        x, cells = (array if comm.rank == 0 else array[:0] for array in arrays.values())
    dimension = x.shape[1]
    element = basix.ufl.element("Lagrange", _SIMPLICES[dimension][0], 1, shape=(dimension,))
    domain = mesh.create_mesh(comm, cells=cells, x=x, e=ufl.Mesh(element))
    domain.topology.create_connectivity(dimension - 1, dimension)  # any wall needs the facets
    return domain


def _generate(geometry: Geometry, width: float) -> tuple[np.ndarray, np.ndarray]:
    import gmsh  # `make peers` installs it

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geometry(gmsh.model.occ)
    gmsh.model.occ.removeAllDuplicates()
    gmsh.model.occ.synchronize()
    for option, value in {"MeshSizeMin": width, "MeshSizeMax": width, "Algorithm3D": _HXT}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    dimension = gmsh.model.getDimension()
    gmsh.model.mesh.generate(dimension)
    tags, places, _ = gmsh.model.mesh.getNodes()
    corners = gmsh.model.mesh.getElementsByType(_SIMPLICES[dimension][1])[1]
    gmsh.finalize()
    used, cells = np.unique(corners, return_inverse=True)
    x = places.reshape(-1, 3)[np.argsort(tags)[np.searchsorted(np.sort(tags), used)]]
    return x[:, :dimension].copy(), cells.reshape(-1, dimension + 1)
