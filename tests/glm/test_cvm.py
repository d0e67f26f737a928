"""The Cramér-von Mises statistic, and its bootstrap."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.engine import linker
from bayeslong.errors import ConvergenceWarning, EstimationError, InferenceWarning, OptionError
from bayeslong.families.catalogue import FAMILIES
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.gof.cvm import process as cvm_process
from bayeslong.gof.cvm.process import residual_process
from tests.glm.cases import REFERENCE, fitted
from tests.support import data


def laws(family, mu, d=0.0, omega=0.0, trials=1.0):
    return FamilyDistribution(FAMILIES[family], trials, np.asarray(mu, float), d, omega)


def by_definition(cdfs, y):
    """W2 from a table of each row's G(0), G(1), ..., as the integral of a step function."""
    v = np.array([np.r_[0, cdf][int(k)] for cdf, k in zip(cdfs, y, strict=True)])
    cuts = np.unique(np.r_[0, 1, np.clip(np.ravel(cdfs), 0, 1)])
    t = (cuts[1:] + cuts[:-1]) / 2
    d = sum(
        (vi <= t) - np.r_[cdf, 1][np.searchsorted(cdf, t, side="right")]
        for vi, cdf in zip(v, cdfs, strict=True)
    )
    return d**2 @ np.diff(cuts) / len(y)


def test_toy_example():
    y, expected = np.array([0.0, 2.0]), REFERENCE["cvm_toy"]["values"]
    poisson = laws("poisson", [1, 2])
    w2 = residual_process(poisson, y).statistic
    actual = dict(zip(("V1", "V2"), poisson.cdf(y - 1), strict=True))
    actual |= {"W2": w2, "W2_times_n": 2 * w2}
    actual["W2_negbin"] = residual_process(laws("negative_binomial", [1, 2], 0.5), y).statistic
    assert actual == pytest.approx(expected, abs=1e-6)


def test_warpbreaks():
    fit = bl.GLM("breaks ~ wool + tension", data("warpbreaks"), family="poisson").fit()
    actual, expected = bl.gof.cramer_von_mises(fit, 49, 0), REFERENCE["cvm_warpbreaks"]["values"]
    assert {"W2": actual.statistic, "W2_times_n": 54 * actual.statistic} == pytest.approx(
        expected, abs=1e-4
    )
    assert actual.pvalue == 1 / 50
    assert len(actual.plot().lines) == 2


@pytest.mark.parametrize("sorted_steps", [200_000, 0])
@pytest.mark.parametrize("omega", [0.0, 0.3])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "beta_binomial"])
def test_discrete_families_follow_the_definition(family, omega, sorted_steps, monkeypatch):
    monkeypatch.setattr(cvm_process, "_MOST_SORTED", sorted_steps)
    mu, m = np.array([0.2, 3, 3, 10, 150.0]), np.array([1, 5, 5, 40, 400.0])
    p, k = mu / m, np.arange(3000)[:, None]
    law, ours = {
        "poisson": (stats.poisson(mu), laws(family, mu, 0.0, omega)),
        "negative_binomial": (stats.nbinom(4, 4 / (4 + mu)), laws(family, mu, 0.25, omega)),
        "binomial": (stats.binom(m, p), laws(family, p, 0.0, omega, m)),
        "beta_binomial": (stats.betabinom(m, p / 2, (1 - p) / 2), laws(family, p, 2.0, omega, m)),
    }[family]
    y = np.array([0, 2, 5, 0, 170.0])
    expected = by_definition((omega + (1 - omega) * np.cumsum(law.pmf(k), axis=0)).T, y)
    tolerance = 1e-9 if sorted_steps else 2e-6
    assert residual_process(ours, y).statistic == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("d", "omega"), [(0.01, 0.2), (0.3, 0.0), (1.5, 0.2)])
def test_very_wide_distributions_follow_the_definition(d, omega, monkeypatch):
    mu = np.array([2, 800, 3000, 4000.0]) * (10 if d < 0.1 else 1)
    ours = laws("negative_binomial", mu, d, omega)
    y = np.r_[ours.draw(np.random.default_rng(3))[:3], 0 if omega else 9000]
    cdfs = stats.nbinom.cdf(np.arange(120_000)[:, None], 1 / d, 1 / (1 + d * mu)).T
    expected = by_definition(omega + (1 - omega) * cdfs, y)
    assert residual_process(ours, y).statistic == pytest.approx(expected, abs=2e-6)
    monkeypatch.setattr(cvm_process, "_MOST_SORTED", 0)
    monkeypatch.setattr(cvm_process, "_MANY_STEPS", 0)  # the thin tails are now taken as continuous
    assert residual_process(ours, y).statistic == pytest.approx(expected, abs=1e-4)


def test_memory_is_bounded(monkeypatch):
    rng = np.random.default_rng(0)
    ours = laws("poisson", rng.uniform(9_000, 11_000, 2_000))
    y = ours.draw(rng)
    tracemalloc.start()
    actual = residual_process(ours, y).statistic
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(cvm_process, "_MOST_SORTED", np.inf)
    assert actual == pytest.approx(residual_process(ours, y).statistic, abs=1e-6)
    assert peak < 60e6


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_continuous_families_equal_scipy(family):
    frame = data("recreation").head(80)
    fit = bl.GLM("costS ~ income", frame, family=family).fit()
    mu, d = fit.predict(), fit.dispersion
    law = stats.norm(mu, np.sqrt(d)) if family == "gaussian" else stats.gamma(1 / d, 0, mu * d)
    v = law.cdf(frame["costS"])
    actual = bl.gof.cramer_von_mises(fit, 9, random_seed=0)
    assert actual.statistic == pytest.approx(stats.cramervonmises(v, "uniform").statistic)
    assert actual.process[0.5] == pytest.approx(((v <= 0.5).sum() - 40) / np.sqrt(80))


