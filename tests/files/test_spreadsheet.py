"""The actuators as CSV."""

import csv

import pytest
from reference_cases import reference_problem, squares, unit_space
from series_cases import series_problem

from dualsparse import Candidates, InputError, LoadCases, Problem, evaluate, solve

pytestmark = pytest.mark.parallel


def written(solution, folder):
    solution.table(folder / "parts" / "list.csv")
    with (folder / "parts" / "list.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def pads(names):
    V = unit_space(4)
    square = squares(V, 4)
    places = {name: square(*divmod(k, 4)) for k, name in enumerate(names)}
    return Problem(V, control_on=Candidates(places), target=1, alpha=0, beta=0, bcs=None)


@pytest.mark.three_ranks
def test_a_row_for_each_candidate_in_use(shared_path):
    header, *rows = written(evaluate(pads("ABC"), {"A": 16, "C": -48}), shared_path)
    assert header == ["name", "x", "y", "size", "integral"]
    assert [row[0] for row in rows] == ["C", "A"]
    numbers = [float(x) for row in rows for x in row[1:]]
    assert numbers == pytest.approx([1 / 8, 5 / 8, 1 / 16, -3, 1 / 8, 1 / 8, 1 / 16, 1])
    assert written(evaluate(pads("A"), 0), shared_path) == [header]


def test_names_stay_text(shared_path):
    plain = ["B2", "Süd", 'left, "big"', "March hare", "marker 1"]
    odd = ["007", "1E5", "3-4", "=A1", "+x", "@home", "TRUE", "Mar-1", "SEPT2", " 5"]
    _, *rows = written(evaluate(pads(plain + odd), 1.0), shared_path)
    assert {row[0] for row in rows} == {*plain, *(f"'{name}" for name in odd)}
    assert (shared_path / "parts/list.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_pieces_are_numbered_and_keep_all_digits(shared_path):
    solution = solve(reference_problem("C", n=6))
    header, *rows = written(solution, shared_path)
    assert header[1:4] == ["x", "y", "z"] and len(rows) > 1
    assert [[float(x) for x in row] for row in rows] == [
        [number, *x.centroid, x.size, x.integral]
        for number, x in enumerate(solution.actuators(), 1)
    ]


def test_a_series_has_a_column_a_step(shared_path):
    problem = pads("AB")
    cases = LoadCases({"summer": problem, "2030": problem})
    header, row = written(evaluate(cases, {"B": [16, 32]}), shared_path)
    assert header[4:] == ["summer", "'2030"] and list(map(float, row[4:])) == pytest.approx([1, 2])
    assert written(evaluate(LoadCases([problem]), 1), shared_path)[0][4:] == ["case 0"]
    timed = series_problem("R", n=4, times=[1.7e9, 1.7e9 + 0.5, 1.7e9 + 2], tracking_weights=None)
    assert written(evaluate(timed, 1), shared_path)[0][4:] == ["t=1700000000.5", "t=1700000002"]


def test_other_formats_are_refused(shared_path):
    with pytest.raises(InputError, match=r"\.xlsx is not one of \.csv"):
        evaluate(pads("A"), 1).table(shared_path / "list.xlsx")
