"""Which wells keep a building pit dry, with the least pumping?

A pit of 120 x 70 m goes 6 m below the water table, in sand with a buried channel of gravel. A river
leaks into the aquifer from the south. With y the head in metres, and u the wells' rates:

    minimise    the sum of |u|
    subject to  -div(T grad y) = u,  -1200 m^3/day <= u <= 0,
                y at least 0.5 m below the pit's floor, all over the pit,
                no more drawdown than an old mill can bear, nor water than a drain takes.

Wells are dear, so the demo finds the fewest that can do this, and then the best set of that size.

    python demos/dewatering.py --size 120
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, integral, parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

WIDTH, LENGTH = 600.0, 500.0  # m; the river runs along y = 0
SAND, GRAVEL = 150.0, 900.0  # transmissivities T, m²/day
LEAKANCE = 2.0  # of the river's bed, m/day
WATER_TABLE, FLOOR, CLEARANCE = 52.0, 46.0, 0.5  # m above the sea, and m
PIT, HALF_SIDES = np.array([300.0, 230.0]), np.array([60.0, 35.0])
CAPACITY, SPACING = 1200.0, 25.0  # of a well in m³/day, and between two in m
MILL, DRAWDOWN = (420.0, 280.0), 4.42  # m; with more, its timber piles would rot
DRAIN = 1700.0  # m³/day


def well_places() -> dict[str, tuple[float, float]]:
    """Two rings round the pit, 10 m and 30 m from its edge."""
    places = {}
    for ring, distance, count in ("A", 10, 20), ("B", 30, 16):
        for number, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False), 1):
            direction = np.array([np.cos(angle), np.sin(angle)])
            on_square = direction / np.abs(direction).max()
            places[f"{ring}{number}"] = tuple(PIT + (HALF_SIDES + distance) * on_square)
    return places


def highest_head(x: np.ndarray) -> np.ndarray:
    in_pit = (np.abs(x[:2].T - PIT) <= HALF_SIDES + 1e-6).all(axis=1)
    return np.where(in_pit, FLOOR - CLEARANCE, np.inf)


def limits(V: fem.FunctionSpace) -> dict[str, dualsparse.Constraint]:
    """On the mean head within some 20 m of the mill, and on the wells of the north drain."""
    offset = (ufl.SpatialCoordinate(V.mesh) - ufl.as_vector(MILL)) / 20
    weight = ufl.exp(-ufl.dot(offset, offset)) / (np.pi * 20**2)
    mean = weight * ufl.TestFunction(V) * ufl.dx(degree=6)
    north = {name: 1.0 for name, (_, y) in well_places().items() if y > PIT[1] + 1}
    return {
        "mill": dualsparse.Constraint(state=mean, lower=WATER_TABLE - DRAWDOWN),
        "drain": dualsparse.Constraint(effort=north, upper=DRAIN),
    }


def site(size: int) -> dualsparse.Problem:
    cells = [size, max(1, round(size * LENGTH / WIDTH))]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [WIDTH, LENGTH]], cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    T = fem.Function(fem.functionspace(domain, ("DG", 0)))
    T.interpolate(lambda x: np.where(abs(x[0] - 180 - 60 * np.sin(x[1] / 90)) < 30, GRAVEL, SAND))
    river = boundary(domain, lambda x: np.isclose(x[1], 0))
    hills = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], LENGTH))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dualsparse.Problem(
        V,
        operator=T * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + LEAKANCE * y * v * river,
        source=LEAKANCE * WATER_TABLE * v * river,
        bcs=[fem.dirichletbc(WATER_TABLE, hills, V)],
        control_on=dualsparse.Candidates(well_places()),
        bounds=(-CAPACITY, 0),
        state_bounds=(None, highest_head),
        constraints=limits(V),
        target=None,  # with alpha = 0 and beta = 1, the objective is then the total rate
        alpha=0,
        beta=1,
    )


def main() -> None:
    flags = parse(parser(__doc__, size=120))
    problem = site(flags.size)
    best = dualsparse.choose(problem, spacing=SPACING, alternatives=3, progress=True)
    design = best.solution
    say(f"\nThe fewest wells are {len(best.names)}{'' if best.proved else ', as far as is known'}")
    wells = {well.name: [*well.centroid, -well.integral] for well in design.actuators()}
    say_table(["well", "x (m)", "y (m)", "rate (m3/day)"], wells, decimals=0)
    say(f"In all {design.objective:.0f} m3/day\n\nRunners-up")
    for names, total in best.alternatives:
        say(f"{total:6.0f} m3/day  {' '.join(names)}")

    # A constraint comes with its price. That of a bound on the state is spread over the pit.
    mill, drain = design.constraints["mill"], design.constraints["drain"]
    say("\nWhat the limits cost")
    say(f"{0.01 * integral(design.multipliers['state_bounds']):6.1f} m3/day  for 1 cm in the pit")
    say(f"{0.01 * mill.price:6.1f} m3/day  for 1 cm at the mill")
    say(f"{10 * drain.price:6.1f} m3/day  for 10 m3/day in the drain")
    for dropped in design.constraints:
        kept = {name: limit for name, limit in limits(problem.V).items() if name != dropped}
        other = dualsparse.choose(problem.replace(constraints=kept), spacing=SPACING)
        count, total = len(other.names), other.solution.objective
        say(f"Without the {dropped}'s limit, {count} wells would pump {total:.0f} m3/day")

    design.plot(flags.output / "dewatering.png", units=("m", "m", "m³/day"))
    design.export(flags.output / "dewatering.xdmf")
    design.table(flags.output / "dewatering.csv")
    say(f"\nWrote dewatering.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
