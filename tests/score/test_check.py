import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from tests.support import data

X = np.linspace(-1, 1, 500)


def check(y, formula="y ~ x", **options):
    return bl.GLM(formula, pd.DataFrame({"x": X, "y": y, "m": 10}), **options).fit().check()


def verdict(checks):
    return " ".join(checks.notes)


@pytest.mark.parametrize(
    ("size", "omega", "wanted"),
    [
        (1e9, 0.0, "points to this model, the Poisson."),
        (2.0, 0.0, "points to the negative binomial model"),
        (1e9, 0.3, "points to the zero-inflated Poisson model"),
        (3.0, 0.3, "points to the zero-inflated negative binomial model"),
    ],
)
def test_counts_point_to_the_model_that_made_them(size, omega, wanted):
    rng = np.random.default_rng(2)
    y = rng.poisson(rng.gamma(size, np.exp(1.3 + 0.3 * X) / size)) * (rng.random(500) >= omega)
    assert wanted in verdict(check(y, family="poisson"))


def test_a_part_that_is_not_needed_is_named():
    rng = np.random.default_rng(2)
    y = rng.binomial(10, rng.beta(1.5, 1.5, 500))
    with pytest.warns(bl.errors.BoundaryWarning):
        actual = check(
            y + (y == 0) * (X > 0), family="beta_binomial", trials="m", zero_inflation="~ 1"
        )
    assert "the beta-binomial model: refit with zero_inflation=None" in verdict(actual)


def test_dmft_needs_both_as_deng_found():
    actual = bl.GLM("dmft ~ 1", data("dmft"), family="poisson").fit().check()
    assert actual["over-dispersion given zero inflation"].chi2 == pytest.approx(7.866, abs=1e-3)
    assert "modified deviance" in actual.tests
    assert "family='negative_binomial', zero_inflation='~ 1'" in verdict(actual)


def test_pvc_is_explained_by_either():
    actual = bl.GLM("postdrug ~ 1", data("pvc"), family="binomial", trials="total").fit().check()
    assert "cannot tell which. AIC prefers the zero-inflated binomial (41.7)" in verdict(actual)


def test_binary_rows_get_only_the_tests_of_the_mean():
    y = np.random.default_rng(0).random(500) < 0.1 + 0.8 * (X + 0.4) ** 2 / 2
    actual = check(y, family="binomial")
    assert list(actual.tests) == ["link", "cumulative residuals"]
    assert "bends" in verdict(actual)


def test_the_spread_test_is_breusch_and_pagans():
    y = X + np.exp(X / 2) * np.random.default_rng(0).normal(size=500)
    actual, squares = check(y), (y - np.polyval(np.polyfit(X, y, 1), X)) ** 2
    wanted = np.var(np.polyval(np.polyfit(X, squares / squares.mean(), 1), X)) * 500 / 2
    assert actual["variance with the mean"].statistic ** 2 == pytest.approx(wanted)
    assert "dispersion formula" in verdict(actual)


def test_a_true_gamma_model_passes():
    levels = (np.arange(500) * 0.6180339887 + 0.1) % 1  # evenly spread, at every x
    y = stats.gamma.ppf(levels, 3, scale=np.exp(X) / 3)
    assert (
        verdict(check(y, family="gamma", link="log")) == "Nothing here speaks against this model."
    )


def test_under_dispersion_is_not_called_a_good_fit():
    actual = verdict(check(np.random.default_rng(0).binomial(4, 0.5, 500), family="poisson"))
    assert "under-dispersion" in actual
    assert "points to" not in actual
