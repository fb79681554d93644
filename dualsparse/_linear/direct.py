"""Which factorization to take, and what one of A alone would cost, estimated from its graph.

Costs are work for each rank, in units of one matrix entry's part in an iteration of multigrid. They
come from counts, never from a clock, so that a run takes the same decisions every time.
"""

import math
from contextlib import closing
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from dualsparse._linear.rows import LocalRows
from dualsparse._petsc.options import FACTORIZATIONS, Options

# The entries of a Cholesky factor over n log₂ n and the thickness, for a sheet and for a solid.
_THICKNESSES, _FILLS = (0.7, 1.1), (3.5, 8.0)
# The memory that a rank may spend on a factor, in entries: a fixed part, and one for each row of
# the matrix or, if rows are longer than those of linear tetrahedra, for each entry.
_ALLOWANCE, _ALLOWANCE_PER_ROW, _ALLOWANCE_PER_ENTRY = 6e6, 200, 4
_EXPECTED_SOLVES = 100  # for the choice of a package
_PACKAGE = "pc_factor_mat_solver_type"


@dataclass(frozen=True)
class FactorPlan:
    """One way to factorize, with the work that it is expected to take."""

    options: Options
    set_up: float  # of factorizing
    solve: float
    further: float  # for each further load in a block

    def work(self, loads: int) -> float:
        return self.solve + (loads - 1) * self.further


def modest_plans(A: PETSc.Mat, symmetric: bool) -> list[FactorPlan]:
    """The factorizations that take modest memory. Call it on every rank."""
    return _plans(A, symmetric, _allowance(A))


def coarse_plan(A: PETSc.Mat, symmetric: bool, finest: PETSc.Mat) -> FactorPlan | None:
    """The same for a level of multigrid, if a solve costs less than the work on the finest."""
    work = finest.getInfo()["nz_used"] / A.comm.size
    plans = [x for x in _plans(A, symmetric, _allowance(finest)) if x.solve <= work]
    return min(plans, key=lambda plan: plan.set_up + _EXPECTED_SOLVES * plan.solve, default=None)


def _allowance(A: PETSc.Mat) -> float:
    rows, entries = A.getSize()[0], A.getInfo()["nz_used"]
    return _ALLOWANCE + max(_ALLOWANCE_PER_ROW * rows, _ALLOWANCE_PER_ENTRY * entries) / A.comm.size


def _plans(A: PETSc.Mat, symmetric: bool, memory: float) -> list[FactorPlan]:
    size, ranks = A.getSize()[0], A.comm.size
    thickness = _thickness(A)
    triangle = (
        float(np.interp(thickness, _THICKNESSES, _FILLS)) * thickness * size * math.log2(size)
    )
    sides = 1 if symmetric else 2
    entries, products = sides * triangle, sides * triangle**2 / size
    kind = "cholesky" if symmetric else "lu"

    plans = []
    if entries <= memory:
        # PETSc's own is slow to factorize and quick to solve.
        own = _own_factorization(kind, ranks)
        solve = 0.6 * triangle + ranks / 20 * size
        plans.append(FactorPlan(own, 1.5 * products / sides, solve, solve))
    if entries / ranks <= memory and PETSc.Sys.hasExternalPackage("mumps"):
        mumps = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
        mumps["mat_mumps_icntl_7"] = 2  # minimum fill, far quicker to find than a dissection
        set_up, solve = 400 * size + 0.045 * products / ranks, 45 * size + 0.25 * entries / ranks
        plans.append(FactorPlan(mumps, set_up, solve, 7 * size + 0.015 * entries / ranks))
    return plans


def with_package(options: Options, package: Options, ranks: int) -> Options:
    """Give a factorization the `package`, or else PETSc's own, unless the options name one."""
    is_ours_to_choose = options["pc_type"] in FACTORIZATIONS and _PACKAGE not in options
    if not is_ours_to_choose or package.get(_PACKAGE, "petsc") != "petsc":
        return package | options
    own = _own_factorization(options["pc_type"], ranks)
    return own | options | {"pc_type": own["pc_type"]}


def _own_factorization(kind: str, ranks: int) -> Options:
    """It is serial, so each rank factorizes a copy of the whole matrix."""
    own = {
        "pc_type": kind,
        _PACKAGE: "petsc",
        "pc_factor_mat_ordering_type": "nd",
        "pc_factor_zeropivot": 0.0,  # it is absolute, and SI units can make every pivot tiny
    }
    if ranks == 1:
        return own
    return {"pc_type": "redundant"} | {f"redundant_{name}": own[name] for name in own}


def _thickness(A: PETSc.Mat) -> float:
    """The mean size of a front that crosses the mesh, over √n: near 1/2 in 2D, and more in 3D."""
    with closing(LocalRows(A)) as rows:
        graph = rows.local[:, : rows.owned]
    thickness = 0.0
    if rows.owned:
        start = np.argmax(np.diff(graph.indptr))
        start = breadth_first_order(graph, start, return_predecessors=False)[-1]
        order, before = breadth_first_order(graph, start)
        node, depth = order[-1], 1
        while node != start:
            node, depth = before[node], depth + 1
        thickness = math.sqrt(order.size) / depth
    thickness = rows.comm.allreduce(thickness, op=MPI.MAX)
    # A rank's share of a solid is thinner than the whole, but its share of a sheet is not.
    return thickness * (rows.comm.size ** (1 / 6) if thickness > 1 else 1)
