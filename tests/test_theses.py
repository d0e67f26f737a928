"""The theses' tables: their declarations, the stored results, the page and the verdict's rule."""

from dataclasses import replace

import pytest
from scipy.special import ndtr

from validation import theses
from validation.__main__ import main
from validation.harness import Bias, Mean, Rejection
from validation.theses import page, store
from validation.theses.table import Cell, Measure, Result, Table
from validation.theses.verdict import AGREES, DIFFERS, UNDECIDED, verdict

TABLES = theses.by_name()

#: The numbers of each thesis' simulation tables, as ranges within a chapter.
PRINTED = {
    "deng": [(3, 1, 5), (4, 1, 2), (5, 1, 2), (6, 1, 4)],
    "chen": [(2, 2, 4), (3, 1, 6)],
    "hansen": [(3, 6, 9), (7, 3, 8)],
    "nadarajah": [(1, 2, 3), (3, 1, 9), (4, 1, 17)],
    "mamun": [(3, 1, 4), (4, 1, 2), (5, 1, 7), (6, 1, 3)],
}


def test_all_76_tables_are_declared_once():
    expected = [
        f"{author}-{chapter}.{number}"
        for author, ranges in PRINTED.items()
        for chapter, first, last in ranges
        for number in range(first, last + 1)
    ]
    assert len(expected) == 76
    assert [table.name for author in theses.THESES for table in theses.tables(author)] == expected


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_a_table_has_its_results_or_says_why_not(table):
    assert len({(cell.label, cell.measure) for cell in table.cells}) == len(table.cells) > 0
    assert all(any(cell.matches(x) for cell in table.cells) for x in table.representative)
    pairs = store.paired(table, store.read(table.author))
    assert [cell for cell in table.runnable() if cell not in [cell for cell, _ in pairs]] == []
    if not pairs or DIFFERS in [verdict(table, *pair) for pair in pairs]:
        assert table.reason


def test_the_page_shows_the_stored_results():
    """``python -m validation --page`` rewrites it."""
    assert page.PATH.read_text(encoding="utf-8") == page.text()


@pytest.mark.parametrize("name", [name for name, x in TABLES.items() if x.smoke and x.runnable()])
def test_one_data_set_of_a_table_gives_every_measure(name):
    cells = TABLES[name].runnable()
    cells = [cell for cell in cells if cell.setting == cells[0].setting]
    assert [result.failed for result in TABLES[name].run(cells, 1)] == [0] * len(cells)


def _normal(shift, rng):
    z = rng.normal(shift)
    return {"z": {"estimate": z, "truth": shift, "pvalue": ndtr(-z)}}


#: The figures are exact, from the normal distribution, but for the mean of 1.5.
TOY = Table(
    "deng-9.9",
    "Toy",
    design="One normal draw.",
    generate=_normal,
    analyze=None,
    measures={
        "test": Measure("Rejected (%)", Rejection("z"), 100),
        "mean": Measure("Mean", Mean("z")),
        "bias": Measure("Bias", Bias("z")),
        "other": Measure("Another method", None),
    },
    printed="""
    shift | test,alpha=.05 test,alpha=.1 other
    0     | 5.0            ?             1
    1     | 26.0           38.9          2

    measure | shift=1
    mean    | 1.50
    """,
    printed_replicates=1000,
    representative=[{"shift": 1}],
)


def test_a_grid_is_read_by_its_headings():
    assert TOY.runnable() == [
        Cell({"shift": 1, "alpha": 0.05}, "test", "26.0"),
        Cell({"shift": 1, "alpha": 0.1}, "test", "38.9"),
        Cell({"shift": 1}, "mean", "1.50"),
    ]
    assert (len(TOY.cells), len(TOY.runnable(everything=True))) == (6, 4)
    with pytest.raises(ValueError, match="does not fit its headings"):
        replace(TOY, printed="shift | mean bias\n0 | 1").runnable()
    with pytest.raises(ValueError, match="no measure 'median'"):
        replace(TOY, printed="shift | median\n0 | 1").runnable()


@pytest.mark.parametrize(
    ("measure", "printed", "printed_sets", "ours", "error", "sets", "expected"),
    [
        ("test", "5.0", 10_000, 8.0, 0.858, 1000, DIFFERS),
        ("test", "5.0", 100, 8.0, 0.858, 1000, AGREES),  # the printed rate's own error
        ("test", "5.0", 10_000, 8.0, 3.84, 50, UNDECIDED),
        ("test", "5.0", 10_000, 40.0, 6.93, 50, DIFFERS),
        ("test", "99.8", 1000, 100.0, 0.0, 200, AGREES),
        ("test", "100", 1000, 100.0, 0.0, 20, UNDECIDED),
        ("mean", "2.0", 1000, 2.04, 0.001, 1000, AGREES),  # within the rounding
        ("mean", "2.00", 1000, 2.04, 0.001, 1000, DIFFERS),
        ("mean", "2.00", 10, 2.04, 0.002, 1000, AGREES),
        ("mean", "2.00", 1000, 2.04, 0.3, 10, UNDECIDED),
        ("mean", "2.00", 1000, 9.0, float("nan"), 1, UNDECIDED),
        ("bias", "0.0001", 1000, 0.01, 0.01, 100, AGREES),
        ("bias", "0.0001", 1000, 0.01, 0.02, 25, UNDECIDED),
    ],
)
def test_the_verdict(measure, printed, printed_sets, ours, error, sets, expected):
    table = replace(TOY, printed_replicates=printed_sets)
    result = Result("9.9", "", measure, ours, error, sets, 0, 0)
    assert verdict(table, Cell({}, measure, printed), result) == expected


def test_the_command_runs_a_table_stores_it_and_writes_the_page(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("validation.theses.deng.TABLES", [TOY])
    monkeypatch.setattr(store, "FOLDER", tmp_path)
    monkeypatch.setattr(page, "PATH", tmp_path / "theses.md")
    assert main(["deng-9.9", "--replicates", "400"]) == 1
    assert list(tmp_path.iterdir()) == []
    assert main(["deng", "--replicates", "400", "--save"]) == 1
    assert main(["deng", "--all-cells", "--match", "shift = 0", "--save", "--page"]) == 0
    assert [result.replicates for result in store.read("deng")] == [1000, 400, 400, 400]
    assert "| 9.9 | Toy | 6 | 4 | 3 | 1 | 0 |" in page.PATH.read_text(encoding="utf-8")
    with pytest.raises(SystemExit):
        main(["deng-1.1"])
    assert "choose from deng-9.9" in capsys.readouterr().err
