import numpy as np
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.engine import compat
from tests.support import graph_loglike

pm = compat.pymc()

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
NAMES = ["index~x1", "index~x2", "index~x3"]


@pytest.fixture(scope="module")
def frame():
    return bl.simulate.sine_bump(8, 40, random_seed=2)


@pytest.fixture(scope="module")
def fit(frame):
    return bl.SingleIndexModel(FORMULA, frame, family="poisson").fit()


def test_the_graph_has_the_likelihood_of_the_fit(frame, fit):
    for actual in (fit, fit.model.fit(method="ml")):
        expected = stats.poisson.logpmf(frame.y, actual.predict()).sum()
        assert graph_loglike(actual) == pytest.approx(expected, abs=1e-6)


def test_the_prior_direction_is_uniform(frame, fit):
    alpha = fit.model.sample_prior(500, random_seed=1).draws[NAMES].to_numpy()
    whitened = alpha @ np.linalg.cholesky(frame[["x1", "x2", "x3"]].cov())
    whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
    # Archimedes: on a sphere in three dimensions, each coordinate is uniform.
    for column in np.abs(whitened).T:
        assert stats.kstest(column, "uniform").pvalue > 0.005


def test_nuts_samples_the_direction(fit):
    with pytest.warns(bl.errors.ConvergenceWarning, match="effective sample size"):
        posterior = fit.model.sample(200, 150, 1, random_seed=1, progressbar=False)
    table = posterior.summary().loc[NAMES]
    np.testing.assert_allclose(np.linalg.norm(posterior.draws[NAMES], axis=1), 1)
    assert (np.abs(table["mean"] - fit.params[NAMES]) < 0.5 * fit.bse[NAMES]).all()
    np.testing.assert_allclose(table["sd"], fit.bse[NAMES], rtol=0.3)
    assert posterior.idata["log_likelihood"]["y_by_group"].shape == (1, 200, 8)


def test_a_prior_pulls_the_mode(frame):
    d = frame.assign(w=np.random.default_rng(1).normal(size=len(frame)))
    priors = {"w": pm.Normal.dist(0.2, 0.001)}
    actual = bl.SingleIndexModel(f"{FORMULA} + w", d, family="poisson", priors=priors).fit()
    assert actual.params["w"] == pytest.approx(0.2, abs=0.002)
    assert actual.bse["w"] == pytest.approx(0.001, rel=0.01)
