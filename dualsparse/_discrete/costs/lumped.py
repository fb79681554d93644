"""α/2 uᵀW u + βᵀ|W u|."""

from dataclasses import dataclass

from dualsparse._discrete.costs.base import Cost, Law, Response
from dualsparse._discrete.curvature import Curvature, DiagonalCurvature
from dualsparse._parallel import Array
from dualsparse._profiling import event


@dataclass(frozen=True, eq=False)
class LumpedCost(Cost):
    name = "lumped"
    lumps_mass = True

    def law(self, tol: float, least_norm: float) -> Law:
        return self._respond

    @event("ControlLaw")
    def _respond(self, p: Array) -> Response:
        W, u = self.M.W, self.pointwise(p)
        curvature = DiagonalCurvature(self.M, ~self.held(u))
        return Response(u, W * u, self.lambda_box[0], W * (p - self.alpha * u), curvature)

    def held_curvature(self) -> Curvature:
        return DiagonalCurvature(self.M, None)
