"""Where should heaters go on a hot plate, and how many watts does each need?

A stainless steel block with an aluminium face loses heat to the air on all sides. Foil heaters go
on its underside, and the face should be at 170 °C all over. With y the temperature and u the
heaters' flux:

    minimise    1/2 |y - 170 °C|^2 on the face  +  beta |u|_1
    subject to  -div(k grad y) = 0,  k dy/dn + h (y - 20 °C) = u on the boundary,
                0 <= u <= 100 kW/m^2

Here |u|_1 is the total power, so beta is a price on watts. The demo first lets the heaters take any
shape. Then it picks square pads, and keeps the underside cool enough for their adhesive.

    python demos/heater_placement.py --size 36
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, grid_of_pads, largest, parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

LENGTH, WIDTH, HEIGHT = 0.3, 0.2, 0.045  # m; the top third is aluminium
STEEL, ALUMINIUM = 15.0, 167.0  # conductivities, W/(m K)
COOLING = 15.0  # heat transfer coefficient h, W/(m² K)
AMBIENT, WANTED, CEILING = 20.0, 170.0, 225.0  # °C
FLUX_LIMIT = 1e5  # W/m²
PADS, GRID = 6, (9, 6)  # so many are picked, from a grid of places on the underside
UNITS = {"length": "m", "state": "°C", "control": "W/m²"}


def plate_space(size: int) -> fem.FunctionSpace:
    layers = 3 * max(1, round(size / 20))  # so that no cell holds both materials
    cells = [*np.maximum([size, round(size * WIDTH / LENGTH)], GRID), layers]
    corners = [[0, 0, 0], [LENGTH, WIDTH, HEIGHT]]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    return fem.functionspace(domain, ("Lagrange", 1))


def hot_plate(V: fem.FunctionSpace, **heaters: Any) -> dualsparse.Problem:
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[2] < 2 / 3 * HEIGHT, STEEL, ALUMINIUM))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dualsparse.Problem(
        V,
        operator=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + COOLING * y * v * ufl.ds,
        source=COOLING * AMBIENT * v * ufl.ds,
        bcs=[],  # no temperature is held fixed
        observe_on=boundary(V.mesh, lambda x: np.isclose(x[2], HEIGHT)),
        target=WANTED,
        bounds=(0.0, FLUX_LIMIT),
        alpha=0,
        beta=0,
        **heaters,
    )


def report(design: dualsparse.Solution) -> None:
    heaters = {
        h.name or str(number): [*np.multiply(1e3, h.centroid[:2]), 1e4 * h.size, h.integral]
        for number, h in enumerate(design.actuators(), 1)
    }
    say_table(["heater", "x (mm)", "y (mm)", "area (cm2)", "power (W)"], heaters, decimals=1)
    say(f"Total power {sum(heater.integral for heater in design.actuators()):.1f} W")
    say(f"Error on the face {design.rms_error:.2f} K RMS")
    say(f"The underside reaches {largest(design.state):.1f} °C")


def main() -> None:
    flags = parse(parser(__doc__, size=54))
    V = plate_space(flags.size)

    # 1. Heaters of any shape. From beta_max on no heater pays; a small share of it buys a few.
    with hot_plate(V, control_on=boundary(V.mesh, lambda x: np.isclose(x[2], 0))) as problem:
        shapes = dualsparse.solve(problem.replace(beta=0.005 * problem.beta_max()), tol=1e-8)
    say("Heaters of any shape")
    report(shapes)
    shapes.plot(flags.output / "heater_shapes.png", units=UNITS)

    # 2. A design that can be built: a few pads, each with one power, and no spot too hot.
    pads = dualsparse.Candidates(grid_of_pads(V.mesh, GRID))
    with hot_plate(V, control_on=pads, state_bounds=(None, CEILING)) as problem:
        best = dualsparse.choose(problem, PADS, max_nodes=8000)
    design = best.solution
    say(f"\n{PADS} pads, and nowhere above {CEILING:.0f} °C\n\n{best}")
    report(design)

    design.plot(flags.output / "heater_placement.png", units=UNITS)
    design.export(flags.output / "heater_placement.xdmf")
    design.table(flags.output / "heater_placement.csv")
    say(f"\nWrote heater_shapes.png, and heater_placement.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
