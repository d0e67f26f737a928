import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.emplike.descriptive import DescStat

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.engine.newton import differenced_curvature
from bayeslong.errors import BoundaryWarning, EstimationError, InferenceWarning, OptionError
from bayeslong.models.marginal.empirical import adjusted_bound
from bayeslong.models.marginal.profile import objective_of
from tests.marginal.cases import CASES, UNEVEN, epilepsy, values
from tests.support import graph_loglike, uncompiled

EL = bl.EmpiricalLikelihood


@pytest.fixture(scope="module")
def fit():
    return epilepsy(EL).fit()


def of_mean(y, **options):
    return EL("y ~ 1", pd.DataFrame({"y": y, "id": range(len(y))}), subject="id", **options).fit()


@pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")
def test_a_mean_matches_statsmodels():
    y = np.random.default_rng(1).exponential(size=30)
    fit = of_mean(y)
    np.testing.assert_allclose(fit.conf_int().iloc[0], DescStat(y).ci_mean(), rtol=1e-6)
    assert tuple(fit.test({"Intercept": 1.6})) == pytest.approx(DescStat(y).test_mean(1.6))


@pytest.mark.parametrize("value", [9.0, 9.5, -3.0, 1e6])
@UNEVEN
def test_outside_the_hull(value):
    y, null = np.arange(10.0), {"Intercept": value}
    plain = of_mean(y).test(null)
    assert tuple(plain) == (np.inf, 0.0)
    assert "convex hull" in " ".join(plain.notes)
    assert 3 < of_mean(y, variant="adjusted").test(null).statistic <= adjusted_bound(10) + 1e-9
    assert 5 < of_mean(y, variant="extended").test(null).statistic < np.inf


def test_no_other_coefficient_may_reach_the_hull():
    frame = pd.DataFrame({"id": range(12), "x": [0, 1] * 6, "y": np.arange(12.0)})
    fit = EL("y ~ x", frame, subject="id").fit()  # the two means can differ by at most 11
    assert np.isfinite(fit.test({"x": 10.9}).statistic)
    assert fit.test({"x": 11.1}).statistic == np.inf


def test_an_unbounded_adjusted_interval():
    fit = of_mean(np.arange(10.0), variant="adjusted")
    assert np.isfinite(fit.conf_int(0.05)).all(axis=None)
    assert fit.conf_int(0.005).iloc[0].tolist() == [-np.inf, np.inf]  # 7.88 is above 7.33
    assert fit.plot_profile("Intercept", alpha=0.005).lines[0].get_ydata().max() < 7.34


