"""Levels pass from one Jacobian to the next only while they fit."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from limit_cases import rectangle

from dualsparse._assembly.matrices import Assembler
from dualsparse._assembly.state_space import StateSpace
from dualsparse._discrete.state import Structure
from dualsparse._linear import recycling
from dualsparse._linear.elliptic import EllipticSolver
from dualsparse._linear.primary import PrimarySolver

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("contrast", "reaction", "rebuilt"),
    [(1.05, 1.0, []), (1.0, 3000.0, ["products"]), (2.0, 1.0, ["products"]), (1e3, 1.0, ["all"])],
)
def test_recycled_levels_serve_as_well_as_new_ones(contrast, reaction, rebuilt, monkeypatch):
    V, y, v, x = rectangle(1, 1, 120, 120)
    k, c = (fem.Constant(V.mesh, 1.0) for _ in range(2))
    form = ufl.conditional(x[0] > 0.4, k, 1) * ufl.dot(ufl.grad(y), ufl.grad(v)) + c * y * v
    assembler, kept = Assembler(StateSpace(V), form * ufl.dx), recycling.RecycledLevels(Structure())

    def iterations(levels):
        A = assembler.matrix(form * ufl.dx, "operator")
        primary = PrimarySolver("the state", A, True, False, {"pc_type": "mg"}, recycled=levels)
        solver = EllipticSolver(primary)
        solver.solve(np.random.default_rng(0).random(A.diagonal().size), 1e-8)
        solver.destroy()
        A.destroy()
        return solver.iterations

    iterations(kept)
    calls = []
    for name, label in ("galerkin_levels", "all"), ("with_interpolations", "products"):
        build = getattr(recycling, name)
        monkeypatch.setattr(recycling, name, lambda *x, f=build, n=label: calls.append(n) or f(*x))
    k.value, c.value = contrast, reaction
    assert iterations(kept) <= iterations(None) + 2
    assert calls == rebuilt
    kept.destroy()
