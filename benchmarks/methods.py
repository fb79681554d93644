"""`auto` beside each single method, as alpha falls."""

from functools import partial

from harness import DISCRETIZATIONS, QUICK, heading, mesh_name, row, timed, waves

import dualsparse

SINGLE = ("newton", "sgs", "sncg")
CAP = 2  # a method is stopped at this many times the best time so far


def seconds(V: object, data: dict, method: str, limit: float | None = None) -> float:
    """The better of two solves, each with its own set-up; infinite if it is stopped."""
    times = []
    for _ in range(2):
        with dualsparse.Problem(V, **data) as problem:
            options = {"time_limit": limit, "raise_on_failure": limit is None}
            elapsed, solution = timed(partial(dualsparse.solve, problem, method, **options))
        if not solution.converged:
            return float("inf")
        times.append(elapsed)
    return min(times)


def comparison(V: object, data: dict) -> tuple[dict[str, float], float]:
    times = {"newton": seconds(V, data, "newton")}
    for method in SINGLE[1 : 3 if data["discretization"] == "dual" else 2]:  # sncg is sgs without λ
        times[method] = seconds(V, data, method, CAP * min(times.values()))
    return times, seconds(V, data, "auto")


def main() -> None:
    n, exponents = (12, (2, 6)) if QUICK else (128, range(2, 10))
    V, data = waves(n, 2)
    title = f"Time of `auto` over the best single method's (which that is), {mesh_name(n, 2)}"
    heading(title, "discretization", "bounds", *(f"α = 1e-{e}" for e in exponents))
    sncg_over_newton = []
    for discretization in DISCRETIZATIONS:
        for bounds in (-30, 30), None:
            cells = []
            for exponent in exponents:
                changes = {"alpha": 10.0**-exponent, "bounds": bounds}
                times, auto = comparison(V, data | changes | {"discretization": discretization})
                best = min(times, key=times.__getitem__)
                cells.append(f"{auto / times[best]:.1f} ({best})")
                sncg_over_newton.append(times.get("sncg", float("inf")) / times["newton"])
            row(f"`{discretization}`", "±30" if bounds else "none", *cells)
    least = min(*sncg_over_newton, CAP)
    print(f"\nAt its best, `sncg` takes {least:.1f} times as long as `newton`.")

    n = 6 if QUICK else 48
    V, data = waves(n, 3)
    heading(f"`auto` at α = 1e-7, {mesh_name(n, 3)}", "discretization", "iterations", "time")
    for discretization in DISCRETIZATIONS:
        with dualsparse.Problem(
            V, **data | {"alpha": 1e-7}, discretization=discretization
        ) as problem:
            solution = dualsparse.solve(problem)
        row(f"`{discretization}`", solution.iterations, f"{solution.seconds:.1f} s")


if __name__ == "__main__":
    main()
