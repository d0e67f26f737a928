"""The interface, its invariances, and its answers to bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeslong as bl
from bayeslong.errors import (
    DataError,
    DataWarning,
    EstimationError,
    FormulaError,
    InferenceWarning,
    LimitError,
    OptionError,
)
from tests.support import data


def fitted(formula, frame, **options):
    return bl.LogConcaveGLM(formula, pd.DataFrame(frame), **options).fit()


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_shifting_and_scaling(cars):
    frame = data("cars")
    fit = fitted("y ~ x", {"y": 1e9 + 1e3 * frame["dist"], "x": 2020 - frame["speed"] / 100})
    assert fit.params["x"] == pytest.approx(-cars.params["speed"] / 10, rel=1e-6)
    assert fit.bse["x"] == pytest.approx(cars.bse["speed"] / 10, rel=1e-6)
    assert fit.llf == pytest.approx(cars.llf - 50 * np.log(1e3), abs=1e-6)
    np.testing.assert_allclose(fit.effects()["se"], 1e5 * cars.effects()["se"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_row_order_repeated_labels_and_missing_values(cars):
    frame = data("cars").sample(frac=1, random_state=0)
    gap = pd.DataFrame({"speed": [np.nan], "dist": [500.0]}, index=[3])
    given = pd.concat([frame.head(9), gap, frame.tail(41)])
    before = given.copy()
    fit = fitted("dist ~ speed", given)
    assert (fit.nobs, fit.llf) == (50, pytest.approx(cars.llf))
    for kind in ("response", "pearson", "quantile"):
        expected = cars.residuals(kind).loc[frame.index]
        pd.testing.assert_series_equal(fit.residuals(kind), expected, atol=1e-5)
    assert fit.quantile(0.5, given)[0.5].isna().tolist() == given["speed"].isna().tolist()
    assert fit.predict(gap, interval="prediction").isna().all(axis=None)
    pd.testing.assert_frame_equal(given, before)


def test_there_is_no_intercept_however_the_formula_is_written():
    fits = [fitted(f"Ozone ~ {x}", data("airquality")) for x in ("C(Month)", "0 + C(Month)")]
    assert list(fits[0].params.index) == [f"C(Month)[T.{k}]" for k in (6, 7, 8, 9)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)


def test_an_offset_is_a_known_tilt(cars):
    fit = fitted("dist ~ speed + offset(0.01 * speed)", data("cars"))
    assert fit.params["speed"] == pytest.approx(cars.params["speed"] - 0.01, abs=1e-8)
    new = pd.DataFrame({"speed": [5, 22]})
    np.testing.assert_allclose(fit.predict(new), cars.predict(new), rtol=1e-6)
    with pytest.raises(OptionError, match="not exchangeable"):
        fit.permutation_test()


def test_a_spline_follows_a_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 400)
    fit = fitted("y ~ s(x)", {"x": x, "y": np.sin(x) + rng.normal(size=400)})
    assert fit.converged
    assert 3 < fit.edf < 9
    assert np.sqrt(np.mean((fit.predict() - np.sin(x)) ** 2)) < 0.2
    assert np.corrcoef(fit.spline("s(x)", x)["estimate"], np.sin(x))[0, 1] > 0.97
    assert list(fit.summary().tables) == ["Splines"]
    with pytest.raises(OptionError, match="penalised spline"):
        fit.lr_test()


def test_anova_counts_coefficients_and_not_knots(ozone):
    smaller = fitted("Ozone ~ Temp", data("airquality"))
    null = fitted("Ozone ~ 1", data("airquality"))
    assert len({len(fit.knots) for fit in (null, smaller, ozone)}) == 3
    assert (null.edf, smaller.edf, ozone.edf) == (0, 1, 3)
    result, own = bl.anova(smaller, ozone), ozone.lr_test(["Wind", "Solar"])
    assert (result.df, own.df, bl.anova(null, ozone).df) == (2, 2, 3)
    assert result.statistic == pytest.approx(own.statistic)
    assert bl.anova(null, ozone).statistic == pytest.approx(134.2730261, abs=5e-4)


def test_selection_and_comparison(cars):
    frame = data("cars").assign(noise=np.random.default_rng(0).normal(size=50))
    actual = bl.select.forward(bl.LogConcaveGLM("dist ~ noise + speed", frame), test="lr")
    assert list(actual.terms) == ["speed"]
    with pytest.raises(OptionError, match="log-concave"):
        bl.compare({"free": cars, "normal": bl.GLM("dist ~ speed", frame).fit()})


def test_profile_limits_are_where_the_ratio_reaches_its_cut_off(ozone):
    with pytest.warns(InferenceWarning, match="'Wind' away from zero"):
        limits = ozone.conf_int(0.1, "profile", names="Wind").loc["Wind"]
    for limit in limits:
        offset = fitted(f"Ozone ~ Temp + Solar + offset({limit} * Wind)", data("airquality"))
        assert 2 * (ozone.llf - offset.llf) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-5)
    with pytest.warns(InferenceWarning, match="away from zero"):
        assert ozone.lr_test({"Wind": limits["lower"]}).pvalue == pytest.approx(0.1, abs=1e-6)
    assert ozone.model.loglike(ozone.params) == pytest.approx(ozone.llf)


def test_the_bootstrap_interval_moves_against_the_bias(cars):
    ends = cars.conf_int(method="bootstrap", replicates=39, random_seed=0, progressbar=False)
    assert 0 < ends.loc["speed"].mean() < cars.params["speed"]


def test_a_borderline_ratio_in_a_small_sample_warns():
    frame = bl.simulate.log_concave(slope=0, random_seed=1)
    edge = fitted("y ~ x", frame).conf_int(0.049, "profile").iloc[0, 0]
    shifted = fitted(f"y ~ x + offset({edge} * x)", frame)
    with pytest.warns(InferenceWarning, match="permutation_test"):
        assert shifted.lr_test().pvalue == pytest.approx(0.049, abs=1e-5)


def test_permutation_test(cars):
    result = cars.permutation_test(19, random_seed=0, progressbar=False)
    assert (result.statistic, result.pvalue) == (pytest.approx(58.41236426), 1 / 20)
    # These groups have equal means, so every shuffle is as extreme, and some separate the groups.
    small = fitted("y ~ g", {"y": [1.0, 2.0, 3.0, 4.0], "g": list("abba")})
    result = small.permutation_test(30, random_seed=0, progressbar=False)
    assert (result.pvalue, result.failed) == (1, 0)
    assert np.isinf(result.null_distribution).any()


def test_simulated_responses_follow_the_fitted_distribution(cars):
    draws = cars.simulate(400, random_seed=0)
    for row in (0, 49):
        places = cars.cdf(draws.iloc[row], data("cars").iloc[[row]]).to_numpy()[0]
        assert stats.kstest(places, "uniform").pvalue > 0.01
    pd.testing.assert_frame_equal(cars.simulate(random_seed=0), draws[[0]])


def test_summary_explains_the_coefficients(cars):
    summary = cars.summary()
    assert list(summary.tables) == ["Tilt coefficients", "Average effect on the mean"]
    assert "is not a slope" in summary.notes[0]
    assert "58.41 on 1 df" in repr(summary)
    assert "speed" in repr(cars.model)


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_saving_and_pickling(ozone, tmp_path):
    ozone.save(tmp_path / "fit.bl", data=False)
    new = data("airquality").head(3)
    for copy in (bl.load(tmp_path / "fit.bl"), pickle.loads(pickle.dumps(ozone))):
        assert repr(copy.summary()) == repr(ozone.summary())
        for call in (lambda x: x.predict(new, interval="prediction"), lambda x: x.density(new=new)):
            pd.testing.assert_frame_equal(call(copy), call(ozone))


def test_a_density_alone():
    frame = data("cars")
    fit = fitted("dist ~ 1", frame)
    assert fit.predict(frame.head(1), interval="confidence")["mean"].item() == pytest.approx(42.98)
    assert len(fit.summary().tables["Knots"]) == 5
    assert len(fit.plot().axes) == 3
    assert fit.conf_int().empty
    assert list(fit.check(replicates=5).tests) == ["shape"]
    with pytest.raises(OptionError, match="no coefficients"):
        fit.lr_test()
    assert fitted("y ~ 1", {"y": [1.0, 5.0]}).llf == pytest.approx(2 * np.log(1 / 4))


def test_plots_show_the_fitted_density(cars):
    assert len(cars.plot().axes) == 6
    lines = cars.plot_densities(groups=2).lines
    areas = [np.trapezoid(line.get_ydata(), line.get_xdata()) for line in lines]
    assert areas == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("fault", [None, "shape", "spread", "linearity"])
def test_check_names_the_fault(fault):
    rng = np.random.default_rng(4)
    x, e = rng.uniform(-2, 2, 300), rng.normal(size=300)
    y = {
        None: x + e,
        "shape": e + 6 * (rng.random(300) < 0.5),
        "spread": 0.3 * x + e * np.exp(-0.6 * x),
        "linearity": x + 0.6 * x**2 + e,
    }[fault]
    checks = fitted("y ~ x", {"x": x, "y": y}).check(replicates=19)
    flagged = [name for name, test in checks.tests.items() if test.pvalue <= 0.05]
    assert fault in flagged if fault else not flagged


X = np.random.default_rng(0).normal(size=(3, 300))


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.exp(X[0]), "because 'a' orders"),
        (-np.round(X[1], 1), "because 'b' orders"),
        ((X[0] - 2 * X[1]) ** 3, "because a combination of 'a', 'b' orders"),
        (np.where(np.arange(300) < 100, 10, 0) + X[2], "because 'g' orders"),
        (np.where(np.arange(300) < 100, X[2].clip(0), X[2].clip(max=0)), "because 'g' orders"),
    ],
    ids=["monotone", "with ties", "combination", "disjoint groups", "touching groups"],
)
def test_no_maximum_names_its_cause(y, cause):
    frame = {"y": y, "a": X[0], "b": X[1], "g": np.where(np.arange(300) < 100, "p", "q")}
    with pytest.raises(EstimationError, match=f"no maximum, {cause} the response 'y'"):
        fitted("y ~ a + g + b", frame)


def test_one_pair_out_of_order_or_a_prior_gives_a_maximum():
    x = np.arange(12.0)
    assert fitted("y ~ x", {"x": x, "y": x[[0, 1, 2, 3, 5, 4, 6, 7, 8, 9, 10, 11]]}).converged
    fit = fitted("y ~ x", {"x": x, "y": np.exp(x / 4)}, priors="default")
    assert fit.converged
    assert "posterior mode" in fit.notes[0]


def test_a_maximum_out_of_reach_is_an_error():
    with pytest.raises(EstimationError, match="very far from the rest"):
        fitted("y ~ x", {"x": [1, 2, 3, 4, 5.0], "y": [0.3, 0.1, 0.9, 0.5, 1e6]})


@pytest.mark.filterwarnings("ignore:.*overfitting pushes")
def test_bad_input(cars, monkeypatch):
    frame = data("cars")
    with pytest.raises(DataError, match="'dist' is 3 in every row"):
        fitted("dist ~ speed", frame.assign(dist=3))
    with pytest.warns(DataWarning, match="'one' is constant"):
        fitted("dist ~ speed + one", frame.assign(one=1))
    with pytest.raises(FormulaError, match="group term"):
        fitted("dist ~ (1 | speed)", frame)
    with pytest.warns(DataWarning, match="takes only 2 values"):
        bl.LogConcaveGLM("far ~ speed", frame.assign(far=frame["dist"] > 40))
    with pytest.raises(OptionError, match=r"q=50\.0 must lie from 0 to 1"):
        cars.quantile(50)
    with pytest.raises(OptionError, match="Give new rows as new="):
        cars.density(frame)
    with pytest.raises(OptionError, match="no option 'q'"):
        cars.predict(q=0.5)
    with pytest.warns(InferenceWarning, match="99% prediction interval is too short"):
        cars.predict(interval="prediction", alpha=0.01)
    monkeypatch.setattr(bl.limits, "DRAW_CELLS", 1000)
    with pytest.raises(LimitError, match="Rows times values"):
        cars.density()
