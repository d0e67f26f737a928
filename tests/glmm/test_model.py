"""Formulas, invariances, boundaries and errors."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.engine import linker
from bayeslong.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    LimitError,
    OptionError,
)
from tests.support import data


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("(1 | site/subject)", "(1 | site) + (1 | person)"),
        ("(1 | site:subject)", "(1 | person)"),
        ("(x || person)", "(1 | person) + (0 + x | person)"),
        ("(x | person) + (1 | rater)", "(1 | C(rater)) + (1 + I(1000 * x + 2e6) | person)"),
    ],
)
def test_equivalent_group_terms(frame, first, second):
    a, b = (bl.GLMM(f"count ~ x + {x}", frame, family="poisson").fit() for x in (first, second))
    assert a.llf == pytest.approx(b.llf, abs=1e-7)
    assert np.allclose(a.bse[:2], b.bse[:2], rtol=1e-4)
    assert np.allclose(a.predict(), b.predict(frame), rtol=1e-4)


def test_order_labels_units_and_missing_values_do_not_matter(sleep):
    rows = data("sleepstudy").sample(frac=1, random_state=0)
    other = pd.DataFrame(
        {"ms": 1e6 * rows.Reaction + 1e12, "the day": rows.Days, "id.x": rows.Subject.astype(str)}
    )
    other = pd.concat([other, other.head(1).assign(**{"id.x": None})])
    fit = bl.GLMM("ms ~ `the day` + (`the day` | id.x)", other).fit()
    assert fit.llf + 180 * np.log(1e6) == pytest.approx(sleep.llf, abs=1e-5)
    assert np.allclose(fit.params[3:] / [1e6, 1e6, 1], sleep.params[3:], rtol=1e-4)
    assert np.allclose(fit.bse[3:] / [1e6, 1e6, 1], sleep.bse[3:], rtol=1e-3)
    assert np.allclose((fit.predict() - 1e12) / 1e6, sleep.predict()[rows.index])


@pytest.mark.parametrize("method", ["ml", "reml", "pql"])
def test_a_weight_repeats_its_row(frame, method):
    frame["w"] = 1 + frame.index % 3
    formula, long = "count ~ x + (1 | person)", frame.loc[frame.index.repeat(frame.w)]
    a = bl.GLMM(formula, frame, family="poisson", weights="w").fit(method=method)
    b = bl.GLMM(formula, long, family="poisson").fit(method=method)
    assert np.allclose([*a.params, *a.bse, a.bic], [*b.params, *b.bse, b.bic], 1e-4, equal_nan=True)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gaussian", "log"),
        ("gamma", "inverse"),
        ("gamma", "log"),
        ("poisson", "identity"),
        ("binomial", "probit"),
        ("binomial", "log"),
        ("beta_binomial", "logit"),
    ],
)
def test_other_families_recover_their_parameters(family, link):
    rng = np.random.default_rng(5)
    g, x = np.repeat(np.arange(60), 10), rng.uniform(-1, 1, 600)
    level, sd = {"identity": (20, 3), "inverse": (1, 0.1), "log": (-1.5, 0.3)}.get(link, (0, 0.6))
    eta = level + sd * x + rng.normal(0, sd, 60)[g]
    actual = bl.families.likelihood.likelihood(family, link)
    y = actual.at(20.0, mean=eta, dispersion=np.log(0.003 if family == "gaussian" else 0.1)).draw(
        rng
    )
    trials = {"trials": "20"} if "binomial" in family else {}
    frame = pd.DataFrame({"y": y, "x": x, "g": g})
    model = bl.GLMM("y ~ x + (1 | g)", frame, family=family, link=link, **trials)
    for fit in (model.fit(), model.fit(quadrature=7)):
        gaps = (
            fit.params - pd.Series({"Intercept": level, "x": sd, "sd~g|Intercept": sd})
        ) / fit.bse
        assert gaps.abs().max() < 3


def test_no_group_term_is_a_glm(frame):
    a, b = (kind("count ~ x", frame, family="poisson").fit() for kind in (bl.GLMM, bl.GLM))
    assert np.allclose([a.aic, *a.params, *a.bse], [b.aic, *b.params, *b.bse])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_zero_variance_is_flagged_and_leaves_the_glm(family):
    frame = pd.DataFrame({"y": [1, 2, 6, 3] * 6, "g": np.repeat(list("abcdef"), 4)})
    with pytest.warns(BoundaryWarning, match="levels of g is estimated at zero"):
        fit = bl.GLMM("y ~ 1 + (1 | g)", frame, family=family).fit()
    assert fit.converged
    assert fit.boundary == ["sd~g|Intercept"]
    assert fit.params.iloc[-1] == 0
    assert fit.llf == pytest.approx(bl.GLM("y ~ 1", frame, family=family).fit().llf, abs=1e-9)
    assert not fit.random_effects().to_numpy().any()
    lower, upper = fit.conf_int(method="profile").iloc[-1]
    assert lower == 0 < upper < 2


def test_perfect_correlation_is_flagged():
    x, g = np.tile([-1.0, 0.0, 1.0], 10), np.repeat(np.arange(10), 3)
    frame = pd.DataFrame(
        {"x": x, "g": g, "y": (g - 4) * (2 - x) + np.tile([1, -2, 1], 10) * (-1) ** g}
    )
    with pytest.warns(BoundaryWarning, match="perfectly correlated"):
        fit = bl.GLMM("y ~ x + (x | g)", frame).fit()
    assert fit.converged
    assert fit.boundary == ["corr~g|Intercept,x"]
    assert fit.params["corr~g|Intercept,x"] == pytest.approx(-1)


def test_absent_zero_inflation_leaves_the_simpler_model(frame):
    frame["count"] += 1
    plain = bl.GLMM("count ~ x + (1 | site)", frame, family="poisson").fit()
    with pytest.warns(BoundaryWarning, match="no excess zeros"):
        fit = bl.GLMM("count ~ x + (1 | site)", frame, family="poisson", zero_inflation="~ 1").fit()
    assert fit.params["zero~Intercept"] == -np.inf
    assert np.allclose(fit.params[plain.params.index], plain.params)
    assert np.allclose(fit.predict(interval="confidence"), plain.predict(interval="confidence"))


@pytest.mark.parametrize("method", ["ml", "reml", "pql"])
@pytest.mark.parametrize("rater", [2, 3, 4])
def test_separation_is_reported(frame, method, rater):
    frame["count"] *= frame.rater != rater
    with pytest.warns(
        ConvergenceWarning, match=rf"no finite estimate exists for 'C\(rater\)\[T.{rater}\]"
    ):
        fit = bl.GLMM("count ~ C(rater) + (1 | site)", frame, family="poisson").fit(method=method)
    assert not fit.converged


def test_variances_that_cannot_be_told_apart_are_reported(frame):
    frame["arm"] = frame.person % 2
    with pytest.warns(ConvergenceWarning, match="cannot tell .*arm.* apart"):
        bl.GLMM("y ~ arm + (arm | person)", frame).fit()


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ("(1 | one)", DataError, "'one' has only one level"),
        ("(1 | row)", DataError, "one level for each row"),
        ("(1 | person) + (1 | site:subject)", DataError, "same groups"),
        ("(1 | nobody)", (DataError, FormulaError), "nobody"),
        ("(1 | )", FormulaError, "malformed"),
        ("1 | site", FormulaError, "outside brackets"),
        ("(0 | site)", FormulaError, "malformed"),
        ("(s(x) | site)", FormulaError, "malformed"),
        ("(1 | site + rater)", FormulaError, "malformed"),
        ("(1 | site/)", FormulaError, "malformed"),
        ("(1 | site) + (x | site)", FormulaError, "'Intercept' twice"),
    ],
)
def test_bad_group_terms_name_their_cause(frame, terms, error, words):
    with pytest.raises(error, match=words):
        bl.GLMM(f"y ~ x + {terms}", frame.assign(one="a", row=frame.index))


@pytest.mark.parametrize(
    ("terms", "options", "error", "words"),
    [
        ("(1 | site) + (1 | rater)", {"quadrature": 5}, OptionError, "crossed .* 'site', 'rater'"),
        ("(x | site)", {"quadrature": 5}, OptionError, "one scalar effect"),
        ("(1 | site)", {"quadrature": 0}, OptionError, "whole number"),
        ("(1 | site)", {"quadrature": 10**6}, LimitError, "QUADRATURE_POINTS"),
        ("(1 | site)", {"quadrature": 5, "method": "reml"}, OptionError, "method='ml'"),
        ("(1 | site)", {"method": "REML"}, OptionError, "Did you mean 'reml'"),
        ("(1 | site)", {"scale": 1}, OptionError, "only to method='pql'"),
    ],
)
def test_bad_options_name_their_cause(frame, terms, options, error, words):
    with pytest.raises(error, match=words):
        bl.GLMM(f"count ~ x + {terms}", frame, family="poisson").fit(**options)


def test_refits_equal_fresh_fits_and_link_nothing(herds):
    model, rows = herds.model, data("cbpp")
    for _, y in herds.simulate(4, random_seed=2).items():
        fresh = bl.GLMM(model.formula, rows.assign(incidence=y), family="binomial", trials="size")
        expected, made = fresh.find_estimate(None, None), linker.links_made
        refit, quick = (f(herds.estimate, y.to_numpy()) for f in (model.refit, model.quick_refit))
        assert linker.links_made == made
        assert np.allclose(refit.values, expected.values, atol=1e-4)
        assert np.allclose(refit.root @ refit.root.T, expected.root @ expected.root.T, atol=1e-4)
        assert quick.llf == pytest.approx(expected.llf, abs=1e-6)


def test_saving_and_pickling(sleep, tmp_path):
    new = pd.DataFrame({"Days": [1, 2], "Subject": [308, 1]})
    sleep.save(tmp_path / "all")
    sleep.save(tmp_path / "bare", data=False)
    for twin in (pickle.loads(pickle.dumps(sleep)), bl.load(tmp_path / "all")):
        assert twin.predict(new, interval="confidence").equals(
            sleep.predict(new, interval="confidence")
        )
    bare = bl.load(tmp_path / "bare")
    assert repr(bare.summary()) == repr(sleep.summary())
    assert bare.predict(new, effects="average").equals(sleep.predict(new, effects="average"))
    with pytest.warns(DataWarning, match="every subject counts as new"):
        assert bare.predict(new).equals(sleep.predict(new, effects="zero"))


def test_splines_by_likelihood_agree_with_the_glm_when_groups_do_not_differ():
    rng = np.random.default_rng(1)
    x = np.tile(np.linspace(0, 6, 80), 3)
    y = np.tile(rng.poisson(np.exp(1 + np.sin(x[:80]))), 3)
    frame = pd.DataFrame({"x": x, "y": y, "g": np.repeat([1, 2, 3], 80)})
    plain = bl.GLM("y ~ s(x)", frame, family="poisson").fit()
    with pytest.warns(BoundaryWarning):
        fit = bl.GLMM("y ~ s(x) + (1 | g)", frame, family="poisson").fit()
    assert fit.aic == pytest.approx(plain.aic + 2, abs=0.02)
    assert np.allclose(fit.spline("s(x)"), plain.spline("s(x)"), atol=2e-3)
