"""Summaries as frames, Markdown, LaTeX and HTML. Markdown is read back by a CommonMark parser."""

import io
import pickle
import re
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import bayeslong as bl
from bayeslong.errors import BayeslongWarning, ConvergenceWarning, OptionError
from bayeslong.results.summary import Summary
from tests.input.examples import EXAMPLES, fitted, panel

LABELS = [
    *("007", "1e3", "1.50", "nan", "True", "a|b", "a\\|b", "end\\", "_x_", "a_b", "*x*", "`x`"),
    *("50%", "$5 to $9", "<b>", "<5", "&amp;", "[a](b)", "[1]", "~~x~~", "x^2", "{a}", "#1"),
    *("a--b", "1. one", "- less", "[a]: b"),
]


class Texts(HTMLParser):
    """The text of each cell and list item of a page, and all its tags."""

    def __init__(self, page):
        super().__init__()
        self.rows, self.items, self.tags, self._open = [], [], set(), None
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th", "li"):
            self._open = self.items if tag == "li" else self.rows[-1]
            self._open.append("")

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        if self._open is not None:
            self._open[-1] += data


def rendered(markdown):
    return Texts(MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown))


def formats(result):
    """Every way of writing a result, each with as little as can be asked for."""
    frame, short = result.to_frame().to_csv(), {"notes": False}
    return (
        repr(result),
        result._repr_html_(),
        frame,
        result.to_markdown(**short),
        result.to_latex(**short),
    )


@pytest.fixture(scope="module")
def labelled():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a|b_": pd.Categorical(LABELS * 3, LABELS)})
    return bl.GLM("y ~ `a|b_`", rows.assign(y=rng.normal(size=len(rows)))).fit()


@pytest.fixture(scope="module")
def cars():
    return bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()


@pytest.mark.parametrize(
    "read", [lambda x: rendered(x.to_markdown()), lambda x: Texts(x._repr_html_())]
)
def test_labels_come_back_as_they_were(labelled, read):
    rows = read(labelled.means("a|b_")).rows[-len(LABELS) - 1 :]
    assert [row[0] for row in rows] == ["a|b_", *LABELS]
    page = read(Summary("<i>*a*", {}, {}, LABELS))
    assert page.items == LABELS
    assert not page.tags & {"a", "b", "i", "em", "code", "s", "ol"}


def test_labels_stay_text_in_the_frame_and_in_a_comparison(labelled, cars):
    assert labelled.means("a|b_").to_frame()["a|b_"].tolist() == LABELS
    table = bl.compare(dict.fromkeys(LABELS, cars))
    assert [row[0] for row in rendered(table.to_markdown()).rows[1:]] == LABELS
    together = bl.side_by_side(dict.fromkeys(LABELS, cars))
    assert rendered(together.to_markdown()).rows[0][1:] == LABELS


def test_latex_escapes_each_special_character(labelled):
    lines = labelled.means("a|b_").to_latex(notes=False).splitlines()
    cells = [line.split(" & ")[0].strip() for line in lines[4:-2]]
    written = dict(zip(LABELS, cells, strict=True))
    expected = {
        "007": "007",
        "1e3": "1e3",
        "a\\|b": r"a\textbackslash{}\textbar{}b",
        "a_b": r"a\_b",
        "50%": r"50\%",
        "$5 to $9": r"\$5 to \$9",
        "<b>": r"\textless{}b\textgreater{}",
        "&amp;": r"\&amp;",
        "[1]": "{}[1]",
        "*x*": "{}*x*",
        "x^2": r"x\textasciicircum{}2",
        "{a}": r"\{a\}",
        "#1": r"\#1",
        "a--b": "a-{}-b",
    }
    assert {label: written[label] for label in expected} == expected


