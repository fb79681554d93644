"""How hard must each heater run to hold a radiating plate at 1,200 K? And would a linear model do?

A silicon carbide plate, 300 mm square and 25 mm thick, lies on 25 heater pads. It radiates to a
room at 300 K, and conducts less as it warms. The middle 200 mm of its face should be evenly hot:

    minimise    1/2 |T - 1200|^2 on that zone + beta * power
    subject to  -div(k(T) grad T) = 0,  k dT/dn = u - eps sigma (T^4 - 300^4),
                0 <= u <= 800 kW/m^2.

    python demos/furnace_plate.py --size 60
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, grid_of_pads, parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

WIDTH, THICKNESS, ZONE = 0.3, 0.025, 0.2  # m
PADS, PAD_WIDTH = 5, 0.05  # along a side; m
ROOM, GOAL = 300.0, 1200.0  # K
EMISSIVITY, STEFAN_BOLTZMANN, MOST_FLUX = 0.85, 5.670374e-8, 8e5  # 1, W/m²K⁴, W/m²


def conductivity(T: Any) -> Any:
    """In W/mK."""
    return 130 * ROOM / T


def radiation(T: Any) -> Any:
    """In W/m²."""
    return EMISSIVITY * STEFAN_BOLTZMANN * (T**4 - ROOM**4)


def in_zone(x: np.ndarray) -> np.ndarray:
    return np.isclose(x[2], THICKNESS) & (np.abs(x[:2]) < ZONE / 2).all(axis=0)


def plate(size: int) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """The arguments of `Problem`."""
    layers = max(2, round(size * THICKNESS / WIDTH))
    corners = [[-WIDTH / 2, -WIDTH / 2, 0], [WIDTH / 2, WIDTH / 2, THICKNESS]]
    V = fem.functionspace(mesh.create_box(MPI.COMM_WORLD, corners, [size, size, layers]), ("P", 1))
    pads = grid_of_pads(V.mesh, (PADS, PADS), fill=PADS * PAD_WIDTH / WIDTH)

    T, v = fem.Function(V), ufl.TestFunction(V)
    T.x.array[:] = ROOM  # the first guess
    conduction = conductivity(T) * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx(degree=2)
    return V, {
        "operator": conduction + radiation(T) * v * ufl.ds(degree=5),
        "unknown": T,
        "bcs": [],
        "control_on": dualsparse.Candidates(pads),
        "bounds": (0, MOST_FLUX),
        "observe_on": boundary(V.mesh, in_zone),
        "target": GOAL,
        "alpha": 0,
        "beta": 1e-4,
    }


def linear_model(V: fem.FunctionSpace) -> dict[str, Any]:
    """A careful one: its conductivity and its losses are exact at the goal."""
    T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    film = radiation(GOAL) / (GOAL - ROOM)  # W/m²K
    conduction = conductivity(GOAL) * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx
    losses = {"operator": conduction + film * T * v * ufl.ds, "source": film * ROOM * v * ufl.ds}
    return losses | {"unknown": None}


def main() -> None:
    flags = parse(parser(__doc__, size=60))
    V, arguments = plate(flags.size)
    with dualsparse.Problem(V, **arguments | linear_model(V)) as linear:
        promised = dualsparse.solve(linear)
    with dualsparse.Problem(V, **arguments) as problem:
        design = dualsparse.solve(problem, progress=True)
        delivered = dualsparse.evaluate(problem, promised.levels)
        sizes = problem.sizes
    say(design)

    watts = {
        name: [size * x.levels[name] for x in (design, promised)] for name, size in sizes.items()
    }
    say_table(["pad", "nonlinear design (W)", "linear design (W)"], watts, decimals=0)
    results = {
        "nonlinear design": design,
        "linear design as promised": promised,
        "linear design in truth": delivered,
    }
    rows = {
        label: [result.rms_error, sum(pad.integral for pad in result.actuators()) / 1e3]
        for label, result in results.items()
    }
    say_table(["", "error (K RMS)", "power (kW)"], rows, decimals=2)

    units = {"length": "m", "state": "K", "control": "W/m²"}
    design.plot(flags.output / "furnace_plate.png", units=units)
    design.export(flags.output / "furnace_plate.xdmf")
    design.table(flags.output / "furnace_plate.csv")
    say(f"\nWrote furnace_plate.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
