"""Ordinary input that breaks model code. Order, storage and missing values are in test_tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.errors import (
    BayeslongError,
    BayeslongWarning,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimationError,
    OptionError,
)
from tests.input.examples import EXAMPLES, fitted, panel

pytestmark = pytest.mark.filterwarnings("ignore:The curve may be flat")

MIXED = ["GLMM", "SingleIndexModel"]
FAMILIES = ["GLM", *MIXED, "GEE", "EmpiricalLikelihood"]
LIKELIHOODS = ["JointModel", "GLM", *MIXED, "LogConcaveGLM", "ALR"]


def among(names):
    return pytest.mark.parametrize("example", names, indirect=True)


def complaint(attempt):
    """What is said against a fit that does not exist, whether by an error or a warning."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = attempt()
    except (DataError, EstimationError) as error:
        return str(error)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit.summary())
    return " ".join(str(x.message) for x in caught if x.category is ConvergenceWarning)


@among(["JointModel", "GEE", "EmpiricalLikelihood"])
def test_lags_come_from_time_and_not_from_position(example, data):
    options = {} if example.name == "JointModel" else {"correlation": "ar1"}
    gapped = data.assign(t=data.t.map({0: 1, 1: 2, 2: 5, 3: 6}))
    fit = example.fit(gapped, **options)
    assert not np.allclose(fit.bse["x"], example.fit(data, **options).bse["x"], rtol=1e-3)
    moved = example.fit(gapped.assign(t=gapped.t + 100), **options)
    assert_allclose(moved.params, fit.params, rtol=1e-6)


def test_a_transition_model_does_not_step_over_a_gap(data):
    with pytest.raises(DataError, match=r"patient0000.*spacing='rank'"):
        EXAMPLES["ALR"].model(data.drop(1))


@among(["GEE", "EmpiricalLikelihood", "ALR"])
def test_ties_are_refused_where_lags_count_steps(example, data):
    options = {} if example.name == "ALR" else {"correlation": "ar1"}
    with pytest.raises(DataError, match="patient0000"):
        example.model(data.assign(t=data.t.where(data.index != 1, 0)), **options)


def test_the_joint_model_points_out_ties(data):
    with pytest.warns(DataWarning, match=r"Tied times.*patient0000"):
        EXAMPLES["JointModel"].model(data.assign(t=data.t.where(data.index != 1, 0)))


@among([*FAMILIES, "ALR"])
@pytest.mark.filterwarnings("ignore::bayeslong.errors.BoundaryWarning")
def test_true_and_yes_are_the_event(example, data):
    options = {"response": "event"} | ({} if example.name == "ALR" else {"family": "binomial"})
    expected = example.fit(data, **options)
    for coded in (data.event == 1, data.event.map({0: "no", 1: "Yes"})):
        fit = example.fit(data.assign(event=coded), **options)
        assert_allclose(fit.params["x"], expected.params["x"], rtol=1e-6)
    assert "event modelled is event = 'Yes'" in " ".join(fit.notes)


@among(FAMILIES)
@pytest.mark.parametrize("value", [1.5, -1])
def test_an_invalid_count_is_named_and_never_rounded(example, data, value):
    data["count"] = data["count"].astype(float).where(data.index != 5, value)
    if value > 0 and example.timed:  # a marginal model takes any amount
        assert example.model(data, response="count", family="poisson").y[5] == value
        return
    with pytest.raises(DataError, match=f"'count' is {value} in row 5"):
        example.model(data, response="count", family="poisson")


def test_an_unquoted_name_suggests_backticks(example, data):
    with pytest.raises(BayeslongError, match=r"backticks: `pre op`"):
        example.model(data.rename(columns={"x": "pre op"}), "pre op + arm")


@among([*FAMILIES, "ALR"])
def test_separation_is_reported_with_its_term(example, data):
    options = {"response": "event"} | ({} if example.name == "ALR" else {"family": "binomial"})
    data["event"] = data.event.where(data.arm == "p", 1)
    said = complaint(lambda: example.fit(data, **options))
    assert "finite estimate" in said
    assert "arm" in said


