"""Every model gives the same fit however its table is stored, ordered, labelled and scaled."""

import html
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from numpy.testing import assert_allclose

from bayeslong.errors import BayeslongWarning, DataError
from tests.input.examples import EXAMPLES, fitted, panel

START = pd.Timestamp("2024-03-29")


def assert_same(fit, expected):
    assert fit.converged
    assert fit.nobs == expected.nobs
    assert_allclose(fit.params, expected.params, rtol=1e-5, atol=1e-6)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4, atol=1e-6)


def dates(data):
    return START + pd.to_timedelta(data.t, unit="D")


def with_blank_rows(data):
    lines = data.to_csv(index=False).splitlines()
    blank = "," * (data.shape[1] - 1)
    return pd.read_csv(io.StringIO("\n".join([*lines[:9], blank, *lines[9:], blank])))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": pl.from_pandas,
    "polars dates": lambda d: pl.from_pandas(d.assign(t=dates(d))).cast({"t": pl.Date}).lazy(),
    "float ids, dates": lambda d: d.assign(id=d.id.str[-2:].astype(float) / 4, t=dates(d)),
    "category ids, durations": lambda d: d.assign(
        id=pd.Categorical(d.id, ["unused", *d.id.unique()[::-1]]),
        arm=pd.Categorical(d.arm, ["o", "p", "q"]),
        t=dates(d) - START,
    ),
    "ISO dates": lambda d: d.assign(t=dates(d).dt.strftime("%Y-%m-%d")),
    "index levels": lambda d: d.set_index(["id", "t"]),
    "repeated index": lambda d: d.set_axis(d.index // 2),
    "blank rows": with_blank_rows,
}


@pytest.mark.parametrize("form", FORMS)
def test_storage_changes_nothing(example, data, form):
    stored, expected = FORMS[form](data), fitted(example.name)
    fit = example.fit(stored)
    assert_same(fit, expected)
    assert list(fit.params.index) == list(expected.params.index)
    assert_allclose(fit.predict(), expected.predict(), rtol=1e-5)
    assert_allclose(fit.predict(stored).dropna(), expected.predict(data).dropna(), rtol=1e-5)


def test_names_may_hold_spaces_dots_and_accents(example, data):
    names = {"id": "n° patient", "t": "visit.day", "x": "dose (µg)", "arm": "bras-traité"}
    names |= {"z": "pre-op", "w": "wt.kg", example.response: "größe / m"}
    renamed = data.rename(columns=names)
    fit = example.fit(renamed, "`dose (µg)` + `bras-traité`", names=names)
    assert_same(fit, fitted(example.name))
    assert any("dose (µg)" in name for name in fit.params.index)
    assert "_q" not in repr(fit.summary()) + repr(fit.model)
    assert_allclose(fit.predict(renamed), fitted(example.name).predict(data), rtol=1e-5)


@pytest.mark.parametrize("name", EXAMPLES)
@settings(max_examples=3)
@given(seed=st.integers(0, 2**32 - 1))
def test_row_order_and_subject_labels_change_nothing(name, seed):
    rng, data, expected = np.random.default_rng(seed), panel(), fitted(name)
    labels = dict(zip(data.id.unique(), rng.permutation(1000), strict=False))
    shuffled = data.assign(id=data.id.map(labels)).iloc[rng.permutation(len(data))]
    fit = EXAMPLES[name].fit(shuffled)
    assert_same(fit, expected)
    for method in ("predict", "residuals"):
        actual, wanted = getattr(fit, method)(), getattr(expected, method)()
        assert list(actual.index) == [row for row in shuffled.index if row in wanted.index]
        assert_allclose(actual, wanted.loc[actual.index], rtol=1e-4, atol=1e-5)
    assert_allclose(fit.predict(shuffled), expected.predict(data).loc[shuffled.index], rtol=1e-4)


