"""Mixed models against lme4 and glmmTMB. peers.R wrote the values."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
SLEEP = ("sleepstudy", "Reaction ~ Days + (Days | Subject)")
HERDS = ("cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)")
SEIZURES = ("epilepsy", "y ~ lbase + trt + (1 | subject)")
POISSON, NEGATIVE_BINOMIAL = {"family": "poisson"}, {"family": "negative_binomial"}
ZEROS = {"zero_inflation": "~ 1"}

MODELS = {
    "linear_ml": (*SLEEP, {}),
    "linear_reml": (*SLEEP, {}),
    "binomial_laplace": (*HERDS, {"family": "binomial"}),
    "binomial_quadrature": (*HERDS, {"family": "binomial"}),
    "poisson_slopes": ("epilepsy", "y ~ lbase + trt + period + (period | subject)", POISSON),
    "negative_binomial": (*SEIZURES, NEGATIVE_BINOMIAL),
    "zero_inflated_poisson": (*SEIZURES, POISSON | ZEROS),
    "zero_inflated_negative_binomial": (*SEIZURES, NEGATIVE_BINOMIAL | ZEROS),
    "gamma": ("sleepstudy", "Reaction ~ Days + (1 | Subject)", {"family": "gamma", "link": "log"}),
    "two_factors": (
        "grouseticks",
        "TICKS ~ C(YEAR) + height + (1 | LOCATION) + (1 | BROOD)",
        POISSON,
    ),
}
METHODS = {"linear_reml": {"method": "reml"}, "binomial_quadrature": {"quadrature": 15}}


@pytest.mark.parametrize("name", PEERS)
def test_against_lme4_and_glmmtmb(name):
    """The peers stop within about 1e-6 of the maximum, and take their Hessians by differences."""
    (source, formula, options), peer = MODELS[name], PEERS[name]
    fit = bl.GLMM(formula, data(source), **options).fit(**METHODS.get(name, {}))
    assert_estimates(fit, peer, within=1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-3)
    modes = fit.random_effects("LOCATION") if name == "two_factors" else fit.random_effects()
    assert modes.iloc[:3, 0].tolist() == pytest.approx(peer["first_modes"], rel=1e-3)
