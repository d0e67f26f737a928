"""Single-index fits against mgcv's restricted likelihood, maximised by peers.R."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)


def gaussian():
    formula = "cbrt(Ozone) ~ index(scale(Solar), scale(Wind), scale(Temp))"
    return bl.SingleIndexModel(formula, data("airquality"))


def poisson_groups():
    formula = "y ~ index(x1, x2, x3) + (1 | group)"
    return bl.SingleIndexModel(formula, data("sine_bump").iloc[::3], family="poisson")


@pytest.mark.parametrize("build", [gaussian, poisson_groups])
def test_against_mgcv(build):
    """Our knots are final once they move by less than 1e-3, so that is the order of agreement."""
    model, peer = build(), PEERS[build.__name__]
    fit = model.fit()
    assert fit.converged
    direction = fit.params.filter(like="index~").to_dict()
    assert direction == pytest.approx(peer["direction"], abs=1e-4)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-3)
    assert_errors(fit, peer["bse"], rel=1e-3)
    assert_errors(model.fit(cov_type="robust"), peer["robust_bse"], rel=1e-3)
    assert fit.conditional_edf == pytest.approx(peer["edf"], rel=1e-3)
    assert fit.deviance == pytest.approx(peer["deviance"], rel=1e-4)
    assert fit.predict().iloc[:5].tolist() == pytest.approx(peer["first_means"], rel=1e-3)
    if "group_sd" in peer:
        assert fit.params["sd~group|Intercept"] == pytest.approx(peer["group_sd"], rel=1e-3)
