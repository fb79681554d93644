"""Meshes from files, with their groups.

A reader in `formats` gives a file's `Content`, `assemble` picks the cells out of it as a `RawMesh`,
and `distribute` turns that into a DOLFINx mesh.
"""

from dualsparse._meshes.read import read_mesh
from dualsparse._meshes.tagged_mesh import TaggedMesh

__all__ = ["TaggedMesh", "read_mesh"]
