"""All that differs between DOLFINx 0.9, 0.10 and 0.11, and between the PETScs that come with them.

It asks for features, not for versions.
"""

import ctypes
import inspect
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode, Mesh

_ANY_NUMBER = np.iinfo(np.int32).max  # of cells at a facet; 0.10 does not take None for that


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """For each cell, its rows of `mesh.geometry.x`."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if _lists_cell_types(geometry) else geometry.dofmap


def entity_nodes(mesh: Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The same for some cells or facets, in one flat array."""
    if not entities.size:  # 0.9 would divide by their number
        return np.empty(0, np.int32)
    return dolfinx.mesh.entities_to_geometry(mesh, dim, entities).ravel()


def box_search(
    mesh: Mesh, cells: np.ndarray, padding: float
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """What gives, for points, those of the cells that may hold each, and the offsets into these."""
    if cells.size == 1:  # DOLFINx reads beyond such a tree for a point outside its only box
        return lambda points: (cells.repeat(len(points)), np.arange(len(points) + 1))
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, entities=cells, padding=padding)

    def search(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = dolfinx.geometry.compute_collisions_points(tree, points)
        return found.array, found.offsets

    return search


def coordinate_map(mesh: Mesh) -> fem.CoordinateElement:
    geometry = mesh.geometry
    return geometry.cmaps[0] if _lists_cell_types(geometry) else geometry.cmap


def has_simplices(mesh: Mesh) -> bool:
    return _value(mesh.ufl_cell().is_simplex)


def interpolation_points(V: fem.FunctionSpace) -> np.ndarray:
    return _value(V.element.interpolation_points)


def basis_values(element: Any, points: np.ndarray) -> np.ndarray:
    """Of a scalar Basix element: one row for each reference point."""
    if not len(points):  # on quadrilaterals and hexahedra, Debian's 0.9 would abort
        return np.zeros((0, element.dim))
    return element.tabulate(0, points)[0, :, :, 0]


def element_signature(V: fem.FunctionSpace) -> str:
    return _value(V.element.signature)


def ghosted_mesh(comm: MPI.Comm, cells: np.ndarray, points: np.ndarray, domain: ufl.Mesh) -> Mesh:
    """A mesh with a layer of ghost cells, and no bound on the number of cells at a facet."""
    create = dolfinx.mesh.create_mesh
    unbounded = _accepted(create, max_facet_to_cell_links=_ANY_NUMBER)
    return create(comm, cells, x=points, e=domain, partitioner=cell_partitioner(), **unbounded)


def cell_partitioner() -> Callable[..., Any]:
    """SCOTCH, since ParMETIS, the default of some builds, fails on cells that have no neighbour."""
    method = getattr(dolfinx.graph, "partitioner_scotch", dolfinx.graph.partitioner)()
    create = dolfinx.mesh.create_cell_partitioner
    if inspect.isfunction(create):  # before 0.11 it is compiled, and takes no bound with a method
        return create(method, GhostMode.shared_facet, _ANY_NUMBER)
    return create(method, GhostMode.shared_facet)


def cells_and_sides(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """For each boundary facet, its cell and then its number in that cell, in one flat array."""
    compute = fem.compute_integration_domains
    dimension = _accepted(compute, dim=mesh.topology.dim - 1)
    pairs = compute(fem.IntegralType.exterior_facet, mesh.topology, facets, **dimension)
    return np.asarray(pairs, dtype=np.int32)


def load_form(form: ufl.Form, mesh: Mesh) -> fem.Form:
    """With no collective of the compiler's, which would run on the mesh's communicator."""
    if alone := _accepted(fem.form, jit_comm=MPI.COMM_SELF):
        return fem.form(form, **alone)
    subdomains = {}
    for name in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
        tagged = [i for i in form.integrals_by_type(name) if i.subdomain_id() != "everywhere"]
        kind, ids = getattr(fem.IntegralType, name), sorted({i.subdomain_id() for i in tagged})
        tags = tagged[0].subdomain_data() if tagged else None
        subdomains[kind] = fem.forms.get_integration_domains(kind, tags, ids)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    data = ({x: x for x in terminals} for terminals in (form.coefficients(), form.constants()))
    return fem.create_form(fem.compile_form(MPI.COMM_SELF, form), spaces, mesh, subdomains, *data)


def vector_values(expression: fem.Expression, mesh: Mesh, entities: np.ndarray) -> np.ndarray:
    """Of shape (entities, points, components). An entity is a cell, or a row (cell, side)."""
    is_flat = not hasattr(expression, "value_shape")
    values = expression.eval(mesh, entities.ravel() if is_flat else entities)
    return values.reshape(len(entities), len(expression.X()), -1)


def arity_fault(form: ufl.Form, arguments: list[ufl.Argument]) -> str | None:
    """Why the form is not linear in each of these, if it is not."""
    try:
        ufl.algorithms.check_arities.check_form_arity(form, arguments)
    except ufl.algorithms.check_arities.ArityMismatch as error:
        return str(error).rstrip(".")
    except ValueError:  # the UFL of 0.9 fails as it words this one
        return "it adds terms whose trial and test functions differ"
    return None


def linear_problem(a: ufl.Form, L: ufl.Form, prefix: str, **arguments: Any) -> Any:
    """DOLFINx's own solver, which the tests and the benchmarks compare with."""
    from dolfinx.fem.petsc import LinearProblem

    return LinearProblem(a, L, **arguments, **_accepted(LinearProblem, petsc_options_prefix=prefix))


def option_was_read(name: str) -> bool:
    """Of an option in PETSc's database, named without the dash."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    used = ctypes.c_int()  # an older petsc4py does not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def _lists_cell_types(geometry: Any) -> bool:
    return isinstance(getattr(type(geometry), "dofmaps", None), property)


def _value(attribute: Any) -> Any:
    """Some properties are methods in 0.9."""
    return attribute() if callable(attribute) else attribute


def _accepted(function: Callable[..., Any], **arguments: Any) -> dict[str, Any]:
    """Those of the arguments that this version's function has."""
    known = inspect.signature(function).parameters
    return {name: value for name, value in arguments.items() if name in known}
