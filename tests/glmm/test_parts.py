"""Group terms in the zero part and the dispersion."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import bayeslong as bl
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    FormulaError,
    OptionError,
)
from tests.peers import peer_cases
from tests.support import data

INFLATED = {"family": "poisson", "zero_inflation": "~ x + (1 | g)"}
SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def inflated():
    return bl.GLMM("y ~ x + (1 | g)", data("zero_effects"), **INFLATED).fit()


@pytest.fixture(scope="module")
def location_scale():
    return bl.GLMM(SLOPES, data("sleepstudy"), dispersion="~ Days + (1 | Subject)").fit()


def test_predictions_and_restricted_likelihood_equal_glmmtmb(inflated):
    """glmmTMB's errors also let the modes move with the variances, which adds a little."""
    peer = peer_cases(__file__)["zero_effects"]
    for new in (data("zero_effects").head(3), None):
        predicted = inflated.predict(new, interval="confidence").head(3)
        assert predicted["mean"].tolist() == pytest.approx(peer["first_means"], rel=1e-4)
        assert predicted["se"].tolist() == pytest.approx(peer["first_errors"], rel=0.02)
    restricted = inflated.model.fit(method="reml")
    assert restricted.llf == pytest.approx(peer["restricted_llf"], abs=1e-5)


def test_location_scale_model_equals_laplace_by_hand(location_scale):
    fit, total = location_scale, 0.0
    beta, gamma = fit.params.to_numpy()[:4].reshape(2, 2)
    prior = stats.multivariate_normal(cov=fit.cov_effects())
    precision = np.linalg.inv(prior.cov)
    for subject, rows in data("sleepstudy").groupby("Subject"):
        x, y = np.c_[np.ones(10), rows.Days], rows.Reaction.to_numpy()

        def minus_h(b, x=x, y=y):
            sd = np.exp((x @ gamma + b[2]) / 2)
            return -stats.norm.logpdf(y, x @ (beta + b[:2]), sd).sum() - prior.logpdf(b)

        mode = fit.random_effects().loc[subject].to_numpy()
        assert np.abs(optimize.approx_fprime(mode, minus_h)).max() < 1e-4
        residuals, weights = y - x @ (beta + mode[:2]), np.exp(-x @ gamma - mode[2])
        columns = np.c_[x, residuals]
        hessian = columns.T @ (weights[:, None] * columns) + precision
        hessian[2, 2] -= weights @ residuals**2 / 2
        total += 1.5 * np.log(2 * np.pi) - minus_h(mode) - np.linalg.slogdet(hessian)[1] / 2
        errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    assert fit.llf == pytest.approx(total, abs=1e-7)
    assert fit.random_effects_se().iloc[-1].tolist() == pytest.approx(errors)
    assert list(fit.random_effects()) == ["Intercept", "Days", "dispersion~Intercept"]


def test_quadrature_over_an_effect_in_the_dispersion():
    sleep = data("sleepstudy")
    fit = bl.GLMM("Reaction ~ Days", sleep, dispersion="~ (1 | Subject)").fit(quadrature=25)
    intercept, slope, log_variance, sd = fit.params
    grid, total = np.linspace(-8, 8, 2001)[:, None], 0.0
    for _, rows in sleep.groupby("Subject"):
        residuals = (rows.Reaction - intercept - slope * rows.Days).to_numpy()
        density = stats.norm.pdf(residuals, 0, np.exp((log_variance + grid) / 2)).prod(axis=1)
        total += np.log(integrate.simpson(density * stats.norm.pdf(grid.T[0], 0, sd), x=grid.T[0]))
    assert fit.llf == pytest.approx(total, abs=1e-7)


def test_units_of_the_response_do_not_matter(location_scale):
    sleep = data("sleepstudy").eval("Reaction = Reaction * 1e-6").sample(frac=1, random_state=0)
    fit = bl.GLMM(SLOPES, sleep, dispersion="~ Days + (1 | Subject)").fit()
    name = "sd~dispersion~Subject|Intercept"
    assert fit.llf == pytest.approx(location_scale.llf + 180 * np.log(1e6), abs=1e-6)
    assert fit.params[name] == pytest.approx(location_scale.params[name], rel=1e-5)
    assert fit.bse[name] == pytest.approx(location_scale.bse[name], rel=1e-3)


def test_average_prediction_integrates_the_effects_of_every_part(inflated):
    params, new = inflated.params, pd.DataFrame({"x": [0.0]})
    logit = stats.norm(params["zero~Intercept"], params["sd~zero~g|Intercept"])
    zero = logit.expect(special.expit)
    count = np.exp(params["Intercept"] + params["sd~g|Intercept"] ** 2 / 2)
    assert inflated.predict(new, effects="average", kind="zero")[0] == pytest.approx(zero)
    assert inflated.predict(new, effects="average")[0] == pytest.approx((1 - zero) * count)
    typical = inflated.predict(new, effects="zero", kind="zero")[0]
    assert typical == pytest.approx(special.expit(logit.mean()))


