"""Missed visits, whose unseen states the likelihood sums over."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.engine.newton import differenced_curvature
from bayeslong.errors import DataError, OptionError
from tests.alr import enumeration
from tests.alr.enumeration import panel
from tests.support import data, graph_loglike

KEYS = {"subject": "subject", "time": "visit"}
SUM = KEYS | {"gaps": "sum"}
CASES = {
    "two lags": ({"states": 2}, {"lags": 2}),
    "no lags": ({"absorbing": 2}, {"lags": 0, "logit": "ordinal", "absorbing": 2}),
    "absorbing": ({"absorbing": 2}, {"lags": 2, "logit": "ordinal", "absorbing": 2}),
    "nominal": ({}, {"logit": "nominal"}),
    "sum": ({"states": 2}, {"history": "sum"}),
    "each": ({"states": 2}, {"history": "each"}),
}


@cache
def case(name):
    design, options = CASES[name]
    frame = panel(1, missed=0.3, **design).sample(frac=1, random_state=0)
    return frame, bl.ALR("y ~ x + arm", frame, **SUM, **options).fit()


@pytest.mark.parametrize("name", CASES)
def test_likelihood_is_the_sum_over_all_completions(name):
    frame, fit = case(name)
    assert fit.llf == pytest.approx(enumeration.loglike(fit.model, fit.params, frame), abs=1e-9)
    assert graph_loglike(fit) == pytest.approx(fit.llf)


@pytest.mark.parametrize("name", ["absorbing", "nominal", "sum"])
def test_the_fit_is_the_maximum_and_has_the_observed_information(name):
    fit = case(name)[1]
    objective, point = fit.model.objective(), fit.model.layout.working(fit.params.to_numpy())

    def gradient(at):
        steps = 1e-4 * np.eye(len(at))
        return np.array([objective(at + h).value - objective(at - h).value for h in steps]) / 2e-4

    assert_allclose(gradient(point), 0, atol=1e-5)
    transform = fit.model.layout.transform
    covariance = transform @ np.linalg.inv(differenced_curvature(gradient, point, 1e-3))
    assert_allclose(fit.bse, np.sqrt(np.diag(covariance @ transform.T)), rtol=1e-4)


@pytest.mark.parametrize("absorbing", [None, 2])
def test_a_gap_contributes_a_power_of_the_matrix(absorbing):
    frame = panel(2, absorbing=absorbing, missed=0.4).dropna()
    fit = bl.ALR("y ~ 1", frame, **SUM, logit="nominal", absorbing=absorbing).fit()
    matrix, before = fit.transition_probabilities().to_numpy(), frame.groupby("subject").shift()
    pairs = frame.assign(start=before["y"], steps=frame["visit"] - before["visit"]).dropna()
    assert set(pairs["steps"]) == {1, 2, 3, 4}
    entries = [
        np.linalg.matrix_power(matrix, int(x.steps))[x.start, x.y] for x in pairs.itertuples()
    ]
    assert fit.llf == pytest.approx(np.log(entries).sum())


def test_without_gaps_nothing_changes(koch_fit):
    fit = bl.ALR("y ~ trt", data("koch"), **SUM, logit="ordinal").fit()
    assert_allclose(fit.params, koch_fit.params)
    assert fit.check()["paths"].statistic == pytest.approx(koch_fit.check()["paths"].statistic)


@pytest.mark.parametrize("formula", ["y ~ arm + visit", "y ~ C(visit)"])
@pytest.mark.parametrize("times", [[0, 1, 2, 3, 4], [0.1, 0.2, 0.3, 0.4, 0.5]])
def test_absent_rows_and_blank_rows_are_the_same_gaps(formula, times):
    frame = panel(3, states=2, missed=0.3).assign(visit=times * 60)
    frame["arm"] = frame["arm"].map({0: "placebo", 1: "drug"})
    blank = frame.assign(arm=frame["arm"].where(frame["y"].notna()))
    listed, *others = (bl.ALR(formula, x, **SUM).fit() for x in (frame, frame.dropna(), blank))
    for other in others:
        assert_allclose(other.params, listed.params, atol=1e-9)
        pd.testing.assert_series_equal(other.predict(), listed.predict())
    assert f"at {frame['y'].isna().sum()} missed visits" in " ".join(listed.notes)
    assert "Dropped" not in " ".join(listed.notes)


def test_months_labels_and_ranks_give_the_same_gaps():
    frame = panel(3, states=2, missed=0.3)
    expected = bl.ALR("y ~ arm", frame, **SUM).fit().llf
    months = pd.date_range("2020-01-31", periods=5, freq="ME")[frame["visit"]]
    labels = pd.Categorical.from_codes(frame["visit"], list("edcba"), ordered=True)
    for visit in (months, labels):
        for rows in (frame.assign(visit=visit), frame.assign(visit=visit).dropna()):
            assert bl.ALR("y ~ arm", rows, **SUM).fit().llf == pytest.approx(expected)
    irregular = frame.assign(visit=frame["visit"] ** 1.5)
    assert bl.ALR("y ~ arm", irregular, **SUM, spacing="rank").fit().llf == pytest.approx(expected)


def test_a_series_runs_from_its_first_seen_state_to_its_last():
    frame, fit = case("two lags")
    first = frame[frame["visit"] == 0].assign(y=pd.NA, x=np.nan)
    longer = pd.concat([frame, first.assign(visit=-1), first.assign(visit=6)], ignore_index=True)
    assert bl.ALR("y ~ x + arm", longer, **SUM, lags=2).fit().llf == pytest.approx(fit.llf)


def test_lacking_covariates_are_named():
    frame = panel(3, states=2, subjects=30)
    with pytest.raises(DataError, match=r"subject 1 lacks them at visit = 2 \(1 visit.*'x' can"):
        bl.ALR("y ~ x + arm", frame.drop(7), **SUM)
    frame.loc[7, "x"] = np.nan
    with pytest.raises(DataError, match="subject 1, row 7 has a state but lacks one of 'x'"):
        bl.ALR("y ~ x + arm", frame, **SUM)
    frame.loc[7, "y"] = pd.NA
    with pytest.raises(DataError, match=r"subject 1 lacks them at row 7 .*'x' can change"):
        bl.ALR("y ~ x + arm", frame, **SUM)
    with pytest.raises(DataError, match="lacks them at visit = 2"):
        case("two lags")[1].predict(frame)
    with pytest.raises(DataError, match=r"A visit is missed.*gaps='sum'"):
        bl.ALR("y ~ arm", frame, **KEYS)
    with pytest.raises(DataError, match="No subject's 'y' is seen at its visit 2"):
        bl.ALR("y ~ arm", frame[frame["visit"] != 1], **SUM, lags=2)
    with pytest.raises(DataError, match="two successive visits, where a step is 1"):
        bl.ALR("y ~ arm", frame[frame["visit"] % 2 == 0], **SUM, spacing=1)


@pytest.mark.parametrize("name", ["absorbing", "each"])
def test_predictions_are_given_what_was_seen(name):
    frame, fit = case(name)
    few = frame[frame["subject"] < 12]
    expected, predicted = enumeration.predictions(fit, few), fit.predict(few)
    expected = expected[1] if predicted.ndim == 1 else expected
    assert_allclose(predicted.loc[expected.index], expected, atol=1e-12)
    fitted = fit.predict()
    shared = expected.index.intersection(fitted.index)
    assert_allclose(fitted.loc[shared], expected.loc[shared], atol=1e-12)
    assert frame.loc[fitted.index, "y"].notna().all()
    assert (fit.residuals("deviance") ** 2).sum() == pytest.approx(-2 * fit.llf)


@pytest.mark.parametrize("name", ["absorbing", "sum"])
@pytest.mark.filterwarnings("ignore:The time-varying")
def test_forecasts_average_over_the_unseen_states(name):
    frame, fit = case(name)
    few = frame[frame["subject"] < 20]
    joint, forecast = enumeration.futures(fit, few, 2), fit.forecast(few, visits=2, by="subject")
    expected = np.stack([joint.sum(axis=2), joint.sum(axis=1)], axis=1)
    assert_allclose(forecast["mean"], expected.ravel(), atol=1e-12)
    assert_allclose(fit.forecast(visits=2, by="subject").loc[:19], forecast, atol=1e-9)
    paths = fit.path_probabilities(few, visits=2)
    assert_allclose(paths["1 0"], joint[paths.index, 1, 0], atol=1e-12)
    draws = fit.simulate(400, new=few, visits=2, random_seed=1)
    assert_allclose((draws == 1).mean(axis=1), expected[..., 1].ravel(), atol=0.1)


def test_simulated_series_pass_through_the_gaps():
    frame = panel(4, states=2, subjects=400, visits=3, missed=0.5).dropna()
    fit = bl.ALR("y ~ 1", frame, **SUM).fit()
    draws = fit.simulate(100, random_seed=1)
    assert draws.index.equals(frame.index)
    by_subject = frame.groupby("subject")
    gapped = (by_subject["visit"].diff() == 2) & (by_subject["y"].transform("first") == 0)
    matrix = fit.transition_probabilities().to_numpy()
    assert abs((matrix @ matrix)[0, 1] - matrix[0, 1]) > 0.05
    assert draws[gapped].to_numpy().mean() == pytest.approx((matrix @ matrix)[0, 1], abs=0.02)


def test_nested_models_and_checks():
    frame = panel(5, subjects=300, missed=0.25)
    one, two, drift, smaller = (
        bl.ALR(formula, frame, **SUM, logit="ordinal", lags=lags).fit()
        for formula, lags in (("y ~ x", 1), ("y ~ x", 2), ("y ~ x + visit", 1), ("y ~ 1", 1))
    )
    ratio = bl.anova(one, two)
    assert (ratio.statistic, ratio.df) == (pytest.approx(2 * (two.llf - one.llf)), 6)
    for test in ("score", "wald"):
        assert bl.anova(one, two, test).statistic == pytest.approx(ratio.statistic, rel=0.1)
    with pytest.raises(OptionError, match="not nested"):
        bl.anova(drift, two)
    checks = one.check()
    expected = bl.anova(one, drift).statistic
    assert checks["change over visits"].statistic == pytest.approx(expected, rel=0.05)
    assert "No path test" in str(checks)
    with pytest.raises(OptionError, match="sums over missed visits"):
        bl.gof.hosmer_lemeshow(one)
    assert one.model.rebuilt("y ~ 1").fit().llf == pytest.approx(smaller.llf)


def test_the_path_test_takes_the_visits_before_any_gap():
    frame = panel(6, subjects=400)
    frame.loc[(frame["visit"] == 3) & (frame["subject"] < 50), "y"] = pd.NA
    gapped, short = (
        bl.ALR("y ~ arm", x, **SUM, logit="ordinal").fit()
        for x in (frame, frame[frame["visit"] < 3])
    )
    with pytest.raises(DataError, match=r"50 subjects has a missed visit.*visits=3"):
        bl.gof.path_chi2(gapped)
    tests = (
        bl.gof.path_chi2(
            x, visits=3, cutoff=1e-6, min_last=0, replicates=1, random_seed=1, progressbar=False
        )
        for x in (gapped, short)
    )
    assert_allclose(*(test.statistic for test in tests), rtol=1e-6)


def test_means_and_occupancy_use_the_transitions_that_were_seen():
    frame = panel(7, states=2, subjects=200, visits=3, missed=0.3)
    fit = bl.ALR("y ~ arm", frame, **SUM).fit()
    means = fit.means("lag1", at={"arm": 1}).frame["estimate"]
    assert_allclose(means, fit.transition_probabilities({"arm": 1})[1])
    table = fit.occupancy()
    whole = frame.groupby("subject")["y"].count().eq(3).sum()
    assert table["seen"].tolist() == [200, 200, *[whole] * 4]
    assert_allclose(table["observed"], table["mean"], atol=0.06)


def test_saving_keeps_the_missed_visits(tmp_path):
    frame, fit = case("absorbing")
    fit.save(tmp_path / "whole.bl")
    fit.save(tmp_path / "shared.bl", data=False)
    for loaded in (bl.load(tmp_path / "whole.bl"), pickle.loads(pickle.dumps(fit))):
        assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf)
        assert str(loaded.summary()) == str(fit.summary())
    shared = bl.load(tmp_path / "shared.bl")
    assert "missed" not in fit.model.saved_state(False)
    pd.testing.assert_frame_equal(shared.predict(frame), fit.predict(frame))


def test_the_posterior_sums_over_gaps_too(tmp_path):
    frame = panel(8, subjects=150, absorbing=2, missed=0.3)
    fit = bl.ALR("y ~ x", frame, **SUM, logit="ordinal", absorbing=2).fit()
    posterior = fit.model.sample(700, random_seed=1, progressbar=False)
    summary = posterior.summary()
    assert_allclose((summary["mean"] - fit.params) / fit.bse, 0, atol=0.3)
    assert_allclose(summary["sd"], fit.bse, rtol=0.15)
    assert posterior.loo()["elpd"].sum() == pytest.approx(-fit.aic / 2, abs=1)
    table = posterior.check().tables["Posterior predictive checks"]
    pairs = (frame.groupby("subject")["y"].shift() == 0) & (frame["y"] == 1)
    assert table.loc["transitions 0 to 1", "observed"] == pairs.sum()
    assert table["tail"].min() > 0.01
    posterior.save(tmp_path / "posterior.bl")
    pd.testing.assert_frame_equal(bl.load(tmp_path / "posterior.bl").loo(), posterior.loo())
    assert len(fit.model.sample_prior(5, random_seed=1).draws) == 5
