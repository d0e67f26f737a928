import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bayeslong as bl
from bayeslong.engine import linker
from bayeslong.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    InferenceWarning,
    LimitError,
    OptionError,
)
from bayeslong.models.marginal.correlation import TITLES
from tests.marginal.cases import CASES, FORMULA, epilepsy, model_of
from tests.support import data

LINKS = {
    "identity": sm.families.links.Identity,
    "log": sm.families.links.Log,
    "inverse": sm.families.links.InversePower,
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
}
VARIANCES = {
    "gaussian": lambda mu, n: 1 + 0 * mu,
    "poisson": lambda mu, n: mu,
    "gamma": lambda mu, n: mu**2,
    "binomial": lambda mu, n: mu * (1 - mu) / n,
}


@pytest.fixture(scope="module")
def fit():
    return epilepsy().fit()


def ragged(family, seed=0):
    """Shuffled rows with missed visits, and means that every link can reach."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.repeat(np.arange(90), 5), "t": np.tile(np.arange(5), 90)})
    frame = frame.assign(x=rng.random(450), o=0.02 * rng.random(450), n=rng.integers(3, 9, 450))
    mu = (0.35 + 0.15 * frame["x"]) * rng.uniform(0.7, 1.3, 90)[frame["id"]]
    draws = {
        "gaussian": rng.normal(mu, 0.2),
        "poisson": rng.poisson(mu),
        "gamma": rng.gamma(5, mu / 5),
        "binomial": rng.binomial(frame["n"], mu),
    }
    return frame.assign(y=draws[family]).sample(frac=0.75, random_state=seed)


def textbook(fit, frame, family, link):
    """Liang and Zeger's sums and Mancl and DeRouen's correction, by dense algebra."""
    x = np.c_[np.ones(len(frame)), frame["x"]]
    eta, n = x @ fit.params.to_numpy() + frame["o"].to_numpy(), frame["n"].to_numpy()
    mu, slope = LINKS[link]().inverse(eta), LINKS[link]().inverse_deriv(eta)
    gap = frame["y"].to_numpy() / (n if family == "binomial" else 1) - mu
    sd, whole = np.sqrt(VARIANCES[family](mu, n)), fit.correlation().to_numpy()
    parts = []
    for rows in frame.groupby("id").indices.values():
        t = frame["t"].to_numpy()[rows]
        covariance = whole[np.ix_(t, t)] * np.outer(sd[rows], sd[rows])
        d = x[rows] * slope[rows, None]
        parts.append((d, np.linalg.solve(covariance, d).T, gap[rows]))
    bread = np.linalg.inv(sum(w @ d for d, w, _ in parts))
    g = np.array([w @ e for _, w, e in parts])
    wide = np.array([w @ np.linalg.solve(np.eye(len(e)) - d @ bread @ w, e) for d, w, e in parts])
    return g.sum(axis=0) @ bread, {
        "robust": bread @ g.T @ g @ bread,
        "model": bread * np.mean((gap / sd) ** 2),
        "bias_corrected": bread @ wide.T @ wide @ bread,
    }


def assert_textbook(family, link, correlation):
    frame, trials = ragged(family), "n" if family == "binomial" else None
    options = {"family": family, "link": link, "correlation": correlation, "trials": trials}
    model = bl.GEE("y ~ x", frame, subject="id", time="t", offset="o", **options)
    step, expected = textbook(model.fit(), frame, family, link)
    assert np.abs(step).max() < 1e-7
    for cov_type, covariance in expected.items():
        actual = model.fit(cov_type=cov_type).cov_params()
        np.testing.assert_allclose(actual, covariance, rtol=1e-7)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("family", VARIANCES)
def test_every_variance_with_every_link(family, link):
    assert_textbook(family, link, "ar1")


@pytest.mark.parametrize("correlation", TITLES)
def test_every_structure_with_missed_visits(correlation):
    assert_textbook("gamma", "log", correlation)


@pytest.mark.parametrize("cov_type", ["robust", "naive", "bias_reduced"])
def test_covariances_match_statsmodels(cov_type):
    frame = data("epilepsy")
    theirs = sm.GEE.from_formula(FORMULA, "subject", frame, family=sm.families.Poisson())
    ours = epilepsy(correlation="independence")
    ours = ours.fit(cov_type=cov_type, scale=1 if cov_type == "naive" else None)
    np.testing.assert_allclose(ours.bse, theirs.fit(cov_type=cov_type).bse, rtol=1e-6)


def test_qic_is_the_deviance_plus_twice_the_trace():
    frame = data("epilepsy")
    glm = sm.GLM.from_formula(FORMULA, frame, family=sm.families.Poisson()).fit()
    fit = epilepsy(correlation="independence").fit()
    trace = np.trace(np.linalg.solve(glm.cov_params(), fit.cov_params()))
    assert fit.qic == pytest.approx(glm.deviance + 2 * trace, rel=1e-6)
    np.testing.assert_allclose(fit.residuals("deviance"), glm.resid_deviance, atol=1e-6)
    np.testing.assert_allclose(fit.residuals("pearson"), glm.resid_pearson, atol=1e-6)
    assert not hasattr(fit, "llf")
    assert not hasattr(fit, "aic")


def test_order_units_and_dates_do_not_matter(fit):
    frame = data("epilepsy").sample(frac=1, random_state=2)
    frame["period"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(
        14 * frame["period"] + frame["subject"], unit="D"
    )
    frame["lage"] = 1e6 * frame["lage"] + 2e7
    frame["subject"] = "p" + frame["subject"].astype(str)
    before, other = frame.copy(), epilepsy(frame=frame).fit()
    pd.testing.assert_frame_equal(frame, before)
    assert other.params["lage"] * 1e6 == pytest.approx(fit.params["lage"], rel=1e-7)
    assert other.qic == pytest.approx(fit.qic, rel=1e-8)
    np.testing.assert_allclose(other.predict(), fit.predict()[frame.index], rtol=1e-7)
    residuals = fit.residuals("pearson")[frame.index]
    np.testing.assert_allclose(other.residuals("pearson"), residuals, atol=1e-6)


def test_a_missing_response_leaves_a_gap():
    case, frame = CASES["epilepsy-gaps-gee-ar1"], data("epilepsy")
    frame["y"] = frame["y"].mask(frame.eval(case["drop_rows"]))
    alpha = epilepsy(frame=frame).fit().correlation_params["lag 1"]
    assert alpha == pytest.approx(case["values"]["alpha[1]"], abs=1e-5)


def test_predictions_read_new_offsets():
    frame = data("epilepsy").assign(weeks=2.0)
    fit = epilepsy(frame=frame, formula="y ~ trt", offset="log(weeks)").fit()
    new = pd.DataFrame({"trt": [0, 0], "weeks": [1.0, 10.0]})
    table = fit.predict(new, interval="confidence")
    np.testing.assert_allclose(table["mean"], np.exp(fit.params["Intercept"]) * new["weeks"])
    np.testing.assert_allclose(table.iloc[0][["lower", "upper"]], fit.exponentiated().iloc[0, 1:])
    wide = fit.predict(new, interval="prediction")
    assert (wide["upper"] > table["upper"]).all()


@pytest.mark.parametrize("name", ["epilepsy-gee-ar1", "ohio-gee-exchangeable"])
def test_simulated_responses_have_the_fitted_moments(name):
    fit = model_of(CASES[name]).fit()
    model, draws = fit.model, fit.simulate(20_000 // fit.nobs + 20, random_seed=1).to_numpy()
    mu = fit.predict().to_numpy()[:, None]
    r = (draws - mu) / np.sqrt(VARIANCES[CASES[name]["family"]](mu, 1))
    estimate, order = model.working_correlation.estimate, model.panel.order
    alpha = np.mean([estimate(x[order], np.mean(x**2)) for x in r.T])
    assert r.mean() == pytest.approx(0, abs=0.06)
    assert (r**2).mean() == pytest.approx(fit.scale, rel=0.08)
    assert alpha == pytest.approx(fit.correlation_params.iloc[0], abs=0.03)


def test_bootstrap_resamples_subjects():
    frame = bl.simulate.continuous_panel(150, correlation="exchangeable", rho=0.8, random_seed=1)
    fit = bl.GEE("y ~ x1", frame, subject="subject", correlation="independence").fit()
    made = linker.links_made
    ends = fit.conf_int(method="bootstrap", replicates=300, random_seed=1, progressbar=False)
    np.testing.assert_allclose(ends["upper"] - ends["lower"], 3.92 * fit.bse, rtol=0.15)
    assert linker.links_made == made


def test_penalised_spline_finds_a_curve():
    frame = bl.simulate.continuous_panel(150, beta=[0], stationary=False, random_seed=2)
    frame["y"] += np.sin(2 * frame["x1"])
    new = pd.DataFrame({"x1": np.linspace(-1.5, 1.5, 7)})
    for kind in (bl.GEE, bl.EmpiricalLikelihood):
        fit = kind("y ~ s(x1)", frame, subject="subject", time="visit", correlation="ar1").fit()
        assert fit.converged
        np.testing.assert_allclose(fit.predict(new), np.sin(2 * new["x1"]), atol=0.3)
        assert fit.correlation_params["lag 1"] == pytest.approx(0.5, abs=0.1)
        assert fit.check()["mean"].pvalue > 0.01
    ends = fit.conf_int(names="Intercept")
    np.testing.assert_allclose(ends, fit.conf_int(method="wald", names="Intercept"), atol=0.03)


def test_saving_and_pickling(fit, tmp_path):
    new = data("epilepsy").head(3)
    fit.save(tmp_path / "fit.bl", data=False)
    for copy in (bl.load(tmp_path / "fit.bl"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy.summary()) == repr(fit.summary())
        expected = fit.predict(new, interval="confidence")
        pd.testing.assert_frame_equal(copy.predict(new, interval="confidence"), expected)


def test_correlation_plot_shows_both(fit):
    r = fit.residuals("pearson").to_numpy().reshape(59, 4)
    empirical = [np.mean(r[:, lag:] * r[:, :-lag]) / np.mean(r**2) for lag in (1, 2, 3)]
    curves = [line.get_ydata() for line in fit.plot().axes[2].lines]
    for expected in (empirical, 0.46694 ** np.arange(1, 4)):
        assert any(
            len(y) == 3 and np.allclose(np.asarray(y, float), expected, 1e-4) for y in curves
        )


def test_checks_find_each_fault_and_no_other():
    frame = bl.simulate.count_panel(600, beta=[0.8], rho=0.7, random_seed=4)

    def flagged(**options):
        usual = {"subject": "subject", "time": "visit", "family": "poisson", "correlation": "ar1"}
        tests = bl.GEE("y ~ x1", frame, **usual | options).fit().check().tests
        return {name for name, test in tests.items() if test.pvalue < 0.01}

    assert flagged() == set()
    assert flagged(correlation="exchangeable") == {"correlation"}
    assert flagged(family="gaussian", link="log") == {"variance"}
    assert "mean" in flagged(family="gaussian")


def test_check_names_the_influential_patient(fit):
    assert "subject 49" in " ".join(fit.check().notes)


def test_ma1_on_cd4_is_refused():
    with pytest.raises(EstimationError, match=r"MA\(1\).* not positive definite.*0\.62.*'ar1'"):
        model_of(CASES["cd4-profile-ar1"] | {"correlation": "ma1"}).fit()


@pytest.mark.parametrize("correlation", ["ar1", "exchangeable", "lag", "unstructured"])
def test_perfect_negative_correlation_is_refused(correlation):
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "y": [1, -1, -2, 2]})
    with pytest.raises(EstimationError, match="not positive definite"):
        bl.GEE("y ~ 1", frame, subject="id", correlation=correlation).fit()


def test_negative_correlation_is_allowed():
    frame = bl.simulate.continuous_panel(400, rho=-0.6, random_seed=1)
    fit = bl.GEE("y ~ x1 + x2", frame, subject="subject", time="visit", correlation="ar1").fit()
    assert fit.correlation_params["lag 1"] == pytest.approx(-0.6, abs=0.05)


@pytest.mark.parametrize("correlation", TITLES)
def test_single_visits_give_the_glm(correlation):
    frame = data("epilepsy").query("period == 1")
    fit = epilepsy(frame=frame, formula="y ~ trt", correlation=correlation).fit()
    assert fit.params["Intercept"] == pytest.approx(np.log(frame.query("trt == 0")["y"].mean()))
    assert fit.lag_correlations().empty
    assert "correlation" not in fit.check().tests


def test_repeated_and_irregular_times():
    frame = data("epilepsy")
    twice = pd.concat([frame, frame.iloc[[5]]])
    with pytest.raises(DataError, match=r"repeated: subject 2 .* period = 2.*drop or combine"):
        epilepsy(frame=twice)
    with pytest.warns(DataWarning, match="repeated: subject 2"):
        epilepsy(frame=twice, correlation="exchangeable")
    frame["period"] = frame["period"] + np.random.default_rng(0).uniform(0, 0.5, len(frame))
    with pytest.raises(DataError, match=r"irregular.*spacing='rank'"):
        epilepsy(frame=frame)
    alpha = epilepsy(frame=frame, correlation="exchangeable").fit().correlation_params.iloc[0]
    assert alpha == pytest.approx(0.35735, abs=1e-5)


def test_no_adjacent_visits():
    with pytest.raises(DataError, match=r"one step \(0\.5\) apart.*spacing="):
        epilepsy(spacing=0.5)


@pytest.mark.parametrize("kind", [bl.GEE, bl.EmpiricalLikelihood])
def test_fewer_subjects_than_coefficients(kind):
    frame = bl.simulate.continuous_panel(3, visits=8, beta=[1] * 4, stationary=False, random_seed=1)
    with pytest.raises(DataError, match=r"3 subjects .* 5 coefficients. Use fewer terms"):
        kind("y ~ x1 + x2 + x3 + x4", frame, subject="subject").fit()


def test_a_level_of_one_subject():
    frame = data("epilepsy").eval("alone = subject == 7")
    with pytest.warns(InferenceWarning, match="one subject alone"):
        epilepsy(frame=frame, formula="y ~ alone").fit()
    with pytest.raises(EstimationError, match="subject 7 alone"):
        epilepsy(frame=frame, formula="y ~ alone").fit(cov_type="bias_corrected")
    with pytest.raises(EstimationError, match="one subject alone"):
        epilepsy(bl.EmpiricalLikelihood, frame=frame, formula="y ~ alone").fit()


@pytest.mark.parametrize("kind", [bl.GEE, bl.EmpiricalLikelihood])
@pytest.mark.parametrize(("family", "y"), [("poisson", "y * trt"), ("binomial", "trt")])
def test_separation_is_named(kind, family, y):
    frame = data("epilepsy").eval(f"y = {y}")
    with pytest.warns(ConvergenceWarning, match="no finite estimate exists for .*'trt'"):
        fit = epilepsy(kind, "y ~ trt", frame, family=family).fit()
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit.summary())


def test_an_exact_fit_is_refused():
    with pytest.raises(DataError, match="exactly"):
        epilepsy(formula="I(2 * age) ~ age", family="gaussian").fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "AR1"}, "Did you mean 'ar1'"),
        ({"family": "negative_binomial"}, "Use family='poisson'"),
        ({"link": "sqrt"}, "link='sqrt'"),
        ({"time": None, "spacing": 2}, "needs time="),
        ({"time": "subject"}, "both 'subject'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(OptionError, match=message):
        epilepsy(**options)


def test_too_many_pairs_are_refused_but_large_clusters_are_not():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(30_000) % 3, "y": rng.normal(size=30_000)})
    with pytest.raises(LimitError, match="exchangeable"):
        bl.GEE("y ~ 1", frame, subject="id", correlation="lag")
    frame["y"] += frame["id"]
    fit = bl.GEE("y ~ 1", frame, subject="id").fit(cov_type="bias_corrected")
    assert fit.bse.iloc[0] == pytest.approx(frame.groupby("id")["y"].mean().sem() * 1.5**0.5)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "ma1", "unstructured"])
def test_copies_of_the_subjects_only_shrink_the_errors(correlation):
    frame = ragged("gamma")
    copies = pd.concat([frame.assign(id=frame["id"] + 100 * k) for k in range(25)])
    options = {"subject": "id", "time": "t", "family": "gamma", "correlation": correlation}
    one, many = (bl.GEE("y ~ x", x, **options).fit() for x in (frame, copies))
    np.testing.assert_allclose(many.params, one.params, rtol=1e-7)
    np.testing.assert_allclose(5 * many.bse, one.bse, rtol=1e-7)


def test_binomial_predictions_keep_one_scale():
    frame = ragged("binomial")
    fit = bl.GEE("y ~ x", frame, subject="id", family="binomial", trials="n").fit()
    new = pd.DataFrame({"x": [0.5], "n": [200]})
    mean, _, lower, upper = fit.predict(new, interval="prediction").iloc[0]
    assert 0.2 < lower < mean < upper < 0.7
    assert fit.predict(new, kind="count").iloc[0] == pytest.approx(200 * mean)
    assert fit.predict(new, kind="link").iloc[0] == pytest.approx(np.log(mean / (1 - mean)))


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_ratios_of_means_under_any_variance_function(family):
    frame = data("epilepsy").assign(y=lambda x: x["y"] + 1)
    options = {"subject": "subject", "family": family, "link": "log"}
    means = frame.groupby("trt")["y"].mean()
    ratios = bl.GEE("y ~ trt", frame, **options).fit().exponentiated()["estimate"]
    np.testing.assert_allclose(ratios, [means[0], means[1] / means[0]], rtol=1e-7)
    scaled = bl.GEE("y ~ trt", frame, dispersion="~ trt", **options).fit()
    assert scaled.exponentiated().index.equals(scaled.params.index)
