import re
import tomllib
from pathlib import Path

import pytest

import bayeslong as bl
from bayeslong.errors import OptionError

ROOT = Path(__file__).parent.parent

#: The licences as the data sets' records word them, and as SPDX does.
SPDX = {
    "Apache 2.0": "Apache-2.0",
    "GPL >= 2": "GPL-2.0-or-later",
    "GPL >= 3": "GPL-3.0-or-later",
    "GPL-2 or GPL-3": "GPL-2.0-only OR GPL-3.0-only",
    "A published table of facts": "None stated",
}
LICENCES = {name: SPDX[x.partition(",")[0]] for name, x in bl.datasets.list()["licence"].items()}


@pytest.mark.parametrize("name", bl.datasets.list().index)
def test_each_data_set_is_described_and_credited(name):
    card = bl.datasets.describe(name)
    described = {note.partition(":")[0] for note in card.notes}
    assert set(bl.datasets.load(name).columns) <= described
    assert all(card.facts[key] for key in ("Authors", "Origin", "Licence"))


def test_loading_gives_a_fresh_copy():
    first = bl.datasets.load("macs_cd4pct")
    first["cd4pct"] = 0
    assert bl.datasets.load("macs_cd4pct").shape == (1817, 6)
    assert bl.datasets.load("macs_cd4pct")["cd4pct"].min() > 0


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(OptionError, match="Did you mean 'macs_cd4pct'"):
        bl.datasets.load("macs_cd4")


def test_the_metadata_states_the_licence_of_every_data_set_and_ships_its_text():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    stated = {licence.strip("()") for licence in project["license"].split(" AND ")}
    assert stated == {"MIT", *LICENCES.values()} - {"None stated"}

    shipped = {path.name: path for x in project["license-files"] for path in ROOT.glob(x)}
    for family, version in re.findall(r"(Apache|GPL)-(\d)\.0", project["license"]):
        assert f"Version {version}" in shipped[f"{family}-{version}.0.txt"].read_text()[:200]
    assert {"LICENSE", "README.md"} <= set(shipped)


def test_the_notice_lists_each_data_set_under_its_licence():
    notice = (ROOT / "LICENSES" / "README.md").read_text("utf-8")
    rows = re.findall(r"^\| (.+?) \|.*\| (`.+`) \|$", notice, re.MULTILINE)
    listed = {name.strip("`"): licence for licence, names in rows for name in names.split(", ")}
    assert listed == LICENCES