def test_refitting_gives_the_tabulated_null_of_a_normal_sample():
    """With both parameters estimated the mean of W2 is 0.059; without refits it would be 1/6."""
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=100)})
    actual = bl.gof.cramer_von_mises(bl.GLM("y ~ 1", frame).fit(), 300, random_seed=0)
    assert actual.null_distribution.mean() == pytest.approx(0.059, abs=0.007)


def test_weights_are_repeated_rows_and_nothing_is_linked():
    whole = fitted("dmft_fit_zinb")
    table = data("dmft").value_counts().sort_index().reset_index()
    options = {"family": "negative_binomial", "zero_inflation": "~ 1", "weights": "count"}
    first = bl.gof.cramer_von_mises(whole, 9, random_seed=2)
    links = linker.links_made
    second = bl.gof.cramer_von_mises(bl.GLM("dmft ~ 1", table, **options).fit(), 9, random_seed=2)
    assert second.statistic == pytest.approx(first.statistic, abs=1e-6)
    assert second.null_distribution == pytest.approx(first.null_distribution, abs=1e-6)
    assert linker.links_made == links


def test_failed_refits_are_counted():
    frame = pd.DataFrame({"y": [0, 0, 1, 3, 2, 4], "g": list("aaabbb")})
    with pytest.warns(InferenceWarning, match="of 40 replicates failed"):
        actual = bl.gof.cramer_von_mises(bl.GLM("y ~ g", frame, family="poisson").fit(), 40, 0)
    assert actual.failed > 5
    assert actual.failed + actual.replicates == 40


def test_what_cannot_be_tested_is_refused():
    frame = pd.DataFrame({"y": [0, 0, 1, 1], "x": [1, 2, 3, 4]})
    model = bl.GLM("y ~ x", frame, family="binomial")
    with pytest.raises(OptionError, match=r"fit\(\) first"):
        bl.gof.cramer_von_mises(model)
    with pytest.warns(ConvergenceWarning), pytest.raises(EstimationError, match="converged"):
        bl.gof.cramer_von_mises(model.fit())
    exact = bl.GLM("y ~ 1", pd.concat([frame] * 10), family="binomial").fit()
    assert bl.gof.cramer_von_mises(exact, 9, 0).pvalue == 1


@pytest.fixture(scope="module")
def epilepsy():
    formula = "y ~ lbase + trt + lage + V4 + (1 | subject)"
    return bl.GLMM(formula, data("epilepsy"), family="poisson").fit()


def test_each_predictor_at_the_estimates_of_lme4(epilepsy):
    model, actual = epilepsy.model, {}
    given = [1.83137692, 1.02735875, -0.31518873, 0.33203853, -0.15976965, 0.51609275]
    at_given = epilepsy.estimate.at(np.array(given))
    _, point, mode = model.conditional_mode(at_given)
    at_given = replace(at_given, private={"effects": model.natural_effects(point, mode.u)})
    for key, predictor in {"mode": "mode", "bp": "best", "eblp": "eblp"}.items():
        estimate = model.with_predictor(at_given, predictor)
        process = residual_process(model.distribution(estimate, model.rows), model.y)
        actual[f"W2_{key}"] = process.statistic
        actual[f"{key}_first_group"] = estimate.private["effects"][0][0, 0]
    actual["W2_mode_times_n"] = 236 * actual["W2_mode"]
    assert actual == pytest.approx(REFERENCE["cvm_epilepsy"]["values"], abs=1e-4)


@pytest.mark.parametrize(("predictor", "key"), [("mode", "mode"), ("best", "bp"), ("eblp", "eblp")])
def test_a_fitted_mixed_model(epilepsy, predictor, key):
    actual = bl.gof.cramer_von_mises(epilepsy, 5, 0, predictor=predictor)
    expected = REFERENCE["cvm_epilepsy"]["values"][f"W2_{key}"]
    assert (actual.statistic, actual.failed) == (pytest.approx(expected, abs=1e-3), 0)


def test_replicates_depend_on_their_number_alone(epilepsy):
    alone = bl.gof.cramer_von_mises(epilepsy, 4, 3)
    sent = bl.gof.cramer_von_mises(pickle.loads(pickle.dumps(epilepsy)), 2, 3)  # as to a worker
    assert list(sent.null_distribution) == list(alone.null_distribution[:2])


def test_a_single_index_model_is_tested_at_its_fitted_means():
    frame = bl.simulate.sine_bump(6, 50, dispersion=0.5, random_seed=0)
    formula = "y ~ index(x1, x2, x3) + (1 | group)"
    fit = bl.SingleIndexModel(formula, frame, family="poisson").fit()
    actual = bl.gof.cramer_von_mises(fit, 4, 0)
    cdfs = stats.poisson.cdf(np.arange(80)[:, None], fit.predict().to_numpy()).T
    assert actual.statistic == pytest.approx(by_definition(cdfs, frame["y"]), abs=1e-8)
    assert actual.statistic > 3 * actual.null_distribution.max()
