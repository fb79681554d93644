"""α/2 uᵀM u + βᵀ|W u|. Its control law is one projection in the norm of M."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dualsparse._discrete.costs.base import Cost, Law, Response
from dualsparse._discrete.curvature import Curvature, MassCurvature, ProjectedCurvature
from dualsparse._discrete.mass import ConsistentMass
from dualsparse._discrete.projection import Projection
from dualsparse._parallel import Array
from dualsparse._profiling import event


@dataclass(frozen=True, eq=False)
class NodalCost(Cost):
    name = "nodal"
    own_gain_share = 0.01  # to move one control alone, p must ripple over its neighbours

    M: ConsistentMass

    def law(self, tol: float, least_norm: float) -> Law:
        M, project = self.M, Projection(self.M)

        def respond(p: Array, norm: float) -> Response:
            u = project(p / self.alpha, self.prox, tol * norm)
            curvature = ProjectedCurvature(M, self.held(u), np.zeros(u.size, dtype=bool))
            return Response(u, M @ u, self.lambda_box[0], M @ (p - self.alpha * u), curvature)

        @event("ControlLaw")
        def law(p: Array) -> Response:
            return self.to_own_norm(partial(respond, p), p, least_norm)

        return law

    def held_curvature(self) -> Curvature:
        return MassCurvature(self.M)
