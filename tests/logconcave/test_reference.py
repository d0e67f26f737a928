"""Agreement with outside values. reference.json gives the origin of each."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, optimize, stats

import bayeslong as bl
from tests.support import data

CASES = json.loads((Path(__file__).parent / "reference.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    case = CASES[name]
    fit = bl.LogConcaveGLM(case["formula"], data(case["data"])).fit()
    actual = {"loglik": fit.llf, "n_knots": len(fit.knots)}
    for k, (knot, height) in enumerate(fit.log_density.items(), 1):
        actual |= {f"knot[{k}]": knot, f"log_density[{k}]": height}
    for term in fit.params.index:
        actual |= {f"beta[{term}]": fit.params[term], f"se[{term}]": fit.bse[term]}
        actual[f"lr[{term}]"] = fit.lr_test(term).statistic
    if len(fit.params):
        actual |= {"lr": fit.lr_test().statistic, "loglik_null": fit.lr_test().llf_null}
        actual |= {f"fitted[row {k}]": fit.predict().iloc[k - 1] for k in (1, 50)}
    assert fit.converged
    for key, value in case["values"].items():
        tolerance = case["tolerance"][key.partition("[")[0]]
        assert actual[key] == pytest.approx(value, abs=tolerance), key


def test_level_of_the_likelihood_ratio_test():
    """Chen (2010, table 2.3) prints 0.069, and an exact recomputation gave 0.059; both +- 0.03."""
    rng, critical = np.random.default_rng(0), stats.chi2.isf(0.05, 1)
    rejected = 0
    for _ in range(10):
        fit = bl.LogConcaveGLM("y ~ x", bl.simulate.log_concave(slope=0, random_seed=rng)).fit()
        # Under the null hypothesis a shuffle is another sample, and it needs no new null fit.
        shuffled = fit.permutation_test(50, random_seed=rng, progressbar=False)
        rejected += (shuffled.null_distribution > critical).sum()
    assert rejected / 500 == pytest.approx(0.059, abs=0.03)
    assert rejected / 500 == pytest.approx(0.069, abs=0.03)


def test_a_general_optimiser_finds_the_same_maximum():
    frame = bl.simulate.log_concave(12, slope=0.7, random_seed=3).sort_values("y")
    x, y = frame["x"].to_numpy(), frame["y"].to_numpy()
    points, weights = np.polynomial.legendre.leggauss(30)
    grid = (y[:-1, None] + np.diff(y)[:, None] * (points + 1) / 2).ravel()
    weights = (np.diff(y)[:, None] * weights / 2).ravel()

    def loss(theta):
        def log_kernel(v, x):
            return (theta[0] * x + theta[1]) * v - np.maximum(v[:, None] - y[1:-1], 0) @ theta[2:]

        totals = np.exp(log_kernel(grid, x[:, None])) @ weights
        return np.log(totals).sum() - log_kernel(y, x).sum()

    bounds = [(None, None)] * 2 + [(0, None)] * 10
    maximum = optimize.minimize(loss, np.zeros(12), method="SLSQP", bounds=bounds, tol=1e-13)
    fit = bl.LogConcaveGLM("y ~ x", frame).fit()
    assert fit.llf == pytest.approx(-maximum.fun, abs=1e-7)
    assert fit.params["x"] == pytest.approx(maximum.x[0], abs=1e-4)


@pytest.mark.parametrize("errors", ["normal", "exponential", "standard_cauchy", "uniform"])
def test_conditions_for_a_global_maximum(errors):
    """No kink can raise the likelihood, by quadrature, with enough rows to be interpolated."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=300)
    y = 0.5 * x + getattr(rng, errors)(size=300)
    fit = bl.LogConcaveGLM("y ~ x", pd.DataFrame({"x": x, "y": y})).fit()
    u, (points, weights) = np.sort(y), np.polynomial.legendre.leggauss(24)
    grid = u[:-1, None] + np.diff(u)[:, None] * (points + 1) / 2
    tilts = (x - x.mean()) * fit.params["x"]
    logs = np.interp(grid, fit.knots, fit.log_density) + tilts[:, None, None] * grid
    mass = np.exp(logs) * np.diff(u)[:, None] * weights
    mass /= mass.sum(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose((mass * grid).sum(axis=(1, 2)), fit.predict(), atol=1e-9)
    assert fit.residuals() @ np.column_stack([np.ones(300), x]) == pytest.approx([0, 0], abs=1e-4)
    expected = np.maximum(grid.ravel() - u[:, None], 0) @ mass.sum(axis=0).ravel()
    assert (expected - np.maximum(y - u[:, None], 0).sum(axis=1)).max() < 1e-7
    assert (np.diff(np.diff(fit.log_density) / np.diff(fit.knots)) < 0).all()


def test_normal_errors_give_least_squares(normal):
    fit, ols = bl.LogConcaveGLM("y ~ x + arm", normal).fit(), smf.ols("y ~ x + arm", normal).fit()
    names, effects = fit.params.index, fit.effects()
    np.testing.assert_allclose(fit.params, ols.params[names] / ols.scale, rtol=0.02, atol=0.002)
    np.testing.assert_allclose(effects["estimate"], ols.params[names], atol=0.01)
    np.testing.assert_allclose(effects["se"], ols.bse[names], rtol=0.03)
    rows = normal.head(20)
    ours, theirs = fit.predict(rows, interval="prediction"), ols.get_prediction(rows)
    np.testing.assert_allclose(ours["se"], theirs.se_mean, rtol=0.2)
    np.testing.assert_allclose(ours[["lower", "upper"]], theirs.conf_int(obs=True), atol=0.3)


def test_the_effect_of_a_lone_factor_is_the_difference_of_means(normal):
    frame = normal.head(150)
    means = frame.groupby("arm")["y"].mean()
    effects = bl.LogConcaveGLM("y ~ arm", frame).fit().effects()
    np.testing.assert_allclose(effects["estimate"], means.iloc[1:] - means.iloc[0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_the_effect_of_a_number_is_the_average_slope(ozone):
    frame = data("airquality")
    up, down = (ozone.predict(frame.assign(Wind=frame["Wind"] + h)) for h in (1e-4, -1e-4))
    slope = (up - down).mean() / 2e-4
    assert ozone.effects().loc["Wind", "estimate"] == pytest.approx(slope, rel=1e-6)


def test_density_cdf_and_quantiles_agree_with_quadrature(cars):
    row, grid = data("cars").tail(1), np.linspace(2, 120, 11_801)
    density = cars.density(grid, row).to_numpy()[0]
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    np.testing.assert_allclose(cars.cdf(grid, row).to_numpy()[0], cdf, atol=1e-6)
    assert np.trapezoid(grid * density, grid) == pytest.approx(cars.predict(row).item(), abs=1e-4)
    levels = [0, 1e-6, 0.2, 0.5, 0.99, 1]
    quantiles = cars.quantile(levels, row).to_numpy()[0]
    np.testing.assert_allclose(cars.cdf(quantiles, row).to_numpy()[0], levels, atol=1e-12)
    assert cars.density([1.9, 120.1, np.inf], row).to_numpy().tolist() == [[0, 0, 0]]
    frame = data("cars")
    assert np.log(np.diag(cars.density(frame["dist"]))).sum() == pytest.approx(cars.llf)