@pytest.mark.parametrize("name", EXAMPLES)
@settings(max_examples=4)
@given(scale=st.sampled_from([9e6, -1e-6, 3e4, 0.5]), shift=st.sampled_from([2019, -1e4, 0]))
def test_an_affine_change_of_a_covariate_only_rescales_its_coefficient(name, scale, shift):
    data, expected = panel(), fitted(name)
    fit = EXAMPLES[name].fit(data.assign(x=(data.x + shift) * scale))
    assert fit.converged
    assert_allclose(fit.params["x"] * scale, expected.params["x"], rtol=1e-4)
    assert_allclose(fit.bse["x"] * abs(scale), expected.bse["x"], rtol=1e-4)
    assert_allclose(fit.predict(), expected.predict(), rtol=1e-4)
    if hasattr(expected, "llf"):
        # A restricted likelihood integrates the coefficient out, so it has its units, as in lme4.
        units = np.log(abs(scale)) if getattr(fit, "method", "") == "reml" else 0.0
        assert fit.llf + units == pytest.approx(expected.llf, abs=1e-5)


@pytest.mark.parametrize("name", ["GLM", "GLMM"])
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32 - 1), family=st.sampled_from(["poisson", "gaussian"]))
def test_weights_are_repeated_rows(name, seed, family):
    data = panel().assign(times=np.random.default_rng(seed).integers(0, 4, 160))
    weighted = EXAMPLES[name].fit(data, weights="times", family=family)
    repeated = EXAMPLES[name].fit(data.loc[data.index.repeat(data.times)], family=family)
    assert_allclose(weighted.params, repeated.params, rtol=1e-5, atol=1e-6)
    assert_allclose(weighted.bse, repeated.bse, rtol=1e-4)
    assert weighted.llf == pytest.approx(repeated.llf)


def test_one_mask_drops_rows_by_position_and_the_summary_counts_them(example, data):
    columns = ["x", "arm", example.response, *["id"] * example.grouped, *["t"] * example.timed]
    rows = [4 * k + 3 for k in range(len(columns))]  # last visits, which leave no gap
    holed = data.convert_dtypes().assign(unused=np.nan)
    for row, column in zip(rows, columns, strict=True):
        holed.loc[row, column] = pd.NA
    holed.index = holed.index // 2
    before = holed.copy()
    fit = example.fit(holed)
    assert_same(fit, example.fit(data.drop(rows)))
    assert f"Dropped {len(rows)} rows with a missing value" in repr(fit.summary())
    predicted = fit.predict(holed)
    assert predicted.index.equals(holed.index)
    assert predicted.iloc[rows[:2]].isna().all()
    pd.testing.assert_frame_equal(holed, before)
    with pytest.raises(DataError, match=r"has 1 missing value.*missing='drop'"):
        example.model(holed, missing="raise")


def test_changing_the_table_afterwards_changes_nothing(example, data):
    model = example.model(data)
    data.loc[:, ["x", "z", "y", "bent", "count", "event", "t"]] = 0
    assert_same(model.fit(), fitted(example.name))


@pytest.mark.filterwarnings("ignore:.*counts as a category")
def test_ambiguous_columns_are_named(example, data):
    faults = [("x", data.x.astype(str).str.replace(".", ","))]
    faults += [("arm", data.arm.where(data.index > 0, "P "))]
    faults += [("id", data.id.where(data.index > 0, data.id.str.upper()))] * example.grouped
    faults += [("t", dates(data).dt.strftime("%d/%m/%Y"))] * example.timed
    faults += [(example.response, data[example.response].astype(object).where(data.t > 0, "."))]
    for column, values in faults:
        with pytest.raises(DataError, match=f"'{column}'"):
            example.model(data.assign(**{column: values}))


def test_users_text_stays_text(example, data):
    odd = r"<b>$\a_{$ "
    names = {name: f"{odd}{name}" for name in ("id", "t", "x", "z", "w", "arm", example.response)}
    data = data.assign(arm="_" + odd + data.arm, id=odd + data.id).rename(columns=names)
    terms = f"`{odd}x` + `{odd}arm`"
    fit = example.fit(data, terms, names=names)
    page = fit.summary()._repr_html_()
    assert "<b>" not in page
    assert html.escape(odd + "x") in page
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)
        drawn = fit.plot()
    figure = np.ravel(drawn)[0].figure
    shown = [text for text in figure.findobj(Text) if "<b>" in text.get_text()]
    for text in shown:  # raises if matplotlib takes the dollars for mathematics
        text.get_window_extent(figure.canvas.get_renderer())
