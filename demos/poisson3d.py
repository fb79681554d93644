"""Sparse control of Poisson's equation in a cube, in parallel.

    minimise    1/2 |y - target|^2  +  alpha/2 |u|^2  +  beta |u|_1
    subject to  -Laplace y = u,  y = 0 on the boundary,  -30 <= u <= 30

poisson2d.py explains the steps. Nothing in them changes with the dimension or the number of ranks.

    mpirun -n 8 python demos/poisson3d.py --size 64
"""

from mpi4py import MPI

import numpy as np
import ufl
from common import bounding_box, plain_errors, poisson_flags, say
from dolfinx import fem, mesh

import dualsparse

flags = poisson_flags(__doc__, size=32, beta=5e-4)

with plain_errors():
    # DOLFINx splits the mesh among the ranks, and every matrix and vector follows that split.
    if flags.mesh:
        domain = dualsparse.read_mesh(flags.mesh).mesh
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, flags.size, flags.size, flags.size)
    V = fem.functionspace(domain, ("Lagrange", 1))

    # Eight lobes of alternating sign, stronger towards x = 1, written in UFL this time.
    low, high = bounding_box(domain)
    x = ufl.SpatialCoordinate(domain) - fem.Constant(domain, low)
    s = ufl.elem_div(x, fem.Constant(domain, high - low))
    target = ufl.exp(2 * s[0]) / 6
    for axis in range(domain.geometry.dim):
        target *= ufl.sin(2 * np.pi * s[axis])

    # The Laplacian, in units in which the mesh is 1 wide.
    width = fem.Constant(domain, (high - low).max())
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    laplacian = ufl.dot(width * ufl.grad(y), width * ufl.grad(v)) * ufl.dx

    # Leaving the `with` block frees the PETSc matrices and solvers. The solution stays.
    with dualsparse.Problem(
        V, target=target, alpha=flags.alpha, beta=flags.beta, bounds=(-30, 30), operator=laplacian
    ) as problem:
        say(problem, f"on {domain.comm.size} ranks")
        # At this size the inner solves use algebraic multigrid, so the work grows with the number
        # of nodes and no faster. petsc_options={"pc_type": "lu"} would factorize instead.
        solution = dualsparse.solve(problem, flags.method, flags.tol, progress=True)
    say(solution)

    solution.export(flags.output / "poisson3d.xdmf")
    solution.plot(flags.output / "poisson3d.png")
    say(f"Wrote poisson3d.xdmf (for ParaView) and poisson3d.png to {flags.output}")
