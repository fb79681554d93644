"""Where should heaters go on a hot plate, and how many watts does each need?

A stainless steel block with an aluminium face loses heat to the air on all sides. Foil heaters may
be stuck anywhere on its underside, and the face should be at 170 °C all over. In SI units, with y
the temperature above ambient and u the heaters' flux:

    minimise    1/2 |y - 150 K|^2 on the face  +  alpha/2 |u|^2  +  beta |u|_1
    subject to  -div(k grad y) = 0,  k dy/dn + h y = u on the boundary,  0 <= u <= 100 kW/m^2

Here |u|_1 is the total power, so beta is a price on watts.

    python demos/heater_placement.py --size 36
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import parse, parser, plain_errors, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dualsparse

LENGTH, WIDTH, HEIGHT = 0.3, 0.2, 0.045  # m; the top third is aluminium
STEEL, ALUMINIUM = 15.0, 167.0  # conductivities, W/(m K)
COOLING = 15.0  # heat transfer coefficient h, W/(m² K)
AMBIENT, WANTED = 20.0, 170.0  # °C
FLUX_LIMIT = 1e5  # W/m²
BUDGET = 0.1  # the share of the underside that heaters may cover
TOLERANCE = 1e-4  # relative error of the flux; ample for a parts list

# Alpha turns flux into temperature: a patch at full flux costs as much as a patch of the face that
# is 0.5 K off. That is below the errors of interest, so beta and the bounds shape the answer.
ALPHA = (0.5 / FLUX_LIMIT) ** 2


def face_at(domain: mesh.Mesh, height: float) -> ufl.Measure:
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], height))
    return ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, facets, 1))(1)


def hot_plate(size: int, discretization: str = "lumped") -> dualsparse.Problem:
    """The heaters are a few cells wide, and with "lumped" their outlines are still exact."""
    layers = 3 * max(1, round(size / 20))  # so that no cell holds both materials
    cells = [size, max(1, round(size * WIDTH / LENGTH)), layers]
    corners = [np.zeros(3), np.array([LENGTH, WIDTH, HEIGHT])]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)

    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[2] < 2 / 3 * HEIGHT, STEEL, ALUMINIUM))
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return dualsparse.Problem(
        V,
        operator=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + COOLING * y * v * ufl.ds,
        bcs=[],  # no temperature is held fixed
        control_on=face_at(domain, 0.0),
        bounds=(0.0, FLUX_LIMIT),
        observe_on=face_at(domain, HEIGHT),
        target=WANTED - AMBIENT,
        alpha=ALPHA,
        beta=0.0,  # path and fit_budget set it
        discretization=discretization,
    )


def rms_error(solution: dualsparse.Solution) -> float:
    """Of the face's temperature, in K."""
    return solution.tracking_error / np.sqrt(LENGTH * WIDTH)


def layer(function: fem.Function, height: float) -> np.ndarray:
    """Three grids for plotting: x and y in mm, and the values, of the nodes at this height."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    x, values = V.tabulate_dof_coordinates()[:owned], function.x.array[:owned]
    rows = np.column_stack([np.round(1e3 * x[:, :2], 6), values])[np.isclose(x[:, 2], height)]
    rows = np.unique(np.vstack(V.mesh.comm.allgather(rows)), axis=0)  # sorted by x, then y
    return rows.T.reshape(3, len(np.unique(rows[:, 0])), -1)


def draw(path: list[dualsparse.Solution], placement: dualsparse.Placement, file: Path) -> None:
    design = placement.refitted
    heaters = design.actuators()
    underside, face = layer(design.control, 0.0), layer(design.state, HEIGHT)
    if MPI.COMM_WORLD.rank != 0:
        return
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplot_mosaic([["flux", "face"], ["curve", "curve"]])

    flux = axes["flux"].pcolormesh(*underside[:2], underside[2] / 1e3, cmap="Oranges")
    figure.colorbar(flux, label="kW/m²", shrink=0.8)
    for number, heater in enumerate(heaters, 1):
        x, y, _ = 1e3 * np.array(heater.centroid)
        beside = y + np.copysign(32, 1e3 * WIDTH / 2 - y)
        axes["flux"].text(x, beside, f"{number}: {heater.integral:.0f} W", ha="center", va="center")
    temperature = axes["face"].contourf(*face[:2], AMBIENT + face[2], 12, cmap="coolwarm")
    figure.colorbar(temperature, label="°C", shrink=0.8)
    plate = {"xlim": (0, 1e3 * LENGTH), "ylim": (0, 1e3 * WIDTH), "aspect": "equal"}
    for name, title in ("flux", "Heaters on the underside"), ("face", "Temperature of the face"):
        axes[name].set(title=title, xlabel="x (mm)", ylabel="y (mm)", **plate)

    curve = axes["curve"]
    for solutions, style, label in (
        (path, "o-", "path of beta"),
        ([placement.solution], "s", "fitted to the budget"),
        ([design], "D", "refitted without the L1 term"),
    ):
        shares = [100 * solution.support_share for solution in solutions]
        curve.semilogy(shares, [rms_error(solution) for solution in solutions], style, label=label)
    curve.axvline(100 * BUDGET, color="grey", linestyle=":", label="budget")
    curve.set(xlabel="underside covered by heaters (%)", ylabel="RMS error on the face (K)")
    curve.legend()
    figure.savefig(file, dpi=100)


def main() -> None:
    flags = parse(parser(__doc__, size=24))
    problem = hot_plate(flags.size)
    say(problem)

    # 1. What does accuracy cost? From beta_max on, no heater pays; walk down from there.
    betas = problem.beta_max() * np.geomspace(0.5, 5e-4, 7)
    path = list(dualsparse.path(problem, betas, tol=TOLERANCE))
    say("\n    beta  heaters  covered  RMS error")
    for beta, solution in zip(betas, path, strict=True):
        count, share = len(solution.actuators()), solution.support_share
        say(f"{beta:8.2e}  {count:7}  {share:7.1%}  {rms_error(solution):7.2f} K")

    # 2. Find the beta that spends the budget. The price on watts leaves the plate too cold, so
    #    keep the places and optimise the power again without it.
    placement = dualsparse.fit_budget(problem, share=BUDGET, refit=True, tol=TOLERANCE)
    design = placement.refitted
    say(f"\nA budget of {BUDGET:.0%} gives beta {placement.beta:.2e}")
    for name, solution in ("at that beta", placement.solution), ("refitted", design):
        say(f"  {name}: {solution.support_share:.1%} covered, error {rms_error(solution):.2f} K")

    # 3. The parts list.
    heaters = design.actuators()
    say("\nheater  x (mm)  y (mm)  area (cm2)  power (W)")
    for number, heater in enumerate(heaters, 1):
        x, y, _ = 1e3 * np.array(heater.centroid)
        say(f"{number:6}  {x:6.1f}  {y:6.1f}  {1e4 * heater.size:10.2f}  {heater.integral:9.1f}")
    say(f"Total power {sum(heater.integral for heater in heaters):.1f} W")

    draw(path, placement, flags.output / "heater_placement.png")
    design.export(flags.output / "heater_placement.xdmf")
    say(f"Wrote heater_placement.xdmf (for ParaView) and heater_placement.png to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
