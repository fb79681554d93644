"""What the methods, the certificate and the zero test may ask of a cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dualsparse._discrete.curvature import Curvature
from dualsparse._discrete.mass import Mass
from dualsparse._discrete.vectors import clip, soft
from dualsparse._parallel import Array, Mask, global_max, global_sum

FAINT = 1e-3  # of the largest β
_REACH = 10


@dataclass(frozen=True)
class Response:
    """The control that minimises cost(u) − pᵀM u for one p, with its multipliers."""

    u: Array
    Mu: Array
    lam: Array
    m: Array
    curvature: Curvature


type Law = Callable[[Array], Response]


@dataclass(frozen=True, eq=False)
class Cost(ABC):
    """α/2 uᵀM u, an L¹ term, and bounds.

    As written here the L¹ term is βᵀ|W u|. It acts node by node, so μ carries it with the bounds,
    and λ is zero.
    """

    name: ClassVar[str]  # for files and messages
    lumps_mass: ClassVar[bool] = False  # whether M = W, which makes the control law a formula
    has_lambda: ClassVar[bool] = False
    is_shared: ClassVar[bool] = False  # for files: whether all steps have one support
    own_gain_share: ClassVar[float] = 1.0  # how much of a node's own gain its control can use

    M: Mass
    alpha: float
    beta: Array
    lower: Array
    upper: Array
    p_shift: Array | None = None  # adds −p_shiftᵀW u, for a proximal term or a limit's price

    @abstractmethod
    def law(self, tol: float, least_norm: float) -> Law:
        """It finds u to within `tol` of its norm, or of `least_norm` if that is larger."""

    def to_own_norm(
        self, respond: Callable[[float], Response], p: Array, least_norm: float
    ) -> Response:
        """For a law that iterates, and is told the norm of u. The pointwise u may be far larger."""
        norm = max(self.M.norm(self.pointwise(p)), least_norm)
        while True:
            response = respond(norm)
            assumed, norm = norm, max(self.M.norm(response.u), least_norm)
            if not norm < assumed / 2:
                return response

    @abstractmethod
    def held_curvature(self) -> Curvature:
        """M, which is the curvature while λ and μ are held."""

    def majorized_law(self, lam: Array, m: Array, mu: Array) -> Law | None:
        """u(p) after one step from this λ, with μ held. None if there is no λ."""
        return None

    def value(self, u: Array, Mu: Array) -> float:
        """This rank's share of the cost of a feasible control."""
        return float(self.alpha / 2 * (u @ Mu) + self.beta @ np.abs(self.M.W * u))

    def proximal(self, sigma: float, centre: Array) -> Self:
        """With σ/2 ‖u − centre‖² added. Its `value` and `gap` leave out the term that is linear."""
        return replace(self, alpha=self.alpha + sigma, p_shift=sigma * (self.M @ centre) / self.M.W)

    def with_slope(self, lam: Array, m: Array, slope: Array) -> tuple[Array, Array]:
        """These multipliers, once slopeᵀM u is added to the cost."""
        return lam, m + self.M @ slope

    def shifted(self, p: Array) -> Array:
        return p if self.p_shift is None else p + self.p_shift

    def prox(self, u: Array, step: float = 1.0) -> Array:
        """The W-proximal map of the terms that μ carries, scaled by step/α."""
        u = u if self.p_shift is None else u + self.p_shift * (step / self.alpha)
        return clip(soft(u, self.beta * (step / self.alpha)), self.lower, self.upper)

    def pointwise(self, p: Array) -> Array:
        """The optimality condition of the continuous problem. It divides any error in p by α."""
        return clip(soft(self.shifted(p), self.beta) / self.alpha, self.lower, self.upper)

    @property
    def has_mu(self) -> bool:
        return True

    @cached_property
    def lambda_box(self) -> tuple[Array, Array]:
        """The range of λ."""
        zero = np.zeros_like(self.beta)
        return zero, zero

    def multipliers(self, p: Array, u: Array) -> tuple[Array, Array]:
        """A λ and an Mμ for which u = (p − λ − μ)/α."""
        rest = p - self.alpha * u
        lam = clip(rest, *self.lambda_box)
        return lam, self.M @ (rest - lam)

    def subgradient(self, u: Array, near: Array) -> Array:
        """Of the L¹ term at u, site by site. Where u is zero, it is as `near` as it can be."""
        return np.where(u, self.beta * np.sign(u), clip(near, -self.beta, self.beta))

    def optimality_squares(self, lam: Array, m: Array, u: Array, Mu: Array) -> list[float]:
        """This rank's share of ‖u‖², and of the squared defects of the conditions on μ and λ."""
        W = self.M.W
        defect = u - self.prox(u + m / (self.alpha * W))
        return [float(u @ (W * u)), float(defect @ (W * defect))]

    def gap(self, u: Array, Mu: Array, p: Array, lam: Array) -> float:
        """A bound on cost(u) − pᵀM u less its minimum. It is small if λ nearly belongs to p."""
        M, alpha = self.M, self.alpha
        moments = M @ (p - lam - alpha * u)
        # The Mμ that makes the gap least, with γW⁻¹ for M⁻¹. It is a subgradient at `nearest`.
        weights = M.W * (alpha / M.gamma)
        nearest = self.prox(u + moments / weights, step=M.gamma)
        step = nearest - u
        slackness = (moments - weights * step) * step + self._l1_slackness(u, Mu, nearest, lam)
        return global_sum(M.comm, step @ (weights * step) / 2 + np.maximum(slackness, 0).sum())[0]

    def linear_gap(self, u: Array, p: Array, error: Array | float) -> tuple[float, float]:
        """As `gap`, for α = 0 and s p. Returns that s, which keeps the minimum finite, and the gap.

        Each entry of p may be off by `error`. Where β is next to nothing, no s would do. There the
        gap is that to controls of up to ten times the L¹ norm of u.
        """
        comm, W, beta = self.M.comm, self.M.W, self.beta
        rising = np.where(self.upper == math.inf, p + error, 0)
        push = np.maximum(rising, np.where(self.lower == -math.inf, error - p, 0))
        faint = beta <= FAINT * global_max(comm, beta)
        scale = 1 / global_max(comm, push[~faint] / beta[~faint], 1.0)
        excess = global_max(comm, (scale * push - beta)[faint])

        # The minimum is at a bound or at zero.
        rest, gap = np.clip(0, self.lower, self.upper), np.zeros_like(u)
        for end in (self.lower, self.upper, rest):
            other = np.where(np.isfinite(end), end, rest)
            step = other - u
            gain = scale * (p * step + error * np.abs(step)) + beta * (np.abs(u) - np.abs(other))
            np.maximum(gap, gain, out=gap)
        return scale, global_sum(comm, W @ (gap + _REACH * excess * np.abs(u)))[0]

    def _l1_slackness(self, u: Array, Mu: Array, nearest: Array, lam: Array) -> Array:
        return self.beta * self.M.W * (np.abs(u) - np.abs(nearest))

    def overshoot(self, p: Array, start: Response, shares: Array, accuracy: float) -> Array:
        """These shares of how far p lies beyond what would keep the held controls of `start`."""
        M, u, kink = self.M, start.u, 0.0 if self.has_lambda else self.beta
        low = np.where(u <= self.lower, -math.inf, np.where(u > 0, kink, -kink))
        high = np.where(u >= self.upper, math.inf, np.where(u < 0, -kink, kink))
        mu = (M @ (p - start.lam - self.alpha * u)) / M.W
        mu = mu if self.has_lambda else self.shifted(mu)
        beyond = (mu - clip(mu, low, high)) * (low < high)
        return M.solve(M.W * shares * beyond, accuracy)

    def turn(self, start: Response, moments: Array, allowed: Mask, accuracy: float) -> Array:
        """The change in p that lets the allowed controls take the sign of these moments."""
        u = self.M.solve(moments, 1e-6)
        turning = allowed & (u * start.u < 0)
        return self.M.solve(2 * self.M.W * self.beta * np.sign(u) * turning, accuracy)

    def lambda_for(self, p: Array, u: Array, lam: Array, lam_p: Array) -> Array:
        """A λ that suits p and u, from one that suits `lam_p`."""
        return lam

    def polished(self, u: Array, lam: Array) -> Array:
        """A feasible control near u that has the zeros which λ asks for."""
        return u

    def sparse(self, u: Array, lam: Array | None) -> Array:
        """The control with exact zeros where it does not act, and with the same integral.

        A control that is given, and not solved for, has no λ.
        """
        return u

    @property
    def allowed_signs(self) -> tuple[Mask, Mask]:
        """Where the bounds let M u be negative, and where positive."""
        may_fall, may_rise = self.lower < 0, self.upper > 0
        return self.M @ may_fall.astype(float) > 0, self.M @ may_rise.astype(float) > 0

    def groups(self) -> tuple[Array, Array, Array]:
        """The L¹ term as Σ price ‖scale u‖ over groups: each entry's group, scale and price."""
        W = self.M.W
        return np.arange(W.size, dtype=float), np.ones_like(W), self.beta * W

    def magnitude(self, x: Array) -> Array:
        """For each entry, the size that the L¹ term sees."""
        return np.abs(x)

    def threshold(self, p: Array) -> float:
        """The constant β from which on u = 0 is optimal, given the uncontrolled adjoint."""
        if global_sum(self.M.comm, ((self.lower > 0) | (self.upper < 0)).sum())[0]:
            return math.inf
        may_fall, may_rise = self.allowed_signs
        return global_max(self.M.comm, np.maximum(p * may_rise, -p * may_fall))

    def held(self, u: Array) -> Mask:
        """Where the control sits at a bound, or at the kink of a nodewise L¹ term."""
        return (u <= self.lower) | (u >= self.upper) | ((u == 0) & (self.beta > 0))
