"""The control laws that iterate, on a p for which the optimal control is known."""

import numpy as np
import pytest

import dualsparse


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["dual", "nodal"])
def test_a_law_is_accurate_where_the_pointwise_control_is_far_larger(discretization):
    data = {"alpha": 1e-9, "beta": 1.0, "bounds": (0, np.inf), "discretization": discretization}
    with dualsparse.gallery.waves(12, **data) as problem:
        cost = problem._handle.model.system.cost
        M, random = cost.M, np.random.default_rng(cost.M.comm.rank)
        u = random.random(M.W.size) * (random.random(M.W.size) < 0.3)
        # Where u is zero, its moments may fall short of the price by any amount.
        price = M.W * cost.beta if discretization == "nodal" else M @ cost.beta
        moments, p = cost.alpha * (M @ u) + price - (u == 0) * M.W * 1e-3, np.zeros_like(u)
        for _ in range(300):
            p += (moments - M @ p) / M.W
        assert M.norm(cost.pointwise(p)) > 1e4 * M.norm(u)
        assert M.norm(cost.law(1e-4, 0.0)(p).u - u) < 1e-3 * M.norm(u)
