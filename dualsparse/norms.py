"""Three L¹ norms of a degree-1 function, and the quasi-interpolation that links them.

With the mass matrix M and its row sums W, over all nodes of the mesh,

    exact_l1(Πz)  ≤  nodal_l1(Πz)  =  dual_l1(z)  ≤  exact_l1(z)  ≤  nodal_l1(z),

where Π is `quasi_interpolate`. Call each function on every rank; bad input raises `InputError` on
all of them.
"""

import numpy as np
from dolfinx import fem

from dualsparse._assembly.checks import check_space, is_degree_one_lagrange
from dualsparse._assembly.fields import Field
from dualsparse._assembly.nodes import Nodes
from dualsparse._assembly.quadrature import batches
from dualsparse._assembly.regions import Region
from dualsparse._errors import InputError
from dualsparse._parallel import Array, all_or_none, global_sum, require

__all__ = ["dual_l1", "exact_l1", "nodal_l1", "quasi_interpolate"]


def exact_l1(z: fem.Function) -> float:
    """∫|z|, exact to rounding. The cells must be straight-sided triangles or tetrahedra."""
    domain, values = _unpacked(z)
    V = z.function_space
    if not V.ufl_domain().is_piecewise_linear_simplex_domain():
        raise InputError(
            "exact_l1 needs triangles or tetrahedra with geometry of degree 1, on which the zero "
            f"set of z is flat; z is on {V.mesh.topology.cell_name()} cells with geometry of "
            f"degree {V.ufl_domain().ufl_coordinate_element().degree}"
        )
    local = domain.nodes.with_ghosts(values)
    with all_or_none(domain.nodes.comm):
        integral = sum(
            batch.weights.sum(axis=1) @ _mean_magnitude(local[batch.nodes])
            for batch in batches(V, domain.cells, None, degree=1)
        )
    return global_sum(domain.nodes.comm, integral)[0]


def nodal_l1(z: fem.Function) -> float:
    """‖Wz‖₁ = Σ |zᵢ| ∫φᵢ, the norm of the "nodal" and "lumped" discretizations."""
    domain, values = _unpacked(z)
    return global_sum(domain.nodes.comm, np.abs(values) @ _weights(domain))[0]


def dual_l1(z: fem.Function) -> float:
    """‖Mz‖₁ = Σ |∫z φᵢ|, the norm of the "dual" discretization.

    The sum is over all nodes. A problem's objective leaves out the Dirichlet nodes that carry no
    control, so its term is smaller if z is not zero next to them.
    """
    domain, _ = _unpacked(z)
    moments, _ = domain.load(z, "z")
    return global_sum(domain.nodes.comm, np.abs(moments).sum())[0]


def quasi_interpolate(V: fem.FunctionSpace, field: Field) -> fem.Function:
    """The function in V whose nodal values are the local means ∫ field φᵢ / ∫φᵢ.

    It needs no point values, so the field may jump. Up to the error of quadrature, it keeps the
    field's integral and any constant bounds. No boundary condition is imposed. The field may be a
    number, a `Constant`, a `Function`, a UFL expression or a callable `x -> values`.
    """
    check_space(V)
    domain = Region(Nodes(V), None, "the mesh")
    moments, _ = domain.load(field, "field")
    return domain.nodes.function(moments / _weights(domain), "quasi_interpolant")


def _unpacked(z: fem.Function) -> tuple[Region, Array]:
    """The whole mesh as a region, and the values of z at the owned nodes."""
    if not isinstance(z, fem.Function):
        raise InputError(f"z must be a DOLFINx Function, not {type(z).__name__}")
    check_space(z.function_space, "the space of z")
    if not is_degree_one_lagrange(z.function_space):
        raise InputError("the space of z must be a scalar, continuous Lagrange space of degree 1")
    if z.x.array.dtype != np.float64:
        raise InputError(f"z must have float64 values, not {z.x.array.dtype}")
    nodes = Nodes(z.function_space)
    values = z.x.array[: nodes.owned]
    require(nodes.comm, np.isfinite(values).all(), "z contains NaN or infinity")
    return Region(nodes, None, "the mesh"), values


def _weights(domain: Region) -> Array:
    return domain.load(1.0, "the mesh")[0]


def _mean_magnitude(corners: Array) -> Array:
    """The mean of |z| over each simplex, from a row of its corner values.

    Where z changes sign, cut the simplex in two at the zero of the edge from its lowest to its
    highest corner. Each part has one more zero corner, so d cuts leave parts of one sign. Unlike
    closed formulas, this never subtracts or divides by the difference of nearly equal values.
    """
    mean = np.abs(corners).mean(axis=1)
    crossed = (corners.min(axis=1) < 0) & (corners.max(axis=1) > 0)
    if crossed.any():
        lower = np.sort(corners[crossed], axis=1)
        upper = lower.copy()
        depth, height = -lower[:, 0], upper[:, -1].copy()
        lower[:, -1] = upper[:, 0] = 0
        rise = depth + height
        mean[crossed] = depth / rise * _mean_magnitude(lower) + height / rise * _mean_magnitude(
            upper
        )
    return mean
