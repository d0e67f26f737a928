"""The graph, the priors, and LOO by subject."""

import numpy as np
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.core.flat import FlatModel
from bayeslong.engine import compat
from bayeslong.errors import OptionError
from tests.support import data, graph_loglike

pm = compat.pymc()


def test_graph_equals_the_likelihood_given_the_modes(frame):
    fit = bl.GLMM("y ~ x + (x | person) + (1 | site) + (1 | rater)", frame).fit()
    expected = stats.norm.logpdf(frame.y, fit.predict(), fit.sigma).sum()
    assert graph_loglike(fit) == pytest.approx(expected)
    flat = FlatModel(fit.model._sampler.graph)
    point, way = 0.2 * np.random.default_rng(0).normal(size=(2, len(flat.start)))
    point, target = point + flat.start, flat.target.density()
    slope = (target(point + 1e-5 * way)[0] - target(point - 1e-5 * way)[0]) / 2e-5
    assert target(point)[1] @ way == pytest.approx(slope, rel=1e-6)


def test_prior_draws_follow_the_users_priors():
    priors = {"sd": pm.Gamma.dist(20, 4), "corr": pm.Uniform.dist(0.5, 0.9)}
    priors["sd~Subject|Intercept"] = pm.Uniform.dist(30, 40)
    model = bl.GLMM("Reaction ~ Days + (Days | Subject)", data("sleepstudy"), priors=priors)
    prior = model.sample_prior(300, random_seed=1)
    assert np.allclose(prior.summary()["mean"].iloc[3:], [35, 5, 0.7], rtol=0.04)
    effects = prior.idata.prior["Subject_effects"].to_numpy().reshape(-1, 2)
    assert np.allclose(effects.std(axis=0), [35.1, 5.12], rtol=0.05)
    assert np.corrcoef(effects.T)[0, 1] == pytest.approx(0.68, abs=0.04)


def test_mode_under_a_variance_prior(herds):
    flat = {"mean": pm.Normal.dist(0, 1e4), "sd": pm.Exponential.dist(5)}
    model = bl.GLMM(
        herds.model.formula, data("cbpp"), family="binomial", trials="size", priors=flat
    )
    params, step = model.fit().params, 1e-4 * np.eye(5)[-1]
    slope = (model.loglike(params + step) - model.loglike(params - step)) / 2e-4
    assert slope == pytest.approx(5, abs=1e-3)


def test_default_priors_keep_separation_finite(frame):
    frame["count"] *= frame.rater != 2
    fit = bl.GLMM("count ~ C(rater) + (1 | site)", frame, family="poisson", priors="default").fit()
    assert fit.converged
    assert -15 < fit.params["C(rater)[T.2]"] < -3


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"sd~nobody": pm.HalfNormal.dist(1)}, r"sd~site\|Intercept"),
        ({"sd": pm.Normal.dist(0, 1)}, "negative values"),
        ({"corr": pm.Normal.dist(0, 1)}, "within -1 to 1"),
    ],
)
def test_bad_priors_are_refused(frame, priors, words):
    with pytest.raises(OptionError, match=words):
        bl.GLMM("y ~ x + (x | site)", frame, priors=priors)


def test_posterior_and_loo_by_subject_agree_with_exact_refits(frame):
    """With two parameters, the posterior without each subject can be had on a grid."""
    frame = frame[frame.person < 14]
    priors = {"Intercept": pm.Normal.dist(0, 2), "sd": pm.Gamma.dist(4, 4)}
    model = bl.GLMM("count ~ 1 + (1 | person)", frame, family="poisson", priors=priors)
    posterior = model.sample(random_seed=1, progressbar=False)
    mean, sd = np.linspace(-1.5, 2.5, 81)[:, None], np.linspace(0.05, 2.5, 50)
    eta = np.linspace(-10, 6, 801)
    given = [
        stats.poisson.pmf(x.to_numpy()[:, None], np.exp(eta)).prod(0)
        for _, x in frame.groupby("person")["count"]
    ]
    logs = np.log(
        stats.norm.pdf(eta, mean[..., None], sd[:, None]) @ np.transpose(given) * 0.02 + 1e-300
    )
    joint = logs.sum(axis=2) + stats.norm.logpdf(mean, 0, 2) + stats.gamma.logpdf(sd, 4, scale=0.25)
    exact = special.logsumexp(joint) - special.logsumexp(joint[..., None] - logs, axis=(0, 1))
    assert posterior.divergences == 0
    assert posterior.loo().index.name == "person"
    weights = special.softmax(joint)
    # The Monte Carlo error of importance sampling follows from the variance of its ratios.
    squares = special.logsumexp(joint[..., None] - 2 * (logs - exact), axis=(0, 1))
    errors = np.sqrt(np.expm1(squares - special.logsumexp(joint)) / 500)
    assert (np.abs(posterior.loo()["elpd"] - exact) < 3 * errors).all()
    draw, actual = posterior.draws.iloc[3], posterior.idata.log_likelihood["count_by_person"][0, 3]
    assert np.allclose(actual, np.log(given @ stats.norm.pdf(eta, *draw) * 0.02), atol=1e-4)
    expected = [(weights * mean).sum(), (weights * sd).sum()]
    assert np.allclose(posterior.summary()["mean"], expected, atol=0.03)


def test_subjects_log_likelihoods_add_up_to_the_marginal_one(sleep):
    posterior = sleep.laplace(50, random_seed=1)
    logs = posterior.idata.log_likelihood["Reaction_by_Subject"].to_numpy()[0]
    assert logs.shape == (50, 18)
    assert logs[7].sum() == pytest.approx(sleep.model.loglike(posterior.draws.iloc[7]))
    assert np.corrcoef(posterior.predict()["mean"], sleep.predict())[0, 1] > 0.99
    assert len(sleep.laplace(50, random_seed=1, loo_by="row").idata.log_likelihood["row"]) == 180


@pytest.mark.parametrize("formula", ["y ~ x + (1 | id)", "y ~ x + (1 | id) + (1 | rater)"])
def test_laplace_draws_match_nuts_on_short_binary_clusters(formula):
    rng, who = np.random.default_rng(1), np.repeat(np.arange(80), 3)
    x, rater = rng.normal(size=240), rng.integers(0, 6, 240)
    eta = x + 1.5 * rng.normal(size=80)[who] + 0.5 * rng.normal(size=6)[rater]
    rows = {"y": 1 * (rng.logistic(size=240) < eta), "x": x, "id": who, "rater": rater}
    model = bl.GLMM(formula, rows, family="binomial")
    nuts = model.sample(
        random_seed=1, progressbar=False, loo_by=False, compute_convergence_checks=False
    )
    laplace = model.fit().laplace(random_seed=1, loo_by=False)
    assert laplace.pareto_k <= 0.7
    names = ["x", "sd~id|Intercept"]
    ours, expected = (x.summary().loc[names] for x in (laplace, nuts))
    assert ((ours["mean"] - expected["mean"]).abs() < 0.25 * expected["sd"]).all()
    np.testing.assert_allclose(ours["sd"], expected["sd"], rtol=0.2)
    ours, expected = (
        x.idata["posterior"]["id_effects"].stack(s=("chain", "draw")) for x in (laplace, nuts)
    )
    assert (abs(ours.mean("s") - expected.mean("s")) < 0.3 * expected.std("s")).all()
    assert float((ours.std("s") / expected.std("s")).mean()) == pytest.approx(1, abs=0.1)
