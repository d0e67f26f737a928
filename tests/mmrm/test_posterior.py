"""The posterior of an MMRM: the fit's own likelihood, its priors, and an exact case."""

import numpy as np
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.covariance.structures import STRUCTURES
from bayeslong.engine import compat
from bayeslong.engine.linker import link
from bayeslong.errors import BoundaryWarning, OptionError
from tests.mmrm.trials import mmrm, trial
from tests.support import graph_loglike

pm = compat.pymc()
DATA = trial(60)


@pytest.mark.parametrize(
    "options",
    [
        *({"covariance": name, "heterogeneous": name != "ar1"} for name in STRUCTURES),
        {"group": "arm", "weights": "w"},
        {"formula": "y ~ x + (1 + week | id)", "covariance": "independence", "group": "arm"},
        {
            "formula": "y ~ x + (0 + week | id)",
            "covariance": "ar1",
            "weights": "w",
            "priors": {"sd": pm.Exponential.dist(1), "corr": pm.Beta.dist(2, 2)},
        },
    ],
    ids=lambda options: "-".join(map(str, options.values()))[:50],
)
def test_the_graph_has_the_likelihood_of_the_fit(options):
    fit = mmrm(DATA, **options).fit(method="ml")
    assert graph_loglike(fit) == pytest.approx(fit.llf, abs=1e-6)


def test_the_posterior_agrees_with_reml_and_its_small_sample_errors():
    fit = mmrm(DATA, "y ~ arm * visit").fit(df="kenward_roger")
    posterior = fit.model.sample(random_seed=0, progressbar=False)
    table = posterior.summary()
    assert list(table.index) == list(fit.params.index)
    distance = (table["mean"] - fit.params).abs() / fit.bse
    assert distance[:8].max() < 0.15
    assert distance[8:].max() < 1.5  # a uniform matrix shrinks high correlations a little
    assert (table["sd"] / fit.bse)[:8].between(0.88, 1.12).all()
    effects = posterior.means("arm", by="visit").contrast("control").frame
    assert list(effects["estimate"]) == pytest.approx(
        list(fit.means("arm", by="visit").contrast("control").frame["estimate"]), abs=0.08
    )


def test_a_known_covariance_gives_the_posterior_of_generalised_least_squares():
    fit = mmrm(DATA, covariance="ar1").fit(method="ml")
    sd, rho = fit.params[-2:]
    priors = {
        "sd": pm.LogNormal.dist(np.log(sd), 1e-4),
        "corr": pm.Uniform.dist(rho - 1e-4, rho + 1e-4),
    }
    model = mmrm(DATA, covariance="ar1", priors=priors)
    table = model.sample(random_seed=0, progressbar=False).summary()[:5]
    assert ((table["mean"] - fit.params[:5]).abs() < 0.1 * fit.bse[:5]).all()
    assert list(table["sd"]) == pytest.approx(list(fit.bse[:5]), rel=0.08)


def test_the_default_correlation_matrix_is_uniform():
    """Each correlation of a uniform 4 by 4 matrix is Beta(2, 2) on (-1, 1)."""
    draws = mmrm(DATA[:40]).sample_prior(1000, random_seed=0).draws
    for name in ("corr~0,2", "corr~4,8"):
        assert stats.kstest(np.ravel(draws[name]), stats.beta(2, 2, -1, 2).cdf).pvalue > 0.01


@pytest.mark.parametrize("covariance", ["unstructured", "exponential"])
def test_the_mode_is_that_of_the_graph(covariance):
    fit = mmrm(trial(12), covariance=covariance, priors="default").fit()
    graph = fit.model.pymc_model
    slopes = link(graph.value_vars, [graph.dlogp(jacobian=False)])(
        *(fit.point[x.name] for x in graph.value_vars)
    )
    assert np.abs(slopes).max() < 1e-4


def test_a_bounded_prior_holds_the_mode_and_a_wrong_one_is_refused():
    with pytest.warns(BoundaryWarning, match="corr~lag 1"):
        fit = mmrm(DATA, covariance="ar1", priors={"corr": pm.Uniform.dist(0, 0.5)}).fit()
    assert fit.converged
    assert fit.params["corr~lag 1"] == pytest.approx(0.5, abs=1e-6)
    for priors, message in (
        ({"sd": pm.Normal.dist(0, 1)}, "allows negative values"),
        ({"corr": pm.Beta.dist(2, 2)}, "constrain each other"),
    ):
        with pytest.raises(OptionError, match=message):
            mmrm(DATA, priors=priors)


def test_loo_prefers_the_true_covariance():
    fits = {x: mmrm(DATA, covariance=x).fit() for x in ("ar1", "independence")}
    table = bl.compare({name: fit.laplace(400, random_seed=0) for name, fit in fits.items()})
    assert table.index[0] == "ar1"
    assert table.loc["ar1", "elpd"] == pytest.approx(
        -fits["ar1"].model.fit(method="ml").aic / 2, abs=3
    )
