"""The costs of a control. Each discretization is one of them."""

from dualsparse._discrete.costs.base import Cost
from dualsparse._discrete.costs.dual import DualCost
from dualsparse._discrete.costs.lumped import LumpedCost
from dualsparse._discrete.costs.nodal import NodalCost

DISCRETIZATIONS: dict[str, type[Cost]] = {
    cost.name: cost for cost in (DualCost, NodalCost, LumpedCost)
}
