"""The levels of our multigrid, which PETSc's PCMG then cycles through."""

from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from dualsparse._discrete.state import Structure
from dualsparse._linear.aggregation import interpolation
from dualsparse._linear.direct import FactorPlan, coarse_plan
from dualsparse._linear.rows import LocalRows
from dualsparse._parallel import Array, global_max
from dualsparse._petsc.ksp import Solver
from dualsparse._petsc.options import Options
from dualsparse._profiling import event

COARSEST = 200  # unknowns
_UPWINDING = 0.7  # 1 would leave no positive coupling, but blurs more than is needed
_POWERS = 4  # of a matrix, whose row sums then bound its spectral radius
_STALLED = 0.8  # a level that keeps this share of the unknowns is the last
_INDEPENDENT = 1e-6  # the least share of a mode that must lie outside the others
# Only its levels are taken, so it needs no smoother.
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": COARSEST,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


@dataclass(frozen=True)
class Level:
    """A coarse matrix, and the transfers between it and the next finer one."""

    matrix: PETSc.Mat
    interpolation: PETSc.Mat
    restriction: PETSc.Mat  # the transpose, whose long rows multiply faster
    damping: float  # of the sweeps on the finer level
    plan: FactorPlan | None = None  # how it is factorized, if it is the last and may be large

    def destroy(self) -> None:
        for item in (self.matrix, self.interpolation, self.restriction):
            item.destroy()


@event("LinearSetUp")
def galerkin_levels(matrix: PETSc.Mat, symmetric: bool, structure: Structure) -> list[Level]:
    """At least one, the finest first. Aggregation begins at degree 1, for which it is made."""
    levels, finest, vertices = [], matrix, np.arange(matrix.getLocalSize()[0])
    if structure.from_degree_one:
        P, vertices = structure.from_degree_one()
        with closing(LocalRows(matrix)) as rows:
            levels.append(_level(matrix, P, _sweep_damping(rows), symmetric))
        matrix = levels[-1].matrix
    if structure.rigid_modes:
        levels += _gamg_levels(matrix, structure.rigid_modes()[:, vertices])
        return _down_to_factors(levels, finest, symmetric)
    while True:
        with closing(LocalRows(matrix)) as rows:
            P, damping = interpolation(rows), _sweep_damping(rows)
        levels.append(_level(matrix, P, damping, symmetric))
        matrix, (fine, coarse) = levels[-1].matrix, P.getSize()
        if coarse <= COARSEST or coarse > _STALLED * fine:
            return levels


@event("LinearSetUp")
def with_interpolations(matrix: PETSc.Mat, symmetric: bool, old: list[Level]) -> list[Level]:
    """The levels for another matrix, on the same aggregates."""
    levels = []
    for level in old:
        levels.append(_level(matrix, copy(level.interpolation), level.damping, symmetric))
        _fill_empty_rows(matrix := levels[-1].matrix)
    return [*levels[:-1], replace(levels[-1], plan=old[-1].plan)]


def _level(matrix: PETSc.Mat, P: PETSc.Mat, damping: float, symmetric: bool) -> Level:
    R = P.transpose(PETSc.Mat())
    half = matrix.matMult(P)
    product = R.matMult(half)
    # A product would keep its factors and its work space alive.
    coarse = product.copy() if symmetric or P.getBlockSize() > 1 else _upwinded(product)
    half.destroy()
    product.destroy()
    return Level(coarse, P, R, damping)


def _gamg_levels(matrix: PETSc.Mat, modes: Array) -> list[Level]:
    """For vectors. GAMG's interpolations keep the rigid modes, which ours would not."""
    attach_modes(matrix, modes)
    solver = Solver("the coarse levels", _AGGREGATION, matrix, prefix="levels_")
    gamg, levels = solver.ksp.pc, []
    for number in range(gamg.getMGLevels() - 1, 0, -1):
        with closing(LocalRows(matrix)) as rows:
            damping = _sweep_damping(rows)
        product, P = level_matrix(gamg, number - 1), gamg.getMGInterpolation(number)
        matrix = product.copy()
        _fill_empty_rows(matrix)
        levels.append(Level(matrix, P, P.transpose(PETSc.Mat()), damping))
        product.destroy()
    solver.destroy()
    return levels


def _down_to_factors(levels: list[Level], finest: PETSc.Mat, symmetric: bool) -> list[Level]:
    """Aggregates bend badly, so the first level that is cheap to solve exactly is the last."""
    for number, level in enumerate(levels[:-1]):
        if plan := coarse_plan(level.matrix, symmetric, finest):
            for coarser in levels[number + 1 :]:
                coarser.destroy()
            return [*levels[:number], replace(level, plan=plan)]
    return levels


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """An aggregate of one or two nodes has fewer motions than there are modes."""
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array == 0] = diagonal.norm(PETSc.NormType.INFINITY)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()


def attach_modes(matrix: PETSc.Mat, modes: Array) -> None:
    """As its near null space, for GAMG."""
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array_w[:] = mode
        before = vector.norm()
        for earlier in vectors:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > _INDEPENDENT * before:
            vectors.append(vector)
        else:  # Dirichlet conditions have left nothing of it
            vector.destroy()
    space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    matrix.setNearNullSpace(space)
    for item in (space, *vectors):
        item.destroy()


def _sweep_damping(rows: LocalRows) -> float:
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
def transposed_levels(multigrid: PETSc.PC, originals: list[Level]) -> list[Level]:
    """The levels for Aᵀ, from the multigrid for A. They need no aggregates and no products."""
    levels = []
    for level, original in zip(range(len(originals), 0, -1), originals, strict=True):
        matrix = level_matrix(multigrid, level - 1)
        transfers = multigrid.getMGInterpolation(level), multigrid.getMGRestriction(level)
        settings = original.damping, original.plan
        levels.append(Level(matrix.transpose(PETSc.Mat()), *transfers, *settings))
        matrix.destroy()
    return levels


def level_matrix(multigrid: PETSc.PC, number: int) -> PETSc.Mat:
    """Level 0 is the coarsest. The caller destroys its reference."""
    smoother = multigrid.getMGSmoother(number)
    operator, matrix = smoother.getOperators()
    operator.destroy()
    smoother.destroy()
    return matrix


def damping_options(levels: list[Level]) -> Options:
    return {
        f"mg_levels_{number}_{sweep}pc_sor_omega": level.damping
        for number, level in enumerate(reversed(levels), start=1)
        for sweep in ("", "up_")
        if level.damping < 1
    }


def coarse_options(levels: list[Level]) -> Options:
    plan = levels[-1].plan
    return {f"mg_coarse_{name}": value for name, value in plan.options.items()} if plan else {}


def install(levels: list[Level], multigrid: PETSc.PC) -> None:
    for number, level in enumerate(reversed(levels)):
        smoother = multigrid.getMGSmoother(number)
        smoother.setOperators(level.matrix)
        smoother.destroy()
        multigrid.setMGInterpolation(number + 1, level.interpolation)
        multigrid.setMGRestriction(number + 1, level.restriction)
