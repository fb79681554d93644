"""Counts, ranges and warnings for noisy readings."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from scipy import stats
from scipy.optimize import approx_fprime, least_squares, nnls
from source_cases import (
    COMM,
    GRID,
    LEAKS,
    RATES,
    WELLS,
    body,
    build,
    holds,
    located,
    noisy,
    on_sheet,
    plume,
    sheet,
    simulated,
)

import dualsparse
from dualsparse import Candidates, InputError, locate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
parallel = pytest.mark.parallel

TURNS = np.linspace(0, 2 * np.pi, 9)[:-1]
RING, TRUTH, SIGMA = 0.3 * np.c_[np.cos(TURNS), np.sin(TURNS)], (0.043, -0.029, 10.0), 0.01


def deviations(points, at=TRUTH):
    """Of x, y and the rate, by the formula."""
    slopes = approx_fprime(at, lambda x: on_sheet(points, *x)) / SIGMA
    return np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())


def leaks(count, points=WELLS):
    exact = simulated(plume(), points, LEAKS[:count], RATES[:count])
    return exact, 0.02 + 0.03 * np.abs(exact)


@parallel
@pytest.mark.parametrize("stated", [True, False])
def test_the_fit_and_its_ranges_are_those_of_the_formula(stated):
    readings = noisy(on_sheet(RING, *TRUTH), SIGMA)
    best = least_squares(lambda x: (on_sheet(RING, *x) - readings) / SIGMA, TRUTH)
    found = located(sheet(), RING, readings, SIGMA if stated else None, count=1)
    (source,), spread = found.sources, deviations(RING, best.x)
    assert np.abs((np.r_[source.position, source.rate] - best.x) / spread).max() < 0.2
    assert found.chi2 == pytest.approx(2 * best.cost * (1 if stated else SIGMA**2), rel=0.1)
    assert found.chi2 == pytest.approx(np.sum(found.solution.misfits**2))

    # x and y are independent here, and the box must hold both.
    law = stats.norm() if stated else stats.t(8 - 3, scale=np.sqrt(found.chi2 / (8 - 3)) / SIGMA)
    factors = law.ppf((1 + np.array([0.95**0.5, 0.95**0.5, 0.95])) / 2)
    widths = np.r_[np.ptp(source.position_range, axis=0), np.ptp(source.rate_range)]
    assert widths == pytest.approx(2 * factors * spread, rel=0.06)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_count_is_right_and_the_ranges_hold_the_truth_in_most_draws():
    exact, sigma = leaks(1)
    with build(plume(), WELLS, exact, sigma) as problem:
        draws = [locate(problem.replace(target=noisy(exact, sigma, k))).sources for k in range(80)]
    assert np.mean([len(each) == 1 for each in draws]) >= 0.9
    held = [(holds(x.position_range, LEAKS[0]), holds(x.rate_range, RATES[0])) for x, *_ in draws]
    assert 0.9 <= np.mean(held) <= 0.99


@parallel
def test_two_leaks_come_back_as_two():
    exact, sigma = leaks(2)
    found = located(plume(), WELLS, noisy(exact, sigma), sigma)
    for source, place, rate in zip(found.sources, LEAKS[:2], RATES[:2], strict=True):
        assert holds(source.position_range, place) and holds(source.rate_range, rate)
    assert repr(found).startswith("Location: 2 sources, with 95% ranges\n  source 1\n    rate ")


@parallel
def test_noise_alone_is_no_source():
    found = located(plume(), WELLS, readings := noisy(np.zeros(20), 0.02), 0.02)
    assert found.sources == found.suspects == found.solution.actuators() == []
    assert found.chi2 == pytest.approx(np.sum((readings / 0.02) ** 2))
    with pytest.raises(InputError, match="no source was found"):
        found.next_sensor()


def test_a_source_that_noise_could_explain_but_hardly_does_is_mentioned():
    exact, _ = leaks(1)
    with pytest.warns(UserWarning, match=r"one more source.*\(132, 121\)"):
        assert located(plume(), WELLS, exact, np.linalg.norm(exact) / 5).sources == []


@parallel
def test_sensors_in_a_line_cannot_tell_a_source_from_its_mirror_image():
    line = np.c_[np.linspace(-0.4, 0.4, 9), np.zeros(9)]
    with build(sheet(), line, noisy(on_sheet(line, 0.05, 0.2, 10), 0.002), 0.002) as problem:
        with pytest.warns(UserWarning, match="ambiguous"):
            found = locate(problem)
        assert abs(found.next_sensor()[1]) > 0.05
    (source,) = found.sources
    assert holds(source.position_range, (0.05, 0.2)) and holds(source.position_range, (0.05, -0.2))


def test_sensors_down_a_hole_leave_a_ring_of_answers():
    site, hole = body(mesh.create_unit_cube(COMM, 10, 10, 10)), np.mgrid[0.5:1, 0.5:1, 0:1:11j]
    readings = noisy(simulated(site, hole := hole.reshape(3, -1).T, [(0.65, 0.6, 0.4)], [40]), 0.3)
    with pytest.warns(UserWarning, match="ambiguous"):
        (source,) = located(site, hole, readings, 0.3).sources
    assert all(holds(source.position_range, (x, y, 0.4)) for x, y in [(0.65, 0.6), (0.35, 0.4)])


def test_too_few_sensors_pin_nothing_down():
    with pytest.warns(UserWarning, match="do not pin down source 1"):
        (source,) = located(plume(), WELLS[:2], leaks(1)[0][:2], 0.02).sources
    assert holds(source.position_range, LEAKS[0]) and holds(source.rate_range, RATES[0])


@parallel
def test_noise_that_is_understated_widens_the_ranges_to_match():
    exact, sigma = leaks(1)
    readings = noisy(exact, 3 * sigma)
    (honest,) = located(plume(), WELLS, readings, 3 * sigma).sources
    with pytest.warns(UserWarning, match="not explained"):
        (source,) = located(plume(), WELLS, readings, sigma / 10).sources
    assert source.position == pytest.approx(honest.position, abs=0.01)
    assert np.ptp(source.rate_range) == pytest.approx(np.ptp(honest.rate_range), rel=0.3)


def test_readings_of_the_wrong_sign_are_not_explained():
    with pytest.warns(UserWarning, match="not explained.*the bounds"):
        assert located(plume(), WELLS, -leaks(1)[0], 0.02).sources == []


def test_a_source_too_many_could_be_anywhere_and_the_true_one_is_still_found():
    with pytest.warns(UserWarning, match="do not pin down"):
        true, spare = located(plume(), WELLS, *leaks(1), count=2).sources
    assert true.position == pytest.approx(LEAKS[0], abs=1e-3)
    assert np.array_equal(spare.position_range, [(0, 0), (600, 300)])
    assert spare.rate_range == (0, np.inf)


@parallel
@pytest.mark.parametrize("sensor, count", [(21, 2), (9, 1)], ids=["at the edge", "amid others"])
def test_a_reading_that_is_four_times_too_high_is_named(sensor, count):
    exact, sigma = leaks(1, GRID)
    readings = noisy(exact, sigma) * np.where(np.arange(24) == sensor, 4, 1)
    with pytest.warns(UserWarning, match=f"without sensor 'MW-{sensor}'"):
        found = located(plume(), {f"MW-{k}": x for k, x in enumerate(GRID)}, readings, sigma)
    assert found.suspects == [f"MW-{sensor}"] and len(found.sources) == count
    assert any(holds(x.position_range, LEAKS[0]) for x in found.sources)


def test_a_dead_sensor_is_named_by_its_number_and_shows_in_the_misfits():
    readings, sigma = leaks(2)
    readings[11] = 0
    with pytest.warns(UserWarning, match="fitted without sensor 11"):
        found = located(plume(), WELLS, readings, sigma)
    assert found.suspects == [11] == np.flatnonzero(abs(found.solution.misfits) > 1e-3).tolist()
    assert [x.position for x in found.sources] == pytest.approx(LEAKS[:2], abs=1e-3)


@parallel
@pytest.mark.parametrize("points", [RING, RING[:5] - (0, 0.1)], ids=["all round", "on one side"])
def test_the_next_sensor_beats_nine_random_places_in_ten(points):
    def widths(place):
        return np.prod(deviations(np.vstack([points, place])))

    places = np.random.default_rng(0).uniform(-0.4, 0.4, (100, 2))
    others = np.array([widths(place) for place in places])
    with build(sheet(), points, noisy(on_sheet(points, *TRUTH), SIGMA), SIGMA) as problem:
        found = locate(problem)
        assert widths(found.next_sensor()) < np.quantile(others, 0.1)
        chosen = found.next_sensor(among=places)
    assert chosen.tolist() in places[others < np.quantile(others, 0.1)].tolist()
    with pytest.raises(InputError, match="closed"):
        found.next_sensor()


@parallel
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_candidates_are_those_that_enumeration_finds(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform((30, 30), (400, 270), (30, 2))
    where = Candidates({f"tank {k}": x for k, x in enumerate(places)})
    with build(plume(), WELLS, np.zeros(20), 0.02, control_on=where) as problem:
        columns = np.transpose(
            [dualsparse.evaluate(problem, {x: 1}).readings for x in where.places]
        )
        readings = noisy(columns[:, :3] @ RATES, 0.02, seed)
        found = locate(problem.replace(target=readings))
    for count in 1, 2, 3:
        fits = {x: nnls(columns[:, x], readings) for x in combinations(range(30), count)}
        rates, misfit = fits[best := min(fits, key=lambda x: fits[x][1])]
        if (misfit / 0.02) ** 2 <= 20 + 2 * np.sqrt(40):
            break
    expected = {f"tank {k}": rate for k, rate in zip(best, rates, strict=True)}
    assert {x.name: x.rate for x in found.sources} == pytest.approx(expected, rel=1e-6)
    assert {x: q for x, q in found.solution.levels.items() if q} == pytest.approx(
        expected, rel=1e-6
    )


@parallel
def test_a_pad_has_its_total_for_a_rate_and_a_twin_is_not_ruled_out():
    site, points = plume(), WELLS
    domain = site["V"].mesh
    cells = mesh.locate_entities(domain, 2, lambda x: (abs(x[0] - 120) < 25) & (x[1] < 100))
    pad = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))(1)
    where = Candidates({"pond": pad, "drain": (300, 200), "the same pond": pad})
    with build(site, points, np.zeros(20), 0.02, control_on=where) as problem:
        readings = dualsparse.evaluate(problem, {"pond": 0.01}).readings
        with pytest.warns(UserWarning, match="ambiguous.*pond"):
            (source,) = locate(problem.replace(target=readings)).sources
    assert source.rate == pytest.approx(0.01 * problem.sizes["pond"])


@parallel
def test_limits_that_the_sources_break_are_reported():
    with pytest.warns(UserWarning, match="break the problem's limits"):
        found = located(plume(), WELLS, *leaks(1), state_bounds=(None, 1))
    assert found.solution.violation > 1
    assert len(located(plume(), WELLS, *leaks(1), state_bounds=(None, 1e3)).sources) == 1


@parallel
def test_bad_input_is_named(monkeypatch):
    run = partial(located, plume(), WELLS, np.ones(20))
    faults = {
        "sigma=...., or pass count": run,
        "count must be a positive integer, not 0": partial(run, 1, count=0),
        "count must be a positive integer, not True": partial(run, 1, count=True),
        "only 1 place": partial(run, 1, count=2, control_on=Candidates({"a": (99, 99)})),
        "bounds allow no source": partial(run, 1, bounds=(0, 0)),
        "needs a target": partial(located, plume(), WELLS, None, 1),
        "needs observe_on=Sensors": lambda: locate(dualsparse.Problem(**plume(), target=1.0)),
        "must be a dualsparse.Problem": partial(locate, "river"),
        "no sensor .* sees": partial(run, 1, bounds=(0, lambda x: 1.0 * (x[0] < 1))),
    }
    for message, call in faults.items():
        with pytest.raises(InputError, match=message):
            call()
    monkeypatch.setattr("dualsparse._searches.location.machine_memory", lambda: 1e5)
    with pytest.raises(InputError, match="GB on rank 0"):
        run(1)


def test_a_weight_of_one_states_the_noise():
    sensors = dualsparse.Sensors(WELLS, 1.0)
    with dualsparse.Problem(**plume(), observe_on=sensors, target=100 * leaks(1)[0]) as problem:
        assert locate(problem).sources[0].rate == pytest.approx(100 * RATES[0])


@parallel
def test_a_sigma_below_the_error_of_the_linear_solver_is_reported():
    problem = build(plume(), WELLS, leaks(1)[0], 1e-13)
    with problem, pytest.warns(UserWarning, match="errors of the linear solver"):
        found = locate(problem, 1, petsc_options={"pc_type": "mg"})
    assert found.sources[0].position == pytest.approx(LEAKS[0])


def test_readings_of_zero_with_a_count_and_no_sigma_give_a_source_of_nothing():
    with pytest.warns(UserWarning, match="do not pin down"):
        (source,) = located(plume(), WELLS, np.zeros(20), count=1).sources
    assert source.rate == 0


def test_a_range_goes_round_the_corner_of_a_wall():
    site, points = body(mesh.create_unit_square(COMM, 20, 20)), RING + 0.5
    readings = simulated(site, points, [(1, 0.99)], [10])
    (source,) = located(site, points, readings, 0.01, control_on=ufl.ds).sources
    assert holds(source.position_range, (0.99, 1)) and holds(source.position_range, (1, 0.98))
