"""Where and when did something spill into a channel, and how much of it?

Twelve buoys in a channel, 3 km long, 1.5 km wide and 1 m deep, log a concentration y (g/m^3) four
times an hour from midnight to noon. The readings are noisy, and one buoy falls silent for three
hours. With u the release:

    dy/dt - div(D grad y) + flow . grad y = u,  y = 0 at first and upstream,  u >= 0

`locate` finds the fewest point sources that explain the readings, and the schedule of each.

    python demos/release_history.py --seed 3
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

HOUR = 3600.0  # s
LENGTH, WIDTH = 3000.0, 1500.0  # m
SPEED, DIFFUSIVITY = 0.05, 20.0  # m/s, m²/s
PLACE, PEAK, SPREAD, MASS = (930.0, 560.0), 4 * HOUR, 0.75 * HOUR, 500e3  # m, s, s and g
BUOYS = np.array([[x, y] for x in (600, 1200, 1800, 2400) for y in (250, 750, 1250)])
TIMES = np.linspace(0, 12 * HOUR, 49)
NOISE = 0.01  # standard deviation of a reading, g/m³


def channel(
    size: int, times: np.ndarray, readings: np.ndarray, places: dualsparse.Candidates | None = None
) -> dualsparse.TransientProblem:
    corners = [[0, 0], [LENGTH, WIDTH]]
    cells = [size, max(1, round(size * WIDTH / LENGTH))]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    inflow = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return dualsparse.TransientProblem(
        V,
        times=times,
        operator=(DIFFUSIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) + SPEED * y.dx(0) * v) * ufl.dx,
        bcs=[fem.dirichletbc(0.0, inflow, V)],
        control_on=places,  # without any, a source may be anywhere
        bounds=(0.0, None),
        observe_on=dualsparse.Sensors(BUOYS, sigma=NOISE),
        target=readings,
        alpha=0,
        beta=0,
    )


def bell(distance: np.ndarray, spread: float) -> np.ndarray:
    return np.exp(-((distance / spread) ** 2) / 2) / (np.sqrt(2 * np.pi) * spread)


def measure(size: int, seed: int) -> np.ndarray:
    """Simulate the readings, one row a time. With field data, read them from a file instead."""
    times = np.linspace(0, TIMES[-1], 4 * len(TIMES) - 3)  # four steps to a reading
    rates = MASS * bell((times[1:] + times[:-1]) / 2 - PEAK, SPREAD)
    place = dualsparse.Candidates({"spill": PLACE})
    with channel(size, times, np.zeros((len(rates), len(BUOYS))), place) as problem:
        exact = dualsparse.evaluate(problem, {"spill": rates}).readings[3::4]
    readings = np.ma.array(exact + np.random.default_rng(seed).normal(0, NOISE, exact.shape))
    readings[24:36, 7] = np.ma.masked
    return readings


def main() -> None:
    options = parser(__doc__, size=40)
    options.add_argument("--seed", type=int, default=0, help="of the noise (%(default)s)")
    flags = parse(options)

    # Readings made with the inversion's own mesh and steps would flatter the result.
    readings = measure(max(100, 2 * flags.size), flags.seed)
    found = dualsparse.locate(channel(flags.size, TIMES, readings))
    say(found)

    hours = (TIMES[1:] + TIMES[:-1]) / 2 / HOUR  # a step's rate holds throughout the step
    rows = {
        f"source {number}": [*x.position, np.average(hours, weights=x.rate), x.total / 1e3]
        for number, x in enumerate(found.sources, 1)
    }
    rows["truth"] = [*PLACE, PEAK / HOUR, MASS / 1e3]
    say_table(["", "x (m)", "y (m)", "mean hour", "mass (kg)"], rows, decimals=2)

    units = {"length": "m", "time": "s", "state": "g/m³", "control": "g/s"}
    found.plot(flags.output / "release_history.png", units=units)
    found.solution.export(flags.output / "release_history.xdmf")
    say(f"\nWrote release_history.png and .xdmf to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
