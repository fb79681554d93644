import re
from functools import partial
from itertools import combinations

import numpy as np
import pytest
import ufl
from demo_runs import COARSE, serial_run, sources
from dolfinx import fem
from scipy.optimize import LinearConstraint, milp
from scipy.spatial.distance import pdist

import dualsparse


@pytest.mark.parametrize("size", [12, COARSE["heater_placement"]])
def test_pads_supply_the_watts_that_cooling_takes(demo, size):
    plate, name = demo("heater_placement"), "heater_placement"
    _, design = serial_run(name) if size == COARSE[name] else serial_run(name, size, draws=False)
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


def test_the_ceiling_shapes_the_design():
    free, built = serial_run("heater_placement").text.split("The underside reaches ")[1:]
    assert float(free.split()[0]) > 240 and built.startswith("225.0 °C")


def test_each_outfall_is_found_within_two_metres_and_ten_percent(demo):
    outfalls = demo("source_identification").OUTFALLS  # strongest first, like the table
    found = sources(serial_run("source_identification").text)
    assert found.shape == outfalls.shape
    assert np.linalg.norm(found[:, :2] - outfalls[:, :2], axis=1).max() < 2.0
    assert found[:, 2] == pytest.approx(outfalls[:, 2], rel=0.1)


def test_the_wells_are_the_fewest_and_the_best_by_a_mixed_integer_solver(demo):
    site = demo("dewatering")
    places = site.well_places()
    with site.site(COARSE["dewatering"]) as problem:
        runs = [dualsparse.evaluate(problem, {name: -site.CAPACITY}) for name in places]
        ceiling = site.highest_head(problem.V.tabulate_dof_coordinates().T)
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

    text = serial_run("dewatering").text
    assert f"The fewest wells are {fewest}\n" in text
    assert f"In all {site.CAPACITY * least:.0f} m3/day" in text


def test_the_price_in_the_pit_is_what_a_higher_water_table_saves(demo):
    site, (text, design) = demo("dewatering"), serial_run("dewatering")
    chosen = {name: -site.CAPACITY * bool(level) for name, level in design.levels.items()}
    with site.site(COARSE["dewatering"]) as problem:
        ceiling = None, lambda x: site.highest_head(x) + 0.001
        eased = dualsparse.solve(problem.replace(bounds=(chosen, 0), state_bounds=ceiling))
    price = float(re.search(r"([\d.]+) m3/day  for 1 cm in the pit", text)[1])
    assert price == pytest.approx(10 * (design.objective - eased.objective), abs=0.1)
