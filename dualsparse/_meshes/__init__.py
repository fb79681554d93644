"""Meshes from files, with their groups.

Each format's reader gives a `RawMesh`; `distribute` turns that into a DOLFINx mesh.
"""

from dualsparse._meshes.read import read_mesh
from dualsparse._meshes.tagged_mesh import TaggedMesh

__all__ = ["TaggedMesh", "read_mesh"]
