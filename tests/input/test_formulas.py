import pickle
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import parse_formula
from bayeslong.errors import BayeslongError, DataError, FormulaError, LimitError


def least_squares(matrix, y):
    return np.linalg.lstsq(np.asarray(matrix, float), y, rcond=None)[0]


def line(column, y):
    return least_squares(np.column_stack([np.ones(len(y)), column]), y)


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x * z",
        "0 + arm",
        "x + z - 1",
        "arm * x + flag",
        "arm / x",
        "(x + z + arm) ** 2",
        "C(k) + C(arm, Treatment('q'))",
        "C(arm, contr.sum):z",
        "C(arm, levels=['r', 'q', 'p'])",
        "C(k, Poly) + C(x > 3)",
        "poly(x, 3) + poly(z, 2, raw=True)",
        "bs(x, df=5):flag",
        "0 + cr(x, df=4)",
        "log(x) + I(z ** 2) + {x / 2} + np.tanh(z)",
        "center(x) + scale(z) + standardize(k)",
        "2:x",
        "I(arm == 'p') + I(x[:])",
    ],
)
def test_terms_give_formulaics_columns_and_the_same_ones_for_new_rows(table, terms):
    matrix = formulaic.model_matrix(terms, table)
    fit = bl.GLM(f"y ~ {terms}", table).fit()
    assert list(fit.params.index[: matrix.shape[1]]) == list(matrix.columns)
    assert_allclose(fit.params[matrix.columns], least_squares(matrix, table.y), atol=1e-7)
    for restored in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(restored.predict(table.iloc[[7]]), fit.predict().iloc[[7]], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x - x.mean())", lambda d: d.x - d.x.mean()),
        ("I(x / np.std(x))", lambda d: d.x / d.x.std(ddof=0)),
        ("I(x > np.median(x))", lambda d: d.x > d.x.median()),
        ("I(x / max(x))", lambda d: d.x / d.x.max()),
        ("I(center(x) * center(x))", lambda d: (d.x - d.x.mean()) ** 2),
        ("I((x > 2) + (x > 4))", lambda d: 1.0 * (d.x > 2) + 1.0 * (d.x > 4)),
        ("I(flag & (x > 2))", lambda d: d.flag & (d.x > 2)),
        ("I(~flag | (k == 1))", lambda d: ~d.flag | (d.k == 1)),
        ("exp(flag)", lambda d: np.exp(1.0 * d.flag)),
        ("exp10(z)", lambda d: 10**d.z),
        ("I((k + 50) ** 12 / 1e20)", lambda d: (d.k + 50.0) ** 12 / 1e20),
        ("np.where(x > 3, 'old', 'new')", lambda d: d.x > 3),
        ("pd.cut(x, [0, 3, 9])", lambda d: d.x > 3),
        ("arm.isin(['q', 'r'])", lambda d: d.arm != "p"),
        ("I(x.map(lambda v: max(v, 2)))", lambda d: d.x.clip(lower=2)),
    ],
)
def test_an_expression_means_what_it_says_and_the_same_for_one_new_row(table, term, values):
    fit = bl.GLM(f"y ~ {term}", table).fit()
    assert_allclose(fit.params.iloc[:2], line(values(table), table.y), rtol=1e-7)
    restored = pickle.loads(pickle.dumps(fit))
    for row in (0, 1, 2):
        assert_allclose(restored.predict(table.iloc[[row]]), fit.predict().iloc[[row]])


def standardised(values):
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "np.cumsum(z)",
        "pd.qcut(x, 3)",
        "standardised(x)",
        "I(x.groupby(k).transform('mean'))",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_for_new_data(table, term):
    fit = bl.GLM(f"y ~ {term}", table).fit()
    assert_allclose(fit.predict(table), fit.predict())
    with pytest.raises(FormulaError, match="depends on the other rows"):
        fit.predict(table.head(20))


def test_the_callers_constants_and_functions_are_fixed_when_the_model_is_built(table):
    def center(values):
        return values - 100

    cut, arms = 3, ["q"]
    fit = bl.GLM("y ~ center(z) + I(x > cut) + arm.isin(arms)", table).fit()
    matrix = np.column_stack([np.ones(60), center(table.z), table.x > cut, table.arm.isin(arms)])
    assert_allclose(fit.params.iloc[:4], least_squares(matrix, table.y))
    arms.append("p")
    assert_allclose(fit.predict(table), fit.predict())


