"""An operator that leaves a constant free, such as an insulated body's.

One unknown is tied to ground, which makes the operator regular. A constraint lets no load leave
there, so the ground changes nothing but the constant. That is then chosen to fit the target.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from dualsparse._assembly.free import Free
from dualsparse._assembly.nodes import SLANT
from dualsparse._assembly.singularity import maps_to_zero
from dualsparse._assembly.tracking import Tracked, Tracking
from dualsparse._discrete.actuation import Actuation
from dualsparse._discrete.functionals import Functionals
from dualsparse._discrete.observation import CentredObservation, Observation
from dualsparse._discrete.rows import Rows
from dualsparse._errors import InputError
from dualsparse._parallel import Array, global_sum
from dualsparse._petsc.matrix import Matrix

_ROUNDING = 1e-10  # of a sum's terms, below which the sum counts as zero
IMBALANCE = 1e-3  # of the loads' sizes: what a coarse mesh, or levels with three digits, may leave
_LEVEL_IS_FREE = "an operator that leaves a constant free, as no control sets the state's level"


class Ground:
    def __init__(
        self, free: Free, A: Matrix, At: Matrix, indicator: Array, integrals: Array
    ) -> None:
        """The variable's `indicator`, and the `integrals` of its basis, are on all unknowns."""
        self._comm = comm = free.space.comm
        self.constant = free.values(indicator)
        # Without flow, the net load is the plain sum of the loads.
        self._conserves = maps_to_zero(comm, At, self.constant)
        heights = np.where(self.constant, free.space.coordinates[free.indices] @ SLANT, -np.inf)
        self.conductance, pivots = np.zeros(free.size), A.pivots()  # to ground, on the diagonal
        if comm.rank == np.argmax(comm.allgather(heights.max(initial=-np.inf))):
            self.conductance[heights.argmax()] = pivots[heights.argmax()]
        self._mean = free.loads(integrals) / global_sum(comm, integrals.sum())[0]

    def takes_load_from(self, E: Actuation, W: Array) -> bool:
        """Dipoles, or forces in a closed flow, balance by themselves and need no constraint."""
        terms = W @ E.restrict(self.constant) ** 2, E.lumped(W) @ self.constant**2
        net, most = global_sum(self._comm, *terms)
        return not self._conserves or net > _ROUNDING**2 * most

    def balanced(self, f: Array) -> Array:
        """A source that no control can balance, less what discretization has left of its sum."""
        net, size = global_sum(self._comm, f @ self.constant, np.abs(f) @ self.constant)
        if abs(net) > IMBALANCE * size:
            raise InputError(
                f"source and bcs leave a net load of {net:.3g} on a body that nothing can leave, "
                "and no control can take it up. The loads must sum to zero"
            )
        return f - net * self._mean

    def net_load(self, controls: int) -> Rows:
        """What leaves through the ground must be zero."""
        row = sparse.csr_array((self.conductance * self.constant)[None])
        unlimited = Rows.free(self._comm, 1, row.shape[1], controls)
        state, zero = Functionals(self._comm, row), np.zeros(1)
        return dataclasses.replace(unlimited, state=state, lower=zero, upper=zero)

    def require_differences(self, name: str, rows: Rows) -> None:
        sizes = Functionals(self._comm, abs(rows.state.local)) @ self.constant
        if (np.abs(rows.state @ self.constant) > _ROUNDING * sizes).any():
            raise InputError(
                f"state of the constraint {name!r} depends on the state's level, and so cannot be "
                f"combined with {_LEVEL_IS_FREE}. Limit a difference of two values instead"
            )

    def require_unbounded(self, limited: int) -> None:
        if global_sum(self._comm, limited)[0]:
            raise InputError(
                f"state_bounds cannot be combined with {_LEVEL_IS_FREE}. Fix the level with bcs, "
                "or limit a difference of two values with a Constraint"
            )

    def centred(self, plain: Tracked, known: Observation | None = None) -> Tracked:
        """With the constant that fits best or, if the target cannot tell, a mean of zero."""
        comm, constant, Mo = self._comm, self.constant, plain.Mo
        seen, most, fit = global_sum(
            comm, constant @ (Mo @ constant), Mo.lumped @ constant**2, plain.g @ constant
        )
        if seen <= _ROUNDING * most:
            return dataclasses.replace(plain, levelled=partial(self._levelled, self._mean, 0.0))
        if not (isinstance(known, CentredObservation) and known.plain is Mo):
            known = CentredObservation(comm, Mo, constant)
        g = plain.g - fit * known.mean
        g -= global_sum(comm, g @ constant)[0] * known.mean  # what rounding has left
        levelled = partial(self._levelled, known.mean, fit / seen)
        return Tracked(known, g, plain.c - fit**2 / seen / 2, plain.size, plain.target, levelled)

    def _levelled(self, mean: Array, level: float, y: Array) -> Array:
        return y + (level - global_sum(self._comm, mean @ y)[0]) * self.constant


class FloatingTracking:
    """Another tracking term, for the best constant."""

    domain_mass = None

    def __init__(self, plain: Tracking, ground: Ground) -> None:
        self._plain, self._ground, self.has_sensors = plain, ground, plain.has_sensors

    def by_step(self, target: Any, count: int, kind: str) -> Any:
        return self._plain.by_step(target, count, kind)

    def tracked(self, target: Any, known: Observation | None, lift: Array, step: int) -> Tracked:
        plain = self._plain.tracked(target, known and _plain(known), lift, step)
        return self._ground.centred(plain, known)

    def noise_moments(self, Mo: Observation, noise: Any) -> tuple[float, float]:
        return self._plain.noise_moments(_plain(Mo), noise)

    def destroy(self) -> None:
        self._plain.destroy()


def _plain(Mo: Observation) -> Observation:
    return Mo.plain if isinstance(Mo, CentredObservation) else Mo
