"""Does the solver converge as the theory says? Four experiments, as Markdown tables and a picture.

1. The control's L2 error against the mesh size h, in 2D and 3D, on a problem with a known optimum.
2. That error against alpha, beside the a priori bound C (h/alpha + h^2/alpha^1.5).
3. How far the two discrete L1 norms are from the true one.
4. Iterations against h.

--size is the finest 2D mesh; the finest 3D mesh has a quarter as many cells a side.

    python demos/convergence.py --size 256
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import ufl
from common import integral, parse, parser, plain_errors, say
from common.studies import DISCRETIZATIONS, METHODS, Row, Study, Table, draw
from dolfinx import fem, mesh

from dualsparse import gallery, norms, solve


def control_errors(n: int, dim: int) -> Row:
    """1. The optimum has kinks, which no P1 function on the mesh can follow.

    That limits `control` to the order 3/2; the theory promises 1. `control_expression` applies the
    optimality condition to the discrete adjoint, so its kinks may lie inside cells.
    """
    controls, expressions = {}, {}
    for name in DISCRETIZATIONS:
        exact = gallery.manufactured(n, dim, discretization=name)
        with exact.problem as problem:
            solution = solve(problem)
        controls[name] = exact.control_error(solution.control)
        expressions[f"{name}, expression"] = exact.control_error(solution.control_expression)
    return controls | expressions


def errors_and_bound(n: int, alpha: float) -> Row:
    """2. The constant C depends on the data, so a fair test keeps them bounded as alpha falls.

    With beta fixed they tend to a limit, while the optimum steepens towards a control with jumps.
    Its quasi-interpolant shows how much of the error comes from that steepness alone.
    """
    row = {}
    for name in DISCRETIZATIONS:
        exact = gallery.manufactured(n, alpha=alpha, beta=1e-3, discretization=name)
        with exact.problem as problem:
            row[name] = exact.control_error(solve(problem).control)
            interpolant = norms.quasi_interpolate(problem.V, exact.control)
    row["quasi-interpolant"] = exact.control_error(interpolant)
    return row | {"bound": (1 / n) / alpha + (1 / n) ** 2 / alpha**1.5}


def norm_gaps(n: int) -> Row:
    """3. The paper bounds the gaps by C h |z|_H1 for the nodal norm and C h² |z|_H1 for its own.

    Try a smooth z, and one that changes sign from each column of nodes to the next.
    """
    square = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    z = fem.Function(fem.functionspace(square, ("Lagrange", 1)))
    row = {}
    for name, formula in {
        "smooth": lambda x: np.sin(np.pi * x[:2]).prod(axis=0) * (x[0] ** 2 + x[1] - 0.7),
        "zigzag": lambda x: np.cos(n * np.pi * x[0]) / n,
    }.items():
        z.interpolate(formula)
        h1_norm = np.sqrt(integral(z**2 + ufl.grad(z) ** 2))
        exact = norms.exact_l1(z)
        row[f"dual, {name}"] = (exact - norms.dual_l1(z)) / h1_norm
        row[f"nodal, {name}"] = (norms.nodal_l1(z) - exact) / h1_norm
    return row


def iterations(n: int) -> Row:
    """4. The methods work in the norms of the function spaces, so h should hardly matter."""
    with gallery.waves(n, alpha=1e-4) as problem:
        published = solve(problem, "sgs", restart=False, inexact=False)
        row: Row = {"sgs as published": published.iterations}
        return row | {name: solve(problem, name).iterations for name in METHODS}


def halvings(finest: int, coarsest: int) -> list[int]:
    return [finest // 2**k for k in reversed(range((finest // coarsest).bit_length()))]


def studies(size: int) -> Iterator[Study]:
    squares, cubes, fixed = halvings(size, 8), halvings(size // 4, 4), size // 2
    for dim, sizes in (2, squares), (3, cubes):
        table: Table = {n: control_errors(n, dim) for n in sizes}
        yield Study(f"L² error of the control, {dim}D", table, orders=(1, 2))

    table = {alpha: errors_and_bound(fixed, alpha) for alpha in 10.0 ** -np.arange(1, 8)}
    # The theorem does not give C. Take the smallest that covers every error measured.
    C = max(row[name] / row["bound"] for row in table.values() for name in DISCRETIZATIONS)
    for row in table.values():
        row["bound"] *= C
    yield Study(f"L² error against α, h = 1/{fixed}, C = {C:.2g}", table, variable="α")

    table = {n: norm_gaps(n) for n in squares}
    yield Study("Gap to the exact L¹ norm, over the H¹ norm", table, orders=(1, 2))
    yield Study("Iterations", {n: iterations(n) for n in squares}, style="d")


def main() -> None:
    options = parser(__doc__, size=128)
    flags = parse(options)
    if flags.size < 32:
        options.error("--size must be at least 32, to leave two meshes in 3D")
    done = []
    for study in studies(flags.size):
        say(study.markdown())
        done.append(study)
    draw(done, flags.output / "convergence.png")
    say(f"Wrote convergence.png to {flags.output}")


if __name__ == "__main__":
    with plain_errors():
        main()
