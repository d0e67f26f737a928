"""Weights, predictions, residuals, plots, saving and sampling."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayeslong as bl
from bayeslong.errors import DataError, OptionError
from tests.glm.cases import fitted
from tests.support import data, graph_loglike

OPTIONS = {
    "gaussian": {},
    "gamma": {"link": "log"},
    "poisson": {"offset": "log(m)", "zero_inflation": "~ x"},
    "negative_binomial": {"dispersion": "~ x"},
    "binomial": {"trials": "m", "link": "probit"},
    "beta_binomial": {"trials": "m", "zero_inflation": "~ 1"},
}


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(4), 150
    x, m = rng.normal(size=n), rng.integers(8, 20, n)
    p = special.expit(0.5 * x)
    y = rng.binomial(m, rng.beta(4 * p, 4 * (1 - p))) * (rng.random(n) > 0.2)
    columns = {"y": y, "x": x, "m": m, "w": rng.integers(0, 4, n), "id": np.arange(n) // 3}
    return pd.DataFrame(columns, index=rng.permutation(n) // 2)


def model_of(family, frame, **options):
    formula = "I(y + 1) ~ x" if family == "gamma" else "y ~ x"
    return bl.GLM(formula, frame, family=family, **OPTIONS[family], **options)


@pytest.mark.parametrize("family", OPTIONS)
def test_weights_are_repeated_rows(family, frame):
    weighted = model_of(family, frame, weights="w")
    repeated = model_of(family, frame.iloc[np.repeat(np.arange(len(frame)), frame["w"])])
    for errors in ({}, {"cov_type": "robust"}, {"cov_type": "cluster", "groups": "id"}):
        ours, theirs = weighted.fit(**errors), repeated.fit(**errors)
        assert_allclose(ours.conf_int(), theirs.conf_int(), atol=1e-5)
    for name in ("llf", "bic", "deviance", "pearson_chi2", "df_resid"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    draws = {"method": "bootstrap", "replicates": 3, "random_seed": 0}
    assert_allclose(ours.conf_int(**draws), theirs.conf_int(**draws), atol=1e-4)


@pytest.mark.parametrize("family", OPTIONS)
def test_every_family_has_the_whole_interface(family, frame, tmp_path):
    fit = model_of(family, frame).fit()
    assert graph_loglike(fit) == pytest.approx(fit.llf)
    assert fit.residuals("pearson").index.equals(frame.index)
    assert fit.simulate(200, random_seed=0).mean().mean() == pytest.approx(
        fit.predict(kind="count").mean(), rel=0.03
    )
    assert len(fit.plot().axes) == 3
    assert "Intercept" in repr(fit.model)
    fit.save(tmp_path / "fit", data=False)
    for copy in (bl.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert str(copy.summary()) == str(fit.summary())
        assert_allclose(
            copy.predict(frame, interval="confidence"), fit.predict(interval="confidence")
        )


def test_kinds_of_prediction(frame):
    fit = model_of("beta_binomial", frame).fit()
    new = pd.DataFrame({"x": [-1, np.nan, 2], "m": [10, 10, 20]})
    eta = fit.params["Intercept"] + fit.params["x"] * new["x"]
    mean = (1 - fit.zero_probability) * special.expit(eta)
    assert_allclose(fit.predict(new[["x"]]), mean)
    assert_allclose(fit.predict(new, kind="count"), mean * new["m"])
    assert_allclose(fit.predict(new, kind="dispersion").dropna(), fit.dispersion)
    link, plain = (fit.predict(new, kind=x, interval="confidence") for x in ("link", "conditional"))
    assert_allclose(special.expit(link.drop(columns="se")), plain.drop(columns="se"))
    counts = fit.predict(new, kind="count", interval="prediction")
    shares = fit.predict(new, interval="prediction")
    assert_allclose(shares["upper"] * new["m"], counts["upper"])
    assert counts["lower"][0] == 0
    with pytest.raises(DataError, match="'m'"):
        fit.predict(new[["x"]], kind="count")
    with pytest.raises(OptionError, match="'type'"):
        fit.predict(type="link")
    with pytest.raises(OptionError, match="no zero part"):
        fitted("dmft_fit_p").predict(kind="zero")


def test_new_rows_bring_their_own_offset(frame):
    fit = model_of("poisson", frame).fit()
    one, ten = fit.predict(pd.DataFrame({"x": [0, 0], "m": [1, 10]}))
    assert ten == pytest.approx(10 * one)
    with pytest.raises(DataError, match="'m'"):
        fit.predict(frame[["x"]])


def test_inverse_link_limits_are_ordered():
    fit = bl.GLM("costS ~ income", data("recreation").head(30), family="gamma").fit()
    actual = fit.predict(pd.DataFrame({"income": [3, 4]}), interval="confidence")
    assert ((actual["lower"] < actual["mean"]) & (actual["mean"] < actual["upper"])).all()


@pytest.mark.parametrize("family", OPTIONS)
def test_quantile_residuals_of_simulated_data_are_normal(family, frame):
    fit = model_of(family, frame).fit()
    y = fit.simulate(random_seed=1)[0].to_numpy() - (family == "gamma")
    again = model_of(family, frame.assign(y=y)).fit()
    assert stats.kstest(again.residuals("quantile"), "norm").pvalue > 0.05
    assert again.residuals("quantile").equals(again.residuals("quantile"))


def test_quantile_residuals_keep_their_digits_far_out():
    fit = bl.GLM("y ~ 1", pd.DataFrame({"y": [1] * 99 + [61]}), family="poisson").fit()
    low, high = stats.norm.isf(stats.poisson.sf([60, 61], 1.6))
    assert low < fit.residuals("quantile").iloc[-1] < high


def test_beta_binomial_deviance_is_from_each_rows_best_mean():
    fit, frame = fitted("pvc_fit_bb"), data("pvc")
    theta, pi = fit.dispersion, fit.predict().iloc[0]
    for row, residual in zip(frame.itertuples(), fit.residuals("deviance"), strict=True):

        def loss(p, row=row):
            return -stats.betabinom.logpmf(row.postdrug, row.total, p / theta, (1 - p) / theta)

        best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10})
        assert residual**2 == pytest.approx(2 * (loss(pi) - best.fun), abs=1e-6)


def test_rootogram_of_large_counts_pools_them():
    y = np.random.default_rng(0).poisson(1e5, 500)
    fit = bl.GLM("y ~ 1", pd.DataFrame({"y": y}), family="poisson").fit()
    table = fit.frequencies()
    bins = stats.poisson(y.mean()).cdf([table["to"], table.index - 1])
    assert_allclose(table["expected"], 500 * (bins[0] - bins[1]), atol=1e-6)
    assert len(fit.rootogram().patches) == len(table) <= 60
    assert table["observed"].sum() == 500


def test_clusters_are_those_of_the_frame_when_the_model_was_built(frame):
    mine = frame.assign(x=frame["x"].where(frame["id"] != 7))
    model, groups = bl.GLM("y ~ x", mine, family="poisson"), {"cov_type": "cluster", "groups": "id"}
    expected = bl.GLM("y ~ x", mine.dropna(), family="poisson").fit(**groups).bse
    other = bl.GLM("y ~ x", pl.from_pandas(mine), family="poisson")
    mine.iloc[:, mine.columns.get_loc("id")] = 0
    assert_allclose(model.fit(**groups).bse, expected)
    assert_allclose(other.fit(**groups).bse, expected)
    with pytest.raises(DataError, match="several clusters"):
        bl.GLM("y ~ x", mine, family="poisson").fit(**groups)
    with pytest.raises(DataError, match="missing in row"):
        bl.GLM("y ~ 1", mine, family="poisson").fit(cov_type="cluster", groups="x")
    with pytest.raises(DataError, match="Build the model from the data again"):
        pickle.loads(pickle.dumps(model)).fit(**groups)
    with pytest.raises(OptionError, match="groups='id'"):
        model.fit(cov_type="cluster")
    with pytest.raises(OptionError, match="applies to cov_type='cluster'"):
        model.fit(groups="id")


def test_a_spline_finds_a_curve():
    rng = np.random.default_rng(0)
    x = rng.random(600)
    mu = np.exp(1.5 + np.sin(6 * x))
    frame = pd.DataFrame({"x": x, "y": rng.negative_binomial(5, 5 / (5 + mu))})
    fit = bl.GLM("y ~ s(x)", frame, family="negative_binomial").fit()
    band = fit.predict(interval="confidence")
    assert ((band["lower"] < mu) & (mu < band["upper"])).mean() > 0.85
    assert fit.dispersion == pytest.approx(0.2, abs=0.05)
    assert list(fit.exponentiated().index) == ["Intercept", "dispersion~Intercept"]
    assert fit.exponentiated(names=None).index.equals(fit.params.index)


def test_nuts_and_laplace_agree_with_the_fit():
    fit = fitted("dmft_fit_zip")
    drawn = fit.model.sample(random_seed=1, progressbar=False)
    for posterior in (drawn, fit.laplace(1000, 1)):
        table = posterior.summary()
        assert (abs(table["mean"] - fit.params) < 0.25 * fit.bse).all()
        assert_allclose(table["sd"], fit.bse, rtol=0.15)
    ranked = bl.compare({"zip": drawn, "poisson": fitted("dmft_fit_p").laplace(400, 1)})
    assert list(ranked.index) == ["zip", "poisson"]
