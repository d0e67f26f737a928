"""A column keeps its meaning, whatever stores it and whatever else it is used for."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.design.containers import unpacked
from bayeslong.errors import DataError, DataWarning
from tests.input.examples import EXAMPLES, fitted

CUTOFF, WEEK = pd.Timestamp("2020-02-15"), np.timedelta64(7, "D")
VISITS = ["Screening", "Week 4", "Week 12", "End"]
TIMED = [name for name, example in EXAMPLES.items() if example.timed]


def assert_same(fit, expected):
    assert_allclose(fit.params, expected.params, rtol=1e-5, atol=1e-6)


def through_stata(data, labels=None, **reading):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **reading)


def as_arrow(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.fixture
def dated(data):
    who, day = data.index // 4, pd.Timedelta(days=1)
    return data.assign(
        birth=pd.Timestamp("1960-01-01") + 97 * who * day,
        visit=pd.Timestamp("2020-01-01") + (30 * data.t + who) * day,
        dosed=pd.Timestamp("2020-01-21") + 2 * who * day,
        wait=(data.index % 50) * day,
    )


def test_two_dates_give_an_age_in_every_model(example, dated, tmp_path):
    fit = example.fit(dated, "x + I((visit - birth) / 365.25)")
    ages = dated.assign(age=(dated.visit - dated.birth).dt.days / 365.25)
    expected = example.fit(ages, "x + age")
    assert_same(fit, expected)
    fit.save(tmp_path / "fit.bl")
    for result in (fit, bl.load(tmp_path / "fit.bl")):
        assert_allclose(result.predict(dated[80:]), expected.predict(ages[80:]), rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "by_pandas"),
    [
        ("I(visit > dosed)", lambda d: d.visit > d.dosed),
        ("I(visit == dosed)", lambda d: d.visit == d.dosed),
        ("I(visit >= dosed + wait)", lambda d: d.visit >= d.dosed + d.wait),
        ("np.maximum(visit - dosed, 0)", lambda d: (d.visit - d.dosed).dt.days.clip(0)),
        ("I(visit - birth.min())", lambda d: (d.visit - d.birth.min()).dt.days),
        ("I((visit - birth).dt.days)", lambda d: (d.visit - d.birth).dt.days),
        ("I((visit - dosed) / WEEK)", lambda d: (d.visit - d.dosed) / WEEK),
        ("I((visit - dosed) / np.timedelta64(7, 'D'))", lambda d: (d.visit - d.dosed) / WEEK),
        ("I(visit.dt.month)", lambda d: d.visit.dt.month),
        ("I(visit.dt.year - birth.dt.year)", lambda d: d.visit.dt.year - d.birth.dt.year),
        ("I(wait.dt.total_seconds())", lambda d: d.wait.dt.total_seconds()),
        ("I(visit >= '2020-02-15')", lambda d: d.visit >= CUTOFF),
        ("I(visit - as.Date('2020-02-15'))", lambda d: (d.visit - CUTOFF).dt.days),
        ("I(CUTOFF < visit)", lambda d: d.visit > CUTOFF),
        ("I(CUTOFF - visit)", lambda d: (CUTOFF - d.visit).dt.days),
        ("I(np.maximum(visit, CUTOFF) - CUTOFF)", lambda d: (d.visit - CUTOFF).dt.days.clip(0)),
        ("visit.between('2020-02-01', '2020-02-29')", lambda d: d.visit.dt.month == 2),
        ("visit.isin(['2020-02-15'])", lambda d: d.visit == CUTOFF),
        ("I(wait > '10 days')", lambda d: d.wait.dt.days > 10),
        ("I(visit / 7)", lambda d: (d.visit - d.visit.min()).dt.days / 7),
    ],
)
def test_dates_in_a_formula_give_what_pandas_gives(dated, term, by_pandas, tmp_path):
    fit = bl.GLM(f"y ~ {term}", dated).fit()
    expected = bl.GLM("y ~ v", dated.assign(v=by_pandas(dated).astype(float))).fit()
    assert_same(fit, expected)
    fit.save(tmp_path / "fit.bl")
    assert_allclose(bl.load(tmp_path / "fit.bl").predict(dated[50:53]), expected.predict()[50:53])


def test_dates_on_different_clocks_differ_by_the_time_elapsed(data):
    start = pd.Timestamp("2024-03-20 09:00") + pd.to_timedelta(data.index // 4, "D")
    start = pd.Series(start).dt.tz_localize("Europe/Paris")
    hours = 1 + data.index % 48
    stop = (start + pd.to_timedelta(hours, "h")).dt.tz_convert("Asia/Tokyo")
    data = data.assign(start=start, stop=stop, days=hours / 24)
    for term in ("log({})", "I({} >= 1)"):
        fits = [bl.GLM(f"y ~ {term.format(x)}", data).fit() for x in ("stop - start", "days")]
        assert_same(*fits)


def test_text_beside_a_date_must_be_one(dated):
    with pytest.raises(DataError, match=r"'15/02/2020'.*'2024-03-01'"):
        bl.GLM("y ~ I(visit == '15/02/2020')", dated)


@pytest.mark.parametrize("name", ["GLM", "GLMM", "GEE", "JointModel", "ALR", "SingleIndexModel"])
def test_a_spline_of_dates_is_evaluated_at_dates(name, dated):
    fit = EXAMPLES[name].fit(dated, "s(visit, knots=1, penalty=0)")
    expected = fit.spline("s(visit)", [7.0, 45.0]).to_numpy()
    texts = ["2020-01-08", "2020-02-15"]
    for at in (texts, pd.to_datetime(texts), np.array(texts, "datetime64[D]")):
        assert_allclose(fit.spline("s(visit)", at), expected)
    assert_allclose(fit.spline("s(visit)", CUTOFF), expected[1:])


def test_a_spline_takes_only_values_of_its_own_kind(dated):
    fit = bl.GLM("y ~ s(wait) + s(x) + s(I((visit - birth) / 365.25))", dated).fit()
    spans = pd.to_timedelta([7, 14], "D")
    assert_allclose(fit.spline("s(wait)", spans), fit.spline("s(wait)", [7, 14]))
    for label in ("s(x)", "s(I((visit - birth) / 365.25))"):
        with pytest.raises(DataError, match="numbers"):
            fit.spline(label, spans)


def test_simulated_tables_keep_dates_and_factors(dated):
    dated["t"] = pd.Categorical.from_codes(dated.t, VISITS, ordered=True)
    fit = bl.GEE("y ~ t + I(visit - birth)", dated, subject="id", time="t").fit()
    again = fit.model.schema.as_given(fit.model.table.frame)
    for name in ("t", "visit", "birth"):
        assert again[name].tolist() == dated[name].tolist()


FACTORS = {
    "numbers": lambda t: t.astype("category"),
    "digits": lambda t: t.astype(str).astype("category"),
    "ordered labels": lambda t: pd.Categorical.from_codes(t, VISITS, ordered=True),
    "labels in a declared order": lambda t: pd.Categorical.from_codes(t, VISITS),
    "numbered labels": lambda t: ("V" + t.astype(str)).astype("category"),
    "dates": lambda t: (CUTOFF + pd.to_timedelta(t, "D")).astype("category"),
}


@pytest.mark.parametrize("form", FACTORS)
@pytest.mark.parametrize("name", TIMED)
def test_a_factor_serves_as_time_and_stays_a_factor(name, form, data, tmp_path):
    example, declared = EXAMPLES[name], data.assign(t=FACTORS[form](data.t))
    assert_same(example.fit(declared), fitted(name))
    options = {"lags": 0, "first_visit": False} if name == "ALR" else {}
    fit, expected = example.fit(declared, "x:t", **options), example.fit(data, "x:C(t)", **options)
    assert_same(fit, expected)
    fit.save(tmp_path / "fit.bl")
    rows = data.t < 3 if name == "ALR" else data.t == 2
    new = declared[rows].astype({"t": object})
    assert_allclose(bl.load(tmp_path / "fit.bl").predict(new), expected.predict(data[rows]), 1e-5)


def test_labelled_visits_in_a_joint_model(data):
    declared, options = (
        data.assign(t=FACTORS["ordered labels"](data.t)),
        EXAMPLES["JointModel"].options,
    )
    fit = bl.JointModel("y ~ t", declared, **options).fit()
    expected = bl.JointModel("y ~ C(t)", data, **options).fit()
    assert "t[T.Week 4]" in fit.params
    assert "count 0, 1, 2, ...: 'Screening', 'Week 4'" in repr(fit.summary())
    last = data.t == 3
    assert_allclose(
        fit.forecast(declared[last], history=declared[~last]),
        expected.forecast(data[last], history=data[~last]),
    )
    assert_allclose(fit.curve("mean")["estimate"], expected.predict(data[:4]))
    assert_allclose(fit.curve("mean", ["Week 12"])["estimate"], expected.predict(data[2:3]))


def test_a_visit_that_nobody_made_still_counts_as_a_step(data):
    data = data[data.t != 2]
    declared = data.assign(t=FACTORS["ordered labels"](data.t))
    assert_same(EXAMPLES["GEE"].fit(declared), EXAMPLES["GEE"].fit(data))


@pytest.mark.parametrize(
    "visits",
    [
        lambda t: pd.Series(np.array(VISITS)[t]),
        lambda t: pd.Series(np.array(VISITS)[t], dtype="category"),
        lambda t: pd.Categorical("Week " + (4 * t).astype(str), ordered=True),
    ],
)
def test_visits_in_alphabetical_order_are_refused(data, visits):
    with pytest.raises(DataError, match=r"'t'.*ordered=True"):
        EXAMPLES["GEE"].model(data.assign(t=visits(data.t)))


def test_a_factor_that_is_also_a_weight_or_splits_a_spline_stays_a_factor(data):
    data = data.assign(k=data.t + 1)
    declared = data.astype({"k": "category", "t": "category"})
    assert_same(
        bl.GLM("y ~ k", declared, weights="k").fit(), bl.GLM("y ~ C(k)", data, weights="k").fit()
    )
    term, example = "s(x, by={}, knots=0, penalty=0)", EXAMPLES["GEE"]
    assert_same(example.fit(declared, term.format("t")), example.fit(data, term.format("C(t)")))


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    "store",
    [
        as_arrow,
        lambda d: pl.from_pandas(d.astype({"dose": str})).cast(
            {"dose": pl.Enum(d.dose.cat.categories.tolist())}
        ),
        lambda d: d.assign(dose=d.dose.cat.rename_categories(str.encode)),
        through_stata,
    ],
)
def test_declared_levels_keep_their_order_in_any_container(table, store, ordered):
    table["dose"] = pd.Categorical.from_codes((table.k + 1) % 3, ["low", "mid", "high"], ordered)
    fit = bl.GLM("y ~ dose", store(table)).fit()
    means = table.y.groupby(table.dose, observed=True).mean()
    assert list(fit.params.index[:3]) == ["Intercept", "dose[T.mid]", "dose[T.high]"]
    assert_allclose(fit.params[:3], [means["low"], *(means[1:] - means["low"])])


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.astype({"dose": "float32"}),
        lambda d: d.astype({"dose": "Float32"}),
        lambda d: d.astype({"dose": "float16"}),
        lambda d: as_arrow(d.astype({"dose": "float32"})),
        lambda d: pl.from_pandas(d).cast({"dose": pl.Float32}),
    ],
)
def test_short_floats_are_the_decimals_that_were_typed(table, store):
    table["dose"] = np.array([0.1, 0.2, 0.3, 0.7])[table.k]
    for terms in ("I(dose <= 0.2) + I(dose == 0.7)", "C(dose)"):
        fit, expected = (bl.GLM(f"y ~ {terms}", x).fit() for x in (store(table), table))
        assert fit.params.equals(expected.params)
        assert_allclose(fit.predict(table), expected.predict(store(table)))


def test_any_float32_of_six_digits_is_recovered_and_no_other_is_changed():
    rng = np.random.default_rng(0)
    pairs = zip(rng.integers(-999_999, 999_999, 5000), rng.integers(-15, 12, 5000), strict=True)
    typed = pd.Series([float(f"{digits}e{power}") for digits, power in pairs])
    assert unpacked(typed.astype("float32")).equals(typed)
    stored = pd.Series([*rng.normal(size=5000), 0, np.nan, np.inf, 2**24 - 1, 1e-44], dtype="f4")
    assert unpacked(stored).astype("float32").equals(stored)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_bytes_are_text_and_blank_ones_are_missing(example, data, encoding):
    data["arm"] = data.arm.map({"p": "placébo", "q": "vérum"}).mask(data.index == 3, "")
    raw = data.assign(**{k: [f"{x:12}".encode(encoding) for x in data[k]] for k in ("arm", "id")})
    fit, expected = example.fit(raw), example.fit(data)
    assert fit.params.equals(expected.params)
    assert_allclose(fit.predict(data), expected.predict(raw))


def test_a_transport_files_zero_is_zero(data):
    raw = data.assign(**{k: data[k].astype(float).replace(0, 16.0**-65) for k in ("count", "t")})
    with pytest.raises(DataError, match=r"log\(count\) is not finite.*count is 0"):
        bl.GLM("y ~ log(count)", raw)
    assert_same(*(bl.GLM("y ~ I(t == 0) + C(count > 0)", x).fit() for x in (raw, data)))


def test_statas_missing_values_are_missing(table):
    table = table.assign(x=table.x.mask(table.index < 3), k=table.k.mask(table.index == 9))
    read = through_stata(table, convert_missing=True)
    assert_same(*(bl.GLM("y ~ x + C(k)", x).fit() for x in (read, table)))


@pytest.mark.parametrize("store", [lambda d: d, as_arrow, pl.from_pandas])
def test_clock_times_are_days_since_midnight(data, store):
    minutes = 480 + 90 * data.t + data.index // 4
    data = data.assign(day=minutes / 1440, clock=[dt.time(*divmod(x, 60)) for x in minutes])
    fit = bl.GLM("y ~ clock + I(clock >= '12:00')", store(data)).fit()
    expected = bl.GLM("y ~ day + I(day >= 0.5)", data).fit()
    assert_same(fit, expected)
    assert "clock times, counted in days since midnight" in repr(fit.summary())
    assert_allclose(fit.predict({"clock": ["08:00"]}), expected.predict()[:1])


def test_clock_times_as_text_serve_as_time(data):
    clock = np.array(["8:00", "9:30", "11:00", "12:30"])[data.t]
    assert_same(EXAMPLES["GEE"].fit(data.assign(t=clock)), fitted("GEE"))


def test_numbers_with_one_stata_label_are_named(table):
    for ages in (20 + table.index % 25, table.k):
        read = through_stata(
            table.assign(age=ages.where(table.index > 1, 99)), {"age": {99: "Refused"}}
        )
        with pytest.warns(DataWarning, match=r"'age' holds numbers beside the label 'Refused'"):
            bl.GLM("y ~ age", read)
        bl.GLM("y ~ C(age)", read)
    scale = through_stata(table, {"k": {0: "Poor", 3: "Good"}})
    assert_same(bl.GLM("y ~ k", scale).fit(), bl.GLM("y ~ C(k)", table).fit())


BINARY = ["GLM", "GLMM", "GEE", "ALR"]


def binary_fit(name, data):
    options = {} if name == "ALR" else {"family": "binomial"}
    terms = "x" if name == "GLMM" else "x + arm"  # beside the arm, its variance is zero
    return EXAMPLES[name].fit(data, terms, response="event", **options)


@pytest.mark.parametrize(
    "store",
    [
        lambda d: through_stata(d.assign(event=2 - d.event), {"event": {1: "Yes", 2: "No"}}),
        lambda d: pl.from_pandas(d).with_columns(
            event=pl.Series(np.where(d.event, "yes", "no"), dtype=pl.Enum(["yes", "no"]))
        ),
        lambda d: as_arrow(
            d.assign(event=pd.Categorical.from_codes(1 - d.event, ["Y", "N"], True))
        ),
        lambda d: d.assign(event=[b"Case" if x else b"Control" for x in d.event]),
    ],
)
@pytest.mark.parametrize("name", BINARY)
def test_the_event_is_the_same_in_any_container(name, store, data):
    assert_same(binary_fit(name, store(data)), binary_fit(name, data))


@pytest.mark.parametrize(
    ("levels", "event"),
    [
        (["1. Yes", "2. No"], "1. Yes"),
        (["Yes (1)", "No (2)"], "Yes (1)"),
        (["TRUE", "FALSE"], "TRUE"),
        ([True, False], True),
        ([1.0, 0.0], 1.0),
        (["pos", "neg"], "pos"),
        (["alive", "dead"], "dead"),
        (["t", "u"], "u"),
    ],
)
@pytest.mark.parametrize("ordered", [True, False])
def test_the_event_is_yes_or_the_like_or_else_the_second_level(table, levels, event, ordered):
    table["sick"] = pd.Categorical.from_codes(1 * (table.k == 0), levels, ordered)
    fit = bl.GLM("sick ~ 1", table, family="binomial").fit()
    assert_allclose(fit.predict(), np.mean(table.sick == event))


@pytest.mark.parametrize("levels", [["Infected", "Not infected"], ["ill", "healthy"], ["1", "2"]])
@pytest.mark.parametrize("name", BINARY)
def test_a_second_level_that_may_not_be_the_event_is_named(name, levels, data):
    with pytest.warns(DataWarning, match=f"event = '{levels[1]}'.*second level"):
        fit = binary_fit(name, data.assign(event=pd.Categorical.from_codes(data.event, levels)))
    assert_same(fit, binary_fit(name, data))
