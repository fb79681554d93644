import pytest
from demo_runs import COARSE, check_files, rows, serial_run, sources
from launch import run

pytestmark = pytest.mark.launches


@pytest.mark.parametrize("name", COARSE)
def test_answer_is_the_same_on_two_ranks(name, tmp_path):
    text = run(2, f"demos/{name}.py", "--size", COARSE[name], "--output", tmp_path, timeout=240)
    check_files(name, tmp_path, text)
    is_design = name != "source_identification"
    serial, parallel = (
        rows(each) if is_design else dict(enumerate(sources(each)))
        for each in (serial_run(name, draws=False).text, text)
    )
    assert len(serial) > (5 if is_design else 1) and [*serial] == [*parallel]
    last_place = 0.002 if name == "electrodes" else 0.11
    for label, numbers in serial.items():
        assert parallel[label] == pytest.approx(numbers, abs=last_place)
