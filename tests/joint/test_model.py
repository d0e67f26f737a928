"""Invariances, splines, messages and plots of the joint model."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bayeslong as bl
from bayeslong.engine import linker
from bayeslong.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    OptionError,
)


def joint(rows, formula="cd4pct ~ time + precd4", **options):
    options = {"subject": "id", "time": "time", "variance": "~ time", **options}
    return bl.JointModel(formula, rows, **options)


@pytest.fixture(scope="module")
def fit(macs):
    return joint(macs).fit()


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=1),
        lambda d: d.assign(id=[f"man {9999 - x}" for x in d.id]),
        lambda d: d.assign(precd4=d.precd4 * 1e6 + 1e9),
        lambda d: d.assign(time=pd.Timestamp("1985-01-01") + pd.to_timedelta(d.time * 360, "D")),
        lambda d: pd.concat([d.head(3).assign(precd4=np.nan), d]),
    ],
    ids=["shuffled", "text ids", "large units", "dates", "missing values"],
)
def test_the_fit_does_not_depend_on_the_form_of_the_table(macs, fit, change):
    other = joint(change(macs)).fit()
    assert other.llf == pytest.approx(fit.llf, abs=1e-7)
    np.testing.assert_allclose(other.predict().sort_index(), fit.predict(), rtol=1e-6)
    assert other.tvalues["correlation~lag"] == pytest.approx(
        fit.tvalues["correlation~lag"], rel=1e-5
    )


def test_bic_counts_rows(macs, fit):
    assert fit.bic == pytest.approx(-2 * fit.llf + 7 * np.log(len(macs)))


def test_a_subject_level_covariate_gives_each_group_its_own_angles(macs):
    options = {"variance": "~ smoke * time", "correlation": "~ smoke * lag"}
    together = joint(macs, "cd4pct ~ smoke * time", **options).fit()
    apart = [joint(rows, "cd4pct ~ time").fit().llf for _, rows in macs.groupby("smoke")]
    assert together.llf == pytest.approx(sum(apart), abs=1e-7)


def test_splines_find_curves_in_all_three_parts():
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 6, (400, 2)))
    sd, rho = np.exp(np.cos(t) / 2), 0.2 + 0.6 * np.exp(-np.diff(t)[:, 0])
    e = rng.normal(size=(400, 2))
    e[:, 1] = rho * e[:, 0] + np.sqrt(1 - rho**2) * e[:, 1]
    y = np.sin(2 * t) + sd * e
    rows = pd.DataFrame({"id": np.repeat(range(400), 2), "time": t.ravel(), "y": y.ravel()})
    fit = joint(rows, "y ~ s(time)", variance="s(time)", correlation="s(lag)").fit()
    x = np.linspace(0.2, 4.8, 24)
    truths = {
        "mean": np.sin(2 * x),
        "variance": np.exp(np.cos(x)),
        "correlation": np.arccos(0.2 + 0.6 * np.exp(-x)),
    }
    for part, truth in truths.items():
        curve = fit.curve(part, x)
        assert np.abs((curve["estimate"] - truth) / curve["se"]).max() < 3.2, part
    edf = fit.summary().tables["Splines"]["edf"]
    assert edf["s(time)"] > edf["variance~s(time)"] > edf["correlation~s(lag)"] >= 1


def test_columns_that_a_spline_spans_are_dropped_and_reported(macs):
    both = joint(macs, "cd4pct ~ time + I(time**2) + s(time, penalty=0)").fit()
    assert both.llf == pytest.approx(joint(macs, "cd4pct ~ s(time, penalty=0)").fit().llf)
    assert "spline already spans them: 'time', 'I(time ** 2)'" in " ".join(both.notes)


def test_profile_limits_lie_where_the_likelihood_ratio_is_critical(macs, fit):
    limits = fit.conf_int(method="profile", names="precd4").iloc[0]
    for value in limits:
        held = joint(macs, f"cd4pct ~ time + offset({value} * precd4)").fit()
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-5)


def test_prediction_intervals_cover_the_rows(macs, fit):
    bands = fit.predict(macs.drop(columns="id"), interval="prediction")
    assert macs.cd4pct.between(bands["lower"], bands["upper"]).mean() == pytest.approx(
        0.95, abs=0.025
    )


def test_check_accepts_the_true_model_and_names_a_fault(macs, fit):
    simulated = macs.assign(cd4pct=fit.simulate(random_seed=0)[0])
    assert "look like independent standard normals" in joint(simulated).fit().check().notes[0]
    assert joint(macs, "log(cd4pct) ~ time").fit().check()["normality"].pvalue < 1e-4


def test_a_new_formula_or_table_links_nothing(macs, fit):
    before = linker.links_made
    joint(macs.head(200), "log(cd4pct) ~ s(time) + smoke", correlation="poly(lag, 2)").fit()
    assert linker.links_made == before


def test_a_fit_needs_no_compiler_and_imports_no_sampler():
    code = """
