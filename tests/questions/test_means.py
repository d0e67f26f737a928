"""Means and slopes: their invariances, every model, odd columns and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayeslong as bl
from bayeslong.errors import (
    BayeslongError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    InferenceWarning,
    LimitError,
    OptionError,
)
from bayeslong.results.questions import averaging
from tests.input.examples import EXAMPLES, fitted, panel
from tests.support import data

NUMBERS = ["estimate", "se", "lower", "upper"]
#: A transition model is not a function of one row's covariates, and has tests of its own.
REGRESSIONS = [name for name in EXAMPLES if name != "ALR"]


@pytest.fixture(scope="module")
def fit():
    return bl.GLM("count ~ arm * C(t) + log(years) + x", panel(), family="poisson").fit()


def predicted(fit, new, **options):
    mixed = isinstance(fit.model, bl.GLMM | bl.SingleIndexModel)
    return fit.predict(new, **options, **({"effects": "zero"} if mixed else {}))


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_mean_at_one_row_is_its_prediction(name):
    fit, rows = fitted(name), panel()
    new = pd.DataFrame({"arm": ["p", "q"], "x": 0.5, "z": rows["z"].mean(), "w": rows["w"].mean()})
    expected = predicted(fit, new, interval="confidence")
    means = fit.means("arm", at={"x": 0.5}).frame
    assert_allclose(means[["estimate", "se"]], expected[["mean", "se"]], rtol=1e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_g_computation_averages_the_predictions(name):
    fit, rows = fitted(name), panel()
    expected = [predicted(fit, rows.assign(arm=arm)).mean() for arm in "pq"]
    assert_allclose(fit.means("arm", weights="observed").frame["estimate"], expected, rtol=1e-7)
    up, down = (predicted(fit, rows.assign(x=rows["x"] + h)).mean() for h in (1e-3, -1e-3))
    slope = fit.slopes("x", weights="observed").frame["estimate"]
    assert_allclose(slope, (up - down) / 2e-3, rtol=1e-5)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("rows", [True, False])
def test_a_loaded_fit_gives_the_same_answers(name, rows, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit", data=rows)
    loaded = bl.load(tmp_path / "fit")
    assert_frame_equal(loaded.means("arm").contrast().frame, fit.means("arm").contrast().frame)
    assert_frame_equal(loaded.slopes("x", "arm").frame, fit.slopes("x", "arm").frame)
    assert_frame_equal(loaded.anova(), fit.anova())
    if not rows:
        with pytest.raises(DataError, match="needs the fitted rows"):
            loaded.means("arm", weights="observed")


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_term_of_one_column_has_its_coefficients_test(name):
    fit = fitted(name)
    for kind in (2, 3):
        table = fit.anova(kind)
        assert_allclose(
            table.loc[["x", "arm"], "pvalue"], fit.pvalues[["x", "arm[T.q]"]], rtol=1e-6
        )
    assert not any("~" in term or "(" in term for term in table.index)


def test_the_error_of_a_log_concave_effect_includes_that_of_the_density():
    fit = fitted("LogConcaveGLM")
    slope = fit.slopes("x", weights="observed").frame
    change = fit.means("arm", weights="observed").contrast().frame
    actual = pd.concat([slope, change])[NUMBERS]
    assert_allclose(actual, fit.effects().loc[["x", "arm[T.q]"]], rtol=1e-4)


@pytest.mark.parametrize("logit", ["ordinal", "nominal"])
def test_a_transition_models_means_are_its_transition_probabilities(logit):
    model = bl.ALR("y ~ trt", data("koch"), subject="subject", time="visit", logit=logit)
    fit = model.fit()
    for options, at in (({"at": {"trt": 1}}, {"trt": 1}), ({"weights": "observed"}, None)):
        matrix = fit.transition_probabilities(at, interval="confidence")
        means = fit.means("lag1", **options).frame
        assert_allclose(means["estimate"], matrix["mean"].to_numpy().ravel(), rtol=1e-8)
        assert_allclose(means["se"], matrix["se"].to_numpy().ravel(), rtol=1e-6)
    assert fit.anova(3)["df"].to_dict() == {"lag1": 2 * (k := 1 + (logit == "nominal")), "trt": k}


def test_a_whole_history_has_no_means():
    fit = EXAMPLES["ALR"].fit(panel(), history="sum")
    with pytest.raises(OptionError, match=r"Use forecast\(by="):
        fit.means("arm")


@pytest.mark.parametrize("weights", ["equal", "proportional", "observed"])
def test_frequency_weights_are_repeated_rows(weights):
    rows = panel().assign(n=lambda x: 1 + (x["x"] > 0) + 2 * (x["t"] == 1))
    formula = "count ~ arm * x + C(t)"
    weighted = bl.GLM(formula, rows, family="poisson", weights="n").fit()
    repeated = bl.GLM(formula, rows.loc[rows.index.repeat(rows["n"])], family="poisson").fit()
    assert_frame_equal(*(x.means("arm", weights=weights).frame for x in (weighted, repeated)))


@pytest.mark.parametrize("weights", ["equal", "observed"])
@pytest.mark.parametrize(("origin", "unit"), [(2000.0, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_a_slope_follows_its_columns_units(weights, origin, unit):
    def slopes(rows):
        fit = bl.GLM("count ~ arm * x + I(x**2)", rows, family="poisson").fit()
        return fit.slopes("x", by="arm", weights=weights).frame[NUMBERS]

    rows = panel()
    assert_allclose(
        unit * slopes(rows.assign(x=origin + unit * rows["x"])), slopes(rows), rtol=2e-4
    )


def test_a_slope_keeps_within_the_domain_of_its_transformation():
    rows = panel().assign(dose=lambda x: np.exp(8 * x["z"]))
    fit = bl.GLM("y ~ log(dose) + bs(x, df=4)", rows).fit()
    expected = fit.params["log(dose)"] * (1 / rows["dose"]).mean()
    assert_allclose(fit.slopes("dose", weights="observed").frame["estimate"], expected, rtol=1e-4)
    assert np.isfinite(fit.slopes("x", weights="observed").frame[NUMBERS]).all(axis=None)


def test_a_step_has_no_slope():
    with pytest.raises(EstimationError, match="jumps as 't' passes"):
        bl.GLM("y ~ I(t > 1) + t", panel()).fit().slopes("t", weights="observed")


def test_blocks_of_the_grid_do_not_matter(fit, monkeypatch):
    whole = fit.means("arm", by="t", weights="observed").frame
    monkeypatch.setattr(averaging, "_BLOCK_CELLS", 1500)
    assert_frame_equal(fit.means("arm", by="t", weights="observed").frame, whole)


def test_labels_are_the_datas_own():
    rows = panel().assign(
        day=lambda x: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * x["t"], "D"),
        high=lambda x: x["z"] > 0,
        se=lambda x: np.where(x["w"] > 0, "up", "down"),
    )
    fit = bl.GLM("y ~ day + high + se + event + factor(arm, levels=c('q', 'p'))", rows).fit()
    days = pd.to_datetime(["2024-01-22", "2024-01-08"])
    means = fit.means("day", at={"day": days})
    assert means.frame["day"].tolist() == sorted(days)
    assert means.contrast().frame["contrast"].tolist() == ["2024-01-22 - 2024-01-08"]
    assert_allclose(means.contrast().frame["estimate"], 14 * fit.params["day"])
    assert_allclose(fit.slopes("day").frame["estimate"], fit.params["day"])
    assert fit.means("high").frame["high"].tolist() == [False, True]
    assert fit.means("event").frame["event"].tolist() == [0, 1]
    assert fit.means("arm").frame["arm"].tolist() == ["q", "p"]
    assert list(fit.means("se").frame.columns[:3]) == ["se_", "estimate", "se"]


def test_labelled_visits_keep_their_order_as_a_time():
    weeks = ["week 2", "week 4", "week 12", "week 24"]
    rows = panel().assign(week=lambda x: pd.Categorical.from_codes(x["t"], weeks, ordered=True))
    fit = bl.GEE("y ~ arm * week", rows, subject="id", time="week").fit()
    means = fit.means("arm", by="week", at={"week": ["week 24", "week 4"]}).frame
    expected = rows.groupby(["week", "arm"], observed=True)["y"].mean()[["week 4", "week 24"]]
    assert list(zip(means["week"], means["arm"], strict=True)) == list(expected.index)
    assert_allclose(means["estimate"], expected)


def test_excess_zeros_give_ratios_of_the_whole_mean():
    options = {"family": "poisson", "zero_inflation": "~ ski"}
    fit = bl.GLM("trips ~ ski", trips := data("recreation"), **options).fit()
    raw = trips.groupby("ski")["trips"].mean().to_numpy()  # the model is saturated
    assert_allclose(fit.means("ski").contrast().frame["estimate"], raw[1] / raw[0], rtol=1e-6)
    assert_allclose(fit.anova(part="zero")["pvalue"], fit.pvalues.iloc[-1])


def test_other_links_give_differences_of_responses():
    rows = panel()
    fit = bl.GLM("event ~ arm", rows, family="binomial", link="probit").fit()
    share, difference = rows.groupby("arm")["event"].mean(), fit.means("arm").contrast().frame
    expected = [share["q"] - share["p"], np.sqrt((share * (1 - share) / 80).sum())]
    assert_allclose(difference.loc[0, ["estimate", "se"]].astype(float), expected, rtol=1e-6)


def test_printing_says_what_was_done(fit):
    means = fit.means("arm", at={"x": 1}, weights="proportional")
    for text in (repr(means), means._repr_html_()):
        assert "t, by their frequencies" in text
        assert f"years = {panel()['years'].mean():.6g}, x = 1" in text
    text = repr(fit.means("t", by="arm").contrast(adjust="tukey", alpha=0.1))
    assert text.startswith("Ratios of marginal means of count")
    assert "Tukey's method, for 6 tests within each arm" in text
    assert "90% simultaneous confidence intervals" in text
    assert "no back-transformation" in repr(bl.GLM("log(years) ~ arm", panel()).fit().means("arm"))
    assert "give at={'x': [...]}" in repr(fit.means("x"))
    assert "a typical group" in repr(fitted("GLMM").means())
    assert repr(pickle.loads(pickle.dumps(means))) == repr(means)


def test_every_answer_from_a_failed_fit_says_so():
    rows = panel().assign(event=lambda x: (x["x"] > 0).astype(int))
    with pytest.warns(ConvergenceWarning):
        fit = bl.GLM("event ~ x + arm", rows, family="binomial").fit()
    with pytest.warns(ConvergenceWarning):
        means = fit.means("arm")
    for ask in (means.contrast, means.test, lambda: fit.slopes("x"), lambda: fit.contrast("x = 0")):
        with pytest.warns(ConvergenceWarning) as caught:
            assert "NOT CONVERGED" in repr(ask())
        assert caught[0].filename == __file__
    assert means.plot().get_title() == "NOT CONVERGED"
    with pytest.warns((ConvergenceWarning, InferenceWarning)) as caught:
        fit.anova()
    assert ConvergenceWarning in {x.category for x in caught}


def test_a_covariate_that_repeats_a_factor_is_not_estimable_apart_from_it():
    with pytest.warns(DataWarning, match="aliased"):
        fit = bl.GLM(
            "y ~ arm + dose + x", panel().assign(dose=lambda x: 5.0 * (x["arm"] == "q"))
        ).fit()
    for ask in (lambda: fit.means("arm"), lambda: fit.slopes("dose")):
        with pytest.warns(InferenceWarning, match="not estimable"):
            assert ask().frame[NUMBERS].isna().all(axis=None)
    assert_allclose(fit.slopes("x").frame["estimate"], fit.params["x"])
    assert_allclose(fit.means().frame["estimate"], panel()["y"].mean())


def test_a_huge_grid_is_refused_but_its_occupied_cells_are_not():
    rng = np.random.default_rng(1)
    rows = (
        pd.DataFrame(rng.integers(6, size=(400, 30))).add_prefix("f").assign(y=rng.normal(size=400))
    )
    fit = bl.GLM("y ~ " + " + ".join(f"C(f{k})" for k in range(30)), rows).fit()
    with pytest.raises(LimitError, match="weights='proportional'"):
        fit.means("f0")
    with pytest.raises(LimitError, match="fewer values"):
        fit.means(at={"f0": np.broadcast_to(1, 10**9)})
    assert_allclose(fit.means(weights="proportional").frame["estimate"], rows["y"].mean())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.means("Arm"), "Did you mean 'arm'"),
        (lambda x: x.means("C(t)"), r"without C\(\)"),
        (lambda x: x.means("arm", by="arm"), "named twice"),
        (lambda x: x.means(3), "must be the name of a column"),
        (lambda x: x.means("arm", at={"t": 7}), "level 7.*Use one of 0, 1, 2, 3"),
        (lambda x: x.means("t", at={"arm": "r"}), "level 'r'.*Use one of 'p', 'q'"),
        (lambda x: x.means("arm", at={"z": 1}), "at names 'z'"),
        (lambda x: x.means("arm", at={"x": []}), "Give one or more"),
        (lambda x: x.means("arm", at={"x": [1, np.nan]}), "none missing"),
        (lambda x: x.means("arm", at={"x": np.inf}), "infinite"),
        (lambda x: x.means("arm", at={"x": "high"}), "'x'.*'high'"),
        (lambda x: x.means("arm", at={"years": -1}), "years is -1"),
        (lambda x: x.means("arm", at=[1]), "must give values by column"),
        (lambda x: x.means("arm", weights="cells"), "Choose one of 'equal'"),
        (lambda x: x.means("arm", scale="log"), "Choose one of 'response', 'link'"),
        (lambda x: x.means("arm", alpha=95), "between 0 and 1"),
        (lambda x: x.slopes("t"), r"means\('t'\).contrast\(\)"),
        (lambda x: x.slopes("age"), "variable names 'age'"),
        (lambda x: x.anova(1), r"bl.anova\(smaller, larger\)"),
        (lambda x: x.anova(x), r"bl.anova\(smaller, larger\)"),
        (lambda x: x.anova(part="zero"), "Choose one of 'mean'"),
        (lambda x: x.means("arm").draws, r"model.sample\(\)"),
    ],
)
def test_bad_input(fit, ask, message):
    with pytest.raises(BayeslongError, match=message):
        ask(fit)


def test_a_slope_of_zero_is_no_jump():
    fit = bl.GLM("y ~ I(x**3)", panel()).fit()
    assert_allclose(fit.slopes("x", at={"x": 0}).frame["estimate"], 0, atol=1e-8)
