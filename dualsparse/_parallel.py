"""Agreement between ranks: shared errors, fused reductions and exchanges."""

import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dualsparse._errors import InputError

type Array = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Indices = NDArray[np.integer]


@contextmanager
def all_or_none(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local code; if it raises on any rank, raise on all.

    The body must not communicate: a rank that has left it early would never answer.
    """
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = comm.bcast(_portable(error) if comm.rank == first else None, root=first)
    if comm.rank == first and error is not None:
        raise error
    shared.add_note(f"Raised on rank {first}.")
    raise shared


def _portable(error: BaseException | None) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and give every rank its result, or its exception."""
    result = None
    with all_or_none(comm):
        if comm.rank == 0:
            result = task()
    return comm.bcast(result, root=0)


def led_by_root[Q, A, T](
    comm: MPI.Comm, lead: Callable[[Callable[[Q], A]], T], serve: Callable[[Q], A]
) -> T:
    """As `on_root`, for a task that now and then asks all ranks to `serve` a request."""

    def ask(request: Q) -> A:
        comm.bcast([request])
        return serve(request)

    def task() -> T:
        try:
            return lead(ask)
        finally:
            comm.bcast([])

    while comm.rank and (requests := comm.bcast(None)):
        with suppress(Exception):  # rank 0 has it too, and passes it on
            serve(*requests)
    return on_root(comm, task)


def require(comm: MPI.Comm, holds: bool | np.bool_, message: str) -> None:
    """Raise `InputError` on every rank unless the condition holds on every rank."""
    with all_or_none(comm):
        if not holds:
            raise InputError(message)


def global_sum(comm: MPI.Comm, *values: ArrayLike) -> list[float]:
    """Sum several numbers over the ranks in one reduction."""
    total = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, total, op=MPI.SUM)
    return total.tolist()


def global_max(comm: MPI.Comm, values: Array, initial: float = 0.0) -> float:
    """The largest entry on any rank, and at least `initial`."""
    return float(comm.allreduce(values.max(initial=initial), op=MPI.MAX))


def shared_dot(first: Array, second: Array) -> float:
    """Of short vectors that all ranks have. Unlike BLAS, it rounds alike on every processor."""
    return float(np.add.accumulate(np.r_[0.0, first * second])[-1])


def shared_norm(vector: Array) -> float:
    return math.sqrt(shared_dot(vector, vector))


class Exchange:
    """A route that takes each entry of an array to a rank of its own, and an answer back."""

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, values: np.ndarray) -> np.ndarray:
        """What the ranks have for this one."""
        return self._swap(values[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Take an answer to each entry received, and return one to each entry sent."""
        ordered = np.empty(self._order.size, answers.dtype)
        ordered[self._order] = self._swap(answers, self._received, self._sent)
        return ordered

    def _swap(self, values: np.ndarray, outgoing: Indices, incoming: Indices) -> np.ndarray:
        arrived = np.empty(incoming.sum(), values.dtype)
        self._comm.Alltoallv([values, outgoing], [arrived, incoming])
        return arrived


_communicators: list[MPI.Comm] = []


def lasting_communicator(comm: MPI.Comm) -> MPI.Comm:
    """A private copy of `comm`, made once for each group of ranks.

    PETSc parks abandoned objects on their communicator until a collective clean-up. On a mesh's
    own communicator, which dies with the mesh, they would never be freed. And mpi4py's pickling
    collectives attach a lock to theirs, which hangs if it is freed while an exception travels.
    """
    for known in _communicators:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _communicators.append(comm.Dup())
    return _communicators[-1]
