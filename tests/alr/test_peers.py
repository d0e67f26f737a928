"""Transition models against glm, clm, clmm and multinom. peers.R wrote the values."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
MODELS = {
    "binary": ("ohio", "resp ~ smoke + age", {}),
    "binary_two_lags": ("ohio", "resp ~ smoke", {"lags": 2}),
    "bonney_sum": ("ohio", "resp ~ smoke", {"history": "sum"}),
    "ordinal_two_lags": ("koch", "y ~ trt", {"logit": "ordinal", "lags": 2}),
    "ordinal_absorbing": ("cav", "state ~ sex + dage", {"logit": "ordinal", "absorbing": 4}),
    "nominal_absorbing": ("cav", "state ~ sex + dage", {"logit": "nominal", "absorbing": 4}),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_regressions_on_lagged_states(name):
    """The peers' Hessians are exact. The roughest search, multinom's BFGS, sets the tolerances."""
    (source, formula, options), peer = MODELS[name], PEERS[name]
    rows = data(source).rename(columns={"id": "subject"})
    fit = bl.ALR(formula, rows, subject="subject", time="visit", **options).fit()
    assert_estimates(fit, peer, within=1e-4)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-6)
    assert_errors(fit, peer["bse"], rel=1e-5)


def test_subject_effects_against_clmm():
    """clmm's gradient and Hessian are finite differences, which set the tolerances."""
    peer = PEERS["mixed_quadrature"]
    keys = {"subject": "subject", "time": "visit", "logit": "ordinal"}
    rows = data("koch").assign(first=lambda x: x.groupby("subject")["y"].transform("first"))
    fit = bl.ALR("y ~ trt + visit + first + (1 | subject)", rows, **keys).fit(quadrature=15)
    assert_estimates(fit, peer, within=1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-3)
