"""Mixed models against lme4, glmmTMB and ordinal. peers.R wrote the values."""

import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)
SLEEP = ("sleepstudy", "Reaction ~ Days + (Days | Subject)")
HERDS = ("cbpp", "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)")
SEIZURES = ("epilepsy", "y ~ lbase + trt + (1 | subject)")
POISSON, NEGATIVE_BINOMIAL = {"family": "poisson"}, {"family": "negative_binomial"}
ZEROS, ORDINAL = {"zero_inflation": "~ 1"}, {"family": "ordinal"}
RATINGS = ("koch", "y ~ trt + visit + (1 | subject)")
PARTIAL = (
    "koch",
    "y ~ visit + (1 | subject)",
    ORDINAL | {"dispersion": "~ visit", "nominal": "~ trt"},
)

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
    "zero_effects": (
        "zero_effects",
        "y ~ x + (1 | g)",
        POISSON | {"zero_inflation": "~ x + (1 | g)"},
    ),
    "zero_slopes_and_crossed_factors": (
        "zero_effects",
        "y ~ x + (1 | g) + (1 | h)",
        NEGATIVE_BINOMIAL | {"zero_inflation": "~ x + (x | g)"},
    ),
    "zero_effects_alone": (
        "zero_effects",
        "y ~ x + (1 | h)",
        NEGATIVE_BINOMIAL | {"zero_inflation": "~ 1 + (1 | g)"},
    ),
    "ordinal_cloglog": (*RATINGS, ORDINAL | {"link": "cloglog"}),
    "ordinal_slopes": ("zero_effects", "I(1 * (y > 0) + (y > 4) + (y > 9)) ~ x + (x | g)", ORDINAL),
    "ordinal_weights": (*RATINGS, ORDINAL | {"weights": "1 + visit % 2"}),
    "ordinal_scale_and_nominal": PARTIAL,
    "hurdle_poisson": (
        "epilepsy",
        "y ~ lbase + trt + period + (period | subject)",
        POISSON | {"hurdle": "~ lbase + (1 | subject)"},
    ),
}
QUADRATURE = (
    "binomial_quadrature",
    "ordinal_cloglog",
    "ordinal_weights",
    "ordinal_scale_and_nominal",
)
METHODS = {"linear_reml": {"method": "reml"}} | {name: {"quadrature": 15} for name in QUADRATURE}


@pytest.mark.parametrize("name", PEERS)
def test_against_r(name):
    """The peers stop within about 1e-6 of the maximum, and take their Hessians by differences."""
    (source, formula, options), peer = MODELS[name], PEERS[name]
    fit = bl.GLMM(formula, data(source), **options).fit(**METHODS.get(name, {}))
    assert_estimates(fit, peer, within=1e-3)
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-3)
    modes = fit.random_effects(next(iter(fit.model.groups.columns)))
    assert modes.iloc[:3, 0].tolist() == pytest.approx(peer["first_modes"], rel=1e-3)
