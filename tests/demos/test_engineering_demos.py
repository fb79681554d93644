import re
from functools import partial
from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import run
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import pdist

import dualsparse

pytestmark = pytest.mark.launches

COARSE = {"heater_placement": 18, "source_identification": 60, "dewatering": 60}


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What a demo prints on a number of ranks. Each run is made once."""
    runs = {}

    def output(name, ranks):
        if (name, ranks) not in runs:
            folder = tmp_path_factory.mktemp(name)
            text = run(ranks, f"demos/{name}.py", "--size", COARSE[name], "--output", folder)
            assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
            assert "sparse_control" in (folder / f"{name}.xdmf").read_text()
            runs[name, ranks] = text
        return runs[name, ranks]

    return output


def table(text, heading):
    """Four columns of numbers under the last such heading, without the row's own number.

    For the summary of `locate`, each source's x, y and rate.
    """
    if heading == "source":
        return np.transpose(
            [re.findall(rf"^    {x} +(\S+)", text, re.M) for x in ("x", "y", "rate")]
        )
    lines = text.split(f"\n{heading}  x")[-1].split("\n\n")[0].splitlines()[1:]
    return np.array([line.split()[1:5] for line in lines if line.startswith(" ")])


@pytest.mark.parametrize("size", [12, 18])
def test_pads_supply_the_watts_that_cooling_takes(demo, size):
    plate = demo("heater_placement")
    V = plate.plate_space(size)
    limits = {"control_on": plate.pad_places(V.mesh), "state_bounds": (None, plate.CEILING)}
    with plate.hot_plate(V, **limits) as problem:
        design = dualsparse.choose(problem, plate.PADS, max_nodes=3000).solution
    rise = plate.WANTED - plate.AMBIENT
    supplied = sum(pad.integral for pad in design.actuators())
    lost = fem.assemble_scalar(fem.form(plate.COOLING * (design.state - plate.AMBIENT) * ufl.ds))
    assert supplied == pytest.approx(lost, rel=1e-5)

    # A plate at the wanted temperature throughout would lose nearly the same.
    sides = np.array([plate.LENGTH, plate.WIDTH, plate.HEIGHT])
    assert lost == pytest.approx(plate.COOLING * 2 * sides @ np.roll(sides, 1) * rise, rel=0.03)

    assert len(design.actuators()) == plate.PADS
    assert 0 <= min(design.levels.values()) <= max(design.levels.values()) <= plate.FLUX_LIMIT
    assert design.state.x.array.max() <= plate.CEILING * (1 + 1e-6)
    assert design.rms_error < 0.01 * rise


def test_the_ceiling_shapes_the_design(printed):
    free, built = printed("heater_placement", 1).split("the underside reaches ")[1:]
    assert float(free.split()[0]) > 240 and built.startswith("225.0 °C")


def test_each_outfall_is_found_within_two_metres_and_ten_percent(demo, printed):
    outfalls = demo("source_identification").OUTFALLS  # strongest first, like the table
    found = table(printed("source_identification", 1), "source")[:, :3].astype(float)
    assert found.shape == outfalls.shape
    assert np.linalg.norm(found[:, :2] - outfalls[:, :2], axis=1).max() < 2.0
    assert found[:, 2] == pytest.approx(outfalls[:, 2], rel=0.1)


def test_the_wells_are_the_fewest_and_the_best_by_a_mixed_integer_solver(demo, printed):
    site = demo("dewatering")
    places = site.well_places()
    with site.site(COARSE["dewatering"]) as problem:
        runs = [dualsparse.evaluate(problem, {name: -site.CAPACITY}) for name in places]
        ceiling = site.dry_pit(site.CLEARANCE)[1](problem.V.tabulate_dof_coordinates().T)
    in_pit, size = np.isfinite(ceiling), len(places)
    heads = np.transpose([run.state.x.array[in_pit] for run in runs]) - site.WATER_TABLE
    mill, drain = ([run.constraints[name].value for run in runs] for name in ("mill", "drain"))
    rates = np.vstack([heads, site.WATER_TABLE - np.array(mill), drain, np.eye(size)])
    sides = np.r_[ceiling[in_pit] - site.WATER_TABLE, site.DRAWDOWN, site.DRAIN, np.zeros(size)]
    near = np.array(list(combinations(range(size), 2)))[pdist([*places.values()]) < site.SPACING]
    rules = [
        LinearConstraint(np.c_[rates, -np.eye(len(rates))[:, -size:]], ub=sides),
        LinearConstraint(np.eye(2 * size)[size + near].sum(axis=1), ub=1),
    ]
    is_choice = np.repeat([0, 1], size)
    solve = partial(milp, integrality=is_choice, bounds=(0, 1), options={"mip_rel_gap": 1e-6})
    fewest = round(solve(is_choice, constraints=rules).fun)
    least = solve(1 - is_choice, constraints=[*rules, LinearConstraint(is_choice, ub=fewest)]).fun

    text = printed("dewatering", 1)
    assert f"The fewest wells are {fewest}\n" in text
    assert f"In all {site.CAPACITY * least:.0f} m3/day" in text


@pytest.mark.parametrize("name", COARSE)
def test_answer_is_the_same_on_two_ranks(printed, name):
    heading = "well" if name == "dewatering" else name.split("_")[0]
    serial, parallel = (table(printed(name, ranks), heading).astype(float) for ranks in (1, 2))
    assert len(serial) >= 2
    assert parallel == pytest.approx(serial, abs=0.11)  # one unit in the last printed place
