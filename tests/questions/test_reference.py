"""Means, slopes, tables of terms, small-sample tests and pooling, against packages of R.

Each case in cases.json names the packages and the calls that gave its values.
"""

from pathlib import Path

from tests.cases import check_case, each_case


@each_case(Path(__file__).with_name("cases.json"))
def test_reference(case):
    check_case(case)
