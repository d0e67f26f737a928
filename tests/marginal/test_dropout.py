"""Weights for dropout, against the definition in dense algebra and against the truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import DataError, EstimationError, InferenceWarning, OptionError

FORMULA, STAYING = "y ~ arm * visit", "~ previous + arm"
VISITS = {"subject": "id", "time": "visit"}


def trial(subjects=150, strength=0.7, seed=0):
    """The mean is arm * visit / 2, and those with high responses leave. `y` is then missing."""
    rng = np.random.default_rng(seed)
    subject, visit = np.indices((subjects, 4))
    y = subject % 2 * visit / 2 + rng.normal(size=(subjects, 4)).cumsum(axis=1) / np.sqrt(1 + visit)
    stays = rng.logistic(size=y.shape) < 2 - strength * y
    seen = np.c_[np.ones(subjects), stays[:, :-1]].cumprod(axis=1) == 1
    columns = {"id": subject, "visit": visit, "arm": subject % 2, "y": np.where(seen, y, np.nan)}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()})


def by_definition(frame, correlation):
    """The logistic fit, the estimate and its errors (Robins, Rotnitzky and Zhao 1995)."""
    y, arm = (frame[name].to_numpy().reshape(-1, 4) for name in ("y", "arm"))
    seen = ~np.isnan(y)
    z = np.stack([np.ones_like(y), np.nan_to_num(y), arm], axis=2)[:, :-1]
    at_risk, stays = seen[:, :-1], seen[:, 1:]
    logistic = sm.Logit(stays[at_risk], z[at_risk]).fit(disp=0, tol=1e-12)
    chance = 1 / (1 + np.exp(-z @ logistic.params))
    scores = np.einsum("it,itj->ij", at_risk * (stays - chance), z)
    weights = seen / np.c_[np.ones(len(y)), chance].cumprod(axis=1)
    visit = np.broadcast_to(np.arange(4), y.shape)
    x = np.stack([np.ones_like(y), arm, visit, arm * visit], axis=2)
    left = np.einsum("itj,tu,iu->iju", x, np.linalg.inv(correlation), weights)
    bread = np.linalg.inv(np.einsum("iju,iuk->jk", left, x))
    beta = bread @ np.einsum("iju,iu->j", left, np.nan_to_num(y))
    g = np.einsum("iju,iu->ij", left, np.nan_to_num(y) - x @ beta)
    g -= scores @ np.linalg.lstsq(scores, g, rcond=None)[0]
    return logistic.params, weights[seen], beta, np.linalg.norm(g @ bread.T, axis=0)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_the_fit_is_that_of_the_definition(correlation, tmp_path):
    frame = trial()
    shuffled = frame.sample(frac=1, random_state=0)
    model = bl.GEE(FORMULA, shuffled, **VISITS, correlation=correlation, dropout=STAYING)
    model.fit().save(tmp_path / "fit.bl")
    fit = bl.load(tmp_path / "fit.bl")
    logistic, weights, params, errors = by_definition(frame, fit.correlation())
    assert list(fit.dropout.params.index) == ["Intercept", "previous", "arm"]
    assert_allclose(fit.dropout.params, logistic, 1e-6)
    assert_allclose(fit.dropout_weights.sort_index(), weights, 1e-6)
    assert_allclose(fit.params, params, atol=1e-7)
    assert_allclose(fit.bse, errors, 1e-6)
    assert f"the largest weight is {weights.max():.3g}" in str(fit.summary())
    absent = bl.GEE(FORMULA, frame.dropna(), **VISITS, correlation=correlation, dropout=STAYING)
    assert_allclose(absent.fit().params, fit.params)


@pytest.mark.filterwarnings("ignore:The weights for dropout reach")
def test_the_weights_remove_the_bias_of_dropout_at_random():
    frame, truth = trial(8000), [0, 0, 0, 0.5]
    plain, weighted = (
        bl.GEE(FORMULA, frame, **VISITS, correlation="independence", dropout=x).fit()
        for x in (None, STAYING)
    )
    assert ((plain.params - truth) / plain.bse).abs().max() > 5
    assert ((weighted.params - truth) / weighted.bse).abs().max() < 3
    everyone = np.sqrt(
        np.minimum.outer(*[np.arange(1, 5)] * 2) / np.maximum.outer(*[np.arange(1, 5)] * 2)
    )
    fit = bl.GEE(FORMULA, frame, **VISITS, correlation="unstructured", dropout=STAYING).fit()
    assert_allclose(fit.correlation(), everyone, atol=0.05)
    assert fit.check().tests["mean"].pvalue > 0.01


def test_empirical_likelihood_allows_for_the_estimated_weights():
    """Near the estimate its statistic is Wald's, with the errors that allow for the weights."""
    fit = bl.EmpiricalLikelihood(FORMULA, trial(), **VISITS, dropout=STAYING).fit()
    near = {"visit": fit.params["visit"] + 0.02 * fit.bse["visit"]}
    assert fit.test(near).statistic == pytest.approx(0.02**2, rel=0.02)
    posterior = fit.laplace(2000, random_seed=0)
    assert_allclose(posterior.summary()["sd"], fit.bse, 0.15)


