import datetime as dt
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.design.frames import Source
from bayeslong.design.panel import group_codes
from bayeslong.design.schema import read_table
from bayeslong.errors import DataError, DataWarning


def read(values, role="covariate"):
    frame = pl.DataFrame({"v": values}) if isinstance(values, pl.Series) else {"v": values}
    return read_table(Source(frame), {"v": role}, "drop")


def arrow(values, kind=None):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


DAYS = [dt.date(2024, 3, 30), None, dt.date(2024, 4, 1), dt.date(2024, 4, 9)]
STAMPS = pd.Series(pd.to_datetime(DAYS))
SPANS = [dt.timedelta(0), None, dt.timedelta(2), dt.timedelta(10)]


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([0, None, 2, 10], dtype="Int8"),
        pd.Series([0, None, 2, 10], dtype="Float32"),
        pd.Series([0, pd.NA, 2, 10.0], dtype=object),
        pd.Series([0, " ", 2, 10], dtype=object),
        pd.Series([0, np.nan, 2, 10], dtype="Sparse[float]"),
        pd.Series([0, None, 2, 10], dtype="category"),
        pd.Series([Decimal(0), None, Decimal("2.0"), Decimal(10)]),
        arrow([0, None, 2, 10]),
        arrow([0.0, float("nan"), 2.0, 10.0]),
        arrow([Decimal(0), None, Decimal(2), Decimal(10)]),
        pl.Series([0, None, 2, 10], dtype=pl.UInt8),
        pl.Series([0, float("nan"), 2, 10], dtype=pl.Float32),
        pl.Series([Decimal(0), None, Decimal(2), Decimal(10)]),
        pd.Series(DAYS),
        STAMPS,
        STAMPS.astype("datetime64[s]"),
        STAMPS.astype("category"),
        STAMPS.dt.to_period("D"),
        STAMPS.dt.tz_localize("Europe/Paris"),  # the clocks change on 31 March
        arrow(DAYS),
        arrow(STAMPS.dt.tz_localize("Europe/Paris")),
        pl.Series(DAYS),
        pl.Series(DAYS).cast(pl.Datetime).dt.replace_time_zone("Europe/Paris"),
        pd.Series(["2024-03-30", "", " 2024-04-01", "2024-04-09 00:00:00"]),
        pd.Series(["2024-03-30T01:00+01:00", None, "2024-04-01T00:00Z", "2024-04-09T02:00+02:00"]),
        pd.Series(["2024/03/30", None, "2024/4/1", "2024/04/09"]),
        pd.Series(["30 March 2024", None, "Apr 1, 2024", "09APR2024"]),
        pd.Series(SPANS),
        pd.Series(SPANS, dtype=object),
        arrow(SPANS),
        pl.Series(SPANS),
    ],
    ids=lambda values: f"{type(values).__module__[:6]}-{values.dtype}",
)
def test_a_time_is_the_same_in_any_storage(values):
    table, schema = read(values, "time")
    assert table.frame.v.tolist() == [0, 2, 10]
    assert table.positions.tolist() == [0, 2, 3]
    again = pl.DataFrame({"v": values[3:]}) if isinstance(values, pl.Series) else {"v": values[3:]}
    assert schema.read(again, ["v"]).frame.v.tolist() == [10]


def test_new_times_count_on_the_fitted_clock():
    times = pd.Series(pd.to_datetime(["2024-01-01 06:00", "2024-01-02 18:00"]))
    zoned = times.dt.tz_localize("America/New_York")
    _, schema = read(zoned, "time")
    for new in (zoned, zoned.dt.tz_convert("Asia/Tokyo"), times):
        assert schema.read({"v": new[1:]}, ["v"]).frame.v.tolist() == [1.5]
    with pytest.raises(DataError, match=r"held dates.*now holds numbers"):
        schema.read({"v": [3]}, ["v"])


LABELS = ["q", None, "p", "q"]


@pytest.mark.parametrize(
    "values",
    [
        *(pd.Series(LABELS, dtype=x) for x in (object, "string[python]", "string[pyarrow]")),
        pd.Series(["q", " ", "p", "q"]),
        pd.Series(pd.Categorical(LABELS, ["p", "unused", "q"])),
        arrow(LABELS),
        arrow(LABELS, pa.dictionary(pa.int8(), pa.string())),
        *(
            pl.Series(LABELS, dtype=x)
            for x in (pl.String, pl.Categorical, pl.Enum(["p", "q", "u"]))
        ),
    ],
    ids=lambda values: str(values.dtype),
)
def test_labels_are_the_same_in_any_storage(values):
    column = read(values)[0].frame.v
    assert column.tolist() == ["q", "p", "q"]
    assert column.cat.categories.tolist() == ["p", "q"]


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series([True, np.nan, False], dtype=object),
        arrow([True, None, False]),
        pl.Series([True, None, False]),
    ],
)
def test_booleans_are_the_same_in_any_storage(values):
    column = read(values)[0].frame.v
    assert (column.tolist(), column.dtype) == ([True, False], bool)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([2**60, None, 2**60 + 1], dtype="Int64"),
        pl.Series([2**60, None, 2**60 + 1]),
        pd.Series([Decimal(2**60), None, Decimal(2**60 + 1)]),
        pd.Series([2**70, None, 2**70 + 1]),
        pd.Series([b"a", None, b"b"]),
        pd.Series([(1, 2), None, (1, 3)]),
        pd.Series(["1.1", None, "1.10"]),
        pd.Series(["1-11", None, "11-1"]),
    ],
)
def test_ids_that_differ_stay_apart(values):
    assert group_codes(read(values, "label")[0].frame.v)[0].tolist() == [0, 1]


