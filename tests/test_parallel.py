"""Rerun the marked tests on two and three ranks."""

import pytest
from launch import run


@pytest.mark.parametrize(("ranks", "marker"), [(2, "two_ranks"), (3, "three_ranks")])
def test_marked_tests_pass_in_parallel(ranks, marker):
    output = run(ranks, "-m", "pytest", "-q", "-m", marker, "-p", "no:cacheprovider", timeout=900)
    assert output.count(" passed") == ranks
