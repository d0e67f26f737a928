"""Ordinal and multinomial responses: their labels, identities, tests and boundaries."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayeslong as bl
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    FormulaError,
    InferenceWarning,
    OptionError,
)
from tests.support import data

WORDS = ["none", "mild", "moderate", "severe"]
LINKS = ["logit", "probit", "cloglog"]
both_families = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(4)
    x, arm = rng.normal(size=400), rng.choice(list("abc"), 400)
    code = np.digitize(x + (arm == "b") + rng.logistic(size=400), [-1.0, 0.3, 1.5])
    words = pd.Categorical.from_codes(code, WORDS, ordered=True)
    return pd.DataFrame({"x": x, "arm": arm, "code": code, "pain": words, "n": 1 + code % 3})


def ordinal(formula, frame, **options):
    return bl.GLM(formula, frame, family="ordinal", **options).fit()


def test_labels_keep_their_declared_order_in_every_result(frame):
    fit = ordinal("pain ~ x", frame)
    assert list(fit.params.index[1:]) == [
        f"threshold~{x}" for x in ("none|mild", "mild|moderate", "moderate|severe")
    ]
    np.testing.assert_allclose(fit.params, ordinal("code ~ x", frame).params)
    predicted = fit.predict({"x": [0.0, np.nan]})
    assert list(predicted) == WORDS
    assert predicted.iloc[1].isna().all()
    np.testing.assert_allclose(predicted.iloc[0].cumsum()[:3], special.expit(fit.params[1:]))
    assert fit.simulate(random_seed=1)[0].dtype == frame["pain"].dtype
    assert fit.frequencies()["observed"].to_dict() == frame["pain"].value_counts().to_dict()
    again = fit.model.simulated_frame(fit.estimate, np.random.default_rng(0))
    assert list(ordinal("pain ~ x", again).params.index) == list(fit.params.index)


@pytest.mark.parametrize("dtype", [str, "category"])
def test_text_with_no_declared_order_is_refused_with_the_remedy(frame, dtype):
    with pytest.raises(DataError, match=r"Categorical\(data\['pain'\].*ordered=True"):
        ordinal("pain ~ x", frame.astype({"pain": str}).astype({"pain": dtype}))


@pytest.mark.parametrize("link", LINKS)
def test_two_ordered_categories_are_a_binary_regression(frame, link):
    fit = ordinal("I(code > 1) ~ x", frame, link=link)
    binary = bl.GLM("I(code <= 1) ~ x", frame, family="binomial", link=link).fit()
    assert fit.llf == pytest.approx(binary.llf)
    np.testing.assert_allclose(fit.params, binary.params[::-1] * [-1, 1], rtol=1e-5)


def test_a_factor_that_moves_every_threshold_is_a_multinomial_model(frame):
    nominal = ordinal("pain ~ arm", frame, nominal="~ arm")
    multinomial = bl.GLM("pain ~ arm", frame, family="multinomial").fit()
    shares = pd.crosstab(frame["arm"], frame["pain"], normalize="index").loc[frame["arm"]]
    for fit in (nominal, multinomial):
        np.testing.assert_allclose(fit.predict(), shares, rtol=1e-6)
    assert any("thresholds span" in note for note in nominal.notes)
    assert list(multinomial.predict(kind="link")) == WORDS[1:]
    assert "severe against none" in str(multinomial.summary())


def test_a_far_origin_and_a_missing_intercept_change_only_the_thresholds(frame):
    fit = ordinal("pain ~ x + arm", frame)
    moved = ordinal("pain ~ x + arm", frame.assign(x=frame["x"] + 1e5))
    np.testing.assert_allclose(moved.params[:3], fit.params[:3], rtol=1e-6)
    np.testing.assert_allclose(moved.bse[:3], fit.bse[:3], rtol=1e-6)
    assert ordinal("pain ~ 0 + arm + x", frame).llf == pytest.approx(fit.llf)
    under_priors = [
        ordinal("pain ~ x", frame.assign(x=frame["x"] + k), priors="default") for k in (0, 1e5)
    ]
    assert under_priors[0].params["x"] == pytest.approx(under_priors[1].params["x"], rel=1e-6)


@both_families
def test_weights_are_repeated_rows(frame, family):
    weighted = bl.GLM("pain ~ x + arm", frame, family=family, weights="n").fit()
    repeated = bl.GLM("pain ~ x + arm", frame.loc[frame.index.repeat(frame["n"])], family=family)
    fit = repeated.fit()
    for name in ("params", "bse", "bic", "deviance", "pearson_chi2"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(fit, name), rtol=1e-5)
    assert weighted.check()["link"].statistic == pytest.approx(fit.check()["link"].statistic, 0.05)


def test_each_logit_has_a_curve_of_its_own():
    rng = np.random.default_rng(1)
    x = rng.uniform(-3, 3, 2000)
    logits = np.column_stack([0 * x, 2 * np.sin(x), 0.5 * x])
    frame = pd.DataFrame({"x": x, "y": (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)})
    fit, grid = bl.GLM("y ~ s(x)", frame, family="multinomial").fit(), np.array([-2, -1, 1, 2])
    for label, true in {"1~s(x)": 2 * np.sin(grid), "2~s(x)": 0.5 * grid}.items():
        curve = fit.spline(label, grid)
        assert (abs(curve["estimate"] - true) < 4 * curve["se"]).all()


def test_the_test_of_proportional_odds_is_raos(frame):
    """The score and the Fisher information, from differences of the multinomial probabilities."""
    fit, x = ordinal("code ~ x", frame), frame["x"].to_numpy()

    def probabilities(theta):
        below = special.expit(theta[:3] - np.outer(x, theta[3:]))
        return np.diff(below, prepend=0.0, append=1.0)

    null = np.r_[fit.params[1:], [fit.params["x"]] * 3]
    steps = 1e-6 * np.eye(6)
    slopes = np.stack([(probabilities(null + h) - probabilities(null - h)) / 2e-6 for h in steps])
    scores = slopes / probabilities(null)
    score = scores[:, np.arange(len(x)), frame["code"]].sum(axis=1)
    information = np.einsum("aik,bik->ab", scores, slopes)
    test = fit.check()["proportional odds"]
    assert test.df == 2
    assert test.statistic == pytest.approx(score @ np.linalg.solve(information, score), rel=1e-5)


def test_the_check_names_the_term_whose_odds_are_not_proportional(frame):
    latent = frame["x"] + np.random.default_rng(2).logistic(size=400) * (frame["arm"] == "b") * 4
    noisy = latent + np.random.default_rng(3).logistic(size=400)
    checks = ordinal("y ~ x + arm", frame.assign(y=np.digitize(noisy, [-1, 0.3, 1.5]))).check()
    assert checks["proportional odds of arm"].pvalue < 1e-3
    assert "'arm'" in checks.notes[0]
    assert "nominal=" in checks.notes[0]


def test_models_that_are_not_nested_are_refused(frame):
    with pytest.raises(OptionError, match="'arm'"):
        bl.anova(ordinal("pain ~ arm", frame), ordinal("pain ~ 1", frame, nominal="~ x"))
    with pytest.raises(OptionError, match="no special case"):
        bl.anova(ordinal("pain ~ x", frame), bl.GLM("pain ~ x", frame, family="multinomial").fit())


@both_families
def test_an_empty_category_is_a_boundary(frame, family):
    rest = frame[frame["pain"] != "mild"]
    with pytest.warns(BoundaryWarning, match="No row of 'pain' is in 'mild'"):
        fit = bl.GLM("pain ~ x", rest, family=family).fit()
    assert all("mild" in name for name in fit.boundary)
    assert fit.boundary
    assert fit.llf == pytest.approx(bl.GLM("code ~ x", rest, family=family).fit().llf)


@pytest.mark.parametrize(
    "options", [*({"family": "ordinal", "link": x} for x in LINKS), {"family": "multinomial"}]
)
def test_separation_is_not_converged(frame, options):
    in_one_end = frame.assign(code=frame["code"].where(frame["arm"] != "b", 3))
    in_order = frame.assign(code=np.digitize(frame["x"], [-1, 0, 1]))
    for rows in (in_one_end, in_order):
        with pytest.warns(ConvergenceWarning, match="no finite estimate"):
            assert not bl.GLM("code ~ x + arm", rows, **options).fit().converged
    assert bl.GLM("code ~ x + arm", in_one_end, priors="default", **options).fit().converged


def test_thresholds_that_cross_are_reported(frame):
    latent = 3 * frame["x"] + np.random.default_rng(1).logistic(size=400) * np.exp(frame["x"])
    with pytest.warns(InferenceWarning, match="thresholds cross"):
        fit = ordinal("y ~ 1", frame.assign(y=np.digitize(latent, [-1, -0.8, 1.5])), nominal="~ x")
    assert fit.predict().min(axis=None) == 0
    np.testing.assert_allclose(fit.predict().sum(axis=1), 1)


def test_what_does_not_apply_to_categories_is_refused(frame):
    with pytest.raises(OptionError, match="probabilities of the categories"):
        ordinal("pain ~ x", frame).predict(interval="prediction")
    with pytest.raises(OptionError, match="nominal= does not apply to family='poisson'"):
        bl.GLM("code ~ x", frame, family="poisson", nominal="~ x")
    with pytest.raises(FormulaError, match="intercept of nominal"):
        ordinal("pain ~ x", frame, nominal="~ 0 + arm")
    with pytest.raises(DataError, match="too many to be categories"):
        ordinal("x ~ arm", frame)
    with pytest.raises(DataError, match="in every row"):
        ordinal("pain ~ x", frame[frame["code"] == 1])
    with pytest.raises(OptionError, match="does not take family='multinomial'"):
        bl.GLMM("rating ~ (1 | judge)", data("wine"), family="multinomial")
