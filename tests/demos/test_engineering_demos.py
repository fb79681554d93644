import importlib

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT, run

import dualsparse

COARSE = {"heater_placement": 12, "source_identification": 60}


@pytest.fixture
def demo(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    return importlib.import_module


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
    """The first four columns of numbers under a heading, without the row's own number."""
    lines = text.split(f"\n{heading}  x")[1].splitlines()[1:]
    return np.array([line.split()[1:5] for line in lines if line.startswith(" ")])


def test_heaters_supply_the_watts_that_cooling_takes(demo):
    plate = demo("heater_placement")
    with plate.hot_plate(18) as problem:
        placement = dualsparse.fit_budget(problem, share=plate.BUDGET, refit=True)
    design = placement.refitted
    heaters = design.actuators()
    supplied = sum(heater.integral for heater in heaters)
    lost = fem.assemble_scalar(fem.form(plate.COOLING * design.state * ufl.ds))
    assert supplied == pytest.approx(lost, rel=1e-5)

    # A plate at the wanted temperature throughout would lose nearly the same.
    sides = np.array([plate.LENGTH, plate.WIDTH, plate.HEIGHT])
    surface = 2 * sides @ np.roll(sides, 1)
    assert lost == pytest.approx(plate.COOLING * surface * (plate.WANTED - plate.AMBIENT), rel=0.03)

    assert len(heaters) >= 4
    assert sum(heater.size for heater in heaters) <= plate.BUDGET * plate.LENGTH * plate.WIDTH
    assert 0 <= design.control.x.array.min() <= design.control.x.array.max() <= plate.FLUX_LIMIT
    assert plate.rms_error(design) < plate.rms_error(placement.solution)
    assert plate.rms_error(design) < 0.01 * (plate.WANTED - plate.AMBIENT)


def test_each_outfall_is_found_within_two_metres_and_ten_percent(demo, printed):
    outfalls = demo("source_identification").OUTFALLS  # strongest first, like the table
    found = table(printed("source_identification", 1), "source")[:, :3].astype(float)
    assert found.shape == outfalls.shape
    assert np.linalg.norm(found[:, :2] - outfalls[:, :2], axis=1).max() < 2.0
    assert found[:, 2] == pytest.approx(outfalls[:, 2], rel=0.1)


@pytest.mark.parametrize("name", COARSE)
def test_answer_is_the_same_on_two_ranks(printed, name):
    heading = name.split("_")[0]
    serial, parallel = (table(printed(name, ranks), heading).astype(float) for ranks in (1, 2))
    assert len(serial) >= 2
    assert parallel == pytest.approx(serial, abs=0.11)  # one unit in the last printed place
