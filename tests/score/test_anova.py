import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, DataError, InferenceWarning, OptionError
from tests.support import data

TESTS = ("lr", "score", "wald")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, z, g = rng.normal(size=150), rng.normal(size=150), rng.integers(3, size=150)
    eta = 0.8 + 0.3 * x + 0.15 * (g == 1)
    counts = {"y": rng.poisson(np.exp(eta)), "normal": eta + rng.normal(size=150)}
    return pd.DataFrame({"x": x, "z": z, "k": g, "g": np.array(list("abc"))[g], **counts})


@pytest.fixture(scope="module")
def fit(frame):
    def fitted(formula, rows=frame, **options):
        return bl.GLM(formula, rows, **{"family": "poisson"} | options).fit()

    return fitted


@pytest.fixture(scope="module")
def dmft():
    families = {"p": "poisson", "nb": "negative_binomial"}
    return {
        prefix + key: bl.GLM("dmft ~ 1", data("dmft"), family=family, zero_inflation=zero).fit()
        for key, family in families.items()
        for prefix, zero in (("", None), ("zi", "~ 1"))
    }


def test_poisson_tests_agree_with_statsmodels(frame, fit):
    small, large = (
        smf.glm(x, frame, family=sm.families.Poisson()).fit(tol=1e-12)
        for x in ("y ~ x", "y ~ x + g")
    )
    extra = large.model.exog[:, 1:3]
    wanted = {
        "lr": 2 * (large.llf - small.llf),
        "score": np.ravel(small.score_test(exog_extra=extra)[0])[0],
        "wald": large.wald_test(np.eye(4)[1:3], scalar=True).statistic,
    }
    for name, value in wanted.items():
        test = bl.anova(fit("y ~ x"), fit("y ~ x + g"), name)
        assert (test.statistic, test.df) == (pytest.approx(value, rel=1e-6), 2)
        assert test.pvalue == pytest.approx(stats.chi2.sf(value, 2), rel=1e-5)
    assert "evidence of an effect of 'g'" in repr(test)


def test_normal_tests_follow_from_the_sums_of_squares(frame, fit):
    formulas = "normal ~ x", "normal ~ x + g"
    small, large = (smf.ols(x, frame).fit() for x in formulas)
    fits, ratio = [fit(x, family="gaussian") for x in formulas], small.ssr / large.ssr
    actual = [bl.anova(*fits, name).statistic for name in TESTS]
    assert actual == pytest.approx(150 * np.array([np.log(ratio), 1 - 1 / ratio, ratio - 1]))
    test = bl.anova(*fits, "f")
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(large.compare_f_test(small))
    assert test.df_resid == 146


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("smaller", "larger", "plainly"),
    [
        ("y ~ x", "y ~ poly(x, 3)", "y ~ x + I(x**2) + I(x**3)"),
        ("y ~ k", "y ~ 0 + g", "y ~ k + I(k**2)"),
        ("y ~ I(x + z)", "y ~ I(1e6 * x + 2e9) + z", "y ~ I(x + z) + z"),
        ("y ~ offset(0.2 * x)", "y ~ x", "y ~ x + offset(0.2 * x)"),
    ],
)
def test_nesting_goes_by_columns_and_not_by_names(fit, smaller, larger, plainly, test):
    actual, wanted = (bl.anova(fit(smaller), fit(x), test) for x in (larger, plainly))
    assert (actual.statistic, actual.df) == pytest.approx((wanted.statistic, wanted.df), rel=1e-6)


@pytest.mark.parametrize("test", TESTS)
def test_row_order_and_weights_do_not_matter(frame, fit, test):
    wanted = bl.anova(fit("y ~ k"), fit("y ~ g"), test).statistic
    shuffled = fit("y ~ k", frame.sample(frac=1, random_state=0))
    assert bl.anova(shuffled, fit("y ~ g"), test).statistic == pytest.approx(wanted)
    table = frame.value_counts(["y", "g", "k"]).rename("n").reset_index()
    weighted = (fit(x, table, weights="n") for x in ("y ~ k", "y ~ g"))
    assert bl.anova(*weighted, test).statistic == pytest.approx(wanted)


