"""anova and selection on every model but the GLM."""

import numpy as np
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import InferenceWarning, OptionError
from tests.support import data

select = bl.select


@pytest.fixture(scope="module")
def sleep():
    return lambda terms, **options: bl.GLMM(f"Reaction ~ {terms}", data("sleepstudy")).fit(
        **options
    )


def test_random_effects_agree_with_lme4_and_get_the_mixture(sleep):
    # The statistics are lme4 1.1-31's anova().
    level, apart, slope = (sleep(f"Days + ({x} Subject)") for x in ("1 |", "Days ||", "Days |"))
    test = bl.anova(level, slope)
    assert (test.statistic, test.df) == (pytest.approx(42.139, abs=1e-3), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, [1, 2]).mean(), abs=0)
    assert tuple(bl.anova(apart, slope)) == pytest.approx((0.0639, 0.8004), abs=1e-4)
    plain = bl.GLM("Reaction ~ Days", data("sleepstudy")).fit()
    assert bl.anova(plain, level).mixture == pytest.approx({0: 0.5, 1: 0.5})
    with pytest.raises(OptionError, match=r"random effects.*test='lr'"):
        bl.anova(level, slope, "wald")
    with pytest.raises(OptionError, match=r"lacks its random effects \(Days \| Subject\)"):
        bl.anova(sleep("1 + (0 + Days | Subject)"), level)


def test_a_balanced_slope_is_a_one_sample_problem(sleep):
    """With a random slope, the three tests of the mean slope are those of 18 normal values."""
    fits = sleep("1 + (Days | Subject)"), sleep("Days + (Days | Subject)")
    slopes = (
        data("sleepstudy").groupby("Subject").apply(lambda x: np.polyfit(x.Days, x.Reaction, 1)[0])
    )
    ratio = np.mean(slopes**2) / np.var(slopes)
    actual = [bl.anova(*fits, test).statistic for test in ("lr", "score", "wald")]
    assert actual == pytest.approx(
        18 * np.array([np.log(ratio), 1 - 1 / ratio, ratio - 1]), rel=1e-4
    )


def test_reml_tests_random_effects_only(sleep):
    formulas = "Days + (1 | Subject)", "1 + (Days | Subject)", "Days + (Days | Subject)"
    level, flat, slope = (sleep(x, method="reml") for x in formulas)
    assert bl.anova(level, slope).statistic == pytest.approx(1786.465 - 1743.628, abs=2e-3)
    assert bl.anova(flat, slope, "wald").statistic == pytest.approx(6.7715**2, abs=0.01)
    for test in ("lr", "score"):
        with pytest.raises(OptionError, match="method='ml'"):
            bl.anova(flat, slope, test)


def test_group_terms_stay_in_during_selection():
    model = bl.GLMM("y ~ lbase + lage + V4 + (1 | subject)", data("epilepsy"), family="poisson")
    score, ratio = select.forward(model), select.forward(model, "lr")
    assert score.fit.model.formula == ratio.fit.model.formula == "y ~ lbase + V4 + (1 | subject)"
    assert score.refused["statistic"][0] == pytest.approx(ratio.refused["statistic"][0], rel=0.05)
    quasi = {"fit_options": {"method": "pql"}}
    assert select.backward(model, "wald", **quasi).fit.method == "pql"
    with pytest.raises(OptionError, match="no likelihood"):
        select.backward(model, "lr", **quasi)


@pytest.fixture(scope="module")
def joint():
    def model(formula, rows=None, **options):
        rows = data("sleepstudy") if rows is None else rows
        return bl.JointModel(formula, rows, subject="Subject", time="Days", **options)

    return model


def test_joint_models(joint):
    shuffled = data("sleepstudy").sample(frac=1, random_state=0)
    smaller = joint("Reaction ~ Days", shuffled, variance="~ Days").fit()
    larger = joint("Reaction ~ poly(Days, 2)", variance="~ Days + I(Days**2)").fit()
    ratio, score, wald = (bl.anova(smaller, larger, x) for x in ("lr", "score", "wald"))
    assert (ratio.statistic, ratio.df) == (pytest.approx(2 * (larger.llf - smaller.llf)), 2)
    tested = larger.test(["poly(Days, 2)[2]", "variance~I(Days ** 2)"])
    assert wald.statistic == pytest.approx(tested.statistic)
    assert score.statistic == pytest.approx(ratio.statistic, rel=0.2)
    with pytest.raises(OptionError, match="structures differ"):
        bl.anova(joint("Reaction ~ 1", structure="mcd").fit(), larger)
    assert select.backward(larger.model, part="variance").terms == ["Days"]


