"""Each structure against jmcm, from the default starting values. peers.R wrote the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
pytestmark = pytest.mark.parametrize("structure", ["mcd", "acd", "hpc"])

# R's search ends within about 1e-5 standard errors of the maximum, and its derivatives are
# numerical. Log-likelihoods are stored to ten digits, which is six decimals.
ESTIMATES, RELATIVE, LOGLIK = 1e-4, 1e-5, 2e-6

PARAMETRIC = {
    "balanced": {"formula": "y ~ time", "variance": "~ time", "correlation": "~ lag + I(lag**2)"},
    "covariates": {
        "formula": "y ~ time + I(time**2) + smoke + precd4",
        "variance": "~ time + smoke",
        "correlation": "~ lag + smoke",
    },
    "log_link": {"formula": "y ~ time + smoke", "variance": "~ time", "link": "log"},
}
SPLINES = {
    "splines": {
        "formula": "y ~ s(time, knots=[1.5, 3], penalty=0)",
        "variance": "~ s(time, knots=[2], penalty=0)",
        "correlation": "~ s(lag, knots=[2], penalty=0)",
    },
    "varying": {
        "formula": "y ~ s(time, knots=[2], penalty=0) + s(time, by=smoke, knots=[2], penalty=0)",
        "variance": "~ time",
    },
    "penalised": {
        "formula": "y ~ s(time, knots=2, placement='equal', penalty=5)",
        "variance": "~ time",
    },
}


def macs():
    return data("macs_cd4pct").drop_duplicates(["id", "time"]).rename(columns={"cd4pct": "y"})


def sleep():
    return data("sleepstudy").rename(columns={"Subject": "id", "Days": "time", "Reaction": "y"})


def joint(rows, structure, formula, **options):
    return bl.JointModel(formula, rows, subject="id", time="time", structure=structure, **options)


def test_polynomials_as_jmcm_reports_them(structure):
    """jmcm's own search stops early, up to 1e-3 below the maximum: that is 0.045 errors away."""
    peer = PEERS[structure]["as_reported"]
    mean, variance = "y ~ poly(time, 3, raw=True)", "~ poly(time, 2, raw=True)"
    model = joint(macs(), structure, mean, variance=variance)
    fit = model.fit()
    assert fit.converged
    assert -LOGLIK < fit.llf - peer["llf"] < 1e-3
    assert ((fit.params - peer["theta"]).abs() < 0.045 * fit.bse).all()
    assert model.loglike(peer["theta"]) == pytest.approx(peer["llf"], abs=LOGLIK)


@pytest.mark.parametrize("name", PARAMETRIC)
def test_estimates_and_errors(name, structure):
    peer, rows = PEERS[structure][name], sleep() if name == "balanced" else macs()
    model = joint(rows, structure, **PARAMETRIC[name])
    fit = model.fit()
    assert_estimates(fit, peer, within=ESTIMATES)
    assert fit.llf == pytest.approx(peer["llf"], abs=LOGLIK)
    assert_errors(fit, peer["bse"], rel=RELATIVE)
    assert_errors(model.fit(cov_type="robust"), peer["robust_bse"], rel=RELATIVE)
    assert_covariance(fit, rows, peer)


@pytest.mark.parametrize("name", SPLINES)
def test_splines(name, structure):
    peer, rows = PEERS[structure][name], macs()
    fit = joint(rows, structure, **SPLINES[name]).fit()
    assert fit.converged
    assert len(fit.params) == peer["n_params"]
    # A penalised fit is not at the likelihood's maximum, so the search's error enters in full.
    assert fit.llf == pytest.approx(peer["llf"], abs=ESTIMATES if name == "penalised" else LOGLIK)
    assert_allclose(fit.predict()[rows.id == rows.id.min()], peer["first_mean"], rtol=RELATIVE)
    assert_covariance(fit, rows, peer)


def assert_covariance(fit, rows, peer):
    """That of the first subject, relative to its largest variance."""
    expected = np.array(peer["first_covariance"])
    assert_allclose(fit.covariance(rows.id.min()), expected, rtol=0, atol=RELATIVE * expected.max())