def test_a_boundary_null_gets_the_mixture(dmft):
    ratio = bl.anova(dmft["zip"], dmft["zinb"])
    assert ratio.statistic == pytest.approx(2 * (1761.196621 - 1756.803273), abs=1e-4)
    score, wald = (bl.anova(dmft["zip"], dmft["zinb"], name) for name in ("score", "wald"))
    assert score.statistic == pytest.approx(7.865610085)
    assert wald.statistic == pytest.approx(dmft["zinb"].bse["dispersion~Intercept"] ** -2)
    for test in (ratio, score, wald):
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)


def test_two_boundary_parameters_are_weighted_by_their_correlation(dmft):
    test = bl.anova(dmft["p"], dmft["zinb"], "score")
    assert test.statistic == pytest.approx(890.1675367)
    # The correlation of the two scores, from Deng's three statistics.
    a, b = 19.86059371, 29.10661905
    correlation = np.roots([890.1675367, -2 * a * b, a**2 + b**2 - 890.1675367]).min()
    both = np.arccos(correlation) / (2 * np.pi)
    assert test.mixture == pytest.approx({0: 0.5 - both, 1: 0.5, 2: both})
    assert bl.anova(dmft["p"], dmft["zinb"]).mixture == pytest.approx(test.mixture)


def test_an_estimate_on_the_boundary_is_no_evidence(frame, fit):
    rows = frame.assign(y=frame["y"].clip(1, 4))
    with pytest.warns(BoundaryWarning):
        larger, with_z = (fit(x, rows, family="negative_binomial") for x in ("y ~ x", "y ~ x + z"))
    for name in TESTS:
        assert tuple(bl.anova(fit("y ~ x", rows), larger, name)) == (0, 1)
        plain = bl.anova(fit("y ~ x", rows), fit("y ~ x + z", rows), name)
        assert tuple(bl.anova(larger, with_z, name)) == pytest.approx(tuple(plain))
        test = bl.anova(fit("y ~ x", rows), with_z, name)
        assert test.statistic == pytest.approx(plain.statistic)
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean())


def test_a_new_part_with_slopes():
    options = {"formula": "trips ~ ski", "data": data("recreation"), "family": "poisson"}
    smaller, larger = bl.GLM(**options).fit(), bl.GLM(**options, zero_inflation="~ ski").fit()
    with pytest.warns(InferenceWarning, match="approximate"):
        assert bl.anova(smaller, larger).df == 2
    # Each group has its own mean and share of zeros, so the statistic is a sum over the groups.
    groups = (
        bl.GLM("trips ~ 1", x, family="poisson") for _, x in data("recreation").groupby("ski")
    )
    wanted = sum(bl.gof.zero_inflation(x.fit()).chi2 for x in groups)
    assert bl.anova(smaller, larger, "score").statistic == pytest.approx(wanted)
    with pytest.raises(OptionError, match="test='score'"):
        bl.anova(smaller, larger, "wald")


def test_the_wald_test_uses_robust_errors(frame, fit):
    robust = bl.GLM("y ~ x + g", frame, family="poisson").fit(cov_type="robust")
    assert tuple(bl.anova(fit("y ~ x"), robust, "wald")) == pytest.approx(tuple(robust.test("g")))
    with pytest.warns(InferenceWarning, match="test='wald'"):
        bl.anova(fit("y ~ x"), robust)


