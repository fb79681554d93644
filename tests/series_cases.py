"""Time steps and load cases whose optima scikit-fem and Clarabel found."""

import numpy as np
import ufl
from reference_cases import interpolant, unit_space, waves

from dualsparse import LoadCases, Problem, TransientProblem

# case: objective, nodes in use
SERIES_OPTIMA = {
    "P": (4.71287432e-03, 35),
    "Q": (5.61410996e-03, 19),
    "R": (5.09381261e-03, 45),
    "S": (1.05556505e-02, 92),  # an interior point also counts one where |p| is 0.9997 beta
}
TIMES = np.linspace(0, 1, 9)


def bump(a, b, width):
    return lambda x: np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)


def moving_bump(V, times):
    def at(t):
        return interpolant(V, lambda x: np.sin(np.pi * t) * bump(0.3 + 0.4 * t, 0.5, 0.2)(x))

    return [at(t) for t in times[1:]]


def series_problem(case, n=16, **changes):
    V = unit_space(n)
    if case == "S":
        common = {"alpha": 1e-5, "beta": 1e-3, "bounds": (-30, 30), "discretization": "lumped"}
        targets = interpolant(V, waves), interpolant(V, bump(0.3, 0.6, 0.2))
        return LoadCases([Problem(V, target=t, **common | changes) for t in targets], [0.25, 0.75])
    if case == "R":
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        arguments = {
            "target": interpolant(V, bump(0.5, 0.5, 0.3)),
            "alpha": 1e-4,
            "beta": 1e-2,
            "bounds": (0, 30),
            "operator": 0.1 * ufl.inner(ufl.grad(y), ufl.grad(v)) * ufl.dx,
            "bcs": [],
            "tracking_weights": [0] * 7 + [1],
        }
    else:
        arguments = {
            "target": moving_bump(V, changes.get("times", TIMES)),
            "alpha": 1e-5,
            "beta": 2e-3,
            "bounds": (-40, 40),
            "sparsity": "pointwise" if case == "P" else "shared",
        }
    return TransientProblem(V, **{"times": TIMES} | arguments | changes)