def test_simulation_draws_the_effects_of_every_part(location_scale):
    params, first = location_scale.params, data("sleepstudy").Days == 0
    log_variance = params["dispersion~Intercept"]
    within = np.exp(log_variance + params["sd~dispersion~Subject|Intercept"] ** 2 / 2)
    draws = location_scale.simulate(600, random_seed=0)[first].to_numpy()
    assert draws.var() == pytest.approx(within + params["sd~Subject|Intercept"] ** 2, rel=0.04)


def test_a_part_that_vanishes_takes_its_effects_with_it():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(30), 8)
    frame = pd.DataFrame({"g": g, "y": 1 + rng.poisson(np.exp(1 + rng.normal(0, 0.5, 30)[g]))})
    plain = bl.GLMM("y ~ (1 | g)", frame, family="poisson").fit()
    with pytest.warns(BoundaryWarning, match="no excess zeros"):
        fit = bl.GLMM("y ~ (1 | g)", frame, family="poisson", zero_inflation="~ (1 | g)").fit()
    name = "sd~zero~g|Intercept"
    assert sorted(fit.boundary) == [name, "zero~Intercept"]
    assert fit.llf == pytest.approx(plain.llf, abs=1e-7)
    assert fit.bse[plain.params.index].tolist() == pytest.approx(plain.bse.tolist(), rel=1e-4)
    limits = fit.variance_components(method="profile")[["lower", "upper"]]
    assert limits.loc[name].tolist() == [0, np.inf]
    expected = plain.variance_components(method="profile").iloc[0, 2:].tolist()
    assert limits.iloc[0].tolist() == pytest.approx(expected, rel=1e-3)


def test_breakdown_of_the_approximation_is_named():
    """With short series of small counts, glmmTMB does not converge either."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    x, u = rng.normal(size=400), rng.normal(size=(3, 100))[:, g]
    y = rng.poisson(np.exp(0.3 * x + 0.5 * u[0])) * (rng.random(400) > special.expit(u[1] - 1))
    model = bl.GLMM("y ~ x + (1 | g)", pd.DataFrame({"g": g, "x": x, "y": y}), **INFLATED)
    with pytest.warns(ConvergenceWarning, match="Laplace's approximation breaks down"):
        assert not model.fit().converged


def test_effects_are_nested_part_by_part(inflated):
    frame = data("zero_effects")
    in_mean = bl.GLMM("y ~ x + (1 | g)", frame, family="poisson", zero_inflation="~ x").fit()
    test = bl.anova(in_mean, inflated)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (inflated.llf - in_mean.llf), 1) / 2)
    in_zero = bl.GLMM("y ~ x + I(x ** 2)", frame, **INFLATED).fit()
    with pytest.raises(bl.errors.BayeslongError, match="lacks its random effects"):
        bl.anova(in_mean, in_zero)


def test_saving_keeps_the_effects(inflated, tmp_path):
    inflated.save(tmp_path / "fit.bl")
    loaded, new = bl.load(tmp_path / "fit.bl"), data("zero_effects").head(20)
    pd.testing.assert_frame_equal(loaded.random_effects(), inflated.random_effects())
    pd.testing.assert_series_equal(loaded.predict(new), inflated.predict(new))


def test_what_cannot_be_fitted_is_refused(inflated):
    frame = data("zero_effects").assign(row=np.arange(600))
    with pytest.raises(FormulaError, match="group term"):
        bl.GLM("y ~ x", frame, **INFLATED)
    with pytest.raises(OptionError, match="has no dispersion"):
        bl.GLMM("y ~ x", frame, family="poisson", dispersion="~ (1 | g)")
    with pytest.raises(DataError, match="one level for each row"):
        bl.GLMM("y ~ x", frame, family="poisson", zero_inflation="~ (1 | row)")
    with pytest.raises(OptionError, match="zero~Intercept"):
        inflated.model.fit(quadrature=5)
    with pytest.raises(OptionError, match="in the mean only"):
        inflated.model.fit(method="pql")


def test_a_factor_cannot_be_both_a_term_and_a_group_of_one_part():
    model = bl.GLMM(
        "Reaction ~ Days", data("sleepstudy"), dispersion="~ C(Subject) + (1 | Subject)"
    )
    assert model.unidentified.names == ["sd~dispersion~Subject|Intercept"]
