import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, InferenceWarning, LimitError, OptionError
from tests.support import data

select = bl.select


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(4)
    a, b, noise = rng.normal(size=(3, 300))
    g = rng.choice(list("pqr"), 300)
    eta = 0.3 * a + 0.25 * b + 0.5 * a * b + 0.5 * (g == "q")
    columns = {"a": a, "b": b, "noise": noise, "g": g, "t": rng.uniform(1, 2, 300)}
    columns["y"] = rng.poisson(columns["t"] * np.exp(eta))
    return pd.DataFrame(columns | {"normal": eta + rng.normal(0, 0.5, 300)})


@pytest.fixture(scope="module")
def model(frame):
    return bl.GLM("y ~ noise + a * b + g + offset(log(t))", frame, family="poisson")


@pytest.mark.parametrize("search", ["forward", "backward", "stepwise"])
@pytest.mark.parametrize("test", ["score", "lr", "wald"])
def test_whole_terms_move_and_margins_come_first(frame, model, search, test):
    actual = getattr(select, search)(model, test)
    assert set(actual.terms) == {"a", "b", "a:b", "g"}
    assert actual.terms.index("a:b") > max(map(actual.terms.index, "ab"))
    direct = bl.GLM("y ~ a * b + g", frame, family="poisson", offset="log(t)").fit()
    assert actual.fit.llf == pytest.approx(direct.llf)
    assert pd.concat([actual.steps, actual.refused]).set_index("term")["df"][["g"]].eq(2).all()
    assert "optimistic" in repr(actual)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "gamma", "link": "log"},
        {"family": "binomial", "trials": 12, "zero_inflation": "~ 1"},
        {"family": "beta_binomial", "trials": 12},
        {"family": "beta_binomial", "trials": 12, "zero_inflation": "~ 1"},
        {"family": "negative_binomial", "zero_inflation": "~ 1"},
    ],
    ids=lambda options: options["family"] + "-zeros" * ("zero_inflation" in options),
)
def test_every_family(frame, options):
    rng, p = np.random.default_rng(0), 1 / (1 + np.exp(-0.8 * frame["a"]))
    y = rng.binomial(12, rng.beta(8 * p, 8 * (1 - p)) if "beta" in options["family"] else p)
    if "trials" not in options:
        y = rng.gamma(3, np.exp(1.5 + 0.5 * frame["a"]) / 3)
        y = y if options["family"] == "gamma" else rng.poisson(y)
    y = y * (rng.random(300) > 0.25 * ("zero_inflation" in options))
    model = bl.GLM("y ~ noise + a", frame.assign(y=y), **options)
    score, ratio = (select.forward(model, test, 0.01) for test in ("score", "lr"))
    assert score.terms == ratio.terms == select.subsets(model, "bic").terms == ["a"]
    left = [np.sqrt(x.refused["statistic"][0]) for x in (score, ratio)]
    assert left[0] == pytest.approx(left[1], abs=0.1)


def test_a_forward_score_step_fits_only_the_null(model, monkeypatch):
    fitted, original = [], bl.GLM.fit
    monkeypatch.setattr(bl.GLM, "fit", lambda self: fitted.append(self.formula) or original(self))
    assert len(select.forward(model).steps) + 1 == len(fitted) == len(set(fitted))


def test_forced_terms_stay_with_their_margins(frame):
    model = bl.GLM("normal ~ a + noise * t + g", frame)
    for search in (select.forward, select.backward, select.stepwise, select.subsets):
        assert set(search(model, force="t:noise").terms) == {"noise", "t", "noise:t", "a", "g"}
    with pytest.raises(OptionError, match="Did you mean 'noise'"):
        select.forward(model, force=["nosie"])


def test_the_rows_are_fixed_first(frame):
    gappy = frame.assign(noise=frame["noise"].where(frame.index >= 20))
    actual = select.forward(bl.GLM("normal ~ a + noise", gappy), "f")
    assert (actual.terms, actual.fit.nobs) == (["a"], 280)
    assert actual.steps["statistic"][0] == pytest.approx(
        smf.ols("normal ~ a", frame[20:]).fit().fvalue
    )
    assert len(actual.fit.predict(frame[["a"]])) == 300


