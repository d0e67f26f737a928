"""Contrasts of means and of parameters, their adjustments, and their plots."""

import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, OptionError
from bayeslong.inference.multiplicity import LargestT
from tests.input.examples import panel
from tests.support import data


@pytest.fixture(scope="module")
def fit():
    return bl.GLM("grain ~ variety * nitrogen", data("oats")).fit()


def test_the_order_and_names_of_contrasts(fit):
    means = fit.means("nitrogen")
    names = {x: means.contrast(x).frame["contrast"].tolist() for x in ("pairwise", "consecutive")}
    assert names["pairwise"][:4] == ["N2 - N0", "N4 - N0", "N4 - N2", "N6 - N0"]
    assert names["consecutive"] == ["N2 - N0", "N4 - N2", "N6 - N4"]
    against = fit.means(["variety", "nitrogen"]).contrast("control", ("Victory", "N2")).frame
    assert against["contrast"].str.endswith(" - Victory N2").sum() == 11
    by_level = means.contrast({"top": {"N6": 1, "N0": -1}}).frame
    assert_allclose(by_level["estimate"], means.contrast("control").frame["estimate"].iloc[-1])


def test_tukey_and_dunnett_are_scipys_in_one_way_layouts():
    oats = data("oats").iloc[5:]
    means = bl.GLM("grain ~ nitrogen", oats).fit().means("nitrogen")
    groups = [x.to_numpy() for _, x in oats.groupby("nitrogen")["grain"]]
    pairs, peer = np.tril_indices(4, -1), scipy.stats.tukey_hsd(*groups)
    tukey = means.contrast(adjust="tukey").frame
    assert_allclose(tukey["pvalue"], peer.pvalue[pairs], rtol=1e-5)
    assert_allclose(tukey["lower"], peer.confidence_interval().low[pairs], rtol=1e-6)
    dunnett = means.contrast("control", adjust="mvt").frame
    np.random.seed(1)  # noqa: NPY002 - the one way to seed this in every version of SciPy
    peer = scipy.stats.dunnett(*groups[1:], control=groups[0])
    assert_allclose(dunnett["pvalue"], peer.pvalue, atol=5e-4)
    assert_allclose(dunnett["upper"], peer.confidence_interval().high, rtol=3e-3)


@pytest.mark.parametrize("df", [3.5, 30, np.inf])
def test_the_largest_t_of_all_pairs_is_the_studentised_range(df):
    later, earlier = np.tril_indices(6, -1)
    largest, ranges = LargestT(np.eye(6)[later] - np.eye(6)[earlier]), scipy.stats.studentized_range
    for t in (0.7, 2.0, 3.0, 5.5):
        assert largest.pvalue(t, df) == pytest.approx(ranges.sf(t * 2**0.5, 6, df), rel=0.003)


def test_equations_in_the_parameters(fit):
    a, b = "nitrogen[T.N2]", "variety[T.Victory]:nitrogen[T.N2]"
    spellings = [
        f"{a} + 2 * {b} = 3",
        f"{a}==3-{b}*2",
        f"(2*`{a}` + 4*{b}) / 2 - 3",
        f"{a} - 3 = -2e0*{b}",
    ]
    frame, weights = fit.contrast(spellings).frame, pd.Series({a: 1, b: 2})
    value = weights @ fit.params[[a, b]]
    se = np.sqrt(weights @ fit.cov_params().loc[[a, b], [a, b]] @ weights)
    assert_allclose(frame[["estimate", "se", "statistic"]], [[value, se, (value - 3) / se]] * 4)
    assert_allclose(fit.contrast(weights).test(3).frame["pvalue"], frame["pvalue"][0])


def test_names_that_hold_operators():
    fit = bl.GLM("y ~ poly(x, degree=2) + I(z - w) + z", panel()).fit()
    frame = fit.contrast("I(z - w) - z = poly(x, degree=2)[1]").frame
    assert_allclose(
        frame["estimate"], fit.params[["I(z - w)", "z", "poly(x, degree=2)[1]"]] @ [1, -1, -1]
    )