def test_ids_too_long_for_floating_point_are_refused():
    with pytest.raises(DataError, match=r"'v'.*may have merged"):
        read([2.0**60, np.nan, 2.0**60 + 1], "label")


@pytest.mark.parametrize(
    ("fitted", "new", "places"),
    [
        ([7, 8], ["8", "new"], [1, -1]),
        ([7, 8], [8, "new"], [1, -1]),
        ([7, 8], [8.0, 9.0], [1, -1]),
        (["7", "8"], [8.0, 9.0], [1, -1]),
        (["7", "8"], [8, 7], [1, 0]),
    ],
)
def test_a_known_id_is_found_however_new_data_store_it(fitted, new, places):
    table, schema = read(fitted, "label")
    known = group_codes(table.frame.v)[1]
    assert known.get_indexer(schema.read({"v": new}, ["v"]).frame.v.tolist()).tolist() == places


@pytest.mark.parametrize("odd", ["1,5", "1 200", "n/a", ".", "<0.1", "12%", "$3", "#DIV/0!", "−2"])
@pytest.mark.parametrize("role", ["covariate", "response", "number", "time"])
def test_a_stray_text_among_numbers_is_named(odd, role):
    with pytest.raises(DataError, match="'v' holds numbers as text") as caught:
        read(["1.5", "2.25", odd, "4"], role)
    assert repr(odd) in str(caught.value)


@pytest.mark.parametrize("pattern", ["{}", "{}.5", "{},5", "{} mg", "{}kg", "{}%", " {}"])
def test_many_numbers_as_text_never_become_a_factor(pattern):
    values = [pattern.format(k) for k in range(30)]
    with pytest.raises(DataError, match=r"numbers as text.*C\(v\)"):
        read(values)
    assert len(read(values, "label")[0].frame.v.cat.categories) == 30


def test_a_few_whole_numbers_as_text_are_categories_with_a_warning():
    with pytest.warns(DataWarning, match=r"whole numbers as text.*C\(v\)"):
        assert read(["10", "20", "10"])[0].frame.v.cat.categories.tolist() == ["10", "20"]


@pytest.mark.parametrize("values", [["18-25", "26-40", "41+"], ["5 mg", "10 mg", "placebo"]])
def test_labels_with_digits_are_categories(values):
    assert read(values)[0].frame.v.tolist() == values


@pytest.mark.parametrize(
    "twin", ["Zoé", "zoé ", "\u00a0zoé", "zoe\u0301", "zoé\u200b", "\x1b[1mzoé"]
)
@pytest.mark.parametrize("role", ["label", "covariate"])
def test_labels_that_differ_only_in_case_or_spaces_are_named(twin, role):
    values = pd.Series(["zoé", twin, "b"])
    with pytest.raises(DataError, match=r"'v' holds both.*case or spaces"):
        read(values, role)
    with pytest.warns(DataWarning, match="count as different"):
        assert read(values.astype("category"), role)[0].frame.v.nunique() == 3


def test_a_placeholder_among_labels_is_pointed_out():
    with pytest.warns(DataWarning, match="'v' holds 'n/a'"):
        read(["p", "n/a", "q"])


@pytest.mark.parametrize("odd", ["03/04/2024", "3.4.24", "03-Apr-24", "2024-13-01", "unknown"])
@pytest.mark.parametrize("role", ["time", "covariate"])
def test_a_date_not_written_year_month_day_is_refused(odd, role):
    with pytest.raises(DataError, match=f"'v' holds dates, but '{odd}'"):
        read(["2024-01-05", odd, "2024-02-01"], role)


def test_times_with_and_without_a_zone_are_refused():
    with pytest.raises(DataError, match="with a time zone"):
        read(["2024-01-05 10:00", "2024-01-05 11:00+02:00"], "time")


def test_ordered_categories_compare_in_new_data_too(table):
    table["arm"] = pd.Categorical(table.arm, ["r", "p", "q"], ordered=True)
    fit = bl.GLM("y ~ I(arm > 'r')", table).fit()
    means = table.y.groupby(table.arm != "r").mean()
    assert_allclose(fit.predict(pd.DataFrame({"arm": ["r", "q"]})), means)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("y;x\n1;2\n", "sep=';'"),
        ("y;x\n1,5;2,5\n", "sep=';'"),
        ("y\tx\n1\t2\n", r"sep='\\t'"),
        ("My trial,,\ny,x,z\n1,2,3\n", "title row"),
        ("Details,,,Values,\ny,x,z,u,v\n1,2,3,4,5\n", "title row"),
        (",,\ny,x,z\n1,2,3\n", "title row"),
    ],
)
def test_a_misread_file_is_recognised(text, hint):
    with pytest.raises(DataError, match=hint):
        bl.GLM("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: "data.csv", "pandas or polars frame"),
        (lambda d: d.head(0), "no rows"),
        (lambda d: d.assign(x=np.nan), "'x' has no values"),
        (lambda d: d.assign(x=np.inf), "'x' has the infinite value inf in row 0"),
        (lambda d: d.assign(x=[[1, 2]] * 60), "one number, label or date in each cell"),
        (lambda d: pd.concat([d, d.x], axis=1), "two columns named 'x'"),
    ],
)
def test_an_unusable_table_says_why(table, change, message):
    with pytest.raises(DataError, match=message):
        bl.GLM("y ~ x", change(table))
