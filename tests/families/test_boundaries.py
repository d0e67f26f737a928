"""Hurdles, censoring, shapes and quasi-likelihoods, at their boundaries and on bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    EstimationError,
    OptionError,
)
from tests.support import data

X, ARM = np.random.default_rng(1).normal(size=300), np.repeat(list("abc"), 100)
HURDLE = {"family": "poisson", "hurdle": "~ 1"}


def model(y, formula="y ~ x", side=0, **options):
    return bl.GLM(formula, pd.DataFrame({"y": y, "x": X, "arm": ARM, "side": side}), **options)


def draws(method, *arguments):
    return getattr(np.random.default_rng(5), method)(*arguments, size=len(X))


@pytest.mark.parametrize(
    ("y", "options", "simpler", "part"),
    [
        (X + draws("uniform", -1, 1), {"family": "student_t"}, "gaussian", "shape"),
        (draws("lognormal", X / 2, 0.8), {"family": "tweedie", "link": "log"}, "gamma", "shape"),
        (draws("binomial", 6, 0.5), {"family": "nbinom1"}, "poisson", "dispersion"),
        (
            draws("binomial", 6, 0.5) + 1,
            {"family": "truncated_negative_binomial"},
            "truncated_poisson",
            "dispersion",
        ),
        (
            draws("binomial", 6, 0.4),
            {"family": "negative_binomial", "hurdle": "~ x"},
            "poisson",
            "dispersion",
        ),
    ],
)
def test_a_family_at_its_limit_is_on_the_boundary(y, options, simpler, part):
    with pytest.warns(BoundaryWarning, match="simpler model"):
        fit = model(y, **options).fit()
    limit = model(y, **options | {"family": simpler}).fit()
    assert fit.boundary == [f"{part}~Intercept"]
    assert fit.llf == pytest.approx(limit.llf)
    np.testing.assert_allclose(fit.bse[limit.bse.index], limit.bse, rtol=1e-5)
    np.testing.assert_allclose(fit.residuals("quantile"), limit.residuals("quantile"), atol=1e-4)
    test = bl.anova(limit, fit)
    assert test.pvalue == 1
    assert test.mixture == pytest.approx({0: 0.5, 1: 0.5})


def test_the_score_for_a_quadratic_variance_is_not_taken_for_nbinom1s():
    y = draws("negative_binomial", 2, 0.3)
    with pytest.raises(OptionError, match="no score test"):
        bl.anova(model(y, family="poisson").fit(), model(y, family="nbinom1").fit(), "score")


@pytest.mark.parametrize(
    ("y", "formula", "options", "reason"),
    [
        (draws("poisson", 2) + 1, "y ~ x", HURDLE, "'zero~Intercept'"),
        (draws("binomial", 1, 0.5), "y ~ x", HURDLE, "no finite estimate exists for 'Intercept'"),
        (draws("poisson", 3) * (ARM != "b"), "y ~ arm", HURDLE, r"'arm\[T.b\]'"),
        (
            draws("gamma", 50, 0.02 / (1 - X).clip(0.2)) * (X < 0.8),
            "y ~ x",
            {"family": "gamma", "hurdle": "~ 1"},
            "mean of infinity.*use link='log'",
        ),
        (X, "y ~ arm", {"censored": "side", "side": -1 * (ARM == "b")}, r"'arm\[T.b\]'"),
        (draws("poisson", np.exp(1 + X / 2)), "y ~ x", {"family": "tweedie"}, "power tends to 1"),
        (X + draws("normal") * (X > 1), "y ~ x", {"family": "student_t"}, "fitted exactly"),
        (
            np.ceil(draws("pareto", 1.0)),
            "y ~ x",
            {"family": "truncated_negative_binomial"},
            "logarithmic series",
        ),
    ],
)
def test_a_likelihood_with_no_maximum_is_not_converged(y, formula, options, reason):
    with pytest.warns(ConvergenceWarning, match=reason):
        assert not model(y, formula, **options).fit().converged


def test_students_t_resists_outliers_and_has_no_pearson_residuals_without_a_variance():
    fit = model(np.r_[[1e9] * 3, (X + draws("normal"))[3:]], family="student_t").fit()
    assert abs(fit.params["x"] - 1) < 3 * fit.bse["x"]
    assert fit.shape == pytest.approx(np.exp(-fit.params["shape~Intercept"]))
    with pytest.raises(EstimationError, match="variance is infinite"):
        fit.residuals("pearson")


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_tweedie_power_does_not_depend_on_the_unit(unit):
    fit, other = (
        bl.GLM(f"I(exercise * {x}) ~ years", data("blackmore"), family="tweedie").fit()
        for x in (1, unit)
    )
    assert other.shape == pytest.approx(fit.shape, rel=1e-6)
    assert other.bse["years"] == pytest.approx(fit.bse["years"], rel=1e-5)


def test_a_hurdle_is_a_logistic_regression_and_a_model_of_the_positive_rows():
    frame = data("blackmore")
    fit = bl.GLM("exercise ~ years", frame, family="lognormal", hurdle="~ group").fit()
    zeros = bl.GLM("I(exercise == 0) ~ group", frame, family="binomial").fit()
    positive = bl.GLM("exercise ~ years", frame.query("exercise > 0"), family="lognormal").fit()
    assert fit.llf == pytest.approx(zeros.llf + positive.llf)
    np.testing.assert_allclose(fit.predict(kind="zero"), zeros.predict(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(kind="conditional"), positive.predict(frame), rtol=1e-6)
    assert fit.deviance == pytest.approx(zeros.deviance + positive.deviance)
    assert (fit.predict(frame.head(3), interval="prediction")["lower"] == 0).all()


def test_too_few_zeros_point_to_the_hurdle_and_that_to_its_dispersion():
    counts = draws("poisson", 1.2)
    thinned = np.where(counts == 0, np.arange(300) % 2, counts)
    checks = model(thinned, family="poisson").fit().check()
    assert checks["too few zeros"].pvalue < 1e-3
    assert any("family='poisson', hurdle='~ 1'" in note for note in checks.notes)
    assert "too few zeros" not in model(counts, family="poisson").fit().check().tests
    notes = bl.GLM("trips ~ ski", data("recreation"), **HURDLE).fit().check().notes
    assert any("refit with family='negative_binomial'" in note for note in notes)


def censored_at(limit, y):
    return model(np.maximum(y, limit), side=np.where(y < limit, "left", "none"), censored="side")


def test_simulation_censors_at_the_limit_of_the_data():
    fit = censored_at(0.0, X + draws("normal")).fit()
    limits = fit.conf_int(method="bootstrap", replicates=199, random_seed=1, progressbar=False)
    assert (abs(limits - fit.conf_int()).max(axis=1) < 0.8 * fit.bse).all()
    frame = fit.model.simulated_frame(fit.estimate, np.random.default_rng(1))
    assert ((frame["y"] == 0) == (frame["side"] == -1)).all()
    assert fit.simulate(random_seed=1)[0].min() < 0


def test_a_posterior_is_checked_against_censored_replicates():
    posterior = censored_at(0.0, X + draws("normal")).fit().laplace(400, random_seed=1)
    table = posterior.check().tables["Posterior predictive checks"]
    assert list(table.index) == ["share censored", "standard deviation"]
    assert table["tail"].between(0.05, 0.95).all()


def test_the_cramer_von_mises_test_sees_a_wrong_censored_distribution():
    fit = censored_at(0.0, X + draws("standard_t", 1.5)).fit()
    assert bl.gof.cramer_von_mises(fit, 39, random_seed=1, progressbar=False).pvalue == 1 / 40


def test_a_limit_far_in_the_tail_keeps_its_digits():
    chosen = model(X, side=np.r_[-1, 1, np.zeros(298)], censored="side")
    expected = stats.norm.logpdf(X[2:], 60).sum() + stats.norm.logcdf(X[0], 60)
    assert chosen.loglike([60.0, 0.0, 0.0]) == pytest.approx(expected, rel=1e-12)


def test_what_censoring_rules_out_is_refused():
    y = X + draws("normal")
    varying = model(y, side=np.arange(300) % 2, censored="side").fit()
    with pytest.raises(DataError, match="one lower and one upper limit"):
        bl.gof.cramer_von_mises(varying)
    with pytest.raises(OptionError, match="same censored="):
        bl.compare({"censored": varying, "plain": model(y).fit()})


@pytest.mark.parametrize(
    ("y", "options", "error", "message"),
    [
        (X, {"censored": "side", "side": X < 0}, DataError, "is False in row 0.*'left'"),
        (X, {"censored": "side", "side": 2}, DataError, "is 2 in row 0"),
        (X, {"censored": "side", "side": "left"}, DataError, "every row as censored"),
        (X, {"censored": "side", "family": "gamma"}, OptionError, "'gaussian', 'lognormal'"),
        (X, {"family": "gamma", "hurdle": "~ 1"}, DataError, "in row 3, but under a hurdle"),
        (abs(X), HURDLE, DataError, "in row 0, but counts"),
        (0 * X, HURDLE, DataError, "no positive values"),
        (X, {"hurdle": "~ 1"}, OptionError, "hurdle= does not apply to family='gaussian'"),
        (X, HURDLE | {"zero_inflation": "~ 1"}, OptionError, "cannot be combined"),
        (X, {"family": "gamma", "zero_inflation": "~ 1"}, OptionError, "hurdle= instead"),
        (X, {"family": "quasipoisson"}, DataError, "in row 3"),
    ],
)
def test_bad_input_is_refused_by_name(y, options, error, message):
    with pytest.raises(error, match=message):
        model(y, **options)


def test_a_quasi_likelihood_takes_fractions_and_refuses_what_needs_a_distribution():
    fit = model(draws("gamma", np.exp(X / 2)), family="quasipoisson").fit()
    assert fit.scale == pytest.approx(fit.pearson_chi2 / 298)
    assert len(fit.plot().axes) == 3
    assert "link" in fit.check().tests
    assert bl.select.backward(fit.model).fit.model.formula == "y ~ x"
    for call in (
        fit.simulate,
        fit.laplace,
        fit.model.sample,
        fit.frequencies,
        lambda: fit.residuals("quantile"),
        lambda: fit.conf_int(method="profile"),
        lambda: fit.conf_int(method="bootstrap", progressbar=False),
        lambda: bl.gof.cramer_von_mises(fit),
    ):
        with pytest.raises(OptionError, match="family='quasipoisson' states only"):
            call()
