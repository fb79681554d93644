"""`choose`, `fit_budget`, `fit_noise` and `locate` on nonlinear states."""

import contextlib
import os
import signal
from itertools import combinations

import numpy as np
import pytest
import ufl
from limit_cases import rectangle
from nonlinear_cases import RADIANCE, build, cubic, furnace, guess, phreatic, radiant
from random_nonlinear import COMM
from scipy.optimize import least_squares
from source_cases import holds, noisy
from ufl import dot, grad

import dualsparse
from dualsparse._searches import nonlinear_shortlist

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ranking(problem, count, bounds):
    """All sets, by a solve on each."""
    found, names = [], list(problem.sizes)
    for chosen in combinations(names, count):
        held = {name: bounds if name in chosen else (0, 0) for name in names}
        with contextlib.suppress(dualsparse.InfeasibleError):
            found.append((dualsparse.solve(problem.replace(bounds=held)).objective, chosen))
    return sorted(found)


def sloped(data):
    x = ufl.SpatialCoordinate(data["V"].mesh)[0]
    return data | {"target": 900 + 1000 * x, "bounds": (0, 1e6)}


@pytest.mark.parametrize("count", [2, 3])
def test_choose_finds_the_sets_that_enumeration_does(count):
    with build(sloped(radiant())) as problem:
        best, every = (
            dualsparse.choose(problem, count, alternatives=2),
            ranking(problem, count, (0, 1e6)),
        )
    listed = [(best.names, best.solution.objective), *best.alternatives]
    assert [names for names, _ in listed] == [names for _, names in every[:3]]
    assert [value for _, value in listed] == pytest.approx([x for x, _ in every[:3]], rel=1e-5)
    assert (best.proved, best.lower_bound) == (False, 0)
    assert "local optimum" in repr(best)


def few_wells():
    data = phreatic()
    places = dict(list(data["control_on"].places.items())[3:9])
    return data | {"control_on": dualsparse.Candidates(places), "bounds": (-2.5e-5, 0)}


def test_choose_finds_the_fewest_wells():
    with build(few_wells()) as problem:
        best = dualsparse.choose(problem)
        count = len(best.names)
        assert not ranking(problem, count - 1, (-2.5e-5, 0))
        assert best.solution.objective == pytest.approx(
            ranking(problem, count, (-2.5e-5, 0))[0][0], rel=1e-6
        )
        with pytest.raises(
            dualsparse.InfeasibleError, match=f"fewest that can is {count}.*no proof"
        ):
            dualsparse.choose(problem, count - 1)
    assert best.solution.violation == 0


@pytest.mark.parallel
def test_choose_in_time_reports_the_true_objective():
    with build(furnace(), bounds=(0, 2e6)) as problem:
        best = dualsparse.choose(problem, 2, spacing=0.05)
        true = dualsparse.evaluate(problem, best.solution.levels)
    assert best.names in [("pad 1", "pad 5"), ("pad 1", "pad 6"), ("pad 2", "pad 6")]
    assert best.solution.objective == pytest.approx(true.objective, rel=1e-9)


@pytest.mark.parallel
def test_a_signal_ends_choose_with_its_best_set(monkeypatch):
    tries, attempt = [], nonlinear_shortlist._Trials._try

    def interrupted(*arguments):
        tries.append(attempt(*arguments))
        if COMM.rank == 0:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(nonlinear_shortlist._Trials, "_try", interrupted)
    with build(sloped(radiant())) as problem:
        best = dualsparse.choose(problem, 3)
    assert (len(tries), len(best.names), best.solution.converged) == (1, 3, True)


@pytest.mark.parallel
def test_budgets_hold_for_the_true_state():
    with build(sloped(radiant())) as problem:
        pads = dualsparse.fit_budget(problem, pieces=3, refit=True)
        spent = dualsparse.fit_budget(problem, total=1.5e4)
        assert {x.name for x in pads.refitted.actuators()} == set(
            dualsparse.choose(problem, 3).names
        )
        priced = dualsparse.solve(problem.replace(beta=spent.beta))
    assert sum(pad.integral for pad in spent.solution.actuators()) == pytest.approx(1.5e4, rel=1e-5)
    assert sum(pad.integral for pad in priced.actuators()) == pytest.approx(1.5e4, rel=1e-4)
    with build(cubic(12), state_bounds=None) as problem:
        found = dualsparse.fit_budget(problem, share=0.2, tol=1e-4)
        lower = dualsparse.solve(problem.replace(beta=0.99 * found.beta))
    assert found.solution.support_share <= 0.2 < lower.support_share


SENSORS = np.mgrid[0.03:0.37:5j, 0.03:0.27:4j].reshape(2, -1).T
SPOTS, POWERS = np.array([(0.113, 0.171), (0.292, 0.094)]), np.array([900.0, 500.0])


