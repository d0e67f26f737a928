"""Reading the table, the options, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayeslong as bl
from bayeslong.engine import linker
from bayeslong.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    LimitError,
    OptionError,
)
from tests.support import data

KEYS = {"subject": "subject", "time": "visit"}
WORDS = {1: "poor", 2: "fair", 3: "good"}


def ordinal(frame, formula="y ~ trt", **options):
    return bl.ALR(formula, frame, **(KEYS | {"logit": "ordinal"} | options))


def lagged(frame):
    return frame.assign(lag=frame.groupby("subject")["y"].shift()).dropna()


def test_standard_errors_match_statsmodels(koch_fit):
    frame = lagged(data("koch"))
    x = pd.DataFrame({"two": frame["lag"] == 2, "three": frame["lag"] == 3, "trt": frame["trt"]})
    peer = OrderedModel(frame["y"], x.astype(float), distr="logit").fit(method="newton", disp=0)
    np.testing.assert_allclose(koch_fit.bse.iloc[:4], peer.bse.iloc[:4], rtol=1e-4)
    np.testing.assert_allclose(koch_fit.predict(), peer.predict(), atol=1e-5)
    peer = smf.mnlogit("y ~ C(lag) + trt", frame).fit(disp=0)
    fit = ordinal(data("koch"), logit="nominal").fit()
    np.testing.assert_allclose(fit.bse, peer.bse.T.to_numpy().ravel(), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(), peer.predict(), atol=1e-7)


def test_bonneys_separate_effects_match_statsmodels():
    frame = data("ohio")
    for k in (1, 2, 3):
        z = frame["id"].map(2 * frame[frame["visit"] == k].set_index("id")["resp"] - 1)
        frame[f"z{k}"] = z * (frame["visit"] > k)
    peer = smf.logit("resp ~ z1 + z2 + z3 + smoke", frame).fit(disp=0)
    fit = bl.ALR("resp ~ smoke", frame, subject="id", time="visit", history="each").fit()
    np.testing.assert_allclose([fit.params, fit.bse], [peer.params, peer.bse], rtol=1e-6)
    with pytest.raises(DataError, match="nothing of visit 5"):
        fit.forecast()


def test_no_lags_is_ordinary_regression():
    frame = data("koch")
    peer = smf.mnlogit("y ~ trt", frame[frame["visit"] > 1]).fit(disp=0)
    assert ordinal(frame, logit="nominal", lags=0).fit().llf == pytest.approx(peer.llf)
    counts = frame.loc[frame["visit"] > 1, "y"].value_counts()
    assert ordinal(frame, "y ~ 1", lags=0).fit().llf == pytest.approx(counts @ np.log(counts / 216))


def test_row_order_index_and_storage_do_not_matter(koch_fit):
    frame = data("koch").sample(frac=1, random_state=0)
    before = frame.copy()
    fit = ordinal(frame).fit()
    pd.testing.assert_frame_equal(frame, before)
    assert fit.predict().index.tolist() == frame.index[frame["visit"] > 1].tolist()
    pd.testing.assert_frame_equal(fit.predict().sort_index(), koch_fit.predict())
    pd.testing.assert_series_equal(fit.residuals().sort_index(), koch_fit.residuals())
    for other in (frame.set_axis([0] * len(frame)), pl.from_pandas(frame), frame.convert_dtypes()):
        pd.testing.assert_series_equal(ordinal(other).fit().params, koch_fit.params)


@pytest.mark.parametrize("shared", [False, True])
def test_units_of_covariates_do_not_matter(shared):
    frame, options = data("cav"), {"lags": 2, "absorbing": 4, "shared_slopes": shared}
    plain = ordinal(frame, "state ~ dage", **options).fit()
    moved = ordinal(frame.assign(dage=1e9 + 1e4 * frame["dage"]), "state ~ dage", **options).fit()
    assert moved.llf == pytest.approx(plain.llf, abs=1e-7)
    assert 1e4 * moved.bse["dage"] == pytest.approx(plain.bse["dage"], rel=1e-6)


def test_unordered_cutpoints_are_impossible(koch_fit):
    assert koch_fit.model.loglike([0, 0, 0, 1, 0]) == -np.inf


def test_offset_shifts_its_coefficient(koch_fit):
    fit = ordinal(data("koch"), "y ~ trt + offset(2 * trt)").fit()
    assert fit.params["trt"] == pytest.approx(koch_fit.params["trt"] - 2)
    np.testing.assert_allclose(fit.forecast(visits=2), koch_fit.forecast(visits=2), atol=1e-7)


def test_text_states_take_a_declared_order(koch_fit):
    frame = data("koch").assign(y=lambda x: x["y"].map(WORDS))
    declared = frame.astype({"y": pd.CategoricalDtype([*WORDS.values(), "cured"], ordered=True)})
    for model in (ordinal(frame, levels=list(WORDS.values())), ordinal(declared)):
        fit = model.fit()
        np.testing.assert_allclose(fit.params, koch_fit.params)
        assert fit.predict().columns.tolist() == ["poor", "fair", "good"]
        assert set(fit.simulate(random_seed=0)[0]) == set(WORDS.values())
    for undeclared in (frame, frame.astype({"y": "category"})):
        with pytest.raises(DataError, match=r"order of the states.*levels="):
            ordinal(undeclared)
    with pytest.raises(DataError, match="'good', which is not in levels"):
        ordinal(frame, levels=["poor", "fair", "god"])
    reverse = ordinal(data("koch"), levels=[3, 2, 1]).fit()
    assert reverse.params["trt"] == pytest.approx(-koch_fit.params["trt"])


@pytest.mark.parametrize("labels", [(False, True), ("no", "yes"), ("well", "case"), (1, 2)])
def test_binary_event(labels):
    frame = data("ohio").assign(resp=lambda x: x["resp"].map(dict(enumerate(labels))))
    fit = bl.ALR("resp ~ smoke + age", frame, subject="id", time="visit").fit()
    assert fit.params["smoke"] == pytest.approx(0.295961905)  # R's glm
    assert f"resp = {labels[1]!r}" in fit.notes[0]


def test_times_may_be_dates_or_irregular(koch_fit):
    frame = data("koch")
    weeks = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * frame["visit"] + frame["subject"], "D")
    months = pd.to_datetime({"year": 2020, "month": 3 * frame["visit"], "day": 15})
    for times in (weeks, months):
        dated = frame.assign(visit=times)
        fit = ordinal(dated).fit()
        assert fit.llf == pytest.approx(koch_fit.llf)
        np.testing.assert_allclose(fit.predict(dated.head(4)), koch_fit.predict(frame.head(4)))
        with pytest.raises(DataError, match="A visit is missed"):
            fit.predict(dated.iloc[[0, 2]])
    options = {"time": "years", "absorbing": 4}
    with pytest.raises(DataError, match="spacing='rank'"):
        ordinal(data("cav"), "state ~ sex + dage", **options)
    fit = ordinal(data("cav"), "state ~ sex + dage", spacing="rank", **options).fit()
    assert fit.llf == pytest.approx(-1983.07394)  # MASS::polr


def test_missed_and_repeated_visits_are_named():
    frame = data("koch")
    with pytest.raises(
        DataError, match="missed: subject 2 has a gap between visit = 1 and visit = 3"
    ):
        ordinal(frame.drop(5))
    with pytest.raises(DataError, match="repeated: subject 2"):
        ordinal(pd.concat([frame, frame.loc[[5]]]))
    holed = frame.assign(trt=frame["trt"].mask(frame.index == 5))
    with pytest.raises(DataError, match=r"missed: subject 2.*missing value"):
        ordinal(holed)
    with pytest.raises(DataError, match="missed: row 5 has a missing value"):
        ordinal(holed, spacing="rank")


def test_missing_last_visit_only_shortens_a_series():
    frame = data("koch")
    fit = ordinal(frame.assign(y=frame["y"].mask(frame.index == 7))).fit()
    pd.testing.assert_series_equal(fit.params, ordinal(frame.drop(7)).fit().params)
    assert fit.nobs == 215


def test_rows_after_absorption():
    frame = data("cav")
    later = frame[frame["state"] == 4].assign(visit=lambda x: x["visit"] + 1)
    fit = ordinal(pd.concat([frame, later]), "state ~ sex + dage", absorbing=4).fit()
    assert (fit.llf, fit.nobs) == (pytest.approx(-1983.07394), 2224)
    with pytest.raises(DataError, match="subject 100002 leaves the absorbing state 4"):
        ordinal(pd.concat([frame, later.assign(state=2)]), "state ~ 1", absorbing=4)
    with pytest.warns(DataWarning, match="absorption of 1 subject was dropped"):
        ordinal(
            frame.assign(dage=frame["dage"].mask(frame.index == 6)), "state ~ dage", absorbing=4
        )


def test_time_is_dropped_from_a_tier_of_one_visit():
    frame = data("ohio")
    fit = bl.ALR("resp ~ age", frame, subject="id", time="visit", lags=2).fit()
    assert "visit2~age" not in fit.params
    assert any("'visit2~age'" in note for note in fit.notes)
    coded = bl.ALR("resp ~ C(visit)", frame, subject="id", time="visit", lags=2).fit()
    assert (coded.llf, coded.edf) == (pytest.approx(fit.llf), fit.edf)
    starts = frame[frame["visit"] == 1]
    actual = [
        x.forecast(starts, visits=3)["mean"] for x in (coded, fit.model.rebuilt("resp ~ 1").fit())
    ]
    np.testing.assert_allclose(actual[0].loc[1], actual[1].loc[1])


@pytest.mark.parametrize("logit", ["ordinal", "nominal"])
def test_a_state_that_a_tier_never_sees_has_probability_zero(logit):
    frame = data("cav")
    frame.loc[(frame["visit"] == 2) & (frame["state"] == 3), "state"] = 2
    with pytest.warns(DataWarning, match="At visit 2, 'state' is never 3"):
        fit = ordinal(frame, "state ~ 1", lags=2, absorbing=4, logit=logit, priors=None).fit()
    shares = frame.loc[frame["visit"] == 2, "state"].value_counts(normalize=True)
    actual = fit.transition_probabilities(visit=2).loc[1]
    np.testing.assert_allclose(actual, shares.reindex([1, 2, 3, 4], fill_value=0), atol=1e-7)


def test_an_unobserved_transition_is_named_and_priors_cure_it():
    frame = data("koch")
    for _ in range(3):
        frame.loc[(frame["y"] == 3) & (frame.groupby("subject")["y"].shift() == 1), "y"] = 2
    with pytest.warns(ConvergenceWarning, match="no finite estimate.*never observed: '1 to 3'"):
        assert not ordinal(frame, logit="nominal").fit().converged
    fit = ordinal(frame, logit="nominal", priors="default").fit()
    assert fit.converged
    assert fit.bse.max() < 4


@pytest.mark.parametrize("logit", ["ordinal", "nominal"])
def test_a_stiff_spline_is_a_straight_line(logit):
    options = {"lags": 2, "absorbing": 4, "logit": logit}
    line = ordinal(data("cav"), "state ~ dage", **options).fit()
    stiff = ordinal(
        data("cav"), "state ~ s(dage, penalty=1e12, penalize='curvature')", **options
    ).fit()
    assert (stiff.llf, stiff.edf) == pytest.approx((line.llf, line.edf), abs=1e-3)
    suffix = "[2]" * (logit == "nominal")
    curve = stiff.spline(f"visit2~s(dage){suffix}", [20, 30])["estimate"]
    assert curve[30] - curve[20] == pytest.approx(
        10 * line.params[f"visit2~dage{suffix}"], rel=1e-3
    )


def test_a_spline_matches_the_glm_of_lagged_data():
    frame = data("cav").assign(y=lambda x: (x["state"] > 1).astype(int))
    fit = bl.ALR("y ~ s(dage)", frame, **KEYS).fit()
    peer = bl.GLM("y ~ lag + s(dage)", lagged(frame), family="binomial").fit()
    assert (fit.llf, fit.edf) == pytest.approx((peer.llf, peer.edf), abs=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("y ~ trt", {"logit": "binary"}, DataError, "logit='ordinal'"),
        ("y ~ trt", {"logit": "ordnal"}, OptionError, "Did you mean 'ordinal'"),
        ("y ~ trt", {"lags": 4}, DataError, "lags=3 or fewer"),
        ("y ~ trt", {"lags": 1.5}, OptionError, "whole number"),
        ("y ~ trt", {"absorbing": [4]}, OptionError, "not a state"),
        ("y ~ trt", {"absorbing": [1, 2, 3]}, OptionError, "every state"),
        ("y ~ trt", {"history": "sum"}, OptionError, "needs logit='binary'"),
        ("y ~ trt", {"levels": [1, 1, 2, 3]}, OptionError, "twice"),
        ("y ~ trt", {"shared_slopes": "no"}, OptionError, "True or False"),
        ("y ~ 0 + trt", {}, FormulaError, "intercept"),
        ("y ~ y", {}, FormulaError, "both sides"),
        ("y ~ offset(trt)", {"logit": "nominal"}, FormulaError, "offset"),
        ("I(0 * y) ~ trt", {}, DataError, "in every row"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        ordinal(data("koch"), formula, **options)


def test_single_visits_and_too_many_coefficients_are_refused(monkeypatch):
    with pytest.raises(DataError, match="no transitions"):
        ordinal(data("koch").assign(subject=range(288)))
    monkeypatch.setattr(bl.limits, "DESIGN_COLUMNS", 8)
    with pytest.raises(LimitError, match="fewer lags"):
        ordinal(data("koch"), lags=3)


def test_pickling_saving_and_refitting(cav_fit, tmp_path):
    new = data("cav").head(12)
    cav_fit.save(tmp_path / "whole")
    cav_fit.save(tmp_path / "bare", data=False)
    whole = [pickle.loads(pickle.dumps(cav_fit)), bl.load(tmp_path / "whole")]
    for other in [*whole, bl.load(tmp_path / "bare")]:
        assert repr(other.summary()) == repr(cav_fit.summary())
        pd.testing.assert_frame_equal(other.predict(new), cav_fit.predict(new))
        pd.testing.assert_frame_equal(other.forecast(new), cav_fit.forecast(new))
    links = linker.links_made
    for other in whole:
        pd.testing.assert_series_equal(other.model.fit().params, cav_fit.params)
    assert linker.links_made == links


def test_profile_and_bootstrap_intervals(koch_fit):
    # confint() of MASS::polr 7.3-58.2, on the lagged rows.
    profile = koch_fit.conf_int(method="profile", names="trt")
    np.testing.assert_allclose(profile, [[-1.252582, -0.134781]], atol=1e-3)
    options = {"replicates": 99, "random_seed": 1, "progressbar": False}
    drawn = koch_fit.conf_int(method="bootstrap", names="trt", **options)
    np.testing.assert_allclose(drawn, profile, atol=0.3)
