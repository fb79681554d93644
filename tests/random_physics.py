"""Seeded problems on any state, stated once for dualsparse and once for scikit-fem with Clarabel.

The *jet* of a state lists each component's value and then its slopes. Operators, loads and
observations are matrices that act on it, so both libraries can read them.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
import skfem
import ufl
from dolfinx import fem
from general_cases import held, mixed, part, plane
from independent_qp import unstructured
from scipy import linalg, sparse

import dualsparse

SPACES = {
    "linear": [(1, 1)],
    "quadratic": [(2, 1)],
    "vector": [(1, 2)],
    "quadratic vector": [(2, 2)],
    "mixed": [(1, 1), (2, 2)],
}  # each variable's degree, and 2 for a vector
ELEMENTS = {
    2: (skfem.ElementTriP1, skfem.ElementTriP2),
    3: (skfem.ElementTetP1, skfem.ElementTetP2),
}
REGIONS = {
    "all": ("dx", lambda x: x[0] > -1),
    "half": ("dx", lambda x: x[0] > 0.2),
    "top": ("ds", plane(1, 1)),
    "end": ("ds", plane(0, 1)),
    "film": ("dS", lambda x: x[0] > 0.2),
}
PADS = [("dx", lambda x: x[1] < 0.8), ("ds", plane(1, 0)), ("ds", plane(0, 1)), REGIONS["film"]]


@dataclass
class Physics:
    seed: int
    space: str
    dimension: int
    control: str
    observed: str
    series: str
    is_insulated: bool
    pushes_slope: bool
    sees_slope: bool
    is_limited: bool
    alpha: float

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        space, series = list(SPACES)[seed % len(SPACES)], pick("", "", "time", "cases")
        control, observed = pick(*REGIONS, "pads", "pads"), pick(*REGIONS, "sensors")
        is_insulated = space in ("linear", "quadratic") and pick(True, False)
        slopes = [x != "film" and pick(True, False, False) for x in (control, observed)]
        rest = not series and pick(True, False), pick(0.0, 1e-2, 1e-4)
        return cls(
            seed, space, pick(2, 2, 3), control, observed, series, is_insulated, *slopes, *rest
        )

    def __post_init__(self):
        rng, d = np.random.default_rng([1, self.seed]), self.dimension
        self.degrees = [k for k, size in SPACES[self.space] for _ in range(d if size > 1 else 1)]
        m = len(self.degrees)
        self.is_value = is_value = np.arange(m * (d + 1)) % (d + 1) == 0
        # A mixed state has a variable in units that make it a million times smaller.
        units = [1e6 if self.space == "mixed" and c else 1.0 for c in range(m)]
        self.units = units = np.repeat(units, d + 1)
        root = rng.normal(size=(is_value.size, is_value.size)) * ~is_value
        K = np.diag(1.0 * ~is_value) + 0.5 * root.T @ root / is_value.size
        K[0, 1] += 0.5 * rng.integers(2)  # flow
        self.operator = K * np.outer(units, units)
        C = np.eye(m) + 0.3 * np.ones((m, m))
        self.capacity = np.kron(C, np.diag(is_value[: d + 1] * 1.0)) * np.outer(units, units)

        def pattern(with_slopes):
            return units * rng.uniform(0.5, 1, units.size) * (is_value ^ with_slopes)

        self.pushed, self.source = pattern(self.pushes_slope), 0.1 * pattern(False)
        self.seen = np.array(
            [
                pattern(self.sees_slope) * rng.choice([-1, 1], units.size)
                for _ in range(rng.integers(1, 3))
            ]
        )
        if self.is_insulated and self.pushes_slope:
            self.source = 0.1 * pattern(True)  # no such control could balance a net source
        self.lengths = {"": [1.0], "time": [0.2, 0.2, 0.5], "cases": [0.3, 0.7]}[self.series]
        self.slopes = rng.normal(size=(len(self.lengths), len(self.seen), d + 1))
        self.points = rng.uniform(0.3, 0.9, (5, d))
        self.bounds, self.beta, self.most = (-4.0, 6.0), 10 ** rng.uniform(-4, -2), 1.0
        self.lift = 0.3 / units[is_value]
        cell, cells = ("triangle", 4) if d == 2 else ("tetrahedron", 2)
        linear, basis = unstructured(cell, cells, self.seed % 3)
        self.domain, self.other = linear.mesh, basis.mesh

    def target(self, k, x):
        """In step k, for each observed component."""
        return [a[0] + sum(c * x[i] ** 2 for i, c in enumerate(a[1:])) for a in self.slopes[k]]

    # For dualsparse.

    def problem(self):
        d, domain, variables = self.dimension, self.domain, SPACES[self.space]
        parts = [(degree, (d,) if size > 1 else ()) for degree, size in variables]
        V = mixed(domain, *parts) if len(parts) > 1 else fem.functionspace(domain, ("P", *parts[0]))
        y, v = (self._jet(x) for x in (ufl.TrialFunction(V), ufl.TestFunction(V)))

        def times(matrix, jet):
            """Constants let the seeds share compiled forms, and terms that are zero stay out."""
            used = np.flatnonzero(np.atleast_2d(matrix).any(axis=0))
            return ufl.dot(
                fem.Constant(domain, matrix[..., used].copy(order="C")),
                ufl.as_vector([jet[i] for i in used.tolist()]),
            )

        via, seen = times(self.pushed, v), times(self.seen, y)
        walls = [V.sub(i) for i in range(len(parts))] if len(parts) > 1 else [V]
        data = {
            "operator": ufl.dot(times(self.operator, y), v) * ufl.dx,
            "source": times(self.source, v) * ufl.dx,
            "bcs": []
            if self.is_insulated
            else [held(W, plane(0, 0), x) for W, x in zip(walls, self.lift, strict=False)],
            "control_on": self._sites(via),
            "control_via": via,
            "observe_on": dualsparse.Sensors(self.points)
            if self.observed == "sensors"
            else part(domain, *REGIONS[self.observed]),
            "observe_via": seen,
            "alpha": self.alpha,
            "beta": self.beta,
            "bounds": self.bounds,
        }
        if self.is_limited:
            data["constraints"] = {"cap": dualsparse.Constraint(effort=1.0, upper=self.most)}
        targets = [self._target(k) for k in range(len(self.lengths))]
        if self.series == "time":
            capacity = ufl.dot(times(self.capacity, y), v) * ufl.dx
            steps = {"times": np.cumsum([0, *self.lengths]), "tracking_weights": self.lengths}
            return dualsparse.TransientProblem(
                V, target=targets, capacity=capacity, **steps, **data
            )
        cases = [dualsparse.Problem(V, target=target, **data) for target in targets]
        return dualsparse.LoadCases(cases, self.lengths) if self.series else cases[0]

    def _jet(self, state):
        components = list(state) if state.ufl_shape else [state]
        return ufl.as_vector([x for c in components for x in (c, *ufl.grad(c))])

    def _sites(self, via):
        if self.control != "pads":
            return part(self.domain, *REGIONS[self.control])
        places = [part(self.domain, *pad) for pad in PADS[: 3 if self.pushes_slope else 4]]
        places += [tuple(self.points[0] - 0.1), -2 * via * part(self.domain, *REGIONS["half"])]
        return dualsparse.Candidates({f"c{i}": place for i, place in enumerate(places)})

    def _target(self, k):
        if self.observed == "sensors":
            return np.transpose(self.target(k, self.points.T))
        x = ufl.SpatialCoordinate(self.domain)
        powers = ufl.as_vector([1, *(each**2 for each in x)])
        return ufl.dot(fem.Constant(self.domain, self.slopes[k]), powers)

    # For scikit-fem. A rule has the jet at its points, their places, and their weights.

    def _rule(self, kind, where, degrees):
        other, tables = self.other, []
        for degree in degrees:
            element = ELEMENTS[self.dimension][degree - 1]()
            if kind == "dx":
                chosen = np.flatnonzero(where(other.p)[other.t].all(axis=0))
                basis = skfem.Basis(other, element, intorder=5, elements=chosen)
            else:
                chosen = where(other.p)[other.facets].all(axis=0) & (
                    (other.f2t[1] < 0) == (kind == "ds")
                )
                basis = skfem.FacetBasis(other, element, intorder=5, facets=np.flatnonzero(chosen))
            table = np.zeros((*basis.dx.shape, self.dimension + 1, basis.N))
            for (phi,), dofs in zip(basis.basis, basis.element_dofs, strict=True):
                table[np.arange(dofs.size), :, :, dofs] = np.moveaxis(
                    [np.asarray(phi), *phi.grad], 0, -1
                )
            tables.append(table.reshape(-1, *table.shape[2:]))
        x = np.asarray(basis.global_coordinates()).reshape(self.dimension, -1)
        return self._joined(tables), x, basis.dx.ravel()

    def _at_points(self, points):
        tables, step = [], 1e-5  # central differences are exact for degree 2
        for degree in self.degrees:
            basis = skfem.Basis(self.other, ELEMENTS[self.dimension][degree - 1]())

            def at(shift, basis=basis):
                return basis.probes((points + shift).T).toarray()

            slopes = [(at(e) - at(-e)) / (2 * step) for e in step * np.eye(self.dimension)]
            tables.append(np.stack([at(0), *slopes], axis=1))
        return self._joined(tables), points.T, np.ones(len(points))

    def _joined(self, tables):
        return np.array([linalg.block_diag(*rows) for rows in zip(*tables, strict=True)])

    def _loads(self):
        """One column a site, and the sites' sizes."""
        if self.control != "pads":
            jet, _, w = self._rule(*REGIONS[self.control], self.degrees)
            hats = self._rule(*REGIONS[self.control], [1])[0][:, 0]
            hats = hats[:, w @ hats > 1e-12]
            return (self.pushed @ jet).T @ (w[:, None] * hats), w @ hats
        rules = [self._rule(*pad, self.degrees) for pad in PADS[: 3 if self.pushes_slope else 4]]
        rules += [
            self._at_points(self.points[:1] - 0.1),
            self._rule(*REGIONS["half"], self.degrees),
        ]
        loads = np.array([w @ (self.pushed @ jet) for jet, _, w in rules]).T
        loads[:, -1] *= -2
        return loads, np.array([w.sum() for _, _, w in rules[:-1]] + [1.0])

    def _states(self, B):
        """Each step's state as a matrix that acts on (1, all controls), and any equations."""
        jet, _, w = self._rule(*REGIONS["all"], self.degrees)
        A, C = (
            np.einsum("q,qai,qaj->ij", w, jet, K @ jet, optimize=True)
            for K in (self.operator, self.capacity)
        )
        places = [
            skfem.Basis(self.other, ELEMENTS[self.dimension][k - 1]()).doflocs[0]
            for k in self.degrees
        ]
        fixed = (np.hstack(places) < 1e-9) & (not self.is_insulated)
        lift, sizes = (
            np.repeat(x, list(map(len, places))) for x in (self.lift, self.units[self.is_value])
        )
        count, states, equations = B.shape[1], [], []
        state = np.zeros((len(A), 1 + count * len(self.lengths)))
        for k, length in enumerate(self.lengths):
            rate = C / length * (self.series == "time")
            matrix, load = A + rate, rate @ state
            load[:, 0] += w @ (self.source @ jet)
            load[:, 1 + k * count : 1 + (k + 1) * count] += B
            matrix, load = matrix / np.outer(sizes, sizes), load / sizes[:, None]
            matrix[fixed], load[fixed] = np.eye(len(A))[fixed], 0
            load[fixed, 0] = (lift * sizes)[fixed]
            state = np.linalg.pinv(matrix, 1e-11) @ load / sizes[:, None]
            states.append(state)
            equations += list(linalg.null_space(matrix.T, 1e-11).T @ load)
        return states, np.reshape(equations, (-1, state.shape[1]))

    def optimum(self):
        """The least objective; None if no control keeps the limits."""
        (B, W), tau = self._loads(), np.array(self.lengths)
        states, equations = self._states(B)
        is_sensors = self.observed == "sensors"
        jet, x, w = (
            self._at_points(self.points)
            if is_sensors
            else self._rule(*REGIONS[self.observed], self.degrees)
        )
        P, misfits = (np.sqrt(w)[:, None, None] * (self.seen @ jet)).reshape(-1, len(B)), []
        constant = linalg.orth(P.sum(axis=1, keepdims=True)) * (
            bool(len(equations)) and not self.sees_slope
        )
        for k, state in enumerate(states):
            misfit = P @ state
            misfit[:, 0] -= (np.sqrt(w) * self.target(k, x)).T.ravel()
            misfits.append(np.sqrt(tau[k]) * (misfit - constant @ (constant.T @ misfit)))
        gram = np.vstack(misfits).T @ np.vstack(misfits)
        n, size = W.size, W.size * tau.size
        H = gram[1:, 1:] + self.alpha * np.diag(np.kron(tau, W))
        # The unknowns are the controls, and for each site a bound on its norm over the steps.
        u, t = np.eye(size, size + n), np.eye(n, size + n, size)
        equations = equations[np.abs(equations).max(axis=1, initial=0) > 1e-9]
        rows = [equations[:, 1:] @ u, u, -u, (W @ t)[None] * self.is_limited]
        sides = [
            -equations[:, 0],
            np.full(size, self.bounds[1]),
            np.full(size, -self.bounds[0]),
            [self.most],
        ]
        rows += [-np.vstack([t[j], np.sqrt(tau)[:, None] * u[j::n]]) for j in range(n)]
        cones = [clarabel.ZeroConeT(len(equations)), clarabel.NonnegativeConeT(2 * size + 1)]
        cones += [clarabel.SecondOrderConeT(1 + tau.size)] * n
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(u.T @ H @ u)),
            np.r_[gram[0, 1:], self.beta * W],
            sparse.csc_matrix(np.vstack(rows)),
            np.r_[np.hstack(sides), np.zeros(n + size)],
            cones,
            settings,
        ).solve()
        return None if "Infeasible" in str(found.status) else found.obj_val + gram[0, 0] / 2