def sheet(**changes):
    """A thin plate that radiates. Its hot spots reach 1,000 K and more."""
    V, _, v, _ = rectangle(0.4, 0.3, 32, 24)
    T = guess(V, 293)
    F = (0.4 * dot(grad(T), grad(v)) + 2 * RADIANCE * (T**4 - 293**4) * v) * ufl.dx
    data = {
        "V": V,
        "operator": F,
        "unknown": T,
        "bcs": [],
        "alpha": 0,
        "beta": 0,
        "bounds": (0, None),
    }
    return data | changes


def readings(site, places, rates, points=SENSORS):
    spots = dualsparse.Candidates({str(k): tuple(x) for k, x in enumerate(places)})
    shape = (len(site["times"]) - 1, len(points)) if "times" in site else len(points)
    with build(
        site, control_on=spots, observe_on=dualsparse.Sensors(points), target=np.zeros(shape)
    ) as p:
        return dualsparse.evaluate(p, {str(k): rate for k, rate in enumerate(rates)}).readings


def observed(site, values, sigma):
    return build(site, observe_on=dualsparse.Sensors(SENSORS, sigma=sigma), target=values)


@pytest.mark.parallel
def test_locate_finds_hot_spots_from_exact_readings():
    site = sheet()
    with observed(site, readings(site, SPOTS, POWERS), None) as problem:
        found = dualsparse.locate(problem, 2)
    assert [x.position for x in found.sources] == pytest.approx(SPOTS, abs=1e-5)
    assert [x.rate for x in found.sources] == pytest.approx(POWERS, rel=1e-4)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_locate_counts_them_and_ends_at_the_true_least_squares(count):
    site = sheet()
    clean = readings(site, SPOTS, POWERS * (np.arange(2) < count))
    values = noisy(clean, 1.0, seed=count)
    with observed(site, values, 1.0) as problem:
        found = dualsparse.locate(problem)
        assert len(found.sources) == count
        if not count:
            return
        assert found.next_sensor().shape == (2,)
    for source, place, power in zip(found.sources, SPOTS, POWERS, strict=False):
        assert holds(source.position_range, place) and holds(source.rate_range, power)

    def misfits(x):
        return readings(site, x.reshape(-1, 3)[:, :2], x[2::3]) - values

    ours = np.ravel([(*x.position, x.rate) for x in found.sources])
    assert np.sum(misfits(ours) ** 2) == pytest.approx(found.chi2, rel=1e-6)
    best = least_squares(misfits, ours, x_scale=ours, diff_step=1e-6, max_nfev=2)
    assert 2 * best.cost > found.chi2 - 0.01


@pytest.mark.parallel
def test_locate_recovers_a_schedule():
    site, rates = sheet(times=[0, 20, 50, 60], capacity=4e3, initial=293.0), [600.0, 1500.0, 300.0]
    with observed(site, readings(site, SPOTS[:1], [rates]), 0.01) as problem:
        (source,) = dualsparse.locate(problem).sources
    assert source.position == pytest.approx(SPOTS[0], abs=1e-4)
    assert holds(source.rate_range, rates)
    assert source.rate == pytest.approx(rates, rel=0.01)


@pytest.mark.parallel
def test_fit_noise_explains_the_readings_with_the_true_state():
    site = sheet(alpha=1e-12)
    with observed(site, noisy(readings(site, SPOTS[:1], POWERS[:1]), 2.0), 2.0) as problem:
        found = dualsparse.fit_noise(problem, tol=1e-4).solution
        true = dualsparse.evaluate(problem, found.control)
    assert np.sum(true.misfits**2) == pytest.approx(20 + 2 * np.sqrt(40), rel=0.02)
    assert np.linalg.norm(found.actuators()[0].centroid[:2] - SPOTS[0]) < 0.03


@pytest.mark.parallel
def test_searches_span_load_cases():
    site, powers = sheet(), [400.0, 1200.0]
    with contextlib.ExitStack() as held:
        cases = [
            held.enter_context(observed(site, readings(site, SPOTS[:1], [q]), 0.01)) for q in powers
        ]
        (source,) = dualsparse.locate(dualsparse.LoadCases(cases)).sources
    assert source.position == pytest.approx(SPOTS[0], abs=1e-4)
    assert source.rate == pytest.approx(powers, rel=1e-3)

    spots = dualsparse.Candidates(
        {str(k): tuple(x) for k, x in enumerate([*SENSORS[6:9], SPOTS[0]])}
    )
    with observed(site | {"control_on": spots}, readings(site, SPOTS[:1], [400.0]), 1.0) as first:
        second = first.replace(target=readings(site, SPOTS[:1], [1200.0]))
        best = dualsparse.choose(dualsparse.LoadCases([first, second]), 1)
    assert best.names == ("3",)
    assert best.solution.levels["3"] == pytest.approx(powers, rel=1e-4)