def test_a_parameter_on_its_boundary_spoils_only_its_own_contrast():
    rows = panel().assign(count=lambda x: 2 + x["event"])
    with pytest.warns(BoundaryWarning):
        fit = bl.GLM("count ~ x", rows, family="negative_binomial").fit()
    contrasts = fit.contrast(["x = 0", "dispersion~Intercept = 0"])
    assert_allclose(contrasts.frame["pvalue"], fit.pvalues[["x", "dispersion~Intercept"]])
    assert "on its boundary" in repr(contrasts)


def test_a_ratio_is_tested_against_a_margin_on_the_log_scale():
    fit = bl.GLM("count ~ arm", panel(), family="poisson").fit()
    ratio = fit.means("arm").contrast()
    assert_allclose(ratio.test(0.8).frame["pvalue"], fit.test({"arm[T.q]": np.log(0.8)}).pvalue)
    with pytest.raises(OptionError, match="null=0 is not a value"):
        ratio.test(0)
    with pytest.raises(OptionError, match="must sum to zero"):
        fit.means("arm").contrast({"sum": [1, 1]})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.means("nitrogen").contrast("control", "N1"), "'N1', which is not a level"),
        (lambda x: x.means("nitrogen").contrast(control="N2"), r"only to contrast\('control'\)"),
        (lambda x: x.means("nitrogen").contrast("control", adjust="tukey"), "only all pairs"),
        (lambda x: x.means("nitrogen").contrast(adjust="fdr"), "Choose one of 'none'"),
        (lambda x: x.means("nitrogen").contrast("poly"), "Choose one of 'pairwise'"),
        (lambda x: x.means("nitrogen").contrast({"a": [1, -1]}), "a list of 4 weights"),
        (lambda x: x.means("nitrogen").contrast({"a": [0] * 4}), "not all zero"),
        (lambda x: x.means("nitrogen").contrast(by="variety"), "does not label"),
        (lambda x: x.means(by="nitrogen").contrast(), "nothing to compare"),
        (lambda x: x.contrast("nitrogen[T.N3] = 0"), r"Did you mean 'nitrogen\[T.N"),
        (lambda x: x.contrast("pairwise"), r"means\(...\).contrast"),
        (lambda x: x.contrast("Intercept * Intercept = 0"), "not a linear equation"),
        (lambda x: x.contrast("Intercept > 0"), "not a linear equation"),
        (lambda x: x.contrast("Intercept = Intercept"), "gives no parameter"),
        (lambda x: x.contrast({"intercept": 1}), "Did you mean 'Intercept'"),
        (lambda x: x.contrast([1, 0, 0]), "must be an equation"),
    ],
)
def test_bad_input(fit, ask, message):
    with pytest.raises(OptionError, match=message):
        ask(fit)


def test_means_are_drawn_over_time_with_a_line_for_each_arm():
    fit = bl.GEE("y ~ arm * C(t)", panel(), subject="id", time="t").fit()
    for means in (fit.means("arm", by="t"), fit.means("t", by="arm")):
        ax, frame = means.plot(), means.frame
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "y")
        lines = ax.get_legend_handles_labels()[0]
        for line, (arm, rows) in zip(lines, frame.groupby("arm", observed=True), strict=True):
            assert line.get_label() == arm
            assert_allclose(line.get_ydata(), rows["estimate"])


def test_ratios_are_drawn_as_a_forest_on_a_log_axis():
    fit = bl.GLM("count ~ arm * C(t)", panel(), family="poisson").fit()
    ratios = fit.means("arm", by="t").contrast()
    ax = ratios.plot()
    assert [x.get_text() for x in ax.get_yticklabels()] == [f"{t}: q / p" for t in range(4)]
    assert ax.get_xscale() == "log"
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, ratios.frame[["lower", "upper"]])
