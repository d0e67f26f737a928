"""The manual's examples print what it shows, and its links lead somewhere."""

import re

import pytest

from docs import outputs

WITH_EXAMPLES = [page for page in outputs.PAGES if outputs.EXAMPLE.search(page.read_text("utf-8"))]


@pytest.mark.examples
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_outputs_are_true(page):
    assert outputs.differences(page) == ""


@pytest.mark.parametrize("page", outputs.PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("shown", "printed", "varies", "true"),
    [
        ("slope  1.234", "slope 1.235", False, True),
        ("slope 1.234", "slope 1.237", False, False),
        ("slope 1.234", "slope -1.234", False, False),
        ("slope 1.234", "trend 1.234", False, False),
        ("rows 200", "rows 201", False, False),
        ("VIS1 1.5e-05", "VIS2 1.5e-05", False, False),
        ("p 1.5e-05", "p 2.5e-05", False, False),
        ("slope 4.41 1.01 3,900", "slope 4.45 1.15 3,100", True, True),
        ("slope 4.41 1.01", "slope 3.41 1.01", True, False),
    ],
)
def test_outputs_may_differ_only_by_rounding_or_monte_carlo_error(shown, printed, varies, true):
    assert outputs.agree(shown, printed, varies) is true


def test_a_false_or_missing_output_is_reported_and_rewritten(tmp_path):
    page = tmp_path / "page.md"
    true = "```python\nprint(6 * 7)\n```\n\n```text\n42\n```\n\nThe end.\n"
    for text in true.replace("42", "41"), "```python\nprint(6 * 7)\n```\n\nThe end.\n":
        page.write_text(text)
        assert "+42" in outputs.differences(page)
        outputs.write(page)
        assert page.read_text() == true
