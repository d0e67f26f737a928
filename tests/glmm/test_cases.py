"""Mixed models of every further family. Each case in cases.json names the origin of its values."""

from pathlib import Path

from tests.cases import check_case, each_case


@each_case(Path(__file__).with_name("cases.json"))
def test_reference_case(case):
    check_case(case)
