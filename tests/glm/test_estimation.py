"""Boundaries, separation, awkward links and scales, and the search for the highest maximum."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    OptionError,
)
from tests.glm.cases import MODELS, fitted
from tests.support import data

CUTOFF = stats.chi2.ppf(0.95, 1)


@pytest.fixture(scope="module")
def even():
    """Counts that vary less than Poisson or binomial ones, with no zero."""
    x = np.linspace(-1, 1, 60)
    y = np.round(np.exp(1.5 + 0.4 * x) + np.resize([-1, 0, 1], 60))
    return pd.DataFrame({"y": y, "x": x, "m": 12, "g": np.resize(["a", "b"], 60)})


@pytest.mark.parametrize(
    ("options", "simpler"),
    [
        ({"family": "negative_binomial"}, "poisson"),
        ({"family": "poisson", "zero_inflation": "~ 1"}, "poisson"),
        ({"family": "negative_binomial", "zero_inflation": "~ x", "dispersion": "~ g"}, "poisson"),
        ({"family": "poisson", "zero_inflation": "~ 0 + g"}, "poisson"),
        ({"family": "beta_binomial", "trials": "m", "zero_inflation": "~ 1"}, "binomial"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ s(x)"])
def test_a_boundary_fit_is_the_simpler_fit(even, formula, options, simpler):
    plain = bl.GLM(formula, even, family=simpler, trials=options.get("trials")).fit()
    with pytest.warns(BoundaryWarning, match="on the boundary"):
        fit = bl.GLM(formula, even, **options).fit()
    names = plain.params.index
    assert fit.converged
    assert fit.boundary == list(fit.params.index.drop(names))
    assert np.isneginf(fit.params[fit.boundary[0]])
    assert fit.bse[fit.boundary].isna().all()
    assert (fit.llf, fit.edf) == (plain.llf, pytest.approx(plain.edf + len(fit.boundary)))
    assert_allclose(fit.params[names], plain.params, rtol=1e-12)
    assert_allclose(fit.bse[names], plain.bse, rtol=1e-12)
    assert_allclose(fit.predict(interval="confidence"), plain.predict(interval="confidence"))
    assert_allclose(fit.residuals("quantile"), plain.residuals("quantile"), atol=1e-9)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)
    assert "boundary" in str(fit.summary())


def test_one_part_can_vanish_and_the_other_stay():
    formula, options = MODELS["yellow_fever_fit"]
    model = bl.GLM(formula, data("yellow_fever"), **options, zero_inflation="~ 1")
    with pytest.warns(BoundaryWarning, match="no excess zeros"):
        assert model.fit().zero_probability == 0  # null_omega of yellow_fever_score_tests
    options = {"family": "negative_binomial"}
    plain = bl.GLM("trips ~ quality", data("recreation"), **options).fit()
    with pytest.warns(BoundaryWarning, match="Negative binomial"):
        fit = bl.GLM("trips ~ quality", data("recreation"), zero_inflation="~ 1", **options).fit()
    assert fit.boundary == ["zero~Intercept"]
    assert_allclose(fit.params[:3], plain.params)
    assert (fit.predict(kind="zero") == 0).all()


def test_a_very_small_dispersion_is_not_taken_for_none():
    table = pd.DataFrame({"y": [0, 2], "w": [5010, 5000]})  # the variance is just above the mean
    fit = bl.GLM("y ~ 1", table, family="negative_binomial", weights="w").fit()
    mu = 10_000 / 10_010

    def loss(log_d):
        size = np.exp(-log_d)
        return -stats.nbinom.logpmf([0, 2], size, size / (size + mu)) @ [5010, 5000]

    best = optimize.minimize_scalar(loss, bounds=(-9, 0), method="bounded")
    assert not fit.boundary
    assert fit.params["dispersion~Intercept"] == pytest.approx(best.x, abs=0.01)


def test_a_part_that_vanishes_in_one_group(even):
    frame = even.assign(y=even["y"].where((even["g"] == "a") | (even.index % 3 > 0), 0))
    with pytest.warns(BoundaryWarning, match="In some rows the zero part"):
        fit = bl.GLM("y ~ g", frame, family="poisson", zero_inflation="~ g").fit()
    first = bl.GLM("y ~ 1", frame[frame["g"] == "a"], family="poisson").fit()
    assert fit.converged
    assert fit.bse[["zero~Intercept", "zero~g[T.b]"]].isna().all()
    assert fit.params["Intercept"] == pytest.approx(first.params["Intercept"])
    assert fit.bse["Intercept"] == pytest.approx(first.bse["Intercept"])


def test_profile_limits_reach_and_leave_the_boundary():
    y = np.array([0, 1, 1, 2, 2, 2, 3, 3, 4, 5.0])
    with pytest.warns(BoundaryWarning):
        fit = bl.GLM("y ~ 1", pd.DataFrame({"y": y}), family="negative_binomial").fit()
    limits = fit.conf_int(method="profile")

    def drop(log_mu, log_d):
        size = np.exp(-log_d)
        return 2 * (fit.llf - stats.nbinom.logpmf(y, size, size / (size + np.exp(log_mu))).sum())

    for end in limits.loc["Intercept"]:
        best = optimize.minimize_scalar(lambda t, b=end: drop(b, t), bounds=(-12, 2))
        assert best.fun == pytest.approx(CUTOFF, abs=1e-4)
    lower, upper = limits.loc["dispersion~Intercept"]
    assert (lower, drop(np.log(y.mean()), upper)) == (-np.inf, pytest.approx(CUTOFF, abs=1e-5))
    inside = fitted("pvc_fit_zibb").conf_int(method="profile", names="dispersion~Intercept")
    assert inside["lower"].item() == -np.inf  # the likelihood ratio against zero is only 1.7
    assert np.isfinite(inside["upper"].item())


def test_zero_inflated_fits_reach_the_best_of_many_starts():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=30)
        y = rng.poisson(np.exp(1 + 1.5 * x + rng.normal(size=30))) * (rng.random(30) > 0.3)

        def loss(theta, x=x, y=y):
            plain = stats.poisson._logpmf(y, np.exp(np.clip(theta[0] + theta[1] * x, -50, 50)))
            mixed = np.where(y == 0, np.logaddexp(theta[2], plain), plain)
            return -(mixed - np.logaddexp(0, theta[2])).sum()

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            frame = pd.DataFrame({"x": x, "y": y})
            fit = bl.GLM("y ~ x", frame, family="poisson", zero_inflation="~ 1").fit()
        best = min(optimize.minimize(loss, start).fun for start in rng.normal(0, 1.5, (4, 3)))
        assert fit.llf >= -best - 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial"},
        {"family": "binomial", "link": "probit"},
        {"family": "binomial", "link": "cloglog"},
        {"family": "poisson"},
        {"family": "negative_binomial", "zero_inflation": "~ 1"},
    ],
)
def test_separation_names_the_term(options):
    frame = pd.DataFrame({"y": [0, 1, 1, 0, 1, 0, 0, 0], "g": list("aaaaabbb")})
    with pytest.warns(ConvergenceWarning, match=r"no finite estimate exists for 'g\[T.b\]'"):
        fit = bl.GLM("y ~ g", frame, **options).fit()
    assert not fit.converged
    assert bl.GLM("y ~ g", frame, priors="default", **options).fit().converged


def test_an_outlying_covariate_is_not_separation():
    frame = pd.DataFrame({"y": [0, 1, 0, 0, 1, 1, 0, 1, 1], "x": [1, 2, 3, 4, 5, 6, 7, 8, 9e6]})
    fit = bl.GLM("y ~ x", frame, family="binomial").fit()
    without = bl.GLM("y ~ x", frame[:-1], family="binomial").fit()
    assert_allclose(fit.params, without.params, rtol=1e-5)
    assert_allclose(fit.bse, without.bse, rtol=1e-3)  # the information has condition 1e13


@pytest.mark.parametrize(
    "options",
    [
        {"family": "ordinal"},
        {"family": "multinomial"},
        {"family": "negative_binomial"},
        {"family": "poisson", "zero_inflation": "~ 1"},
    ],
)
def test_an_outlier_that_is_fitted_exactly_changes_nothing_and_hides_no_separation(options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = rng.negative_binomial(1, special.expit(x - 0.5)).clip(max=6)
    frame = pd.DataFrame({"y": np.r_[y, 0], "x": np.r_[x, 1e6]})
    fit, without = (bl.GLM("y ~ x", rows, **options).fit() for rows in (frame, frame[:-1]))
    assert fit.converged
    assert_allclose(fit.params, without.params, atol=1e-5)
    assert_allclose(fit.bse, without.bse, rtol=1e-3)
    frame["g"] = (frame["y"] == 0) & (frame.index < 60)
    with pytest.warns(ConvergenceWarning, match="no finite estimate exists"):
        assert not bl.GLM("y ~ x + g", frame, **options).fit().converged


def test_log_binomial_finds_the_maximum_inside_or_names_the_edge():
    reached = set()
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.random(60)
        y = rng.random(60) < np.exp(-1.5 + 1.4 * x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            frame = pd.DataFrame({"x": x, "y": y})
            fit = bl.GLM("y ~ x", frame, family="binomial", link="log").fit()

        def loss(ends, x=x, y=y):
            eta = np.interp(x, [x.min(), x.max()], ends)
            return -np.where(y, eta, np.log(-np.expm1(eta))).sum()

        best = optimize.minimize(loss, [-1, -0.5], bounds=[(-9, -1e-10)] * 2, tol=1e-13)
        assert fit.llf == pytest.approx(-best.fun, abs=1e-5)
        assert fit.converged == (best.x.max() < -1e-6)
        assert fit.converged or "edge of what link='log' allows" in fit.notes[0]
        reached.add(fit.converged)
    assert reached == {True, False}


def test_an_offset_that_spoils_the_usual_start():
    frame = pd.DataFrame({"y": [1, 2, 30, 41], "o": [0, 0, 100, 100]})
    fit = bl.GLM("y ~ 1", frame, family="poisson", link="identity", offset="o").fit()
    root = optimize.brentq(lambda b: 3 / b + 71 / (b + 100) - 4, 0.1, 9)
    assert fit.params.item() == pytest.approx(root)
    with pytest.raises(EstimationError, match="no coefficients give every row"):
        bl.GLM("y ~ 0 + I(o - 50)", frame, family="poisson", link="identity").fit()


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_huge_counts_and_covariates(family):
    rng = np.random.default_rng(0)
    x = rng.random(200)
    mu = np.exp(11 + x) * (rng.gamma(1e4, 1e-4, 200) if family != "poisson" else 1)
    frame = pd.DataFrame({"y": rng.poisson(mu) * (rng.random(200) > 0.2), "x": x})
    frame["income"] = 3e6 + 5e6 * x
    small, large = (
        bl.GLM(f"y ~ {term}", frame, family=family, zero_inflation="~ 1").fit()
        for term in ("x", "income")
    )
    assert large.llf == pytest.approx(small.llf, abs=1e-6)
    assert large.params["income"] * 5e6 == pytest.approx(small.params["x"], rel=1e-8)
    assert large.bse["income"] * 5e6 == pytest.approx(small.bse["x"], rel=1e-6)
    assert abs(small.params["x"] - 1) < 3 * small.bse["x"]
    assert small.zero_probability == pytest.approx((frame["y"] == 0).mean())
    assert small.dispersion == pytest.approx(1e-4 * (family != "poisson"), rel=0.3)


def test_many_rows_start_from_a_share_of_them():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.integers(0, 3, 20_000), "rare": np.arange(20_000) < 3})
    frame["y"] = rng.negative_binomial(2, 2 / (3 + frame["x"])) * (rng.random(20_000) > 0.2)
    frame.loc[:2, "y"] = [0, 4, 9]
    options = {"family": "negative_binomial", "zero_inflation": "~ 1"}
    fit = bl.GLM("y ~ x + rare", frame, **options).fit()
    table = frame.value_counts().reset_index()
    weighted = bl.GLM("y ~ x + rare", table, weights="count", **options).fit()
    assert_allclose(fit.params, weighted.params, atol=1e-6)
    assert_allclose(fit.bse, weighted.bse, rtol=1e-5)


def test_three_successes_in_ten():
    frame = pd.DataFrame({"y": [3], "m": [10]})
    fit = bl.GLM("y ~ 1", frame, family="binomial", link="identity", trials="m").fit()
    assert (fit.params.item(), fit.bse.item()) == pytest.approx((0.3, np.sqrt(0.021)))


def test_a_mode_under_a_normal_prior():
    pm = compat.pymc()
    frame = pd.DataFrame({"y": [1, 1, 1]})
    fit = bl.GLM("y ~ 1", frame, family="binomial", priors={"mean": pm.Normal.dist(0, 2)}).fit()
    mode = optimize.brentq(lambda b: 3 * special.expit(-b) - b / 4, 0, 9)
    assert fit.params.item() == pytest.approx(mode)


def test_an_exact_fit_is_not_converged():
    with pytest.warns(ConvergenceWarning, match="fits every row exactly"):
        fit = bl.GLM("y ~ x", pd.DataFrame({"y": [1, 3, 5, 7], "x": [0, 1, 2, 3]})).fit()
    assert_allclose(fit.params[:2], [1, 2])


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        ([0, 1.5, 2], {"family": "poisson"}, DataError, r"'y' is 1\.5"),
        ([0, -1, 2], {"family": "negative_binomial"}, DataError, "'y' is -1"),
        ([0, 4, 2], {"family": "binomial", "trials": "m"}, DataError, "cannot exceed trials"),
        ([0, 1, 2], {"family": "gamma"}, DataError, "positive"),
        ([0, 1, 1], {"family": "beta_binomial"}, DataError, "one trial"),
        ([0, 1, 1], {"family": "binomial", "zero_inflation": "~ 1"}, DataError, "one trial"),
        ([0, 1, 2], {"family": "poisson", "offset": "log(y)"}, DataError, r"log\(y\)"),
        ([0, 1, 2], {"family": "poisson", "dispersion": "~ m"}, OptionError, "no dispersion"),
        ([0, 1, 2], {"family": "poisson", "link": "logit"}, OptionError, "does not apply"),
        ([0, 1, 2], {"zero_inflation": "~ 1"}, OptionError, "counts or proportions"),
        ([0, 1, 2], {"dispersion": "~ m"}, DataWarning, "'m' is constant"),
    ],
)
def test_bad_input_names_its_cause(y, options, error, message):
    with pytest.raises(error, match=message):
        bl.GLM("y ~ 1", pd.DataFrame({"y": y, "m": 3}), **options).fit()
