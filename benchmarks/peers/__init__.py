"""Other solvers for the `lumped` problem, on one rank. Each is a function `run(system, race)`."""

from functools import partial

from peers import admm, bare, interior_point, operator_splitting, proximal_gradient, quasi_newton

MULTIGRID_PEERS = {
    "dualsparse, bare": bare.run,
    "TAO": quasi_newton.run,
    "APG": proximal_gradient.run,
    "ADMM": admm.run,
}
# In 2D, one Cholesky factor of A serves the gradient methods better than multigrid does.
CHOLESKY_PEERS = {
    "TAO, Cholesky": partial(quasi_newton.run, factorize=True),
    "APG, Cholesky": partial(proximal_gradient.run, factorize=True),
}
QP_PEERS = {
    "Clarabel": interior_point.run,
    "OSQP": operator_splitting.run,
}
PEERS = MULTIGRID_PEERS | CHOLESKY_PEERS | QP_PEERS
