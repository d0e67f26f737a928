import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

import bayeslong as bl
from bayeslong.errors import OptionError

LAGS = toeplitz(np.arange(4))


def poisson_covariance(correlation, mu, rho):
    earlier = mu[np.minimum.outer(np.arange(4), np.arange(4))]
    fresh = [mu[0] / (1 + rho)]
    for value in mu[1:]:
        fresh.append(value - rho * fresh[-1])
    carried = np.array(fresh)[np.minimum.outer(np.arange(4), np.arange(4))]
    between = {
        "ar1": rho**LAGS * earlier,
        "ma1": (LAGS == 1) * rho * carried,
        "exchangeable": rho * mu[0],
        "independence": 0.0,
    }
    return np.where(LAGS == 0, np.diag(mu), between[correlation])


@pytest.mark.parametrize("dispersion", [0, 0.25])
@pytest.mark.parametrize("mu", [[2, 2, 2, 2], [2, 1.5, 3, 2.5]])
@pytest.mark.parametrize("correlation", ["ar1", "ma1", "exchangeable", "independence"])
def test_moments_of_counts(correlation, mu, dispersion):
    mu = np.array(mu, float)
    y = bl.simulate.correlated_counts(
        np.tile(mu, (100_000, 1)), correlation, 0.6, dispersion=dispersion, random_seed=1
    )
    expected = poisson_covariance(correlation, mu, 0.6) + dispersion * np.outer(mu, mu)
    np.testing.assert_allclose(y.mean(axis=0), mu, atol=0.025)
    np.testing.assert_allclose(np.cov(y.T), expected, atol=0.04, rtol=0.015)
    zeros = (1 + dispersion * mu) ** (-1 / dispersion) if dispersion else np.exp(-mu)
    np.testing.assert_allclose((y == 0).mean(axis=0), zeros, atol=0.005)


@pytest.mark.parametrize("errors", ["normal", "skewed"])
@pytest.mark.parametrize(
    ("correlation", "first"),
    [("ar1", [1, 0.5, 0.25, 0.125]), ("ma1", [1, 0.5, 0, 0]), ("exchangeable", [1, 0.5, 0.5, 0.5])],
)
def test_moments_of_measurements(correlation, first, errors):
    options = {"correlation": correlation, "errors": errors, "stationary": False}
    frame = bl.simulate.continuous_panel(60_000, random_seed=1, **options)
    e = frame.eval("y - 0.4 * x1 - 0.5 * x2").to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(np.cov(e.T), toeplitz(first), atol=0.045)
    assert e.mean() == pytest.approx(0, abs=0.01)
    assert stats.skew(e[:, 0]) == pytest.approx(8**0.5 * (errors == "skewed"), abs=0.15)


@pytest.mark.parametrize("stationary", [True, False])
@pytest.mark.parametrize("design", ["count_panel", "selection_panel"])
def test_designs_have_their_stated_means(design, stationary):
    frame = getattr(bl.simulate, design)(5000, stationary=stationary, random_seed=1)
    truth = frame.attrs["truth"]
    fit = bl.GEE(f"y ~ 0 + {' + '.join(truth)}", frame, subject="subject", family="poisson").fit()
    assert fit.test(truth).pvalue > 0.001
    assert fit.scale == pytest.approx(1, abs=0.04)
    assert (frame.groupby("subject")["x2"].std().max() < 1e-12) == stationary


def test_covariates_of_the_selection_design():
    frame = bl.simulate.selection_panel(20_000, visits=1, random_seed=1)
    assert list(frame.attrs["truth"].values()) == [0.5, 0.5, 0.6, 0, 0]
    assert frame["x1"].value_counts(normalize=True).to_dict() == pytest.approx(
        {0: 0.5, 1: 0.5}, 0.03
    )
    np.testing.assert_allclose(frame[["x2", "x3", "x4", "x5"]].cov(), 0.5**LAGS, atol=0.03)


def test_impossible_settings():
    with pytest.raises(OptionError, match=r"subject 1 .* visit 2.*Lower rho"):
        bl.simulate.correlated_counts([[4.0, 1.0]], "ar1", 0.5)
    with pytest.raises(OptionError, match="not positive definite"):
        bl.simulate.continuous_panel(correlation="ma1", rho=0.7)
