"""GEE against geepack, and empirical likelihood against its definition. See peers.R."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
SEIZURES, WHEEZE = "y ~ lbase + trt + lage", "resp ~ age + smoke"
POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}

VISITS = {
    "epilepsy": {"subject": "subject", "time": "period"},
    "ohio": {"subject": "id", "time": "visit"},
    "sleepstudy": {"subject": "Subject", "time": "Days"},
}
MODELS = {
    "independence": ("epilepsy", SEIZURES, "independence", POISSON),
    "exchangeable_offset": ("epilepsy", "y ~ trt + offset(log(base))", "exchangeable", POISSON),
    "unstructured": ("ohio", WHEEZE, "unstructured", BINOMIAL),
    "probit": ("ohio", WHEEZE, "exchangeable", BINOMIAL | {"link": "probit"}),
    "ar1_gaps": ("epilepsy", SEIZURES, "ar1", POISSON),
    "lag_gaps": ("epilepsy", SEIZURES, "lag", POISSON),
    "ma1": ("ohio", WHEEZE, "ma1", BINOMIAL),
    "gaussian": ("sleepstudy", "Reaction ~ Days", "ar1", {}),
    "gamma": ("sleepstudy", "Reaction ~ Days", "exchangeable", {"family": "gamma", "link": "log"}),
}


def marginal(kind, name, **more):
    source, formula, correlation, options = MODELS[name]
    rows = data(source)
    if name.endswith("_gaps"):
        rows = rows.query("(subject + period) % 5 != 0")
    return kind(formula, rows, correlation=correlation, **VISITS[source], **options, **more)


@pytest.mark.parametrize("name", PEERS["gee"])
def test_gee_against_geepack(name):
    """Both iterate the same equations, geepack to 1e-12, so only our stopping rule is left."""
    model, peer = marginal(bl.GEE, name), PEERS["gee"][name]
    fit = model.fit()
    assert_estimates(fit, peer, within=1e-6)
    assert_errors(fit, peer["robust_bse"], rel=1e-6)
    assert_errors(model.fit(cov_type="model"), peer["model_bse"], rel=1e-6)
    assert fit.scale == pytest.approx(peer["scale"], rel=1e-6)
    assert fit.correlation_params.tolist() == pytest.approx(peer["correlation"], abs=1e-6)


@pytest.mark.parametrize("variant", ["plain", "adjusted", "extended"])
@pytest.mark.parametrize("name", PEERS["empirical_likelihood"])
def test_empirical_likelihood_against_its_definition(name, variant):
    """R profiles with a numerical gradient, which is good to about 1e-6 in the statistic."""
    case = PEERS["empirical_likelihood"][name]
    fit = marginal(bl.EmpiricalLikelihood, name, variant=variant).fit()
    term, peer = case["term"], case[variant]
    assert_estimates(fit, case, within=1e-6)
    assert fit.test(case["point"]).statistic == pytest.approx(peer["at_point"], rel=1e-6)
    assert fit.test({term: 0}).statistic == pytest.approx(peer["profile_at_zero"], abs=1e-5)
    interval = fit.conf_int(names=[term]).loc[term].tolist()
    assert interval == pytest.approx(peer["interval"], abs=1e-5)