def test_degrees_keep_other_terms_and_their_margins(joint):
    rows = data("sleepstudy").assign(odd=lambda x: np.where(x["Subject"] % 2, "yes", "no"))
    model = joint("Reaction ~ Days * odd + I(Days**2)", rows, variance="~ odd")
    actual = select.degrees(model, "aic", mean=3, variance=[1], correlation=[2])
    table = actual.steps.set_index("mean")
    assert sorted(table.index) == [1, 2, 3]
    wanted = joint(
        "Reaction ~ Days * odd + I(Days**2) + I(Days**3)",
        rows,
        variance="~ odd + Days",
        correlation="~ lag + I(lag**2)",
    )
    assert table["aic"][3] == pytest.approx(wanted.fit().aic)
    assert actual.fit.aic == table["aic"].min()
    with pytest.raises(OptionError, match="10 distinct values"):
        select.degrees(model, mean=[10])
    with pytest.raises(OptionError, match="JointModel"):
        select.degrees(bl.GLM("Reaction ~ Days", rows))


def test_transition_models():
    def model(formula="y ~ trt", logit="ordinal", **options):
        return bl.ALR(
            formula, data("koch"), subject="subject", time="visit", logit=logit, **options
        )

    one, two, nominal = model().fit(), model(lags=2).fit(), model(logit="nominal").fit()
    ratio, score, wald = (bl.anova(one, two, x) for x in ("lr", "score", "wald"))
    assert ratio.statistic == pytest.approx(2 * (two.llf - one.llf))
    assert ratio.df == score.df == wald.df == len(two.params) - len(one.params)
    assert [score.statistic, wald.statistic] == pytest.approx([ratio.statistic] * 2, rel=0.25)
    with pytest.warns(InferenceWarning, match="only a guide"):
        assert bl.anova(one, nominal).statistic == pytest.approx(2 * (nominal.llf - one.llf))
    step = select.backward(two.model, "wald").steps.iloc[0]
    assert (step["term"], step["df"]) == ("trt", 2)
    assert step["statistic"] == pytest.approx(two.test(["trt", "visit2~trt"]).statistic)


@pytest.mark.parametrize(("kind", "test"), [("GEE", "wald"), ("EmpiricalLikelihood", "lr")])
def test_marginal_models_use_their_own_tests(kind, test):
    options = {
        "data": data("epilepsy"),
        "family": "poisson",
        "subject": "subject",
        "time": "period",
    }
    smaller, larger = (getattr(bl, kind)(x, **options) for x in ("y ~ lbase", "y ~ lbase + trt"))
    wanted = larger.fit().test("trt")
    assert tuple(bl.anova(smaller.fit(), larger.fit(), test)) == pytest.approx(tuple(wanted))
    assert select.backward(larger).terms == select.subsets(larger, "qic").terms == ["lbase"]
    with pytest.raises(OptionError, match=r"no likelihood.*'wald'"):
        select.forward(larger, "score")
    if kind == "GEE":
        with pytest.raises(OptionError, match="qic"):
            select.subsets(larger)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize(("kind", "test"), [("GEE", "wald"), ("EmpiricalLikelihood", "lr")])
def test_marginal_models_of_a_continuous_response(kind, test, family):
    frame = bl.simulate.continuous_panel(beta=(0.8, 0.0), random_seed=2)
    if family == "gamma":
        frame["y"] = np.exp(frame["y"] / 3)
    options = {"subject": "subject", "family": family, "link": "log" if family == "gamma" else None}
    smaller, larger = (getattr(bl, kind)(x, frame, **options) for x in ("y ~ x1", "y ~ x1 + x2"))
    wanted = larger.fit().test("x2")
    assert tuple(bl.anova(smaller.fit(), larger.fit(), test)) == pytest.approx(tuple(wanted))
    assert select.forward(larger).terms == select.backward(larger).terms == ["x1"]


def test_log_concave_models():
    smaller, larger = (bl.LogConcaveGLM(x, data("cars")) for x in ("dist ~ 1", "dist ~ speed"))
    wanted = larger.fit().lr_test("speed").statistic
    assert bl.anova(smaller.fit(), larger.fit()).statistic == pytest.approx(wanted)
    assert select.forward(larger).steps["statistic"][0] == pytest.approx(wanted)
    with pytest.raises(OptionError, match="no special case"):
        bl.anova(bl.GLM("dist ~ 1", data("cars")).fit(), larger.fit())


def test_single_index_models():
    rows = bl.simulate.sine_bump(random_seed=1).iloc[::4].copy()
    rows["w"] = np.cos(np.arange(len(rows)))
    smaller, larger = (
        bl.SingleIndexModel(f"y ~ index(x1, x2, x3){x}", rows, family="poisson")
        for x in ("", " + w")
    )
    fits = smaller.fit(method="ml"), larger.fit(method="ml")
    ratio, wald = bl.anova(*fits), bl.anova(*fits, "wald")
    assert wald.statistic == pytest.approx(fits[1].tvalues["w"] ** 2)
    assert (ratio.statistic, ratio.df) == (pytest.approx(wald.statistic, abs=0.15), 1)
    assert select.backward(larger).fit.model.formula == "y ~ index(x1, x2, x3)"
    with pytest.warns(InferenceWarning, match="rough guide"):
        test = bl.anova(bl.GLM("y ~ x1 + x2 + x3", rows, family="poisson").fit(), fits[0])
    assert test.pvalue < 1e-10
