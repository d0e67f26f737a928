import pytest

import bayeslong as bl
from bayeslong.errors import OptionError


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
