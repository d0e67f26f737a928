"""The bootstrap of an empirical likelihood ratio, its criteria for subsets, and model error."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import DataError, InferenceWarning, OptionError

VISITS = {"subject": "subject", "time": "visit", "family": "poisson", "correlation": "ar1"}


def of_two_values(**options):
    frame = pd.DataFrame({"id": range(10), "y": 0.65 + np.tile([-1.0, 1.0], 5)})
    return bl.EmpiricalLikelihood("y ~ 1", frame, subject="id", **options).fit()


def test_the_calibration_of_two_equally_common_values_is_binomial():
    """A resample has a binomial number of high values, and its statistic is their deviance."""
    fit = of_two_values()
    with pytest.warns(InferenceWarning, match=r"test\(..., replicates=999\)"):
        plain = fit.test("Intercept")
    assert plain.statistic == pytest.approx(-10 * np.log(1 - 0.65**2))
    share = np.arange(1, 10) / 10
    statistics = np.r_[np.inf, 20 * (np.log(2) - stats.bernoulli.entropy(share)), np.inf]
    exact = stats.binom.pmf(np.arange(11), 10, 0.5)[statistics >= plain.statistic].sum()
    result = fit.test("Intercept", replicates=4999, random_seed=0)
    assert result.pvalue == pytest.approx(exact, abs=0.005)
    assert result.pvalue_asymptotic == plain.pvalue
    outside = fit.test({"Intercept": 9}, replicates=4999, random_seed=0)
    assert outside.pvalue == pytest.approx(2 / 1024, abs=0.0015)


def test_with_many_subjects_the_calibration_is_chi_square():
    frame = bl.simulate.continuous_panel(400, beta=(0.4, 0.05, 0.0), random_seed=2)
    options = VISITS | {"family": "gaussian"}
    fit = bl.EmpiricalLikelihood("y ~ x1 + x2 + x3", frame, **options).fit()
    result = fit.test(["x2", "x3"], replicates=1999, random_seed=0)
    assert 0.05 < result.pvalue == pytest.approx(result.pvalue_asymptotic, abs=0.03)
    assert not fit.model.small_sample_advice(fit.estimate)


def test_only_the_plain_ratio_is_calibrated():
    with pytest.raises(OptionError, match="variant='plain'"):
        of_two_values(variant="adjusted").test("Intercept", replicates=99)
    with pytest.raises(OptionError, match="calibrates method='ratio'"):
        of_two_values().test("Intercept", method="wald", replicates=99)


def test_subsets_are_ranked_by_the_ratio_of_the_terms_left_out():
    frame = bl.simulate.selection_panel(random_seed=1)
    model = bl.EmpiricalLikelihood("y ~ 0 + x1 + x2 + x3 + x4 + x5", frame, **VISITS)
    chosen = bl.select.subsets(model, "bic", force=["x1", "x2"])
    steps, statistic = chosen.steps.set_index("term"), model.fit().test(["x4", "x5"]).statistic
    assert chosen.terms == ["x1", "x2", "x3"]
    assert steps.loc["x1 + x2 + x3", ["aic", "bic"]].tolist() == pytest.approx(
        [statistic + 6, statistic + 3 * np.log(100)]
    )
    assert steps.loc["x1 + x2 + x3 + x4 + x5", "aic"] == 10


def test_the_model_error_of_a_linear_model_is_a_quadratic_form():
    options = {"family": "gaussian", "errors": "skewed"}
    frame, population = (
        bl.simulate.selection_panel(n, **options, random_seed=n) for n in (100, 20_000)
    )
    truth = pd.Series(frame.attrs["truth"])
    errors = population["y"] - population[truth.index] @ truth
    assert errors.var() == pytest.approx(2, rel=0.05)
    assert errors.skew() > 1.5
    model = bl.GEE("y ~ 0 + " + " + ".join(truth.index), frame, **VISITS | {"family": "gaussian"})
    covariance = 0.5 ** np.abs(np.subtract.outer(*[np.arange(8)] * 2))
    for result in (model.fit(), bl.select.scad(model), bl.select.backward(model).fit):
        error = result.params.reindex(truth.index, fill_value=0) - truth
        wanted = error @ covariance @ error
        assert bl.simulate.model_error(result, population) == pytest.approx(wanted, rel=0.03)
    with pytest.raises(DataError, match="no column 'x1:x2'"):
        bl.simulate.model_error(model.rebuilt("y ~ x1:x2").fit(), population)