import sys, bayeslong as bl, pytensor
rows = bl.datasets.load("macs_cd4pct").drop_duplicates(["id", "time"])
fit = bl.JointModel("cd4pct ~ time", rows, subject="id", time="time").fit()
str(fit.summary())
slow = ["pymc", "arviz", "matplotlib"]
if not pytensor.__version__.startswith("2."):  # which imports it itself
    slow.append("scipy.stats")
print(fit.converged, [x for x in slow if x in sys.modules])
"""
    done = subprocess.run(
        [sys.executable, "-c", code], env={"PATH": ""}, capture_output=True, text=True
    )
    assert done.stdout.strip() == "True []", done.stderr


def test_tied_times_warn(macs):
    with pytest.warns(DataWarning, match="Tied times: 1 row .* id 1022"):
        joint(pd.concat([macs, macs.head(1).assign(cd4pct=20)]))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda d: joint(d, "cd4pct ~ tme"), DataError, "'tme'.*Did you mean 'time'"),
        (lambda d: joint(d, structure="hcp"), OptionError, "structure='hcp'"),
        (lambda d: joint(d, corelation="~ lag"), TypeError, "corelation"),
        (lambda d: joint(d.head(0)), DataError, "empty"),
        (lambda d: joint(d.replace({17.0: np.inf})), DataError, "'cd4pct' has the infinite"),
        (lambda d: joint(d, correlation="cd4pct"), DataError, "'cd4pct' changes within id 1022"),
        (lambda d: joint(d, correlation="~ 0"), OptionError, "angle of zero"),
        (lambda d: joint(d.drop_duplicates("id")), DataError, "occurs once"),
        (lambda d: joint(d.assign(cd4pct=3.0)), DataError, "3 in every row"),
        (lambda d: joint(d.assign(cd4pct=2 * d.time)).fit(), EstimationError, "exactly"),
        (lambda d: joint(d).fit().covariance(1), DataError, "no subject 1"),
        (lambda d: joint(d).fit().forecast(d.head(1)), DataError, "later visits"),
        (lambda d: joint(d).loglike({"time": 1}), OptionError, "no value for 'Intercept'"),
    ],
)
def test_errors_name_their_cause(macs, make, error, message):
    with pytest.raises(error, match=message):
        make(macs)


def test_an_unbounded_likelihood_is_not_presented_as_converged(macs):
    constant_within = macs.assign(cd4pct=macs.groupby("id").cd4pct.transform("first"))
    with pytest.warns(ConvergenceWarning):
        fit = joint(constant_within, "cd4pct ~ 1", variance="1", correlation="1").fit()
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())


def test_the_plot_draws_on_given_axes(fit):
    figure, axes = pyplot.subplots(2, 3)
    assert fit.plot(axes=axes) is figure
    assert [ax.get_title() for ax in axes[0]] == ["Mean", "Variance", "Correlation"]
