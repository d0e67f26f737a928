"""sample() on a graph that the user has added to, with hierarchical priors, and with options."""

import logging
import threading
import warnings

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import OptionError

az, pm = compat.arviz(), compat.pymc()
RUN = {"random_seed": 1, "progressbar": False}
QUICK = {"draws": 20, "tune": 20, "chains": 1, "compute_convergence_checks": False, **RUN}
COUNTS = pd.DataFrame({"y": [3, 5, 4, 2, 6, 0, 1, 2], "x": [1, 1, 1, 1, 1, 0, 0, 0]})
GRID = np.linspace(-3, 4, 1401)


def poisson(formula="y ~ 1", **priors):
    return bl.GLM(
        formula, COUNTS, family="poisson", priors={"Intercept": pm.Normal.dist()} | priors
    )


def assert_moments(draws, grid, log_density):
    """The mean and SD are those of a density on a grid, to five Monte Carlo errors at ESS 1,000."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert float(draws.mean()) == pytest.approx(mean, abs=0.16 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.12)


def test_added_variables_observations_potentials_and_deterministics_are_sampled(tmp_path):
    model = poisson()
    model.sample(**QUICK)  # what was added since must not be missed
    with model.pymc_model as graph:
        level = graph["mean_coef"][0]
        bias = pm.Normal("bias", 0, 0.3)
        pm.Normal("earlier_study", level + bias, 0.1, observed=0.2)
        pm.Potential("doubt", pm.math.switch(level > 9, pm.math.sqrt(level - 9), -2 * level))
        pm.Deterministic("rate", pm.math.exp(level))
        pm.Deterministic("by_row", level + np.arange(8))
    expected = (
        stats.poisson.logpmf(COUNTS.y.to_numpy()[:, None], np.exp(GRID)).sum(axis=0) - 2 * GRID
    )
    expected += stats.norm.logpdf(GRID) + stats.norm.logpdf(0.2, GRID, np.hypot(0.3, 0.1))
    for posterior in (model.sample(**RUN), model.fit().laplace(4000, 1)):
        draws = posterior.idata["posterior"]
        assert_moments(draws["mean_coef"], GRID, expected)
        np.testing.assert_allclose(draws["rate"], np.exp(draws["mean_coef"][..., 0]))
        assert float(posterior.idata["observed_data"]["earlier_study"]) == 0.2
    posterior.save(tmp_path / "shared.bl", data=False)
    assert set(bl.load(tmp_path / "shared.bl").idata["posterior"]) == {"mean_coef", "bias", "rate"}


def test_an_added_variable_that_does_not_mix_is_reported():
    model = poisson()
    with model.pymc_model:
        pm.Normal("funnel", 0, pm.math.exp(pm.Normal("log_scale", 0, 6)), shape=20)
    with pytest.warns(bl.errors.ConvergenceWarning, match="log_scale|funnel"):
        assert not model.sample(500, max_treedepth=5, **RUN).converged


def test_what_nuts_cannot_sample_is_refused():
    with (model := poisson()).pymc_model:
        pm.Bernoulli("included", 0.5)
    with pytest.raises(OptionError, match="'included' is discrete"):
        model.sample()
    with (model := poisson()).pymc_model as graph:
        pm.Potential("noise", graph["mean_coef"][0] * pm.Normal.dist())
    with pytest.raises(OptionError, match="no part of the model"):
        model.sample()


def test_a_hierarchical_prior_is_sampled_and_not_fitted():
    scale = pm.HalfNormal.dist(0.5)
    model = poisson("y ~ x", Intercept=pm.Normal.dist(0, scale), x=pm.Normal.dist(0, scale))
    with pytest.raises(OptionError, match=r"random argument.*sample"):
        model.fit()
    draws = model.sample(2000, target_accept=0.95, **RUN).idata["posterior"]
    assert set(draws) == {"mean_coef", "prior(Intercept)"}  # one scale, which both share
    a, b, s = np.meshgrid(
        GRID[::10], GRID[::10], np.linspace(0.05, 2.5, 50), sparse=True, indexing="ij"
    )
    logs = 3 * a - 3 * np.exp(a) + 20 * (a + b) - 5 * np.exp(a + b) - 2 * s**2
    joint = np.exp(logs + stats.norm.logpdf(a, 0, s) + stats.norm.logpdf(b, 0, s))
    assert_moments(draws["mean_coef"][..., 1], b.ravel(), np.log(joint.sum(axis=(0, 2))))
    assert_moments(draws["prior(Intercept)"], s.ravel(), np.log(joint.sum(axis=(0, 1)) + 1e-300))
    prior = model.sample_prior(4000, 1).draws
    assert prior.std().tolist() == pytest.approx([0.5, 0.5], rel=0.12)
    assert 0.2 < prior.abs().corr().iloc[0, 1] < 0.5  # exactly 0.39


def test_a_hierarchical_prior_on_a_group_sd_is_sampled():
    rows = bl.datasets.load("sleepstudy")
    model = bl.GLMM(
        "Reaction ~ Days + (1 | Subject)",
        rows,
        priors={"sd": pm.HalfNormal.dist(pm.Gamma.dist(400, 10))},
    )
    fixed = bl.GLMM("Reaction ~ Days + (1 | Subject)", rows, priors={"sd": pm.HalfNormal.dist(40)})
    ours, expected = (x.sample(**RUN).summary().iloc[-1] for x in (model, fixed))
    assert ours["mean"] == pytest.approx(expected["mean"], abs=0.2 * expected["sd"])


def test_the_groups_that_are_asked_for_are_there():
    idata = (
        poisson("y ~ x")
        .sample(
            **QUICK, discard_tuned_samples=False, prior_draws=7, idata_kwargs={"log_prior": True}
        )
        .idata
    )
    groups = compat.datasets(idata)
    assert groups["warmup_posterior"]["mean_coef"].shape == (1, 20, 2)
    assert groups["prior_predictive"]["y"].shape == (1, 7, 8)
    assert groups["log_prior"]["mean_coef"].shape == (1, 20)
    assert {groups[x]["y"].dtype.kind for x in ("observed_data", "posterior_predictive")} == {"i"}
    without = poisson().sample(**QUICK, idata_kwargs={"log_likelihood": False}).idata
    assert "log_likelihood" not in compat.datasets(without)


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
@pytest.mark.parametrize("options", [{"max_treedepth": 1}, {"nuts": {"max_treedepth": 1}}])
def test_both_samplers_honour_the_depth(sampler, options):
    stats = poisson("y ~ x").sample(**QUICK, nuts_sampler=sampler, **options).idata["sample_stats"]
    assert stats["n_steps"].max() == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tune": 0, "nuts_sampler": "nutpie"}, "tune=5 or more"),
        ({"callback": print, "nuts_sampler": "nutpie"}, "Only PyMC's sampler takes 'callback'"),
        ({"target_acept": 0.9}, "target_acept"),
        ({"target_acept": 0.9, "nuts_sampler": "pymc"}, "no option 'target_acept'"),
        ({"idata_kwargs": {"include_transformed": True}}, "may hold only"),
        ({"initvals": {}}, "chooses initvals itself"),
        ({"nuts_sampler": "numpyro"}, "'nutpie'"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(options, words):
    with pytest.raises(OptionError, match=words):
        poisson().sample(**QUICK | options)


def test_no_tuning_falls_to_pymc_s_sampler():
    assert len(poisson().sample(**QUICK | {"tune": 0}).draws) == 20


def test_sampling_changes_no_setting_of_the_process_even_for_a_while():
    def settings():
        config = pytensor.config
        return config.mode, config.cxx, logging.getLogger("pymc").level, np.geterr()

    model, before, during, draws = poisson(), settings(), set(), []
    model.sample(**QUICK, callback=lambda **_: during.add(settings() == before))
    assert during == {True}
    filters, alone = list(warnings.filters), model.sample(**QUICK | {"draws": 300}).draws
    threads = [
        threading.Thread(target=lambda: draws.append(model.sample(**QUICK | {"draws": 300}).draws))
        for _ in range(3)
    ]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert [x.equals(alone) for x in draws] == [True] * 3
    assert (settings(), warnings.filters) == (before, filters)


def test_all_chains_share_one_progress_bar(capsys):
    poisson().sample(**QUICK | {"chains": 3, "progressbar": True})
    (line,) = capsys.readouterr().out.strip().splitlines()
    assert line.startswith("Sampling 3 chains")
    assert "100%" in line


@pytest.mark.skipif(not hasattr(az, "psense"), reason="These functions came with ArviZ 1.")
def test_arviz_checks_priors_and_predictions():
    rows = bl.datasets.load("epilepsy")
    model = bl.GLMM("y ~ trt + (1 | subject)", rows, family="poisson")
    with model.pymc_model as graph:
        pm.Deterministic("effect", graph["mean_coef"][1])
    idata = model.sample(
        300, chains=2, log_prior=True, prior_draws=500, compute_convergence_checks=False, **RUN
    ).idata
    with warnings.catch_warnings(action="ignore"):
        assert az.loo(idata).n_data_points == 59
        assert az.loo_pit(idata)["y"].shape == (236,)
        assert az.psense(idata, var_names="effect", group_var_names="mean_coef")["effect"] < 0.05
        az.bayes_factor(idata, "effect")
        az.plot_ppc_rootogram(idata)
        with pytest.raises(ValueError, match="align"):  # rather than cross rows with subjects
            az.loo_expectations(idata)
