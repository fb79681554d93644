"""Detection of operators that leave the state undetermined: up to a constant, or a rigid motion."""

from mpi4py import MPI

import numpy as np

from dualsparse._assembly.components import component_labels
from dualsparse._assembly.free import Free
from dualsparse._assembly.state_space import Variable
from dualsparse._errors import InputError
from dualsparse._parallel import Array, Mask, global_sum, on_root
from dualsparse._petsc.matrix import Matrix

_ADVICE = "Add a Dirichlet condition to bcs, or a reaction or Robin term to the operator"
UP_TO_A_CONSTANT = f"operator is singular: it fixes the state only up to a constant. {_ADVICE}"
_ROUNDING = 1e-14  # of a row's sum, as a share of its diagonal
_INDEPENDENT = 1e-8  # the least share of a mode that Dirichlet conditions must leave of it


def floating_variable(free: Free, A: Matrix, At: Matrix) -> Variable | None:
    """The scalar whose constant the operator maps to zero, if any. All else singular is refused."""
    space = free.space
    sizes = A.absolute_row_sums() if space.is_mixed else A.diagonal()
    if empty := global_sum(space.comm, (sizes == 0).sum())[0]:
        raise InputError(
            f"operator is singular: it vanishes at {empty:.0f} nodes. Does it cover every cell"
            f"{', and every component' * bool(space.shape)}?"
        )
    modes = free.rigid_modes() if space.shape else np.ones((1, free.size))
    right = _nullity(space.comm, A, modes)
    if not right and (At is A or not _nullity(space.comm, At, modes)):
        return None
    for variable in space.variables:
        constant = free.values(space.indicator(variable))[None]
        if right == len(variable.components) == _nullity(space.comm, A, constant) == 1:
            return variable
    for variable in filter(space.is_displacement, space.variables):
        own = modes * space.indicator(variable)[free.indices]
        if count := _nullity(space.comm, A, own):
            raise InputError(
                f"operator is singular: the body is not held. It can move or turn without strain "
                f"in {count} way{'s' * (count > 1)}. Hold it with bcs, or add springs"
            )
    raise InputError(UP_TO_A_CONSTANT)


def _nullity(comm: MPI.Comm, A: Matrix, modes: Array) -> int:
    """How many independent combinations of the modes A maps to zero, but for rounding."""
    if len(modes) == 1:
        return int(maps_to_zero(comm, A, modes[0]))
    pivots = A.pivots()
    images = np.array([(A @ np.ascontiguousarray(mode)) / pivots for mode in modes])
    # Triangular factors keep the digits that a Gram matrix would lose.
    parts = comm.gather([np.linalg.qr(x.T, "r") if x.size else x.T for x in (modes, images)])

    def count() -> int:
        of_modes, of_images = map(np.vstack, zip(*(parts or ()), strict=True))
        _, norms, directions = np.linalg.svd(of_modes, full_matrices=False)
        kept = norms > _INDEPENDENT * norms.max()
        strains = np.linalg.svd(of_images @ (directions[kept].T / norms[kept]), compute_uv=False)
        return int(kept.sum() - (strains > _ROUNDING).sum())

    return on_root(comm, count)


def maps_to_zero(comm: MPI.Comm, A: Matrix, mode: Array) -> bool:
    """But for rounding. The mode must not be zero itself."""
    anchored, entries = global_sum(comm, _anchored(A, mode).sum(), np.count_nonzero(mode))
    return entries > 0 and not anchored


def require_anchored_parts(free: Free, A: Matrix) -> None:
    """Refuse a mesh with a detached part on which a scalar operator is singular.

    This costs as much as an assembly, so it serves to explain a solve that has failed.
    """
    space, nodes = free.space, free.space.nodes
    if space.shape:
        return
    blend = space.from_nodes[free.indices]
    is_free = np.ones(nodes.owned) if space.degree > 1 else free.spread(np.ones(free.size))
    labels = component_labels(nodes, nodes.V.dofmap.list, is_free)
    labels = nodes.with_ghosts(labels.astype(float))[blend.indices[blend.indptr[:-1]]]
    own = np.unique(labels[_anchored(A, np.ones(free.size))])
    is_floating = ~np.isin(labels, np.concatenate(nodes.comm.allgather(own)))
    if places := nodes.comm.allreduce(space.coordinates[free.indices[is_floating]][:1].tolist()):
        raise InputError(
            f"operator is singular on a detached part of the mesh, around {tuple(places[0])}. "
            f"{_ADVICE}, or merge the nodes where parts should touch"
        )


def _anchored(A: Matrix, mode: Array) -> Mask:
    """The rows in which its image is more than rounding error."""
    comm = A.petsc.comm.tompi4py()
    size = comm.allreduce(np.abs(mode).max(initial=0), op=MPI.MAX)
    return np.abs(A @ np.ascontiguousarray(mode)) > _ROUNDING * size * np.abs(A.pivots())
