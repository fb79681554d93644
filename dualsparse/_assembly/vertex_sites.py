"""A control with one value at each vertex of a region, whose load is integrated as written."""

from petsc4py import PETSc

import numpy as np
import ufl

from dualsparse._assembly.forms import assemble_rectangular
from dualsparse._assembly.free import Free
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.nodal_sites import NodalSites
from dualsparse._assembly.nodes import SLANT
from dualsparse._assembly.quantity import Quantity
from dualsparse._assembly.regions import Region
from dualsparse._assembly.sites import NO_LOAD, Discretized, require_scalar
from dualsparse._discrete.actuation import WeakActuation
from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.mass import LumpedMass
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Indices, Mask, global_max
from dualsparse._petsc.matrix import Matrix, rescale, submatrix

_ROUNDING = 1e-12  # of the load, which is all that a wall leaves on the unknowns behind it


class VertexSites(NodalSites):
    acts_on_nodes = False

    def __init__(self, region: Region, via: Quantity) -> None:
        super().__init__(region)
        require_scalar(via)
        if region.of_cells:
            via.require_in_cells("a control on cells")
        self._via = via

    def controlled(self, fixed: Mask, must_act: Mask) -> Indices:
        return np.flatnonzero(self.region.touched)

    def discretized(
        self,
        assembler: Assembler,
        free: Free,
        must_act: Mask,
        kind: type[Cost],
        domain_mass: tuple[Matrix, Matrix] | None,
    ) -> Discretized:
        region, nodes, via = self.region, self.region.nodes, self._via
        controlled = np.flatnonzero(region.touched)
        weights = region.load(1.0, region.name)[0] * region.touched
        form = region.integral(via.trial, ufl.TestFunction(nodes.V))
        full = assemble_rectangular(nodes, via.space, form, "control_via")
        E = submatrix(full, controlled, free.indices)
        whole, left = (each.norm(PETSc.NormType.FROBENIUS) for each in (full, E))
        full.destroy()
        rescale(E, 1 / weights[controlled], free.loads(np.ones(via.space.owned)))
        if not np.isfinite(whole) or left <= _ROUNDING * whole or not E.norm():
            E.destroy()
            is_finite = np.isfinite(whole)
            raise InputError(
                f"control_on {NO_LOAD}" if is_finite else "control_via contains NaN or infinity"
            )
        follows_cells = region.of_cells and not via.has_derivatives
        actuation = WeakActuation(E, self._sloping(controlled), follows_cells)
        return Discretized(
            weights, controlled, actuation, LumpedMass(nodes.comm, weights[controlled])
        )

    def _sloping(self, controlled: Indices) -> Array:
        """From ½ to 1½ across the region. A constant has no load if it acts by its slope."""
        comm, heights = self._via.space.comm, self.region.nodes.coordinates_of(controlled) @ SLANT
        low, high = -global_max(comm, -heights, -np.inf), global_max(comm, heights, -np.inf)
        return 0.5 + (heights - low) / (high - low)
