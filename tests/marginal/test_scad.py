import numpy as np
import pytest

import bayeslong as bl
from bayeslong.errors import OptionError
from tests.marginal.cases import UNEVEN, epilepsy
from tests.support import data

METHODS = ["gee", "el", "adjusted"]


def model_of(frame, formula="y ~ 0 + x1 + x2 + x3 + x4 + x5", kind=bl.GEE, **options):
    usual = {"subject": "subject", "time": "visit", "family": "poisson", "correlation": "ar1"}
    return kind(formula, frame, **usual | options)


@pytest.mark.parametrize("method", METHODS)
def test_true_terms_with_exact_zeros(method):
    actual = bl.select.scad(model_of(bl.simulate.selection_panel(random_seed=1)), method=method)
    assert actual.terms == list(actual.fit.params.index) == ["x1", "x2", "x3"]
    assert actual.params[["x4", "x5"]].tolist() == [0.0, 0.0]
    np.testing.assert_allclose(actual.params[actual.terms], actual.fit.params, atol=0.04)
    assert actual.steps["converged"].all()


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(method):
    frame = data("epilepsy")
    first = bl.select.scad(epilepsy(), method=method)
    frame = frame.assign(lage=1e5 * frame["lage"] + 3e6, lbase=frame["lbase"] / 1e3)
    second = bl.select.scad(epilepsy(frame=frame), method=method)
    assert second.terms == first.terms
    np.testing.assert_allclose(second.steps["criterion"], first.steps["criterion"], rtol=1e-5)
    np.testing.assert_allclose(second.path["lage"] * 1e5, first.path["lage"], atol=1e-3)


@UNEVEN
def test_the_path_solves_the_penalised_problem():
    model = epilepsy(bl.EmpiricalLikelihood)
    actual, se = bl.select.scad(model), model.fit().bse.to_numpy()
    for penalty, beta in actual.path.iloc[[6, 8, 10]].iterrows():
        slopes = [model.loglike(beta + h) - model.loglike(beta - h) for h in 1e-5 * np.diag(se)]
        slopes, z = np.array(slopes) / 2e-5, beta.to_numpy() / se
        pull = np.minimum(penalty, np.maximum(3.7 * penalty - np.abs(z), 0) / 2.7) * np.sign(z)
        pull[0] = 0  # the intercept
        np.testing.assert_allclose(slopes[z != 0], pull[z != 0], atol=2e-3)
        assert (np.abs(slopes[z == 0]) <= penalty + 1e-3).all()
    dropped = actual.params.index[actual.params == 0]
    expected = model.fit().test(dropped).statistic + (6 - len(dropped)) * np.log(236)
    assert actual.steps["criterion"].min() == pytest.approx(expected)
    assert len(actual.plot().axes[0].get_legend().get_texts()) == 5


def test_penalised_gee_of_one_coefficient_is_fan_and_li_s_rule():
    frame = bl.simulate.continuous_panel(60, beta=[0.5], random_seed=3)
    model = model_of(frame, "y ~ 0 + x1", family="gaussian")
    fit = model.fit()
    z, curvature = fit.tvalues["x1"], (fit.bse / model.fit(cov_type="model").bse)["x1"] ** 2
    penalty = 0.7 * z  # in the range of soft thresholding
    actual = bl.select.scad(model, penalties=[penalty]).path["x1"].iloc[0] / fit.bse["x1"]
    assert actual == pytest.approx(max(z - penalty / curvature, 0), abs=1e-3)


def test_the_intercept_and_forced_terms_stay():
    frame = bl.simulate.count_panel(beta=[0, 0, 0], random_seed=2)
    model = model_of(frame, "y ~ x1 + x2 + x3")
    actual = bl.select.scad(model)
    assert actual.terms == []
    assert (actual.path["Intercept"] != 0).all()
    assert bl.select.scad(model, force="x2").terms == ["x2"]


@pytest.mark.parametrize("kind", [bl.GEE, bl.EmpiricalLikelihood])
def test_nothing_may_be_chosen(kind):
    frame = bl.simulate.count_panel(beta=[0, 0], random_seed=2)
    actual = bl.select.scad(model_of(frame, "y ~ 0 + x1 + x2", kind))
    assert actual.params.tolist() == [0, 0]
    assert (actual.fit.predict() == 1).all()


def test_a_factor_moves_whole_whatever_its_baseline():
    frame = bl.simulate.continuous_panel(150, beta=[0.5, 0], random_seed=5)
    frame = frame.assign(a=frame["subject"] % 3, b=frame["subject"] % 4, w=frame["visit"] / 9)
    frame["y"] += (frame["a"] == 2) * frame["x2"] + frame["w"]
    formula, paths = "y ~ x1 + x2 * C(a) + C(b) + offset(w)", []
    for shift in (0, 1):
        frame["b"] = (frame["b"] + shift) % 4
        actual = bl.select.scad(model_of(frame, formula, family="gaussian"))
        assert actual.terms == ["x1", "x2", "x2:C(a)"]  # x2 is zero, but fixes the coding
        assert "offset(w)" in actual.fit.model.formula
        assert list(actual.fit.params.index) == list(actual.params.index[actual.params != 0])
        paths.append(actual.path["x1"])
    np.testing.assert_allclose(*paths, atol=1e-4)


def test_refusals():
    frame = data("epilepsy")
    with pytest.raises(OptionError, match="not a GLM"):
        bl.select.scad(bl.GLM("y ~ trt", frame))
    with pytest.raises(OptionError, match="fixed basis"):
        bl.select.scad(epilepsy(formula="y ~ s(age)"))
    with pytest.raises(OptionError, match="penalties="):
        bl.select.scad(epilepsy(), penalties=[-1])