def test_splines(frame, fit):
    rows = frame.assign(y=np.random.default_rng(1).poisson(np.exp(1 + np.sin(2 * frame["x"]))))
    line, curve, more = (fit(x, rows) for x in ("y ~ x", "y ~ s(x)", "y ~ s(x) + z"))
    ratio, score, wald = (bl.anova(line, curve, name) for name in TESTS)
    assert wald.df == pytest.approx(curve.edf - 2)
    assert wald.df < ratio.df < score.df == len(curve.params) - 2
    assert max(ratio.pvalue, score.pvalue, wald.pvalue) < 1e-8
    ratio, score, wald = (bl.anova(curve, more, name) for name in TESTS)
    assert ratio.df == score.df == wald.df == 1
    assert wald.statistic == pytest.approx(more.tvalues["z"] ** 2)
    assert score.statistic == pytest.approx(wald.statistic, rel=0.05)


def test_the_bootstrap_agrees_with_chi_square(fit):
    test = bl.anova(fit("y ~ x"), fit("y ~ x + z"), replicates=199, random_seed=0)
    assert test.pvalue == pytest.approx(test.pvalue_asymptotic, abs=0.1)


@pytest.mark.parametrize(
    ("smaller", "larger", "message"),
    [
        ({"formula": "y ~ x + z"}, {"formula": "y ~ x + g"}, r"not nested.*it has 'z', which"),
        ({"formula": "y ~ x + z"}, {}, "Swap them"),
        ({"formula": "y ~ I(2 * x)"}, {}, "same model"),
        ({"formula": "y ~ offset(z)"}, {}, "offsets"),
        ({"formula": "y ~ 1", "link": "identity"}, {}, "links differ"),
        ({"family": "binomial", "trials": 20}, {"formula": "y ~ x + z"}, "no special case"),
        ({"formula": "y ~ 1", "priors": "default"}, {}, "posterior mode"),
        ({"formula": "y ~ 1", "weights": "k + 1"}, {}, "weights"),
    ],
)
def test_refusals(fit, smaller, larger, message):
    with pytest.raises((OptionError, DataError), match=message):
        bl.anova(*(fit(**{"formula": "y ~ x"} | x) for x in (smaller, larger)))


def test_other_rows_and_other_objects_are_refused(frame, fit):
    gappy = frame.assign(z=frame["z"].where(frame.index > 0))
    with pytest.raises(DataError, match="different rows"):
        bl.anova(fit("y ~ x", gappy), fit("y ~ x + z", gappy), "wald")
    with pytest.raises(OptionError, match="family='gaussian'"):
        bl.anova(fit("y ~ x"), fit("y ~ x + z"), "f")
    with pytest.raises(OptionError, match=r"fit\(\) first"):
        bl.anova(fit("y ~ x").model, fit("y ~ x + z"))


def test_a_borderline_wald_test_on_a_boundary_warns(fit):
    rows = pd.DataFrame({"y": np.repeat(np.arange(8), [18, 26, 23, 16, 9, 5, 2, 1])})
    fits = (fit("y ~ 1", rows, family=x) for x in ("poisson", "negative_binomial"))
    with pytest.warns(InferenceWarning, match="too seldom"):
        bl.anova(*fits, "wald")


def test_tests_of_a_zero_part_say_when_zeros_are_too_rare_for_them():
    # A mean of 12 makes a zero all but impossible in one arm. The other has a few too many.
    counts = np.r_[np.tile([9, 11, 12, 13, 15], 2), np.repeat([0, 1, 2, 3, 4], [15, 14, 14, 10, 7])]
    frame = pd.DataFrame({"y": counts, "arm": np.repeat(["a", "b"], [10, 60])})

    def fits(rows, formula):
        models = [bl.GLM(formula, rows, family="poisson", zero_inflation=x) for x in (None, "~ 1")]
        return [model.fit() for model in models]

    rare = fits(frame, "y ~ arm")
    for test, words in (("lr", "too seldom"), ("wald", "too seldom"), ("score", "far from normal")):
        with pytest.warns(InferenceWarning, match=words):
            assert bl.anova(*rare, test).pvalue > 0.05
    assert sum("too seldom" in note for note in rare[0].check().notes) == 1
    assert "too seldom" not in repr(bl.anova(*rare, replicates=19, random_seed=1))
    assert "too seldom" not in repr(bl.anova(*fits(frame[10:], "y ~ 1")))
