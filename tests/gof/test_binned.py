"""The chi-square tests on cells, against R, exact distributions and the formulas written out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import DataError, InferenceWarning, OptionError
from bayeslong.gof import binned_chi2, hosmer_lemeshow
from bayeslong.gof.binned.weighted_chi2 import weighted_chi2_sf
from validation.alr import KEYS, chain
from validation.distributions import counts

DATA = Path(__file__).parent.parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")


def mixed(data, terms="(1 | subject)", **options):
    return bl.GLMM(f"y ~ x + {terms}", data, **{"family": "poisson"} | options).fit()


def test_hosmer_lemeshow_matches_r():
    """The values are from binned.R, with glm, nnet::multinom and MASS::polr."""
    births, women = (pd.read_csv(DATA / f"{x}.csv") for x in ("low_birth_weight", "womenlf"))
    test = hosmer_lemeshow(
        bl.GLM("low ~ age + lwt + race + smoke", births, family="binomial").fit()
    )
    assert (test.statistic, test.df) == (pytest.approx(10.8422, rel=1e-5), 8)
    for family, order, statistic, df in [
        ("multinomial", ["fulltime", "not.work", "parttime"], 6.6697619, 6),
        ("ordinal", ["not.work", "parttime", "fulltime"], 25.853068, 7),
    ]:
        women["partic"] = pd.Categorical(women["partic"], order, ordered=True)
        test = hosmer_lemeshow(bl.GLM("partic ~ hincome + children", women, family=family).fit(), 5)
        assert (test.statistic, test.df) == (pytest.approx(statistic, rel=1e-5), df)


def test_trials_weights_and_transitions_give_the_test_of_their_rows():
    data = chain(random_seed=1).round({"x": 1})
    rows = data.assign(before=data.groupby("subject")["y"].shift()).dropna()
    totals = rows.groupby(["x", "before"])["y"].agg(y="sum", n="size").reset_index()
    weighted = rows.value_counts(["x", "before", "y"]).reset_index()
    expected = hosmer_lemeshow(bl.GLM("y ~ x + before", rows, family="binomial").fit())
    for model in (
        bl.GLM("y ~ x + before", totals, family="binomial", trials="n"),
        bl.GLM("y ~ x + before", weighted, family="binomial", weights="count"),
        bl.ALR("y ~ x", data, **KEYS),
    ):
        assert tuple(hosmer_lemeshow(model.fit())) == pytest.approx(tuple(expected), rel=1e-6)


def test_few_patterns_give_pearsons_test_and_rare_cells_warn():
    doses = pd.DataFrame({"x": [0, 1, 2, 3], "z": [0, 1, 1, 0], "y": [3, 9, 16, 14], "n": 20})
    fit = bl.GLM("y ~ x + z", doses, family="binomial", trials="n").fit()
    test = hosmer_lemeshow(fit)
    assert (test.statistic, test.df) == (pytest.approx((fit.residuals("pearson") ** 2).sum()), 1)
    with pytest.raises(DataError, match="no degrees of freedom"):
        hosmer_lemeshow(bl.GLM("y ~ C(x)", doses, family="binomial", trials="n").fit())
    steep = bl.GLM("y ~ x", doses.assign(y=[0, 2, 18, 20]), family="binomial", trials="n")
    with pytest.warns(InferenceWarning, match="under 1 in 2 of the 8 cells"):
        hosmer_lemeshow(steep.fit())


@pytest.mark.parametrize("family", ["binomial", "ordinal", "multinomial"])
def test_the_weighted_p_value_is_pearsons_when_each_pattern_is_a_group(family):
    """Then the weights are ones and zeros. The saddlepoint is good to about 2%."""
    cells = pd.DataFrame({"x": np.repeat(range(5), 3), "y": [0, 1, 2] * 5})
    cells["n"] = [30, 20, 10, 22, 28, 10, 20, 18, 22, 10, 26, 24, 9, 14, 37]
    cells["y"] = cells["y"].clip(0, 1 if family == "binomial" else 2)
    fit = bl.GLM("y ~ x", cells, family=family, weights="n").fit()
    usual, weighted = (hosmer_lemeshow(fit, 20, method=x) for x in ("chi2", "weighted"))
    assert weighted.pvalue == pytest.approx(usual.pvalue, rel=0.02)
    assert ("method='weighted'" in " ".join(usual.notes)) == (family == "multinomial")


@pytest.mark.parametrize("x", [0.01, 1.0, 4.0, 4.01, 12.0, 40.0])
def test_the_weighted_chi_square_tail(x):
    """Equal weights give a chi-square, and two pairs of them a sum of two exponentials."""
    assert weighted_chi2_sf(x, np.ones(4)) == pytest.approx(stats.chi2.sf(x, 4), rel=0.02)
    exact = 1.5 * np.exp(-x / 3) - 0.5 * np.exp(-x)
    assert weighted_chi2_sf(x, np.array([1.5, 1.5, 0.5, 0.5, 0])) == pytest.approx(exact, rel=0.05)


def test_gu_has_the_normal_margin_of_a_linear_mixed_model():
    data, edges = bl.datasets.load("sleepstudy"), [250, 300, 350]
    fit = bl.GLMM("Reaction ~ Days + (Days | Subject)", data).fit()
    z = np.c_[np.ones(180), data["Days"]]
    sd = np.sqrt(((z @ fit.cov_effects().to_numpy()) * z).sum(axis=1) + fit.sigma**2)
    ends = np.r_[-np.inf, edges, np.inf]
    expected = np.diff(stats.norm.cdf(ends[:, None], fit.predict(effects="zero"), sd).sum(axis=1))
    test, observed = binned_chi2(fit, edges), np.histogram(data["Reaction"], ends)[0]
    np.testing.assert_allclose(test.table, np.c_[observed, expected], rtol=1e-5)
    assert test.statistic == pytest.approx(((observed - expected) ** 2).sum() / 18, rel=1e-4)


def test_gus_p_value_is_near_the_bootstraps_and_finds_over_dispersion():
    fit = mixed(counts(random_seed=2))
    refitted = binned_chi2(fit, range(5), replicates=99, random_seed=1)
    assert binned_chi2(fit, range(5)).pvalue == pytest.approx(refitted.pvalue, abs=0.12)
    data = counts(dispersion=1.0, random_seed=2)
    assert binned_chi2(mixed(data)).pvalue < 0.01
    assert binned_chi2(mixed(data, family="negative_binomial")).pvalue > 0.05


def test_gu_counts_weights_as_rows():
    data = counts(random_seed=3).round({"x": 0})
    table = data.value_counts(["x", "y"]).reset_index()
    rows = binned_chi2(bl.GLM("y ~ x", data, family="negative_binomial").fit())
    weighted = binned_chi2(
        bl.GLM("y ~ x", table, family="negative_binomial", weights="count").fit()
    )
    assert tuple(weighted) == pytest.approx(tuple(rows), rel=1e-5)


def test_hansen_sums_over_each_clinic_and_arm():
    data = bl.simulate.clinical_trial(dispersion=0.6, random_seed=1)
    fit = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()
    test, keys = binned_chi2(fit, [3, 9], "predicted", 19, 1), [data.clinic, data.treatment]
    ends = np.array([-1, 3, 9, np.inf])
    observed, expected = (
        pd.DataFrame(np.diff(below, axis=1)).groupby(keys).sum().to_numpy()
        for below in (
            1.0 * (data[["y"]].to_numpy() <= ends),
            stats.poisson.cdf(ends, fit.predict().to_numpy()[:, None]),
        )
    )
    assert test.statistic == pytest.approx(((observed - expected) ** 2 / expected).sum())
    assert test.pvalue == 0.05


@pytest.mark.parametrize(
    ("terms", "options", "effects"),
    [
        ("(1 | subject) + (1 | rater)", {}, "average"),
        ("(1 | subject)", {"hurdle": "~ 1"}, "average"),
        ("(1 | subject)", {"family": "ordinal"}, "predicted"),
    ],
)
def test_the_bootstrap_takes_crossed_factors_hurdles_and_categories(terms, options, effects):
    data = counts(random_seed=1).assign(rater=np.arange(400) % 7, y=lambda d: d.y.clip(0, 6))
    test = binned_chi2(mixed(data, terms, **options), None, effects, 3, 1)
    assert test.replicates == 3
    np.testing.assert_allclose(test.table["expected"], test.table["observed"], atol=20)
    assert test.table["expected"].sum() == pytest.approx(400)


def test_refusals_give_the_reason_and_an_alternative():
    data = counts(random_seed=1).assign(event=lambda d: d.y > 1, side=lambda d: -1 * (d.y == 0))
    binary, plain = bl.GLM("event ~ x", data, family="binomial"), mixed(data)
    gee = bl.GEE("event ~ x", data, subject="subject", family="binomial").fit()
    for test, fit, message in [
        (hosmer_lemeshow, gee, "cumulative_residuals"),
        (hosmer_lemeshow, bl.GLM("y ~ x", data, family="poisson").fit(), "cumulative_residuals"),
        (hosmer_lemeshow, binary.fit(cov_type="cluster", groups="subject"), "has clusters"),
        (binned_chi2, gee, "GLM or GLMM, not that of the GEE"),
        (binned_chi2, binary.fit(), "effects='predicted'"),
        (binned_chi2, bl.GLM("y ~ x", data, censored="side").fit(), "cramer_von_mises"),
        (binned_chi2, bl.GLM("y ~ x", data, family="quasipoisson").fit(), "nbinom1"),
    ]:
        with pytest.raises(OptionError, match=message):
            test(fit)
    for bins in ([2, 1], "six", [0, np.nan], 2.5):
        with pytest.raises(OptionError, match="bins="):
            binned_chi2(plain, bins)
    with pytest.raises(DataError, match="at least 3 cells"):
        binned_chi2(plain, [1])
    with pytest.raises(DataError, match="same cell"):
        binned_chi2(plain, [-3, -2])
