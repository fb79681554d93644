"""Where should heat be put in and taken out, for a plate to take on a wavy temperature?

    minimise    1/2 |y - target|^2  +  alpha/2 |u|^2  +  beta |u|_1
    subject to  -Laplace y = u,  y = 0 on the boundary,  -30 <= u <= 30

The L1 term makes the control u vanish wherever it would not earn its cost. Raise --beta and its
support shrinks; from problem.beta_max() on, it is empty.

    python demos/poisson2d.py --size 128 --beta 3e-3
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import bounding_box, plain_errors, poisson_flags, say
from dolfinx import fem, mesh

import dualsparse

flags = poisson_flags(__doc__, size=64, beta=1e-3)
comm = MPI.COMM_WORLD

with plain_errors():
    # 1. A mesh, and piecewise linear functions on it. State and control both live in V.
    if flags.mesh:
        domain = dualsparse.read_mesh(flags.mesh).mesh
    else:
        domain = mesh.create_unit_square(comm, flags.size, flags.size)
    V = fem.functionspace(domain, ("Lagrange", 1))

    # 2. The target: a number, a Function, a UFL expression or, as here, a function of the points.
    #    It is stretched over the mesh's bounding box, so that any --mesh sees the same waves.
    low, high = bounding_box(domain)

    def target(x: np.ndarray) -> np.ndarray:
        s, t = (x[:2] - low[:2, None]) / (high - low)[:2, None]
        return np.sin(2 * np.pi * s) * np.sin(2 * np.pi * t) * np.exp(2 * s) / 6

    # 3. The PDE is any UFL bilinear form. A conductivity of width² makes the units of length drop
    #    out; on the unit square this is the Laplacian, which is also the default.
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    conductivity = fem.Constant(domain, (high - low).max() ** 2)
    operator = conductivity * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx

    # 4. The problem. Without bcs=, the state is zero on the whole boundary.
    problem = dualsparse.Problem(
        V, target=target, alpha=flags.alpha, beta=flags.beta, bounds=(-30, 30), operator=operator
    )
    say(problem)

    # 5. Solve. The summary includes a bound on the control's error that the duality gap proves.
    solution = dualsparse.solve(problem, flags.method, flags.tol, progress=True)
    say(solution)

    # 6. The answer to "where": the connected pieces of the control's support.
    for actuator in solution.actuators():
        place = ", ".join(f"{coordinate:.2f}" for coordinate in actuator.centroid)
        say(f"  actuator at ({place}): size {actuator.size:.3g}, total {actuator.integral:+.3g}")

    solution.export(flags.output / "poisson2d.xdmf")
    solution.plot(flags.output / "poisson2d.png")
    say(f"Wrote poisson2d.xdmf (for ParaView) and poisson2d.png to {flags.output}")
