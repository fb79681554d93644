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
from common import parse, parser, plain_errors, say
from dolfinx import fem, mesh

import dualsparse

LENGTH, WIDTH, HEIGHT = 0.3, 0.2, 0.02  # m
CONDUCTIVITY, CAPACITY = 160.0, 2.4e6  # W/(m K), J/(m³ K)
TO_AIR, TO_FRAME = 12.0, 150.0  # heat transfer coefficients h, W/(m² K)
AMBIENT, WANTED, CEILING = 20.0, 150.0, 153.0  # °C
RAMP, END, STEP = 900.0, 1500.0, 100.0  # s
COLUMNS, ROWS = "ABCDEF", "1234"  # of the pads, which tile the underside
FLUX_LIMIT = 1e5  # W/m²

# A pad at full flux costs as much as a patch of the face, of its size, that is 1 K off.
ALPHA = (1.0 / FLUX_LIMIT) ** 2


def pads_under(domain: mesh.Mesh) -> dualsparse.Candidates:
    facets = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0))
    x, y, _ = mesh.compute_midpoints(domain, 2, facets).T
    tags = len(ROWS) * (x * len(COLUMNS) // LENGTH) + y * len(ROWS) // WIDTH
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 2, facets, tags.astype(np.int32)))
    names = [column + row for column in COLUMNS for row in ROWS]
    return dualsparse.Candidates({name: ds(tag) for tag, name in enumerate(names)})


def mould(size: int) -> dualsparse.TransientProblem:
    per_pad = max(1, round(size / len(COLUMNS)))  # so that no cell lies under two pads
    cells = [per_pad * len(COLUMNS), per_pad * len(ROWS), max(2, per_pad // 2)]
    corners = [np.zeros(3), np.array([LENGTH, WIDTH, HEIGHT])]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    top = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], HEIGHT))
    face = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 2, top, 1))(1)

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
        control_on=pads_under(domain),
        bounds=(0.0, FLUX_LIMIT),
        state_bounds=(None, CEILING),
        observe_on=face,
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

    say(f"{best}\n\nnumber  pad  x (mm)  y (mm)  peak (W)  at the end (W)  energy (kJ)")
    for number, pad in enumerate(design.actuators(), 1):
        x, y, _ = 1e3 * np.array(pad.centroid)
        watts = pad.integral  # one entry a step
        power = f"{watts.max():8.1f}  {watts[-1]:14.1f}  {STEP * watts.sum() / 1e3:11.1f}"
        say(f"{number:6}  {pad.name:>3}  {x:6.0f}  {y:6.0f}  {power}")
    hottest = max(step.state.x.array.max(initial=AMBIENT) for step in design)
    hottest = MPI.COMM_WORLD.allreduce(hottest, op=MPI.MAX)
    say(f"The face follows the ramp to {design.rms_error:.2f} K RMS")
    say(f"The hottest point reaches {hottest:.2f} °C; the ceiling is {CEILING:g} °C")

    stem = flags.output / "heating_ramp"
    units = {"length": "m", "time": "s", "state": "°C", "control": "W/m²"}
    design.plot(stem.with_suffix(".png"), units=units)
    design.export(stem.with_suffix(".xdmf"))
    say(f"Wrote {stem.name}.xdmf (for ParaView) and {stem.name}.png to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
