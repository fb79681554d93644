"""Nastran's bulk data in every field format, with includes and local axes."""

import numpy as np
import pytest
from mesh_checks import NO_SEAMS, assert_groups, assert_refused, integral, points
from mesh_files import bent, box, reordered, save

from dualsparse import read_mesh

pytestmark = NO_SEAMS
TRIANGLE = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,7,2.,90.\nCTRIA3,1,1,1,2,3\n"


def card(style, name, *fields):
    count = 4 if style == "large" else 8
    rows = [list(map(str, fields[i : i + count])) for i in range(0, len(fields), count)]
    if style == "free":
        return f"{name.lower()}," + ",+\n+,".join(",".join(row) for row in rows) + " $ note\n"
    if style == "tabs":
        return name + "".join("\t" + "\t".join(row) + "\n" for row in rows)
    heads = [name + "*", *"*" * len(rows)] if style == "large" else [name, *[""] * len(rows)]
    return "".join(
        head.ljust(8) + "".join(field.rjust(64 // count) for field in row) + "\n"
        for head, row in zip(heads, rows, strict=False)
    )


@pytest.mark.parametrize("style", ["small", "large", "free", "tabs"])
def test_field_formats(shared_path, style):
    model = box("hexahedron")
    text = "SOL 153\nINCLUDE 'solver.dat'\nCEND\nBEGIN BULK\n" + card(style, "PSOLID", 1, 1)
    for i, point in enumerate(model.points):
        text += card(style, "GRID", i + 1, "", *(f"{10 * x:.0f}.-1" for x in point))
    for entity in model.entities:
        name, angle = ("CHEXA", []) if entity.dim == 3 else ("CQUAD4", [30.0, 0.0])
        for nodes in entity.nodes:
            text += card(style, name, 1, entity.groups[0], *(nodes + 1), *angle)
    assert_groups(read_mesh(save(shared_path / "a.bdf", text + "ENDDATA")), 1, 2, 1, 5)


def test_curved_tetrahedra_from_an_included_file(shared_path):
    model = bent("tetra")
    grids = [card("large", "GRID", i + 1, 0, *point) for i, point in enumerate(model.points)]
    first, second = (
        "".join(
            card("small", "CTETRA", 1, 1, *nodes)
            for nodes in reordered("tetra", entity.nodes + 1, "01 12 20 03 13 23")
        )
        for entity in model.entities[-2:]
    )
    save(shared_path / "Second.dat", second)
    path = save(shared_path / "a.nas", "".join(grids) + first + "include 'Second.dat'\nENDDATA\n")
    assert integral(1 * read_mesh(path).dx()) == pytest.approx(15 / 8)


@pytest.mark.parametrize(
    ("systems", "third"),
    [
        ("CORD2R,7,,5.,5.,0.,5.,5.,1.\n,5.,6.,3.", (-85, 7)),
        ("CORD2C,7,,5.,5.,0.,5.,5.,1.\n,6.,5.,0.", (5, 7)),
        ("CORD2S,7,,5.,5.,0.,5.,5.,1.\n,6.,5.,0.", (7, 5)),
        ("CORD2C,7,8,0.,0.,0.,0.,0.,1.\n,1.\nCORD2R,8,,5.,5.,0.,5.,5.,1.\n,5.,6.", (3, 5)),
    ],
)
def test_local_axes(shared_path, systems, third):
    by_default = TRIANGLE.replace(",,", ",0,").replace("3,7", "3,") + "GRDSET,,7\n"
    for grids in (TRIANGLE, by_default):
        m = read_mesh(save(shared_path / "a.bdf", f"{grids}{systems}\nENDDATA\n"))
        np.testing.assert_allclose(points(m), sorted([(0, 0), (1, 0), third]))


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("", "coordinate system 7"),
        ("CORD2R,7,,,,,,,1.\n,1.\nGRID,4,,,1.\nGRID,5,,,,1.\nCTETRA,2,1,1,2,4,5", "shell elements"),
        ("CORD1R,7,1,2,3", "card CORD1R"),
        ("CIFQUAD,2,1,1,2,3,4", "card CIFQUAD"),
        ("CTRIA6,2,1,1,2,3,,4", "leaves out some of its nodes"),
        ("=,*1,=,*1,*1,*1", "is not a Nastran card"),
        ("BEGIN SUPER=2", "BEGIN SUPER"),
        ("INCLUDE 'gone.dat'", "'gone.dat' is missing"),
        ("GRID,4,,one,0.", "GRID,4,,ONE.*not a number"),
    ],
)
def test_refusals(shared_path, more, cause):
    assert_refused(save(shared_path / "a.bdf", f"{TRIANGLE}{more}\nENDDATA\n"), cause)
