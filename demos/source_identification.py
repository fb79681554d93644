"""Where does a pollutant enter a river, how much of it, and how sure is that?

Some outfalls leak into a reach that is 100 m long, 40 m wide and 1 m deep. All we have are noisy
readings of the concentration y (g/m^3) at 63 sensors. With u the release:

    -div(D grad y) + flow . grad y = u,  y = 0 at the inflow,  u >= 0

`locate` finds the fewest point sources that explain the readings, each with its ranges.

    python demos/source_identification.py --seed 3
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, parser, plain_errors, say
from dolfinx import fem, mesh

import dualsparse

LENGTH, WIDTH = 100.0, 40.0  # m
SPEED, DIFFUSIVITY = 0.5, 0.5  # m/s in midstream, m²/s
OUTFALLS = np.array([[23.0, 12.0, 3.0], [37.0, 28.0, 2.0], [64.0, 17.0, 1.5]])  # x, y and g/s
SENSORS = np.array([[x, y] for x in range(10, 100, 10) for y in range(2, 40, 6)])
NOISE = 0.005  # standard deviation of a reading, g/m³


def river(
    size: int, readings: np.ndarray, places: dualsparse.Candidates | None = None
) -> dualsparse.Problem:
    cells = [size, max(1, round(size * WIDTH / LENGTH))]
    corners = [[0, 0], [LENGTH, WIDTH]]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    across = ufl.SpatialCoordinate(domain)[1] / WIDTH
    speed = 4 * SPEED * across * (1 - across)
    # Streamline diffusion, which is zero wherever the cell Peclet number is below one.
    upwinding = ufl.max_value(speed * fem.Constant(domain, LENGTH / size) / 2 - DIFFUSIVITY, 0)
    diffusion = DIFFUSIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) + upwinding * y.dx(0) * v.dx(0)
    inflow = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return dualsparse.Problem(
        V,
        operator=(diffusion + speed * y.dx(0) * v) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, inflow, V)],
        control_on=places,  # without any, a source may be anywhere
        bounds=(0.0, None),
        observe_on=dualsparse.Sensors(SENSORS, sigma=NOISE),
        target=readings,
        alpha=0,
        beta=0,
    )


def measure(size: int, seed: int) -> np.ndarray:
    """Simulate the readings. With field data, read them from a file instead."""
    places = dualsparse.Candidates({str(k): row[:2] for k, row in enumerate(OUTFALLS)})
    rates = {str(k): row[2] for k, row in enumerate(OUTFALLS)}
    with river(size, np.zeros(len(SENSORS)), places) as problem:
        exact = dualsparse.evaluate(problem, rates).readings
    return exact + np.random.default_rng(seed).normal(0, NOISE, len(SENSORS))


def main() -> None:
    options = parser(__doc__, size=120)
    options.add_argument("--seed", type=int, default=0, help="of the noise (%(default)s)")
    flags = parse(options)

    # Readings made on the inversion's own mesh would share its errors and flatter the result.
    readings = measure(max(200, 2 * flags.size), flags.seed)
    found = dualsparse.locate(river(flags.size, readings))
    say(found)
    say("The truth is " + ", ".join(f"{q:g} g/s at ({x:g}, {y:g})" for x, y, q in OUTFALLS))
    if found.sources:
        say("Measure next at ({:.0f}, {:.0f})".format(*found.next_sensor()))

    found.plot(flags.output / "source_identification.png", units=("m", "g/m³", "g/s"))
    found.solution.export(flags.output / "source_identification.xdmf")
    say(f"Wrote source_identification.png and .xdmf to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
