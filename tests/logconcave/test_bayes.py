"""The graph on a fixed grid of knots, and draws from it."""

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.engine import compat
from tests.support import data, graph_loglike, uncompiled

pm = compat.pymc()


def is_concave(draws):
    slopes = np.diff(draws.to_numpy()) / np.diff(draws["knot"].to_numpy())
    return (np.diff(slopes) < 1e-9).all()


@pytest.mark.parametrize(
    ("formula", "priors"),
    [("dist ~ speed", None), ("dist ~ 1", None), ("dist ~ s(speed)", "default")],
)
def test_the_graph_holds_the_fitted_likelihood(formula, priors):
    fit = bl.LogConcaveGLM(formula, data("cars"), priors=priors).fit()
    assert graph_loglike(fit) == pytest.approx(fit.llf, abs=1e-8)


def test_a_prior_gives_the_mode_of_the_penalised_profile(cars):
    priors = {"speed": pm.Normal.dist(0, 0.005)}
    mode = bl.LogConcaveGLM("dist ~ speed", data("cars"), priors=priors).fit().params["speed"]
    slope = (cars.model.loglike([mode + 1e-6]) - cars.model.loglike([mode - 1e-6])) / 2e-6
    assert slope == pytest.approx(mode / 0.005**2, rel=1e-4)


@pytest.fixture(scope="module")
def laplace(cars):
    return cars.laplace(500, random_seed=1)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):bayeslong.errors.ConvergenceWarning")
def test_nuts_agrees_with_laplace(cars, laplace):
    posterior = cars.model.sample(1000, chains=1, random_seed=1, progressbar=False)
    ours, theirs = posterior.summary().loc["speed"], laplace.summary().loc["speed"]
    assert posterior.divergences == 0
    assert ours["mean"] == pytest.approx(theirs["mean"], abs=0.4 * theirs["sd"])
    assert ours["mean"] == pytest.approx(cars.params["speed"], abs=cars.bse["speed"])
    assert is_concave(posterior.idata["posterior"]["log_density"])


def test_the_posterior_predicts_and_is_compared_by_row(cars, laplace, tmp_path):
    new = pd.DataFrame({"speed": [10, 20]})
    np.testing.assert_allclose(laplace.predict(new)["mean"], cars.predict(new), atol=3)
    assert laplace.predict(data("cars").tail(1), interval="prediction")["upper"].item() > 120
    assert np.isfinite(laplace.loo()["elpd"]).sum() == 50
    assert laplace.check().tables["Posterior predictive checks"]["tail"].between(0.01, 0.99).all()
    laplace.save(tmp_path / "posterior.bl", data=False)
    loaded = bl.load(tmp_path / "posterior.bl")
    pd.testing.assert_frame_equal(loaded.predict(new), laplace.predict(new))


def test_prior_draws_are_concave_and_on_the_scale_of_the_data(cars):
    prior = cars.model.sample_prior(100, random_seed=0)
    assert is_concave(prior.idata["prior"]["log_density"])
    spread = prior.idata["prior_predictive"]["dist"].std("row").median()
    assert 0.5 < spread / data("cars")["dist"].std() < 2
    with uncompiled():
        drawn = pm.draw(cars.model.pymc_model["dist"], random_seed=0)
    assert len(np.unique(drawn)) == 50


def test_a_density_alone_summarises_its_heights():
    posterior = bl.LogConcaveGLM("dist ~ 1", data("cars")).fit().laplace(200, random_seed=0)
    assert posterior.summary().index[0] == "log_density[0]"
    assert posterior.predict()["mean"].iloc[0] == pytest.approx(42.98, abs=2)