def test_the_model_of_staying_reads_the_visit_that_may_be_missed():
    frame = trial().assign(label=lambda x: "week " + x["visit"].astype(str))
    fit = bl.GEE(FORMULA, frame, **VISITS, dropout="~ label").fit()
    counts = frame.dropna().groupby("visit").size()
    assert list(fit.dropout.params.index)[1:] == ["label[T.week 2]", "label[T.week 3]"]
    assert_allclose(fit.dropout_weights.groupby(frame["visit"]).mean(), counts[0] / counts)


@pytest.mark.parametrize("kind", [bl.GEE, bl.EmpiricalLikelihood])
@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_extreme_weights_warn(kind, correlation):
    model = kind(FORMULA, trial(300, 2.0, 3), **VISITS, correlation=correlation, dropout=STAYING)
    with pytest.warns(InferenceWarning, match="The weights for dropout reach"):
        assert model.fit().dropout_weights.max() > 20


@pytest.mark.filterwarnings("ignore::bayeslong.errors.ConvergenceWarning")
def test_a_posterior_warns_of_extreme_weights_and_keeps_the_note(tmp_path):
    model = bl.EmpiricalLikelihood(FORMULA, trial(300, 2.0, 3), **VISITS, dropout=STAYING)
    with pytest.warns(InferenceWarning, match="The weights for dropout reach"):
        posterior = model.sample(draws=20, tune=20, chains=1, random_seed=0, progressbar=False)
    posterior.save(tmp_path / "posterior.bl")
    assert "The weights for dropout reach" in str(bl.load(tmp_path / "posterior.bl").check())


@pytest.mark.filterwarnings("ignore::bayeslong.errors.ConvergenceWarning")
@pytest.mark.parametrize("option", ["dropout", "stationary"])
def test_the_options_of_the_equations_sample_save_and_load(option, tmp_path):
    """Under vague priors the posterior is close to the normal of the fit, which has the option."""
    if option == "dropout":
        data, options = trial(), {"dropout": STAYING}
    else:
        data = bl.simulate.count_panel(200, stationary=False, random_seed=0)
        data = data.rename(columns={"subject": "id", "x1": "arm"})
        options = {"family": "poisson", "stationary": False}
    model = bl.EmpiricalLikelihood("y ~ arm + visit", data, **VISITS, correlation="ar1", **options)
    fit = model.fit()
    posterior = model.sample(draws=400, tune=200, chains=1, random_seed=0, progressbar=False)
    for name, result in {"fit": fit, "posterior": posterior}.items():
        result.save(tmp_path / name)
    assert_allclose(bl.load(tmp_path / "fit").conf_int(), fit.conf_int())
    loaded = bl.load(tmp_path / "posterior")
    assert loaded.model.options[option] == options[option]
    assert_allclose((loaded.summary()["mean"] - fit.params) / fit.bse, 0, atol=0.5)
    assert_allclose(loaded.summary()["sd"], fit.bse, 0.3)


def test_what_cannot_be_weighted_is_refused():
    frame, options = (
        trial().assign(x=np.random.default_rng(0).normal(size=600)),
        VISITS | {"dropout": STAYING},
    )
    whole = frame.groupby("id")["y"].transform("count") == 4
    with pytest.raises(DataError, match="has a row at visit 3 of the schedule after 1 earlier row"):
        bl.GEE(FORMULA, frame.drop(frame.index[whole][1]), **options)
    with pytest.raises(DataError, match="no dropout to model"):
        bl.GEE(FORMULA, frame[whole], **options)
    with pytest.raises(DataError, match="'x' is neither constant"):
        bl.GEE("y ~ x", frame, **options).fit()
    assert bl.GEE("y ~ x", frame, **options, correlation="independence").fit().converged
    with pytest.raises(EstimationError, match="If nobody leaves"):
        bl.GEE(FORMULA, frame[whole | (frame["arm"] == 1)], **options)
    with pytest.raises(OptionError, match="needs time="):
        bl.GEE(FORMULA, frame, subject="id", dropout=STAYING)
    with pytest.raises(OptionError, match="does not allow for the estimated weights"):
        bl.GEE(FORMULA, frame, **options).fit(cov_type="cr2")
    with pytest.raises(OptionError, match="does not refit"):
        bl.GEE(FORMULA, frame, **options).fit().conf_int(method="bootstrap")
