"""How often `locate` is right, over seeded draws, and what it costs on the leak."""

import math
import statistics
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import numpy as np
import ufl
from design import FINER, LEAK_PLACE, LEAK_RATE, problem_data
from dolfinx import fem, mesh
from harness import COMM, QUICK, best_of, heading, on_ranks, row, serve, timed
from parts import RESOLUTION, forward
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

import dualsparse

DRAWS, FEW, LEAK_DRAWS = (1, 1, 1) if QUICK else (200, 25, 10)
NOISE = 0.03  # of each reading, and a tenth of that of the largest
APART = 0.4  # the least distance between two sources, as a share of the diagonal of their box


@dataclass(frozen=True, eq=False)
class Site:
    size: tuple[float, ...]
    cells: tuple[int, ...]
    sensors: np.ndarray
    box: tuple[tuple[float, ...], tuple[float, ...]]  # that the sources are drawn from

    @cache  # noqa: B019  (the sites last as long as the program)
    def arguments(self, refinement: float) -> dict[str, Any]:
        cells = [round(refinement * count) for count in self.cells]
        create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
        domain = create(COMM, [np.zeros(len(cells)), np.array(self.size, float)], cells)
        V = fem.functionspace(domain, ("Lagrange", 1))
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        if len(cells) == 2:  # groundwater, in m and days
            flow = 3 * y.dx(0) * v.dx(0) + 0.8 * y.dx(1) * v.dx(1) + 0.15 * y.dx(0) * v
            inflow = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-6)
            operator, bcs = (flow + 2e-4 * y * v) * ufl.dx, [fem.dirichletbc(0.0, inflow, V)]
        else:  # steel in water
            operator, bcs = (
                15 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 500 * y * v * ufl.ds,
                [],
            )
        return {
            "V": V,
            "operator": operator,
            "bcs": bcs,
            "alpha": 0,
            "beta": 0,
            "bounds": (0, None),
        }


def _on_faces(size: tuple[float, ...], count: int) -> np.ndarray:
    shares, each = np.random.default_rng(1).uniform(0.1, 0.9, (count, 3)), np.arange(count)
    shares[each, each % 3] = each // 3 % 2
    return shares * size


_WELLS = np.mgrid[120:560:6j, 45:255:5j].reshape(2, -1).T
_WELLS += np.random.default_rng(0).uniform(-25, 25, _WELLS.shape)
_BLOCK = 0.3, 0.2, 0.15
SITES = {
    "plume": Site((600, 300), (100, 50), _WELLS, ((60, 70), (330, 230))),
    "block": Site(_BLOCK, (24, 16, 12), _on_faces(_BLOCK, 36), ((0.04,) * 3, (0.26, 0.16, 0.11))),
}


