"""NUTS and Laplace draws against exact posteriors, and as ArviZ sees them."""

import os
import signal
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayeslong as bl
from bayeslong.engine import compat
from bayeslong.errors import ConvergenceWarning, DataError, InferenceWarning, OptionError
from tests.support import data, graph_loglike, uncompiled

az, pm = compat.arviz(), compat.pymc()


@pytest.fixture(scope="module")
def macs():
    rows = data("macs_cd4pct").drop_duplicates(["id", "time"])
    return rows[rows.id.isin(rows.id.unique()[:100])]


def joint(rows, formula="cd4pct ~ time", **options):
    return bl.JointModel(formula, rows, subject="id", time="time", **options)


@pytest.fixture(scope="module")
def model(macs):
    return joint(macs)


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(random_seed=1, progressbar=False)


def short(model, **options):
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        return model.sample(20, 20, chains=2, progressbar=False, **options)


@pytest.mark.parametrize("structure", ["hpc", "mcd", "acd"])
def test_the_graph_has_the_fitted_likelihood(macs, structure):
    fit = joint(macs, "cd4pct ~ s(time) + smoke", variance="s(time)", structure=structure).fit()
    assert graph_loglike(fit) == pytest.approx(fit.llf, abs=1e-7)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_with_much_data_the_posterior_matches_the_estimate(model, posterior, method):
    fit = model.fit()
    table = (posterior if method == "nuts" else fit.laplace(2000, random_seed=1)).summary()
    assert list(table.index) == list(fit.params.index)
    assert ((table["mean"] - fit.params).abs() < 0.3 * fit.bse).all()
    np.testing.assert_allclose(table["sd"], fit.bse, rtol=0.15)


def test_a_skewed_posterior_matches_numerical_integration():
    rows = pd.DataFrame({"y": [1, 0, 0, 0, 0, 0, 0, 0, 0, 0]})
    model = bl.GLM("y ~ 1", rows, family="binomial", priors={"Intercept": pm.Normal.dist(0, 2)})

    def moment(power):
        def density(x):
            return x**power * stats.norm.pdf(x, 0, 2) * stats.binom.pmf(1, 10, special.expit(x))

        return integrate.quad(density, -20, 20)[0]

    mean, fit = moment(1) / moment(0), model.fit()
    sd = np.sqrt(moment(2) / moment(0) - mean**2)
    assert fit.params.iloc[0] - mean > 0.12  # so the plain approximation would fail below
    nuts = model.sample(3000, random_seed=2, progressbar=False)
    for actual in (nuts, fit.laplace(4000, random_seed=2)):
        assert actual.summary().iloc[0][["mean", "sd"]].tolist() == pytest.approx(
            [mean, sd], abs=0.07
        )


def test_arviz_reads_the_draws_as_they_are(macs, posterior):
    idata, groups = posterior.idata, compat.datasets(posterior.idata)
    assert set(groups["posterior"]) == {"mean_coef", "variance_coef", "correlation_coef"}
    assert groups["log_likelihood"]["cd4pct_by_id"]["id"].values.tolist() == sorted(
        macs.id.unique()
    )
    np.testing.assert_array_equal(groups["observed_data"]["cd4pct"], macs.cd4pct)
    assert "mean_coef[time]" in az.summary(idata).index
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert len(az.compare({"a": idata, "b": idata})) == 2
        old = hasattr(az, "plot_ppc")
        az.plot_forest(idata)
        (az.plot_trace if old else az.plot_trace_dist)(idata)
        az.plot_ppc(idata, num_pp_samples=5) if old else az.plot_ppc_dist(idata, num_samples=5)


def test_subjects_log_likelihoods_add_up_to_the_model_s(model, posterior):
    pointwise = compat.datasets(posterior.idata)["log_likelihood"]["cd4pct_by_id"]
    assert float(pointwise[0, 5].sum()) == pytest.approx(model.loglike(posterior.draws.iloc[5]))


def test_loo_by_subject_agrees_with_exact_refits(macs):
    rows = macs[macs.id.isin(macs.id.unique()[:30])]
    loo = joint(rows, structure="acd").fit().laplace(3000, random_seed=3).loo()
    sizes = rows.groupby("id").size()
    for subject in sizes.index[sizes >= 5][:3]:
        rest = joint(rows[rows.id != subject], structure="acd").fit().laplace(1500, random_seed=4)
        alone = joint(rows[rows.id == subject], structure="acd")
        logs = [alone.loglike(draw) for draw in rest.draws.to_numpy()]
        exact = special.logsumexp(logs) - np.log(len(logs))
        assert loo.loc[subject, "elpd"] == pytest.approx(exact, abs=0.1)


