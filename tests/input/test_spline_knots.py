"""The test of ``check()`` that a spline has enough knots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.interpolate import BSpline

import bayeslong as bl
from bayeslong.checks.knots import NAME, with_knots_test

VISITS = {"subject": "id", "time": "t"}
MODELS = {
    "quoted, without intercept": lambda d: bl.GLM("y ~ s(`my x`) + s(t) - 1", d),
    "dispersion": lambda d: bl.GLM("spread ~ 1", d, dispersion="s(x)"),
    "mgcv's options": lambda d: bl.GLM("y ~ s(x, k=12, bs='cr')", d),
    "multinomial": lambda d: bl.GLM("grade ~ s(x)", d, family="multinomial"),
    "GLMM": lambda d: bl.GLMM("y ~ s(x) + (1 | id)", d),
    "GEE": lambda d: bl.GEE("y ~ s(x)", d, **VISITS),
    "MMRM": lambda d: bl.MMRM("y ~ s(x)", d, covariance="ar1", **VISITS),
    "joint": lambda d: bl.JointModel("y ~ s(x)", d, **VISITS),
    "ALR": lambda d: bl.ALR("event ~ s(x)", d, **VISITS),
    "single index": lambda d: bl.SingleIndexModel("y ~ index(x)", d),
}


def frame(frequency):
    rng = np.random.default_rng(3)
    subject, x = np.repeat(np.arange(100), 4), rng.random(400)
    curve = np.sin(frequency * x)
    responses = {
        "y": curve + 0.5 * rng.normal(size=400) + 0.3 * rng.normal(size=100)[subject],
        "spread": np.exp(curve) * rng.normal(size=400),
        "event": 1 * (rng.logistic(size=400) < 3 * curve),
        "grade": np.digitize(3 * curve + rng.logistic(size=400), [-1, 1]),
    }
    covariates = {"id": subject, "t": np.tile(range(4), 100), "x": x, "my x": x}
    return pd.DataFrame(covariates | responses)


@pytest.mark.parametrize("name", MODELS)
def test_it_tells_seven_waves_from_one(name):
    smooth, wavy = (with_knots_test(MODELS[name](frame(x)).fit(), 0.05, ({}, [])) for x in (5, 45))
    assert smooth[0][NAME].pvalue > 0.05
    assert not smooth[1]
    assert wavy[0][NAME].pvalue < 1e-3
    assert "has too few knots" in wavy[1][0]


def test_for_a_normal_regression_it_is_the_f_test_of_the_added_knots():
    data = frame(12)

    def regression(count):
        knots = np.quantile(data["x"], np.linspace(0, 1, count + 2))
        columns = BSpline.design_matrix(data["x"], np.pad(knots, 3, "edge"), 3).toarray()
        return sm.OLS(data["y"], columns).fit()

    statistic, pvalue, df = regression(9).compare_f_test(regression(4))
    fit = bl.GLM("y ~ s(x, knots=4, penalty=0)", data).fit()
    test = with_knots_test(fit, 0.05, ({}, []))[0][NAME]
    assert test.df == df
    assert (test.statistic, test.pvalue) == pytest.approx((statistic, pvalue), rel=0.02)


def test_a_spline_with_a_column_for_every_value_is_not_tested():
    fit = bl.GLM("y ~ s(t)", frame(5)).fit()
    assert with_knots_test(fit, 0.05, ({}, [])) == ({}, [])


def test_the_advised_knots_give_a_single_index_its_waves():
    """A smooth start would leave the restricted likelihood at a lower maximum, with no waves."""
    data = frame(45)
    advice = bl.SingleIndexModel("y ~ index(x)", data).fit().check().notes[0]
    assert "Write index(x, knots=21)" in advice
    fit = bl.SingleIndexModel("y ~ index(x, knots=21)", data).fit()
    assert np.corrcoef(fit.predict(), np.sin(45 * data["x"]))[0, 1] > 0.95


def test_check_says_which_curve_of_chens_additive_mean_needs_knots():
    data = bl.simulate.sine_bump(1, 400, shape="additive", group_variance=0, random_seed=1)
    formula = "y ~ s(x1) + s(x2, knots=20) + s(x3, knots={})"
    few, enough = (bl.GLM(formula.format(k), data, family="poisson").fit().check() for k in (5, 30))
    assert few.notes[0].startswith("s(x3) has too few knots")
    assert few[NAME].pvalues["s(x1)"] > 0.05
    assert "knots" not in str(enough.notes)


@pytest.mark.parametrize("basis", ["", ", basis='truncated'"])
@pytest.mark.parametrize("frequency", [45, 60])
@pytest.mark.parametrize("effects", ["", " + (1 | id)"])
def test_a_curve_of_many_waves_is_not_left_flat(basis, frequency, effects):
    """The criterion of smoothness has a second, far lower maximum, at a polynomial."""
    model = (bl.GLMM if effects else bl.GLM)(
        f"y ~ s(x, knots=25{basis}){effects}", frame(frequency)
    )
    x = np.linspace(0.05, 0.95, 200)
    curve = model.fit().predict({"x": x, "id": np.full(200, -1)})
    assert np.sqrt(np.mean((curve - np.sin(frequency * x)) ** 2)) < 0.25
