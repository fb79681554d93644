"""Seeded problems with a nonlinear state, and an optimiser for them that shares no code with ours.

The equation is c ∂y/∂t − div(k(y) ∇y) + w(y) ∂y/∂x + r(y) = u, with the flux b(y) out of the walls.
All four are polynomials, so that scikit-fem and DOLFINx integrate them exactly.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import skfem
import ufl
from dolfinx import fem, mesh
from numpy.polynomial import Polynomial
from scipy import optimize
from skfem.helpers import dot

import dualsparse

COMM = MPI.COMM_WORLD
TERMS = 5  # of each polynomial
DEGREE = 6
GRID = skfem.MeshTri.init_tensor(np.linspace(0, 1, 7), np.linspace(0, 1, 6))
INNER = (GRID.p > 0).all(axis=0) & (GRID.p < 1).all(axis=0)
GRID = skfem.MeshTri(
    GRID.p + INNER * np.random.default_rng(0).uniform(-0.04, 0.04, GRID.p.shape), GRID.t
)
SPOTS = np.array([(0.15, 0.2), (0.3, 0.85), (0.55, 0.45), (0.6, 0.1), (0.85, 0.7), (0.9, 0.3)])
SENSORS = np.random.default_rng(1).uniform(0.1, 0.95, (9, 2))
# k, w, r and b; the state without a control; and whether the left wall is held at that.
PHYSICS = {
    "cubic": ([1], [0], [0, 0, 0, 40], [0], 0.0, True),
    "bistable": ([1], [0], [0, -1.5, 0, 6], [0], 0.0, True),
    "conductive": ([1, 0, 8], [0], [0], [0], 0.0, True),
    "burgers": ([0.5], [0, 3], [0], [0], 0.0, True),
    "phreatic": ([0, 1], [0], [0], [0], 1.5, True),
    "radiant": ([20, -0.006], [0], [0], [-4e-8 * 293**4, 0, 0, 0, 4e-8], 293.0, False),
}


@cache
def space():
    cells, points = (x.T.copy()[: None if COMM.rank == 0 else 0] for x in (GRID.t, GRID.p))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(COMM, cells=cells.astype(np.int64), x=points, e=element)
    return fem.functionspace(domain, ("Lagrange", 1))


def nodes_of(V):
    """scikit-fem's number for each local unknown."""
    x = V.tabulate_dof_coordinates()[:, :2]
    return np.linalg.norm(x[:, None] - GRID.p.T, axis=2).argmin(axis=1)


def function(values):
    found = fem.Function(space())
    found.x.array[:] = values[nodes_of(space())]
    return found


def gathered(found):
    values, owned = np.zeros(GRID.nvertices), found.function_space.dofmap.index_map.size_local
    values[nodes_of(found.function_space)[:owned]] = found.x.array[:owned]
    return COMM.allreduce(values)


@dataclass
class Case:
    physics: str
    control: str  # "field", "bottom" or "spots"
    observed: str  # "all", "top", "sensors" or "nothing"
    limits: str  # "none", "box", "mean" or "effort"
    times: np.ndarray | None
    smallness: float  # α over the gain
    is_signed: bool
    seed: int

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)
        observed = random.choice(["all", "all", "top", "sensors", "nothing"])
        limits = random.choice(["box", "mean", "effort"] + ["none"] * 3 * (observed != "nothing"))
        times = np.cumsum([0, *random.uniform(0.05, 0.5, random.integers(2, 7))])
        control = random.choice(["field", "bottom", "spots", "spots"])
        return cls(
            str(random.choice(list(PHYSICS))),
            str(control),
            str(observed),
            str(limits),
            times[: 3 if control == "field" else None] if random.random() < 0.3 else None,
            float(random.choice([0, 1e-7, 1e-4, 1e-2])),
            bool(random.random() < 0.6),
            seed,
        )


