"""The head against the series for a layered ball, and the mirror against scikit-fem."""

import re
from itertools import combinations

import numpy as np
import pytest
import skfem
from demo_runs import COARSE, rows, serial_run
from scipy.optimize import minimize
from scipy.sparse.linalg import splu
from scipy.special import eval_legendre
from skfem.models.elasticity import lame_parameters, linear_elasticity

import dualsparse
from dualsparse._dolfinx import cell_nodes


def number(text, before):
    return float(re.search(rf"([\d.]+){before}", text)[1])


@pytest.mark.parametrize("size", [12, 32])
@pytest.mark.parametrize("name", ["electrodes", "mirror"])
def test_the_cells_fill_the_body_and_none_is_flat(demo, name, size):
    body = demo(name)
    if name == "mirror":
        inner, outer, height = body.BORE, body.RADIUS, body.THICKNESS
        domain = body.pierced_disc(size, inner, outer, height)
        volume = np.pi * (outer**2 - inner**2) * height
        area = 2 * volume / height + 2 * np.pi * (inner + outer) * height
    else:
        domain, radius = body.layered_ball(size, body.RADII), body.RADII[-1]
        volume, area = 4 / 3 * np.pi * radius**3, 4 * np.pi * radius**2
    cells = cell_nodes(domain)
    corners = domain.geometry.x[cells]
    edges = corners[:, 1:] - corners[:, :1]
    assert np.abs(np.linalg.det(edges)).sum() / 6 == pytest.approx(volume, rel=0.02)

    # Where two cells did not match, their faces would count as boundary.
    faces = np.sort(cells[:, [*combinations(range(4), 3)]].reshape(-1, 3))
    keys = np.ravel_multi_index(faces.T, [len(domain.geometry.x)] * 3)
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    a, b, c = domain.geometry.x[faces[first[uses == 1]].T]
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(area, rel=0.02)

    # The error of a gradient grows with the largest angle, and not with a cell's slenderness.
    normals = np.linalg.inv(edges)
    normals = np.dstack([normals, -normals.sum(axis=2)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    cosines = -np.einsum("cki,ckj->cij", normals, normals)[:, *np.triu_indices(4, 1)]
    assert np.degrees(np.arccos(cosines.min())) < 150


def exact_head(head):
    """For currents in mA: the field in the target as a row, and the brain's mean square field."""
    n, (brain, *_, skin), sigma = np.arange(1.0, 80), head.RADII, head.CONDUCTIVITIES
    # In each layer the potential is a sum of (a rⁿ + b / rⁿ⁺¹) Pₙ. These are the two terms.
    rising, falling = np.ones_like(n), np.zeros_like(n)
    for k, ratio in enumerate(head.RADII[1:] / head.RADII[:-1]):
        value, slope = rising + falling, sigma[k] / sigma[k + 1] * (n * rising - (n + 1) * falling)
        rising = ((n + 1) * value + slope) / (2 * n + 1) * ratio**n
        falling = (n * value - slope) / (2 * n + 1) / ratio ** (n + 1)
    rim = 1 - (head.PAD_RADIUS / skin) ** 2 / 2
    pad = (eval_legendre(n - 1, rim) - eval_legendre(n + 1, rim)) / (1 - rim) / (4 * np.pi * skin)
    on_brain = 1e-3 * pad / (sigma[-1] * (n * rising - (n + 1) * falling))
    centres = head.on_sphere(*np.radians([*head.PLACES.values()]).T)

    def potential(x):
        r = np.linalg.norm(x)
        return eval_legendre(n, (centres @ x / r)[:, None]) @ (on_brain * (r / brain) ** n)

    step = 1e-6 * head.DIRECTION
    field = (potential(head.TARGET - step) - potential(head.TARGET + step)) / 2e-6
    pairs = eval_legendre(n.astype(int), (centres @ centres.T)[..., None])
    return field, pairs @ (3 * n / (2 * n + 1) * (on_brain / brain) ** 2)


def test_the_montage_is_safe_and_does_in_an_exact_head_what_it_says(demo):
    head, text = demo("electrodes"), serial_run("electrodes").text
    currents = np.array([rows(text).get(name, [0])[0] for name in head.PLACES])
    each, total, rounding = 1e3 * head.EACH, 1e3 * head.TOTAL, 5e-4 * np.count_nonzero(currents)
    assert currents.size == 32
    assert abs(currents.sum()) < rounding
    assert np.abs(currents).max() == each
    assert currents[currents > 0].sum() == pytest.approx(total, abs=rounding)

    field, square = exact_head(head)
    rms = np.sqrt(currents @ square @ currents)
    assert number(text, " V/m in the target") == head.FIELD
    assert field @ currents == pytest.approx(head.FIELD, rel=0.05)
    assert number(text, " V/m RMS") == pytest.approx(rms, rel=0.05)

    # No safe montage reaches the same field with much less elsewhere. Its unknowns are u₊ and u₋.
    split = np.kron([1, -1], np.eye(32))
    rules = [
        {"type": "eq", "fun": lambda u: [(split @ u).sum(), field @ (split @ u - currents)]},
        {"type": "ineq", "fun": lambda u: 2 * total - u.sum()},
    ]
    best = minimize(
        lambda u: split @ u @ square @ split @ u / rms**2,
        np.zeros(64),
        bounds=[(0, each)] * 64,
        constraints=rules,
    )
    assert best.success and np.sqrt(best.fun) == pytest.approx(1, abs=0.02)


def test_the_price_of_the_cap_is_what_a_higher_cap_gains(demo):
    head = demo("electrodes")
    V, arguments = head.head(head.layered_ball(COARSE["electrodes"], head.RADII))
    eased = {"cap": dualsparse.Constraint(effort=1.0, upper=2 * (head.TOTAL + 1e-6))}
    with dualsparse.Problem(V, **arguments) as problem:
        other = problem.replace(constraints=arguments["constraints"] | eased)
        before, after = (dualsparse.solve(x, tol=1e-8).rms_error for x in (problem, other))
    percent = 100 * (1 - after / before) * 1e-4 / 1e-6
    assert number(serial_run("electrodes").text, "%") == pytest.approx(percent, rel=0.03)


def test_the_mirrors_actuators_are_the_best_and_leave_the_error_that_it_says(demo):
    glass, table = demo("mirror"), rows(serial_run("mirror").text)
    domain, places = serial_run("mirror").exported[0].state.function_space.mesh, glass.places()
    grid = skfem.MeshTet(domain.geometry.x.T.copy(), cell_nodes(domain).T.copy())
    element = skfem.ElementVector(skfem.ElementTetP2())
    body, scalars = skfem.Basis(grid, element), skfem.Basis(grid, skfem.ElementTetP2())
    stiffness = linear_elasticity(*lame_parameters(glass.YOUNG, glass.POISSON)).assemble(body)
    loads = np.zeros((body.N, len(places) + 1))
    just_inside = np.add([*places.values()], [0, 0, 1e-12])
    loads[2::3, :-1] = scalars.probes(just_inside.T).T.toarray()
    loads[:, -1] = skfem.LinearForm(lambda v, _: -glass.DENSITY * 9.81 * v[2]).assemble(body)
    bore = grid.facets_satisfying(lambda x: np.hypot(x[0], x[1]) < glass.BORE, boundaries_only=True)
    free = body.complement_dofs(body.get_dofs(bore))
    moved = np.zeros_like(loads)
    moved[free] = splu(stiffness[free][:, free].tocsc()).solve(loads[free])

    # Heights in nm at the face's quadrature points, weighted so that a norm is an RMS.
    top = grid.facets_satisfying(lambda x: np.isclose(x[2], glass.THICKNESS))
    face = skfem.FacetBasis(grid, element, facets=top, intorder=6)
    weights = 1e9 * np.sqrt(face.dx / face.dx.sum())
    *pushes, sag = ((weights * face.interpolate(each)[2]).ravel() for each in moved.T)
    x, y, _ = face.global_coordinates() / glass.RADIUS
    shapes = [0 * x, ((x + 1j * y) ** 2).real, ((x + 1j * y) ** 3).real]
    wanted = np.array([(glass.AMPLITUDE * weights * each).ravel() - sag for each in shapes])
    forces = np.array([table.get(name, np.zeros(3)) for name in places])
    errors = np.linalg.norm(forces.T @ pushes - wanted, axis=1)
    assert np.linalg.norm(wanted, axis=1) == pytest.approx(table["without actuators"], abs=0.1)
    assert errors == pytest.approx(table["with them"], abs=0.1)
    assert forces.any(axis=1).sum() == glass.ACTUATORS
    assert np.abs(forces).max() <= glass.FORCE_LIMIT

    # Least squares on every set. No limit on the forces could make one of them better.
    gram, sides = np.inner(pushes, pushes), np.inner(pushes, wanted)
    sets = np.array([*combinations(range(len(places)), glass.ACTUATORS)])
    gains = [
        np.sum(sides[s] * np.linalg.solve(gram[s[..., None], s[:, None]], sides[s]), (1, 2)).max()
        for s in np.array_split(sets, 50)
    ]
    assert np.sum(errors**2) == pytest.approx(np.sum(wanted**2) - max(gains), rel=1e-3)
