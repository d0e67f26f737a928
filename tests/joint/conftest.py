import pytest

from tests.support import data


@pytest.fixture(scope="session")
def macs():
    """The first 80 men of the CD4 percentage data, without tied times."""
    rows = data("macs_cd4pct").drop_duplicates(["id", "time"])
    return rows[rows.id.isin(rows.id.unique()[:80])].reset_index(drop=True)