class Model:
    """A case in scikit-fem. Its data are made from the state of a random control."""

    def __init__(self, case):
        self.case, random = case, np.random.default_rng([case.seed, 1])
        *terms, self.rest, is_held = PHYSICS[case.physics]
        self.terms = [Polynomial(each) for each in terms]
        self.cells = skfem.Basis(GRID, skfem.ElementTriP1(), intorder=DEGREE)
        self.walls = self.cells.boundary(intorder=DEGREE)
        self.free = GRID.p[0] > (0 if is_held else -1)
        mass = skfem.BilinearForm(lambda y, v, _: y * v)
        bottom, top = (self.cells.boundary(lambda x, y=y: x[1] == y) for y in (0, 1))
        self.volumes = mass.assemble(self.cells) @ np.ones(GRID.nvertices)
        if case.control == "spots":
            self.B, self.W = self.cells.probes(SPOTS.T).toarray().T, np.ones(len(SPOTS))
        else:
            weights = (
                mass.assemble(bottom if case.control == "bottom" else self.cells).sum(axis=1).A1
            )
            self.sites = np.flatnonzero((weights > 0) & self.free)
            self.B, self.W = np.diag(weights)[:, self.sites], weights[self.sites]
        self.probes = self.cells.probes(SENSORS.T).toarray()
        self.Mo = {
            "all": mass.assemble(self.cells).toarray(),
            "top": mass.assemble(top).toarray(),
            "sensors": self.probes.T @ self.probes,
            "nothing": np.zeros((GRID.nvertices,) * 2),
        }[case.observed]
        self.steps = np.ones(1) if case.times is None else np.diff(case.times)
        self.weights = np.ones_like(self.steps) if case.observed == "sensors" else self.steps
        self.capacity = 0.0 if case.times is None else 100.0 if self.rest > 100 else 1.0
        self._make_data(random)

    def _make_data(self, random):
        case, shape = self.case, (self.steps.size, self.W.size)
        self.unit = (6e4 if self.rest > 100 else 4.0) / self.W.sum()
        least = -0.3 if case.is_signed and not self.rest > 100 else 0.0
        wanted = self.unit * random.uniform(least, 1.5, shape)
        self.bounds = least * self.unit * 3, self.unit * random.choice([2.0, 6.0])
        states = self.states(wanted)[0]
        rise = np.abs(states - self.rest).max()
        x, y = GRID.p
        self.target = states + 0.3 * rise * np.sin(
            5 * x * random.random() + 4 * y * random.random()
        )
        changes = states - self.rest
        seen = np.einsum("k,ki,ij,kj", self.weights, changes, self.Mo, changes) or 1.0
        self.alpha = case.smallness * seen / (self.steps @ wanted**2 @ self.W)
        price = 1.0 if case.observed == "nothing" else 10 ** random.uniform(-4, -1.5)
        self.beta = price * seen / (self.steps @ np.abs(wanted) @ self.W)
        # `wanted` keeps them all, with room to spare.
        far = np.full(states.shape, np.inf)
        self.floor, self.ceiling, self.least_mean, self.most_effort = -far, far, None, None
        if case.limits == "box":
            self.ceiling = np.broadcast_to(states.max() + 0.02 * rise, far.shape)
            self.floor = np.where(y > 0.7, states - 0.1 * rise, -np.inf)
        if case.limits == "effort":
            self.most_effort = 1.02 * np.abs(wanted) @ self.W
        if case.limits in ("mean", "effort"):
            self.least_mean = states @ self.volumes - 0.02 * rise
        self.rise = rise

    def _equation(self, y):
        k, w, r, b = self.terms
        inside = skfem.LinearForm(
            lambda v, f: (
                k(np.asarray(f.y)) * dot(f.y.grad, v.grad)
                + (w(np.asarray(f.y)) * f.y.grad[0] + r(np.asarray(f.y))) * v
            )
        )

        @skfem.BilinearForm
        def slope(z, v, f):
            y, dy = np.asarray(f.y), f.y.grad
            flux = k(y) * dot(z.grad, v.grad) + k.deriv()(y) * z * dot(dy, v.grad)
            return flux + (w(y) * z.grad[0] + (w.deriv()(y) * dy[0] + r.deriv()(y)) * z) * v

        out = skfem.LinearForm(lambda v, f: b(np.asarray(f.y)) * v).assemble(self.walls, y=y)
        out_slope = skfem.BilinearForm(lambda z, v, f: b.deriv()(np.asarray(f.y)) * z * v)
        matrix = slope.assemble(self.cells, y=y) + out_slope.assemble(self.walls, y=y)
        return inside.assemble(self.cells, y=y) + out, matrix.toarray()

    def states(self, u, guess=None):
        """With their derivatives by all controls."""
        free, before = self.free, np.full(GRID.nvertices, self.rest)
        states, slopes, slope = [], [], np.zeros((free.sum(), u.size))
        for k, step in enumerate(self.steps):
            rate, y = (
                self.capacity * self.volumes / step,
                (before if guess is None else guess[k]).copy(),
            )
            for _ in range(100):
                value, matrix = self._equation(y)
                matrix = (matrix + np.diag(rate))[np.ix_(free, free)]
                change = np.linalg.solve(
                    matrix, (self.B @ u[k] - value - rate * (y - before))[free]
                )
                size, reach = np.abs(change).max(), 0.3 * (1 + np.abs(y).max())
                y[free] += change * min(1, reach / (size or 1))
                if size <= 1e-9 * reach:
                    break
            else:
                raise ArithmeticError("no state")
            load = rate[free, None] * slope
            load[:, k * u.shape[1] : (k + 1) * u.shape[1]] += self.B[free]
            slope = np.linalg.solve(matrix, load)
            slopes.append(np.zeros((y.size, u.size)))
            slopes[-1][free] = slope
            states.append(before := y)
        return np.array(states), np.array(slopes)

    def judged(self, u, effort, guess):
        """The objective and the slacks, with their derivatives by u and by `effort`, or |u|."""
        y, S = self.states(u, guess)
        sizes = np.outer(self.steps, self.W)
        loads = self.weights[:, None] * ((y - self.target) @ self.Mo)
        value = np.sum(loads * (y - self.target)) / 2 + np.sum(
            sizes * (self.alpha / 2 * u**2 + self.beta * effort)
        )
        gradient = (
            np.einsum("ki,kij", loads, S) + self.alpha * (sizes * u).ravel(),
            self.beta * sizes.ravel(),
        )
        rows = []
        for sign, limit in (1, self.floor), (-1, self.ceiling):
            kept = np.isfinite(limit) & self.free
            rows.append(sign * np.c_[(y - limit)[kept], S[kept], 0 * S[kept]] / self.rise)
        if self.least_mean is not None:
            means = self.volumes @ S
            rows.append(np.c_[y @ self.volumes - self.least_mean, means, 0 * means] / self.rise)
        if self.most_effort is not None:
            each = np.kron(np.eye(len(u)), self.W)
            rows.append(
                np.c_[self.most_effort - effort @ self.W, 0 * each, -each]
                / self.most_effort[:, None]
            )
        return value, np.concatenate(gradient), np.vstack(rows), y

    def improved(self, u, guess, rounds=60):
        """The least objective that SLSQP meets within the limits, from this control."""
        unit = 2.0 ** np.round(np.log2(self.unit))  # so that it starts from exactly this control
        n, first = u.size, self.judged(u, np.abs(u), guess)[0] or 1.0
        split, best = unit * np.block([[np.eye(n), -np.eye(n)], [np.eye(n), np.eye(n)]]), [np.inf]

        @cache
        def at(parts):
            value, gradient, rows, _ = self.judged(*(split @ parts).reshape(2, *u.shape), guess)
            if rows[:, 0].min(initial=0) >= -1e-10:
                best.append(value)
            return value / first, gradient @ split / first, rows[:, 0], rows[:, 1:] @ split

        def part(number):
            return lambda parts: at(tuple(parts))[number]

        bounds = [(0, self.bounds[1] / unit)] * n + [(0, -self.bounds[0] / unit)] * n
        limits = {"type": "ineq", "fun": part(2), "jac": part(3)}
        with suppress(ArithmeticError):
            optimize.minimize(
                part(0),
                np.r_[u.ravel().clip(0), (-u.ravel()).clip(0)] / unit,
                jac=part(1),
                bounds=bounds,
                constraints=[limits] * (self.case.limits != "none"),
                method="SLSQP",
                options={"ftol": 1e-13, "maxiter": rounds},
            )
        return min(best)

    def problem(self, **changes):
        case, V = self.case, space()
        y, v = function(np.full(GRID.nvertices, self.rest)), ufl.TestFunction(V)

        def of(term):
            numbers = fem.Constant(V.mesh, np.pad(term.coef, (0, TERMS - term.coef.size)))
            return sum(numbers[i] * y**i for i in range(1, TERMS)) + numbers[0]

        k, w, r, b = map(of, self.terms)
        inside = k * ufl.dot(ufl.grad(y), ufl.grad(v)) + (w * y.dx(0) + r) * v
        held = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        sides = [
            mesh.locate_entities_boundary(V.mesh, 1, lambda x, y=y: np.isclose(x[1], y))
            for y in (0, 1)
        ]
        bottom, top = (
            ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, x, 1))(1)
            for x in sides
        )

        def by_step(rows, read=function):
            return read(rows[0]) if case.times is None else list(map(read, rows))

        spots = dualsparse.Candidates({f"s{i}": tuple(x) for i, x in enumerate(SPOTS)})
        data = {
            "operator": inside * ufl.dx(degree=DEGREE) + b * v * ufl.ds(degree=DEGREE),
            "unknown": y,
            "bcs": [] if self.free.all() else [fem.dirichletbc(self.rest, held, V)],
            "control_on": {"field": None, "bottom": bottom, "spots": spots}[case.control],
            "observe_on": {"top": top, "sensors": dualsparse.Sensors(SENSORS)}.get(case.observed),
            "target": None if case.observed == "nothing" else by_step(self.target),
            "alpha": self.alpha,
            "beta": self.beta,
            "bounds": self.bounds,
            "discretization": "lumped",
            "constraints": {},
        }
        if case.observed == "sensors":
            data["target"] = (self.target @ self.probes.T)[0 if case.times is None else ...]
        if case.limits == "box":
            data["state_bounds"] = by_step(self.floor), by_step(self.ceiling)
        if self.least_mean is not None:
            least = by_step(self.least_mean, float)
            data["constraints"]["mean"] = dualsparse.Constraint(state=v * ufl.dx, lower=least)
        if self.most_effort is not None:
            most = by_step(self.most_effort, float)
            data["constraints"]["effort"] = dualsparse.Constraint(effort=1.0, upper=most)
        if case.times is None:
            return dualsparse.Problem(V, **data | changes)
        data |= {"times": case.times, "capacity": self.capacity, "initial": self.rest}
        return dualsparse.TransientProblem(V, **data | {"sparsity": "pointwise"} | changes)

    def read(self, solution):
        """Its controls and states."""
        steps = [solution] if self.case.times is None else list(solution)
        states = np.array([gathered(step.state) for step in steps])
        if self.case.control == "spots":
            return np.array([list(step.levels.values()) for step in steps]), states
        return np.array([gathered(step.control)[self.sites] for step in steps]), states
