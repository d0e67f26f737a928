"""Default and chosen priors, in the MAP fit and in the graph."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

import bayeslong as bl
from bayeslong.core.scalar_prior import edges, log_density, typical_value
from bayeslong.engine import compat
from bayeslong.errors import BoundaryWarning, OptionError
from tests.support import graph_loglike

pm = compat.pymc()


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(50, 10, 60), np.repeat(["a", "b", "c"], 20)
    return pd.DataFrame({"x": x, "arm": arm, "y": rng.poisson(np.exp(2 - 0.03 * x))})


def poisson(rows, priors, formula="y ~ x"):
    return bl.GLM(formula, rows, family="poisson", priors=priors)


def test_the_map_maximises_likelihood_times_prior_on_the_user_s_scale(counts):
    priors = {"Intercept": pm.StudentT.dist(nu=3, sigma=0.5), "x": pm.Normal.dist(0.01, 0.005)}
    fit = poisson(counts, priors).fit()

    def loss(b):
        prior = stats.t.logpdf(b[0], 3, scale=0.5) + stats.norm.logpdf(b[1], 0.01, 0.005)
        return -stats.poisson.logpmf(counts.y, np.exp(b[0] + b[1] * counts.x)).sum() - prior

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-11).x
    np.testing.assert_allclose(fit.params, best, rtol=1e-5)
    assert fit.llf == pytest.approx(fit.model.loglike(best), abs=1e-5)
    assert graph_loglike(fit) == pytest.approx(fit.llf)
    assert "posterior mode" in " ".join(fit.notes)


def test_default_priors_keep_a_separated_fit_finite():
    rows = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 0, 1, 1]})
    fit = bl.GLM("y ~ x", rows, family="binomial", priors="default").fit()
    assert fit.converged
    assert 1 < fit.params["x"] < 10


def test_a_default_prior_that_holds_the_data_back_is_reported(counts):
    x = np.random.default_rng(0).normal(size=3000)
    steep = bl.GLM("I(x > 0) ~ x", pd.DataFrame({"x": x}), family="binomial", priors="default")
    notes = [" ".join(m.fit().laplace(50, 0).check().notes) for m in (steep, poisson(counts, None))]
    assert "pull 'x' far into the tail" in notes[0]
    assert "tail" not in notes[1]


def test_default_priors_do_not_depend_on_units(counts):
    fits = [
        poisson(rows, "default").fit() for rows in (counts, counts.assign(x=1e6 * counts.x + 3e9))
    ]
    np.testing.assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-7)


def test_a_mode_at_the_end_of_a_prior_is_flagged(counts):
    with pytest.warns(BoundaryWarning, match="'x' is on the boundary of its prior"):
        fit = poisson(counts, {"x": pm.HalfNormal.dist(1)}).fit()
    assert fit.params["x"] == pytest.approx(0, abs=1e-8)
    assert np.isnan(fit.bse["x"])
    assert fit.params["Intercept"] == pytest.approx(np.log(counts.y.mean()), abs=1e-3)


def test_prior_draws_follow_what_repr_shows_and_the_narrowest_key_wins(counts):
    priors = {"arm": pm.Normal.dist(3, 0.1), "arm[T.c]": pm.Uniform.dist(-2, -1)}
    model = poisson(counts, priors, "y ~ x + arm")
    prior = model.sample_prior(1500, random_seed=1)
    table = prior.summary()
    assert table.loc["arm[T.b]", ["mean", "sd"]].tolist() == pytest.approx([3, 0.1], abs=0.01)
    assert prior.draws["arm[T.c]"].between(-2, -1).all()
    line = next(line for line in repr(model).splitlines() if line.split()[0] == "x")
    assert table.loc["x", "sd"] == pytest.approx(float(line.split()[-1].strip(")")), rel=0.06)
    assert "Uniform(lower=-2, upper=-1)" in repr(model)
    assert prior.plot().axes[-1].get_xlabel() == "y"


def test_a_spline_s_smoothness_has_a_prior_and_is_drawn(counts):
    model = poisson(counts, {"sd(s(x))": pm.HalfNormal.dist(0.01)}, "y ~ s(x)")
    draws = compat.datasets(model.sample_prior(800, random_seed=1).idata)["prior"]
    assert float(draws["sd(s(x))"].mean()) == pytest.approx(0.01 * np.sqrt(2 / np.pi), rel=0.1)
    assert float(draws["mean_coef"][..., 2:].std()) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"z": pm.Normal.dist()}, "'z', which is not a term.*'Intercept', 'x'"),
        ({"x": 3.0}, "must be a continuous PyMC distribution"),
        ({"x": pm.Poisson.dist(1)}, "must be a continuous PyMC distribution"),
        ("weak", "priors='weak'"),
    ],
)
def test_bad_priors_are_refused_at_once(counts, priors, message):
    with pytest.raises(OptionError, match=message):
        poisson(counts, priors)


@pytest.mark.parametrize(
    ("prior", "scipy"),
    [
        (pm.Exponential.dist(4), stats.expon(scale=1 / 4)),
        (pm.Gamma.dist(3, 4), stats.gamma(3, scale=1 / 4)),
        (pm.InverseGamma.dist(3, 2), stats.invgamma(3, scale=2)),
        (pm.Normal.dist(1, tau=3), stats.norm(1, 3**-0.5)),
        (pm.HalfCauchy.dist(3), stats.halfcauchy(scale=3)),
        (pm.HalfStudentT.dist(nu=1, sigma=3), stats.halfcauchy(scale=3)),
        (pm.LogNormal.dist(0, 3), stats.lognorm(3)),
        (pm.Beta.dist(2, 3), stats.beta(2, 3)),
        (pm.Laplace.dist(0, 3), stats.laplace(0, 3)),
        (pm.TruncatedNormal.dist(0, 3, lower=-1, upper=2), stats.truncnorm(-1 / 3, 2 / 3, scale=3)),
    ],
    ids=lambda x: "" if hasattr(x, "owner") else x.dist.name,
)
def test_priors_with_whole_number_arguments_have_scipy_s_density_and_range(prior, scipy):
    assert log_density(prior)(np.array(0.7))[0] == pytest.approx(scipy.logpdf(0.7), rel=1e-9)
    assert edges(prior).tolist() == pytest.approx([x for x in scipy.support() if np.isfinite(x)])
    assert scipy.pdf(typical_value(prior)) > 0


_TABLE = np.linspace(-0.1, 0.1, 401)
AWKWARD = {
    "skewed": (pm.SkewNormal.dist(mu=-0.1, sigma=0.02, alpha=-10), stats.skewnorm(-10, -0.1, 0.02)),
    "truncated": (
        pm.Truncated.dist(pm.StudentT.dist(3, sigma=0.01), lower=-0.02),
        stats.t(3, scale=0.01),
    ),
    "far in a truncated tail": (
        pm.TruncatedNormal.dist(0.3, 0.03, upper=0.0),
        stats.norm(0.3, 0.03),
    ),
    "lasso at its corner": (pm.Laplace.dist(0.01, 1e-4), stats.laplace(0.01, 1e-4)),
    "lasso past its corner": (pm.Laplace.dist(0, 0.01), stats.laplace(0, 0.01)),
    "asymmetric": (
        pm.AsymmetricLaplace.dist(kappa=0.5, mu=0.0, b=1e3),
        stats.laplace_asymmetric(0.5, 0.0, 1e-3),
    ),
    "triangular": (
        pm.Triangular.dist(lower=-0.04, c=-0.039, upper=-0.038),
        stats.triang(0.5, -0.04, 0.002),
    ),
    "interpolated": (
        pm.Interpolated.dist(_TABLE, stats.norm.pdf(_TABLE, 0, 0.01)),
        stats.norm(0, 0.01),
    ),
}


@pytest.mark.filterwarnings("ignore::bayeslong.errors.BoundaryWarning")
@pytest.mark.parametrize("kind", AWKWARD)
def test_an_awkward_prior_reaches_its_mode_and_its_posterior(counts, kind):
    (prior, same), grid = AWKWARD[kind], np.linspace(-0.15, 0.05, 200_001)
    ends = {"truncated": grid >= -0.02, "far in a truncated tail": grid <= 0}.get(kind, True)
    # Under a flat prior on the intercept, maximising it out and integrating it out agree.
    sums = np.log(np.exp(np.outer(grid[::100], counts.x)).sum(axis=1))
    profile = grid * (counts.x @ counts.y) - counts.y.sum() * interpolate.CubicSpline(
        grid[::100], sums
    )(grid)
    logs = np.where(ends, profile + same.logpdf(grid), -np.inf)
    model = poisson(counts, {"Intercept": pm.Flat.dist(), "x": prior})
    fit = model.fit()
    assert fit.converged
    assert fit.params["x"] == pytest.approx(grid[logs.argmax()], abs=2e-6)
    held = kind in (
        "lasso at its corner",
        "asymmetric",
        "triangular",
        "truncated",
        "far in a truncated tail",
    )
    assert fit.boundary == ["x"] * held
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    draws = model.sample(random_seed=1, progressbar=False, compute_convergence_checks=False).draws
    assert draws["x"].mean() == pytest.approx(mean, abs=0.2 * sd)
    assert draws["x"].std() == pytest.approx(sd, rel=0.2)


def test_data_in_a_prior_are_fixed_when_the_model_is_built(counts):
    with pm.Model():
        scale = pm.Data("scale", 2.0)
    model = poisson(counts, {"x": pm.Normal.dist(0, scale)})
    scale.set_value(1e-4)
    assert "sigma=2" in repr(model)
    assert model.fit().params["x"] == poisson(counts, {"x": pm.Normal.dist(0, 2)}).fit().params["x"]


def test_a_flat_prior_has_no_draws(counts):
    with pytest.raises(OptionError, match="Give a proper one"):
        poisson(counts, {"x": pm.Flat.dist()}).sample_prior()
