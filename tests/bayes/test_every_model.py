"""The Bayesian workflow is the same on every model."""

import warnings

import numpy as np
import pytest

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import EstimationError, LimitError
from tests.input.examples import EXAMPLES, fitted, panel

az, pm = compat.arviz(), compat.pymc()
MARGINAL = ("GEE", "EmpiricalLikelihood")

pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")


@pytest.fixture(scope="module", params=EXAMPLES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def posterior(name):
    return fitted(name).laplace(200, random_seed=1)


def test_the_summary_is_indexed_like_the_fit_and_near_it(name, posterior):
    fit, table = fitted(name), posterior.summary()
    assert list(table.index) == list(fit.params.index)
    assert abs(table.loc["x", "mean"] - fit.params["x"]) < fit.bse["x"]
    assert table.loc["x", "sd"] == pytest.approx(fit.bse["x"], rel=0.35)


def test_arviz_sees_no_internal_variable_and_loo_leaves_out_subjects(name, posterior):
    groups = compat.datasets(posterior.idata)
    assert not [x for x in groups["posterior"] if "_raw" in x or x.endswith("__")]
    assert not [x for x in groups["posterior"].dims if "_dim_" in x]
    with warnings.catch_warnings(action="ignore"):
        assert any("[x]" in label for label in az.summary(posterior.idata).index)
    if name in MARGINAL:
        with pytest.raises(EstimationError, match="no LOO"):
            posterior.loo()
    else:
        assert len(posterior.loo()) == (40 if EXAMPLES[name].grouped else 160)


def test_predictions_and_plots_carry_the_posterior(name, posterior):
    fit = fitted(name)
    bands = posterior.predict().dropna()
    assert fit.predict().dropna().between(bands["lower"], bands["upper"]).mean() > 0.95
    assert "x" in [ax.get_title() for ax in posterior.plot().axes]
    assert "x" in [x.get_text() for x in posterior.plot_intervals(fit).get_yticklabels()]
    assert "Pareto k" in posterior.check().notes[0]


def test_a_prior_reaches_the_mode_the_repr_and_the_prior_draws(name):
    model = EXAMPLES[name].model(panel(), priors={"x": pm.Normal.dist(0.2, 0.001)})
    assert model.fit().params["x"] == pytest.approx(0.2, abs=0.002)
    assert "Normal(mu=0.2, sigma=0.001)" in repr(model)
    prior = model.sample_prior(20, random_seed=1)
    np.testing.assert_allclose(prior.draws["x"], 0.2, atol=0.005)
    assert prior.plot(names=["x"]).axes[0].get_title() == "x"


def test_a_mixed_and_a_joint_model_compare_by_subject():
    mixed = bl.GLMM("y ~ x + arm + (1 | id)", panel()).fit().laplace(500, random_seed=1)
    table = bl.compare({"mixed": mixed, "joint": fitted("JointModel").laplace(500, random_seed=1)})
    # Both nearly hold the truth, so both predict a new subject about as well as minus half the AIC.
    np.testing.assert_allclose(table["elpd"], -fitted("JointModel").aic / 2, atol=5)


def test_too_many_draws_are_refused_before_any_is_made():
    fit = fitted("GLM")
    for draw in (fit.simulate, fit.laplace, fit.model.sample, fit.model.sample_prior):
        with pytest.raises(LimitError, match="DRAW_CELLS"):
            draw(10**9)
