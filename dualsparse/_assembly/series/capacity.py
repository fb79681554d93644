"""The capacity of a problem in time, as a diagonal or as a matrix."""

from typing import Any

import numpy as np
import ufl

from dualsparse._assembly.checks import check_form
from dualsparse._assembly.fields import Field, as_field, is_callable, nodal_values
from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.moments import sampled
from dualsparse._assembly.regions import Region
from dualsparse._assembly.steady import Physics
from dualsparse._discrete.shifts import MatrixShift, Shift
from dualsparse._errors import InputError
from dualsparse._parallel import all_or_none, global_max, global_sum


def assemble_capacity(physics: Physics, capacity: Any) -> Shift:
    """On all unknowns. Only degree 1 is lumped: above it, a row's sum may be zero or negative."""
    space = physics.space
    if isinstance(capacity, ufl.Form):
        with all_or_none(space.comm):
            check_form(space.V, capacity, "capacity", arity=2)
        return _matrix(physics, capacity)
    domain = Region(space.nodes, None, "the mesh", physics.thickness)
    lumped = _at_nodes(domain, capacity)
    if space.degree == 1:
        return lumped if space.is_nodal else space.from_nodes @ space.nodes.with_ghosts(lumped)
    field, degree = as_field(space.V, capacity, "capacity", ()), None
    if is_callable(field):
        field, degree = sampled(domain, space, field, "capacity")
    y, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    return _matrix(physics, domain.integral(field * y, v, degree))


def _matrix(physics: Physics, form: ufl.Form) -> MatrixShift:
    matrix = Assembler(physics.space, form).matrix(form, "capacity")
    if global_sum(physics.space.comm, (matrix.diagonal() < 0).sum())[0]:
        matrix.destroy()
        raise InputError("capacity must not be negative, but its matrix has such a diagonal entry")
    # The sums of a coupling's rows are in the units of another variable.
    sums = matrix.diagonal() if physics.space.is_mixed else matrix.absolute_row_sums()
    return MatrixShift(matrix, sums)


def _at_nodes(domain: Region, capacity: Field) -> np.ndarray:
    """∫ capacity φ."""
    nodes = domain.nodes
    C = domain.load(capacity, "capacity")[0]
    at_nodes = nodal_values(nodes, capacity, "capacity", nodes.cells, sign=-1)
    rounding = 1e-12 * global_max(nodes.comm, np.abs(at_nodes))
    least = -global_max(nodes.comm, -at_nodes)
    if least < -rounding or global_sum(nodes.comm, (C < 0).sum())[0]:
        place = f"reaches {least:g}" if least < 0 else "is so between the nodes"
        raise InputError(f"capacity must not be negative, but {place}")
    return C
