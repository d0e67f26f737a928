"""Weights, a formula for the scale, and fixed and non-stationary working correlations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import ConvergenceWarning, DataError, OptionError
from tests.marginal.cases import UNEVEN, epilepsy
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
SEIZURES = "y ~ lbase + trt + lage"
GIVEN = [[1, 0.6, 0.3, 0.1], [0.6, 1, 0.5, 0.2], [0.3, 0.5, 1, 0.4], [0.1, 0.2, 0.4, 1]]
VISITS = {"subject": "subject", "time": "visit", "family": "poisson"}


def gaps():
    return data("epilepsy").query("(subject + period) % 5 != 0").sample(frac=1, random_state=0)


def sleep(formula="Reaction ~ Days", **options):
    return bl.GEE(formula, data("sleepstudy"), subject="Subject", time="Days", **options)


def test_weights_against_geepack():
    options = {
        "subject": "id",
        "time": "visit",
        "family": "binomial",
        "correlation": "unstructured",
    }
    fit = bl.GEE(
        "resp ~ age + smoke", data("ohio"), weights="1 + (id + visit) % 3", **options
    ).fit()
    peer = PEERS["weighted"]
    assert_estimates(fit, peer, within=1e-6)
    assert_errors(fit, peer["robust_bse"], rel=1e-6)
    assert fit.scale == pytest.approx(peer["scale"], rel=1e-6)
    assert fit.correlation_params.tolist() == pytest.approx(peer["correlation"], abs=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "model", "cr2", "bias_corrected"])
def test_only_the_ratios_of_weights_matter(cov_type):
    first, second, constant, plain = (
        epilepsy(formula=SEIZURES, weights=text).fit(cov_type=cov_type)
        for text in ("period", "period / 1e6", "3 + 0 * period", None)
    )
    for one, other in ((first, second), (constant, plain)):
        assert_allclose([one.params, one.bse, one.df], [other.params, other.bse, other.df], 1e-7)
        checks = ([x.statistic for x in fit.check().tests.values()] for fit in (one, other))
        assert_allclose(*checks, 1e-5)
        assert_allclose(one.lag_correlations(), other.lag_correlations(), 1e-7)
    assert first.simulate(2, random_seed=0).shape == (first.nobs, 2)


def test_weighted_errors_under_independence_are_those_of_weighted_least_squares():
    import statsmodels.formula.api as smf

    frame = data("sleepstudy")
    peer = smf.wls("Reaction ~ Days", frame, weights=1 / (1 + frame["Days"])).fit()
    fit = sleep(weights="1 / (1 + Days)", correlation="independence").fit(cov_type="model")
    assert_allclose(fit.bse, peer.bse * np.sqrt(178 / 180))


def test_a_fixed_correlation_against_geepack(tmp_path):
    model, peer = epilepsy(formula=SEIZURES, frame=gaps(), correlation=GIVEN), PEERS["fixed"]
    model.fit().save(tmp_path / "fit.bl")
    fit = bl.load(tmp_path / "fit.bl")
    assert_estimates(fit, peer, within=1e-6)
    assert_errors(fit, peer["robust_bse"], rel=1e-6)
    assert_errors(fit.model.fit(cov_type="model"), peer["model_bse"], rel=1e-6)
    assert_allclose(fit.correlation(), GIVEN)
    assert "correlation" in fit.check().tests


@UNEVEN
def test_fixing_the_estimated_correlation_changes_nothing():
    fit = epilepsy(bl.EmpiricalLikelihood).fit()
    fixed = epilepsy(bl.EmpiricalLikelihood, correlation=fit.correlation()).fit()
    assert_allclose(fixed.params, fit.params, 1e-7)
    assert fixed.test("trt").statistic == pytest.approx(fit.test("trt").statistic)


@pytest.mark.parametrize(
    ("matrix", "error", "message"),
    [
        (np.eye(3), DataError, "3 rows, but the data have 4"),
        (2 * np.eye(4), OptionError, "has 2 in row 1 and column 1"),
        (np.triu(GIVEN), OptionError, "has 0.6 in row 1 and column 2"),
        (np.ones((4, 4)), OptionError, "not positive definite"),
        (0.5, OptionError, "square matrix"),
        (pd.DataFrame(GIVEN, index=[4, 3, 2, 1]), OptionError, "order of time"),
    ],
)
def test_a_matrix_that_cannot_be_the_correlation_is_refused(matrix, error, message):
    with pytest.raises(error, match=message):
        epilepsy(correlation=matrix)


SCALED = {
    "gaussian": lambda: sleep(dispersion="~ Days"),
    "weighted": lambda: sleep(dispersion="~ Days", weights="1 + (Days + 1) % 3"),
    "poisson": lambda: epilepsy(
        formula=SEIZURES, frame=gaps(), correlation="exchangeable", dispersion="~ trt + period"
    ),
    "unstructured": lambda: epilepsy(
        formula=SEIZURES, correlation="unstructured", dispersion="~ trt"
    ),
}


@pytest.mark.parametrize("name", SCALED)
def test_a_formula_for_the_scale_against_geese(name):
    fit, peer = SCALED[name]().fit(), PEERS["dispersion"][name]
    assert_estimates(fit, peer, within=1e-6)
    assert_errors(fit, peer["robust_bse"], rel=1e-6)
    assert fit.correlation_params.tolist() == pytest.approx(peer["correlation"], abs=1e-6)
    if fit.model.likelihood.family.normal:
        assert_errors(fit, peer["scale_bse"], rel=1e-6)


def test_the_errors_of_the_scale_do_not_depend_on_the_units_of_the_response():
    """Those of geese do, unless the variance is constant, so they are no reference here."""
    first, second = (PEERS["dispersion"][x]["scale_bse"] for x in ("poisson", "poisson_times_100"))
    assert first["dispersion~trt"] != pytest.approx(second["dispersion~trt"], rel=0.02)
    fit = SCALED["poisson"]().fit()
    assert_allclose(fit.model.rebuilt("I(100 * y) ~ lbase + trt + lage").fit().bse, fit.bse, 1e-6)


def test_the_errors_of_the_scale_are_those_of_the_jackknife():
    """With a mean and a scale for each group, the sandwich is the infinitesimal jackknife."""
    frame = data("epilepsy")

    def estimates(weights):
        means = (weights * frame["y"]).groupby(frame["trt"]).sum()
        means /= weights.groupby(frame["trt"]).sum()
        squares = (frame["y"] - (mu := frame["trt"].map(means))) ** 2 / mu
        scales = (weights * squares).groupby(frame["trt"]).sum()
        scales /= weights.groupby(frame["trt"]).sum()
        return np.r_[np.diff(np.log(means), prepend=0), np.diff(np.log(scales), prepend=0)]

    moves = [1e-6 * (frame["subject"] == subject) for subject in frame["subject"].unique()]
    influence = np.array([estimates(1 + move) - estimates(1 - move) for move in moves]) / 2e-6
    fit = epilepsy(formula="y ~ trt", correlation="independence", dispersion="~ trt").fit()
    assert_allclose(fit.cov_params(), influence.T @ influence, 1e-6)


def test_a_fit_with_a_formula_for_the_scale_uses_it(tmp_path):
    sleep(dispersion="~ Days").fit().save(tmp_path / "fit.bl")
    fit, new = bl.load(tmp_path / "fit.bl"), pd.DataFrame({"Days": [0, 9]})
    scales = np.exp(
        fit.params["dispersion~Intercept"] + fit.params["dispersion~Days"] * new["Days"]
    )
    assert_allclose(fit.predict(new, kind="dispersion"), scales)
    draws = fit.simulate(300, random_seed=0).sub(fit.predict(), axis=0) ** 2
    by_day = draws.mean(axis=1).groupby(data("sleepstudy")["Days"]).mean()
    assert_allclose(by_day[[0, 9]], scales, 0.06)
    band = fit.predict(new, interval="prediction")
    assert_allclose((band["upper"] - band["lower"]) / 3.92, np.sqrt(scales + band["se"] ** 2), 0.1)
    assert np.mean(fit.residuals("pearson") ** 2) == pytest.approx(1, abs=0.05)
    wald = bl.anova(sleep(dispersion="~ 1").fit(), fit, "wald")
    assert wald.statistic == pytest.approx(fit.tvalues["dispersion~Days"] ** 2)
    limits = fit.conf_int(method="bootstrap", replicates=39, random_seed=0, progressbar=False)
    assert ((limits["lower"] < fit.params) & (fit.params < limits["upper"])).all()
    assert list(fit.check().tests) == ["mean", "cumulative residuals"]
    assert fit.plot().axes


def test_a_constant_formula_for_the_scale_is_the_usual_fit():
    for cov_type in ("robust", "model", "cr2"):
        usual, fit = (epilepsy(dispersion=x).fit(cov_type=cov_type) for x in (None, "~ 1"))
        assert_allclose([fit.bse[:-1], fit.df[:-1]], [usual.bse, usual.df], 1e-6)
        assert np.exp(fit.params["dispersion~Intercept"]) == pytest.approx(usual.scale)
    with pytest.raises(OptionError, match="dispersion='~ 1'"):
        bl.anova(usual, epilepsy(dispersion="~ trt").fit(), "wald")
    with pytest.raises(OptionError, match="Leave out dispersion="):
        fit.laplace()


def test_a_scale_of_zero_is_no_fit():
    frame = data("sleepstudy").assign(y=lambda x: x["Reaction"].where(x["Days"] > 0, 250.0))
    options = {"subject": "Subject", "correlation": "independence"}
    with pytest.warns(ConvergenceWarning, match="no finite estimate exists for 'dispersion~"):
        bl.GEE("y ~ (Days > 0)", frame, dispersion="~ (Days > 0)", **options).fit()


@pytest.mark.parametrize("correlation", ["ar1", "exchangeable"])
def test_constant_means_make_a_non_stationary_correlation_stationary(correlation):
    usual, fit = (
        epilepsy(formula=SEIZURES, frame=gaps(), correlation=correlation, stationary=x).fit()
        for x in (True, False)
    )
    assert_allclose([fit.params, fit.bse], [usual.params, usual.bse], 1e-7)
    assert_allclose(fit.correlation(3), usual.correlation(3), 1e-7)


@pytest.mark.parametrize("correlation", ["ar1", "exchangeable"])
def test_a_non_stationary_correlation_is_that_of_thinned_counts(correlation):
    means = np.tile([2.0, 4.0, 3.0, 8.0], (4000, 1))
    y = bl.simulate.correlated_counts(means, correlation, 0.5, random_seed=0)
    subject, visit = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"subject": subject, "visit": visit, "y": y.ravel()})
    options = VISITS | {"correlation": correlation, "stationary": False}
    fit = bl.GEE("y ~ C(visit)", frame, **options).fit()
    assert fit.correlation_params.item() == pytest.approx(0.5, abs=0.025)
    assert_allclose(fit.correlation(0), np.corrcoef(y.T), atol=0.04)
    assert_allclose(fit.model.fit(cov_type="model").bse, fit.bse, 0.04)
    again = fit.simulate(1, random_seed=0).to_numpy().reshape(y.shape)
    assert_allclose(np.corrcoef(again.T), fit.correlation(0), atol=0.05)


def test_a_non_stationary_correlation_keeps_inside_its_range():
    frame = data("epilepsy").assign(y=lambda x: x["y"] * np.where(x["period"] == 1, 9, 1))
    options = {"formula": "y ~ C(period)", "frame": frame, "stationary": False}
    fit = epilepsy(bl.EmpiricalLikelihood, **options).fit()
    assert fit.correlation_params.item() == pytest.approx(0.99 * np.exp(fit.params.iloc[1]))
    assert any("was held at" in note for note in fit.notes)
    with pytest.raises(OptionError, match="needs family='poisson'"):
        sleep(stationary=False)
