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
from common import parse, parser, plain_errors, say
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
    corners = [np.zeros(3), np.array([LENGTH, WIDTH, HEIGHT])]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    return fem.functionspace(domain, ("Lagrange", 1))


def facets_at(domain: mesh.Mesh, height: float) -> np.ndarray:
    return mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], height))


def face_at(domain: mesh.Mesh, height: float) -> ufl.Measure:
    tags = mesh.meshtags(domain, 2, facets_at(domain, height), 1)
    return ufl.Measure("ds", domain, subdomain_data=tags)(1)


def pad_places(domain: mesh.Mesh) -> dualsparse.Candidates:
    """Named as on a chessboard. With a mesh file, these would be its groups."""
    facets = facets_at(domain, 0.0)
    middles = mesh.compute_midpoints(domain, 2, facets)[:, :2]
    column, row = (middles / [LENGTH, WIDTH] * GRID + 1e-9).astype(np.int32).T
    tags = mesh.meshtags(domain, 2, facets, column * GRID[1] + row)
    names = [f"{chr(ord('A') + i)}{j + 1}" for i, j in np.ndindex(GRID)]
    ds = ufl.Measure("ds", domain, subdomain_data=tags)
    return dualsparse.Candidates({name: ds(tag) for tag, name in enumerate(names)})


def hot_plate(V: fem.FunctionSpace, **heaters: Any) -> dualsparse.Problem:
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[2] < 2 / 3 * HEIGHT, STEEL, ALUMINIUM))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dualsparse.Problem(
        V,
        operator=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + COOLING * y * v * ufl.ds,
        source=COOLING * AMBIENT * v * ufl.ds,
        bcs=[],  # no temperature is held fixed
        observe_on=face_at(V.mesh, HEIGHT),
        target=WANTED,
        bounds=(0.0, FLUX_LIMIT),
        alpha=0,
        beta=0,
        **heaters,
    )


def report(title: str, solution: dualsparse.Solution) -> None:
    heaters = solution.actuators()
    hottest = MPI.COMM_WORLD.allreduce(solution.state.x.array.max(initial=0), op=MPI.MAX)
    say(f"\n{title}\nheater  x (mm)  y (mm)  area (cm2)  power (W)")
    for number, heater in enumerate(heaters, 1):
        x, y, _ = 1e3 * np.array(heater.centroid)
        row = f"{number:6}  {x:6.1f}  {y:6.1f}  {1e4 * heater.size:10.1f}  {heater.integral:9.1f}"
        say(f"{row}  pad {heater.name}" if heater.name else row)
    say(f"Total power {sum(heater.integral for heater in heaters):.1f} W")
    say(f"Error on the face {solution.rms_error:.2f} K RMS; the underside reaches {hottest:.1f} °C")


def main() -> None:
    flags = parse(parser(__doc__, size=54))
    V = plate_space(flags.size)

    # 1. Heaters of any shape. From beta_max on no heater pays; a small share of it buys a few.
    with hot_plate(V, control_on=face_at(V.mesh, 0.0)) as problem:
        shapes = dualsparse.solve(problem.replace(beta=0.005 * problem.beta_max()), tol=1e-8)
    report("Heaters of any shape", shapes)
    shapes.plot(flags.output / "heater_shapes.png", units=UNITS)

    # 2. A design that can be built: a few pads, each with one power, and no spot too hot.
    with hot_plate(V, control_on=pad_places(V.mesh), state_bounds=(None, CEILING)) as problem:
        best = dualsparse.choose(problem, PADS, max_nodes=8000)
    design = best.solution
    report(f"{PADS} pads, and nowhere above {CEILING:.0f} °C", design)
    say(f"\n{best}")
    design.plot(flags.output / "heater_placement.png", units=UNITS)
    design.export(flags.output / "heater_placement.xdmf")
    say(f"\nWrote heater_shapes.png, heater_placement.png and its .xdmf to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