def sources(site: Site, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    count = rng.integers(1, 3)
    while True:
        places = rng.uniform(*site.box, (count, len(site.size)))
        if (pdist(places) > APART * math.dist(*site.box)).all():
            return places, rng.uniform(15, 40, count)


def simulated(
    site: Site, refinement: float, noise: float, count: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """Places, rates, readings and sigmas. The readings come from a mesh that is this much finer."""
    truths = [sources(site, np.random.default_rng(seed)) for seed in range(count)]
    points = {f"{i}.{j}": x for i, (places, _) in enumerate(truths) for j, x in enumerate(places)}
    data = {"observe_on": dualsparse.Sensors(site.sensors), "target": np.zeros(len(site.sensors))}
    data |= site.arguments(refinement) | {"control_on": dualsparse.Candidates(points)}
    with dualsparse.Problem(**data) as simulation:
        for draw, (places, rates) in enumerate(truths):
            control = {f"{draw}.{j}": rate for j, rate in enumerate(rates)}
            exact = dualsparse.evaluate(simulation, control).readings
            sigma = noise * (np.abs(exact) + exact.max() / 10)
            yield places, rates, np.random.default_rng([1, draw]).normal(exact, sigma), sigma


def located(
    site: Site, readings: np.ndarray, sigma: np.ndarray
) -> tuple[dualsparse.Location, bool]:
    """And whether it has warned."""
    sensors = dualsparse.Sensors(site.sensors, sigma=sigma)
    problem = dualsparse.Problem(**site.arguments(1), observe_on=sensors, target=readings)
    with problem, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return dualsparse.locate(problem), bool(caught)


def draws(name: str, refinement: float, noise: float, count: int) -> list[float]:
    site, tally = SITES[name], dict[str, list[bool]](count=[], position=[], rate=[], warned=[])
    for places, rates, readings, sigma in simulated(site, refinement, noise, count):
        found, has_warned = located(site, readings, sigma)
        tally["count"].append(len(found.sources) == len(places))
        tally["warned"].append(has_warned)
        positions = np.reshape([each.position for each in found.sources], (-1, len(site.size)))
        for true, source in zip(*linear_sum_assignment(cdist(places, positions)), strict=True):
            for label, value in ("position", places[true]), ("rate", rates[true]):
                low, high = getattr(found.sources[source], f"{label}_range")
                tally[label].append(bool(np.all((low <= value) & (value <= high))))
    return [statistics.mean(values) for values in tally.values()]


def faults(name: str) -> list[float]:
    """One of the readings that stand clear of their noise is four times too high."""
    site, rng, tally = SITES[name], np.random.default_rng(2), []
    for _, _, readings, sigma in simulated(site, 1, NOISE, FEW):
        faulty = rng.choice(np.flatnonzero(readings > 3 * sigma))
        readings[faulty] *= 4
        found, has_warned = located(site, readings, sigma)
        tally.append((faulty in found.suspects, [faulty] == found.suspects[:1], has_warned))
    return np.mean(tally, axis=0).tolist()


def leak(resolution: float) -> dict[str, list[float]]:
    """Each draw pays for all: the set-up, the adjoints, the search, the ranges and the solution."""
    _, fine = problem_data("leak", FINER * resolution)
    sigma = fine["observe_on"].sigma
    exact = fine["target"] - sigma * np.sin(7 * np.arange(30))  # without the part's own noise
    V, data = problem_data("leak", resolution)
    data |= {"observe_on": fine["observe_on"]}

    def find(readings: np.ndarray) -> list[dualsparse.Source]:
        with dualsparse.Problem(V, **data | {"target": readings}) as problem:
            return dualsparse.locate(problem).sources

    warnings.simplefilter("ignore")
    unit = best_of({"forward": partial(forward, "leak", V, data)}, {"forward": 3})["forward"]
    noises = (np.random.default_rng(seed).normal(0, sigma, 30) for seed in range(LEAK_DRAWS))
    runs = [timed(partial(find, exact + noise)) for noise in noises]
    return {
        "sources": [len(found) for _, found in runs],
        "distance (m)": [math.dist(found[0].position, LEAK_PLACE) for _, found in runs],
        "share of the rate": [found[0].rate / LEAK_RATE for _, found in runs],
        "time in forward solves": [seconds / unit["seconds"] for seconds, _ in runs],
    }


def measure(task: str, *arguments: Any) -> Any:
    return {"leak": leak, "draws": draws, "faults": faults}[task](*arguments)


def main() -> None:
    heading(f"The leak, over {LEAK_DRAWS} draws of noise", "", "least", "median", "most")
    for label, values in on_ranks(1, __file__, "leak", RESOLUTION).items():
        row(label, *(f"{pick(values):.2f}" for pick in (min, statistics.median, max)))

    labels = "right count", "position in range", "rate in range", "warnings"
    heading("Shares of the draws", "site", "readings from", "noise", "draws", *labels)
    finer = 1.5 if QUICK else 3
    cases = [(name, refinement, NOISE, DRAWS) for name in SITES for refinement in (1, finer)]
    for name, refinement, noise, count in [*cases, ("plume", finer, NOISE / 10, FEW)]:
        shares = on_ranks(1, __file__, "draws", name, refinement, noise, count)
        origin = "the same mesh" if refinement == 1 else "a finer mesh"
        row(name, origin, f"{noise:.1%}", count, *(f"{share:.1%}" for share in shares))

    heading(f"A faulty reading, in {FEW} draws", "site", "named", "named first", "warnings")
    for name in SITES:
        row(name, *(f"{share:.0%}" for share in on_ranks(1, __file__, "faults", name)))


if __name__ == "__main__":
    serve(measure, main)
