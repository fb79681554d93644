"""Error against the exact control, and time, as `tol` is tightened."""

from functools import partial

from harness import QUICK, RESULTS, heading, mesh_name, row, timed
from matplotlib.figure import Figure

import dualsparse

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
MESHES = {2: (8,), 3: (4,)} if QUICK else {2: (32, 128, 256), 3: (16, 32)}


def curve(n: int, dim: int) -> tuple[list[float], list[float]]:
    """Times of `solve`, set-up included, and relative L² errors of `control`."""
    times, errors = [], []
    for tol in TOLERANCES:
        exact = dualsparse.gallery.manufactured(n, dim, alpha=1e-5)
        with exact.problem as problem:
            seconds, solution = timed(partial(dualsparse.solve, problem, "sgs", tol))
        times.append(seconds)
        error = exact.control_error(solution.control)
        solution.control.x.array[:] = 0
        errors.append(error / exact.control_error(solution.control))
    return times, errors


def main() -> None:
    title = "Total error of the control (time over that at tol = 1e-6)"
    heading(title, "mesh", *(f"tol = {tol:.0e}".replace("e-0", "e-") for tol in TOLERANCES))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (dim, sizes) in zip(figure.subplots(1, 2), MESHES.items(), strict=True):
        for n in sizes:
            times, errors = curve(n, dim)
            default = times[TOLERANCES.index(1e-6)]
            cells = (f"{e:.1e} ({t / default:.2f})" for e, t in zip(errors, times, strict=True))
            row(mesh_name(n, dim), *cells)
            axes.loglog(times, errors, "o-", label=mesh_name(n, dim))
        axes.set(title=f"{dim}D: tol = 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8", xlabel="time (s)")
        axes.set(ylabel="relative L² error against the exact control")
        axes.grid(alpha=0.3)
        axes.legend()
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "tolerance.png", dpi=100)


if __name__ == "__main__":
    main()
