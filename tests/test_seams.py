"""What every model promises to the layers above it: a linear predictor, and a distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bayeslong.core.model import Model
from bayeslong.results.interface import Modelled
from tests.input.examples import EXAMPLES, fitted, panel

pytestmark = pytest.mark.parametrize("name", EXAMPLES)
INVERSE_LINKS = {"GLM": np.exp, "GLMM": np.exp, "GEE": np.exp, "ALR": special.expit}


def test_it_has_every_member_that_results_ask_for(name):
    model = fitted(name).model
    assert isinstance(model, Model)
    assert all(hasattr(model, member) for member in vars(Modelled) if member[0] != "_")


def test_the_jacobian_is_the_derivative_of_the_predictor(name):
    model, estimate = fitted(name).model, fitted(name).estimate
    for rows in (model.rows, model.new_rows(panel(seed=4)[:40])[1]):
        for part in model.layout.parts.keys() & model.designs.keys():
            if part == "correlation" and rows is not model.rows:
                continue  # a prediction reads no subjects, and so has no pairs of visits

            def at(values, rows=rows, part=part):
                return model.linear_predictor(estimate.at(values), rows, part).value

            steps = 1e-6 * np.eye(len(estimate.values))
            slopes = np.array([at(estimate.values + h) - at(estimate.values - h) for h in steps])
            predictor = model.linear_predictor(estimate, rows, part)
            known = np.isfinite(predictor.value)  # a first visit has no transition
            assert known.sum() >= 30
            assert_allclose(predictor.jacobian[known], slopes.T[known] / 2e-6, atol=1e-6)


def test_the_predictor_gives_the_prediction_and_its_error(name):
    fit = fitted(name)
    predictor = fit.model.linear_predictor(fit.estimate, fit.model.rows)
    if name == "LogConcaveGLM":  # the tilt has no link, and is centred
        x = panel().assign(arm=lambda d: d.arm == "q")[["x", "arm"]].astype(float)
        assert_allclose(predictor.value, (x - x.mean()) @ fit.params[["x", "arm[T.q]"]].to_numpy())
        return
    options = {"effects": "zero"} if name in ("GLMM", "SingleIndexModel") else {}
    expected, inverse = (
        fit.predict(interval="confidence", **options),
        INVERSE_LINKS.get(name, np.array),
    )
    assert_allclose(inverse(predictor.value), expected["mean"])
    slope = (inverse(predictor.value + 1e-6) - inverse(predictor.value - 1e-6)) / 2e-6
    assert_allclose(slope * predictor.standard_errors(fit.estimate), expected["se"], rtol=1e-4)


def test_the_distribution_agrees_with_itself_and_with_the_prediction(name):
    fit, rng, count = fitted(name), np.random.default_rng(0), 2000
    distribution = fit.model.distribution(fit.estimate, fit.model.rows)
    assert_allclose(distribution.mean, fit.predict())
    draws = np.array([distribution.draw(rng) for _ in range(count)])
    standardised = (draws - distribution.mean) / np.sqrt(distribution.variance)
    assert np.abs(standardised.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert standardised.var() == pytest.approx(1, abs=0.05)
    for level in (0.1, 0.5, 0.9):
        quantile = distribution.quantile(level)
        probability = distribution.cdf(quantile)
        assert_allclose((draws <= quantile).mean(axis=0), probability, atol=0.05)
        if distribution.discrete:
            assert (distribution.cdf(quantile - 1) < level).all()
            assert (probability >= level).all()
        else:
            assert_allclose(probability, level)
