"""The tests of fit for sparse data."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayeslong as bl
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from tests.glm.cases import REFERENCE, fitted
from tests.support import data

TESTS = ("modified_pearson", "modified_deviance", "sparse_score")
FORMS = {name: getattr(bl.gof, name) for name in TESTS} | {
    "X2": partial(bl.gof.modified_pearson, modification="none"),
    "D": partial(bl.gof.modified_deviance, modification="none"),
    "D1*": partial(bl.gof.modified_deviance, modification="scaled"),
}


def reference_values(fit):
    """Everything that a reference case names."""
    published = {"df_adjusted": True, "alternative": "two-sided"}
    actual = {}
    for plain in ("pearson", "deviance"):
        name = f"modified_{plain}"
        ours, deng = getattr(bl.gof, name)(fit), getattr(bl.gof, name)(fit, **published)
        actual |= {plain: ours.unmodified, f"{plain}_p_chi2": ours.pvalue_unmodified}
        actual |= {name: ours.statistic, f"{name}_p_upper": ours.pvalue}
        actual[f"{name}_p_edgeworth"] = getattr(bl.gof, name)(fit, method="edgeworth").pvalue
        actual[f"{name}_p_edgeworth_doubled"] = deng.pvalue_edgeworth
        for moment in ("mean", "variance", "skewness", "z"):
            actual[f"{name}_{moment}"] = getattr(ours, moment)
            actual[f"{name}_{moment}_df_adjusted"] = getattr(deng, moment)
    for k in (1, 2, 3):
        deng = bl.gof.sparse_score(fit, version=k, **published)
        actual[f"z{k}"] = getattr(bl.gof.sparse_score(fit), f"z{k}")
        actual |= {f"z{k}_df_adjusted": deng.statistic, f"z{k}_p_two_sided": deng.pvalue}
    return actual


@pytest.mark.filterwarnings("ignore:The statistic's skewness is 1.01")  # bladder, with the factor
@pytest.mark.parametrize("case", [name for name in REFERENCE if "_gof" in name])
def test_reference_case(case):
    actual, expected = reference_values(fitted(case.partition("_gof")[0] + "_fit")), REFERENCE[case]
    actual = {key: actual[key] for key in expected["values"]}
    assert actual == pytest.approx(expected["values"], abs=expected["tolerance"])


@pytest.mark.parametrize("trials", [None, 4000])
def test_large_counts_equal_a_sum_over_the_whole_support(trials):
    rng = np.random.default_rng(1)
    y = rng.poisson(3000, 30) if trials is None else rng.binomial(trials, 0.75, 30)
    options = {"family": "poisson"} if trials is None else {"family": "binomial", "trials": "m"}
    fit = bl.GLM("y ~ 1", pd.DataFrame({"y": y, "m": trials}), **options).fit()
    mu, k = y.mean(), np.arange(4001.0)
    law = stats.poisson(mu) if trials is None else stats.binom(trials, mu / trials)
    d = 2 * (special.kl_div(k, mu) + (0 if trials is None else special.kl_div(4000 - k, 4000 - mu)))
    f = law.pmf(k)
    t = (d - f @ (d * (k - mu)) * (k - mu) / law.var()) / (f @ d) - 1
    actual = bl.gof.modified_deviance(fit)
    assert actual.statistic == pytest.approx(30 + t[y].sum(), rel=1e-8)
    assert actual.variance == pytest.approx(30 * f @ t**2, rel=1e-8)
    assert actual.mean == pytest.approx(30 - f @ (t * (k - mu) ** 2) / law.var() / 2, rel=1e-8)


@pytest.mark.parametrize("symbol", ["X2", "D", "D1*"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_conditional_moments_equal_dense_sums(family, symbol):
    """Deng (2001, Theorem 3.3.2), with a trace in the mean. Some rows have mostly successes."""
    rng, binomial = np.random.default_rng(3), family == "binomial"
    x, m, k = np.linspace(-2, 2, 40), rng.integers(1, 7, (40, 1)), np.arange(60.0)
    y = rng.binomial(m[:, 0], special.expit(x)) if binomial else rng.poisson(np.exp(0.5 * x))
    frame = pd.DataFrame({"y": y, "x": x, "m": m[:, 0]})
    fit = bl.GLM("y ~ x", frame, family=family, trials="m" if binomial else None).fit()
    design = np.c_[np.ones(40), x]
    eta = (design @ fit.params.to_numpy())[:, None]
    law = stats.binom(m, special.expit(eta)) if binomial else stats.poisson(np.exp(eta))
    f, mu, v = law.pmf(k), law.mean(), law.var()
    deviance = 2 * (special.kl_div(k, mu) + (special.kl_div(m - k, m - mu) if binomial else 0))
    u = np.where(f > 0, (k - mu) ** 2 / v if symbol == "X2" else deviance, 0.0)

    def mean(values):
        return (f * values).sum(axis=1, keepdims=True)

    u = u / mean(u) if symbol == "D1*" else u
    q = design @ np.linalg.inv(design.T @ (v * design)) @ design.T
    t = u - mean(u) - q @ mean(u * (k - mu)) * (k - mu)
    actual, bias = FORMS[symbol](fit), mean(t * (k - mu) ** 2)
    assert actual.symbol == symbol
    assert actual.statistic == pytest.approx(u[np.arange(40), y].sum())
    assert actual.mean == pytest.approx(np.sum(mean(u) - np.diag(q)[:, None] * bias / 2))
    assert actual.variance == pytest.approx(mean(t**2).sum())
    assert actual.skewness == pytest.approx(mean(t**3).sum() / actual.variance**1.5)


@pytest.mark.parametrize("symbol", ["X2", "D"])
def test_conditional_moments_are_those_of_the_multinomial(symbol):
    """Given their total, equal Poisson counts are multinomial, whatever their mean."""
    draws = np.random.default_rng(0).multinomial(120, np.full(80, 1 / 80), 40_000)
    values = ((draws - 1.5) ** 2 / 1.5 if symbol == "X2" else 2 * special.kl_div(draws, 1.5)).sum(1)
    actual = FORMS[symbol](bl.GLM("y ~ 1", pd.DataFrame({"y": draws[0]}), family="poisson").fit())
    assert actual.mean == pytest.approx(values.mean(), abs=0.2)
    assert actual.variance == pytest.approx(values.var(), rel=0.04)


def test_other_links_take_the_bootstrap_unless_fully_modified(monkeypatch):
    monkeypatch.setattr("bayeslong.gof.sparse.modified._REFITS", 19)
    fit = fitted("hepatitis_fit")
    assert FORMS["D"](fit, random_seed=1).replicates == 19
    assert "replicates" not in bl.gof.modified_deviance(fit).details
    with pytest.raises(OptionError, match="modification='scaled'"):
        bl.gof.modified_pearson(fit, modification="scaled")


@pytest.mark.parametrize("name", FORMS)
def test_weights_labels_and_errors_change_nothing(name):
    frame = data("hepatitis").assign(w=lambda x: 1 + x.index % 3)
    options, test = {"family": "binomial", "trials": "total"}, FORMS[name]
    repeated = test(
        bl.GLM("seronegative ~ age", frame.loc[frame.index.repeat(frame["w"])], **options).fit(),
        replicates=5,
        random_seed=1,
    )
    weighted = bl.GLM("seronegative ~ age", frame, weights="w", **options).fit(cov_type="robust")
    mirrored = bl.GLM("seropositive ~ age", frame, weights="w", **options).fit()
    for fit in (weighted, mirrored):
        actual = test(fit, replicates=5, random_seed=1)
        assert (actual.z, actual.skewness) == pytest.approx((repeated.z, repeated.skewness))


def test_bootstrap_agrees_with_edgeworth():
    actual = bl.gof.modified_pearson(fitted("hepatitis_fit"), replicates=299, random_seed=1)
    assert actual.pvalue == pytest.approx(actual.pvalue_edgeworth, abs=0.025)
    assert (actual.replicates, actual.failed) == (299, 0)


def test_memory_is_linear():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=50_000)})
    frame["y"] = rng.poisson(np.exp(0.3 * frame["x"]))
    fit = bl.GLM("y ~ x", frame, family="poisson").fit()
    tracemalloc.start()
    actual = bl.gof.modified_deviance(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(actual.z) < 3
    assert peak < 30e6


@pytest.mark.parametrize("name", FORMS)
def test_what_cannot_be_tested_is_refused(name):
    test, frame = FORMS[name], pd.DataFrame({"y": [0, 1, 0, 1], "x": [1, 2, 3, 4]})
    with pytest.raises(EstimationError, match="one trial"):
        test(bl.GLM("y ~ x", frame, family="binomial").fit())
    with pytest.raises(EstimationError, match="parameter for every row"):
        test(bl.GLM("x ~ C(x)", frame, family="poisson").fit())
    with pytest.raises(OptionError, match="Poisson or binomial"):
        test(fitted("dmft_fit_zip"))
    with pytest.raises(OptionError, match=r"fit\(\) first"):
        test(fitted("dmft_fit_p").model)
    with pytest.raises(OptionError, match="edgeworth"):
        test(fitted("dmft_fit_p"), method="edgworth")


def test_doubtful_approximations_warn():
    frame = pd.DataFrame({"y": [0, 0, 1, 0, 2, 1, 0], "t": [1, 1, 1, 1, 1, 1, 1e-10]})
    with pytest.warns(InferenceWarning, match="skewness"):
        bl.gof.modified_pearson(bl.GLM("y ~ 1", frame, family="poisson").fit())
    fit = bl.GLM("y ~ offset(log(t))", frame, family="poisson").fit()
    with pytest.warns(InferenceWarning, match="about zero in 1 row"):
        bl.gof.modified_deviance(fit, replicates=9, random_seed=0)
