"""What every listed family must satisfy. A new family takes these tests by being listed."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tools.numdiff import approx_hess

import bayeslong as bl
from bayeslong.errors import DataError, OptionError
from bayeslong.families.catalogue import EVERY_FAMILY, FAMILIES
from bayeslong.families.censored import Censored
from bayeslong.families.choice import chosen_likelihood
from bayeslong.families.family import Family
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.families.likelihood import Likelihood, likelihood
from bayeslong.families.links import LINKS
from bayeslong.gof.score.information import row_information
from tests.support import graph_loglike

TRIALS = 12.0
#: The indices at which the families with a shape are tried: 1/nu, and the power.
SHAPES = {"student_t": (0.001, 0.2), "tweedie": (1.9, 1.4)}
every_family = pytest.mark.parametrize("name", FAMILIES)


@dataclass(frozen=True)
class Point:
    """A family at one value of its parameters, with a rule that sums or integrates over y."""

    family: Family
    mu: float
    d: float
    shape: float | None = None

    @property
    def trials(self):
        return TRIALS if self.family.support.has_trials else 1.0

    @property
    def index(self):
        return self.distribution.index

    @property
    def distribution(self):
        mu = np.array([self.mu])
        return FamilyDistribution(self.family, self.trials, mu, self.d, shape=self.shape)

    def derivatives(self, y, *wanted):
        values = {"y": y, "index": self.index, "mu": self.mu, "d": self.d}
        return self.family.log_density.derivatives(wanted, **values)

    def rule(self):
        """Values of y and their probabilities, from the log-density alone."""
        support = self.family.support
        if support.discrete:
            y, width = np.arange(support.low, min(support.highest(self.trials), 3000) + 1), 1.0
        else:  # the trapezoid rule, after a map from the real line onto the support
            t, step = np.linspace(-35, 35, 70_001, retstep=True)
            if support.is_real_line:
                y, width = self.mu + np.sinh(t), np.cosh(t) * step
            elif support.is_bounded:
                y, width = special.expit(t), special.expit(t) * special.expit(-t) * step
            else:
                y, width = np.exp(t), np.exp(t) * step
            if support.closed:
                y, width = np.r_[0.0, y], np.r_[1.0, width]
        mass = np.exp(self.derivatives(y, ())[0]) * width
        return y[mass > 1e-300], mass[mass > 1e-300]


def points():
    for name, family in FAMILIES.items():
        means = (0.2, 0.7) if family.support.is_bounded else (0.05, 0.8, 30.0)
        for mu in means:
            for d in (0.01, 0.25) if family.dispersion else (0.0,):
                shape = SHAPES[name][d > 0.1] if family.shape else None
                yield pytest.param(Point(family, mu, d, shape), id=f"{name}-{mu}-{d}")


every_point = pytest.mark.parametrize("point", list(points()))


@every_point
def test_the_density_sums_to_one_and_has_the_stated_moments(point):
    y, mass = point.rule()
    mean = mass @ y
    assert mass.sum() == pytest.approx(1, abs=1e-9)
    assert point.distribution.mean == pytest.approx(mean, rel=1e-8)
    assert point.distribution.variance == pytest.approx(mass @ (y - mean) ** 2, rel=1e-8)


@every_point
def test_probabilities_and_quantiles_are_those_of_the_density(point):
    (y, mass), fitted = point.rule(), point.distribution
    levels = np.array([0.001, 0.3, 0.5, 0.9, 0.999])
    quantiles = fitted.quantile(levels)
    if point.family.discrete:
        np.testing.assert_allclose(fitted.pmf(y), mass, rtol=1e-8, atol=1e-14)
        np.testing.assert_allclose(fitted.cdf(y), np.cumsum(mass), atol=1e-10)
        np.testing.assert_array_equal(quantiles, y[np.searchsorted(np.cumsum(mass), levels)])
        assert fitted.cdf(y[0] - 1) == 0
    else:
        zero, some = fitted.pmf(0.0), slice(None, None, 50)
        below = np.maximum(np.cumsum(mass) - mass / 2, zero)
        np.testing.assert_allclose(fitted.cdf(y[some]), below[some], atol=1e-4)
        np.testing.assert_allclose(fitted.cdf(quantiles), np.maximum(levels, zero), rtol=1e-8)
    np.testing.assert_allclose(fitted.cdf(quantiles) + fitted.sf(quantiles), 1, atol=1e-12)


@every_point
def test_draws_follow_the_distribution(point):
    many, rng = point.distribution.take(np.zeros(4000, int)), np.random.default_rng(1)
    y = many.draw(rng)
    assert not point.family.support.excludes(y, point.trials).any()
    levels = many.cdf(y) - rng.random(len(y)) * many.pmf(y)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


@every_point
def test_the_saturated_mean_maximises_the_density(point):
    family, y = point.family, point.distribution.quantile(np.array([0.01, 0.4, 0.99]))
    best = family.saturated_mu(y, point.index, point.d)
    heights = [
        family.log_density(y=y, index=point.index, mu=family.clipped(best * x), d=point.d)
        for x in (1.0, 0.999, 1.001)
    ]
    assert (heights[0] >= np.maximum(*heights[1:]) - 1e-12).all()


@every_point
def test_the_optional_claims_are_true(point):
    family, (y, mass), fitted = point.family, point.rule(), point.distribution
    (mean,), (variance,) = fitted.mean, fitted.variance
    logp, score, second = point.derivatives(y, (), ("mu",), ("mu", "mu"))
    if family.orthogonal:
        assert mean == pytest.approx(point.trials * point.mu)
        np.testing.assert_allclose(score, point.trials * (y - mean) / variance, 1e-7, 1e-7)
    if family.canonical_link:
        density = likelihood(family.name, family.canonical_link).natural_density
        values = {"y": y, "trials": point.trials, "mean": 0.3, "d": point.d}
        assert np.ptp(density.derivatives([("mean", "mean")], **values)[0]) < 1e-9
    if family.dispersion_is_scale:
        assert family.orthogonal
        assert family.moments(1.0, point.mu, 1.0)[1] * point.d == pytest.approx(variance)
    if family.normal:
        np.testing.assert_allclose(second, -1 / variance)
    if family.independent_events:
        peer = stats.binom(TRIALS, point.mu) if point.trials > 1 else stats.poisson(point.mu)
        np.testing.assert_allclose(logp, peer.logpmf(y), atol=1e-9)
    if family.limit:
        at_zero, limit = Point(family, point.mu, 0.0), Point(family.limit, point.mu, 0.0)
        np.testing.assert_allclose(at_zero.derivatives(y, ()), limit.derivatives(y, ()), 1e-10)
    if family.separable:
        kernel, terms = Likelihood.of(family, LINKS["identity"]).separated
        values = {"y": y, "trials": point.trials, "mean": point.mu, "dispersion": np.log(point.d)}
        np.testing.assert_allclose(kernel(**values) + terms(**values), logp, atol=1e-9)
    if family.parent:
        parent = Point(family.parent, point.mu, point.d)
        positive = parent.distribution.sf(0)
        np.testing.assert_allclose(
            logp, parent.derivatives(y, ())[0] - np.log(positive), 1e-9, 1e-9
        )
    if family.of_logs:
        of_logs = Point(family.of_logs, np.log(point.mu), point.d).derivatives(np.log(y), ())[0]
        np.testing.assert_allclose(logp, of_logs - np.log(y), atol=1e-9)
    if family.shape:
        usual = fitted.quantile(np.array([0.3, 0.6, 0.9])) + 1e-3
        values = {"y": usual, "trials": 1.0, "mean": point.mu, "dispersion": np.log(point.d)}
        own, limit = (Likelihood.of(x, LINKS["identity"]) for x in (family, family.shape.limit))
        np.testing.assert_allclose(own.density(**values, shape=-40), limit.density(**values), 1e-5)
    if family.censorable:
        usual = fitted.quantile(np.array([1e-9, 0.4, 0.999]))
        values = {"y": usual, "trials": 1.0, "mean": point.mu, "dispersion": np.log(point.d)}
        tails = [Censored.of(family, LINKS["identity"]).density(**values, side=x) for x in (-1, 1)]
        np.testing.assert_allclose(np.exp(tails), [fitted.cdf(usual), fitted.sf(usual)], 1e-8)
    if family.discrete:
        first, last = family.count_range(point.trials, point.mu, point.d, 20.0)
        assert max(mass[y < first].sum(), mass[y > last].sum()) < np.exp(-20)
    if (mode := family.mode(point.trials, point.mu, point.d)) is not None:
        assert abs(mode - y[mass.argmax()]) <= 1


@pytest.mark.parametrize("point", [x for x in points() if x.values[0].shape is None])
def test_the_expected_information_is_the_variance_of_the_score(point):
    chosen, (y, mass) = likelihood(point.family.name), point.rule()
    eta = chosen.link.apply(np.array([point.mu]))
    values = {"y": y, "trials": point.trials, "mean": eta[0], "d": point.d}
    by_part = chosen.natural_density.derivatives([("mean",), ("d",)], **values)
    scores = dict(zip(("mean", "dispersion"), by_part, strict=True))
    for (a, b), information in row_information(chosen, point.trials, eta, point.d).items():
        scale = np.sqrt((mass @ scores[a] ** 2) * (mass @ scores[b] ** 2))
        assert information == pytest.approx(mass @ (scores[a] * scores[b]), abs=1e-4 * scale)


#: The likelihoods that options make of a family. They take the tests of a fitted GLM too.
VARIANTS = {
    **{
        f"hurdle {x}": {"family": x, "hurdle": "~ 1"}
        for x in ("poisson", "negative_binomial", "gamma", "lognormal")
    },
    **{f"censored {x}": {"family": x, "censored": "side"} for x in ("gaussian", "lognormal")},
    "ordinal": {"family": "ordinal"},
    "multinomial": {"family": "multinomial"},
}
every_response = pytest.mark.parametrize("name", [*FAMILIES, *VARIANTS])
THRESHOLDS = [0.0, 1.0, 2.2]


def options(name):
    chosen = VARIANTS.get(name, {"family": name})
    family = EVERY_FAMILY[chosen["family"]]
    link = "log" if family.links[0].startswith("inverse") else family.links[0]
    return chosen | {"link": link} | ({"trials": "m"} if family.support.has_trials else {})


def truth(name):
    """Parameters that give about one spread in every family, and the Tweedie some zeros."""
    if name == "ordinal":
        return [-0.5, *(np.array(THRESHOLDS) - 1.5)]
    if name == "multinomial":
        return [1.5, -0.5, -1.5, 0.5]
    parts = chosen_likelihood(options(name), (), dispersed=False).parts[1:]
    return [1.5, -0.5, *map(constants(name).get, parts)]


def constants(name):
    d = {"inverse_gaussian": 0.05, "tweedie": 1.5}.get(name, 0.2)
    return {"dispersion": np.log(d), "shape": 0.0 if name == "tweedie" else -1.5, "zero": -1.0}


@cache
def simulated(name, rows, sd=0.0):
    """A covariate far from balanced, so that errors which wrongly assume orthogonality show."""
    rng, group = np.random.default_rng(2), np.arange(rows) % (rows // 10)
    chosen = chosen_likelihood(options(name), EVERY_FAMILY, dispersed=False)
    x = rng.exponential(size=rows).clip(0, 4)
    eta = 1.5 - 0.5 * x + sd * rng.normal(size=rows // 10)[group]
    trials = TRIALS if chosen.family.support.has_trials else 1.0
    frame = pd.DataFrame({"x": x, "g": group, "m": trials, "arm": np.where(group % 2, "a", "b")})
    if name == "ordinal":
        return frame.assign(y=np.digitize(eta + rng.logistic(size=rows), THRESHOLDS))
    if name == "multinomial":
        return frame.assign(y=(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(rows, 3))).argmax(1))
    y = chosen.at(trials, mean=eta, **constants(name)).draw(rng)
    low, high = np.quantile(y, [0.25, 0.9]) if chosen.censored else (-np.inf, np.inf)
    return frame.assign(y=y.clip(low, high), side=1 * (y > high) - (y < low))


@cache
def glm(name, rows=300):
    return bl.GLM("y ~ x", simulated(name, rows), **options(name)).fit()


@every_response
def test_a_glm_recovers_the_truth_with_the_errors_of_its_likelihood(name):
    fit = glm(name, 10_000)
    assert (abs(fit.params - truth(name)) < 4 * fit.bse).all()
    covariance = np.linalg.inv(-approx_hess(fit.params.to_numpy(), fit.model.loglike))
    np.testing.assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=0.02)
    np.testing.assert_allclose(fit.model.fit(cov_type="robust").bse, fit.bse, rtol=0.1)


@every_response
def test_predictions_and_residuals_agree_with_simulation(name):
    fit, draws = glm(name), glm(name).simulate(1000, random_seed=3).to_numpy()
    if fit.model.categories:
        draws = draws[..., None] == fit.model.categories
    errors = draws.std(axis=1) / np.sqrt(1000)
    assert (abs(fit.predict(kind="count").to_numpy() - draws.mean(axis=1)) < 4.5 * errors).all()
    np.testing.assert_allclose(
        fit.predict(kind="conditional") * (1 - fit.zero_probability), fit.predict()
    )
    large = glm(name, 10_000)  # whose intervals are short enough to be nearly symmetric
    limits = large.predict(interval="confidence")
    np.testing.assert_allclose(limits["upper"] - limits["lower"], 3.92 * limits["se"], rtol=0.03)
    assert np.all((limits["lower"] < limits["mean"]) & (limits["mean"] < limits["upper"]))
    assert stats.kstest(large.residuals("quantile"), "norm").pvalue > 1e-3
    scale = large.dispersion if name in FAMILIES and FAMILIES[name].dispersion_is_scale else 1.0
    if "censored" not in options(name):  # a limit is nearer the mean than the value that it hides
        pearson = large.residuals("pearson").to_numpy()
        assert np.mean(pearson**2) == pytest.approx(scale, rel=0.06)
    assert large.deviance == pytest.approx(np.sum(large.residuals("deviance") ** 2))


@every_response
def test_a_true_model_passes_its_checks_and_is_plotted(name):
    fit = glm(name)
    checks = fit.check(alpha=0.001)
    assert checks.tests
    assert any(x.startswith(("Nothing here", "The evidence points to this")) for x in checks.notes)
    assert len(fit.plot().axes) == 3
    if name == "multinomial":
        with pytest.raises(OptionError, match="multinomial"):
            bl.gof.cramer_von_mises(fit)
    else:
        assert bl.gof.cramer_von_mises(fit, 79, random_seed=1, progressbar=False).pvalue > 1 / 80


@every_response
def test_terms_are_tested_selected_and_averaged(name):
    """The arm has no effect, so the three tests of it nearly agree."""
    frame, fit = simulated(name, 10_000), glm(name, 10_000)
    larger = bl.GLM("y ~ x + arm", frame, **options(name)).fit()
    ratio = 2 * (larger.llf - fit.llf)
    for test in ("lr", "score", "wald"):
        result = bl.anova(fit, larger, test)
        assert result.statistic == pytest.approx(ratio, rel=0.05, abs=1e-3)
        assert result.df == len(larger.params) - len(fit.params)
    assert larger.anova().loc["arm", "pvalue"] == pytest.approx(result.pvalue, rel=1e-2)
    small = bl.GLM("y ~ x + arm", simulated(name, 300), **options(name))
    assert bl.select.subsets(small, criterion="bic").fit.model.formula == "y ~ x"
    at_average = larger.predict({"x": [frame["x"].mean()] * 2, "arm": ["a", "b"]})
    np.testing.assert_allclose(
        np.sort(larger.means("arm").frame["estimate"]), np.sort(at_average, axis=None), rtol=1e-8
    )


@every_response
def test_the_graph_and_a_saved_file_hold_the_same_likelihood(name, tmp_path):
    fit, frame = glm(name), simulated(name, 300)
    assert graph_loglike(fit) == pytest.approx(fit.llf, abs=1e-6)
    posterior = fit.laplace(400, random_seed=1)
    assert (abs(posterior.summary()["mean"] - fit.params) < 0.5 * fit.bse).all()
    assert -2 * posterior.loo()["elpd"].sum() == pytest.approx(fit.aic, abs=3)
    for with_data in (True, False):
        fit.save(tmp_path / "fit.bl", data=with_data)
        assert bl.load(tmp_path / "fit.bl").predict(frame).equals(fit.predict(frame))


@every_family
def test_a_mixed_model_recovers_the_truth(name):
    model = bl.GLMM("y ~ x + (1 | g)", simulated(name, 2000, 0.4), **options(name))
    fit = model.fit()
    true = pd.Series({"Intercept": 1.5, "x": -0.5, "sd~g|Intercept": 0.4})
    assert (abs(fit.params - true) / fit.bse).max() < 4
    assert model.loglike(fit.params, quadrature=15) == pytest.approx(fit.llf, rel=1e-3)
    average = fit.predict(effects="average", kind="count").mean()
    assert fit.simulate(100, random_seed=1).to_numpy().mean() == pytest.approx(average, rel=0.02)


@every_family
def test_every_method_of_a_mixed_model_estimates_the_same_parameters(name):
    model = bl.GLMM("y ~ x + (1 | g)", simulated(name, 2000, 0.4), **options(name))
    fit = model.fit()
    quasi = [{"method": "pql"}] * model.likelihood.has_information
    for method in ({"method": "reml"}, *quasi, {"quadrature": 9}):
        assert (abs(model.fit(**method).params - fit.params) / fit.bse).max() < 2
    assert not any(note.startswith("No test of") for note in fit.check().notes)


@pytest.mark.parametrize("name", [x for x, y in FAMILIES.items() if not y.support.is_real_line])
def test_a_response_outside_the_support_is_refused_by_row_and_value(name):
    support, frame = FAMILIES[name].support, simulated(name, 300).copy()
    ends = [support.low - support.closed, support.highest(TRIALS) + support.closed]
    for value in filter(np.isfinite, ends):
        frame.loc[17, "y"] = value
        with pytest.raises(DataError, match=rf"'y' is {value:g} in .*17"):
            bl.GLM("y ~ x", frame, **options(name))
