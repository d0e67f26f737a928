"""The likelihood, its gradient and its information, against dense matrix algebra."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import optimize, stats

import bayeslong as bl
from bayeslong.covariance.density import Whiten

STRUCTURES = ["hpc", "mcd", "acd"]


def dense_covariance(structure, t, params):
    """The definition, one element at a time."""
    sigma = np.exp((params[2] + params[3] * t) / 2)
    phi = np.tril(params[4] + params[5] * (t[:, None] - t), -1)
    if structure == "hpc":
        size = range(len(t))
        unit = [[np.cos(phi[j, k]) * np.sin(phi[j, :k]).prod() for k in size] for j in size]
        factor = sigma[:, None] * np.tril(unit)
    elif structure == "mcd":
        factor = np.linalg.inv(np.eye(len(t)) - phi) * sigma
    else:
        factor = sigma[:, None] * (np.eye(len(t)) + phi)
    return factor @ factor.T


def dense_loglike(structure, rows, params, inverse=lambda x: x):
    t = rows.time.to_numpy()
    mean = inverse(params[0] + params[1] * t)
    return stats.multivariate_normal(mean, dense_covariance(structure, t, params)).logpdf(
        rows.cd4pct
    )


def model_of(rows, **options):
    return bl.JointModel(
        "cd4pct ~ time", rows, subject="id", time="time", variance="time", **options
    )


@pytest.fixture(scope="module")
def few(macs):
    return macs[macs.id.isin(macs.id.unique()[:25])]


@pytest.mark.parametrize("lagged", [0.0, 1.0])
def test_the_recursion_has_the_right_gradient(lagged):
    rng, starts = np.random.default_rng(0), np.array([0, 1, 5, 8])

    def both(u, c, s):
        return pt.concatenate(Whiten()(u, c, s, starts, np.array([lagged])))

    point = [rng.normal(size=8), rng.normal(size=9), rng.uniform(0.5, 1, 9)]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        assert verify_grad(both, point, rng=rng) is None


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_fit_is_a_stationary_point_of_the_dense_likelihood(few, structure, link):
    fit = model_of(few, structure=structure, link=link).fit()
    inverse, groups = np.exp if link == "log" else (lambda x: x), list(few.groupby("id"))

    def total(params):
        return sum(dense_loglike(structure, rows, params, inverse) for _, rows in groups)

    assert fit.llf == pytest.approx(total(fit.params.to_numpy()), abs=1e-8)
    slope = optimize.approx_fprime(fit.params.to_numpy(), total, 1e-6 * fit.bse.to_numpy())
    assert np.abs(slope * fit.bse).max() < 1e-4


@pytest.mark.parametrize("structure", STRUCTURES)
def test_many_copies_of_the_subjects_give_the_same_estimates(few, structure):
    copies = pd.concat([few.assign(id=few.id + 10**6 * k) for k in range(300)], ignore_index=True)
    once, many = (model_of(rows, structure=structure).fit() for rows in (few, copies))
    assert len(list(many.model.rows.panel.runs())) > 2
    assert many.llf == pytest.approx(300 * once.llf, rel=1e-10)
    assert (np.abs(many.params - once.params) < 1e-5 * once.bse).all()
    np.testing.assert_allclose(many.bse * np.sqrt(300), once.bse, rtol=1e-5)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_standard_errors_match_the_textbook_information_and_sandwich(few, structure):
    model = model_of(few, structure=structure)
    fit = model.fit()
    params, information, scores = fit.params.to_numpy(), np.zeros((6, 6)), []
    for _, rows in few.groupby("id"):
        t, steps = rows.time.to_numpy(), 1e-6 * np.eye(6)
        precision = np.linalg.inv(dense_covariance(structure, t, params))
        ups, downs = (
            [dense_covariance(structure, t, params + s * h) for h in steps] for s in (1, -1)
        )
        changes = precision @ (np.array(ups) - np.array(downs)) / 2e-6
        information += np.einsum("aij,bji->ab", changes, changes) / 2
        x = np.column_stack([np.ones(len(t)), t])
        information[:2, :2] += x.T @ precision @ x
        ends = [[dense_loglike(structure, rows, params + s * h) for h in steps] for s in (1, -1)]
        scores.append(np.subtract(*ends) / 2e-6)
    bread = np.linalg.inv(information)
    np.testing.assert_allclose(fit.cov_params(), bread, rtol=1e-5, atol=1e-9)
    sandwich = bread @ np.transpose(scores) @ scores @ bread
    np.testing.assert_allclose(
        model.fit(cov_type="robust").cov_params(), sandwich, rtol=1e-4, atol=1e-8
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_covariance_residuals_and_forecast_follow_from_the_dense_matrix(few, structure):
    fit = model_of(few, structure=structure).fit()
    rows, params = few[few.id == few.id.iloc[0]], fit.params.to_numpy()
    t, who = rows.time.to_numpy(), rows.id.iloc[0]
    sigma = dense_covariance(structure, t, params)
    np.testing.assert_allclose(fit.covariance(who), sigma)
    np.testing.assert_allclose(np.diag(fit.correlation(who)), 1.0)
    raw = rows.cd4pct - params[0] - params[1] * t
    whitened = np.linalg.solve(np.linalg.cholesky(sigma), raw)
    np.testing.assert_allclose(fit.residuals("whitened")[rows.index], whitened)
    np.testing.assert_allclose(fit.residuals("pearson")[rows.index], raw / np.sqrt(np.diag(sigma)))

    later = np.array([5.0, 5.5])
    whole = dense_covariance(structure, np.r_[t, later], params)
    gain = np.linalg.solve(whole[:-2, :-2], whole[:-2, -2:]).T
    forecast = fit.forecast(pd.DataFrame({"id": who, "time": later[::-1]})).iloc[::-1]
    np.testing.assert_allclose(forecast["mean"], params[0] + params[1] * later + gain @ raw)
    spread = np.sqrt(np.diag(whole[-2:, -2:] - gain @ whole[:-2, -2:]))
    assert (forecast["sd"] > spread).all()
    assert (forecast["sd"] < 1.2 * spread).all()
    given = fit.forecast(pd.DataFrame({"id": "new", "time": later}), history=rows.assign(id="new"))
    np.testing.assert_allclose(given["mean"], forecast["mean"])


@pytest.mark.parametrize("structure", STRUCTURES)
def test_simulated_responses_have_the_fitted_covariance(few, structure):
    fit = model_of(few.sample(frac=1, random_state=0), structure=structure).fit()
    rows = few[few.id == few.id.iloc[0]]
    draws = fit.simulate(1500, random_seed=1).loc[rows.index]
    centred = draws.sub(fit.predict()[rows.index], axis=0)
    whitened = np.linalg.solve(np.linalg.cholesky(fit.covariance(rows.id.iloc[0])), centred)
    np.testing.assert_allclose(whitened @ whitened.T / 1500, np.eye(len(rows)), atol=0.12)