def test_compare_ranks_and_refuses(macs, model, posterior):
    flat = joint(macs.sample(frac=1, random_state=0), "cd4pct ~ 1").fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        table = bl.compare({"flat": flat.laplace(random_seed=0), "slope": posterior})
    assert list(table.index) == ["slope", "flat"]
    assert table.loc["flat", "elpd_diff"] > 2 * table.loc["flat", "dse"]
    by_aic = bl.compare({"flat": flat, "slope": model.fit()})
    assert by_aic.loc["flat", "aic_diff"] == pytest.approx(flat.aic - model.fit().aic)
    for ranked in (table, by_aic):
        assert [x.get_text() for x in bl.plot_comparison(ranked).get_yticklabels()] == [
            "slope",
            "flat",
        ]
    with pytest.raises(DataError, match="different rows"):
        bl.compare({"a": flat, "b": joint(macs.iloc[1:]).fit()})
    with pytest.raises(DataError, match="another response"):
        bl.compare({"a": flat, "b": joint(macs, "sqrt(cd4pct) ~ 1").fit()})
    with pytest.raises(DataError, match="different units"):
        bl.compare({"a": posterior, "b": bl.GLM("cd4pct ~ time", macs).fit().laplace(200, 0)})
    with pytest.raises(OptionError, match="all fits or all posteriors"):
        bl.compare({"a": posterior, "b": flat})


def test_checks_predictions_and_plots(macs, model, posterior):
    checks, fit = posterior.check(), model.fit()
    assert "no divergences" in checks.notes[0]
    assert "correlation 1 visit apart" in checks.tables["Posterior predictive checks"].index
    for interval in ("confidence", "prediction"):
        ours, classical = (x.predict(macs.head(3), interval=interval) for x in (posterior, fit))
        width = (classical["upper"] - classical["lower"]).max()
        np.testing.assert_allclose(
            ours[["lower", "upper"]], classical[["lower", "upper"]], atol=0.08 * width
        )
    assert [ax.get_title() for ax in posterior.plot().axes][5:8] == ["Mean", "Variance", "Angle"]
    assert len(posterior.plot_intervals(fit).get_yticklabels()) == len(fit.params)


def test_a_short_run_is_not_presented_as_converged_and_seeds_repeat(model):
    first = short(model, random_seed=5)
    assert not first.converged
    assert "NOT RELIABLE" in repr(first)
    pd.testing.assert_frame_equal(first.draws, short(model, random_seed=5).draws)
    assert not first.draws.equals(short(model, random_seed=6).draws)


def test_an_interrupted_run_raises(model):
    def interrupt(**_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model.sample(callback=interrupt, progressbar=False)


def test_several_cores_work_under_spawn_without_a_main_guard(tmp_path):
    script = tmp_path / "analysis.py"
    script.write_text("""
import multiprocessing, warnings
import bayeslong as bl
multiprocessing.set_start_method("spawn")
warnings.simplefilter("ignore")
rows = bl.datasets.load("macs_cd4pct").head(200)
model = bl.JointModel("cd4pct ~ s(time)", rows, subject="id", time="time")
runs = [model.sample(10, 10, 2, cores, random_seed=1, progressbar=False) for cores in (1, 2)]
print(runs[0].draws.equals(runs[1].draws))
""")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert done.stdout.strip() == "True", done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
def test_ctrl_c_stops_nutpie_and_the_model_samples_again(model, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threads = set(threading.enumerate())
    (timer := threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))).start()
    with pytest.raises(KeyboardInterrupt):
        model.sample(10, tune=10**5)
    timer.join()
    # Python keeps a stand-in for each of nutpie's own threads, even when that has ended.
    assert all(x in threads or x.name.startswith("Dummy") for x in threading.enumerate())
    assert len(short(model, random_seed=5).draws) == 40


def test_pymc_s_sampler_gives_the_same_posterior(model, posterior):
    other = model.sample(1500, 300, 2, random_seed=1, progressbar=False, nuts_sampler="pymc")
    ours, theirs = posterior.summary(), other.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.2 * ours["sd"]).all()


def test_the_graph_can_be_extended_and_sampled_by_pymc_alone(macs):
    model = bl.GLM("cd4pct ~ time", macs)
    with model.pymc_model as graph, uncompiled():
        pm.Deterministic("at_two_years", graph["mean_coef"] @ np.array([1.0, 2.0]))
        options = {
            "progressbar": False,
            "compute_convergence_checks": False,
            "nuts_sampler": "pymc",
        }
        idata = pm.sample(100, tune=150, chains=1, random_seed=1, **options)
    expected = model.fit().predict(pd.DataFrame({"time": [2.0]}), interval="confidence").iloc[0]
    mean = float(compat.datasets(idata)["posterior"]["at_two_years"].mean())
    assert mean == pytest.approx(expected["mean"], abs=0.5 * expected["se"])


def test_predictive_limits_of_proportions_are_on_the_scale_of_their_mean():
    rows = pd.DataFrame({"y": [30, 34, 28, 31], "n": 100})
    posterior = bl.GLM("y ~ 1", rows, family="binomial", trials="n").fit().laplace(1000, 0)
    shares = posterior.predict(interval="prediction").iloc[0]
    counts = posterior.predict(interval="prediction", kind="count").iloc[0]
    exact = stats.betabinom(100, 123, 277).ppf([0.025, 0.975])
    assert counts[["lower", "upper"]].tolist() == pytest.approx(exact, abs=1.5)
    np.testing.assert_allclose(100 * shares, counts)
