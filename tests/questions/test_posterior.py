"""The same questions, of a posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import ConvergenceWarning, OptionError
from tests.input.examples import EXAMPLES, fitted, panel


@pytest.fixture(scope="module")
def posterior():
    fit = bl.GLM("count ~ arm * C(t) + x", panel(), family="poisson").fit()
    return fit.laplace(2000, random_seed=1)


def test_a_contrast_is_a_function_of_the_draws(posterior):
    ratios, draws = posterior.means("arm", by="t").contrast(), posterior.draws
    expected = np.exp(draws["arm[T.q]"] + draws["arm[T.q]:C(t)[T.2]"])
    assert_allclose(ratios.draws["2 q / p"], expected)
    row = ratios.frame.loc[2, ["estimate", "se", "lower", "upper", "p_direction"]].astype(float)
    side = (expected > 1).mean()
    summary = [expected.mean(), expected.std(), *expected.quantile([0.025, 0.975])]
    assert_allclose(row, [*summary, max(side, 1 - side)])
    assert "pvalue" not in ratios.frame
    assert_allclose(posterior.contrast("2 * x = 1").draws.iloc[:, 0], 2 * draws["x"])
    assert "credible intervals" in repr(ratios)


def test_the_draws_go_into_arviz(posterior):
    means = posterior.means("arm")
    assert len(compat.arviz().summary(means.idata)) == 2
    values = compat.datasets(means.idata)["posterior"]["estimate"].sel(row="q")
    assert_allclose(values.to_numpy().ravel(), means.draws["q"])


def test_adjusted_intervals_hold_together(posterior):
    contrasts = posterior.means("t").contrast(adjust="mvt")
    frame, draws = contrasts.frame, contrasts.draws.to_numpy()
    inside = (draws >= frame["lower"].to_numpy()) & (draws <= frame["upper"].to_numpy())
    assert 0.95 <= inside.all(axis=1).mean() < 0.96


def test_a_posterior_has_no_table_of_tests(posterior):
    with pytest.raises(OptionError, match=r"bl\.compare"):
        posterior.anova()


def test_an_unreliable_posterior_says_so(posterior, monkeypatch):
    monkeypatch.setattr(bl.Posterior, "problems", ["The chains disagree."])
    with pytest.warns(ConvergenceWarning, match="NOT RELIABLE: The chains disagree"):
        assert "NOT RELIABLE" in repr(posterior.means("arm").contrast())


@pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_posterior_agrees_with_its_fit(name, tmp_path):
    fit = fitted(name)
    posterior = fit.laplace(200, random_seed=1)
    for ask in (lambda x: x.means("arm"), lambda x: x.slopes("x", weights="observed")):
        classical, bayesian = ask(fit).frame, ask(posterior).frame
        assert ((bayesian["estimate"] - classical["estimate"]).abs() < 0.6 * classical["se"]).all()
        assert_allclose(bayesian["se"], classical["se"], rtol=0.4)
    posterior.save(tmp_path / "draws", data=False)
    loaded = bl.load(tmp_path / "draws")
    pd.testing.assert_frame_equal(loaded.means("arm").frame, posterior.means("arm").frame)
