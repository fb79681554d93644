"""Rerun the marked tests on three ranks."""

from launch import run


def test_marked_tests_pass_on_three_ranks():
    output = run(
        3, "-m", "pytest", "-q", "-m", "three_ranks", "-p", "no:cacheprovider", timeout=900
    )
    assert output.count(" passed") == 3
