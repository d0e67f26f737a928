"""What an MMRM does besides estimating: invariances, predictions, comparisons and checks."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.covariance.structures import STRUCTURES
from bayeslong.errors import BoundaryWarning, OptionError
from tests.mmrm.trials import WEEKS, mmrm, trial


@pytest.fixture(scope="module")
def data():
    return trial(60)


@pytest.fixture(scope="module")
def fit(data):
    return mmrm(data).fit()


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_the_likelihood_is_the_normal_density_of_the_reported_covariance(data, covariance):
    fit = mmrm(data, covariance=covariance, group="arm", weights="w").fit(method="ml")
    matrices, total = {arm: fit.covariance(arm) for arm in "ab"}, 0.0
    for _, rows in data.assign(r=fit.residuals()).groupby("id"):
        matrix = matrices[rows["arm"].iloc[0]].loc[rows["week"], rows["week"]].to_numpy()
        matrix = matrix / np.sqrt(np.outer(rows["w"], rows["w"]))
        total += stats.multivariate_normal(cov=matrix).logpdf(rows["r"])
    assert fit.llf == pytest.approx(total)
    assert fit.model.loglike(fit.params) == pytest.approx(total)


def test_units_origins_and_the_order_of_rows_and_visits_change_nothing(data):
    moved = data.assign(y=1e6 + 1e-3 * data["y"], w=1e8 * data["w"], back=-data["week"])
    one, other = (
        mmrm(rows, time=time, weights="w").fit(df="kenward_roger")
        for rows, time in ((data, "week"), (moved.sample(frac=1, random_state=0), "back"))
    )
    assert other.tvalues[1:5].to_numpy() == pytest.approx(one.tvalues[1:5].to_numpy(), rel=1e-4)
    assert other.df[:5].to_numpy() == pytest.approx(one.df[:5].to_numpy(), rel=1e-4)


def test_random_effects_alone_are_the_linear_mixed_model(data):
    formula = "y ~ s(x, penalty=3) + week + (1 + week | id)"
    ours = mmrm(data, formula, covariance="independence").fit()
    mixed = bl.GLMM(formula, data).fit(method="reml")
    shared = ours.params.index.drop("sd~residual")
    assert ours.llf == pytest.approx(mixed.llf)
    assert ours.params[shared].to_numpy() == pytest.approx(mixed.params[shared], abs=1e-5)
    assert ours.bse[shared].to_numpy() == pytest.approx(mixed.bse[shared], rel=1e-3)
    assert bl.compare({"mmrm": ours, "glmm": mixed})["aic_diff"].max() < 1e-5


def test_a_spline_finds_a_curve(data):
    curved = data.assign(y=data["y"] + np.sin(2 * data["x"]))
    band = mmrm(curved, "y ~ s(x) + visit").fit().spline("s(x)", [-1.0, -0.5, 0.5, 1.0])
    truth = np.sin(2 * band.index) - np.sin(2 * data["x"]).mean()
    assert (np.abs(band["estimate"] - truth) < 3 * band["se"]).all()


def test_a_variance_at_zero_is_flagged_and_leaves_the_simpler_model():
    data = trial(seed=3, effects=0)
    with pytest.warns(BoundaryWarning, match="estimated at zero"):
        fit = mmrm(data, "y ~ week + (1 | id)", covariance="exponential").fit(df="kenward_roger")
    simpler = mmrm(data, "y ~ week", covariance="exponential").fit(df="kenward_roger")
    assert fit.converged
    assert fit.boundary == ["sd~id|Intercept"]
    assert fit.pvalues["week"] == pytest.approx(simpler.pvalues["week"], rel=1e-5)


def test_an_exponential_of_negatively_correlated_visits_ends_at_independence(data):
    data = data.assign(y=(data["y"] - 10) * (-1) ** np.searchsorted(WEEKS, data["week"]))
    with pytest.warns(BoundaryWarning, match="range~time"):
        fit = mmrm(data, covariance="exponential").fit()
    ordinary = bl.GLM("y ~ x + arm * week", data).fit()
    assert fit.converged
    assert fit.pvalues[:5].to_numpy() == pytest.approx(ordinary.pvalues[:5].to_numpy(), rel=1e-5)
    assert mmrm(data, covariance="ar1").fit().params["corr~lag 1"] < -0.5


def test_the_higher_of_two_maxima_is_found():
    """One variance for visits that differ gives a maximum at each sign of the last correlation."""
    rng, lags = np.random.default_rng(0), np.abs(np.arange(4)[:, None] - np.arange(4))
    y = rng.multivariate_normal(np.zeros(4), (-0.2) ** lags, 40) * [1, 5, 3, 1]
    data = trial(40, missed=0).assign(y=y.ravel())
    fit = mmrm(data, "y ~ 1", covariance="toeplitz").fit(method="ml")
    assert fit.params["corr~lag 3"] < -0.5


def test_irregular_times_need_no_schedule():
    data = trial(80, effects=0)
    data["week"] += np.random.default_rng(0).uniform(0, 0.5, len(data))
    fit = mmrm(data, covariance="exponential").fit()
    with pytest.raises(OptionError, match="Pass times="):
        fit.covariance()
    rho = fit.correlation(times=[0, 1]).iloc[0, 1]
    assert rho == pytest.approx(np.exp(-1 / fit.params["range~time"]))
    assert rho == pytest.approx(0.8, abs=0.06)
    assert list(fit.covariance(subject=3).index) == list(data.loc[data["id"] == 3, "week"])


def test_a_forecast_is_the_conditional_normal(data, fit):
    complete = data.groupby("id").filter(lambda rows: len(rows) == 4)[:4]
    forecast = fit.forecast(complete[3:], history=complete[:3]).iloc[0]
    matrix, residuals = fit.covariance().to_numpy(), fit.residuals()[complete.index].to_numpy()
    slopes = np.linalg.solve(matrix[:3, :3], matrix[:3, 3])
    assert forecast["mean"] == pytest.approx(
        fit.predict(complete[3:]).iloc[0] + slopes @ residuals[:3]
    )
    assert 1 < forecast["sd"] / np.sqrt(matrix[3, 3] - slopes @ matrix[:3, 3]) < 1.1


def test_simulations_and_prediction_intervals_follow_the_covariance_and_the_weights(data):
    fit = mmrm(data, weights="w").fit()
    own = data.groupby("id").filter(lambda rows: len(rows) == 4)[:4]
    expected = fit.covariance().to_numpy() / np.sqrt(np.outer(own["w"], own["w"]))
    draws = fit.simulate(1500, random_seed=0).loc[own.index].to_numpy()
    assert np.cov(draws) == pytest.approx(expected, rel=0.2)
    limits = fit.predict(own.drop(columns=["id", "y"]), interval="prediction")
    sd = np.sqrt(expected.diagonal() + limits["se"] ** 2)
    assert ((limits["upper"] - limits["mean"]) / sd).between(1.96, 2.03).all()


def test_nested_covariances_have_a_likelihood_ratio(data, fit):
    ar1, exchangeable = (mmrm(data, covariance=x).fit() for x in ("ar1", "exchangeable"))
    test = bl.anova(ar1, fit)
    assert test.df == 8
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (fit.llf - ar1.llf), 8))
    assert bl.anova(fit, mmrm(data, group="arm").fit()).df == 10
    slope = mmrm(data, "y ~ x + arm * week + (0 + week | id)", covariance="ar1").fit()
    assert bl.anova(ar1, slope).mixture == pytest.approx({0: 0.5, 1: 0.5})
    with pytest.raises(OptionError, match="no special case"):
        bl.anova(exchangeable, ar1)
    with pytest.raises(OptionError, match="Swap them"):
        bl.anova(fit, ar1)


def test_nested_means_need_maximum_likelihood_or_a_wald_test(data, fit):
    smaller = mmrm(data, "y ~ x + week")
    with pytest.raises(OptionError, match="method='ml'"):
        bl.anova(smaller.fit(), fit)
    assert bl.anova(smaller.fit(method="ml"), fit.model.fit(method="ml")).df == 2
    joint = fit.test(["arm", "arm:week"])
    assert bl.anova(smaller.fit(), fit, "wald").pvalue == pytest.approx(joint.pvalue)
    assert "x" not in bl.select.backward(fit.model).fit.params


def test_profile_limits_of_a_variance_are_those_of_its_chi_square():
    data = trial(12, missed=0)
    fit, df = mmrm(data, "y ~ visit").fit(), 11
    limits = fit.conf_int(method="profile", names=["sd~0", "corr~0,2", "Intercept"])
    ratios = (fit.params["sd~0"] / limits.loc["sd~0"].to_numpy()) ** 2
    assert df * (ratios - 1 - np.log(ratios)) == pytest.approx([3.841459] * 2, rel=1e-4)
    r, rho = fit.params["corr~0,2"], limits.loc["corr~0,2"].to_numpy()
    drop = df * np.log((1 - r * rho) ** 2 / ((1 - r**2) * (1 - rho**2)))
    assert drop == pytest.approx([3.841459] * 2, rel=1e-4)
    t = (limits.loc["Intercept"] - fit.params["Intercept"]) / fit.bse["Intercept"]
    assert list(12 * np.log1p(t**2 / df)) == pytest.approx([3.841459] * 2, rel=1e-4)


def test_check_names_a_covariance_that_is_too_simple(data, fit):
    assert all(test.pvalue > 0.01 for test in fit.check().tests.values())
    checks = mmrm(data, covariance="exchangeable").fit().check()
    assert checks.tests["covariance"].pvalue < 1e-4
    assert "covariance='unstructured'" in str(checks)


def test_the_plot_labels_the_visits(data):
    figure = mmrm(data, "y ~ arm * visit", time="visit").fit().plot()
    assert len(figure.axes) == 6
    assert [x.get_text() for x in figure.axes[0].get_xticklabels()] == sorted(set(data["visit"]))


@pytest.mark.parametrize(
    "options", [{"df": "kenward_roger"}, {"df": "between_within"}, {"cov_type": "cr2"}]
)
def test_a_fit_saved_without_its_rows_answers_alike(data, options, tmp_path):
    fit = mmrm(data, "y ~ arm * visit", time="visit", group="arm", weights="w").fit(**options)
    fit.save(tmp_path / "fit.bl", data=False)
    loaded = bl.load(tmp_path / "fit.bl")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.covariance("b"), fit.covariance("b"))
    assert loaded.test("arm:visit").pvalue == fit.test("arm:visit").pvalue


@pytest.mark.parametrize("visit", ["VIS3", "VIS4"], ids=["missed earlier", "already seen"])
def test_a_forecast_of_a_past_visit_names_it(visit):
    fev = bl.datasets.load("fev")
    fit = bl.MMRM("FEV1 ~ AVISIT", fev, subject="USUBJID", time="AVISIT").fit()
    new = {"USUBJID": ["PT3"], "AVISIT": [visit]}
    with pytest.raises(bl.errors.DataError, match=f"'{visit}' in new and 'VIS4' in the history"):
        fit.forecast(new)
