"""Formulas as R writes them give R's numbers, which r_spellings.R wrote, and save and load."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataError, DataWarning, FormulaError

REFERENCE = json.loads(Path(__file__).with_name("r_spellings.json").read_text())
BEYOND_THE_KNOTS = REFERENCE.pop("beyond the knots")


@pytest.fixture(scope="module")
def seizures():
    data = bl.datasets.load("epilepsy")
    data["site"] = np.array(["north", "east", "west"])[data.subject % 3]
    return data.assign(**{"base.count": data.base + data.subject % 5})


@pytest.mark.filterwarnings("ignore:Left out as aliased")
@pytest.mark.parametrize("terms", REFERENCE)
def test_a_formula_gives_rs_coefficients_and_predictions(seizures, terms, tmp_path):
    fit = bl.GLM(f"y ~ {terms}", seizures).fit()
    assert_allclose(fit.params.iloc[:-1], REFERENCE[terms]["params"], rtol=1e-7, atol=1e-9)
    fit.save(tmp_path / "fit.bl", data=False)
    loaded = bl.load(tmp_path / "fit.bl")
    one_by_one = [loaded.predict(seizures.iloc[[row]]).item() for row in (1, 49, 98, 195)]
    assert_allclose(one_by_one, REFERENCE[terms]["predictions"], rtol=1e-8)


def test_a_natural_spline_goes_on_as_rs_does(seizures):
    fit = bl.GLM("y ~ ns(age, 4)", seizures).fit()
    assert_allclose(fit.predict(pd.DataFrame({"age": [5, 30, 60]})), BEYOND_THE_KNOTS)


def test_every_model_reads_rs_spellings_and_saves_them(example, data, tmp_path):
    fit = example.fit(data, "I(x^2) + relevel(as.factor(arm), ref = 'q') + I(t > 1 & years < 2)")
    columns = data.assign(a=data.x**2, b=data.arm == "p", c=(data.t > 1) & (data.years < 2))
    plain = example.fit(columns, "a + b + c")
    assert_allclose(fit.params, plain.params, rtol=1e-5, atol=1e-7)
    fit.save(tmp_path / "fit.bl")
    assert_allclose(bl.load(tmp_path / "fit.bl").predict(data), plain.predict(columns), rtol=1e-5)


def test_every_part_and_option_reads_rs_spellings(data):
    def fit(square, log_years, dummy):
        return bl.GLMM(
            f"{square.format('count')} ~ x + (1 | {dummy.format('id')})",
            data,
            dispersion=f"~ {square.format('x')} + {dummy.format('t')}",
            offset=log_years,
        ).fit()

    from_r = fit("I({}^2)", "log(years, 2)", "as.factor({})")
    assert_allclose(from_r.params, fit("I({}**2)", "log2(years)", "C({})").params, rtol=1e-5)


def test_cut_labels_its_intervals_as_r_does(seizures):
    fit = bl.GLM("y ~ 0 + cut(age, 3)", seizures).fit()
    labels = [name.partition("[")[2][:-1] for name in fit.params.index[:3]]
    assert labels == ["(18,26]", "(26,34]", "(34,42]"]
    with pytest.raises(DataError, match="age = 50 lies in no interval"):
        fit.predict({"age": 50})
    with pytest.raises(DataError, match=r"include\.lowest=TRUE"):
        bl.GLM("y ~ cut(age, c(18, 30, 42))", seizures)


def test_a_number_as_the_reference_is_a_position_and_says_so_if_it_is_a_level_too(table):
    with pytest.warns(DataWarning, match="ref=2 is a position.*level 1"):
        fit = bl.GLM("y ~ relevel(factor(k), ref = 2)", table).fit()
    assert fit.params.Intercept == pytest.approx(table.y[table.k == 1].mean())
    fit = bl.GLM("y ~ relevel(k, ref = 2)", table).fit()
    assert fit.params.Intercept == pytest.approx(table.y[table.k == 2].mean())


def test_a_column_or_a_variable_of_the_callers_comes_before_rs_name(table):
    pi, c, cut = 3, 2.5, 0.5  # noqa: F841

    def sd(values):
        return values**3

    terms = "I(pi * z) + I(x > c) + I(T * x) + sd(x) + I(z > cut) + cut(x, c(0, 2, 9))"
    fit = bl.GLM(f"y ~ {terms}", table.assign(T=table.k)).fit()
    x, z = table.x, table.z
    matrix = np.column_stack([np.ones(60), 3 * z, x > 2.5, table.k * x, x**3, z > 0.5, x > 2])
    assert_allclose(fit.params.iloc[:-1], np.linalg.lstsq(matrix, table.y, rcond=None)[0])


def test_dates_are_written_as_in_r(table):
    table["start"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.k, unit="D")
    table["stop"] = table.start + pd.to_timedelta(np.arange(60), unit="D")
    terms = "as.numeric(difftime(stop, start, units = 'weeks')) + I(stop > as.Date('2024-02-01'))"
    columns = table.assign(a=np.arange(60) / 7, b=table.stop > "2024-02-01")
    assert_allclose(
        bl.GLM(f"y ~ {terms}", table).fit().params, bl.GLM("y ~ a + b", columns).fit().params
    )


@pytest.mark.parametrize("basis", ["cr(x, df=5)", "cc(x, df=4)", "cs(x, df=4)"])
def test_a_basis_that_spans_the_intercept_may_stand_beside_it(table, basis):
    alone = bl.GLM(f"y ~ 0 + {basis} + z", table).fit()
    fit = bl.GLM(f"y ~ {basis} + z", table).fit()
    assert len(fit.params) == len(alone.params)
    assert not fit.notes
    new = pd.DataFrame({"x": [0.5, 2.2, 7.0], "z": 0.0})
    assert_allclose(fit.predict(new), alone.predict(new))


@pytest.mark.parametrize(
    ("theirs", "ours", "columns"),
    [
        ("bs='cr', k=10", "knots=6", 10),
        ("k=5", "knots=1", 5),
        ("k=3", "knots=0, degree=2", 3),
        ("bs='tp', k=6, fx=TRUE", "knots=2, penalty=0", 6),
        ("bs='ps', k=8, m=2", "knots=4, placement='equal'", 8),
        ("bs='cc', k=8", "knots=6, basis='cyclic'", 7),
        ("bs='cr'", "knots=10", 14),
    ],
)
def test_mgcvs_options_give_our_nearest_spline_and_say_so(table, theirs, ours, columns, tmp_path):
    fit = bl.GLM(f"y ~ s(x, {theirs})", table).fit()
    assert len(fit.params) - 1 == columns  # as many as mgcv has, where k is given
    fit.save(tmp_path / "fit.bl")
    loaded = bl.load(tmp_path / "fit.bl")
    assert "B-spline" in str(loaded.summary())
    assert_allclose(loaded.spline("s(x)"), bl.GLM(f"y ~ s(x, {ours})", table).fit().spline("s(x)"))


@pytest.mark.parametrize("penalty", [None, 0])
def test_a_cyclic_spline_recovers_a_periodic_curve_and_repeats(penalty):
    hour = np.linspace(0, 24, 200)
    noise = np.random.default_rng(0).normal(0, 0.05, 200)
    data = pd.DataFrame({"hour": hour, "y": 2 + np.sin(hour * np.pi / 12 + 1) + noise})
    fit = bl.GLM(f"y ~ s(hour, basis='cyclic', knots=8, penalty={penalty})", data).fit()
    at = np.array([-30, -0.001, 0, 0.001, 7, 24, 31])
    curve = fit.predict({"hour": at}).to_numpy()
    assert_allclose(curve, 2 + np.sin(at * np.pi / 12 + 1), atol=0.04)
    assert curve[3] - curve[2] == pytest.approx(curve[2] - curve[1], rel=0.01)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("s(arm, bs='re')", r"\(1 \| arm\)"),
        ("s(x, df=4)", r"ns\(x, df=4\)"),
        ("s(x, k=5, knots=3)", "Give one"),
        ("ti(x, z)", r"te\(x, z\)"),
        ("rcs(x, 4)", r"ns\(x"),
        ("ar1(factor(k) + 0 | arm)", "GEE.*JointModel"),
        ("cs(k + 0 | arm)", "exchangeable"),
        ("diag(1 + x | arm)", r"\|\|"),
        ("x + Error(arm)", r"\(1 \| id\)"),
        ("is.na(x)", "dropped before"),
        ("x | z", "zero_inflation"),
        ("log(table$x)", "without its table"),
        ("i.arm", r"C\(arm\)"),
        ("ib2.k", r"C\(k, Treatment\(2\)\)"),
        ("arm##x", r"a \* b"),
        ("x z", r"with \+"),
        ("x / 100", r"I\(x / 100\)"),
        ("x > 3", r"I\(x > 3\)"),
        ("I(k = 1)", "==, not ="),
        ("ifelse(arm = 'p', 1, 0)", "==, not ="),
        ("x(arm)", "other / x"),
        ("arctan(x)", r"np\.arctan"),
        ("C(arm, contr.sum(3))", r"contr\.sum alone"),
    ],
)
def test_what_does_not_carry_over_names_its_counterpart(table, terms, remedy):
    with pytest.raises(FormulaError, match=remedy):
        bl.GLMM(f"y ~ {terms} + (1 | k)", table)
