import meshio
import numpy as np
import pytest
from demo_runs import check_files, rows
from launch import run


def table(name, folder, *flags):
    """Run a demo, and return the rows that it prints."""
    text = run(1, f"demos/{name}.py", "--output", folder, *flags)
    check_files(name, folder, text)
    return rows(text)


def test_the_pads_supply_the_heat_of_the_ramp_and_keep_under_the_ceiling(demo, tmp_path):
    part = demo("heating_ramp")
    printed = table("heating_ramp", tmp_path, "--size", 6)
    pads = [row for row in printed.values() if row.size == 3]
    with meshio.xdmf.TimeSeriesReader(tmp_path / "heating_ramp.xdmf") as reader:
        on_face = np.isclose(reader.read_points_cells()[0][:, 2], part.HEIGHT)
        steps = [reader.read_data(k) for k in range(reader.num_steps)]
    times = np.array([time for time, _, _ in steps])
    states = np.array([fields["state"].ravel() for _, fields, _ in steps])
    ramp = np.interp(times, [0, part.RAMP], [part.AMBIENT, part.WANTED])

    assert len(pads) == 6
    assert times[-1] == part.END
    assert states.max() == pytest.approx(part.CEILING, abs=0.01)
    assert states[:, on_face].mean(axis=1) == pytest.approx(ramp, abs=5)

    # A plate of one temperature would take nearly the same.
    sides = np.array([part.LENGTH, part.WIDTH, part.HEIGHT])
    surface, end = 2 * sides @ np.roll(sides, 1), part.WIDTH * part.HEIGHT
    cooling = part.TO_AIR * (surface - end) + part.TO_FRAME * end
    stored = part.CAPACITY * sides.prod() * (part.WANTED - part.AMBIENT)
    lost = cooling * part.STEP * (ramp - part.AMBIENT).sum()
    assert 1e3 * sum(pad[-1] for pad in pads) == pytest.approx(stored + lost, rel=0.02)


def test_the_place_hour_and_mass_of_the_release_are_found(demo, tmp_path):
    truth = demo("release_history")
    printed = table("release_history", tmp_path, "--size", 30)
    ((x, y, hour, kilograms),) = (row for label, row in printed.items() if "source" in label)
    assert np.hypot(x - truth.PLACE[0], y - truth.PLACE[1]) < 75  # the cells are 100 m wide
    assert hour == pytest.approx(truth.PEAK / truth.HOUR, abs=0.25)  # one step
    assert kilograms == pytest.approx(truth.MASS / 1e3, rel=0.1)
