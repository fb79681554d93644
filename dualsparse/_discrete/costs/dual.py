"""α/2 uᵀM u + βᵀ|M u|, the paper's discretization. λ carries the L¹ term, and μ the bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dualsparse._discrete.costs.base import Cost, Law, Response
from dualsparse._discrete.costs.dual_law import DualLaw
from dualsparse._discrete.curvature import Curvature, MajorizedCurvature, MassCurvature
from dualsparse._discrete.mass import ConsistentMass
from dualsparse._discrete.projection import ROUNDING, Projection
from dualsparse._discrete.vectors import clip
from dualsparse._parallel import Array, Mask, global_max, global_sum

_POLISH = 0.01
_FAR = 0.3  # λ says nothing of the support yet if it would remove this share of the control
_LAMBDA_SWEEPS = 3
_VANISHING = 1e-6  # of the largest mean; more than `polished` leaves, even at a loose tol


@dataclass(frozen=True, eq=False)
class DualCost(Cost):
    name = "dual"
    has_lambda = True

    M: ConsistentMass

    def law(self, tol: float, least_norm: float) -> Law:
        return DualLaw(self, self.M, tol, least_norm)

    def held_curvature(self) -> Curvature:
        return MassCurvature(self.M)

    def majorized_law(self, lam: Array, m: Array, mu: Array) -> Law:
        lowest, highest = self.lambda_box
        M, alpha = self.M, self.alpha

        def respond(p: Array) -> Response:
            trial = lam + (M @ (p - lam) - m) / M.W
            new = clip(trial, lowest, highest)
            curvature = MajorizedCurvature(M, (trial <= lowest) | (trial >= highest))
            return Response((p - new - mu) / alpha, (M @ (p - new) - m) / alpha, new, m, curvature)

        return respond

    def value(self, u: Array, Mu: Array) -> float:
        return float(self.alpha / 2 * (u @ Mu) + self.beta @ np.abs(Mu))

    def proximal(self, sigma: float, centre: Array) -> Self:
        """Here the linear term acts on M u, so λ carries it."""
        return replace(self, alpha=self.alpha + sigma, p_shift=sigma * centre)

    def with_slope(self, lam: Array, m: Array, slope: Array) -> tuple[Array, Array]:
        return lam + slope, m

    def prox(self, u: Array, step: float = 1.0) -> Array:
        return clip(u, self.lower, self.upper)

    @cached_property
    def has_mu(self) -> bool:
        finite = np.isfinite(self.lower).sum() + np.isfinite(self.upper).sum()
        return bool(global_sum(self.M.comm, finite)[0])

    @cached_property
    def lambda_box(self) -> tuple[Array, Array]:
        """[−β, β], or one end of it where the bounds fix the sign of M u.

        The L¹ term is linear there. Left free, λ could trade any amount with μ, and the iteration
        would crawl along that valley.
        """
        may_fall, may_rise = self.allowed_signs
        p_shift = 0.0 if self.p_shift is None else self.p_shift
        return (
            np.where(may_fall, -self.beta, self.beta * may_rise) - p_shift,
            np.where(may_rise, self.beta, -self.beta * may_fall) - p_shift,
        )

    def optimality_squares(self, lam: Array, m: Array, u: Array, Mu: Array) -> list[float]:
        W, alpha = self.M.W, self.alpha
        defect = (lam - clip(lam + alpha * Mu / W, *self.lambda_box)) / alpha
        return [*super().optimality_squares(lam, m, u, Mu), float(defect @ (W * defect))]

    def _l1_slackness(self, u: Array, Mu: Array, nearest: Array, lam: Array) -> Array:
        return self.beta * np.abs(Mu) - lam * Mu

    def overshoot(self, p: Array, start: Response, shares: Array, accuracy: float) -> Array:
        zero_mean, rest = self._zero_mean(start.lam), p - self.alpha * start.u
        free = zero_mean & (self.lower < start.u) & (start.u < self.upper)
        lam = np.where(free, rest - self.M.solve(start.m, accuracy), start.lam)
        beyond = lam - clip(lam, *self.lambda_box)
        return shares * beyond + super().overshoot(p, replace(start, lam=lam), shares, accuracy)

    def turn(self, start: Response, moments: Array, allowed: Mask, accuracy: float) -> Array:
        lam = self.shifted(start.lam)
        return -2 * lam * (allowed & ~self._zero_mean(start.lam) & (moments * lam < 0))

    def lambda_for(self, p: Array, u: Array, lam: Array, lam_p: Array) -> Array:
        """It moves only where M u vanishes, and so at no cost in slackness."""
        M, zero_mean = self.M, self._zero_mean(lam)
        lam = clip(lam + zero_mean * (p - lam_p), *self.lambda_box)
        loose, rest = zero_mean & (self.lower < u) & (u < self.upper), p - self.alpha * u
        for _ in range(_LAMBDA_SWEEPS):
            lam = clip(lam + loose * (M @ (rest - lam)) / M.W, *self.lambda_box)
        return lam

    def polished(self, u: Array, lam: Array) -> Array:
        """Any moment left where λ is inside its box would enter the gap to first order."""
        M, loose = self.M, self._zero_mean(lam) & (self.lower < u) & (u < self.upper)
        left = M.norm(loose * (M @ u) / M.W)
        if not 0 < left <= _FAR * (size := M.norm(u)):
            return u
        # What then remains adds less to the gap than an error of that size does.
        accuracy = min(_POLISH * self.alpha * left / M.norm(self.beta), _POLISH) * left
        change = Projection(M)(u, lambda x: x * loose, max(accuracy, ROUNDING * size))
        return self.prox(u - change)

    def sparse(self, u: Array, lam: Array | None) -> Array:
        """The local means W⁻¹M u, or u itself where the bounds fix λ, since it has zeros then."""
        lowest, highest = self.lambda_box
        means = np.where(lowest == highest, u, (self.M @ u) / self.M.W)
        if lam is None:
            return self._sparser(means, u)
        dropped = means * self._zero_mean(lam)
        return means if self.M.norm(dropped) > _FAR * self.M.norm(means) else means - dropped

    def _sparser(self, means: Array, u: Array) -> Array:
        """An optimum ripples where its means vanish. A control made by hand has its own zeros."""
        comm = self.M.comm
        acts = [np.abs(x) > _VANISHING * global_max(comm, np.abs(x)) for x in (means, u)]
        of_means, of_values = global_sum(comm, *map(np.count_nonzero, acts))
        return means * acts[0] if of_means < of_values else u

    def _zero_mean(self, lam: Array) -> Mask:
        """Where λ is inside its box, so that M u vanishes."""
        lowest, highest = self.lambda_box
        return (lowest < lam) & (lam < highest)
