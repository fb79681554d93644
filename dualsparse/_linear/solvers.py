"""The linear solvers of one set of operators: chosen, built on first use and kept."""

from functools import cached_property

import numpy as np

from dualsparse._linear.coupled import CoupledSolver
from dualsparse._linear.curvature import Curvature
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._linear.factorization import Factorization
from dualsparse._linear.mass import MassSolver
from dualsparse._linear.options import FACTORIZATIONS, Options, with_prefix
from dualsparse._linear.presb import Presb
from dualsparse._linear.usage import OptionUsage
from dualsparse._parallel import global_sum
from dualsparse._system import Operators

# Free nodes, by dimension.
_FACTORIZATION_IS_FASTER = {2: 500, 3: 200}
_FACTORIZATION_IS_FASTER_IN_GENERAL = {2: 2_000, 3: 500}  # with flow, regions or sensors
_FACTORIZATION_FITS = {2: 1_000_000, 3: 50_000}


class LinearSolvers:
    def __init__(
        self, operators: Operators, user: Options, failed: "LinearSolvers | None" = None
    ) -> None:
        """`failed` are the multigrid solvers for which these are the fallback."""
        self.operators, self.user, self.is_fallback = operators, user, failed is not None
        self.usage: OptionUsage = failed.usage if failed else OptionUsage(operators.comm, user)
        size = global_sum(operators.comm, operators.volumes.size)[0]
        is_model = operators.everywhere and operators.symmetric
        limits = _FACTORIZATION_IS_FASTER if is_model else _FACTORIZATION_IS_FASTER_IN_GENERAL
        if "pc_type" in user:
            self.factorizes = user["pc_type"] in FACTORIZATIONS
        else:
            self.factorizes = self.is_fallback or size <= limits[operators.dimension]
        self._factorization_fits = size <= _FACTORIZATION_FITS[operators.dimension]
        self._full: CoupledSolver | None = None
        self._latest: CoupledSolver | None = None

    def has_fallback(self) -> bool:
        """Whether a factorization should take over if multigrid fails. Call it on every rank.

        It does not overrule a solver that the user has configured.
        """
        return self._factorization_fits and not self.factorizes and not self.usage.in_effect()

    @cached_property
    def state(self) -> EllipticSolver:
        ops = self.operators
        return EllipticSolver("the state", ops.A, ops.symmetric, self.factorizes, self.user)

    @cached_property
    def adjoint(self) -> EllipticSolver:
        if self.operators.symmetric:
            return self.state
        return EllipticSolver("the adjoint", self.operators.At, False, self.factorizes, self.user)

    @cached_property
    def mass(self) -> MassSolver:
        return MassSolver(self.operators)

    @cached_property
    def _probe(self) -> tuple[float, float]:
        ops = self.operators
        y = self.state.solve(ops.extend(ops.W), accuracy=1e-6)
        observed, controlled = global_sum(ops.comm, y @ (ops.Mo @ y), ops.W.sum())
        # Krylov iterations grow as the root of the condition number; good multigrid needs under 15.
        return observed / controlled, max(1.0, (self.state.iterations / 15) ** 2)

    @property
    def gain(self) -> float:
        """‖y‖²/‖u‖² for a constant control: nearly the α at which the two costs balance."""
        return self._probe[0]

    @property
    def slack(self) -> float:
        """The factor by which a preconditioned residual may understate the error."""
        return self._probe[1]

    def held_multipliers(self, alpha: float) -> CoupledSolver:
        """The solver for p with λ and μ held."""
        if self._full is None or self._full.alpha != alpha:
            if self._full is not None:
                self._full.destroy()
            self._full = self._coupled(Curvature(self.operators), alpha)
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

    def _coupled(self, curvature: Curvature, alpha: float) -> CoupledSolver:
        user = with_prefix(self.user, "coupled_")
        gain, slack = self._probe
        if self.factorizes:
            inherited = {k: v for k, v in self.user.items() if k.startswith(("pc_factor", "mat_"))}
            factorization = Factorization(curvature, alpha, inherited | user)
            return CoupledSolver(curvature, alpha, factorization, gain, 1.0, user)
        presb = Presb(curvature, alpha, self.state, self.adjoint)
        return CoupledSolver(curvature, alpha, presb, gain, slack, user)

    def destroy(self) -> None:
        for name in ("state", "adjoint", "mass", "_full", "_latest"):
            if (solver := vars(self).get(name)) is not None:
                solver.destroy()
