"""The one way into DOLFINx's compiler and assemblers. Call each function on every rank.

DOLFINx mixes collective steps with rank-local ones that can raise. Here the collective ones come
first, so that the rest can run inside `all_or_none`.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, jit, la
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh, MeshTags
from scipy import sparse

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.measures import by_set_of_tags, require_tagged_entities
from dualsparse._dolfinx import interpolation_points, load_form
from dualsparse._parallel import Array, Indices, all_or_none, on_root, require
from dualsparse._petsc.blocks import from_rows

type AnyForm = ufl.Form | list[fem.Form]  # or what `compile_form` has made of one


@contextmanager
def reusing_forms(dofs: Dofs) -> Iterator[None]:
    """In this block, a form or an expression that comes again is not prepared again."""
    dofs.kept.by_key = {}
    try:
        yield
    finally:
        dofs.kept.by_key = None


def _kept[T](dofs: Dofs, key: Hashable, make: Callable[[], T]) -> T:
    if (kept := dofs.kept.by_key) is None:
        return make()
    if key not in kept:
        kept[key] = make()
    return kept[key]


def compile_form(dofs: Dofs, form: AnyForm, name: str) -> list[fem.Form]:
    """Forms that add up to this one."""
    if isinstance(form, list):
        return form

    def compiled() -> list[fem.Form]:
        _create_entities(dofs.V.mesh, form)
        require_tagged_entities(dofs, form, name)
        parts = by_set_of_tags(without_infinities(dofs.V.mesh, form))
        return [_new_form(dofs, part, name) for part in parts]

    return _kept(dofs, form, compiled)


def _new_form(dofs: Dofs, form: ufl.Form, name: str) -> fem.Form:
    mesh = dofs.V.mesh
    if integrals := form.integrals_by_type("interior_facet"):
        require(
            dofs.comm,
            not any(_crosses_ranks_without_ghosts(mesh, integral) for integral in integrals),
            f"{name} integrates over interior facets (dS) that lie between ranks, and the mesh has "
            "no ghost cells there. Create it with ghost_mode=GhostMode.shared_facet, give refine() "
            "a partitioner with that mode, or run on one rank",
        )
    _fill_cache(dofs.comm, form)
    with all_or_none(dofs.comm):
        return load_form(form, mesh)


def empty_matrix(dofs: Dofs, form: ufl.Form, name: str) -> la.MatrixCSR:
    """A matrix with room for the bilinear form, which has one set of tags."""
    (compiled,) = compile_form(dofs, form, name)
    with all_or_none(dofs.comm):  # its only collective step, copying a communicator, comes first
        pattern = fem.create_sparsity_pattern(compiled)
    pattern.finalize()
    return la.matrix_csr(pattern)


def assemble_matrix(dofs: Dofs, matrix: la.MatrixCSR, form: AnyForm, name: str) -> None:
    """Overwrite the matrix. Its owned rows are complete afterwards."""
    compiled = compile_form(dofs, form, name)
    with all_or_none(dofs.comm):
        matrix.set_value(0.0)
        for part in compiled:
            fem.assemble_matrix(matrix, part)
    matrix.scatter_reverse()


def assemble_rectangular(rows: Dofs, columns: Dofs, form: ufl.Form, name: str) -> PETSc.Mat:
    """Between two spaces. DOLFINx's own matrices cannot pair a scalar with a vector."""
    (compiled,) = compile_form(rows, form, name)
    matrix = petsc.create_matrix(compiled)
    try:
        with all_or_none(rows.comm):
            petsc.assemble_matrix(matrix, compiled)
        matrix.assemble()
        entries = sparse.csr_array(matrix.getValuesCSR()[::-1], (rows.owned, columns.count))
    finally:
        matrix.destroy()
    entries.eliminate_zeros()
    return from_rows(rows.comm, entries, columns.owned)


