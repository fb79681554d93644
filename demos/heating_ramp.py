"""Which few heating pads take a mould along a ramp, and how is each one switched?

An aluminium plate has room for 24 pads on its underside, and one end is bolted to a cold frame. Its
face should go from 20 to 150 °C in 15 minutes and then stay there, and no point may pass 153 °C. In
SI units, with y the temperature and u the flux of each pad:

    minimise    1/2 |y - ramp|^2 on the face  +  alpha/2 |u|^2
    subject to  rho c dy/dt = div(k grad y),  k dy/dn + h (y - 20) = u on the boundary,
                0 <= u <= 100 kW/m^2,  y <= 153

The norms run over time too, and only a few of the pads may be used at all.

    python demos/heating_ramp.py --pads 4
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import boundary, grid_of_pads, largest, parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

LENGTH, WIDTH, HEIGHT = 0.3, 0.2, 0.02  # m
CONDUCTIVITY, CAPACITY = 160.0, 2.4e6  # W/(m K), J/(m³ K)
TO_AIR, TO_FRAME = 12.0, 150.0  # heat transfer coefficients h, W/(m² K)
AMBIENT, WANTED, CEILING = 20.0, 150.0, 153.0  # °C
RAMP, END, STEP = 900.0, 1500.0, 100.0  # s
COLUMNS, ROWS = 6, 4  # of the pads, which tile the underside
FLUX_LIMIT = 1e5  # W/m²

# A pad at full flux costs as much as a patch of the face, of its size, that is 1 K off.
ALPHA = (1.0 / FLUX_LIMIT) ** 2


def mould(size: int) -> dualsparse.TransientProblem:
    per_pad = max(1, round(size / COLUMNS))  # so that no cell lies under two pads
    cells = [per_pad * COLUMNS, per_pad * ROWS, max(2, per_pad // 2)]
    corners = [[0, 0, 0], [LENGTH, WIDTH, HEIGHT]]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    h = ufl.conditional(ufl.FacetNormal(domain)[0] < -0.5, TO_FRAME, TO_AIR)
    t = fem.Constant(domain, 0.0)
    return dualsparse.TransientProblem(
        V,
        times=np.arange(0, END + STEP, STEP),
        clock=t,
        capacity=CAPACITY,
        initial=AMBIENT,
        operator=CONDUCTIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + h * y * v * ufl.ds,
        source=h * AMBIENT * v * ufl.ds,
        bcs=[],  # no temperature is held fixed
        control_on=dualsparse.Candidates(grid_of_pads(domain, (COLUMNS, ROWS))),
        bounds=(0.0, FLUX_LIMIT),
        state_bounds=(None, CEILING),
        observe_on=boundary(domain, lambda x: np.isclose(x[2], HEIGHT)),
        target=AMBIENT + (WANTED - AMBIENT) * ufl.min_value(t / RAMP, 1),
        alpha=ALPHA,
        beta=0.0,
    )


def main() -> None:
    options = parser(__doc__, size=18)
    options.add_argument("--pads", type=int, default=6, help="how many to use (%(default)s)")
    flags = parse(options)

    best = dualsparse.choose(mould(flags.size), flags.pads, max_nodes=1000, tol=1e-4)
    design = best.solution

    say(best)
    watts = {pad.name: pad.integral for pad in design.actuators()}  # one entry a step
    pads = {name: [w.max(), w[-1], STEP * w.sum() / 1e3] for name, w in watts.items()}
    say_table(["pad", "peak (W)", "at the end (W)", "energy (kJ)"], pads, decimals=1)
    hottest = max(largest(step.state) for step in design)
    say(f"The face follows the ramp to {design.rms_error:.2f} K RMS")
    say(f"The hottest point reaches {hottest:.2f} °C; the ceiling is {CEILING:g} °C")

    units = {"length": "m", "time": "s", "state": "°C", "control": "W/m²"}
    design.plot(flags.output / "heating_ramp.png", units=units)
    design.export(flags.output / "heating_ramp.xdmf")
    design.table(flags.output / "heating_ramp.csv")
    say(f"\nWrote heating_ramp.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
