"""Child processes for work that cannot be interrupted, such as a factorization."""

import multiprocessing
from collections.abc import Callable


def within[T](seconds: float, task: Callable[[], T]) -> T | None:
    """The result of `task`, or None if it takes longer. It must not call MPI or PETSc."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(task()))
    child.start()
    sender.close()  # so that a child that fails raises EOFError here
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    finally:
        child.kill()
        child.join()
        receiver.close()
