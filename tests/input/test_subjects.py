"""A subject keeps its identity, within a column and between fitting and prediction."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataError, DataWarning
from tests.input.examples import EXAMPLES, fitted

GROUPED = [name for name, example in EXAMPLES.items() if example.grouped]
SPELLINGS = {
    "integers": lambda k: k,
    "floats": lambda k: k.astype("float32"),
    "text": lambda k: k.astype(str),
    "floats as text": lambda k: k.astype(float).astype(str),
    "zeros": lambda k: k.map("{:03}".format),
    "spaces": lambda k: k.map("{:<4}".format),
    "bytes": lambda k: k.astype(str).map(str.encode),
    "categories": lambda k: k.map("{:04}".format).astype("category"),
}


@pytest.fixture
def numbered(data):
    return data.assign(id=data.index // 4 + 1)


@pytest.mark.parametrize("stored", SPELLINGS)
def test_a_fitted_subject_is_found_however_it_is_spelt(numbered, stored, tmp_path):
    table = numbered.assign(id=SPELLINGS[stored](numbered.id))
    EXAMPLES["GLMM"].fit(table).save(tmp_path / "fit.bl")
    fit, as_factor = bl.load(tmp_path / "fit.bl"), bl.GLM("y ~ C(id)", table).fit()
    new = numbered[24:28]
    for spell in SPELLINGS.values():
        respelt = new.assign(id=spell(new.id))
        assert_allclose(fit.predict(respelt), fitted("GLMM").predict()[24:28], rtol=1e-5)
        assert_allclose(as_factor.predict(respelt), new.y.mean())


def test_a_forecast_finds_the_history_of_a_subject_spelt_otherwise(numbered):
    padded = numbered.assign(id=SPELLINGS["zeros"](numbered.id))
    fit = EXAMPLES["JointModel"].fit(padded[:120])
    for rows in (slice(24, 28), slice(140, 144)):  # a fitted subject, and a new one
        history, new = padded[rows][:3], padded[rows][3:]
        assert_allclose(
            fit.forecast(numbered[rows][3:], history=history), fit.forecast(new, history=history)
        )
    assert fit.covariance(7).equals(fit.covariance("007"))


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_timestamp_names_its_group_whatever_rows_stand_beside_it(numbered, zone):
    start = pd.Timestamp("2024-01-01", tz=zone)
    for ids in (
        pd.to_timedelta(12 * numbered.id, "h"),
        start + pd.to_timedelta(12 * numbered.id, "h"),
    ):
        table = numbered.assign(id=ids)
        for fit in (EXAMPLES["GLMM"].fit(table), bl.GLM("y ~ C(id)", table).fit()):
            assert_allclose(fit.predict(table[4:8]), fit.predict()[4:8])
    if zone:
        assert_allclose(fit.predict(table.assign(id=ids.dt.tz_convert("UTC"))), fit.predict())


@pytest.mark.parametrize("new", ["PATIENT0007", "patient7", "patient_0007", "patient0007."])
def test_a_new_subject_that_resembles_a_fitted_one_is_named(data, new):
    with pytest.warns(DataWarning, match=f"'id' holds '{new}', which resembles 'patient0007'"):
        predicted = fitted("GLMM").predict(data[28:29].assign(id=new))
    assert_allclose(predicted, fitted("GLMM").predict(data[28:29].assign(id="stranger")))


@pytest.mark.parametrize("name", GROUPED)
def test_numbers_and_text_in_one_column_are_the_same_subjects(name, numbered):
    early = numbered.t < 2
    parts = [numbered[early].astype({"id": float}), numbered[~early].astype({"id": str})]
    stacked = pd.concat(parts)
    for table in (stacked, stacked.astype({"id": "category"})):
        assert_allclose(EXAMPLES[name].fit(table).params, fitted(name).params, 1e-4, 1e-6)


@pytest.mark.parametrize("twin", ["007", "7.0", "'7"])
def test_one_subject_spelt_in_two_ways_is_named(numbered, twin):
    ids = numbered.id.astype(str).mask(numbered.index == 24, twin)
    with pytest.warns(DataWarning, match=f"'id' holds both '7' and .{twin}.,"):
        EXAMPLES["GLMM"].model(numbered.assign(id=ids))


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.assign(id=(20_240_000 + d.id).astype("float32")),
        lambda d: d.assign(id=(20_240_000 + d.id).astype("float32").astype("Float32")),
        lambda d: d.assign(id=(20_240_000 + d.id).astype("float32").astype("category")),
        lambda d: d.assign(id=(4000 + d.id).astype("float16")),
        lambda d: d.assign(id=(2.0**60 + d.id).astype(object)),
        lambda d: pl.from_pandas(d.assign(id=20_240_000 + d.id)).cast({"id": pl.Float32}),
        lambda d: d.assign(id=(123_456_000_000 + 300_000 * d.id).map("{:.5E}".format)),
        lambda d: d.assign(
            id=(123_456_000_000 + 300_000 * d.id).map("{:.5E}".format).astype(float)
        ),
    ],
)
@pytest.mark.parametrize("name", GROUPED)
def test_ids_that_their_storage_may_have_merged_are_refused(name, numbered, store):
    with pytest.raises(DataError, match=r"'id'.*may have merged"):
        EXAMPLES[name].model(store(numbered))


@pytest.mark.parametrize(
    "ids",
    [
        lambda k: (20_240_000 + k).astype("float32").astype(int),
        lambda k: (1_234_567_890_123_456 + 7 * k) // 10 * 10,
    ],
)
def test_ids_that_seem_to_have_been_rounded_earlier_are_named(numbered, ids):
    with pytest.warns(DataWarning, match=r"'id'.*may have merged"):
        EXAMPLES["GLMM"].model(numbered.assign(id=ids(numbered.id)))


@pytest.mark.parametrize(
    "ids",
    [
        lambda k: 20_240_000.0 + k,
        lambda k: 20_240_000 + 10 * k,
        lambda k: 123_456_789_000.0 + k,
        lambda k: (1000 + k).astype("float32"),
        lambda k: (k * 1e11).astype("float32"),
    ],
)
def test_long_ids_that_are_whole_pass(numbered, ids):
    fit = EXAMPLES["GLMM"].fit(numbered.assign(id=ids(numbered.id)))
    assert len(fit.random_effects()) == 40


def test_ids_written_once_for_each_block_are_named(data):
    with pytest.warns(DataWarning, match=r"'id' gives each label once.*ffill"):
        EXAMPLES["GLMM"].model(data.assign(id=np.where(data.t == 0, data.id, None)))
