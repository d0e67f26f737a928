"""Several results in one table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError
from tests.input.examples import EXAMPLES, fitted, panel


def cells(table, **options):
    lines = table.to_markdown(notes=False, **options).splitlines()
    return [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines[2:]]


def test_each_estimate_stands_under_its_model_and_beside_its_term():
    """R's lm gives these for dist ~ 1 and dist ~ speed in cars, with AIC 469.80 and 419.16."""
    cars = bl.datasets.load("cars")
    fits = [bl.GLM(formula, cars).fit() for formula in ("dist ~ 1", "dist ~ speed")]
    table = bl.side_by_side(fits, terms=["speed", "Intercept"], below=["se", "interval"])
    rows = cells(table, digits=2)
    assert rows[:6] == [
        ["speed", "", "3.93"],
        ["", "", "(0.42)"],
        ["", "", "[3.10, 4.77]"],
        ["Intercept", "42.98", "-17.58"],
        ["", "(3.64)", "(6.76)"],
        ["", "[35.66, 50.30]", "[-31.17, -3.99]"],
    ]
    assert ["AIC", "469.80", "419.16"] in rows
    assert "Do not compare" not in repr(table)


@pytest.mark.filterwarnings("ignore::bayeslong.errors.InferenceWarning")
def test_all_models_go_in_one_table_which_says_not_to_compare_their_likelihoods():
    table = bl.side_by_side({name: fitted(name) for name in EXAMPLES}, terms="arm")
    expected = {name: fitted(name).params["arm[T.q]"] for name in EXAMPLES}
    assert table.to_frame().set_index("model")["estimate"].to_dict() == expected
    assert "Do not compare the log-likelihoods" in repr(table)


def test_ratios_leave_out_what_is_no_ratio():
    fit = fitted("GLMM")
    frame = bl.side_by_side([fit], exponentiate=True, alpha=0.1).to_frame().set_index("term")
    assert list(frame.index) == ["Intercept", "x", "arm[T.q]"]
    assert_allclose(frame[["lower", "upper"]], np.exp(fit.conf_int(0.1)[:3]))
    assert_allclose(frame["pvalue"], fit.pvalues[:3])
    with pytest.raises(OptionError, match="link"):
        bl.side_by_side([fitted("MMRM")], exponentiate=True)


def test_posteriors_pooled_fits_and_estimates():
    fit = fitted("GLM")
    posterior = fit.laplace(200, random_seed=0)
    pooled = bl.pool([fit, EXAMPLES["GLM"].fit(panel(seed=4))])
    frame = bl.side_by_side([posterior, pooled], terms="x").to_frame()
    assert_allclose(frame["se"], [posterior.draws["x"].std(), pooled.bse["x"]])
    effects = {"fit": fit.means("arm").contrast(), "draws": posterior.means("arm").contrast()}
    rows = cells(bl.side_by_side(effects, below="interval"), digits=3)
    assert rows[0][:2] == ["q / p", f"{np.exp(fit.params['arm[T.q]']):.3f}"]
    assert rows[-1] == ["Intervals", "95% confidence", "95% credible"]


def test_fits_saved_without_their_rows(tmp_path):
    fitted("GLM").save(tmp_path / "fit.bl", data=False)
    loaded = bl.load(tmp_path / "fit.bl")
    assert cells(bl.side_by_side([loaded, loaded])) == cells(bl.side_by_side([fitted("GLM")] * 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": {}}, "takes a dict"),
        ({"results": {"a": panel()}}, "'a' is a DataFrame"),
        ({"terms": ["intercept"]}, "Did you mean 'Intercept'"),
        ({"below": "ci"}, "'interval'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(OptionError, match=message):
        bl.side_by_side(**{"results": [fitted("GLM")]} | options)


def test_a_note_says_when_probabilities_stand_beside_densities():
    cars = bl.datasets.load("cars")
    fits = {x: bl.GLM("dist ~ speed", cars, family=x).fit() for x in ("gaussian", "poisson")}
    with pytest.warns(InferenceWarning, match="compare only roughly"):
        table = bl.side_by_side(fits)
    assert "compare only roughly" in table.to_latex()


def test_a_spline_that_is_named_is_shown():
    fit = bl.GLM("dist ~ bs(speed, df=4)", bl.datasets.load("cars")).fit()
    frame = bl.side_by_side([fit], terms="bs(speed, df=4)").to_frame()
    assert_allclose(frame["estimate"], fit.params.iloc[1:5])


def test_a_fit_without_parameters_keeps_its_last_lines():
    fit = bl.LogConcaveGLM("dist ~ 1", bl.datasets.load("cars")).fit()
    assert ["Rows", "50"] in cells(bl.side_by_side([fit]))
