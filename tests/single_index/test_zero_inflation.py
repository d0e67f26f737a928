"""The single-index model with structural zeros."""

import numpy as np
import pytest

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, ConvergenceWarning, FormulaError, OptionError

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
INFLATED = {"family": "poisson", "zero_inflation": "~ 1"}


@pytest.fixture(scope="module")
def plain():
    return bl.simulate.sine_bump(8, 60, random_seed=4)


@pytest.fixture(scope="module")
def frame(plain):
    rng = np.random.default_rng(40)
    w = rng.normal(size=len(plain))
    return plain.assign(y=plain["y"] * (rng.logistic(size=len(plain)) > -1 + 0.8 * w), w=w)


@pytest.fixture(scope="module")
def fit(frame):
    return bl.SingleIndexModel(FORMULA, frame, family="poisson", zero_inflation="~ w").fit()


def test_it_recovers_the_direction_and_the_zero_part(fit):
    truth = {"index~x1": 3**-0.5, "index~x2": 3**-0.5, "zero~Intercept": -1.0, "zero~w": 0.8}
    assert fit.converged
    assert fit.test(truth).pvalue > 0.01
    assert fit.bse[list(truth)].max() < 0.2


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_with_the_direction_fixed_it_is_a_glmm_with_the_same_spline(frame, method):
    options = {"family": "poisson", "zero_inflation": "~ w"}
    frame = frame.assign(t=frame["x1"] + frame["x2"] + frame["x3"])
    ours = bl.SingleIndexModel("y ~ index(t) + (1 | group)", frame, **options).fit(method=method)
    formula = "y ~ s(t, basis='truncated') + (1 | group)"
    other = bl.GLMM(formula, frame, **options).fit(method=method)
    shared = ["Intercept", "zero~Intercept", "zero~w", "sd~group|Intercept"]
    assert ours.llf == pytest.approx(other.llf, abs=1e-4)
    np.testing.assert_allclose(ours.params[shared], other.params[shared], atol=1e-4)
    np.testing.assert_allclose(ours.predict(), other.predict(), rtol=1e-3)
    np.testing.assert_allclose(ours.bse[shared], other.bse[shared], rtol=5e-3)


def test_the_errors_of_the_mean_allow_for_the_zero_part(frame):
    """With small counts, the intercept and the share of zeros are correlated."""
    rng = np.random.default_rng(41)
    mean = np.exp(np.sin(3 * frame["x1"]) - frame["x2"]) * (rng.random(len(frame)) > 0.3)
    frame = frame.assign(y=rng.poisson(mean))
    ours = bl.SingleIndexModel("y ~ index(x1, penalty=1) + x2", frame, **INFLATED).fit(method="ml")
    formula = "y ~ s(x1, basis='truncated', penalty=1) + x2"
    other = bl.GLMM(formula, frame, **INFLATED).fit()
    names = ["Intercept", "x2", "zero~Intercept"]
    expected = other.cov_params().loc[names, names]
    assert expected.iloc[0, 2] > 0.2 * other.bse[names[::2]].prod()
    np.testing.assert_allclose(ours.cov_params().loc[names, names], expected, rtol=0.01, atol=1e-5)


def test_without_excess_zeros_it_is_the_plain_model(plain):
    positive = plain.assign(y=plain["y"].clip(lower=1))
    with pytest.warns(BoundaryWarning, match="no excess zeros"):
        fit = bl.SingleIndexModel(FORMULA, positive, **INFLATED).fit()
    simpler = bl.SingleIndexModel(FORMULA, positive, family="poisson").fit()
    assert fit.zero_probability == 0
    np.testing.assert_allclose(fit.direction, simpler.direction, atol=1e-3)
    np.testing.assert_allclose(fit.spline(), simpler.spline(), atol=5e-3)


def test_a_dispersion_on_its_boundary_is_not_hidden_by_moving_knots(plain):
    frame = plain.assign(y=plain["y"] * (np.random.default_rng(40).random(len(plain)) > 0.3))
    model = bl.SingleIndexModel(FORMULA, frame, family="negative_binomial", zero_inflation="~ 1")
    with pytest.warns(BoundaryWarning, match="no over-dispersion"):
        assert model.fit().converged


def test_anova_tests_the_zero_part_on_its_boundary(frame):
    smaller = bl.SingleIndexModel(FORMULA, frame, family="poisson").fit(method="ml")
    larger = bl.SingleIndexModel(FORMULA, frame, **INFLATED).fit(method="ml")
    test = bl.anova(smaller, larger)
    assert test.mixture == pytest.approx({0: 0.5, 1: 0.5})
    assert test.statistic == pytest.approx(2 * (larger.llf - smaller.llf))
    with pytest.raises(OptionError, match="Swap them"):
        bl.anova(larger, smaller)


def test_check_does_not_take_the_zeros_for_over_dispersion(fit, frame):
    assert fit.check()["over-dispersion"].pvalue > 0.05
    rng = np.random.default_rng(42)
    counts = rng.poisson(frame["true_mean"] * rng.gamma(3, 1 / 3, len(frame))) * (frame["y"] > 0)
    dispersed = bl.SingleIndexModel(FORMULA, frame.assign(y=counts), **INFLATED).fit()
    assert dispersed.check()["over-dispersion"].pvalue < 1e-6


def test_its_rivals_have_the_zero_part_too(fit, frame):
    formula = "y ~ x1 + x2 + x3 + (1 | group)"
    linear = bl.GLMM(formula, frame, family="poisson", zero_inflation="~ w").fit(method="reml")
    assert fit.deviance_table().loc["linear", "deviance"] == pytest.approx(linear.deviance)


def test_it_is_saved_and_loaded(fit, frame, tmp_path):
    fit.save(tmp_path / "fit.bl", data=False)
    loaded = bl.load(tmp_path / "fit.bl")
    for kind in ("response", "conditional", "zero"):
        options = {"kind": kind, "effects": "zero", "interval": "confidence"}
        np.testing.assert_allclose(loaded.predict(frame, **options), fit.predict(frame, **options))


def test_its_posterior_is_near_the_fit(fit):
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        posterior = fit.model.sample(300, 150, 1, random_seed=1, progressbar=False)
    names = ["index~x1", "index~x2", "zero~Intercept", "zero~w"]
    draws = posterior.draws[names]
    assert ((draws.mean() - fit.params[names]).abs() < 0.6 * fit.bse[names]).all()
    np.testing.assert_allclose(draws.std(), fit.bse[names], rtol=0.3)


def test_a_zero_part_needs_counts_and_takes_no_group_term(frame):
    with pytest.raises(OptionError, match="zero_inflation"):
        bl.SingleIndexModel(FORMULA, frame, zero_inflation="~ 1")
    with pytest.raises(FormulaError, match="a GLMM takes them"):
        bl.SingleIndexModel(FORMULA, frame, family="poisson", zero_inflation="~ (1 | group)")
