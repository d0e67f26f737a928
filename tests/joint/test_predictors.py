"""The joint model's linear predictors and fitted distribution."""

import numpy as np
import pytest

import bayeslong as bl


@pytest.fixture(scope="module", params=["hpc", "mcd", "acd"])
def fit(request, macs):
    return bl.JointModel(
        "cd4pct ~ time + offset(precd4 / 100)",
        macs.sample(frac=1, random_state=1),
        subject="id",
        time="time",
        variance="~ time + offset(smoke / 10)",
        correlation="~ lag + smoke + offset(lag**2 / 100)",
        structure=request.param,
    ).fit()


@pytest.mark.parametrize("fitted_rows", [True, False])
@pytest.mark.parametrize("part", ["mean", "variance", "correlation"])
def test_linear_predictors_follow_their_formulas(fit, macs, part, fitted_rows):
    model, estimate, b = fit.model, fit.estimate, fit.params
    table, rows = model.new_rows(None if fitted_rows else macs.head(30), interval="forecast")
    d, pairs = table.frame, rows.pair_table.frame
    expected = {
        "mean": b["Intercept"] + b["time"] * d.time + d.precd4 / 100,
        "variance": b["variance~Intercept"] + b["variance~time"] * d.time + d.smoke / 10,
        "correlation": b["correlation~Intercept"]
        + b["correlation~lag"] * pairs.lag
        + b["correlation~smoke"] * pairs.smoke
        + pairs.lag**2 / 100,
    }
    predictor = model.linear_predictor(estimate, rows, part)
    np.testing.assert_allclose(predictor.value, expected[part])
    for column, step in zip(predictor.jacobian.T, 1e-4 * np.eye(len(b)), strict=True):
        up, down = (
            model.linear_predictor(estimate.at(estimate.values + h), rows, part).value
            for h in (step, -step)
        )
        np.testing.assert_allclose(column, (up - down) / 2e-4, atol=1e-8)


def test_the_distribution_is_the_margin_of_a_subjects_covariance(fit):
    model, frame = fit.model, fit.model.table.frame
    subject = frame.id.value_counts().index[0]
    rows = frame[frame.id == subject].sort_values("time").index
    fitted = model.distribution(fit.estimate, model.rows)
    np.testing.assert_allclose(fitted.variance[rows], np.diag(fit.covariance(subject)))
    np.testing.assert_allclose(fitted.mean, fit.predict())
