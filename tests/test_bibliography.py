"""Whatever the manual or the source cites by author and year is in docs/references.md."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

#: The last author and the year, in "Dunn and Smyth's (1996)", "(Pan 2001)" or "Pan, W. (2001)".
CITATION = re.compile(
    r"\b([A-Z][\w'-]*?[a-z])(?:'s?|,(?: ?-?[A-Z]\.)+)?(?: et al\.| and others| and colleagues)?"
    r" \(?((?:19|20)\d\d)[a-z]?[),;:]"
)
ENTRIES = re.findall(
    r"^- (.+?) \((\d{4})\)\.", (ROOT / "docs" / "references.md").read_text("utf-8"), re.MULTILINE
)


def missing_entries(text):
    return {
        f"{author} {year}"
        for author, year in CITATION.findall(" ".join(text.split()))
        if not any(f"{author}," in authors and year == dated for authors, dated in ENTRIES)
    }


def test_a_citation_is_recognised_in_each_of_its_forms():
    text = "Dunn and Smyth's (1995) (Pan 1999; Ware et al.\n1985), Liang, K.-Y. (1990). Pan (2001)"
    assert missing_entries(text) == {"Smyth 1995", "Pan 1999", "Ware 1985", "Liang 1990"}


@pytest.mark.parametrize(
    "pattern",
    ["*.md", "docs/*.md", "notebooks/*.ipynb", "bayeslong/**/*.py", "bayeslong/**/*.toml"],
)
def test_every_citation_has_its_entry_in_the_bibliography(pattern):
    missing = {path.name: missing_entries(path.read_text("utf-8")) for path in ROOT.glob(pattern)}
    assert missing
    assert {name: works for name, works in missing.items() if works} == {}