def test_a_table_for_a_paper(cars, tmp_path):
    """R 4's lm(dist ~ speed, cars) gives -17.5791 (6.7584), p = 0.0123, and 3.9324 (0.4155)."""
    options = {"digits": 2, "columns": ["estimate", "pvalue"], "notes": False}
    table = cars.contrast(["Intercept", "speed"])
    text = table.to_latex(**options, rename={"pvalue": "p"}, caption="95% sure", label="tab:a_b")
    assert re.sub(" +", " ", text).splitlines() == [
        *(r"\begin{table}", r"\centering", r"\caption{95\% sure}", r"\label{tab:a_b}"),
        *(r"\begin{tabular}{lrr}", r"\toprule", r"contrast & estimate & p \\", r"\midrule"),
        *(r"Intercept & $-17.58$ & 0.012 \\", r"speed & 3.93 & $<0.001$ \\"),
        *(r"\bottomrule", r"\end{tabular}", r"\end{table}"),
    ]
    stream, path = io.StringIO(), tmp_path / "table.md"
    assert table.to_markdown(path) is table.to_markdown(stream) is None
    assert path.read_text() == stream.getvalue() == table.to_markdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["estimates"]}, "Did you mean 'estimate'"),
        ({"rename": {"sped": "Speed"}}, "Did you mean 'speed'"),
        ({"rename": ["speed"]}, "must be a dict"),
        ({"digits": -1}, "whole number"),
        ({"digit": 2}, "Did you mean 'digits'"),
        ({"buf": 2}, "digits=2"),
    ],
)
def test_bad_options_are_refused(cars, options, message):
    with pytest.raises(OptionError, match=message):
        cars.to_markdown(**options)


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1.0, 1e3, 1e12])
def test_decimals_align_and_lose_no_estimate_in_any_unit(unit):
    rows = bl.datasets.load("cars").assign(speed=lambda x: x["speed"] / unit)
    fit = bl.GLM("dist ~ speed", rows).fit()
    lines = repr(fit.summary()).partition("Mean\n")[2].splitlines()[1:3]
    assert len({tuple(x.start() for x in re.finditer(r"\.", line)) for line in lines}) == 1
    shown = np.array([line.split()[1:3] for line in lines], dtype=float)
    assert_allclose(shown, np.c_[fit.params, fit.bse][:2], rtol=5e-3)


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_fit_displays_and_exports_its_own_numbers(name):
    fit = fitted(name)
    frame = fit.to_frame().set_index("term")
    assert list(frame) == ["estimate", "se", "df", "statistic", "pvalue", "lower", "upper"]
    assert list(frame.index) == [x for x in fit.params.index if x not in fit.estimate.spline_names]
    expected = pd.concat([fit.params, fit.bse, fit.conf_int(method="wald")], axis=1)
    assert_allclose(frame[expected.columns], expected.loc[frame.index])
    assert frame.loc["x", "pvalue"] == fit.pvalues["x"]
    assert frame.filter(regex="^(sd|corr)~", axis=0)["pvalue"].isna().all()
    assert fit._repr_html_() == fit.summary()._repr_html_()
    row = next(row for row in rendered(fit.to_markdown(digits=6)).rows if row[0] == "x")
    assert float(row[1]) == pytest.approx(fit.params["x"], abs=1e-6)


@pytest.mark.parametrize("name", EXAMPLES)
def test_fitted_values_and_residuals_follow_the_callers_rows(name):
    example, rows = EXAMPLES[name], panel().sample(frac=1, random_state=0)
    rows.index = [f"row {k}" for k in rows.index]
    rows.loc["row 7", example.response] = np.nan
    fit = example.fit(rows)
    assert list(fit.resid.index) == [x for x in rows.index if x in fit.resid.index]
    assert "row 7" not in fit.resid.index
    total = (fit.fittedvalues + fit.resid).dropna()
    assert fit.fittedvalues.index.equals(fit.resid.index)
    assert_series_equal(total, rows.loc[total.index, example.response], check_names=False)


@pytest.mark.parametrize("term", ["s(z)", "bs(z, df=4)", "ns(z, df=3):arm", "te(z, w)"])
def test_spline_coefficients_are_shown_only_on_request(term):
    fit = bl.GLM(f"bent ~ x + {term}", panel()).fit()
    others = ["Intercept", "x", "dispersion~Intercept"]
    assert fit.to_frame()["term"].tolist() == others
    assert fit.summary(splines=True).to_frame()["term"].tolist() == list(fit.params.index)
    assert bl.side_by_side([fit]).to_frame()["term"].tolist() == others
    assert fit.params.index[2] not in repr(fit.summary())
    assert fit.params.index[2] in repr(fit.summary(splines=True))


