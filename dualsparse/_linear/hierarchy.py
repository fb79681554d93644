"""The levels of our multigrid, which PETSc's PCMG then cycles through."""

from contextlib import closing
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dualsparse._linear.aggregation import interpolation
from dualsparse._linear.rows import Rows
from dualsparse._parallel import global_max
from dualsparse._petsc.options import Options
from dualsparse._profiling import event

COARSEST = 200  # unknowns
_UPWINDING = 0.7  # 1 would leave no positive coupling, but blurs more than is needed
_POWERS = 4  # of a matrix, whose row sums then bound its spectral radius
_STALLED = 0.8  # a level that keeps this share of the unknowns is the last


@dataclass(frozen=True)
class Level:
    """A coarse matrix, and the transfers between it and the next finer one."""

    matrix: PETSc.Mat
    interpolation: PETSc.Mat
    restriction: PETSc.Mat  # the transpose, whose long rows multiply faster
    damping: float  # of the sweeps on the finer level

    def destroy(self) -> None:
        for item in (self.matrix, self.interpolation, self.restriction):
            item.destroy()


@event("LinearSetUp")
def galerkin_levels(matrix: PETSc.Mat, symmetric: bool) -> list[Level]:
    """At least one, the finest first."""
    levels = []
    while True:
        with closing(Rows(matrix)) as rows:
            P, damping = interpolation(rows), _sweep_damping(rows)
        R = P.transpose(PETSc.Mat())
        half = matrix.matMult(P)
        product = R.matMult(half)
        # A product would keep its factors and its work space alive.
        matrix = product.copy() if symmetric else _upwinded(product)
        half.destroy()
        product.destroy()
        levels.append(Level(matrix, P, R, damping))
        fine, coarse = P.getSize()
        if coarse <= COARSEST or coarse > _STALLED * fine:
            return levels


def _sweep_damping(rows: Rows) -> float:
    """Between ranks a sweep is Jacobi's, which diverges on stretched cells unless it is damped.

    It converges if 2/ω − 1 exceeds the spectral radius of D⁻¹ times the couplings between ranks.
    """
    if rows.comm.size == 1:
        return 1.0
    across, diagonal = abs(rows.local[:, rows.owned :]), np.abs(rows.local.diagonal())
    growth = np.ones(rows.owned)
    for _ in range(_POWERS):
        growth = across @ rows.with_ghosts(growth)[rows.owned :] / diagonal
    return 2 / (1 + global_max(rows.comm, growth, initial=1.0) ** (1 / _POWERS))


def _upwinded(matrix: PETSc.Mat) -> PETSc.Mat:
    """With diffusion added where flow dominates a coarse cell, or Gauss-Seidel would blow up."""
    transpose = matrix.transpose(PETSc.Mat())
    total, difference = matrix.copy(), matrix.copy()
    total.axpy(1.0, transpose)
    difference.axpy(-1.0, transpose)
    starts, columns, twice_even = total.getValuesCSR()
    even, odd = twice_even / 2, difference.getValuesCSR()[2] / 2
    for item in (transpose, total, difference):
        item.destroy()

    added = np.maximum(_UPWINDING * np.abs(odd) + np.minimum(even, 0.0), 0.0)
    values = even + odd - added
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    values[rows == columns] += np.add.reduceat(added, starts[:-1])
    csr = starts, columns, values
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


@event("LinearSetUp")
def transposed_levels(multigrid: PETSc.PC, dampings: list[float]) -> list[Level]:
    """The levels for Aᵀ, from the multigrid for A. They need no aggregates and no products."""
    levels = []
    for level, damping in zip(range(len(dampings), 0, -1), dampings, strict=True):
        smoother = multigrid.getMGSmoother(level - 1)
        operator, matrix = smoother.getOperators()
        transfers = multigrid.getMGInterpolation(level), multigrid.getMGRestriction(level)
        levels.append(Level(matrix.transpose(PETSc.Mat()), *transfers, damping))
        for item in (operator, matrix, smoother):
            item.destroy()
    return levels


def damping_options(levels: list[Level]) -> Options:
    return {
        f"mg_levels_{number}_{sweep}pc_sor_omega": level.damping
        for number, level in enumerate(reversed(levels), start=1)
        for sweep in ("", "up_")
        if level.damping < 1
    }


def install(levels: list[Level], multigrid: PETSc.PC) -> None:
    for number, level in enumerate(reversed(levels)):
        smoother = multigrid.getMGSmoother(number)
        smoother.setOperators(level.matrix)
        smoother.destroy()
        multigrid.setMGInterpolation(number + 1, level.interpolation)
        multigrid.setMGRestriction(number + 1, level.restriction)
