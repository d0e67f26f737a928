"""A formula means what it says, or a message says why not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataError, DataWarning, FormulaError, LimitError


def params(formula, data, **options):
    return bl.GLM(formula, data, **options).fit().params.to_numpy()


@pytest.mark.parametrize(
    "name",
    ["k.size", "k.mean", "k.values", "k.T", "k.1", "a.b.c", "k-b", "25-OH", "Mass..g.", "yield"],
)
def test_a_columns_whole_name_needs_no_backticks_anywhere(table, name, tmp_path):
    formula = "log({0}) ~ z + I({0} - {0}.mean()):flag + s({0}, by=z, knots=1) + offset({0} / 9)"
    renamed = table.rename(columns={"x": name})
    fit = bl.GLM(formula.format(name), renamed, weights=f"{name} / 2").fit()
    plain = bl.GLM(formula.format("x"), table, weights="x / 2").fit()
    assert_allclose(fit.params, plain.params)
    fit.save(tmp_path / "fit.bl")
    assert_allclose(bl.load(tmp_path / "fit.bl").predict(renamed), plain.predict())


def test_every_model_prefers_a_column_to_an_attribute_or_a_subtraction(example, data):
    renamed = data.assign(**{"t.size": data.years, "x-group": data.arm})
    fit = example.fit(renamed, "x + x-group + log(t.size)")
    assert_allclose(fit.params, example.fit(data, "x + arm + log(years)").params, rtol=1e-6)


def test_a_hyphen_that_could_be_a_minus_is_the_column_with_a_warning(table):
    both = table.assign(**{"x-1": table.z})
    with pytest.warns(DataWarning, match="x-1 is read as the column.*x - 1 to subtract"):
        assert_allclose(params("y ~ x-1", both), params("y ~ z", table))
    assert_allclose(params("y ~ x - 1", both), params("y ~ 0 + x", table))


def test_a_column_named_like_other_terms_is_pointed_out(table):
    with pytest.warns(DataWarning, match="backticks: `x/z`"):
        bl.GLM("y ~ x/z", table.assign(**{"x/z": table.x / table.z}))


@pytest.mark.parametrize("term", ["log(k.sizes)", "I(x / k.count)", "offset(log(wt.kg))"])
def test_a_dotted_name_that_is_no_column_is_not_an_attribute(table, term):
    with pytest.raises(DataError, match=r"no column '\w+\.\w+'"):
        bl.GLM(f"y ~ z + {term}", table)


def test_an_attribute_that_could_be_a_missing_column_is_named(table):
    with pytest.warns(DataWarning, match=r"no column 'k\.size'.*attribute"):
        fit = bl.GLM("y ~ I(x / k.size)", table).fit()
    assert fit.params.iloc[1] == pytest.approx(60 * bl.GLM("y ~ x", table).fit().params["x"])


@pytest.mark.parametrize(
    "terms",
    ["x - zz", ". - zz", "x*z - x:zz", "(x + z - zz)^2", "x - log(zz)", "x - (z + zz)", "x-zz"],
)
def test_subtracting_a_name_that_is_no_column_is_an_error(table, terms):
    for options in ({"formula": f"y ~ {terms}"}, {"formula": "y ~ 1", "dispersion": terms}):
        with pytest.raises(DataError, match="no column 'zz'"):
            bl.GLM(data=table, **options)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("x - z", r"I\(x - z\)"),
        ("x - mean(x)", r"I\(x - mean\(x\)\)"),
        ("(x - 1):z", r"I\(x - 1\)"),
        ("x + x*x", r"I\(x\*\*2\)"),
        ("x + x:x:arm", r"I\(x\*\*2\)"),
    ],
)
def test_arithmetic_that_a_formula_would_ignore_is_pointed_out(table, terms, remedy):
    with pytest.warns(DataWarning, match=remedy):
        bl.GLM(f"y ~ {terms}", table)


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("x - 50", r"I\(x - 50\)"),
        ("sum(x, z)", r"I\(x \+ z\)"),
        ("sum(x, 1)", r"I\(x \+ 1\)"),
        ("mean(x, z, k)", r"I\(\(x \+ z \+ k\) / 3\)"),
        ("max(0, x - 2)", r"pmax\(0, x - 2\)"),
        ("np.min(x, 0)", r"pmin\(x, 0\)"),
        ("sqrt(x, z)", "1 argument"),
        ("np.log(x, 10)", r"log\(x, base\)"),
        ("np.maximum(x, z, k)", "2 arguments"),
        ("exp(x, where=flag)", "1 argument"),
        ("log(x, k)", r"I\(log\(x\) / log\(k\)\)"),
        ("scale(x, z)", "one variable"),
        ("scale(x, log(x))", "one variable"),
        ("poly(x, z, degree=2)", "one variable"),
        ("C(arm, k)", "arm:k"),
        ("c(k)", r"C\(\) with a capital"),
        ("I(x:z)", r"a \* b"),
        ("s(x, by=z, by=k)", "twice"),
    ],
)
def test_no_argument_is_swallowed(table, term, remedy):
    with pytest.raises(FormulaError, match=remedy):
        bl.GLM(f"y ~ {term}", table)


def test_summaries_of_summaries_and_of_lists_are_allowed(table):
    columns = table.assign(a=table.x / table.x.mean(), b=table[["x", "k"]].max(axis=1))
    terms = "I(x / max(x.mean(), 1)) + np.max([x, k], 0) + scale(z, center=mean(x), scale=1)"
    assert_allclose(params(f"y ~ {terms}", table)[1:], params("y ~ a + b + z", columns)[1:])


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (".^2", "(x + z + arm)^2"),
        ("(. - z)**2", "x * arm"),
        ("arm * (. - arm)", "arm * (x + z)"),
        (". + x:.", "x + z + arm + x:z + x:arm"),
        (". - 1", "0 + x + z + arm"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_dot_stands_wherever_terms_may(table, short, long):
    table = table[["x", "z", "arm", "y"]]
    assert_allclose(params(f"y ~ {short}", table), params(f"y ~ {long}", table))


def test_a_dot_works_in_every_part(data):
    counts, visits = data[["count", "x", "z"]], data[["id", "t", "y", "arm"]]
    options = {"family": "negative_binomial", "zero_inflation": "~ .", "dispersion": ". - z"}
    model = bl.GLM("count ~ .", counts, **options)
    assert model.options["zero_inflation"] == "~ x + z"
    assert model.designs["dispersion"].names == ["Intercept", "x"]
    joint = bl.JointModel(
        "y ~ .", visits, subject="id", time="t", variance="~ .", correlation="lag + ."
    )
    assert joint.designs["variance"].names == ["Intercept", "arm[T.q]"]
    assert joint.designs["correlation"].names == ["Intercept", "lag", "arm[T.q]"]
    index = bl.SingleIndexModel(
        "bent ~ x + index(.) + (1 | id)", data[["bent", "x", "z", "w", "id"]]
    )
    assert index.formula == "bent ~ x + index(z, w) + (1 | id)"


def test_a_dot_keeps_a_column_that_is_named_like_a_setting_or_a_function(table):
    named = table[["x", "z", "k"]].rename(columns={"z": "log", "k": "gaussian"})
    assert bl.GLM("log(x) ~ .", named, family="gaussian").formula == "log(x) ~ log + gaussian"


def test_selection_reads_forced_terms_as_the_formula_does(table):
    model = bl.GLM("y ~ x + I(z^2) + as.factor(k)", table)
    chosen = bl.select.backward(model, force=["I(z^2)", "as.factor(k)"])
    assert {"I(z ** 2)", "factor(k)"} <= set(chosen.terms)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("(" * 3000 + "x" + ")" * 3000, "FORMULA_DEPTH"),
        ("I(" * 3000 + "x" + ")" * 3000, "FORMULA_DEPTH"),
        ("x + " * 30_000 + "x", "FORMULA_LENGTH"),
    ],
    ids=["brackets", "calls", "length"],
)
def test_a_formula_past_its_limit_is_refused(table, text, limit):
    for options in ({"formula": f"y ~ {text}"}, {"dispersion": text}, {"offset": text}):
        with pytest.raises(LimitError, match=f"limits.{limit}"):
            bl.GLM(data=table, **{"formula": "y ~ x"} | options)


def test_a_formula_at_its_limit_is_read(table):
    depth = bl.limits.FORMULA_DEPTH
    for opening in ("(", "abs("):
        nested = params(f"y ~ {opening * depth}x{')' * depth}", table)
        assert_allclose(nested[:2], np.polyfit(table.x, table.y, 1)[::-1])
