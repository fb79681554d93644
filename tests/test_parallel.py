"""Rerun the marked tests under mpirun. Ranks spin while they wait, so few run on three."""

import re

import pytest
from launch import run

pytestmark = pytest.mark.launches

HUNG = 2400  # seconds. The rerun on two ranks takes up to 1,000 on a slow machine.


@pytest.mark.parametrize(("ranks", "mark"), [(2, "parallel"), (3, "three_ranks")])
def test_marked_tests_pass(ranks, mark):
    output = run(ranks, "-m", "pytest", "-q", "-m", mark, "-p", "no:cacheprovider", timeout=HUNG)
    assert len(re.findall(r"\d passed", output)) == ranks