@among(FAMILIES)
def test_a_group_of_zero_counts_is_reported_with_its_term(example, data):
    data["count"] = data["count"].where(data.arm == "p", 0)
    said = complaint(lambda: example.fit(data, response="count", family="poisson"))
    assert "finite estimate" in said
    assert "arm" in said


def test_groups_that_do_not_overlap_have_no_log_concave_fit(data):
    data["y"] += 100 * (data.arm == "q")
    assert "'arm'" in complaint(lambda: EXAMPLES["LogConcaveGLM"].fit(data))


def test_identical_group_means_are_a_boundary_and_the_simpler_model():
    data = pd.DataFrame({"g": np.repeat(np.arange(6), 4), "y": np.tile([1, 2, 3, 6], 6)})
    for family in ("gaussian", "poisson"):
        with pytest.warns(BoundaryWarning):
            fit = bl.GLMM("y ~ 1 + (1 | g)", data, family=family).fit()
        simpler = bl.GLM("y ~ 1", data, family=family).fit()
        assert fit.boundary
        assert fit.llf == pytest.approx(simpler.llf)
        assert fit.params["Intercept"] == pytest.approx(simpler.params["Intercept"])


def test_zero_inflation_without_zeros_is_a_boundary_and_the_simpler_model():
    with pytest.warns(BoundaryWarning):
        fit = bl.GLM("y ~ 1", {"y": [1, 2, 3]}, family="poisson", zero_inflation="~ 1").fit()
    assert fit.boundary == ["zero~Intercept"]
    assert fit.params["Intercept"] == pytest.approx(np.log(2))
    assert fit.bse["Intercept"] == pytest.approx(6**-0.5)


def test_a_start_with_no_gradient_is_never_presented_as_a_fit(example, data, monkeypatch):
    from bayeslong.engine import newton

    original = newton.Evaluation.__init__

    def without_gradient(self, value, gradient, *args, **options):
        original(self, value, np.full_like(gradient, np.nan), *args, **options)

    model = example.model(data)
    monkeypatch.setattr(newton.Evaluation, "__init__", without_gradient)
    assert complaint(model.fit)


@among(["JointModel", "GEE", "EmpiricalLikelihood"])
def test_correlation_may_be_negative_beside_subjects_with_one_visit(example):
    data = panel(60, 2)
    noise = np.random.default_rng(0).normal(size=(2, 60))
    data["y"] = np.column_stack([noise[0], 0.5 * noise[1] - noise[0]]).ravel()
    data = data.drop([1, 3, 5])
    if example.name == "JointModel":
        actual = example.fit(data, correlation="~ 1").correlation("patient0010").iloc[0, 1]
    else:
        fit = example.fit(data, response="y", family="gaussian", correlation="ar1")
        actual = np.ravel(fit.estimate.extras["alpha"])[0]
    assert -1 < actual < -0.7


@among(["JointModel", "GEE"])
def test_a_correlation_of_minus_one_is_reported_plainly(example):
    data = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1.0, -1, -2, 2]})
    joint = example.name == "JointModel"
    options = {"correlation": "~ 1"} if joint else {"family": "gaussian"}
    assert "correlation" in complaint(lambda: example.fit(data, "1", response="y", **options))


def test_three_successes_in_ten_trials():
    fit = bl.GLM("y ~ 1", {"y": [3], "n": [10]}, family="binomial", trials="n").fit()
    actual = fit.predict(interval="confidence").iloc[0]
    assert (actual["mean"], actual["se"]) == pytest.approx((0.3, (0.3 * 0.7 / 10) ** 0.5))


def test_an_unseen_level_is_an_error(example, data):
    with pytest.raises(DataError, match="'arm' has the level 'c'"):
        fitted(example.name).predict(data.head(4).assign(arm="c"))