@pytest.mark.filterwarnings("ignore::bayeslong.errors.ConvergenceWarning")
def test_a_posteriors_summary_keeps_the_rows_that_it_does_not_print():
    fit = fitted("SingleIndexModel")
    posterior, hidden = fit.laplace(100, random_seed=0), fit.estimate.spline_names[0]
    assert list(posterior.summary().index) == list(fit.params.index)
    assert not any(hidden in text for text in formats(posterior.summary()))
    assert all(hidden in text for text in formats(posterior.summary(splines=True)))


def test_every_format_of_every_result_tells_of_a_failed_fit():
    rows = panel().assign(event=lambda x: (x["x"] > 0).astype(int))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)
        bad = bl.GLM("event ~ x + arm", rows, family="binomial").fit()
        good = bl.GLM("event ~ arm", rows, family="binomial").fit()
        both = {"bad": bad, "good": good}
        results = [bad, bad.summary(), bad.means("arm"), bad.test("arm"), bad.anova(), bad.check()]
        results += [bl.pool([bad, bad]), bl.compare(both), bl.side_by_side(both)]
    for result in results:
        assert all("NOT CONVERGED" in text for text in formats(result)), type(result)
    assert not any("CONVERGED" in text for text in formats(good))
    with pytest.warns(ConvergenceWarning):
        results[-2].to_latex(float_format="%.1f")


def test_every_format_tells_of_unreliable_draws(cars):
    with pytest.warns(ConvergenceWarning):
        posterior = cars.model.sample(30, 30, 2, random_seed=0, progressbar=False)
    for result in (posterior, posterior.summary(), posterior.check()):
        assert all("NOT RELIABLE" in text for text in formats(result))


def test_comparisons_and_tables_of_terms_are_still_frames(cars):
    for table, label in ((bl.compare({"a": cars}), "model"), (cars.anova(), "term")):
        plain = pd.DataFrame(table)
        assert isinstance(table, pd.DataFrame)
        assert type(table.round(2)) is pd.DataFrame
        assert_frame_equal(table.to_frame(), plain.reset_index(names=label))
        assert repr(pickle.loads(pickle.dumps(table))) == repr(table)
        assert table.to_latex(index=False, caption="a") == plain.to_latex(index=False, caption="a")
        with pytest.raises(OptionError, match="cannot combine"):
            table.to_latex(index=False, digits=2)


def test_a_table_with_no_rows_keeps_its_columns_and_a_name_may_be_a_tuple(cars):
    empty = bl.GLM("dist ~ 1", bl.datasets.load("cars")).fit().anova()
    assert list(empty.to_frame()) == ["term", *empty.columns]
    assert bl.compare({("a", 1): cars}).to_frame().iloc[0, :2].tolist() == ["a", 1]


def test_an_export_has_the_rows_that_printing_leaves_out(cars):
    means = cars.means("speed", at={"speed": np.arange(200.0)})
    assert "the first 60 of 200 rows" in repr(means)
    assert len(rendered(means.to_markdown()).rows) == 201
    assert_frame_equal(means.to_frame(), means.frame)


def test_tests_and_checks_as_frames(cars):
    """R's anova(lm(dist ~ speed, cars)) gives F = 89.567, which is the square of t."""
    (row,) = cars.test("speed").to_frame().itertuples()
    assert (row.test, row.statistic, row.df) == ("Wald test", pytest.approx(89.567, abs=1e-3), 1)
    checks = cars.check()
    frame = checks.to_frame().set_index("name")
    assert frame["pvalue"].to_dict() == {name: x.pvalue for name, x in checks.tests.items()}


@pytest.mark.parametrize(
    ("attribute", "value", "shown"),
    [
        ("model", ["linear"], "linear"),
        ("index", pd.Index(["line"], name="aic"), "line"),
        ("columns", pd.MultiIndex.from_product([["fit"], list("abcdefgh")]), "fit"),
    ],
)
def test_a_frame_that_was_changed_in_place_still_prints(attribute, value, shown):
    table = bl.compare({"a": bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()})
    if hasattr(table, attribute):
        setattr(table, attribute, value)
    else:
        table[attribute] = value
    for text in (repr(table), table._repr_html_(), table.to_markdown()):
        assert shown in text
        assert "419.16" in text
