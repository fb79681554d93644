"""Regions of cells or facets, and integrals of fields over them."""

from collections.abc import Callable, Iterator
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from scipy import sparse
from ufl.classes import Expr, Restricted

from dualsparse._assembly.dofs import Dofs
from dualsparse._assembly.fields import (
    Field,
    call,
    check_field,
    coefficients,
    has_part,
    is_callable,
    may_jump,
    nodal_values,
)
from dualsparse._assembly.forms import assemble_load, compile_expression, local_integral
from dualsparse._assembly.matrices import Assembler, times
from dualsparse._assembly.measures import EntityFinder, checked_parts, owned_side
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.quadrature import Batch, batches
from dualsparse._assembly.thickness import degree_of, weighted
from dualsparse._dolfinx import cells_and_sides, has_simplices
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, all_or_none, global_sum, require
from dualsparse._petsc.matrix import Matrix

_CALLABLE_DEGREE = {1: 7, 2: 6, 3: 5}  # by dimension; rules with few points for their degree
# UFL's estimate for a product of sines asks for thousands of points. On tetrahedra, the rules of
# degree 7 and 8 have negative weights.
_HIGHEST_ESTIMATED_DEGREE = {1: 8, 2: 8, 3: 6}
_ROUNDING = 1e-10  # by which the cells at a node may differ in a continuous thickness


