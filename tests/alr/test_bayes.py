"""The PyMC graph, priors and posteriors."""

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import OptionError
from tests.support import data, graph_loglike

pm = compat.pymc()

KEYS = {"subject": "subject", "time": "visit"}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ trt", {"logit": "ordinal", "lags": 2, "shared_slopes": True, "first_visit": True}),
        ("y ~ 1", {"logit": "ordinal", "lags": 0}),
        ("y ~ trt", {"logit": "nominal"}),
        ("(y > 1) ~ trt + offset(visit)", {"history": "split"}),
    ],
)
def test_graph_has_the_fitted_likelihood(formula, options):
    fit = bl.ALR(formula, data("koch").sample(frac=1, random_state=0), **KEYS, **options).fit()
    assert graph_loglike(fit) == pytest.approx(fit.llf)


def test_chosen_priors_give_a_map():
    priors = {"trt": pm.Normal.dist(1, 0.01), "cut~1|2": pm.Normal.dist(0.5, 0.01)}
    fit = bl.ALR("y ~ trt", data("koch"), **KEYS, logit="ordinal", priors=priors).fit()
    np.testing.assert_allclose(fit.params[list(priors)], [1, 0.5], atol=0.01)
    assert graph_loglike(fit) == pytest.approx(fit.llf)
    summary = fit.laplace(300, random_seed=1).summary()
    np.testing.assert_allclose(summary.loc[list(priors), "sd"], 0.01, rtol=0.25)


def test_prior_cutpoints_are_ordered(koch_fit):
    prior = koch_fit.model.sample_prior(200, random_seed=1)
    gaps = prior.draws["cut~2|3"] - prior.draws["cut~1|2"]
    assert gaps.min() > 0
    assert gaps.mean() == pytest.approx(2.5 * 2 / np.sqrt(np.pi), rel=0.15)  # E|Z1 - Z2|


def test_nuts_with_loo_by_subject_and_checks(koch_fit):
    posterior = koch_fit.model.sample(random_seed=1, progressbar=False)
    summary = posterior.summary()
    np.testing.assert_allclose((summary["mean"] - koch_fit.params) / koch_fit.bse, 0, atol=0.25)
    np.testing.assert_allclose(summary["sd"], koch_fit.bse, rtol=0.15)
    loo = posterior.loo()
    assert loo.index.tolist() == sorted(set(data("koch")["subject"]))
    assert loo["elpd"].sum() == pytest.approx(-koch_fit.aic / 2, abs=1.5)
    table = posterior.check().tables["Posterior predictive checks"]
    frame = data("koch")
    counts = pd.crosstab(frame.groupby("subject")["y"].shift(), frame["y"])
    assert table["observed"].iloc[:9].tolist() == counts.to_numpy().ravel().tolist()
    assert table.loc["returns to the state 2 visits before", "tail"] < 0.025
    np.testing.assert_allclose(posterior.predict()["mean"], koch_fit.predict(), atol=0.02)
    drawn = koch_fit.forecast(visits=3, posterior=posterior)[["mean", "lower", "upper"]]
    np.testing.assert_allclose(drawn, koch_fit.forecast(visits=3)[drawn.columns], atol=0.02)


def test_loo_prefers_two_lags(koch_fit):
    two = bl.ALR("y ~ trt", data("koch"), **KEYS, logit="ordinal", lags=2).fit()
    posteriors = {lags: fit.laplace(random_seed=1) for lags, fit in ((1, koch_fit), (2, two))}
    assert bl.compare(posteriors).index.tolist() == [2, 1]
    with pytest.raises(OptionError, match="this model's"):
        koch_fit.forecast(posterior=posteriors[2])
