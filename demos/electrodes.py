"""Which electrodes stimulate one spot of the brain, and the rest of it as little as they can?

The head is a ball of four layers, with 32 places for electrodes. With y the potential, E = -grad y
the field, and u the electrodes' currents:

    minimise    1/2 |E|^2 over the brain
    subject to  -div(sigma grad y) = 0, and no current crosses the skin but u,
                E is at least 0.2 V/m in the target, towards the nose,
                |u| <= 1 mA for each electrode, and at most 2 mA enter in all.

The head is insulated, so the currents sum to zero. The solver sees that for itself.

    python demos/electrodes.py --size 32
"""

from typing import Any

import numpy as np
import ufl
from common import discs, layered_ball, on_sphere, parse, parser, plain_errors, say, say_table
from dolfinx import fem, mesh

import dualsparse

# Brain, fluid, skull and scalp. The x axis points to the right ear, and y to the nose.
RADII = np.array([0.078, 0.080, 0.086, 0.092])  # m
CONDUCTIVITIES = np.array([0.276, 1.65, 0.01, 0.465])  # S/m
PAD_RADIUS = 0.012  # m
EACH, TOTAL = 1e-3, 2e-3  # A
TARGET, TARGET_RADIUS = np.array([0.045, -0.010, 0.048]), 0.010  # m; 11 mm into the brain
FIELD, DIRECTION = 0.2, np.array([0.0, 1.0, 0.0])  # V/m

# Places of the 10-10 system, in degrees from the crown and from the right ear towards the nose.
MIDLINE = {"Fz": (46, 90), "Cz": (0, 0), "Pz": (46, -90), "Oz": (92, -90)}
RIGHT = {
    "Fp2": (92, 72), "AF4": (74, 65), "F4": (60, 51), "F8": (92, 36), "FC2": (32, 45),
    "FC6": (72, 21), "C4": (46, 0), "T8": (92, 0), "CP2": (32, -45), "CP6": (72, -21),
    "P4": (60, -51), "P8": (92, -36), "PO4": (74, -65), "O2": (92, -72),
}  # fmt: skip
LEFT = {f"{name[:-1]}{int(name[-1]) - 1}": (down, 180 - on) for name, (down, on) in RIGHT.items()}
PLACES = MIDLINE | LEFT | RIGHT
CENTRES = RADII[-1] * on_sphere(*np.radians([*PLACES.values()]).T)


def head(domain: mesh.Mesh) -> tuple[fem.FunctionSpace, dict[str, Any]]:
    """The arguments of `Problem`, on any mesh of the ball that follows its layers."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    radii = np.linalg.norm(V.tabulate_dof_coordinates(), axis=1)[V.dofmap.list].mean(axis=1)
    layers = np.searchsorted(RADII[:-1] + 1e-9, radii).astype(np.int32)
    tags = mesh.meshtags(domain, 3, np.arange(layers.size, dtype=np.int32), layers)
    brain = ufl.Measure("dx", domain, subdomain_data=tags)(0)
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sigma.x.array[sigma.function_space.dofmap.list[:, 0]] = CONDUCTIVITIES[layers]

    # The field in the target is a mean, with a weight that fades towards the rim.
    offset = (ufl.SpatialCoordinate(domain) - ufl.as_vector(TARGET)) / TARGET_RADIUS
    weight = ufl.max_value(1 - ufl.dot(offset, offset), 0) / (8 / 15 * np.pi * TARGET_RADIUS**3)
    in_target = weight * ufl.dot(-ufl.grad(v), ufl.as_vector(DIRECTION)) * brain(degree=6)
    pads = discs(domain, dict(zip(PLACES, CENTRES, strict=True)), PAD_RADIUS)
    return V, {
        "operator": sigma * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        "bcs": [],  # insulated
        "control_on": dualsparse.Candidates(pads, levels="total"),  # each level is a current
        "bounds": (-EACH, EACH),
        "observe_on": brain,
        "observe_via": -ufl.grad(y),
        "target": 0.0,
        "constraints": {
            "field": dualsparse.Constraint(state=in_target, lower=FIELD),
            "cap": dualsparse.Constraint(effort=1.0, upper=2 * TOTAL),  # what enters also leaves
        },
        "alpha": 0,
        "beta": 0,
    }


def main() -> None:
    flags = parse(parser(__doc__, size=32))
    V, arguments = head(layered_ball(flags.size, RADII))
    with dualsparse.Problem(V, **arguments) as problem:
        montage = dualsparse.solve(problem)

    currents = {electrode.name: [1e3 * electrode.integral] for electrode in montage.actuators()}
    say_table(["electrode", "current (mA)"], currents, decimals=3)
    field, cap = montage.constraints["field"].value, montage.constraints["cap"]
    say(f"{1e3 * cap.value / 2:.3f} mA enter the head, through {len(currents)} of {len(PLACES)}")
    say(f"The field is {field:.3f} V/m in the target, {montage.rms_error:.4f} V/m RMS overall")
    # The objective goes with the square of that RMS, and the cap counts each mA twice.
    saved = 2e-4 * cap.price / (2 * montage.objective)
    say(f"The cap's price: 0.1 mA more would lower that RMS by {100 * saved:.2f}%")

    units = {"length": "m", "state": "V", "observed": "V/m", "control": "A"}
    montage.plot(flags.output / "electrodes.png", units=units)
    montage.export(flags.output / "electrodes.xdmf")
    montage.table(flags.output / "electrodes.csv")
    say(f"\nWrote electrodes.png, .xdmf and .csv to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
