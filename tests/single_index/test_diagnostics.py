"""The bootstrap band, the residuals by group and the deviance test."""

import numpy as np
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
BOOTSTRAP = {"method": "bootstrap", "replicates": 19, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def frame():
    return bl.simulate.sine_bump(4, 75, random_seed=2)


@pytest.fixture(scope="module")
def fit(frame):
    return bl.SingleIndexModel(FORMULA, frame, family="poisson").fit()


def test_the_bootstrap_band_is_about_as_wide_as_walds(fit):
    wald, band = fit.spline(), fit.spline(**BOOTSTRAP)
    np.testing.assert_array_equal(band["estimate"], wald["estimate"])
    assert 0.7 < (band["se"] / wald["se"]).median() < 1.3
    assert band["estimate"].between(band["lower"], band["upper"]).mean() > 0.9


def test_the_bootstrap_band_does_not_depend_on_the_covariates_origins(fit, frame):
    moved = bl.SingleIndexModel(FORMULA, frame.assign(x2=frame["x2"] + 1000), family="poisson")
    options = BOOTSTRAP | {"replicates": 3}
    np.testing.assert_allclose(moved.fit().spline(**options), fit.spline(**options), atol=1e-3)


@pytest.mark.parametrize("by", [None, "group"])
def test_the_plot_draws_the_bootstrap_band(fit, by):
    def widths(**options):
        outline = fit.plot_index(by, **options).axes[0].collections[1].get_paths()[0].vertices
        return np.ptp(outline[np.isclose(outline[:, 0], outline[50, 0]), 1])

    ratio = widths(**BOOTSTRAP) / widths()
    assert 0.5 < ratio < 2
    assert ratio != pytest.approx(1, abs=1e-3)


def test_each_panel_holds_its_own_groups_deviance_residuals(fit, frame):
    figure = fit.plot_residuals("group", levels=[3, 1])
    assert [ax.get_title() for ax in figure.axes] == ["group 3", "group 1"]
    y, mean = frame["y"], fit.predict()
    expected = np.column_stack([mean, np.sign(y - mean) * np.sqrt(2 * special.kl_div(y, mean))])
    shown = figure.axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(shown, expected[frame["group"] == 3], atol=1e-8)
    with pytest.raises(OptionError, match="has no level 9"):
        fit.plot_residuals("group", levels=[9])


def test_the_deviance_of_large_counts_is_referred_to_chi_square(frame):
    y = np.random.default_rng(3).poisson(30 * frame["true_mean"])
    fit = bl.SingleIndexModel(FORMULA, frame.assign(y=y), family="poisson").fit()
    test, deviance = fit.deviance_test(), 2 * special.kl_div(y, fit.predict()).sum()
    assert test.df == pytest.approx(len(y) - fit.conditional_edf - 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(deviance, test.df))
    assert not test.notes


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_deviance_of_small_counts_warns_of_its_true_level(frame, family):
    """The stated level is compared with that of simulated deviances at the fitted means."""
    trials = {"trials": "m"} if family == "binomial" else {}
    frame = frame.assign(m=4, y=frame["y"].clip(upper=8) // 2)
    fit = bl.SingleIndexModel(FORMULA, frame, family=family, **trials).fit()
    with pytest.warns(InferenceWarning, match="counts are too small"):
        test = fit.deviance_test()
    y, mean = fit.simulate(2000, random_seed=5, effects="predicted").T, fit.predict(kind="count")
    unit = special.kl_div(y, mean.to_numpy())
    unit += special.kl_div(4 - y, 4 - mean.to_numpy()) if trials else 0
    level = np.mean(2 * unit.sum(axis=1) > stats.chi2.isf(0.05, len(frame)))
    stated = float(test.notes[0].partition("about ")[2].partition("%")[0])
    assert stated == pytest.approx(100 * level, abs=6)


def test_the_deviance_is_refused_where_the_spread_is_estimated(frame):
    with pytest.raises(OptionError, match="estimates the spread"):
        bl.SingleIndexModel(FORMULA, frame).fit().deviance_test()


def test_the_table_of_terms_exports_like_that_of_any_fit(frame):
    model = bl.SingleIndexModel("y ~ index(x1, x2) + x3", frame, family="poisson")
    table = model.fit().anova()
    assert table.to_frame()["term"].tolist() == ["x3"]
    assert "Type 2 Wald tests" in table.to_markdown(digits=2)


def test_check_passes_its_predictor_to_the_cramer_von_mises_test(fit):
    options = {"replicates": 2, "random_seed": 1, "predictor": "mode"}
    expected = bl.gof.cramer_von_mises(fit, **options)
    assert tuple(fit.check(**options)["distribution"]) == tuple(expected)
    with pytest.raises(OptionError, match="random effects of a GLMM"):
        fit.check(**options | {"predictor": "best"})
