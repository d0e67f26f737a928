"""The MMRM against mmrm, emmeans and nlme. Each case in cases.json gives its origin."""

from pathlib import Path

from tests.cases import check_case, each_case


@each_case(Path(__file__).with_name("cases.json"))
def test_reference(case):
    check_case(case)
