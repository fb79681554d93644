"""Which few actuators keep a mirror flat under its own weight, and bend it into two other shapes?

A glass-ceramic mirror, 500 mm across and 20 mm thick, looks up and is clamped in its bore. There
are 24 places on its back for actuators. With y the displacement, and u their forces in each case:

    minimise    the mean over the cases of 1/2 |y_z - shape|^2 on the face
    subject to  -div stress(y) = weight + u,  |u| <= 40 N,
                the same eight actuators serve all cases.

    python demos/mirror.py --size 24
"""

from typing import Any

import numpy as np
import ufl
from common import boundary, parse, parser, pierced_disc, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

RADIUS, BORE, THICKNESS = 0.25, 0.04, 0.02  # m; the bore's is a radius too
YOUNG, POISSON, DENSITY, GRAVITY = 90e9, 0.24, 2530.0, 9.81  # Pa, 1, kg/m³, m/s²
FORCE_LIMIT, ACTUATORS = 40.0, 8  # N, and how many are picked
RINGS = {"A": (0.15, 12), "B": (0.22, 12)}  # of places: the radius in m, and their number
AMPLITUDE = 1e-6  # of the shapes at the rim, m


def places() -> dict[str, tuple[float, float, float]]:
    return {
        f"{ring}{number}": (radius * np.cos(angle), radius * np.sin(angle), 0.0)
        for ring, (radius, count) in RINGS.items()
        for number, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False), 1)
    }


def shapes(domain: mesh.Mesh) -> dict[str, Any]:
    x, y, _ = ufl.SpatialCoordinate(domain) / RADIUS
    return {
        "flat": 0.0,
        "astigmatism": AMPLITUDE * (x**2 - y**2),
        "trefoil": AMPLITUDE * (x**3 - 3 * x * y**2),
    }


def mirror(domain: mesh.Mesh) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """The arguments of `Problem` that keep it flat, on any mesh of the mirror."""
    V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, shear = ufl.sym(ufl.grad(y)), YOUNG / (2 + 2 * POISSON)
    stress = 2 * shear * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(3))
    bore = mesh.locate_entities_boundary(domain, 2, lambda x: np.hypot(x[0], x[1]) < 1.001 * BORE)
    return V, {
        "operator": ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        "source": -DENSITY * GRAVITY * v[2] * ufl.dx,
        "bcs": [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, bore), V)],
        "control_on": dualsparse.Candidates(places()),
        "control_via": v[2],  # an actuator pushes upwards
        "bounds": (-FORCE_LIMIT, FORCE_LIMIT),
        "observe_on": boundary(domain, lambda x: np.isclose(x[2], THICKNESS)),
        "observe_via": y[2],  # light sees only the height of the face
        "target": 0.0,
        "alpha": 0,
        "beta": 0,
    }


def main() -> None:
    flags = parse(parser(__doc__, size=24))
    V, arguments = mirror(pierced_disc(flags.size, BORE, RADIUS, THICKNESS))
    with dualsparse.Problem(V, **arguments) as flat:
        cases = {name: flat.replace(target=shape) for name, shape in shapes(V.mesh).items()}
        all_cases = dualsparse.LoadCases(cases)
        before = dualsparse.evaluate(all_cases, 0.0)
        best = dualsparse.choose(all_cases, ACTUATORS, progress=True)
    design = best.solution

    say(best)
    say_table(["force (N)", *cases], {name: design.levels[name] for name in best.names}, decimals=2)
    errors = {
        "without actuators": [1e9 * before[name].rms_error for name in cases],
        "with them": [1e9 * design[name].rms_error for name in cases],
    }
    say_table(["error (nm RMS)", *cases], errors, decimals=1)

    design.plot(flags.output / "mirror.png", units={"length": "m", "state": "m", "control": "N"})
    design.export(flags.output / "mirror.xdmf")
    design.table(flags.output / "mirror.csv")
    say(f"\nWrote mirror.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
