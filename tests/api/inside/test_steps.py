"""Load cases by name, and the error of each step."""

import numpy as np
import pytest
import ufl
from general_cases import shaped
from reference_cases import integral, interpolant, unit_space, waves
from series_cases import SERIES_OPTIMA, bump, series_problem

import dualsparse
from dualsparse import Candidates, Constraint, InputError, LoadCases, Problem, Sensors, solve

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def seasons():
    V = unit_space(16)
    targets = {"summer": interpolant(V, waves), "winter": interpolant(V, bump(0.3, 0.6, 0.2))}
    data = {"alpha": 1e-5, "beta": 1e-3, "bounds": (-30, 30), "discretization": "lumped"}
    with Problem(V, target=0, **data) as problem:
        yield {name: problem.replace(target=x) for name, x in targets.items()}, targets


def test_cases_by_name(seasons, shared_path):
    problems, targets = seasons
    cases = LoadCases(problems, {"winter": 0.75, "summer": 0.25})
    series = solve(cases)
    assert series.objective == pytest.approx(SERIES_OPTIMA["S"][0], rel=1e-6)
    for name, target in targets.items():
        error = np.sqrt(integral(cases.V, (series[name].state - target) ** 2))
        assert series[name].rms_error == pytest.approx(error, rel=1e-9)
    assert series[1].rms_error == series["winter"].rms_error

    series.save(shared_path / "seasons.dsp")
    loaded = dualsparse.load(shared_path / "seasons.dsp", series_problem("S"))
    assert loaded["winter"].rms_error == pytest.approx(series["winter"].rms_error, rel=1e-12)

    swapped = LoadCases({x: problems["summer"] for x in ("winter", "summer")}, [0.75, 0.25])
    swapped = swapped.replace(target=targets, bounds={"summer": (-30, 30), "winter": (-30, 30)})
    assert solve(swapped).objective == pytest.approx(series.objective, rel=1e-8)
    given = dualsparse.evaluate(swapped, {name: series[name].control for name in targets})
    assert given.objective == pytest.approx(series.objective, rel=1e-8)


def test_errors_name_the_case(seasons):
    problems = seasons[0]
    for message, arguments in [
        (
            "case 'spring' differs from case 'summer' in beta",
            [problems | {"spring": problems["summer"].replace(beta=1)}],
        ),
        ("load case 'spring' must be a Problem", [problems | {"spring": 3}]),
        ("must be strings", [{1: problems["summer"]}]),
        ("just the names of the cases", [problems, {"summer": 1}]),
        ("leave out case 'winter'", [problems, [1, 0]]),
    ]:
        with pytest.raises(InputError, match=message):
            LoadCases(*arguments)
    with pytest.raises(KeyError, match="'summer', 'winter'"):
        solve(LoadCases(problems), tol=0.1)["spring"]


def test_a_step_without_weight_still_has_its_error():
    problem = series_problem("R", n=8)
    series, target = solve(problem), interpolant(problem.V, bump(0.5, 0.5, 0.3))
    errors = [np.sqrt(integral(problem.V, (step.state - target) ** 2)) for step in series]
    assert [step.rms_error for step in series] == pytest.approx(errors, rel=1e-9)
    assert series.rms_error == pytest.approx(errors[-1], rel=1e-6)


def test_sensors_count_with_their_weights():
    sigma = np.array([0.1, 0.5, 2.0])
    readings = np.ma.masked_invalid([[294, 295, 296], [np.nan] * 3, [297, np.nan, 299]])
    series = solve(
        series_problem(
            "R",
            n=8,
            times=[0, 1, 3, 4],
            initial=293,
            observe_on=Sensors([(0.2, 0.3), (0.5, 0.5), (0.8, 0.4)], sigma=sigma),
            target=readings,
            tracking_weights=None,
            beta=5.0,
        )
    )
    errors = np.ma.average((series.readings - readings) ** 2, axis=1, weights=sigma**-2) ** 0.5
    found = [step.rms_error for step in series]
    assert found == pytest.approx(errors.filled(np.nan), rel=1e-6, nan_ok=True)


def test_a_step_has_its_own_rows_of_the_constraints():
    limits = {
        "power": Constraint(effort=1.0, upper=[1.0, 9.0]),
        "energy": Constraint(effort=1.0, upper=50, summed=True),
    }
    V = unit_space(4)
    one = shaped(V, lambda x: 1.0, target=5.0, alpha=0, control_on=Candidates({"all": ufl.dx}))
    series = solve(LoadCases({"low": one, "high": one}, [1, 3]).replace(constraints=limits))
    low, high = (series[name].constraints for name in ("low", "high"))
    found = [(x["power"].value, x["power"].price, x["energy"].value) for x in (low, high)]
    assert np.array(found) == pytest.approx(np.array([[1, 4, 16], [5, 0, 16]]), abs=1e-5)
