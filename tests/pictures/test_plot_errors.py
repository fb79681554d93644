"""The misfits and the RMS errors in a picture, against numbers worked out by hand."""

import numpy as np
import pytest
from reference_cases import unit_space
from test_candidates_drawn import band
from test_plot import _coarse_pictures, insulated, page_of, texts  # noqa: F401
from test_plot_series import page_of as page_of_series
from test_plot_series import scene_of_series, transient

from dualsparse import LoadCases, Problem, Sensors, evaluate
from dualsparse._pictures import series_figure
from dualsparse._pictures.units import Units

pytestmark = pytest.mark.parallel

POINTS = np.array([[0.25, 0.5], [0.5, 0.5], [0.75, 0.25]])
KELVIN = {"state": "K"}


def steady(V, target, **changes):
    return Problem(V, target=target, alpha=0, beta=0, **insulated(V), **changes)


def chart(page, label):
    (axes,) = [axes for axes in page.axes if axes.get_ylabel() == label]
    return axes


@pytest.mark.parametrize(
    ("noise", "unit", "misfits", "rms"),
    [
        ({"sigma": [0.5, 2, 1]}, "σ", [2, -1.5], "1.21"),  # √((4·1 + 9/4)/(4 + 1/4))
        ({"weights": [4, 0.25, 1]}, "σ", [2, -1.5], "1.21"),
        ({}, "K", [1, -3], "2.24"),
    ],
)
def test_misfits_are_in_sigmas_if_the_noise_is_stated(noise, unit, misfits, rms):
    readings = np.ma.masked_invalid([1, 5, np.nan])
    solution = evaluate(steady(unit_space(4), readings, observe_on=Sensors(POINTS, **noise)), 2.0)
    page = page_of(solution, KELVIN)
    bars = chart(page, f"misfit ({unit})").collections[0].get_segments()
    assert [ends[1, 1] for ends in bars[:2]] == pytest.approx(misfits)
    assert solution.misfits.compressed() == pytest.approx(misfits)
    assert {f"Misfit ({unit})", f"RMS error {rms} K"} <= texts(page)
    assert f"{solution.rms_error:.3g}" == rms


def test_each_step_has_its_own_sigmas_and_rms_error():
    sigma = np.ma.masked_invalid([[1, np.nan, 1], [0.5, 2, 1], [4, 4, 4]])
    misfits = np.ma.masked_invalid([[1, np.nan, -1], [2, -1.5, 0], [0.5, 0.5, -0.5]])
    readings = np.array([[1.0], [3], [4]]) - sigma * misfits
    sensors = Sensors(POINTS, sigma=sigma)
    series = evaluate(transient(unit_space(4), observe_on=sensors, target=readings), 1.0)
    page = page_of_series(series, KELVIN)
    drawn = [line.get_ydata() for line in chart(page, "misfit (σ)").lines[1:4]]
    assert np.transpose(drawn) == pytest.approx(misfits.filled(np.nan), nan_ok=True, abs=1e-6)
    assert {
        "$t$ = 2\nRMS error 1 K",
        "$t$ = 4\nRMS error 1.09 K",
        "$t$ = 5\nRMS error 2 K",
        f"Misfits; overall RMS error {series.rms_error:.3g} K",
    } <= texts(page)
    assert [step.rms_error for step in series] == pytest.approx([1, 1.091, 2], abs=1e-3)


def test_the_rms_error_of_a_region_counts_its_thickness():
    V = unit_space(4)
    seen = {"observe_on": band(V, 0, 0.5), "thickness": lambda x: x[0]}
    solution = evaluate(steady(V, lambda x: x[0], **seen), 0.0)
    assert "RMS error 0.354 K" in texts(page_of(solution, KELVIN))  # √(∫x³/∫x) = √(1/8)


def test_load_cases_carry_their_names_and_their_errors():
    V = unit_space(4)
    cases = LoadCases({"summer": steady(V, 1.0), "winter": steady(V, 5.0)})
    series = evaluate(cases, 2.0)
    shown = texts(page_of_series(series))
    assert {"summer", "winter", "summer\nRMS error 1", "winter\nRMS error 3"} <= shown
    assert "State and target; overall RMS error 2.24" in shown
    assert not [text for text in shown if "case 0" in text]
    frames = series_figure.frames(scene_of_series(series), series._answer.report, Units())
    assert "summer    RMS error 1" in texts(next(frames))
