"""α/2 uᵀW u + Σ βᵢ Wᵢ ‖uᵢ‖, with the norm over the steps of site i: few places, any schedule."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dualsparse._discrete.costs.base import FAINT, Law, Response
from dualsparse._discrete.costs.lumped import LumpedCost
from dualsparse._discrete.costs.schedules import best_multiplier, norms, shrinkage
from dualsparse._discrete.shared_curvature import SharedCurvature
from dualsparse._discrete.vectors import clip
from dualsparse._parallel import Array, Indices, Mask, global_max, global_sum
from dualsparse._profiling import event


@dataclass(frozen=True, eq=False)
class SharedCost(LumpedCost):
    """Vectors hold one block a step. W is the sites' sizes times the step, and β repeats."""

    is_shared = True
    own_gain_share = 0.0  # relaxation moves one entry at a time, and these leave zero together

    steps: Array = field(kw_only=True)

    def _by_step(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self.steps.size, vector.size // self.steps.size)

    @property
    def _prices(self) -> Array:
        return self._by_step(self.beta)[0]

    @property
    def _sizes(self) -> Array:
        return self._by_step(self.M.W)[0] / self.steps[0]

    def _norms(self, vector: Array) -> Array:
        return norms(self.steps, self._by_step(vector))

    def _bounds_at(self, sites: Indices) -> tuple[Array, Array]:
        return self._by_step(self.lower)[:, sites], self._by_step(self.upper)[:, sites]

    @cached_property
    def allowed_signs(self) -> tuple[Mask, Mask]:
        return self.lower < 0, self.upper > 0

    @cached_property
    def _is_forced(self) -> Mask:
        return self._by_step((self.lower > 0) | (self.upper < 0)).any(axis=0)

    def _allowed_part(self, p: Array) -> Array:
        may_fall, may_rise = self.allowed_signs
        return p if may_fall.all() and may_rise.all() else p * np.where(p > 0, may_rise, may_fall)

    def _shrunk(self, v: Array, radius: Array) -> tuple[Array, Indices, Array]:
        """The proximal map of radius ‖·‖ and the bounds; the sites in use; and their shrinkage."""
        is_used = (self._norms(self._allowed_part(v)) > radius) | self._is_forced | (radius == 0)
        used = np.flatnonzero(is_used)
        schedules, bounds = self._by_step(v)[:, used], self._bounds_at(used)
        q = shrinkage(self.steps, schedules, radius[used], *bounds)
        u = np.zeros(v.size)
        self._by_step(u)[:, used] = clip(schedules / (1 + q), *bounds)
        return u, used, q

    def prox(self, u: Array, step: float = 1.0) -> Array:
        u = u if self.p_shift is None else u + self.p_shift * (step / self.alpha)
        return self._shrunk(u, self._prices * (step / self.alpha))[0]

    def pointwise(self, p: Array) -> Array:
        return self.prox(p / self.alpha)

    def law(self, tol: float, least_norm: float) -> Law:
        @event("ControlLaw")
        def respond(p: Array) -> Response:
            v = self.shifted(p) / self.alpha
            u, used, q = self._shrunk(v, self._prices / self.alpha)
            curvature = SharedCurvature(self.M, ~self.held(u), self.steps, u, used, q)
            W = self.M.W
            return Response(u, W * u, self.lambda_box[0], W * (p - self.alpha * u), curvature)

        return respond

    def held(self, u: Array) -> Mask:
        is_off = ~self._by_step(u).any(axis=0) & (self._prices > 0)
        return (self._by_step((u <= self.lower) | (u >= self.upper)) | is_off).ravel()

    def value(self, u: Array, Mu: Array) -> float:
        return float(self.alpha / 2 * (u @ Mu) + (self._prices * self._sizes) @ self._norms(u))

    def groups(self) -> tuple[Array, Array, Array]:
        count, sites = self.steps.size, np.arange(self._sizes.size, dtype=float)
        scales = np.repeat(np.sqrt(self.steps), sites.size)
        return np.tile(sites, count), scales, np.tile(self._prices * self._sizes, count)

    def magnitude(self, x: Array) -> Array:
        return np.tile(self._norms(x), self.steps.size)

    def subgradient(self, u: Array, near: Array) -> Array:
        is_used = self.magnitude(u) > 0
        direction = np.where(is_used, u, self._allowed_part(near))
        size = self.magnitude(direction)
        is_scaled = is_used | (size > self.beta)
        return direction * np.divide(self.beta, size, out=np.ones_like(size), where=is_scaled)

    def threshold(self, p: Array) -> float:
        if global_sum(self.M.comm, self._is_forced.sum())[0]:
            return math.inf
        return global_max(self.M.comm, self._norms(self._allowed_part(p)))

    def gap(self, u: Array, Mu: Array, p: Array, lam: Array) -> float:
        best = self.pointwise(p)
        change, both = best - u, self._norms(u) + self._norms(best)
        # The difference of the two norms, in a form that does not cancel.
        growth = self.steps @ self._by_step(change * (best + u))
        np.divide(growth, both, out=growth, where=both > 0)
        gain = self.steps @ self._by_step((p - self.alpha * best) * change)
        terms = np.maximum(gain - self._prices * growth, 0)
        terms += self.alpha / 2 * self._norms(change) ** 2
        return global_sum(self.M.comm, self._sizes @ terms)[0]

    def linear_gap(self, u: Array, p: Array, error: Array | float) -> tuple[float, float]:
        """A multiplier takes what it can of s p and its error. The bounds alone face the rest."""
        comm, beta, steps = self.M.comm, self._prices, self.steps
        is_open = np.where(p > 0, self.upper == math.inf, self.lower == -math.inf)
        has_opening = self._by_step(np.isinf(self.upper) | np.isinf(self.lower)).any(axis=0)
        error_norm = np.max(error) * math.sqrt(steps.sum())
        push = self._norms(p * is_open) + error_norm * has_opening
        is_priced = beta > FAINT * global_max(comm, beta)
        scale = 1 / global_max(comm, push[is_priced] / beta[is_priced], 1.0)

        p, absorbed = scale * p, np.minimum(beta, scale * error_norm)
        lam, radius = self._allowed_part(p).copy(), beta - absorbed
        beyond = np.flatnonzero((self._norms(lam) > radius) | self._is_forced)
        self._by_step(lam)[:, beyond] = best_multiplier(
            steps, self._by_step(p)[:, beyond], radius[beyond], *self._bounds_at(beyond)
        )
        slackness = (beta + absorbed) * self._norms(u) - steps @ self._by_step(lam * u)
        errors = np.tile((scale * error_norm - absorbed) / math.sqrt(steps.sum()), steps.size)
        bare = LumpedCost(self.M, 0.0, np.zeros_like(u), self.lower, self.upper)
        rest = bare.linear_gap(u, p - lam, errors)[1]
        return scale, rest + global_sum(comm, self._sizes @ np.maximum(slackness, 0))[0]