class Region:
    """The cells or facets of a UFL measure. Any thickness weights its integrals."""

    def __init__(
        self, nodes: Nodes, measure: Any, name: str, thickness: fem.Function | None = None
    ) -> None:
        self.nodes, self.name, self._thickness = nodes, name, thickness
        mesh = nodes.V.mesh
        with all_or_none(nodes.comm):
            parts = checked_parts(nodes.V, ufl.dx if measure is None else measure, name)
        kind = parts[0].integral_type()
        self.of_cells, self.is_interior = kind == "cell", kind == "interior_facet"
        self.dimension = mesh.topology.dim - (not self.of_cells)
        self._least_degree = max(part.metadata().get("quadrature_degree", 0) for part in parts)

        self.entities, self.is_domain = self._entities(parts)  # in increasing order
        self.cells, self.facets = self.entities, None
        if not self.of_cells:
            with all_or_none(nodes.comm):
                pairs = (owned_side if self.is_interior else cells_and_sides)(mesh, self.entities)
            self.cells, self.facets = pairs[0::2].copy(), pairs[1::2].copy()
            if thickness is not None:
                self._drop_facets_without_area()
        if self.is_interior and thickness is not None:
            self._require_one_thickness(thickness)

    def _entities(self, parts: list[ufl.Measure]) -> tuple[Indices, bool]:
        """The owned cells or facets, and whether they are all the cells of the mesh."""
        topology = self.nodes.V.mesh.topology
        finder = EntityFinder(self.nodes, parts[0].integral_type())
        (chosen,) = finder.covered([(self.name, parts)])
        if not self.of_cells:
            topology.create_connectivity(topology.dim, topology.dim - 1)
        left_out = global_sum(self.nodes.comm, finder.all.size - chosen.size)[0]
        return chosen, self.of_cells and not left_out

    def _drop_facets_without_area(self) -> None:
        """Such as those on an axis, where a control would have neither cost nor effect."""
        assert self.facets is not None
        kept = self.basis_integrals().sum(axis=1) > 0
        if not global_sum(self.nodes.comm, kept.sum())[0]:
            raise InputError(f"{self.name} has no size: the thickness is zero there")
        self.entities, self.cells = self.entities[kept], self.cells[kept]
        self.facets = self.facets[kept]

    def _require_one_thickness(self, thickness: fem.Function) -> None:
        most, least = (
            nodal_values(self.nodes, thickness, "thickness", self.around, sign)[self.touched]
            for sign in (1, -1)
        )
        fault = (
            f"{self.name} on interior facets cannot be combined with a thickness that jumps there"
        )
        require(self.nodes.comm, np.allclose(most, least, rtol=_ROUNDING, atol=0), fault)

    def integral(
        self,
        first: Expr | None,
        second: Expr,
        degree: int | None = None,
        part: Indices | None = None,
    ) -> ufl.Form:
        """Of the product, over the region or that `part` of its entities.

        Between two cells, a factor that may jump counts by its mean unless it names a side.
        """
        mesh, chosen = self.nodes.V.mesh, slice(None) if part is None else part
        factors = [x for x in (first, second) if x is not None]
        kind, thickness = "cell" if self.of_cells else "exterior_facet", self._thickness
        entities = self.cells[chosen]
        if self.facets is not None:  # from one side, interior facets need no ghost cells
            entities = np.column_stack([entities, self.facets[chosen]]).ravel()
        # One tag for every region, so that one compiled form serves them all.
        tags: Any = [(1, entities)]
        if self.is_interior and any(map(may_jump, factors)):
            kind, tags = "interior_facet", meshtags(mesh, self.dimension, self.entities[chosen], 1)
            factors = [x if has_part(x, Restricted) else ufl.avg(x) for x in factors]
            thickness = None if thickness is None else thickness("+")
        where = (
            {} if self.is_domain and part is None else {"subdomain_id": 1, "subdomain_data": tags}
        )
        rule = {} if degree is None else {"quadrature_degree": degree}
        integrand = times(*factors) if len(factors) > 1 else factors[0]
        return weighted(integrand, thickness) * ufl.Measure(kind, mesh, metadata=rule, **where)

    def _batches(self, degree: int) -> Iterator[Batch]:
        degree += degree_of(self._thickness)
        return batches(self.nodes.V, self.cells, self.facets, degree, self._thickness)

    def basis_integrals(self) -> sparse.csr_array:
        """∫φ, with one row a cell or facet and one column a local node."""
        corners = self.corners
        values = np.zeros(corners.shape)
        with all_or_none(self.nodes.comm):
            for batch in self._batches(2 + self._jacobian_degree):
                values[batch.entities] = batch.weights @ batch.basis
        entries = values.ravel(), corners.ravel(), np.arange(len(corners) + 1) * corners.shape[1]
        return sparse.csr_array(entries, shape=(len(corners), self.nodes.local))

    @property
    def corners(self) -> Indices:
        """The nodes of each cell or facet."""
        corners = self.nodes.V.dofmap.list[self.cells]
        if self.facets is None:
            return corners
        on_facet = np.array(basix.topology(self.nodes.V.mesh.basix_cell())[self.dimension])
        return np.take_along_axis(corners, on_facet[self.facets], axis=1)

    @cached_property
    def touched(self) -> Mask:
        """The owned nodes of the region."""
        if self.is_domain:
            return np.ones(self.nodes.owned, dtype=bool)
        local = np.zeros(self.nodes.local)
        local[self.corners] = 1
        return self.nodes.summed(local) > 0

    @cached_property
    def around(self) -> Indices:
        """The owned cells from which a field gets its values on the region: on either side."""
        if not self.is_interior:
            return self.cells
        nodes = self.nodes
        touched = nodes.with_ghosts(self.touched.astype(float))
        return nodes.cells[touched[nodes.V.dofmap.list[nodes.cells]].any(axis=1)]

    @cached_property
    def indicator(self) -> fem.Function:
        """One on the region's cells, and zero on the others."""
        indicator = fem.Function(fem.functionspace(self.nodes.V.mesh, ("DG", 0)))
        indicator.x.array[indicator.function_space.dofmap.list[self.cells]] = 1
        indicator.x.scatter_forward()
        return indicator

    def mass(self, assembler: Assembler) -> Matrix:
        y, v = ufl.TrialFunction(self.nodes.V), ufl.TestFunction(self.nodes.V)
        return assembler.matrix(self.integral(y, v), "the mesh")

    def volumes(self) -> Array:
        """The row sums of the mass matrix, by its own quadrature rule."""
        self._carrier.x.array[:] = 1.0
        form = self.integral(self._carrier, ufl.TestFunction(self.nodes.V))
        return assemble_load(self.nodes, form, "the mesh")

    def load(self, field: Field, name: str, mass: Matrix | None = None) -> tuple[Array, float]:
        """∫ field φ for each owned node, and ∫ field². This region's mass saves an assembly."""
        nodes, test = self.nodes, ufl.TestFunction(self.nodes.V)
        with all_or_none(nodes.comm):
            check_field(nodes.V, field, name)
            values = coefficients(nodes, field)
        with np.errstate(invalid="ignore"):
            if is_callable(field):
                load, square = self._integrate_callable(field, name)
            elif values is not None and mass is not None:
                load = mass @ values
                square = float(values @ load)
            elif values is not None:
                self._carrier.x.array[:] = nodes.with_ghosts(values)
                load, square = self.integrate(nodes, self._carrier, test, name)
            else:
                load, square = self.integrate(nodes, field, test, name)
        square = float(global_sum(nodes.comm, square)[0])
        if not np.isfinite(square):
            raise InputError(f"{name} contains NaN or infinity")
        return load, square

    def weighted_loads(
        self, field: Field, name: str, weight: Field, weight_name: str
    ) -> tuple[Array, Array]:
        """∫ weight field φ and ∫ weight φ over a region of cells, by one rule."""
        nodes, degree = self.nodes, _CALLABLE_DEGREE[self.dimension]
        points, _ = basix.make_quadrature(
            nodes.V.mesh.basix_cell(), degree + degree_of(self._thickness)
        )
        values, weights = (
            self._sampler(*each, points) for each in ((field, name), (weight, weight_name))
        )
        local = np.zeros((2, nodes.local))
        with all_or_none(nodes.comm):
            for batch in self._batches(degree):
                plain = weights(batch) * batch.weights
                for load, terms in zip(local, (plain * values(batch), plain), strict=True):
                    np.add.at(load, batch.nodes.ravel(), (terms @ batch.basis).ravel())
        return nodes.summed(local[0]), nodes.summed(local[1])

    def _sampler(self, field: Field, name: str, points: Array) -> Callable[[Batch], Array | float]:
        """What gives the field at a batch's points, which are these in the reference cell."""
        if is_callable(field):
            return lambda batch: _called(field, batch, name)
        if isinstance(field, Real | fem.Constant | ufl.classes.ScalarValue):
            return lambda _: float(field)
        compiled, mesh = compile_expression(self.nodes, field, points), self.nodes.V.mesh
        return lambda batch: compiled.eval(mesh, self.cells[batch.entities]).reshape(
            -1, len(points)
        )

    @cached_property
    def _carrier(self) -> fem.Function:
        """One function for all nodal values, so that they make the same form."""
        return self.nodes.local_function(np.zeros(self.nodes.local), "field")

    def integrate(
        self, dofs: Dofs, field: Expr, test: Expr, name: str, degree: int | None = None
    ) -> tuple[Array, float]:
        """∫ field · test for each owned unknown, and this rank's share of ∫ field²."""
        if degree is None:
            of_field, of_test = map(ufl.algorithms.estimate_total_polynomial_degree, (field, test))
            degree = 2 * max(of_field, of_test) + self._jacobian_degree + degree_of(self._thickness)
            highest = max(_HIGHEST_ESTIMATED_DEGREE[self.dimension], 2 * of_test)
            degree = max(min(degree + degree % 2, highest), self._least_degree)
        # With one rule for both integrals, the misfit that they add up to cannot be negative.
        load = assemble_load(dofs, self.integral(field, test, degree), name)
        return load, local_integral(dofs, self.integral(field, field, degree), name)

    def _integrate_callable(self, field: Field, name: str) -> tuple[Array, float]:
        degree = max(_CALLABLE_DEGREE[self.dimension], self._least_degree)
        local, square = np.zeros(self.nodes.local), 0.0
        with all_or_none(self.nodes.comm):
            for batch in self._batches(degree):
                values = _called(field, batch, name)
                terms = values * batch.weights
                np.add.at(local, batch.nodes.ravel(), (terms @ batch.basis).ravel())
                square += float(np.vdot(terms, values))
        return self.nodes.summed(local), square

    @property
    def _jacobian_degree(self) -> int:
        domain = self.nodes.V.ufl_domain()
        if domain.is_piecewise_linear_simplex_domain():
            return 0
        degree = domain.ufl_coordinate_element().embedded_superdegree
        if has_simplices(self.nodes.V.mesh):
            return self.dimension * (degree - 1)
        return self.dimension * degree - 1

    def gamma(self) -> float:
        """A γ with W ≤ γM. It holds for the sums if it holds on each cell or facet."""
        is_affine = self.nodes.V.ufl_domain().is_piecewise_linear_simplex_domain()
        if is_affine and not degree_of(self._thickness):
            return self.dimension + 2.0
        smallest = 1.0
        with all_or_none(self.nodes.comm):
            for batch in self._batches(2 + self._jacobian_degree):
                scaled = batch.basis / np.sqrt(batch.weights @ batch.basis)[:, None, :]
                masses = (scaled * batch.weights[:, :, None]).transpose(0, 2, 1) @ scaled
                smallest = min(smallest, np.linalg.eigvalsh(masses)[:, 0].min())
        return 1 / self.nodes.comm.allreduce(float(smallest), op=MPI.MIN)


def _called(field: Field, batch: Batch, name: str) -> Array:
    return call(field, batch.x.reshape(3, -1), name).reshape(batch.weights.shape)


def require_free_nodes(comm: MPI.Comm, name: str, weights: Array) -> None:
    """`weights` are those of a region or of sensors, on the free nodes."""
    if global_sum(comm, weights.sum())[0] <= 0:
        raise InputError(
            f"{name} lies wholly on the Dirichlet boundary, where the state is given. "
            "By default that is the whole boundary; pass bcs= to change it"
        )
