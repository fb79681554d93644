"""Multigrid for several loads at once, which reads each matrix once for them all.

PETSc's sweeps take one vector at a time. So this cycle smooths by Jacobi's method, in single
precision, with SciPy's products. PETSc's Krylov method sees the whole block as one vector.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from dualsparse._linear.hierarchy import level_matrix
from dualsparse._linear.rows import LocalRows
from dualsparse._linear.stopping import ErrorTest
from dualsparse._parallel import Array, global_max
from dualsparse._petsc.failures import diagnose
from dualsparse._petsc.ksp import solve_block

_WEIGHT = 1.8  # over a row's absolute sum; any below 2 converges
_COARSE_SWEEPS = 2  # they cost little, and with flow they save a third of the iterations
_SINGLE_PRECISION = 1e-5  # the most that a Krylov method can gain before it needs a true residual
_RESTART = 10
_LANES = 4  # the products are quickest for a multiple of this many columns


@dataclass(frozen=True)
class _Level:
    """Loads are multiplied by `weights`, and so have the solution's units on every level."""

    weights: Array
    sweep: LocalRows  # I − weights × A
    restriction: LocalRows
    interpolation: LocalRows


@dataclass(frozen=True)
class _Shell:
    """What PETSc calls back, as the matrix and as the preconditioner."""

    shape: tuple[int, ...]
    product: Callable[[Array], Array]
    cycle: Callable[[Array], Array]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.product(x.array_r.reshape(self.shape)).ravel()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self.cycle(x.array_r.reshape(self.shape)).ravel()


class BlockMultigrid:
    """On the levels of a PCMG, which must have no shift now or during a solve."""

    def __init__(self, subject: str, multigrid: PETSc.PC, symmetric: bool) -> None:
        self._subject, self._symmetric, self._test = subject, symmetric, ErrorTest()
        self._comm = multigrid.comm.tompi4py()
        self._coarsest = multigrid.getMGCoarseSolve()
        numbers = range(multigrid.getMGLevels() - 1, 0, -1)
        matrices = [_taken(level_matrix(multigrid, number)) for number in numbers]
        weights = [_WEIGHT / (abs(A.local) @ np.ones(A.local.shape[1])) for A in matrices]
        self._A, self._levels = _taken(level_matrix(multigrid, numbers[0])), list[_Level]()
        for number, A, fine, coarse in zip(
            numbers, matrices, weights, [*weights[1:], None], strict=True
        ):
            R = _taken(multigrid.getMGRestriction(number))
            P = _taken(multigrid.getMGInterpolation(number))
            A.scale_rows(-fine)
            A.local.setdiag(A.local.diagonal() + 1)
            R.local.data /= R.with_ghosts(fine)[R.local.indices]
            if coarse is not None:  # the last level is solved as it stands, in double precision
                R.scale_rows(coarse)
            for rows in (A, P) if coarse is None else (A, P, R):
                rows.local.data = rows.local.data.astype(np.float32)
            self._levels.append(_Level(fine, A, R, P))
        self._unknowns = self._A.ranges[-1]
        self.iterations, self.accuracy = 0, 0.0  # of the last solve

    def solve(self, loads: Array, accuracy: float, floor: float, most_iterations: int) -> Array:
        """One load a row. Each to a relative `accuracy`, or all until the RMS error is `floor`."""
        count, comm = len(loads), self._comm
        b = np.zeros((loads.shape[1], _LANES * math.ceil(count / _LANES)))
        b[:, :count] = loads.T
        # Single precision has a narrow range.
        scales = global_max(comm, np.abs(loads).max(axis=0) * self._levels[0].weights) or 1.0
        b /= scales
        if floor:
            allowed = floor / scales * math.sqrt(self._unknowns * count)
        else:
            guess = self._preconditioned(b).astype(float)
            norms = np.sqrt(comm.allreduce(np.einsum("ij,ij->j", guess, guess)))
            norms[norms == 0] = 1.0
            b /= norms
            scales, allowed = scales * norms[:count, None], accuracy
        x = self._iterate(b, accuracy, allowed, most_iterations)
        return np.multiply(x[:, :count].T, scales, order="C")

    def _iterate(self, b: Array, accuracy: float, allowed: float, most_iterations: int) -> Array:
        self.iterations, shell = 0, _Shell(b.shape, self._A.__matmul__, self._preconditioned)
        matrix = PETSc.Mat().createPython(((b.size, None),) * 2, shell, comm=self._comm)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setType("cg" if self._symmetric else "gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(shell)
        change, defect = matrix.createVecs()
        x, defect.array_w[:] = np.zeros_like(b), b.ravel()
        try:
            while True:
                left = max(most_iterations - self.iterations, 1)
                ksp.setTolerances(rtol=_SINGLE_PRECISION, atol=allowed, max_it=left)
                self._test.prepare(ksp)
                ksp.solve(defect, change)
                if (reason := ksp.getConvergedReason()) < 0:
                    raise diagnose(self._subject, ksp)
                if not self.iterations and (size := change.norm()):
                    allowed = max(allowed, accuracy * size / math.sqrt(b.shape[1]))
                    self.accuracy = allowed / size
                self.iterations += ksp.getIterationNumber()
                x += change.array_r.reshape(b.shape)
                if reason == PETSc.KSP.ConvergedReason.CONVERGED_ATOL:
                    return x
                defect.array_w[:] = (b - self._A @ x).ravel()
        finally:
            for item in (ksp, matrix, change, defect, self._test):
                item.destroy()

    def _preconditioned(self, b: Array) -> Array:
        weighted = np.empty(b.shape, np.float32)
        np.multiply(b, self._levels[0].weights[:, None], out=weighted, casting="same_kind")
        return self._cycle(weighted, 0)

    def _cycle(self, b: np.ndarray, depth: int) -> np.ndarray:
        if depth == len(self._levels):
            return solve_block(self._coarsest, b.T.copy()).T.astype(np.float32, order="C")
        level, sweeps = self._levels[depth], _COARSE_SWEEPS if depth else 1
        x, defect = b, level.sweep @ b
        for _ in range(sweeps - 1):
            x, defect = x + defect, level.sweep @ defect
        y = level.interpolation @ self._cycle(level.restriction @ defect, depth + 1)
        y += x
        for _ in range(sweeps):
            y = level.sweep @ y
            y += b
        return y

    def destroy(self) -> None:
        self._A.close()
        self._coarsest.destroy()
        for level in self._levels:
            for rows in (level.sweep, level.restriction, level.interpolation):
                rows.close()


def _taken(matrix: PETSc.Mat) -> LocalRows:
    rows = LocalRows(matrix)
    matrix.destroy()
    return rows
