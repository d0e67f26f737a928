"""The studentised bootstrap, and the smoothed fit from which it draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.models.logconcave.bootstrap import SmoothedFit

BOOTSTRAP = {"method": "bootstrap", "replicates": 19, "random_seed": 1, "progressbar": False}
NEW = pd.DataFrame({"x": [-1.0, np.nan, 1.9], "arm": "a"})


@pytest.fixture(scope="module")
def frame():
    return bl.simulate.log_concave(40, random_seed=7).assign(arm=["a", "b"] * 20)


@pytest.fixture(scope="module")
def fit(frame):
    return bl.LogConcaveGLM("y ~ x + arm", frame).fit()


def test_the_smoothed_fit_is_a_tilted_family_with_its_stated_means_and_effects(fit, frame):
    model = fit.model
    truth, rng = SmoothedFit.of(model, fit.estimate), np.random.default_rng(1)

    def rows(new):
        return model.new_rows(new)[1]

    point = rows(pd.DataFrame({"x": np.full(40_000, 1.5), "arm": "a"}))
    draws = truth.draw(point, rng)
    assert abs(draws.mean() - truth.mean(point)[0]) < 4 * stats.sem(draws)
    # Under a tilt, the slope of the mean is the coefficient times the variance.
    near = truth.mean(rows(pd.DataFrame({"x": [1.499, 1.501], "arm": "a"})))
    slope = truth.estimate.values[0] * draws.var()
    assert np.diff(near)[0] / 0.002 == pytest.approx(slope, rel=0.03)

    def average(**columns):
        return truth.mean(rows(frame.assign(**columns))).mean()

    by_x = (average(x=frame["x"] + 1e-4) - average(x=frame["x"] - 1e-4)) / 2e-4
    by_arm = average(arm="b") - average(arm="a")
    np.testing.assert_allclose(truth.effects(), [by_x, by_arm], rtol=1e-3)


def test_the_warning_names_a_remedy_that_does_not_warn(fit):
    with pytest.warns(InferenceWarning, match=r"method='bootstrap' to conf_int\(\), effects\(\)"):
        wald = fit.effects()
    table = fit.effects(**BOOTSTRAP)
    pd.testing.assert_frame_equal(table[["estimate", "se"]], wald[["estimate", "se"]])
    assert table["estimate"].between(table["lower"], table["upper"]).all()


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_its_predictions_follow_the_units_of_the_response(fit, frame, interval):
    table = fit.predict(NEW, interval=interval, **BOOTSTRAP)
    assert table.iloc[1].isna().all()
    assert table["mean"].between(table["lower"], table["upper"]).sum() == 2
    other = bl.LogConcaveGLM("y ~ x + arm", frame.assign(y=100 + 10 * frame["y"])).fit()
    limits = other.predict(NEW, interval=interval, **BOOTSTRAP)[["lower", "upper"]]
    np.testing.assert_allclose(limits, 100 + 10 * table[["lower", "upper"]], rtol=1e-4)


def test_a_bootstrap_needs_an_interval(fit):
    with pytest.raises(OptionError, match="interval"):
        fit.predict(NEW, **BOOTSTRAP)
