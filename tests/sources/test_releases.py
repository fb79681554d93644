"""Sources in time, and in load cases."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from source_cases import LEAKS, WELLS, build, holds, located, noisy, plume, simulated

import dualsparse
from dualsparse._discrete.stepping import Sweep
from dualsparse._sources.transfer import in_time

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel

EQUAL = np.linspace(0, 3200, 17)
UNEVEN = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(40, 400, 16))]


def bell(times):
    return 40 * np.exp(-(((times[1:] - 1000) / 500) ** 2))


@given(st.lists(st.sampled_from([1e-4, 0.3, 0.31, 1.0, 2.0, 50.0]), min_size=1, max_size=12))
def test_one_simulation_gives_the_response_between_any_two_steps(lengths):
    rng, lengths = np.random.default_rng(0), np.array(lengths)
    A, C = 4 * np.eye(5) + rng.uniform(-1, 1, (5, 5)), np.diag([1, 2, 0, 0.5, 3])

    def simulate(steps):
        load = np.eye(5)[0]
        for length in steps:
            y = np.linalg.solve(C + length * A, load)
            load = C @ y
            yield y[3]

    expected = np.zeros((lengths.size, lengths.size))
    for j, length in enumerate(lengths):
        expected[j:, j] = length * np.array([*simulate(lengths[j:])])
    found = in_time(lengths)(np.array([*simulate(np.sort(lengths))]))
    assert found == pytest.approx(expected, abs=1e-12 * np.abs(expected).max())


@parallel
@pytest.mark.parametrize("times", [EQUAL, UNEVEN], ids=["equal steps", "uneven steps"])
def test_exact_readings_give_the_places_and_the_schedules(times, monkeypatch):
    site = plume() | {"times": times, "initial": lambda x: x[0] / 600}
    rates = [np.full(16, 25.0), bell(times)]
    readings = np.ma.array(simulated(site, WELLS, LEAKS[:2], rates))
    readings[3:9, 5] = readings[10] = readings[:, 7] = np.ma.masked

    simulations, solve = [], Sweep.solve
    monkeypatch.setattr(Sweep, "solve", lambda *x, **k: simulations.append(1) or solve(*x, **k))
    found = located(site, WELLS, readings, 1e-3)
    assert (
        len(simulations) <= 19 + 6
    )  # one a sensor; the rest are for the background and the result
    for source, place, rate in zip(found.sources, LEAKS[:2], rates, strict=True):
        assert source.position == pytest.approx(place, abs=1e-3)
        assert source.rate == pytest.approx(rate, abs=1e-2)
        assert source.total == pytest.approx(rate @ np.diff(times), rel=1e-4)
    assert found.solution.readings[readings.mask == 0] == pytest.approx(
        readings.compressed(), abs=1e-5
    )


@parallel
@pytest.mark.parametrize("bounds", [(0, None), None], ids=["positive", "signed"])
def test_one_noisy_release_is_one_with_a_schedule_near_the_truth(bounds):
    site, rate = plume() | {"times": EQUAL}, bell(EQUAL)
    readings = noisy(simulated(site, WELLS, LEAKS[:1], [rate]), 0.02)
    with build(site, WELLS, readings, 0.02, bounds=bounds) as problem:
        found = dualsparse.locate(problem)
        assert np.linalg.norm(found.next_sensor() - LEAKS[0]) < 60
    (source,), (low, high) = found.sources, found.sources[0].rate_range
    assert holds(source.position_range, LEAKS[0]) and holds(source.total_range, 200 * rate.sum())
    assert np.ptp(source.total_range) < 0.15 * source.total
    assert np.mean((low <= rate) & (rate <= high)) >= 0.85 and holds((low, high), source.rate)
    assert np.abs(source.rate - rate).max() < 0.1 * rate.max()
    assert found.chi2 == pytest.approx(np.sum(found.solution.misfits**2))


def test_steps_that_no_reading_follows_have_no_limit_unless_the_bounds_give_one():
    site = plume() | {"times": EQUAL}
    readings = noisy(simulated(site, WELLS, LEAKS[:1], [bell(EQUAL)]), 0.02)
    weights = {"tracking_weights": 1.0 * (np.arange(16) < 13)}
    (source,) = located(site, WELLS, readings, 0.02, **weights).sources
    assert np.isinf(source.rate_range[1]).tolist() == [False] * 13 + [True] * 3
    assert source.total_range[1] == np.inf
    assert source.total == pytest.approx(200 * bell(EQUAL).sum(), rel=0.05)

    bounds = 0, [None] * 13 + [0] * 3
    (source,) = located(site, WELLS, readings, 0.02, bounds=bounds, **weights).sources
    assert not np.any(source.rate_range[1][13:]) and source.total_range[1] < 1.1 * source.total


def test_a_logger_with_a_wrong_gain_is_named():
    site = plume() | {"times": EQUAL[::2]}
    readings = noisy(simulated(site, WELLS, LEAKS[:1], [bell(EQUAL[::2])]), 0.02)
    readings[:, 8] *= 4
    with pytest.warns(UserWarning, match="without sensor 8"):
        assert located(site, WELLS, readings, 0.02).suspects == [8]


@parallel
def test_load_cases_share_a_place_and_may_have_their_own_flow_and_sensors():
    slow = plume() | {"operator": 2 * plume()["operator"]}
    wells = [{f"MW-{k}": WELLS[k] for k in some} for some in (range(8), range(12, 5, -1))]
    cases = [
        build(site, points, simulated(site, points, LEAKS[:1], [rate]), 1e-3)
        for site, points, rate in zip((plume(), slow), wells, (40, 7), strict=True)
    ]
    found = dualsparse.locate(dualsparse.LoadCases(cases, [0.2, 3]))
    (source,) = found.sources
    assert source.position == pytest.approx(LEAKS[0], abs=1e-4)
    assert source.rate == pytest.approx([40, 7], rel=1e-6)
    assert holds(source.rate_range, [40, 7]) and "15 readings" in repr(found)
