"""dolfinx-adjoint's gradient with SciPy's L-BFGS-B on u = u⁺ − u⁻, for `gallery.waves`."""

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem, mesh
from scipy import optimize

from dualsparse._assembly.model import Model
from dualsparse._linear.multigrid import multigrid_defaults
from dualsparse._parallel import Array
from dualsparse._parts import waves_target
from peers.race import Race
from peers.split import SplitObjective
from peers.tracking import CHOLESKY

# Every solve assembles the matrix again, but need not set up its preconditioner again.
_REUSE = {"ksp_reuse_preconditioner": True}
_MULTIGRID = multigrid_defaults(True, {"pc_type": "gamg"}) | {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_initial_guess_nonzero": True,
    "ksp_converged_use_initial_residual_norm": True,
    "ksp_rtol": 0.1,  # tighter solves save few iterations
}
# Evaluations are dear, so a long history pays; 40 pairs are no better.
_OPTIONS = {"maxcor": 20, "ftol": 0.0, "gtol": 0.0, "maxiter": 10**6, "maxfun": 10**7}


class _Taped:
    """The tracking term. The cost of the control is cheaper in NumPy than on the tape."""

    def __init__(self, model: Model) -> None:
        V, self._W = model.layout.nodes.V, model.system.cost.M.W
        self._controlled = model.layout.controlled
        self._u, y, target = (dolfinx_adjoint.Function(V) for _ in range(3))
        target.x.array[:] = waves_target(V).x.array
        dim = V.mesh.topology.dim
        walls = fem.locate_dofs_topological(
            V, dim - 1, mesh.exterior_facet_indices(V.mesh.topology)
        )
        solver = (CHOLESKY if dim == 2 else _MULTIGRID) | _REUSE
        v = ufl.TestFunction(V)
        self._pde = dolfinx_adjoint.LinearProblem(
            ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx,
            self._u * v * ufl.dx(scheme="vertex", degree=1),  # the lumped mass
            u=y,
            bcs=[fem.dirichletbc(0.0, walls, V)],
            petsc_options=solver,
            adjoint_petsc_options=solver,
        )
        self._pde.solve()
        misfit = dolfinx_adjoint.assemble_scalar((y - target) ** 2 / 2 * ufl.dx)
        self._functional = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(self._u))
        self._functional.derivative()

    def adjoint(self, u: Array) -> Array:
        self._u.x.array[self._controlled] = u
        self._functional(self._u)
        return -self._functional.derivative().x.array[self._controlled] / self._W


def run(model: Model, race: Race) -> None:
    """The tape and its first gradient, which compile forms and set up solvers, are not timed."""
    with pyadjoint.set_working_tape():
        objective = SplitObjective(model.system.cost, _Taped(model).adjoint)
        race.restart_clock()

        def judge(intermediate_result: optimize.OptimizeResult) -> None:
            if race.is_over(objective.control(intermediate_result.x)):
                raise StopIteration

        x, bounds = np.zeros_like(objective.limits), optimize.Bounds(0.0, objective.limits)
        # A failed line search ends a solve; a new one goes on from the same point.
        while not race.is_over(objective.control(x)):
            objective.value = 0.0
            x = optimize.minimize(
                objective,
                x,
                method="L-BFGS-B",
                jac=True,
                bounds=bounds,
                callback=judge,
                options=_OPTIONS,
            ).x
