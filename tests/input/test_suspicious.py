"""Values that were probably not meant are named, and ordinary ones pass without a word."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.design.frames import Source
from bayeslong.design.schema import read_table
from bayeslong.errors import ConvergenceWarning, DataError, DataWarning
from tests.input.examples import EXAMPLES, fitted

AGES = list(range(20, 81))
FILES = [
    *sorted((Path(bl.__file__).parent / "datasets" / "data").glob("*.csv")),
    *sorted((Path(__file__).parents[1] / "data").glob("*.csv")),
]


def read(values, role="covariate"):
    return read_table(Source({"v": values}), {"v": role}, "drop")[0].frame.v


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_published_data_are_read_whole_and_without_a_warning(file):
    data = pd.read_csv(file)
    for name in data:
        for role in ("covariate", "label"):
            assert len(read(data[name], role)) == data[name].count()


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AGES, -99], "-99"),
        ([*range(0, 900, 7), -99], "-99"),
        ([-1.5, 0.2, 2.5, -999.0], "-999"),
        ([*AGES, 999], "999"),
        ([*AGES, 99, 99, 99], "99"),
        ([*AGES, -9, -9, -9], "-9"),
        ([*AGES, -1, -1, -1], "-1"),
        ([1, 2, 3, 4, 5, 98, 99], "98, 99"),
        ([*AGES, -99, -88, -77], "-99, -88, -77"),
        ([1, 2, 1, 2, 9, 9], "9"),
        ([*AGES, 99, 9999], "9999"),
        (np.array([36.5, 37.2, 38.1, 999.9], "float32"), "999.9"),
    ],
)
def test_a_code_for_missing_values_is_named(values, codes):
    with pytest.warns(DataWarning, match=f"'v' is {codes} in"):
        assert len(read(values)) == len(values)


@pytest.mark.parametrize(
    "values",
    [
        [*range(18, 100), 99, 99],
        [*range(-99, 60)],
        [-1, 0, 1] * 9,
        [-7, 0, 7, 14, 28] * 9,
        [0, 1, 3, 9] * 9,
        [*range(10)] * 9,
        [0, 99] * 9,
        [0, 1, 2, 5, 11, 30, 99],
    ],
)
def test_the_same_numbers_among_their_like_pass(values):
    assert read(values).tolist() == values


def test_a_negative_code_is_named_even_as_a_level(table):
    with pytest.warns(DataWarning, match="'k' is -99 in 6 rows"):
        bl.GLM("y ~ C(k)", table.assign(k=table.k.mask(table.index % 10 == 0, -99)))


def test_a_code_is_named_in_every_model_and_in_new_data(example, data):
    coded = data.assign(x=data.x.mask(data.index % 20 == 1, -99))
    with pytest.warns(DataWarning, match="'x' is -99 in 8 rows"):
        example.model(coded)
    with pytest.warns(DataWarning, match="'x' is -99 in 8 rows"):
        fitted(example.name).predict(coded)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["2024-01-05", "2024-02-01", "1900-01-01"], "1900-01-01 in 1 row"),
        ([20240105, 20240131, 20240201], "20240105, which look like dates"),
        ([f"{100 + k}/80" for k in range(30)] * 3, "factor of 30 levels"),
        ([f"08:{k:02}" for k in range(30)] * 3, "factor of 30 levels"),
        (pd.Categorical(np.arange(30) / 4), "fractions stored as categories"),
        (pd.Categorical([*map(str, AGES), "."]), "numbers beside the label '.'"),
        (["p", "q", "-99"], "'-99', which counts as a category"),
        (["p", "q", "#VALUE!"], "'#VALUE!', which counts as a category"),
    ],
)
def test_a_column_that_is_not_what_it_seems_is_named(values, message):
    with pytest.warns(DataWarning, match=f"'v'.*{message}"):
        read(values)


@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("active", "active."),
        ("active", '"active"'),
        ("placebo", "palcebo"),
        ("placebo", "placbo"),
        ("placebo", "\uff50lacebo"),
        ("Zürich", "Zurich"),
        ("non-smoker", "non smoker"),
        ("non-smoker", "nonsmoker"),
        ("10 mg", "10mg"),
        ("site 1", "site 01"),
    ],
)
def test_a_near_twin_is_named_with_a_remedy_that_works(common, rare):
    data = pd.DataFrame({"v": [common, "other"] * 20 + [rare]})
    with pytest.warns(DataWarning, match="nearly the same") as caught:
        read(data.v)
    remedy = str(caught[0].message).partition(" use ")[2].partition("; as it")[0]
    assert set(read(eval(remedy, {"data": data}))) == {common, "other"}


def test_initials_beside_their_words_are_named():
    with pytest.warns(DataWarning, match="'F' and 'Female'|'Female' and 'F'"):
        read(["Male", "Female", "M", "F"])


@pytest.mark.parametrize(
    "labels",
    [
        ["ER+", "ER-", "ER"],
        ["Day 1", "Day -1", "Day 11"],
        ["drugA", "drugB", "drug"],
        ["stage II", "stage III", "stage IV", "stage I"],
        ["male", "female"],
        ["A", "B", "AB", "BA", "A*"],
        ["1.5 mg", "15 mg", "1.05 mg"],
        ["treated", "untreated"],
    ],
)
def test_labels_that_differ_for_a_reason_pass(labels):
    assert set(read(labels[:1] * 30 + labels)) == set(labels)


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2+"],
        [0, 1, "2+"],
        ["K", *map(str, range(1, 13))],
        ["0", "1", "2", ">=3"],
        ["1", "2", "3 or more"],
        ["<5", "5-10", ">10"],
        ["<65", "≥65"],
        ["placebo", "0.5", "1"],
        ["1", "2", "3a", "3b", "4"],
    ],
)
def test_a_few_repeated_labels_are_a_factor(labels):
    assert read(labels * 3).tolist() == [str(label) for label in labels * 3]


@pytest.mark.parametrize("stray", [".", "<5", "n/a", "missing", "ND", "1,5", ".a", "#DIV/0!"])
def test_a_measure_of_few_values_with_a_stray_mark_is_refused(stray):
    with pytest.raises(DataError, match=f"numbers as text, such as '{stray}'"):
        read(["5", "6", "7", stray] * 9)


def test_one_word_among_repeated_numbers_is_refused():
    with pytest.raises(DataError, match="numbers as text, such as 'l'"):
        read(["1", "2", "3"] * 9 + ["l"])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d, rows: [*rows, f"Mean,{d.x.mean()},{d.y.mean()},1"], "total: 'id' is 'Mean'"),
        (lambda d, rows: [*rows, f",{d.x.sum():.2f},{d.y.sum():.2f},", ",,,"], "sum of the rows"),
        (lambda d, rows: [rows[0], *(f"{row}," for row in rows[1:])], "index_col=False"),
    ],
)
def test_a_spreadsheets_extra_cells_are_named(data, edit, message):
    data = data[["id", "x", "y", "t"]]
    text = "\n".join(edit(data, data.to_csv(index=False).splitlines()))
    with pytest.warns(DataWarning, match=message):
        bl.GLM("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y,x\n1,2\n2,5\ny,x\n3,4\n", "repeats its header"),
        ("y,x\nkg,cm\n1,2\n2,5\n3,4\n", "first row holds units"),
        ("id,x,y_0,y_6\n1,2,3,4\n", "'y_0', 'y_6' are visits.*wide_to_long"),
        ("id,x,week1,week2,week3\n1,2,3,4,5\n", "'week1'.* are visits.*wide_to_long"),
    ],
)
def test_a_table_of_the_wrong_shape_is_recognised(text, message):
    with pytest.raises(DataError, match=message):
        bl.GLM("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("name", ["JointModel", "GLMM", "ALR"])
def test_one_row_for_each_subject_gets_a_hint_at_reshaping(name, data):
    wide = data[data.t == 0].assign(y1=1.0, y2=2.0, y3=3.0)
    options = {"family": "gaussian", "response": "y"} if name == "GLMM" else {}
    with pytest.raises(DataError, match="wide_to_long"):
        EXAMPLES[name].fit(wide, **options)


def test_weights_that_sum_to_one_are_blamed(data):
    data["share"] = data.years / data.years.sum()
    with pytest.warns(DataWarning, match="'share' sum to 1.*Divide the weights by their mean"):
        model = bl.GLM("y ~ x", data, weights="share")
    with pytest.warns(ConvergenceWarning, match="weights"):
        model.fit()
    assert bl.GLM("y ~ x", data, weights="share / share.mean()").fit().converged
