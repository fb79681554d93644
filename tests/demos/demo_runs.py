"""Coarse runs of the demos, each made once in a process, and the reading of what they print."""

import csv
import importlib
import io
import re
import sys
import tempfile
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from launch import ROOT

import dualsparse

COARSE = {
    "heater_placement": 18,
    "source_identification": 60,
    "dewatering": 60,
    "electrodes": 20,
    "mirror": 12,
}


class Run(NamedTuple):
    text: str
    exported: dualsparse.Solution | dualsparse.Series


@cache
def serial_run(name, size=None, *, draws=True):
    """Pictures take half the time, so a run that is only compared with another has none."""
    exported = []
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        patch.syspath_prepend(ROOT / "demos")
        patch.setattr(sys, "argv", [name, "--size", str(size or COARSE[name]), "--output", folder])
        for kind in dualsparse.Solution, dualsparse.Series:

            def export(self, path, original=kind.export):
                exported.append(self)
                original(self, path)

            patch.setattr(kind, "export", export)
        for kind in () if draws else (dualsparse.Solution, dualsparse.Series, dualsparse.Location):
            patch.setattr(kind, "plot", lambda *_, **__: None)
        with redirect_stdout(io.StringIO()) as output:
            importlib.import_module(name).main()
        if draws:
            check_files(name, Path(folder), output.getvalue())
    return Run(output.getvalue(), *exported)


def check_files(name, folder, text):
    """A picture, a file for ParaView, and for a design a list of the parts that it prints."""
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert "sparse_control" in (folder / f"{name}.xdmf").read_text()
    if "Location" not in text:
        parts = csv.DictReader((folder / f"{name}.csv").read_text().splitlines())
        printed = re.findall(r"^ *([A-Z]\w{1,2})(?: +-?[\d.]+)+$", text, re.M)
        assert printed and sorted(part["name"] for part in parts) == sorted(printed)


def rows(text):
    """The lines that are a label and then only numbers."""
    found = re.findall(r"^ *([A-Za-z][\w ]*?)((?:  +-?[\d.]+)+)$", text, re.M)
    return {label: np.array(numbers.split(), float) for label, numbers in found}


def sources(text):
    """Each one's x, y and rate, from the summary of `locate`."""
    columns = [re.findall(rf"^    {name} +(\S+)", text, re.M) for name in ("x", "y", "rate")]
    return np.array(columns, float).T
