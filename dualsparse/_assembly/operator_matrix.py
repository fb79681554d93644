"""What the methods need of an assembled operator: its transpose, and products without rounding."""

from petsc4py import PETSc

import numpy as np
import ufl

from dualsparse._assembly.forms import assemble_load
from dualsparse._assembly.free import Free
from dualsparse._assembly.state_space import StateSpace
from dualsparse._discrete.shifts import Shift, times
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.accurate import AccurateMatrix
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-12  # of an entry of A, as a share of its row's diagonal


def accurate(space: StateSpace, A: Matrix, At: Matrix) -> tuple[Matrix, Matrix]:
    """With accurate products, if the state is a vector. Only there do the terms cancel so far."""
    found = {x: AccurateMatrix(x) if space.shape else x for x in dict.fromkeys((A, At))}
    return found[A], found[At]


def transposed(A: Matrix) -> Matrix:
    """A itself if it is symmetric."""
    At, pivots = Matrix(A.petsc.transpose(PETSc.Mat())), A.pivots()
    probe = np.random.default_rng(0).uniform(-1, 1, pivots.size)
    skew = np.abs(A @ probe - At @ probe) > _ROUNDING * np.abs(pivots)
    if global_sum(A.petsc.comm.tompi4py(), skew.sum())[0]:
        return At
    At.destroy()
    return A


def row_sums(operator: ufl.Form, free: Free, A: Matrix, rate: Shift | None) -> Array:
    """From the form, in which the gradient of a constant is zero. It differs by more than rounding
    next to fixed nodes, and wherever its coefficients have changed since. There A counts."""
    space, ones = free.space, np.ones(free.size)
    constant = space.function(np.ones(space.owned) if free.scales is None else free.spread(ones))
    exact = free.loads(assemble_load(space, ufl.action(operator, constant), "operator"))
    exact, rounded = exact if rate is None else exact + times(rate, ones), A @ ones
    return np.where(np.abs(exact - rounded) <= _ROUNDING * np.abs(A.diagonal()), exact, rounded)
