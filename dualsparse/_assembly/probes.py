"""A quantity of the state at points, as functionals."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dualsparse._assembly.fields import may_jump
from dualsparse._assembly.forms import compile_expression
from dualsparse._assembly.points import find
from dualsparse._assembly.quantity import Quantity
from dualsparse._discrete.functionals import Functionals
from dualsparse._parallel import Array, Indices, all_or_none


def probes(quantity: Quantity, points: Array, describe: Callable[[int], str]) -> Functionals:
    """One row for each point and component. Where cells meet and it jumps, it is their mean."""
    space, width = quantity.space, int(np.prod(quantity.shape))
    quantity.require_in_cells("points")
    held, cells, reference = find(space, points, describe, may_jump(quantity.test))
    counts = space.comm.allreduce(np.bincount(held, minlength=len(points)))
    table = space.basis_at(reference) if quantity.is_value else _table(quantity, cells, reference)
    values = table / counts[held, None, None]
    rows = np.broadcast_to((width * held[:, None] + np.arange(width))[..., None], values.shape)
    columns = np.broadcast_to(space.of_cells[cells][:, None], values.shape)
    shape = width * len(points), space.local
    matrix = sparse.coo_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
    return space.functionals(matrix)


def _table(quantity: Quantity, cells: Indices, reference: Array) -> Array:
    """(cells, components, unknowns of a cell), at one point of each cell."""
    space, by_rank = quantity.space, quantity.space.comm.allgather(reference)
    first, everywhere = sum(map(len, by_rank[: space.comm.rank])), np.vstack(by_rank)
    # The points are compiled into the expression, and all ranks must have the same one.
    distinct, numbers = np.unique(everywhere.round(14), axis=0, return_inverse=True)
    compiled = compile_expression(space, quantity.test, distinct)
    table = np.zeros((cells.size, int(np.prod(quantity.shape)), space.reference_components.size))
    with all_or_none(space.comm):
        for row, number in enumerate(numbers.ravel()[first : first + cells.size]):
            values = compiled.eval(space.V.mesh, cells[row : row + 1].astype(np.int32))
            table[row] = values.reshape(len(distinct), *table.shape[1:])[number]
    return table
