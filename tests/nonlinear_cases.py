"""Problems with a nonlinear state, and the optima that an independent dense solver found.

Each function gives the arguments of `Problem`, or of `TransientProblem` if they have `times`.
"""

import numpy as np
import ufl
from dolfinx import fem
from limit_cases import box, held_at, part, rectangle, wells
from ufl import dot, grad

import dualsparse

# The objective, and the sites in use.
OPTIMA = {
    "cubic": (1.6693426e-02, 170),
    "radiant": (5.0919185e00, 8),
    "furnace": (2.6776249e03, 8),
    "phreatic": (2.4153907e-02, 4),
}
RADIANCE = 0.7 * 5.670374419e-8


def guess(V, value):
    unknown = fem.Function(V)
    unknown.x.array[:] = value
    return unknown


def cubic(n=20, strength=30.0):
    """−Δy + 30 y³ = u under a ceiling."""
    V, _, v, x = rectangle(1, 1, n, n)
    y = guess(V, 0)
    return {
        "V": V,
        "operator": (dot(grad(y), grad(v)) + fem.Constant(V.mesh, strength) * y**3 * v) * ufl.dx,
        "unknown": y,
        "target": 30 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1]),
        "alpha": 1e-5,
        "beta": 1e-3,
        "bounds": (-60, 60),
        "state_bounds": (None, 0.9),
    }


def radiant(room=300.0):
    """Eight pads heat a slab that radiates, and conducts less as it warms."""
    V, _, v, _ = rectangle(0.24, 0.02, 24, 4)
    T, room = guess(V, 300), fem.Constant(V.mesh, room)
    conduction = 150 * (300 / T) ** 1.2 * dot(grad(T), grad(v)) * ufl.dx(degree=2)
    pads = {f"pad {k}": part(V, "ds", box(0.03 * k, 0.03 * k + 0.02, 0, 0)) for k in range(8)}
    return {
        "V": V,
        "operator": conduction + RADIANCE * (T**4 - room**4) * v * ufl.ds(degree=5),
        "unknown": T,
        "bcs": [],
        "control_on": dualsparse.Candidates(pads),
        "observe_on": part(V, "ds", box(0, 1, 0.02, 0.02)),
        "target": 1100.0,
        "alpha": 0,
        "beta": 1e-4,
        "bounds": (0, 4e5),
    }


def furnace():
    """That slab, taken along a ramp."""
    times = np.linspace(0, 240, 7)
    ramp = [300 + 4 * min(time, 200) for time in times[1:]]
    in_time = {"times": times, "capacity": 1.7e6, "initial": 300.0, "target": ramp}
    return radiant() | in_time | {"alpha": 1e-11, "beta": 1e-3}


def phreatic(level=16.0):
    """The least pumping that keeps the water table in a pit below a level."""
    data, pit = wells()[1], box(240, 360, 160, 240)
    h, v = guess(data["V"], 20), ufl.TestFunction(data["V"])
    return data | {
        "operator": 1e-4 * h * dot(grad(h), grad(v)) * ufl.dx,
        "unknown": h,
        "bcs": [held_at(data["V"], 20.0, 0), held_at(data["V"], 21.0, 600)],
        "state_bounds": (None, lambda x: np.where(pit(x), level, np.inf)),
        "constraints": None,
    }


CASES = {case.__name__: case for case in (cubic, radiant, furnace, phreatic)}


def build(data, **changes):
    data = data | changes
    return (dualsparse.TransientProblem if "times" in data else dualsparse.Problem)(**data)


def solved(data, **options):
    with build(data) as problem:
        return dualsparse.solve(problem, **options)
