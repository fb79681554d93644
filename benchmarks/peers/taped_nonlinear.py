"""dolfinx-adjoint's gradient with SciPy's L-BFGS-B, for a nonlinear state under bounds."""

import time
from collections.abc import Callable
from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from scipy import optimize

from dualsparse._assembly.model import Model
from dualsparse._parallel import Array

_OPTIONS = {"maxcor": 30, "ftol": 0.0, "gtol": 0.0, "maxiter": 10**6, "maxfun": 10**7}


class _Taped:
    """The tracking term, by the load at each node. Each solve starts from the last."""

    def __init__(self, model: Model, data: dict[str, Any], options: dict[str, Any]) -> None:
        V, self._model = model.layout.space.V, model
        self._density, y = (dolfinx_adjoint.Function(V) for _ in range(2))
        y.x.array[:], v = data["unknown"].x.array, ufl.TestFunction(V)
        lumped = ufl.dx(scheme="vertex", degree=1)
        self._volumes = fem.assemble_vector(fem.form(v * lumped)).array
        residual = ufl.replace(data["operator"], {data["unknown"]: y}) - self._density * v * lumped
        linear = {name: x for name, x in options.items() if not name.startswith("snes_")}
        self._pde = dolfinx_adjoint.NonlinearProblem(
            residual,
            y,
            bcs=data["bcs"],
            petsc_options=options | {"snes_stol": 1e-6},
            adjoint_petsc_options=linear | {"ksp_rtol": 1e-6},
        )
        self._pde.solve()
        target = data["target"]
        if isinstance(target, fem.Function):
            target = dolfinx_adjoint.Function(V)
            target.x.array[:] = data["target"].x.array
        misfit = dolfinx_adjoint.assemble_scalar(
            (y - target) ** 2 / 2 * data.get("observe_on", ufl.dx)
        )
        self._functional = pyadjoint.ReducedFunctional(misfit, pyadjoint.Control(self._density))
        self._functional.derivative()

    def __call__(self, u: Array) -> tuple[float, Array]:
        """With the adjoint on the controls."""
        layout, ops = self._model.layout, self._model.system.operators
        self._density.x.array[:] = layout.from_free(ops.E.extend(ops.M.W * u)) / self._volumes
        value = float(self._functional(self._density))
        p = -self._functional.derivative().x.array / self._volumes
        return value, ops.E.restrict(layout.on_free(p))


def run(
    model: Model,
    data: dict[str, Any],
    options: dict[str, Any],
    error: Callable[[Array, float], float],
    tol: float,
    cap: float,
) -> tuple[float, float]:
    """The seconds until the `error` of a control and its objective is `tol`, and the least error.

    The tape and its first gradient are not timed, and the peer pays for no stopping test.
    """
    cost = model.system.cost
    W, limits = cost.M.W, np.array([cost.upper, -cost.lower])
    signs, limits = np.array([1.0, -1.0])[limits.any(axis=1)], limits[limits.any(axis=1)]
    # In √W u, and with a first step that is a tenth of the bounds.
    units = np.sqrt(W @ limits.max(axis=0) ** 2 / W) / 10
    errors = [np.inf]
    with pyadjoint.set_working_tape():
        tracking = _Taped(model, data, options)

        def objective(x: Array) -> tuple[float, Array]:
            parts = units * x.reshape(limits.shape)
            value, p = tracking(u := signs @ parts)
            errors.append(error(u, value + cost.value(u, W * u)))
            if errors[-1] <= tol or time.perf_counter() > began + cap:
                raise StopIteration
            value += np.sum(W * parts * (cost.alpha / 2 * parts + cost.beta))
            return value, (
                W * units * (cost.alpha * parts + cost.beta - np.outer(signs, p))
            ).ravel()

        began, x = time.perf_counter(), np.zeros(limits.size)
        bounds = optimize.Bounds(0.0, (limits / units).ravel())
        try:
            while True:  # a failed line search ends a solve; a new one goes on from that point
                x = optimize.minimize(
                    objective, x, method="L-BFGS-B", jac=True, bounds=bounds, options=_OPTIONS
                ).x
        except StopIteration:
            return time.perf_counter() - began, min(errors)
