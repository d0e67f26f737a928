"""The test of normal effects, against brute-force integration and the plain fit."""

import numpy as np
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import EstimationError, OptionError
from bayeslong.gof import normal_effects
from bayeslong.gof.effects.hermite import HermiteLikelihood
from validation.distributions import counts

pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")
FORMULA = "y ~ x + (1 | subject)"


def test_the_likelihood_is_the_integral_and_its_gradient_is_its_slope():
    data, a = counts(random_seed=1), np.array([2.0, 1.0, -2.0]) / 3
    fit = bl.GLMM(FORMULA, data, family="poisson").fit()
    u = np.linspace(-9, 9, 2001)
    mass = (a[0] + a[1] * u + a[2] * (u**2 - 1) / np.sqrt(2)) ** 2 * stats.norm.pdf(u) * 0.009
    centred = u - mass @ u
    b = fit.params["sd~subject|Intercept"] * centred / np.sqrt(mass @ centred**2)
    means = fit.predict(effects="zero").to_numpy()[:, None] * np.exp(b)
    given = stats.poisson.pmf(data[["y"]], means).reshape(100, 4, -1).prod(axis=1)
    likelihood, point = HermiteLikelihood(fit.model), fit.model.working_point(fit.estimate)
    value, *gradients = likelihood(point, a)
    assert value == pytest.approx(np.log(given @ mass).sum(), abs=1e-6)

    def at(x):
        return likelihood(x[:3], x[3:] / np.linalg.norm(x[3:]))[0]

    slopes = [(at(np.r_[point, a] + h) - at(np.r_[point, a] - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(np.concatenate(gradients), slopes, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "zero_inflation": "~ 1"},
        {"family": "poisson", "hurdle": "~ x"},
        {"family": "ordinal"},
        {"censored": "side"},
    ],
)
def test_degree_zero_is_the_plain_fit(options):
    data = counts(random_seed=2).assign(y=lambda d: d.y.clip(0, 5), side=lambda d: 1 * (d.y == 5))
    model = bl.GLMM(FORMULA, data, **options)
    table, plain = normal_effects(model.fit(), 1, 1, 1).table, model.fit(quadrature=25)
    assert tuple(table.loc[0]) == pytest.approx((plain.llf, plain.aic), abs=1e-3)
    assert table["llf"].is_monotonic_increasing


def test_two_peaks_are_found_in_any_units():
    data = counts(random_seed=1)
    rng = np.random.default_rng(1)
    data["y"] = rng.normal(data["x"] + rng.choice([-1.0, 2.0], 100)[data["subject"]])
    test = normal_effects(bl.GLMM(FORMULA, data).fit(method="reml"), replicates=19, random_seed=1)
    assert test.pvalue == 0.05
    assert test.table["aic"].idxmin() == 2
    assert test.density.iloc[80] < min(test.density.iloc[60], test.density.iloc[100]) / 2
    assert test.density.sum() * 0.05 == pytest.approx(1, abs=1e-3)
    assert len(test.plot().lines) == 2
    scaled = normal_effects(bl.GLMM(FORMULA, data.assign(y=-1e4 * data.y)).fit(), replicates=1)
    assert scaled.statistic == pytest.approx(test.statistic, abs=1e-3)
    np.testing.assert_allclose(scaled.density[::-1], test.density, atol=1e-3)


def test_refusals_give_the_reason_and_an_alternative():
    data = counts(random_seed=1)
    for model, message in [
        (bl.GLM("y ~ x", data), "fit of a GLMM"),
        (bl.GLMM("y ~ x + (x || subject)", data), "one scalar effect.*caterpillar"),
        (bl.GLMM("y ~ s(x) + (1 | subject)", data), r"bs\(x"),
        (bl.GLMM(FORMULA, data, priors="default"), "priors=None"),
    ]:
        with pytest.raises(OptionError, match=message):
            normal_effects(model.fit())
    alike = data.assign(y=np.tile([0, 1, 2, 3], 100))
    with pytest.raises(EstimationError, match="estimated at zero"):
        normal_effects(bl.GLMM(FORMULA, alike, family="poisson").fit())
