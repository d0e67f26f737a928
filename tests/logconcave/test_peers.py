"""Densities against logcondens, and regressions against their definition. See peers.R."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
RESPONSES = {"cars": "dist", "airquality": "Ozone"}
TERMS = {"cars": "speed", "airquality": "Temp + Wind + C(Month)"}


@pytest.mark.parametrize("name", PEERS["density"])
def test_density_against_logcondens(name):
    """logcondens stops up to 1e-5 below the maximum, and a height's error goes as the root."""
    peer = PEERS["density"][name]
    fit = bl.LogConcaveGLM(f"{RESPONSES[name]} ~ 1", data(name)).fit()
    assert fit.converged
    assert list(fit.knots) == pytest.approx(peer["knots"])
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert fit.log_density.tolist() == pytest.approx(peer["log_density"], abs=3e-3)


@pytest.mark.parametrize("name", PEERS["regression"])
def test_regression_against_its_definition(name):
    """R takes exact Newton steps, and checks that its score is below 1e-6."""
    peer = PEERS["regression"][name]
    fit = bl.LogConcaveGLM(f"{RESPONSES[name]} ~ {TERMS[name]}", data(name)).fit()
    assert_estimates(fit, peer, within=1e-5)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-6)
    assert_errors(fit, peer["bse"], rel=1e-5)
    assert list(fit.knots) == pytest.approx(peer["knots"])
    assert fit.predict().iloc[:5].tolist() == pytest.approx(peer["first_means"], rel=1e-5)
    null = PEERS["density"][name]["llf"]
    assert fit.lr_test().statistic == pytest.approx(2 * (peer["llf"] - null), abs=2e-5)
