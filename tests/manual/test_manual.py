"""Run the manual's code, and check its output, pictures, links, length and list of public names."""

import ast
import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import meshio
import pytest
from launch import run

import dualsparse

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUESTIONS = ["placement.md", "best-candidates.md", "time.md", "sources.md", "study.md"]
MOST_WORDS = 24_000  # a longer manual is not read

# A text block that directly follows a python block is what that block prints.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.M | re.S)
FENCED = re.compile(r"^```.*?^```$", re.M | re.S)
DECIMAL = re.compile(r"(?<![\w.])(-?\d+\.\d+)(?![\w.])")
NEVER_BUILT_BY_USERS = {"ConvergenceError", "Location", "Series", "Solution", "TaggedMesh"}


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.name


def supply_files(folder, page):
    """All that a page may assume: the platen's mesh, and a pair of XDMF files made from it."""
    if page.name != "README.md":  # its example must also run outside a checkout
        shutil.copytree(ROOT / "docs/tutorial", folder / "docs/tutorial")
    if "facets.xdmf" in text_of(page):
        platen = meshio.read(folder / "docs/tutorial/platen.msh", "gmsh")
        for name, kind in [("mesh.xdmf", "tetra"), ("facets.xdmf", "triangle")]:
            cells = {kind: platen.get_cells_type(kind)}
            tags = {"tags": [platen.get_cell_data("gmsh:physical", kind)]}
            meshio.write(folder / name, meshio.Mesh(platen.points, cells, cell_data=tags))


def agree(printed, shown):
    """Word for word, except that the last decimal of a number may be rounded the other way."""
    ours, theirs = (DECIMAL.split(" ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 10.0 ** -len(b.partition(".")[2])
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def test_only_the_last_decimal_may_differ():
    assert agree("6 pads,  1.9 K\n", "6 pads, 1.8 K")
    for wrong in ("6 pads, 2.0 K", "7 pads, 1.8 K", "6 pads, 1.8 W", "6 pads, 1.8 K 0.1", ""):
        assert not agree(wrong, "6 pads, 1.8 K")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text_of(p)], ids=name_of)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    supply_files(tmp_path, page)
    monkeypatch.chdir(tmp_path)
    text, namespace = text_of(page), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python"), "an indented block would not be run"
    for example in examples:
        code, shown = example.groups()
        line = text.count("\n", 0, example.start(1))
        capsys.readouterr()
        exec(compile("\n" * line + code, str(page), "exec"), namespace)  # keeps the line numbers
        printed = capsys.readouterr().out
        assert shown is None or agree(printed, shown), f"{page.name}:{line} prints\n{printed}"
        if example is examples[0] and page.name in ["README.md", *QUESTIONS]:
            (picture,) = (file for file, _ in links(page) if file.suffix == ".png")
            assert (tmp_path / "results" / picture.name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.launches
def test_the_readme_s_heaters_make_up_for_the_cooling_on_two_ranks(tmp_path):
    code, shown = EXAMPLE.search(text_of(PAGES[0])).groups()
    assert len([line for line in code.splitlines() if line]) <= 12
    (tmp_path / "example.py").write_text(code)
    printed = re.findall(r"\{.*?\}", run(2, "example.py", cwd=tmp_path))
    assert printed == [shown.strip()] * 2
    watts = ast.literal_eval(shown).values()
    lost = (10 + 300 * 0.32 / 2) * 0.32 * 0.24 * 100  # if the plate were evenly warm
    assert len(watts) == 4 and min(watts) > 0 and sum(watts) == pytest.approx(lost, rel=0.02)
    assert (tmp_path / "results/heaters.png").exists()


def links(page):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\(([^)\s]+)\)", FENCED.sub("", text_of(page))):
        if "://" not in link:
            file, _, anchor = link.partition("#")
            yield (page.parent / file).resolve() if file else page, anchor


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", text_of(page)), re.M)
    return {
        "".join(c for c in heading.lower() if c.isalpha() or c in "0123456789-_ ").replace(" ", "-")
        for heading in headings
    }


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_every_image_is_used():
    used = {file for page in PAGES for file, _ in links(page)}
    assert not set((ROOT / "docs/images").iterdir()) - used


def test_the_readme_lists_every_page():
    assert not set(PAGES[1:]) - {file for file, _ in links(PAGES[0])}


def test_the_readme_opens_with_the_questions_the_commands_an_example_and_its_picture():
    screen = "\n".join(text_of(PAGES[0]).splitlines()[:45])
    for name in QUESTIONS:
        question = text_of(ROOT / "docs" / name).splitlines()[0].removeprefix("# ")
        assert f"[{question}](docs/{name})" in screen
    assert "make demo" in screen and "make test" in screen
    assert EXAMPLE.search(screen) and "](docs/images/" in screen


def test_the_manual_stays_short():
    assert sum(len(text_of(page).split()) for page in PAGES) <= MOST_WORDS


def public_names(name, item):
    """The name, with those of the item's members and arguments."""
    yield name
    if inspect.ismodule(item):
        members = {member: getattr(item, member) for member in item.__all__}
    elif inspect.isclass(item):
        ours = [vars(base) for base in item.__mro__ if base.__module__.startswith("dualsparse")]
        members = {key: x for each in ours for key, x in each.items() if not key.startswith("_")}
        if dataclasses.is_dataclass(item):
            yield from (field.name for field in dataclasses.fields(item))
        elif name not in NEVER_BUILT_BY_USERS:
            members[name] = vars(item).get("__init__")
    else:
        members = {}
        if inspect.isfunction(item):
            yield from set(inspect.signature(item).parameters) - {"self"}
    for member in members.items():
        yield from public_names(*member)


def test_the_reference_has_every_public_name():
    solution = dualsparse.solve(dualsparse.gallery.waves(4))
    names = {*public_names("dualsparse", dualsparse), *(n for n in vars(solution) if n[0] != "_")}
    code = " ".join(re.findall(r"`([^`]+)`", text_of(ROOT / "docs/api.md").replace("```", "`")))
    missing = names - set(re.findall(r"\w+", code))
    assert not missing
