"""The sensors' adjoints, taken from the basis so that the solves that follow find them there."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dualsparse._discrete.observation import SensorObservation
from dualsparse._linear.solvers import LinearSolvers
from dualsparse._parallel import Array

_MOST_SENSORS = 50  # with more, the subspace method seldom needs them all
_FOR_ANY_ALPHA = 1e-4  # of the accuracy that the visibility itself needs


def through_basis(
    solvers: LinearSolvers, plain: Callable[[float], Iterator[Array]]
) -> Callable[[float], Iterator[Array]]:
    """The rows of a complete basis are a rotation of the `plain` responses: the norms are equal.

    Both take a relative accuracy.
    """
    Mo = solvers.operators.Mo
    if not isinstance(Mo, SensorObservation) or Mo.rank > _MOST_SENSORS:
        return plain

    def responses(accuracy: float) -> Iterator[Array]:
        basis, error = solvers.basis, _FOR_ANY_ALPHA * accuracy * math.sqrt(solvers.gain)
        basis.require(error)
        basis.complete(error)
        if basis.size < Mo.rank:
            return plain(accuracy)
        return map(basis.adjoint, np.eye(basis.size))

    return responses
