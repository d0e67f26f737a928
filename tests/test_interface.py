"""What the models do alike."""

import numpy as np
import pytest

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError

VISITS = {"subject": "subject", "time": "visit"}
MODELS = {
    "JointModel": lambda data: bl.JointModel("y ~ x1", data, **VISITS),
    "GLM": lambda data: bl.GLM("y ~ x1", data),
    "GLMM": lambda data: bl.GLMM("y ~ x1 + (1 | subject)", data),
    "SingleIndexModel": lambda data: bl.SingleIndexModel("y ~ index(x1, x2)", data),
    "LogConcaveGLM": lambda data: bl.LogConcaveGLM("y ~ x1", data),
    "GEE": lambda data: bl.GEE("y ~ x1", data, **VISITS),
    "EmpiricalLikelihood": lambda data: bl.EmpiricalLikelihood("y ~ x1", data, **VISITS),
    "ALR": lambda data: bl.ALR("high ~ x1", data, **VISITS),
}


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    data = bl.simulate.continuous_panel(60, stationary=False, random_seed=3)
    return MODELS[request.param](data.assign(high=data["y"] > 0)).fit()


def test_check_advises_on_the_tests_that_reject_at_alpha(fit):
    options = {"replicates": 9} if isinstance(fit.model, bl.LogConcaveGLM) else {}
    strict, lax = (fit.check(alpha=alpha, **options) for alpha in (1e-300, 0.999))
    calm = ("Nothing here speaks", "The whitened residuals look")
    assert strict.notes[0].startswith(calm)
    assert not lax.notes[0].startswith(calm)
    with pytest.raises(OptionError, match="alpha=5 must lie between"):
        fit.check(alpha=5)


def test_predict_names_an_unknown_option(fit):
    with pytest.raises(OptionError, match=r"no option 'intervals'\. Did you mean 'interval'"):
        fit.predict(intervals="confidence")


def test_a_prediction_interval_is_on_the_scale_of_its_mean():
    data = bl.simulate.sparse_binomial(trials=20, random_seed=1)
    fit = bl.GLM("y ~ x", data, family="binomial", trials="trials").fit()
    for result in (fit, fit.laplace(200, random_seed=1)):
        shares = result.predict(interval="prediction")
        counts = result.predict(interval="prediction", kind="count")
        np.testing.assert_allclose(counts, 20 * shares, rtol=1e-6)
        with pytest.raises(OptionError, match="kind='link' does not apply"):
            result.predict(interval="prediction", kind="link")


def test_every_interval_of_an_overfitted_log_concave_model_warns():
    fit = bl.LogConcaveGLM("y ~ x", bl.simulate.log_concave(random_seed=1)).fit()
    for interval in (fit.conf_int, fit.effects, lambda: fit.predict(interval="confidence")):
        with pytest.warns(InferenceWarning, match="overfitting pushes 'x'"):
            interval()
    assert len(fit.predict()) == 40


def test_gee_says_when_uneven_subjects_need_cr2():
    model = bl.GEE(
        "y ~ lbase * trt", bl.datasets.load("epilepsy"), subject="subject", family="poisson"
    )
    assert any("cov_type='cr2'" in note for note in model.fit().notes)
    even = bl.GEE("y ~ x1", bl.simulate.continuous_panel(400, random_seed=1), **VISITS)
    assert not even.fit().notes


def test_the_joint_checks_allow_for_what_was_estimated():
    """Their statistics have a variance of 0.6 or less if the parameters are taken as known."""

    def analyze(data):
        options = {"subject": "subject", "time": "time", "variance": "0 + x1 + x2"}
        tests = bl.JointModel("y ~ 0 + x1 + x2", data, **options).fit().check().tests
        return {name: tests[name].statistic for name in list(tests)[1:]}

    setting = {"subjects": 40, "correlation": (1.0, 0.3)}
    study = bl.study(bl.simulate.joint, analyze, settings=[setting], replicates=150, random_seed=1)
    np.testing.assert_allclose(study.summary()["sd"], 1, atol=0.15)


def test_a_borderline_test_of_a_variance_warns():
    """In a balanced one-way layout, the F ratio alone fixes the likelihood ratio."""
    group, noise = np.repeat(np.arange(10), 2), np.tile([-1.0, 1.0], 10)
    data = {"g": group, "y": noise + 1.7 * (-1.0) ** group}
    fits = bl.GLM("y ~ 1", data).fit(), bl.GLMM("y ~ (1 | g)", data).fit()
    with pytest.warns(InferenceWarning, match="rejects too seldom"):
        test = bl.anova(*fits)
    assert test.statistic == pytest.approx(10 * np.log((1 + 1.7**2) ** 2 / (4 * 1.7**2)))
