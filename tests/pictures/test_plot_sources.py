"""The picture of `locate`."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from matplotlib.collections import LineCollection
from source_cases import COMM, GRID, LEAKS, RATES, body, build, located, noisy, plume, simulated
from test_plot import _coarse_pictures  # noqa: F401

import dualsparse
from dualsparse._pictures import source_figure

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture
def drawn(monkeypatch, shared_path):
    """The figure, on rank 0."""

    def plot(found, **units):
        figures, draw = [], source_figure.draw
        monkeypatch.setattr(
            source_figure, "draw", lambda *x: figures.append(draw(*x)) or figures[0]
        )
        found.plot(shared_path / "found.png", units=units)
        assert (shared_path / "found.png").read_bytes().startswith(b"\x89PNG")
        return next(iter(figures), None)

    return plot


def chart(figure, label):
    (axes,) = (each for each in figure.axes if each.get_ylabel() == label)
    return axes


def test_it_shows_the_ranges_the_misfits_in_sigmas_and_the_suspect(drawn):
    readings = noisy(simulated(plume(), GRID, LEAKS[:1], RATES[:1]), 0.05)
    readings[9] *= 4
    found = located(plume(), {f"MW-{k}": x for k, x in enumerate(GRID)}, readings, 0.05)
    if figure := drawn(found, control="g/d"):
        (box,) = (line.get_xydata() for line in figure.axes[0].lines)
        corners = np.array([box.min(axis=0), box.max(axis=0)])
        assert corners == pytest.approx(np.array(found.sources[0].position_range))
        (bars,) = (
            x for x in chart(figure, "misfit (σ)").collections if isinstance(x, LineCollection)
        )
        assert [ends[1, 1] for ends in bars.get_segments()] == pytest.approx(
            found.solution.misfits.data
        )
        assert chart(figure, "rate (g/d)").patches[0].get_height() == found.sources[0].rate
        assert "MW-9" in [text.get_text() for axes in figure.axes for text in axes.texts]


def test_a_schedule_is_drawn_with_its_range(drawn):
    site, rate = plume() | {"times": np.arange(5) * 600.0}, np.array([10, 40, 20, 0.0])
    found = located(site, GRID, noisy(simulated(site, GRID, LEAKS[:1], [rate]), 0.02), 0.02)
    if figure := drawn(found):
        band, line = (patch.get_data() for patch in chart(figure, "rate").patches)
        assert line.values == pytest.approx(found.sources[0].rate)
        assert np.array([band.baseline, band.values]) == pytest.approx(
            np.array(found.sources[0].rate_range)
        )


@pytest.mark.parametrize("region", [ufl.dx, ufl.ds, dualsparse.Candidates({"$_{": (1, 0.4, 0.3)})])
def test_sources_in_a_body_are_numbered_in_both_views(drawn, region):
    site, points = (
        body(mesh.create_unit_cube(COMM, 4, 4, 4)),
        np.random.default_rng(0).random((12, 3)),
    )
    readings = noisy(simulated(site, points, [(1, 0.4, 0.3)], [9]), 0.01)
    if figure := drawn(located(site, points, readings, 0.01, control_on=region)):
        assert [text.get_text() for axes in figure.axes for text in axes.texts].count("1") == 2


def test_load_cases_and_no_source_are_drawn(drawn):
    cases = [build(plume(), GRID, noisy(np.zeros(24), 0.02, seed), 0.02) for seed in (0, 1)]
    if figure := drawn(dualsparse.locate(dualsparse.LoadCases(cases))):
        assert any(text.get_text().endswith("no source") for text in figure.texts)