@among(MIXED)
def test_a_known_subject_keeps_its_effect_and_a_new_one_gets_the_populations(example, data):
    fit = example.fit(data.assign(id=data.id.str[-2:].astype(int)))
    rows = data.head(4)
    for known in (0, 0.0, "0"):
        assert_allclose(fit.predict(rows.assign(id=known)), fit.predict().head(4))
    assert_allclose(fit.predict(rows.assign(id="new")), fit.predict(rows.assign(id=999)))
    assert not np.allclose(fit.predict(rows.assign(id=999)), fit.predict().head(4))


def test_bases_are_not_rebuilt_for_new_rows(example, data):
    fit = example.fit(data, "s(x, knots=1, penalty=0) + poly(years, 2)")
    rows = data.iloc[8:12]
    assert_allclose(fit.predict(rows).dropna(), fit.predict().reindex(rows.index).dropna())
    with pytest.warns(DataWarning, match="extrapolated as a straight line"):
        assert np.isfinite(fit.predict(rows.assign(x=3.9)).iloc[-1])


@among(FAMILIES)
@pytest.mark.parametrize(
    ("terms", "offset"), [("x + offset(log(years))", None), ("x", "log(years)")]
)
def test_an_offset_is_read_from_new_data(example, data, terms, offset):
    fit = example.fit(data, terms, response="count", family="poisson", offset=offset)
    new = data.iloc[[0, 0]].assign(years=[1, 10])
    assert fit.predict(new).iloc[1] == pytest.approx(10 * fit.predict(new).iloc[0])
    with pytest.raises(DataError, match="no column 'years'"):
        fit.predict(new.drop(columns="years"))


@among(["GLM", "GLMM"])
def test_a_submodels_covariate_is_read_from_new_data(example, data):
    data["count"] = data["count"].where(data.w + data.z < 0.8, 0)
    fit, new = example.fit(data, zero_inflation="~ z"), data.iloc[[0, 0]].assign(z=[-1, 1])
    assert fit.predict(new).iloc[0] > fit.predict(new).iloc[1]
    with pytest.raises(DataError, match="no column 'z'"):
        fit.predict(new.drop(columns="z"))


@among(LIKELIHOODS)
def test_fits_to_different_rows_are_not_compared(example, data):
    data["years"] = data.years.where(data.index != 3)
    smaller, larger = fitted(example.name), example.fit(data, "x + arm + years")
    with pytest.raises(BayeslongError, match="rows"):
        bl.anova(smaller, larger)
    with pytest.raises(BayeslongError, match="rows"):
        bl.compare({"smaller": smaller, "larger": larger})


def test_forward_selection_fixes_its_rows_first(data):
    data["w"] = data.w.where(data.index != 3)
    chosen = bl.select.forward(EXAMPLES["GLM"].model(data, "x + w"), alpha=0.001)
    assert (list(chosen.terms), chosen.fit.nobs) == (["x"], len(data) - 1)


def test_quadrature_keeps_every_constant(data):
    finer = EXAMPLES["GLMM"].model(data).fit(quadrature=15)
    assert finer.llf == pytest.approx(fitted("GLMM").llf, abs=0.1)


def test_a_misspelt_option_is_named_at_once(example, data):
    with pytest.raises(TypeError, match="corelation"):
        example.model(data, corelation="ar1")
    with pytest.raises(TypeError, match="metod"):
        example.model(data).fit(metod="ml")
    with pytest.raises(OptionError, match="Did you mean 'raise'"):
        example.model(data, missing="rase")
    with pytest.raises((OptionError, TypeError), match="intervl"):
        fitted(example.name).predict(intervl="confidence")


def test_refits_compile_nothing(example, data, monkeypatch):
    import numba.core.dispatcher
    import pytensor.compile.mode

    fitted(example.name)
    compiled = []
    monkeypatch.setattr(numba.core.dispatcher.Dispatcher, "compile", compiled.append)
    monkeypatch.setattr(pytensor.compile.mode, "get_mode", compiled.append)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)
        assert example.fit(panel(30, seed=5), "x + years").converged
    assert not compiled