def test_stepwise_drops_a_term_that_later_ones_explain(frame):
    rows = frame.assign(proxy=frame["a"] + frame["b"] + 0.7 * frame["noise"])
    rows["y"] = rows["a"] + rows["b"] + np.random.default_rng(0).normal(0, 0.3, 300)
    actual = select.stepwise(bl.GLM("y ~ a + b + proxy", rows), "f")
    assert set(actual.terms) == {"a", "b"}
    assert actual.steps.query("term == 'proxy'")["action"].tolist() == ["add", "drop"]


def test_subsets_agree_with_statsmodels(frame):
    actual = select.subsets(bl.GLM("normal ~ a * b + noise", frame), "bic")
    assert len(actual.steps) == 10
    # statsmodels does not count the variance.
    wanted = [smf.ols(f"normal ~ {x}", frame).fit().bic + np.log(300) for x in actual.steps["term"]]
    assert actual.steps["bic"].tolist() == pytest.approx(sorted(wanted))
    assert actual.terms == ["a", "b", "a:b"]
    assert len(select.subsets(actual.fit.model, max_terms=1).steps) == 3


def test_too_many_subsets_are_refused_before_fitting():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 41))).add_prefix("x")
    with pytest.raises(LimitError, match=r"1,099,511,627,776.*max_terms"):
        select.subsets(bl.GLM("x0 ~ .", rows))


def test_awkward_terms_survive(frame):
    def cube(x):
        return x**3

    rows = frame.rename(columns={"a": "dose mg", "normal": "wt.kg", "b": "pre-op"})
    formula = "wt.kg ~ 0 + C(g) + `dose mg` + {`pre-op` * 2} + cube(t) + s(noise, knots=4)"
    model = bl.GLM(formula, rows)
    actual = select.backward(model, "lr", alpha=1 - 1e-12)
    assert actual.fit.params.to_dict() == pytest.approx(model.fit().params.to_dict())
    assert "dose mg" in select.forward(model, force="`dose mg`").terms


def test_a_spline_enters_after_its_line(frame):
    errors = np.random.default_rng(0).normal(0, 0.3, 300)
    rows = frame.assign(y=frame["a"] + np.sin(3 * frame["a"]) + errors)
    model = bl.GLM("y ~ a + s(a) + t", rows)
    assert select.forward(model, alpha=0.01).terms == ["a", "s(a)"]
    assert select.backward(model, "wald", alpha=0.01).terms == ["a", "s(a)"]


def test_another_part_can_be_searched():
    options = {"family": "poisson", "zero_inflation": "~ income + quality"}
    actual = select.forward(bl.GLM("trips ~ ski", data("recreation"), **options), part="zero")
    assert list(actual.fit.params.index) == ["Intercept", "ski", "zero~Intercept", "zero~quality"]


def test_no_term_may_be_chosen(frame):
    actual = select.forward(bl.GLM("normal ~ noise", frame), alpha=1e-4)
    assert (actual.terms, len(actual.steps), list(actual.fit.params.index[:1])) == (
        [],
        0,
        ["Intercept"],
    )


def test_a_separating_term_is_passed_over_aloud(frame):
    rows = frame.assign(y=frame["normal"] > 0, leak=(frame["normal"] > 0.5) * 1.0)
    with pytest.warns(InferenceWarning, match="'leak' was passed over"):
        assert select.forward(bl.GLM("y ~ leak + a", rows, family="binomial")).terms == ["a"]


def test_only_the_final_fit_warns_and_has_priors(frame):
    rows = frame.assign(y=(frame["a"] > 0) + 2)
    with pytest.warns(BoundaryWarning) as caught:
        select.forward(bl.GLM("y ~ a + noise", rows, family="negative_binomial"), "lr")
    assert len(caught) == 1
    actual = select.forward(bl.GLM("normal ~ a + noise", frame, priors="default"), alpha=0.001)
    wanted = bl.GLM("normal ~ a", frame, priors="default").fit()
    assert actual.fit.params.to_dict() == pytest.approx(wanted.params.to_dict())