@pytest.mark.parametrize("variant", ["plain", "adjusted", "extended"])
def test_a_test_of_some_is_the_minimum_over_the_rest(variant):
    model = epilepsy(EL, "y ~ lbase + trt", variant=variant)
    fit = model.fit()
    actual = optimize.minimize(
        lambda x: -2 * model.loglike([x[0], 0.9, x[1]]), fit.params.iloc[[0, 2]], method="Powell"
    )
    assert fit.test({"lbase": 0.9}).statistic == pytest.approx(actual.fun, abs=1e-3)


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_derivatives(family, adjusted):
    fit = epilepsy(EL, family=family, link="log").fit()
    objective = objective_of(fit.model, fit.estimate, adjusted)
    point = fit.model.layout.working(fit.params + 0.3 * fit.bse)
    here = objective(point)
    slopes = [(objective(point + h).value - objective(point - h).value) for h in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(here.gradient, np.array(slopes) / 2e-6, rtol=1e-5)
    differenced = differenced_curvature(lambda x: objective(x).gradient, point, 1e-6)
    np.testing.assert_allclose(here.curvature(), differenced, atol=1e-6 * differenced.max())


def test_intervals_follow_the_units(fit):
    frame = fit.model.table.frame.assign(lage=lambda x: 1e-5 * x["lage"] + 0.3)
    ends = epilepsy(EL, frame=frame).fit().conf_int(names="lage")
    np.testing.assert_allclose(1e-5 * ends, fit.conf_int(names="lage"), rtol=1e-5)


@UNEVEN
def test_region_and_profile_are_level_sets(fit):
    edge = fit.region("trt", "lage", points=5)
    for _, point in edge.iterrows():
        assert fit.test(point).pvalue == pytest.approx(0.05, abs=1e-6)
    ends = [CASES["epilepsy-el-ar1"]["values"][f"el_{side}[trt]"] for side in ("lower", "upper")]
    np.testing.assert_allclose(fit.profile("trt", ends)["statistic"], 3.8415, atol=1e-3)
    small = epilepsy(EL, "y ~ trt").fit()
    x, y = small.plot_region("Intercept", "trt").lines[0].get_xydata()[7]
    assert -2 * small.model.loglike([x, y]) == pytest.approx(stats.chi2.ppf(0.95, 2))
    with pytest.raises(OptionError, match="two coefficients"):
        fit.region("trt", "trt")


@UNEVEN
def test_saved_fits_still_test(fit, tmp_path):
    expected = fit.test("trt").statistic
    fit.save(tmp_path / "fit.bl")
    for copy in (bl.load(tmp_path / "fit.bl"), pickle.loads(pickle.dumps(fit))):
        assert copy.test("trt").statistic == pytest.approx(expected)


@pytest.mark.parametrize("kind", [bl.GEE, EL])
def test_priors_give_the_mode_of_the_graph(kind, fit):
    pm = compat.pymc()
    mode = epilepsy(kind, priors={"mean": pm.Normal.dist(0, 0.7)}).fit()

    def density(x):
        return fit.model.loglike(x) + stats.norm.logpdf(x, 0, 0.7).sum()

    assert mode.converged
    assert graph_loglike(mode) == pytest.approx(fit.model.loglike(mode.params), abs=1e-8)
    for move in 1e-4 * np.eye(6):
        assert density(mode.params + move) == pytest.approx(density(mode.params - move), abs=1e-7)
    assert mode.check()["mean"].pvalue == pytest.approx(fit.check()["mean"].pvalue)


def test_the_posterior_matches_importance_sampling():
    case, pm = CASES["epilepsy-bayesian-el"], compat.pymc()
    model = epilepsy(priors={"mean": pm.Normal.dist(0, 10)})
    with pytest.warns(InferenceWarning, match="empirical-likelihood posterior"):
        posterior = model.sample(4000, 300, 1, random_seed=1, progressbar=False, target_accept=0.95)
    table = posterior.summary()
    for column in ("mean", "sd"):
        assert table[column].to_dict() == pytest.approx(values(case, column), abs=case["tolerance"])
    assert posterior.divergences == 0
    assert "empirical-likelihood posterior" in " ".join(posterior.check().notes)
    with pytest.raises(EstimationError, match="not a product of densities"):
        posterior.loo()


def test_laplace_and_prior_draws_of_one_coefficient():
    y = np.random.default_rng(1).normal(size=200)
    fit = of_mean(y)
    table = fit.laplace(500, random_seed=1).summary()
    assert table["mean"].iloc[0] == pytest.approx(y.mean(), abs=0.01)
    assert table["sd"].iloc[0] == pytest.approx(stats.sem(y), rel=0.1)
    prior = fit.model.sample_prior(200, random_seed=1)
    assert prior.summary()["sd"].iloc[0] == pytest.approx(2.5 * y.std(), rel=0.2)


def test_the_adjusted_statistic_survives_overflow():
    fit = epilepsy(EL, variant="adjusted").fit()
    for null in (fit.params + 100, {"trt": 10}):
        assert 3.84 < fit.test(null).statistic < adjusted_bound(59)


def test_a_prior_may_rule_out_the_estimate(fit):
    mode = epilepsy(EL, priors={"V4": compat.pymc().Uniform.dist(0, 5)}).fit
    with pytest.warns(BoundaryWarning, match="V4"):
        params = mode().params
    assert params["V4"] == pytest.approx(0, abs=1e-4)
    np.testing.assert_allclose(params, fit.test("V4").params, atol=0.01)


def test_pymc_starts_inside_the_hull():
    frame = bl.simulate.continuous_panel(beta=[5], random_seed=1)
    model = EL("y ~ x1", frame, subject="subject").pymc_model
    with uncompiled():
        assert np.isfinite(model.compile_logp()(model.initial_point()))
