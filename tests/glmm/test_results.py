"""Intervals, predicted effects, predictions, checks and plots."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import OptionError
from tests.support import data


def test_profile_intervals_and_effects_match_lme4(sleep):
    """From confint() and ranef() of lme4 1.1-31."""
    sigma = np.log([22.89826622, 28.85799732]) * 2
    expected = [[237.6807, 265.1295], [7.35865, 13.57592], sigma]
    expected += [[14.38148, 37.71602], [3.80116, 8.75337], [-0.48150, 0.68499]]
    assert np.allclose(sleep.conf_int(method="profile"), expected, atol=2e-4)
    assert np.allclose(sleep.random_effects().loc[308], [2.815789, 9.075507], atol=2e-4)
    assert np.allclose(sleep.random_effects_se().loc[308], [11.872864, 2.271065], atol=2e-4)


def test_wald_intervals_are_symmetric_on_the_log_and_fisher_scales(sleep):
    table = sleep.variance_components()
    sd, corr = table.iloc[0], table.iloc[2]
    assert sd.lower * sd.upper == pytest.approx(sd.estimate**2)
    half_width = stats.norm.ppf(0.975) * corr.se / (1 - corr.estimate**2)
    assert np.arctanh(corr.upper) - np.arctanh(corr.estimate) == pytest.approx(half_width)


def test_three_predictors_match_their_recomputed_values():
    """The first epilepsy patient, recomputed from the formulas of Hansen (2012) at lme4's fit."""
    formula = "y ~ lbase + trt + lage + V4 + (1 | subject)"
    fit = bl.GLMM(formula, data("epilepsy"), family="poisson").fit()
    actual = [fit.random_effects(predictor=x).iloc[0, 0] for x in ("mode", "best", "eblp")]
    assert actual == pytest.approx([0.155524, 0.132811, 0.046862], abs=2e-4)


def test_intervals_of_predictions_follow_hendersons_equations(frame):
    fit = bl.GLMM("y ~ x + (1 | person) + (1 | rater)", frame).fit(method="reml")
    new = pd.DataFrame({"x": [0.5, 1.0, 2.0], "person": [0, 99, 99], "rater": [5, 2, 99]})

    def columns(rows):
        people, raters = (np.equal.outer(rows[g].to_numpy(), range(k)) for g, k in sizes.items())
        return np.c_[np.ones(len(rows)), rows.x, people, raters]

    sizes, variances = {"person": 48, "rater": 6}, fit.params.to_numpy()[3:] ** 2
    prior = np.r_[0, 0, np.repeat(1 / variances, [48, 6])]
    cov = np.linalg.inv(columns(frame).T @ columns(frame) / fit.sigma**2 + np.diag(prior))
    means = columns(new) @ cov @ columns(frame).T @ frame.y / fit.sigma**2
    spread = np.diag(columns(new) @ cov @ columns(new).T)
    actual = fit.predict(new, interval="prediction")
    assert np.allclose(actual[["mean", "se"]], np.c_[means, np.sqrt(spread)], atol=1e-6)
    total = spread + fit.sigma**2 + np.cumsum([0, *variances])
    assert np.allclose(actual.upper - actual["mean"], stats.norm.ppf(0.975) * np.sqrt(total))
    assert np.allclose(
        fit.predict(interval="confidence"), fit.predict(frame, interval="confidence")
    )


def test_typical_average_and_new_subjects(herds):
    eta, sd = herds.params.iloc[[0, -1]]
    new = pd.DataFrame({"period": [1, 1, 1], "herd": [1, 99, None]})
    own = herds.random_effects().iloc[0, 0]
    expected = special.expit([eta + own, eta, np.nan])
    assert np.allclose(herds.predict(new), expected, equal_nan=True)
    assert np.allclose(herds.predict(new[["period"]], effects="zero"), special.expit(eta))
    average = stats.norm(eta, sd).expect(special.expit)
    assert np.allclose(herds.predict(new[["period"]], effects="average"), average, atol=1e-7)
    assert np.allclose(herds.predict(new.assign(herd="1")), expected[0])
    with pytest.raises(OptionError, match="effects='mean'"):
        herds.predict(new, effects="mean")
    with pytest.raises(OptionError, match="eBLP needs"):
        herds.random_effects(predictor="eblp")


def test_simulation_draws_new_effects_or_keeps_them(sleep):
    new, held = (sleep.simulate(1000, random_seed=1, effects=x) for x in ("new", "predicted"))
    z = np.array([1.0, 9.0])
    between = z @ sleep.cov_effects().to_numpy() @ z
    assert new.iloc[9::10].var(axis=1).mean() == pytest.approx(between + sleep.sigma**2, rel=0.04)
    assert np.allclose(held.mean(axis=1), sleep.predict(), atol=3.5)


def test_comparison_refuses_restricted_likelihoods_of_other_means(frame):
    formulas = "y ~ x + (1 | site)", "y ~ x + (1 | site/subject)", "y ~ 1 + (1 | site)"
    a, b, c = (bl.GLMM(x, frame).fit(method="reml") for x in formulas)
    assert bl.anova(a, b).pvalue == pytest.approx(stats.chi2.sf(2 * (b.llf - a.llf), 1) / 2)
    with pytest.raises(OptionError, match="different things"):
        bl.compare({"a": a, "c": c})


def test_forward_selection_keeps_the_group_term(frame):
    frame["noise"] = np.cos(np.arange(240.0) ** 2)
    chosen = bl.select.forward(bl.GLMM("y ~ noise + x + (1 | person)", frame), test="lr")
    assert chosen.fit.llf == pytest.approx(bl.GLMM("y ~ x + (1 | person)", frame).fit().llf)


def test_checks_find_outliers_and_a_poor_approximation(sleep):
    assert sleep.check()["normality"].pvalue < 1e-4
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(300), 2)
    pairs = pd.DataFrame({"g": g, "y": rng.logistic(rng.normal(0, 3, 300)[g]) > 0})
    checks = bl.GLMM("y ~ 1 + (1 | g)", pairs, family="binomial").fit().check()
    assert any("approximation is poor" in note for note in checks.notes)


def test_caterpillar_orders_the_levels(sleep):
    first, second = sleep.caterpillar().axes
    modes = sleep.random_effects().sort_values("Intercept")
    assert [x.get_text() for x in first.get_yticklabels()] == list(modes.index.astype(str))
    assert np.allclose(second.lines[-1].get_xdata(), modes["Days"])
