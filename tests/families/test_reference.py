"""The families against other programs, and at their extremes."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import ConvergenceWarning, OptionError
from bayeslong.families.likelihood import likelihood
from bayeslong.gof.score.variance import excess_variance_z
from tests.cases import check_case, each_case
from tests.support import data

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def shares():
    return data("macs_cd4pct").eval("share = cd4pct / 100")


def stays():
    return data("nmes").query("hospital > 0")


def seizures():
    return data("epilepsy").query("y > 0")


BETA, TRUNCATED = {"family": "beta"}, {"family": "truncated_poisson"}
CASES = {
    "beta-glm": (bl.GLM, "share ~ time + smoke + precd4", shares, BETA | {"dispersion": "~ time"}),
    "beta-glmm": (bl.GLMM, "share ~ time + smoke + precd4 + (1 + time | id)", shares, BETA),
    "truncated-poisson-glm": (bl.GLM, "hospital ~ chronic + age", stays, TRUNCATED),
    "truncated-poisson-glmm": (
        bl.GLMM,
        "y ~ lbase + trt + V4 + (1 | subject)",
        seizures,
        TRUNCATED,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_that_of_glmmtmb(case):
    (model, formula, frame, options), expected = CASES[case], REFERENCE[case]
    fit = model(formula, frame(), **options).fit()
    params, se = pd.Series(expected["params"]), pd.Series(expected["se"])
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert (abs(fit.params[params.index] - params) < 0.01 * fit.bse[params.index]).all()
    np.testing.assert_allclose(fit.bse[se.index], se, rtol=5e-3)
    np.testing.assert_allclose(fit.predict(frame().head(3)), expected["predictions"], rtol=1e-3)


@each_case(Path(__file__).with_name("cases.json"))
def test_the_fit_is_that_of_its_reference(case):
    check_case(case)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.98])
@pytest.mark.parametrize("d", [0.002, 0.7, 30.0])
def test_the_tweedie_density_is_the_plain_sum_over_jumps(power, d):
    y, mu, jumps = np.array([1e-3, 0.9, 2.0, 11.0]), 2.0, np.arange(1, 40_000)[:, None]
    rate, shape = mu ** (2 - power) / (d * (2 - power)), (2 - power) / (power - 1)
    sizes = stats.gamma.logpdf(y, jumps * shape, scale=d * (power - 1) * mu ** (power - 1))
    expected = special.logsumexp(stats.poisson.logpmf(jumps, rate) + sizes, axis=0)
    values = {"trials": 1.0, "mean": np.log(mu), "dispersion": np.log(d), "shape": np.log(shape)}
    ours = likelihood("tweedie").density(y=np.r_[0.0, y], **values)
    np.testing.assert_allclose(ours, np.r_[-rate, expected], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("lower", ["", "dispersion", "shape", "dispersion dispersion"])
@pytest.mark.parametrize("by", ["dispersion", "shape"])
def test_the_tweedie_series_has_the_right_derivatives(lower, by):
    density, lower = likelihood("tweedie").density, tuple(lower.split())
    values = {"y": [0, 0.05, 2, 400], "trials": 1, "mean": 0.5, "dispersion": -1, "shape": 0.3}
    up, down = (
        density.derivatives([lower], **values | {by: values[by] + x})[0] for x in (1e-5, -1e-5)
    )
    (exact,) = density.derivatives([(*lower, by)], **values)
    np.testing.assert_allclose(exact, (up - down) / 2e-5, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("nu", [0.5, 4.0, 59.0, 61.0, 1e7])
def test_the_t_density_is_scipys(nu):
    y = np.array([-1e6, 0.2, 1.0, 30.0])
    values = {"trials": 1.0, "mean": 1.0, "dispersion": np.log(4.0), "shape": -np.log(nu)}
    ours = likelihood("student_t").density(y=y, **values)
    np.testing.assert_allclose(ours, stats.t.logpdf(y, nu, 1.0, 2.0), rtol=1e-8)


@pytest.mark.parametrize("d", [1e-6, 0.02, 0.04, 5.0])
def test_the_beta_density_is_scipys(d):
    y, eta = np.array([1e-9, 0.3, 0.3001, 1 - 1e-9]), np.log(0.3 / 0.7)
    ours = likelihood("beta").density(y=y, trials=1.0, mean=eta, dispersion=np.log(d))
    np.testing.assert_allclose(ours, stats.beta.logpdf(y, 0.3 / d, 0.7 / d), rtol=1e-8)


def test_a_truncated_poisson_with_a_tiny_rate_keeps_its_digits():
    """As mu goes to 0, P(2) is mu / 2, and so are the mean less one and the variance."""
    fitted, half = likelihood("truncated_poisson").at(1.0, mean=np.array([-25.0])), np.exp(-25) / 2
    np.testing.assert_allclose([fitted.pmf(2), fitted.sf(1), fitted.variance], half, rtol=1e-9)
    logp = fitted.likelihood.density(y=np.array([1.0, 2.0]), trials=1.0, mean=-25.0)
    np.testing.assert_allclose(logp, [-half, np.log(half)], rtol=1e-9)


def test_a_group_of_ones_has_no_finite_truncated_rate():
    frame = pd.DataFrame({"y": [1, 1, 1, 1, 2, 4, 1, 3], "arm": list("aaaabbbb")})
    with pytest.warns(ConvergenceWarning, match="no finite estimate"):
        assert not bl.GLM("y ~ arm", frame, **TRUNCATED).fit().converged


def test_what_assumes_a_plain_poisson_refuses_a_truncated_one():
    fit = bl.GLM("y ~ lbase", seizures(), **TRUNCATED).fit()
    for test in (bl.gof.overdispersion, bl.gof.zero_inflation, bl.gof.modified_pearson):
        with pytest.raises(OptionError, match="cramer_von_mises"):
            test(fit)
    with pytest.raises(OptionError, match="that can be zero"):
        bl.GLM("y ~ lbase", seizures(), zero_inflation="~ 1", **TRUNCATED)
    assert fit.frequencies().index[0] == 1


def test_the_check_of_a_truncated_poisson_sees_over_dispersion():
    checks = bl.GLM("y ~ lbase", seizures(), **TRUNCATED).fit().check()
    assert checks["variance"].pvalue < 1e-6
    assert "vary more than the zero-truncated Poisson" in checks.notes[0]


def test_the_test_of_variance_is_dean_and_lawless_s_for_a_poisson():
    fit = bl.GLM("y ~ lbase", data("epilepsy"), family="poisson").fit()
    y, mu = data("epilepsy")["y"], fit.predict()
    expected = ((y - mu) ** 2 - y).sum() / np.sqrt(2 * (mu**2).sum())
    assert excess_variance_z(fit.model, fit.estimate) == pytest.approx(expected, rel=1e-6)
