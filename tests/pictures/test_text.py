"""A user's text is drawn as it was typed. SVG files that keep their text show what was drawn."""

from xml.etree import ElementTree

import numpy as np
import pytest
from reference_cases import unit_space
from test_candidates_drawn import given
from test_plot import _coarse_pictures  # noqa: F401
from test_plot_series import transient

from dualsparse import Candidates, evaluate
from dualsparse._pictures.page import STYLE
from dualsparse._pictures.units import checked_units

UNITS = {"length": r"$\no_such$", "state": "US$ or AU$", "control": "$/m²", "time": "-$"}
PLACES = {"_spare": (0.25, 0.25), "$1 or $2": (0.75, 0.5)}


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    def lines(solution):
        solution.plot(tmp_path / "a.svg", units=UNITS)
        found = ElementTree.parse(tmp_path / "a.svg").iterfind(".//{*}text")
        # A line with a formula in it comes letter by letter.
        letters = ([piece.text for piece in text] or [text.text or ""] for text in found)
        return {"".join(line).replace("\xa0", " ") for line in letters}

    monkeypatch.setitem(STYLE, "svg.fonttype", "none")
    return lines


def test_in_a_solution(drawn):
    solution = given(unit_space(4), PLACES, dict.fromkeys(PLACES, 1.0))
    expected = {
        r"x ($\no_such$)",
        "State (US$ or AU$)",
        "Control ($/m²)",
        "1  _spare",
        "2  $1 or $2",
    }
    assert expected <= drawn(solution)


def test_in_a_series(drawn):
    problem = transient(unit_space(4), control_on=Candidates(PLACES))
    series = evaluate(problem, {"_spare": np.full(3, 2.0), "$1 or $2": np.ones(3)})
    expected = {"1  _spare", "2  $1 or $2", "time (-$)", "t = 4 -$", "state (US$ or AU$)"}
    assert expected <= drawn(series)


@pytest.mark.parametrize(
    ("unit", "label"),
    [
        ("W/m$^2$", "W/m$^2$"),
        (r"$\mu$g at 5 $", r"$\mu$g at 5 \$"),
        (r"\$/m$^2$", r"\$/m$^2$"),
        ("US$/AU$", r"US\$/AU\$"),
        ("$/m^2 or $/ft^2", r"\$/m^2 or \$/ft^2"),
    ],
)
def test_only_plain_tex_in_a_unit_is_a_formula(unit, label):
    assert checked_units({"control": unit}).control == label
