"""A path of 20 values of beta beside 20 separate problems and solves."""

from functools import partial

import numpy as np
from harness import DISCRETIZATIONS, QUICK, heading, mesh_name, row, timed, waves

import dualsparse

ROUNDS = 2  # the best time counts


def along(V: object, data: dict, betas: np.ndarray) -> list[float]:
    with dualsparse.Problem(V, **data) as problem:
        return [solution.objective for solution in dualsparse.path(problem, betas)]


def apart(V: object, data: dict, betas: np.ndarray) -> list[float]:
    objectives = []
    for beta in betas:
        with dualsparse.Problem(V, **data | {"beta": beta}) as problem:
            objectives.append(dualsparse.solve(problem).objective)
    return objectives


def main() -> None:
    heading(
        "Time of a path over that of separate solves", "mesh", *(f"`{d}`" for d in DISCRETIZATIONS)
    )
    for n, dim in ((8, 2),) if QUICK else ((128, 2), (32, 3)):
        V, data = waves(n, dim)
        with dualsparse.Problem(V, **data) as problem:
            betas = problem.beta_max() * np.geomspace(0.9, 0.01, 20)
        cells = []
        for discretization in DISCRETIZATIONS:
            arguments = V, data | {"discretization": discretization}, betas
            runs = [timed(partial(f, *arguments)) for f in (along, apart) * ROUNDS]
            seconds, objectives = zip(*runs, strict=True)
            assert np.allclose(objectives, objectives[0], rtol=1e-5)
            cells.append(f"{min(seconds[::2]) / min(seconds[1::2]):.2f}")
        row(mesh_name(n, dim), *cells)


if __name__ == "__main__":
    main()
