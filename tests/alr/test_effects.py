"""A normal intercept for each subject."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import BoundaryWarning, DataError, FormulaError, OptionError
from tests.alr import enumeration
from tests.alr.enumeration import panel
from tests.support import data

KEYS, SD = {"subject": "subject", "time": "visit"}, "sd~subject|Intercept"
CASES = {
    "binary": ({"states": 2}, {}),
    "two lags": ({"absorbing": 2}, {"lags": 2, "logit": "ordinal", "absorbing": 2}),
    "first visit": ({}, {"logit": "ordinal", "first_visit": True, "levels": [0, 1, 2]}),
    "sum": ({"states": 2}, {"history": "sum"}),
}


@cache
def case(name):
    design, options = CASES[name]
    frame = panel(1, subjects=100, visits=6, sd=1.5, **design)
    frame = frame[frame["visit"] > (name == "first visit") - 1].sample(frac=1, random_state=0)
    return frame, bl.ALR("y ~ x + arm + (1 | subject)", frame, **KEYS, **options).fit(quadrature=31)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_is_the_integral_of_whole_paths(name):
    frame, fit = case(name)
    assert fit.llf == pytest.approx(enumeration.loglike(fit.model, fit.params, frame), abs=1e-5)
    assert fit.model.loglike(fit.params, quadrature=31) == pytest.approx(fit.llf)
    assert (fit.residuals("deviance") ** 2).sum() == pytest.approx(-2 * fit.llf)


@pytest.mark.parametrize("points", [1, 15])
def test_binary_fits_are_glmms_with_lag_columns(points):
    frame = case("binary")[0].sort_values(["subject", "visit"])
    lagged = frame.assign(lag1=frame.groupby("subject")["y"].shift()).dropna()
    terms = "x + offset(arm / 2) + (1 | subject)"
    fit = bl.ALR(f"y ~ {terms}", frame, **KEYS).fit(quadrature=points)
    glmm = bl.GLMM(f"y ~ lag1 + {terms}", lagged, family="binomial").fit(quadrature=points)
    assert (fit.llf, fit.aic) == pytest.approx((glmm.llf, glmm.aic))
    assert_allclose(fit.params, glmm.params, atol=1e-5)
    assert_allclose(fit.conf_int(), glmm.conf_int(), atol=1e-4)
    assert_allclose(fit.random_effects(), glmm.random_effects(), atol=1e-5)
    for effects in ("zero", "average"):
        assert_allclose(fit.predict(effects=effects), glmm.predict(effects=effects), atol=1e-5)
    limits = (x.conf_int(method="profile", names=["x", SD]) for x in (fit, glmm))
    assert_allclose(*limits, atol=1e-4)


@pytest.mark.parametrize("name", ["two lags", "sum"])
@pytest.mark.filterwarnings("ignore:The time-varying")
def test_predictions_and_forecasts_learn_the_effect_from_earlier_visits(name):
    frame, fit = case(name)
    few = frame[frame["subject"] < 10]
    expected, predicted = enumeration.predictions(fit, few), fit.predict(few)
    expected = expected[1] if predicted.ndim == 1 else expected
    assert_allclose(predicted.loc[expected.index], expected, atol=1e-7)
    for past in (few, few[few["visit"] == 0]):
        joint = enumeration.futures(fit, past, 2)
        expected = np.stack([joint.sum(axis=2), joint.sum(axis=1)], axis=1)
        forecast = fit.forecast(past, visits=2, by="subject")
        assert_allclose(forecast["mean"], expected.ravel(), atol=1e-7)
        paths = fit.path_probabilities(past, visits=2)
        assert_allclose(paths["1 1"], joint[paths.index, 1, 1], atol=1e-7)
    draws = fit.simulate(500, new=past, visits=2, random_seed=1)
    both = (draws == 1).groupby("subject").all().to_numpy().mean()
    assert both == pytest.approx(joint[:, 1, 1].mean(), abs=0.025)


def test_simulated_series_have_new_effects():
    frame = panel(2, states=2, subjects=500, visits=4, sd=2)
    fit = bl.ALR("y ~ 1 + (1 | subject)", frame, **KEYS).fit()
    always = (fit.simulate(20, random_seed=1) == 1)[frame["visit"] > 0].groupby(frame["subject"])
    expected = fit.path_probabilities(frame[frame["visit"] == 0], visits=3)["1 1 1"].mean()
    assert always.all().to_numpy().mean() == pytest.approx(expected, abs=0.02)


def test_no_variance_is_tested_on_its_boundary():
    frame, fit = case("two lags")
    plain = bl.ALR("y ~ x + arm", frame, **KEYS, **CASES["two lags"][1]).fit()
    test, ratio = bl.anova(plain, fit), 2 * (fit.llf - plain.llf)
    assert (test.statistic, test.pvalue) == pytest.approx((ratio, stats.chi2.sf(ratio, 1) / 2))
    with pytest.raises(OptionError, match="Swap them"):
        bl.anova(fit, plain)
    with pytest.raises(OptionError, match="random effects"):
        bl.anova(plain, fit, "wald")


def test_a_variance_of_zero_gives_the_plain_fit():
    frame = panel(7, subjects=300, visits=4)
    plain = bl.ALR("y ~ arm", frame, **KEYS, logit="ordinal").fit()
    with pytest.warns(BoundaryWarning, match="estimated at zero"):
        fit = bl.ALR("y ~ arm + (1 | subject)", frame, **KEYS, logit="ordinal").fit()
    assert fit.boundary == [SD]
    assert_allclose(fit.params, [*plain.params, 0], atol=1e-6)
    assert bl.anova(plain, fit).pvalue == 1
    assert_allclose(fit.forecast(visits=2), plain.forecast(visits=2), atol=1e-5)
    ours, theirs = bl.gof.path_chi2(fit), bl.gof.path_chi2(plain)
    assert ours.params[SD] < 0.01
    assert (ours.df, ours.statistic) == (theirs.df, pytest.approx(theirs.statistic, abs=1e-3))


def test_score_tests_allow_for_the_effect():
    frame = panel(4, states=2, subjects=600, visits=5, sd=1.5)
    one, none, drift = (
        bl.ALR(f"y ~ {terms} + (1 | subject)", frame, **KEYS, lags=lags).fit()
        for terms, lags in (("x", 1), ("x", 0), ("x + visit", 1))
    )
    ratio = bl.anova(none, one).statistic
    assert bl.anova(none, one, "score").statistic == pytest.approx(ratio, rel=0.1)
    assert none.check(visits=3)["further lag"].statistic == pytest.approx(ratio, rel=0.1)
    expected = bl.anova(one, drift).statistic
    assert one.check(visits=3)["change over visits"].statistic == pytest.approx(expected, rel=0.1)


def test_the_path_test_accepts_what_the_plain_model_fails():
    frame = bl.simulate.transitions(2000, intercept_sd=1.5, random_seed=1)
    options = KEYS | {"lags": 2, "logit": "ordinal", "absorbing": -1}
    plain, fit = (bl.ALR(f"y ~ V + W{x}", frame, **options).fit() for x in ("", " + (1 | subject)"))
    assert abs(fit.params[SD] - 1.5) < 2 * fit.bse[SD]
    assert bl.gof.path_chi2(plain).pvalue < 0.001
    test = bl.gof.path_chi2(fit)
    assert (test.rank, test.pvalue > 0.05) == (12, True)
    assert test.statistic < test.statistic_at_fit


@pytest.mark.parametrize(("options", "given"), [({}, 1), ({}, 2), ({"history": "sum"}, 1)])
def test_expected_paths_are_given_the_earlier_visits(options, given):
    """With a bin for each path, the refit maximises the likelihood of the later visits."""
    frame = panel(5, states=2, subjects=400, visits=given + 3, sd=1.5)
    fit = bl.ALR("y ~ arm + (1 | subject)", frame, **KEYS, **options).fit()
    settings = {"given": given, "cutoff": 1e-6, "min_last": 0, "row_threshold": 0}
    test = bl.gof.path_chi2(fit, **settings, replicates=1, random_seed=1, progressbar=False)
    starts = frame[frame["visit"] < given]
    joint = enumeration.futures(fit, starts[starts["subject"] < 1], 3)[0]
    assert_allclose(fit.path_probabilities(starts, visits=3).iloc[0], joint.ravel(), atol=1e-7)

    def counts(params):
        moved = type(fit)(fit.model, fit.estimate.at(params))
        keys = [starts.groupby("subject")[x].last() for x in ("y", "arm")]
        return moved.path_probabilities(starts, visits=3).groupby(keys).sum().stack()

    last = starts.groupby("subject").last()
    paths = (
        frame[frame["visit"] >= given].groupby("subject")["y"].agg(lambda y: " ".join(map(str, y)))
    )
    observed = last.assign(path=paths).value_counts(["y", "arm", "path"])
    at, steps = test.params.to_numpy(), 1e-4 * np.eye(len(test.params))
    expected = counts(at)
    observed = observed.reindex(expected.index, fill_value=0)
    assert test.statistic == pytest.approx(((observed - expected) ** 2 / expected).sum(), rel=1e-6)
    score = [observed @ np.log(counts(at + h) / counts(at - h)) / 2e-4 for h in steps]
    assert_allclose(score, 0, atol=2e-3)


def test_what_effects_cannot_do_is_refused():
    frame = panel(6)
    for term in ("(1 | arm)", "(1 + x | subject)", "(1 | subject) + (1 | arm)"):
        with pytest.raises(FormulaError, match=r"only group term .* is \(1 \| subject\)"):
            bl.ALR(f"y ~ x + {term}", frame, **KEYS, logit="ordinal")
    with pytest.raises(OptionError, match="up to its first gap"):
        bl.ALR("y ~ (1 | subject)", frame, **KEYS, logit="ordinal", gaps="sum")
    with pytest.raises(DataError, match="two modelled visits"):
        bl.ALR("y ~ (1 | subject)", frame[frame["visit"] < 2], **KEYS, logit="ordinal")
    plain = bl.ALR("y ~ x", frame, **KEYS, logit="ordinal")
    with pytest.raises(OptionError, match="the formula has none"):
        plain.fit(quadrature=15)
    with pytest.raises(OptionError, match="has no effects"):
        plain.fit().random_effects()
    with pytest.raises(OptionError, match="an effect for each subject"):
        bl.gof.hosmer_lemeshow(case("binary")[1])


def test_saving(tmp_path):
    frame, fit = case("two lags")
    fit.save(tmp_path / "whole.bl")
    fit.save(tmp_path / "shared.bl", data=False)
    whole, shared = bl.load(tmp_path / "whole.bl"), bl.load(tmp_path / "shared.bl")
    pd.testing.assert_frame_equal(whole.random_effects(), fit.random_effects())
    assert str(shared.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(shared.predict(frame), fit.predict(frame))


def test_a_prior_for_the_standard_deviation():
    priors = {"sd": compat.pymc().LogNormal.dist(np.log(0.5), 0.01)}
    model = bl.ALR("y ~ trt + (1 | subject)", data("koch"), **KEYS, logit="ordinal", priors=priors)
    assert model.fit().params[SD] == pytest.approx(0.5, abs=0.005)


def test_the_posterior_integrates_effects_out_of_loo(tmp_path):
    frame = panel(7, subjects=80, visits=7, sd=1.5)
    fit = bl.ALR("y ~ x + (1 | subject)", frame, **KEYS, logit="ordinal").fit()
    posterior = fit.model.sample(700, random_seed=1, progressbar=False)
    summary = posterior.summary()
    assert_allclose((summary["mean"] - fit.params) / fit.bse, 0, atol=0.6)
    assert_allclose(summary["sd"], fit.bse, rtol=0.2)
    laplace = fit.laplace(random_seed=1).summary()
    assert_allclose((summary["mean"] - laplace["mean"]) / fit.bse, 0, atol=0.2)
    drawn = dict(posterior.draws.iloc[0])
    logs = compat.datasets(posterior.idata)["log_likelihood"]["y_by_subject"][0, 0]
    exact = [
        enumeration.likelihood(fit.model, drawn, *own) for _, *own in enumeration.series(frame)
    ]
    assert_allclose(logs, np.log(exact), atol=1e-3)
    assert posterior.check().tables["Posterior predictive checks"]["tail"].min() > 0.01
    posterior.save(tmp_path / "posterior.bl")
    pd.testing.assert_frame_equal(bl.load(tmp_path / "posterior.bl").loo(), posterior.loo())
    assert (fit.model.sample_prior(5, random_seed=1).draws[SD] > 0).all()


def test_a_summary_gives_the_standard_deviation_an_interval_but_no_wald_test():
    frame = bl.datasets.load("ohio")
    fit = bl.ALR("resp ~ smoke + (1 | id)", frame, subject="id", time="visit", lags=0).fit()
    table = fit.summary().tables["Standard deviation of the subjects' effects"]
    assert list(table) == ["estimate", "se", "lower", "upper"]
    row = fit.to_frame().set_index("term").loc["sd~id|Intercept"]
    assert row["lower"] > 0
    assert np.isnan(row["pvalue"])
