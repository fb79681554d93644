"""Other solvers for the `lumped` problem, on one rank. Each module has a `run(model, race)`."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from dualsparse._assembly.model import Model
from dualsparse._meshes.foreign import load
from peers.race import Race

load("h5py")  # if dolfinx-adjoint loads it, it binds to the wrong HDF5 library


class Peer:
    """Its module is imported only when it runs, since the package that it needs may be missing."""

    def __init__(self, module: str, needs: str | None = None, **options: Any) -> None:
        self._module, self._options = module, options
        self.is_installed = needs is None or find_spec(needs) is not None

    def run(self, model: Model, race: Race) -> None:
        run = import_module(f"peers.{self._module}").run
        race.restart_clock()
        run(model, race, **self._options)


MULTIGRID_PEERS = {
    "dualsparse, bare": Peer("bare"),
    "TAO": Peer("quasi_newton"),
    "APG": Peer("proximal_gradient"),
    "ADMM": Peer("admm"),
    "dolfinx-adjoint": Peer("taped_adjoint", needs="dolfinx_adjoint"),
}
# In 2D and on sheets, one factor of A serves the gradient methods better than multigrid does.
CHOLESKY_PEERS = {
    "TAO, Cholesky": Peer("quasi_newton", factorize=True),
    "APG, Cholesky": Peer("proximal_gradient", factorize=True),
}
QP_PEERS = {
    "Clarabel": Peer("interior_point", needs="clarabel"),
    "OSQP": Peer("operator_splitting", needs="osqp"),
}
SENSOR_PEERS = {"skglm": Peer("coordinate_descent", needs="skglm")}
PEERS = MULTIGRID_PEERS | CHOLESKY_PEERS | QP_PEERS | SENSOR_PEERS
