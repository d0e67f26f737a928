"""Ordinal, multinomial, hurdle, censored and quasi-likelihood fits against R; see peers.R."""

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from tests.peers import assert_errors, assert_estimates, peer_cases
from tests.support import data

PEERS = peer_cases(__file__)


def housing():
    frame = data("housing")
    return frame.assign(Sat=pd.Categorical(frame["Sat"], ["Low", "Medium", "High"], ordered=True))


def wine(formula="rating ~ temp + contact", **options):
    return bl.GLM(formula, data("wine"), family="ordinal", **options).fit()


def assert_same(fit, peer, within=1e-4):
    assert fit.llf == pytest.approx(peer["llf"], abs=1e-6)
    assert_estimates(fit, peer, within=within)
    assert_errors(fit, peer["bse"], rel=1e-3)


def assert_same_ordinal(fit, frame, peer):
    assert_same(fit, peer)
    predicted = fit.predict(frame.iloc[[0, 19, 49]], interval="confidence")
    np.testing.assert_allclose(predicted["mean"], peer["probabilities"], rtol=1e-5)
    np.testing.assert_allclose(predicted["se"], peer["errors"], rtol=1e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_scale_and_nominal_effects_are_those_of_clm(link):
    options = {"family": "ordinal", "link": link, "weights": "Freq", "dispersion": "~ Cont + Type"}
    scaled = bl.GLM("Sat ~ Infl + Type + Cont", housing(), **options).fit()
    assert_same_ordinal(scaled, housing(), PEERS[f"scale {link}"])
    nominal = wine("rating ~ temp", nominal="~ contact", link=link)
    assert_same_ordinal(nominal, data("wine"), PEERS[f"nominal {link}"])


def test_scale_and_nominal_effects_together_are_those_of_clm():
    options = {"family": "ordinal", "weights": "Freq", "dispersion": "~ Cont", "nominal": "~ Infl"}
    fit = bl.GLM("Sat ~ Type + Cont", housing(), **options).fit()
    assert_same_ordinal(fit, housing(), PEERS["both"])


def test_the_likelihood_ratios_are_those_of_nominal_test_and_scale_test():
    nominal = bl.anova(wine(), wine(nominal="~ contact"))
    scale = bl.anova(wine(), wine(dispersion="~ temp"))
    assert (nominal.df, scale.df, scale.mixture) == (3, 1, {1: 1.0})
    ratios = {"nominal": nominal.statistic, "scale": scale.statistic}
    assert ratios == pytest.approx(PEERS["ratios"], rel=1e-6)


def test_a_weighted_multinomial_is_that_of_multinom():
    fit = bl.GLM("Sat ~ Infl + Cont", housing(), family="multinomial", weights="Freq").fit()
    assert_same(fit, PEERS["multinomial"])


def test_a_hurdle_with_an_offset_is_that_of_pscl():
    options = {"family": "negative_binomial", "hurdle": "~ quality", "offset": "log(income)"}
    fit = bl.GLM(
        "trips ~ ski + cost", data("recreation").eval("cost = costS / 100"), **options
    ).fit()
    assert_same(fit, PEERS["hurdle"], within=1e-3)
    np.testing.assert_allclose(fit.predict()[:3], PEERS["hurdle"]["means"], rtol=1e-4)


def test_weighted_right_censoring_is_that_of_survreg():
    frame = data("airquality").dropna(subset="Ozone")
    frame = frame.assign(y=frame["Ozone"].clip(upper=80), side=1 * (frame["Ozone"] > 80))
    options = {"family": "lognormal", "censored": "side", "weights": "Month"}
    assert_same(bl.GLM("y ~ Wind + Temp", frame, **options).fit(), PEERS["censored"])


def test_the_default_link_of_the_inverse_gaussian_is_that_of_glm():
    fit = bl.GLM("Reaction ~ Days", data("sleepstudy"), family="inverse_gaussian").fit()
    peer = PEERS["inverse_gaussian"]
    assert fit.params[:2].to_dict() == pytest.approx(peer["params"], rel=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-5)


@pytest.mark.parametrize(
    ("family", "name", "smaller", "larger", "options"),
    [
        ("quasipoisson", "recreation", "trips ~ quality", "trips ~ quality + ski + costS", {}),
        ("quasibinomial", "cbpp", "incidence ~ 1", "incidence ~ C(period)", {"trials": "size"}),
    ],
)
def test_a_quasi_likelihood_is_that_of_glm(family, name, smaller, larger, options):
    null, fit = (bl.GLM(x, data(name), family=family, **options).fit() for x in (smaller, larger))
    peer, test = PEERS[family], bl.anova(null, fit, "f")
    assert_estimates(fit, peer, within=1e-5)
    assert_errors(fit, peer["bse"], rel=1e-6)
    assert fit.pvalues.to_dict() == pytest.approx(peer["pvalues"], rel=1e-4)
    assert [test.statistic, test.pvalue] == pytest.approx([peer["f"], peer["f_pvalue"]], rel=1e-5)
    assert np.isnan(fit.aic)