def test_an_array_of_the_callers_never_stands_in_for_a_column(table):
    outside = table.x.to_numpy()
    for term in ("outside", "log(outside)"):
        with pytest.raises(DataError, match="no column 'outside'"):
            bl.GLM(f"y ~ {term}", table.assign(other=outside))


@pytest.mark.parametrize(
    "name",
    ["dose mg", "wt.kg", "pre-op", "größe", "µg", "class", "1st", "a:b", "it's", "x~|(", "BMI (%)"],
)
def test_an_awkward_name_works_in_backticks_anywhere(table, name):
    formula = "log({0}) ~ z + {1} + poly({1}, 2):flag + s({0}, by=z, knots=2) + offset(log({0}))"
    plain = bl.GLM(formula.format("x", "k").replace("log(x) ~", "y ~"), table).fit()
    renamed = table.rename(columns={"x": name, "k": f"{name}2"})
    text = formula.format(f"`{name}`", f"`{name}2`").replace(f"log(`{name}`) ~", "y ~")
    fit = bl.GLM(text, renamed).fit()
    assert f"{name}2" in fit.params
    assert_allclose(fit.predict(renamed.head(3)), plain.predict().head(3))
    response = bl.GLM(f"`{name}` ~ z", renamed, weights=name).fit()
    assert_allclose(response.params, bl.GLM("x ~ z", table, weights="x").fit().params)


@pytest.mark.parametrize(
    "name", ["wt.kg", "größe", "µg", "class", "yield", "center", "C", "s", "index", "np", "log"]
)
def test_some_names_need_no_backticks(table, name):
    renamed = table.rename(columns={"x": name})
    fit = bl.GLM(f"y ~ {name} + {name}:C(arm) + center(z)", renamed).fit()
    assert_allclose(fit.params[name], bl.GLM("y ~ x + x:C(arm) + center(z)", table).fit().params.x)
    assert_allclose(bl.GLM(f"{name} ~ z", renamed).fit().params.iloc[:2], line(table.z, table.x))


def test_a_column_may_share_its_name_with_the_function_around_it(table):
    fit = bl.GLM("y ~ center(center)", table.rename(columns={"x": "center"})).fit()
    assert_allclose(fit.params.iloc[:2], line(table.x - table.x.mean(), table.y))


def test_an_accent_stored_apart_from_its_letter_is_found(table):
    fit = bl.GLM("y ~ \u00e2ge", table.rename(columns={"x": "a\u0302ge"})).fit()
    assert_allclose(fit.params.iloc[:2], line(table.x, table.y))


@pytest.mark.parametrize("name", ["dose mg", "dose (mg)", "a/b", "visit#", "cost$", "CD4+", "x>2y"])
@pytest.mark.parametrize("formula", ["y ~ {}", "y ~ log({})", "{} ~ z"])
def test_an_unquoted_name_suggests_backticks(table, name, formula):
    with pytest.raises(BayeslongError, match="backticks"):
        bl.GLM(formula.format(name), table.rename(columns={"x": name}))


def test_a_level_may_hold_an_apostrophe(table):
    renamed = table.replace({"arm": {"q": "Crohn's (s(1) | x)"}})
    fit = bl.GLM("""y ~ C(arm, Treatment("Crohn's (s(1) | x)"))""", renamed).fit()
    assert fit.params.Intercept == pytest.approx(table.y[table.arm == "q"].mean())


