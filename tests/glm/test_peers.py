"""Each family against glm, MASS, pscl or glmmTMB. peers.R wrote the values."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
COST, SEROLOGY = "costS ~ quality + income", "cbind(seropositive, seronegative) ~ log(age)"

BY_SCORING = {
    "gaussian": ("visitors", COST, {}),
    "gamma": ("visitors", COST, {"family": "gamma", "link": "log"}),
    "poisson_offset": ("epilepsy", "y ~ trt + lage", {"family": "poisson", "offset": "log(base)"}),
    "negative_binomial": ("recreation", "trips ~ quality + ski", {"family": "negative_binomial"}),
    "logit": ("hepatitis", SEROLOGY, {"family": "binomial"}),
    "probit": ("hepatitis", SEROLOGY, {"family": "binomial", "link": "probit"}),
    "cloglog": ("hepatitis", SEROLOGY, {"family": "binomial", "link": "cloglog"}),
}
BY_QUASI_NEWTON = {
    "zero_inflated_poisson": (
        "recreation",
        "trips ~ quality + ski",
        {"family": "poisson", "zero_inflation": "~ income"},
    ),
    "beta_binomial": (
        "cbpp",
        "incidence ~ C(period)",
        {"family": "beta_binomial", "trials": "size"},
    ),
    "zero_inflated_negative_binomial": (
        "nmes",
        "visits ~ chronic + school",
        {"family": "negative_binomial", "zero_inflation": "~ chronic", "dispersion": "~ school"},
    ),
}


def glm(source, formula, options):
    rows = data("recreation").query("trips > 0") if source == "visitors" else data(source)
    return bl.GLM(formula, rows, **options)


@pytest.mark.parametrize("name", BY_SCORING)
def test_against_glm(name):
    """R stops at a relative change of 1e-12 or less in the deviance, which leaves its root."""
    model, peer = glm(*BY_SCORING[name]), PEERS[name]
    fit = model.fit()
    assert_estimates(fit, peer, within=1e-5)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-6)
    assert_errors(fit, peer["bse"], rel=1e-6)
    assert_errors(model.fit(cov_type="robust"), peer["robust_bse"], rel=1e-6)


@pytest.mark.parametrize("name", BY_QUASI_NEWTON)
def test_against_pscl_and_glmmtmb(name):
    """These stop within about 1e-6 of the maximum, and take their Hessians by differences."""
    fit, peer = glm(*BY_QUASI_NEWTON[name]).fit(), PEERS[name]
    assert_estimates(fit, peer, within=1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-3)
