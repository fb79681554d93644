"""The linear solvers of one set of operators: chosen, built on first use and kept."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.penalised import PenalisedObservation
from dualsparse._discrete.state import ACCURACY, StateSolver
from dualsparse._discrete.system import Operators, Point, System
from dualsparse._linear.basis import Basis
from dualsparse._linear.border import Border
from dualsparse._linear.by_matrix import MatrixSolvers
from dualsparse._linear.coupled import CoupledSolver
from dualsparse._linear.factorization import Factorization
from dualsparse._linear.krylov import KeptKrylov
from dualsparse._linear.poll import Poll
from dualsparse._linear.presb import Presb
from dualsparse._linear.probe import Probe, probe
from dualsparse._linear.rough import RoughSolves
from dualsparse._linear.sizes import Sizes
from dualsparse._linear.store import Store
from dualsparse._linear.usage import OptionUsage
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.options import FACTORIZATIONS, Options, with_prefix

# The most free nodes, by dimension, at which the coupled system is factorized too.
_FACTORIZATION_IS_FASTER = {2: 500, 3: 200}
_FACTORIZATION_IS_FASTER_IN_GENERAL = {2: 2_000, 3: 500}  # with flow, regions or sensors
_FACTORIZATION_FITS = {2: 1_000_000, 3: 50_000}
_ROUGH, _ROUGH_IF_RELIABLE = 1e-3, 0.05


class LinearSolvers:
    def __init__(
        self,
        operators: Operators,
        user: Options,
        failed: "LinearSolvers | None" = None,
        poll: Poll | None = None,
    ) -> None:
        """`failed` are the multigrid solvers for which these are the fallback."""
        self.operators, self.user, self.is_fallback = operators, user, failed is not None
        self.usage: OptionUsage = failed.usage if failed else OptionUsage(operators.comm, user)
        self.sizes = Sizes(operators)
        size = self.sizes.unknowns
        is_model = operators.everywhere and operators.A.symmetric
        limits = _FACTORIZATION_IS_FASTER if is_model else _FACTORIZATION_IS_FASTER_IN_GENERAL
        if "pc_type" in user:
            self.factorizes = user["pc_type"] in FACTORIZATIONS
        else:
            self.factorizes = self.is_fallback or size <= limits[operators.A.dimension]
        self._factorization_fits = size <= _FACTORIZATION_FITS[operators.A.dimension]
        # All steps at once would take far more memory than a series is promised to.
        is_modest = self._factorization_fits or math.isinf(operators.A.spare_bytes)
        self._factorizes_coupled = self.factorizes and is_modest
        self.by_matrix = self._own_by_matrix = MatrixSolvers(self.factorizes, user)
        self.poll, own = poll or Poll(operators.comm), with_prefix(user, "coupled_")
        self._krylov = KeptKrylov(operators.comm, own, size, operators.A.spare_bytes, self.poll)
        self._full: CoupledSolver | None = None
        self._latest: CoupledSolver | None = None
        self._penalised: CoupledSolver | None = None
        self._uncontrolled: tuple[System, Point, bool] | None = None

    def for_operators(self, operators: Operators) -> "LinearSolvers":
        """For a linearization of the same equation. They take up the solvers of its matrices."""
        other = LinearSolvers(operators, self.user, self if self.is_fallback else None, self.poll)
        other.usage, other.by_matrix = self.usage, self.by_matrix
        return other

    def adopt_basis(self, other: "LinearSolvers") -> None:
        """The modes that get through hardly change from one linearization to the next."""
        if other.has_basis and other.operators.Mo is self.operators.Mo:
            self.basis.adopt(other.basis)

    def has_fallback(self) -> bool:
        """Whether a factorization should take over if multigrid fails. Call it on every rank.

        It does not overrule a solver that the user has configured.
        """
        return self._factorization_fits and not self.factorizes and not self.usage.in_effect()

    @cached_property
    def state(self) -> StateSolver:
        return self.operators.A.solver(self.by_matrix, transposed=False)

    @cached_property
    def adjoint(self) -> StateSolver:
        if self.operators.A.symmetric:
            return self.state
        return self.operators.A.solver(self.by_matrix, transposed=True)

    @cached_property
    def store(self) -> Store:
        solvers = self.state, self.adjoint, self.rough
        return Store(self.operators, self.sizes, *solvers, self.probe, self.poll)

    @property
    def basis(self) -> Basis:
        return self.store.basis

    @property
    def has_basis(self) -> bool:
        return "store" in vars(self) and self.store.has_basis

    @property
    def has_states(self) -> bool:
        """Whether each candidate's has been solved for."""
        return "store" in vars(self) and self.store.has_states

    @cached_property
    def rough(self) -> RoughSolves:
        return RoughSolves(self.operators, self.sizes, self.state, self.adjoint, self.safety)

    def uncontrolled(self, system: System, rough: bool = False) -> Point:
        """The state and the adjoint of u = 0. A `rough` adjoint has only a few digits."""
        if self._uncontrolled is not None:
            known, point, is_rough = self._uncontrolled
            if known.f is system.f and known.g is system.g and (rough or not is_rough):
                return point
        rough = rough and not self.factorizes
        # The probe comes first: later solves may have turned to a factorization.
        accuracy = _ROUGH_IF_RELIABLE if self.probe.is_reliable else _ROUGH
        y = self.state.solve(system.f)
        p = self.adjoint.solve(system.g - system.operators.Mo @ y, accuracy if rough else ACCURACY)
        zero = np.zeros_like(self.operators.M.W)
        self._uncontrolled = system, Point(y, p, zero, zero), rough
        return self._uncontrolled[1]

    @cached_property
    def probe(self) -> Probe:
        return probe(self.operators, self.sizes, self.state)

    @property
    def gain(self) -> float:
        return self.probe.gain

    @property
    def safety(self) -> float:
        return self.probe.safety

    def held_multipliers(self, cost: Cost) -> CoupledSolver:
        """The solver for p with λ and μ held."""
        if self._full is None or self._full.alpha != cost.alpha:
            if self._full is not None:
                self._full.destroy()
            self._full = self._coupled(cost.held_curvature(), cost.alpha)
        return self._full

    def linearized(self, curvature: Curvature, alpha: float) -> CoupledSolver:
        """The solver for a Newton step. It lasts until the next is asked for."""
        if (latest := self._latest) is not None:
            if latest.alpha == alpha and type(latest.curvature) is type(curvature):
                pairs = zip(latest.curvature.pattern, curvature.pattern, strict=True)
                changes = sum(np.count_nonzero(old != new) for old, new in pairs)
                if not global_sum(self.operators.comm, changes)[0]:
                    return latest
            latest.destroy()
        self._latest = self._coupled(curvature, alpha)
        return self._latest

    def penalised(
        self,
        curvature: Curvature,
        alpha: float,
        penalty: Array,
        border: Border | None,
        thorough: bool,
        factorize: bool,
    ) -> CoupledSolver:
        """As `linearized`, with this penalty on the diagonal of Mo."""
        for solver in (self._latest, self._penalised):
            if solver is not None:
                solver.destroy()
        self._latest = self._penalised = None
        self._penalised = self._coupled(curvature, alpha, penalty, border, thorough, factorize)
        return self._penalised

    def _coupled(
        self,
        curvature: Curvature,
        alpha: float,
        penalty: Array | None = None,
        border: Border | None = None,
        thorough: bool = False,
        factorize: bool = False,
    ) -> CoupledSolver:
        ops = plain = self.operators
        if penalty is not None:
            ops = replace(plain, Mo=PenalisedObservation(plain.comm, plain.Mo, penalty))
        if self._factorizes_coupled or factorize:
            inherited = {k: v for k, v in self.user.items() if k.startswith(("pc_factor", "mat_"))}
            options = inherited | with_prefix(self.user, "coupled_")
            inverse: Factorization | Presb = Factorization(ops, curvature, alpha, options)
        else:
            inverse = Presb(plain, curvature, alpha, self.state, self.adjoint, penalty, thorough)
        shared = self.probe, self._krylov
        return CoupledSolver(ops, self.sizes, curvature, alpha, inverse, *shared, border)

    def destroy(self) -> None:
        self._own_by_matrix.destroy()
        for name in ("state", "adjoint", "store", "_full", "_latest", "_penalised", "_krylov"):
            if (solver := vars(self).get(name)) is not None:
                solver.destroy()