def test_a_dot_stands_for_the_other_columns(table):
    fit = bl.GLM("y ~ . - k - arm", table.rename(columns={"z": "z z"})).fit()
    assert list(fit.params.index[:4]) == ["Intercept", "x", "z z", "flag"]


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x + x^2", FormulaError, r"I\(x\*\*2\)"),
        ("y ~ I(x & z)", FormulaError, "take conditions"),
        ("y ~ lgo(x)", FormulaError, "Did you mean 'log'"),
        ("y ~ lag(x)", FormulaError, "not known"),
        ("y ~ log(z)", DataError, r"log\(z\) is not finite.*where z is -"),
        ("y ~ log(arm)", FormulaError, "text or categories"),
        ("y ~ poly(k, 4)", DataError, "more than 4 distinct values, but 'k' has in effect 4"),
        ("y ~ pd.cut(x, [2, 3, 9])", DataError, "no level in some rows"),
        ("y ~ C(arm, levels=['p', 'q'])", DataError, "level 'r'"),
        ("y ~ x + (1 | arm)", FormulaError, "GLMM"),
        ("y ~ x + 1 | arm", FormulaError, "group term"),
        ("y ~ s(x):z", FormulaError, "by=z"),
        ("y ~ x +", FormulaError, "ends without a term"),
        ("y ~ log(x", FormulaError, "do not match"),
        ("x + z", FormulaError, "response"),
        ("poly(y, 2) ~ x", FormulaError, "one value for each row"),
        ("y ~ I(9**9**9)", FormulaError, "could not be evaluated"),
        ("y ~ (x + z + k)**99", LimitError, "number of terms"),
        ("y ~ " + "*".join(f"I(x + {k})" for k in range(30)), LimitError, "number of terms"),
        ("y ~ poly(x, 1000000000)", LimitError, "DESIGN_COLUMNS"),
        ("y ~ bs(x, df=1000000000)", LimitError, "DESIGN_COLUMNS"),
        ("y ~ s(x, knots=1000000000)", LimitError, "DESIGN_COLUMNS"),
        ("y ~ s(x, knots=range(10**8))", LimitError, "DESIGN_COLUMNS"),
    ],
)
def test_a_faulty_formula_says_what_is_wrong(table, formula, error, message):
    with pytest.raises(error, match=message):
        bl.GLM(formula, table)


def words(text):
    return st.sampled_from(text.split(" "))


PIECES = words(
    "y x z k arm flag 1 0 2 .5 . + - * : / ** ^ | || ~ , = ( ) ( ) [ ] { } ` ' \" \\ \n % @ # $ é "
    "s( offset( index( C( I( log( poly( bs( cbind( np. by= knots= penalty= degree= basis= None "
    "_q _qffq_ lambda [1,2] 'p' %in% == & \t"
)
ATOMS = words("x z k arm flag y 1 0 -1 2.5 None 'p' [2,3] [] {} () np C `x` 1j")
CALLS = words("s s s offset index C I log poly bs cr scale cbind np.sum list ")
KEYS = words("by knots penalty degree basis penalize placement df levels")
TERMS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, words("+ + - * : / ** | ,"), inner),
        st.builds("{}({})".format, CALLS, inner),
        st.builds("{}(x, {}={})".format, CALLS, KEYS, inner),
    ),
    max_leaves=5,
)
TEXTS = st.one_of(
    st.text(max_size=20),
    st.lists(PIECES, max_size=9).map("".join),
    TERMS,
)


def test_any_text_is_a_model_or_gives_our_own_error(table):
    outcomes = set()

    @settings(max_examples=200)
    @given(TEXTS, st.sampled_from(["y ~ {}", "y ~ x + {}", "{} ~ x", "{}"]))
    def attempt(text, frame):
        formula = frame.format(text)
        for build in (
            lambda: bl.GLM(formula, table),
            lambda: bl.GLM("y ~ 1", table, offset=text),
            lambda: parse_formula(formula, response=True, allow=("s", "offset", "index", "group")),
            lambda: Scope(list(table)).roles(text),
        ):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    build()
                outcomes.add("built")
            except BayeslongError:
                outcomes.add("refused")

    attempt()
    assert outcomes == {"built", "refused"}


def test_group_terms_are_split_at_their_bar():
    actual = parse_formula("y ~ x + (1 + z | g) + (0 + x || a:b)", response=True, allow=["group"])
    assert [(x.effects, x.groups, x.independent) for x in actual.groups] == [
        ("1 + z", "g", False),
        ("0 + x", "a:b", True),
    ]


def test_a_misspelt_column_suggests_the_nearest(table):
    with pytest.raises(DataError, match=r"no column 'Arm'.*Did you mean 'arm'"):
        bl.GLM("y ~ Arm", table)
    with pytest.raises(DataError, match="Did you mean ' x'"):
        bl.GLM("y ~ x", pd.DataFrame({"y": table.y, " x": table.x}))
