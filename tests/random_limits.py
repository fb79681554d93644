"""Random problems with limits, in random units, and their optima by scikit-fem and Clarabel.

The independent solver gets the problem in units of one and without an offset.
"""

from dataclasses import replace
from functools import cache

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import scipy.sparse as sparse
import skfem
import ufl
from dolfinx import fem
from independent_conic import Row, Stage, optimum
from independent_qp import gathered, laplace, mass, scattered, unstructured
from reference_cases import facets_where
from skfem.helpers import grad

import dualsparse
from dualsparse import Constraint

spaces = cache(unstructured)
KINDS, CONTROLS = ("steady", "time", "cases"), ("candidates", "wall", "all")


class Case:
    """Each run of nine seeds has every kind of problem with every kind of control.

    With a number of `candidates`, it has those. A few of them can then keep the limits.
    """

    def __init__(self, seed, n=6, candidates=None):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, controlled = KINDS[seed % 3], CONTROLS[0 if candidates else seed // 3 % 3]
        self.V, basis = V, basis = spaces("triangle", n, 1)
        x, M, count = basis.mesh.p, mass.assemble(basis), 1 if self.kind == "steady" else 3
        self.kelvin, self.watt = 10 ** rng.uniform(-3, 3, 2)  # the units of state and control
        self.offset = rng.choice([0, 293]) * self.kelvin
        self.lengths = rng.uniform(0.03, 0.3, count) if count > 1 else np.ones(1)
        self.wind, self.fixed = rng.normal(0, 2, 2) * rng.integers(2), x[0] == 0
        wall = basis.mesh.facets_satisfying(lambda x: x[0] == 1, boundaries_only=True)
        self.on_wall = mass.assemble(basis.boundary(wall)) @ np.ones(basis.N)

        self.arguments, self.names = {}, []
        if controlled == "candidates":
            self.points = points = rng.uniform(0.2, 0.95, (candidates or 5, 2))
            self.names = [f"c{j}" for j in range(len(points))]
            places = dict(zip(self.names, map(tuple, points), strict=True))
            self.arguments["control_on"] = dualsparse.Candidates(places)
            loads, self.sizes = basis.probes(points.T).T, np.ones(len(points))
        else:
            sizes = self.on_wall if controlled == "wall" else M @ np.ones(basis.N)
            self.sites = np.flatnonzero((sizes > 0) & ~self.fixed)
            loads, self.sizes = sparse.diags(sizes).tocsr()[:, self.sites], sizes[self.sites]
            if controlled == "wall":
                self.arguments["control_on"] = facets_where(V, lambda x: np.isclose(x[0], 1))

        flow = skfem.BilinearForm(lambda y, v, _: np.einsum("i,i...", self.wind, grad(y)) * v)
        A = laplace.assemble(basis) + flow.assemble(basis)
        self.has_target, top = rng.random() < 0.75, 8 / self.sizes.sum()
        self.bounds = [(0, top), (-top, top), (-np.inf, np.inf)][rng.integers(3)]
        self.stages = [
            Stage(
                A,
                0.0,
                self.fixed,
                0.0,
                sparse.identity(basis.N),
                M * (length * self.has_target),
                x[0] * (0.5 + np.sin(rng.normal(0, 4, 2) @ x + rng.uniform(0, 6))),
                *self.bounds,
                length,
                M @ np.ones(basis.N) / length * (self.kind == "time"),
            )
            for length in self.lengths
        ]
        is_shared = self.kind == "cases" or (self.kind == "time" and rng.random() < 0.5)
        self.data = {
            "loads": sparse.csr_matrix(loads),
            "sizes": self.sizes,
            "alpha": rng.choice([0, 1e-5, 1e-2]),
            "beta": 10 ** -rng.uniform(2, 3.5),
            "sparsity": "shared" if is_shared else "pointwise",
        }
        self._limit(top, 1.0 if candidates is None else 3.0 * (rng.permutation(candidates) < 3))

    def _limit(self, top, witnesses):
        """Each lies between a witness, which keeps all, and the optimum without limits."""
        rng, count, m = self.rng, self.lengths.size, self.sizes.size
        u = np.tile(rng.uniform(0.02, 0.2, m) * top * witnesses, (count, 1))
        held = [replace(stage, lower=u[0], upper=u[0] + 1e-9) for stage in self.stages]
        y, free = optimum(held, **self.data).states, optimum(self.stages, **self.data)
        self.rows, self.rules, self.ramp, self.ceiling = {}, {}, None, None

        def add(name, term, weight, sign=1, is_equation=False):
            summed = count > 1 and rng.random() < 0.5
            steps = [self.lengths] if summed else np.eye(count)
            rows = [Row(0, **{term: sign * np.outer(k, weight)}) for k in steps]
            for row in rows:
                least, most = row.value(y, u), row.value(free.states, free.controls)
                share = 0 if is_equation else rng.uniform(0.1, 0.8)
                row.upper = least + share * max(most - least, 0.05 * abs(least))
                row.is_equation = is_equation
            self.rows[name] = rows
            self.rules[name] = term, sign, summed, is_equation

        if not self.has_target or rng.random() < 0.4:
            add("outlet", "state", self.on_wall, sign=1 if self.has_target else -1)
        if rng.random() < 0.4:
            add("balance", "control", self.sizes, is_equation=True)
        if rng.random() < 0.5 or not self.rows:
            add("supply", "effort", self.sizes)
        if rng.random() < 0.5:
            self.ceiling = max(1.05 * y.max(), 0.7 * free.states.max())
            self.stages = [replace(stage, ceiling=self.ceiling) for stage in self.stages]
        if self.kind == "time" and self.names:
            self.ramp = rng.uniform(0.2, 2) * top
            changes = np.kron(np.diff(np.eye(count), axis=0), np.eye(m)).reshape(-1, count, m)
            most = np.repeat(self.ramp * self.lengths[1:], m)
            pairs = list(zip(most, changes, strict=True))
            self.rows[""] = [Row(b, control=sign * c) for b, c in pairs for sign in (1, -1)]

    def best(self, kept=slice(None)):
        """With these controls alone."""

        def own(weights):
            return weights[..., kept] if np.ndim(weights) else weights

        rows = [row for rows in self.rows.values() for row in rows]
        rows = [replace(row, control=own(row.control), effort=own(row.effort)) for row in rows]
        data = self.data | {"loads": self.data["loads"][:, kept], "sizes": self.sizes[kept]}
        return optimum(self.stages, **data, general=rows)

    def drop_limits(self):
        self.rows, self.rules, self.ramp, self.ceiling = {}, {}, None, None
        self.stages = [replace(stage, ceiling=np.inf) for stage in self.stages]

    def in_units(self, name, values):
        """A constraint's values, from those of its rows."""
        term, sign, summed, _ = self.rules[name]
        offset = self.offset * (self.lengths.sum() if summed else 1)
        values = sign * np.array(values)
        return values * self.kelvin + offset if term == "state" else values * self.watt

    def constraints(self):
        wall = facets_where(self.V, lambda x: np.isclose(x[0], 1))
        for name, (term, sign, summed, is_equation) in self.rules.items():
            sides = self.in_units(name, [row.upper for row in self.rows[name]]).tolist()
            keys = ["lower", "upper"] if is_equation else ["upper" if sign > 0 else "lower"]
            weight = ufl.TestFunction(self.V) * wall if term == "state" else 1.0
            sides = dict.fromkeys(keys, sides if len(sides) > 1 else sides[0])
            yield name, Constraint(**{term: weight}, **sides, summed=summed)

    def problem(self):
        V, kelvin, watt = self.V, self.kelvin, self.watt
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k, wind = fem.Constant(V.mesh, watt / kelvin), fem.Constant(V.mesh, 1.0 * self.wind)
        inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        common = self.arguments | {
            "operator": k * ufl.dot(ufl.grad(y), ufl.grad(v) + wind * v) * ufl.dx,
            "bcs": [fem.dirichletbc(float(self.offset), inlet, V)],
            "alpha": self.data["alpha"] * (kelvin / watt) ** 2,
            "beta": self.data["beta"] * kelvin**2 / watt,
            "bounds": tuple(watt * bound for bound in self.bounds),
            "state_bounds": self.ceiling and (None, self.offset + kelvin * self.ceiling),
            "discretization": "lumped",
        }
        targets = [scattered(V, self.offset + kelvin * stage.target) for stage in self.stages]
        targets = targets if self.has_target else [None] * len(targets)
        constraints = dict(self.constraints())
        if self.kind == "time":
            return dualsparse.TransientProblem(
                V,
                times=np.r_[0, np.cumsum(self.lengths)],
                capacity=k,
                initial=float(self.offset),
                target=targets if self.has_target else None,
                sparsity=self.data["sparsity"],
                constraints=constraints,
                ramp=self.ramp and watt * self.ramp,
                **common,
            )
        cases = [dualsparse.Problem(V, target=target, **common) for target in targets]
        whole = dualsparse.LoadCases(cases, self.lengths) if self.kind == "cases" else cases[0]
        return whole.replace(constraints=constraints)

    def read(self, solution):
        """The states and controls, in the independent solver's units."""
        steps = [solution] if self.kind == "steady" else list(solution)
        y = np.array([gathered(step.state) for step in steps])
        u = [list(s.levels.values()) or gathered(s.control)[self.sites] for s in steps]
        return (y - self.offset) / self.kelvin, np.array(u) / self.watt
