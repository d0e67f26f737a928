"""Predictions, forecasts, simulation, residuals and plots."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import DataError, DataWarning, InferenceWarning, LimitError, OptionError
from tests.support import data

KEYS = {"subject": "subject", "time": "visit"}


def test_transition_matrix_follows_the_formula(koch_fit):
    p = koch_fit.params
    eta = np.array([0, p["lag1[T.2]"], p["lag1[T.3]"]]) + p["trt"]
    below = special.expit(np.array([-np.inf, p["cut~1|2"], p["cut~2|3"], np.inf]) - eta[:, None])
    arms = [koch_fit.transition_probabilities({"trt": arm}) for arm in (0, 1)]
    np.testing.assert_allclose(arms[1], np.diff(below))
    np.testing.assert_allclose(koch_fit.transition_probabilities(), (arms[0] + arms[1]) / 2)
    with pytest.raises(OptionError, match="Did you mean 'trt'"):
        koch_fit.transition_probabilities({"tr": 1})


def test_saturated_model_gives_the_counts_and_their_binomial_errors():
    frame = data("cav")
    fit = bl.ALR("state ~ 1", frame, **KEYS, logit="nominal", absorbing=4).fit()
    counts = pd.crosstab(frame.groupby("subject")["state"].shift(), frame["state"]).to_numpy()
    totals = counts.sum(axis=1, keepdims=True)
    shares, actual = counts / totals, fit.transition_probabilities(interval="confidence")
    np.testing.assert_allclose(actual["mean"], [*shares, [0, 0, 0, 1]], atol=1e-8)
    np.testing.assert_allclose(actual["se"][:3], np.sqrt(shares * (1 - shares) / totals), rtol=1e-5)
    forecast = fit.forecast(pd.DataFrame({"state": [2]}), visits=6)
    power = np.linalg.matrix_power(actual["mean"].to_numpy(), 6)
    np.testing.assert_allclose(forecast.loc[6, "mean"], power[1])
    np.testing.assert_allclose(forecast.loc[1, "lower"], actual["lower"].loc[2])
    assert 0 < forecast["lower"].min() < forecast["upper"].max() < 1


def test_path_probabilities_multiply_up_to_the_likelihood(koch_fit):
    frame = data("koch")
    paths = koch_fit.path_probabilities(frame[frame["visit"] == 1], visits=3)
    taken = frame[frame["visit"] > 1].groupby("subject")["y"].agg(lambda y: " ".join(map(str, y)))
    assert sum(np.log(paths.loc[x]) for x in taken.items()) == pytest.approx(koch_fit.llf)
    np.testing.assert_allclose(paths.sum(axis=1), 1)
    with pytest.raises(LimitError, match="paths of 40 visits"):
        koch_fit.path_probabilities(visits=40)


@pytest.mark.parametrize("form", ["sum", "split", "each"])
def test_paths_under_bonneys_forms_give_the_likelihood(form):
    frame = data("ohio")
    fit = bl.ALR("resp ~ smoke + age", frame, subject="id", time="visit", history=form).fit()
    paths = fit.path_probabilities(frame.assign(resp=np.nan))
    taken = frame.groupby("id")["resp"].agg(lambda y: " ".join(map(str, y)))
    assert sum(np.log(paths.loc[x]) for x in taken.items()) == pytest.approx(fit.llf)


def test_simulation_agrees_with_the_forecast(cav_fit, sim_fit):
    drawn = cav_fit.simulate(40, visits=3, random_seed=0).xs(3, level="ahead").stack()
    expected = cav_fit.forecast(visits=3).loc[3, "mean"]
    np.testing.assert_allclose(
        drawn.value_counts(normalize=True).sort_index(), expected, atol=0.008
    )
    frame = data("koch")
    fit = bl.ALR("y ~ trt", frame, **KEYS, lags=2, logit="nominal", priors="default").fit()
    drawn, first = fit.simulate(200, random_seed=0), frame["visit"] == 1
    assert drawn[first].eq(frame.loc[first, "y"], axis=0).all(axis=None)
    actual = drawn[frame["visit"] == 4].stack().value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(
        actual, fit.forecast(frame[first], visits=3).loc[3, "mean"], atol=0.012
    )
    frame = data("alr_sim").assign(y=sim_fit.simulate(random_seed=0)[0])
    assert (frame.loc[frame.groupby("subject")["y"].shift() == -1, "y"] == -1).all()


def test_predict_needs_only_the_history(cav_fit):
    new = data("cav").head(7).astype({"state": float})
    whole = cav_fit.predict(new)
    assert whole.iloc[0].isna().all()
    pd.testing.assert_frame_equal(whole.iloc[1:], cav_fit.predict().head(6), check_index_type=False)
    new.loc[5:, "state"] = np.nan
    actual = cav_fit.predict(new.iloc[::-1], interval="confidence", state=4).sort_index()
    np.testing.assert_allclose(actual["mean"], [*whole[4].iloc[:6], np.nan])
    np.testing.assert_allclose(cav_fit.forecast(new).loc[(1, 4)], actual.loc[5])
    assert cav_fit.predict(new, interval="confidence")["upper", 4].equals(
        actual["upper"].rename(("upper", 4))
    )
    dead = pd.DataFrame(
        {"subject": 1, "visit": [1, 2, 3], "state": [1, 4, None], "sex": 0, "dage": 30}
    )
    assert cav_fit.predict(dead).loc[2].tolist() == [0, 0, 0, 1]
    assert cav_fit.forecast(dead)["upper"].tolist() == [0, 0, 0, 1]
    with pytest.raises(DataError, match="earlier states"):
        cav_fit.predict(new.drop(columns="state"))
    with pytest.raises(DataError, match="no state 7"):
        cav_fit.predict(new.assign(state=7))
    with pytest.raises(DataError, match="missing at a visit that the next one depends on"):
        cav_fit.forecast(new.assign(state=[1, 1, 1, None, 2, None, None]))


def test_binary_prediction_is_a_series():
    frame = data("ohio")
    fit = bl.ALR("resp ~ smoke", frame, subject="id", time="visit").fit()
    assert fit.predict().mean() == pytest.approx(frame.loc[frame["visit"] > 1, "resp"].mean())
    limits = fit.predict(frame.head(2), interval="prediction")[["lower", "upper"]]
    np.testing.assert_array_equal(limits, [[np.nan, np.nan], [0, 1]])


def test_a_start_that_nobody_had_is_not_predicted(cav_fit):
    new = pd.DataFrame({"subject": 1, "visit": [1, 2, 3], "state": 2, "sex": 0, "dage": 30})
    with pytest.warns(InferenceWarning, match="No prediction for 1 row"):
        assert cav_fit.predict(new)[1].isna().tolist() == [True, True, False]
    for method in (cav_fit.forecast, cav_fit.path_probabilities, cav_fit.simulate):
        with pytest.raises(DataError, match="aliased"):
            method(new=new.head(1))
    assert cav_fit.transition_probabilities(visit=2)[1].isna().tolist() == [
        False,
        True,
        True,
        False,
    ]


def test_time_moves_on_and_other_covariates_are_carried():
    frame = data("ohio")
    by_visit, by_age = (
        bl.ALR(f"resp ~ {x}", frame, subject="id", time="visit").fit() for x in ("visit", "age")
    )
    listed = frame.assign(resp=frame["resp"].where(frame["visit"] == 1))
    starts = frame[frame["visit"] == 1]
    np.testing.assert_allclose(by_visit.forecast(starts, visits=3), by_age.forecast(listed))
    with pytest.warns(DataWarning, match="'age'.*carried forward"):
        by_age.forecast(starts, visits=3)


def test_groups_average_their_subjects(koch_fit):
    arms = koch_fit.forecast(visits=2, by="trt")["mean"]
    treated = data("koch").query("trt == 1")
    np.testing.assert_allclose(arms.loc[1], koch_fit.forecast(treated, visits=2)["mean"])
    each = koch_fit.forecast(treated, visits=2, by="subject")["mean"]
    np.testing.assert_allclose(arms.loc[1], each.groupby(level=[1, 2]).mean())


def test_observed_occupancy_is_the_share_or_kaplan_meier(koch_fit):
    frame = data("koch")
    shares = pd.crosstab([frame["trt"], frame["visit"]], frame["y"], normalize="index").stack()
    np.testing.assert_allclose(koch_fit.occupancy(by="trt")["observed"], shares, atol=1e-12)
    frame = data("cav").assign(dead=lambda x: x["state"] == 4)
    fit = bl.ALR("dead ~ 1", frame, **KEYS, absorbing=True).fit()
    alive = fit.occupancy().xs(False, level="dead")
    np.testing.assert_allclose(
        alive["observed"], (1 - frame.groupby("visit")["dead"].mean()).cumprod()
    )
    np.testing.assert_allclose(alive["mean"], (1 - frame["dead"].sum() / fit.nobs) ** np.arange(15))


def test_plot(cav_fit):
    figure = cav_fit.plot(by="sex")
    assert [ax.get_title() for ax in figure.axes] == [f"state = {k}" for k in (1, 2, 3, 4)]
    deaths = cav_fit.occupancy(by="sex").loc[0].xs(4, level="state").query("seen >= 10")
    np.testing.assert_allclose(figure.axes[3].lines[1].get_ydata(), deaths["observed"])
    with pytest.raises(OptionError, match="at most 7 groups"):
        cav_fit.plot(by="dage")


def test_residuals(sim_fit):
    assert (sim_fit.residuals("deviance") ** 2).sum() == pytest.approx(-2 * sim_fit.llf)
    assert stats.kstest(sim_fit.residuals("quantile"), "norm").pvalue > 0.05
    assert sim_fit.residuals("pearson").std() == pytest.approx(1, abs=0.1)
    nominal = bl.ALR("y ~ trt", data("koch"), **KEYS, logit="nominal").fit()
    np.testing.assert_allclose(nominal.residuals().sum(), 0, atol=1e-6)