def assemble_load(dofs: Dofs, form: AnyForm, name: str) -> Array:
    """The linear form at the basis function of each owned one."""
    local = np.zeros(dofs.local)
    if isinstance(form, list) or not form.empty():
        compiled = compile_form(dofs, form, name)
        with all_or_none(dofs.comm):
            for part in compiled:
                fem.assemble_vector(local, part)
    return dofs.summed(local)


def local_integral(dofs: Dofs, form: ufl.Form, name: str) -> float:
    """This rank's share of a form without arguments."""
    compiled = compile_form(dofs, form, name)
    with all_or_none(dofs.comm):
        return sum(map(fem.assemble_scalar, compiled))


def compile_expression(dofs: Dofs, expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    key = expression, points.tobytes()
    return _kept(dofs, key, lambda: _new_expression(dofs, expression, points))


def _new_expression(dofs: Dofs, expression: ufl.core.expr.Expr, points: Array) -> fem.Expression:
    expression = without_infinities(dofs.V.mesh, expression)
    _create_entities(dofs.V.mesh, expression)
    _fill_cache(dofs.comm, (expression, points))
    with all_or_none(dofs.comm):
        return fem.Expression(expression, points, comm=MPI.COMM_SELF)


def values_at_corners(dofs: Dofs, expression: ufl.core.expr.Expr, cells: Indices) -> Array:
    """A scalar expression at the nodes of each of the cells, in one flat array."""
    compiled = compile_expression(dofs, expression, interpolation_points(dofs.V))
    with all_or_none(dofs.comm):
        return compiled.eval(dofs.V.mesh, cells).ravel() if cells.size else np.zeros(0)


def without_infinities[T: (ufl.Form, ufl.core.expr.Expr)](mesh: Mesh, source: T) -> T:
    """With Constants for infinity and NaN, which the generated C code cannot spell."""
    numbers = ufl.algorithms.extract_type(source, ufl.classes.FloatValue)
    odd = {x: fem.Constant(mesh, float(x)) for x in numbers if not math.isfinite(x)}
    return ufl.replace(source, odd) if odd else source


def _fill_cache(comm: MPI.Comm, source: Any) -> None:
    """Compile on rank 0. DOLFINx does so too, but some of UFL's errors leave the others waiting."""

    def compile_alone() -> None:
        options = {"scalar_type": default_scalar_type}
        jit.ffcx_jit(MPI.COMM_SELF, source, form_compiler_options=options)

    if comm.size > 1:
        on_root(comm, compile_alone)


def _create_entities(mesh: Mesh, source: ufl.Form | ufl.core.expr.Expr) -> None:
    """Number the parts of cells that DOLFINx would otherwise number, collectively, on first use."""
    topology, top = mesh.topology, mesh.topology.dim
    kinds = {i.integral_type() for i in source.integrals()} if isinstance(source, ufl.Form) else ()
    dimensions = {"exterior_facet": top - 1, "interior_facet": top - 1, "ridge": top - 2}
    for kind, dimension in dimensions.items():
        if kind in kinds:
            topology.create_entities(dimension)
            topology.create_connectivity(dimension, top)
            topology.create_connectivity(top, dimension)
    if "interior_facet" in kinds or any(
        function.function_space.element.needs_dof_transformations
        for function in ufl.algorithms.extract_coefficients(source)
    ):
        topology.create_entity_permutations()


def _crosses_ranks_without_ghosts(mesh: Mesh, integral: ufl.Integral) -> bool:
    """Whether this rank lacks the second cell of one of the integral's facets."""
    topology = mesh.topology
    shared = np.asarray(topology.interprocess_facets())
    cell_counts = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    one_sided = shared[cell_counts[shared] < 2]
    part, tags = integral.subdomain_id(), integral.subdomain_data()
    if part == "everywhere":
        return one_sided.size > 0
    # Data other than tags name both cells of each facet.
    return isinstance(tags, MeshTags) and bool(
        np.isin(one_sided, tags.indices[np.isin(tags.values, part)]).any()
    )
