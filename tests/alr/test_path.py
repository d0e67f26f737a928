"""The path test beyond its reference cases, check(), and comparing models."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import bayeslong as bl
from bayeslong.errors import (
    DataError,
    DataWarning,
    EstimationError,
    InferenceWarning,
    LimitError,
    OptionError,
)
from tests.support import data

KEYS = {"subject": "subject", "time": "visit"}
HANSEN = KEYS | {"lags": 2, "logit": "ordinal", "absorbing": -1}
sparse = pytest.mark.filterwarnings("ignore:.*expected counts are below 5")


def chain(subjects, visits, second_lag=0.0, seed=0):
    """Binary series with a continuous covariate that changes at every visit."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(subjects, visits)), rng.integers(2, size=(subjects, visits))
    for t in range(1, visits):
        eta = -0.5 + y[:, t - 1] + 0.7 * x[:, t] + second_lag * y[:, max(t - 2, 0)]
        y[:, t] = rng.random(subjects) < special.expit(eta)
    who, when = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"subject": who, "visit": when, "x": x.ravel(), "y": y.ravel()})


def test_bootstrap_is_seeded_and_agrees_with_chi_square(sim_fit):
    options = {"replicates": 199, "random_seed": 1, "progressbar": False}
    test = bl.gof.path_chi2(sim_fit, **options)
    assert test.replicates == 199
    # Without the refit it would be about 0.85, the tail on 37 degrees of freedom.
    assert test.pvalue == pytest.approx(test.pvalue_asymptotic, abs=0.1)
    options["replicates"] = 9
    assert len({bl.gof.path_chi2(sim_fit, **options).pvalue for _ in range(2)}) == 1


@sparse
def test_expected_counts_use_each_subjects_own_covariates():
    frame = chain(300, 4)
    test = bl.gof.path_chi2(bl.ALR("y ~ x", frame, **KEYS).fit(), quantiles=2)
    x, y = (frame[name].to_numpy().reshape(-1, 4) for name in "xy")
    chosen = (y[:, 0] == 1) & (x[:, 0] > np.median(x[:, 0]))
    chances, (a, lag, b) = {}, test.params
    for path in product([0, 1], repeat=3):
        p = special.expit(a + lag * np.array([1, *path[:-1]]) + b * x[chosen, 1:])
        counts = (
            (y[chosen, 1:] == path).all(axis=1).sum(),
            np.where(path, p, 1 - p).prod(axis=1).sum(),
        )
        chances[" ".join(map(str, path))] = counts
    row = test.table.index[-1][0]
    expected = [
        np.sum([chances[path] for path in paths], 0) for paths in test.bins.loc[row, "paths"]
    ]
    np.testing.assert_allclose(test.table.loc[row, ["observed", "expected"]], expected)
    assert (test.n_rows, test.rank) == (4, 3)
    assert "rows mix subjects" in test.notes[-1]


@sparse
def test_unequal_lengths_keep_to_their_own_rows():
    frame = chain(600, 5).query("visit < 3 + subject % 3")
    fit = bl.ALR("y ~ 1", frame, **KEYS).fit()
    test = bl.gof.path_chi2(fit)
    lengths = test.bins["paths"].map(lambda paths: len(paths[0].split()))
    assert test.table["observed"].groupby(lengths).sum().to_dict() == {2: 200, 3: 200, 4: 200}
    assert test.df == test.n_bins - 6 - 2
    assert bl.gof.path_chi2(fit, visits=4).table["observed"].sum() == 400


@sparse
def test_absorption_with_unequal_follow_up_needs_the_schedule():
    frame = data("alr_sim").query("visit <= 3 + subject % 2")
    fit = bl.ALR("y ~ V + W", frame, **HANSEN).fit()
    with pytest.raises(DataError, match=r"scheduled follow-up.*schedule=.*visits=3"):
        bl.gof.path_chi2(fit)
    with pytest.raises(DataError, match="schedule was not kept"):
        bl.gof.path_chi2(fit, schedule=4)
    assert bl.gof.path_chi2(fit, visits=3).table["observed"].sum() == 400
    schedule = {subject: 3 + subject % 2 for subject in frame["subject"]}
    test = bl.gof.path_chi2(fit, schedule=pd.Series(schedule))
    every = pd.MultiIndex.from_tuples([(k, t + 1) for k, n in schedule.items() for t in range(n)])
    padded = frame.set_index(["subject", "visit"]).reindex(every).ffill()
    padded = bl.ALR("y ~ V + W", padded.rename_axis(["subject", "visit"]), **HANSEN).fit()
    assert bl.gof.path_chi2(padded, schedule="rows").statistic == pytest.approx(test.statistic)
    assert test.pvalue > 0.05


@sparse
def test_covariates_carried_past_absorption_warn():
    frame = data("alr_sim").assign(x=lambda x: np.sin(x.index))
    with pytest.warns(DataWarning, match="'x'.*carried forward"):
        bl.gof.path_chi2(bl.ALR("y ~ V + W + x", frame, **HANSEN).fit())


@sparse
def test_long_series_are_cut_into_windows():
    frame = chain(20, 61, second_lag=1.2)
    short, right = (bl.ALR("y ~ 1", frame, **KEYS, lags=lags).fit() for lags in (1, 2))
    test = bl.gof.path_chi2(short)
    assert test.table["observed"].sum() == 400
    assert test.pvalue < 0.01
    y = frame["y"].to_numpy().reshape(20, 61)
    cut = pd.DataFrame({"y": np.stack([y[:, k : k + 4] for k in range(0, 60, 3)]).ravel()})
    cut["subject"], cut["visit"] = divmod(cut.index, 4)
    by_hand = bl.gof.path_chi2(bl.ALR("y ~ 1", cut, **KEYS).fit())
    assert (test.statistic, test.df) == pytest.approx((by_hand.statistic, by_hand.df))
    test = bl.gof.path_chi2(right)
    assert (test.rank, test.pvalue > 0.05) == (3, True)
    with pytest.raises(LimitError, match="window=3"):
        bl.gof.path_chi2(short, visits=61)


def test_no_degrees_of_freedom(koch_fit):
    with pytest.raises(EstimationError, match=r"no degrees of freedom.*lower cutoff"):
        bl.gof.path_chi2(koch_fit, cutoff=15)
    with pytest.raises(EstimationError, match="no degrees of freedom"):
        bl.gof.path_chi2(bl.ALR("y ~ 1", chain(200, 2), **KEYS).fit())
    with pytest.warns(InferenceWarning, match="replicates=999"):
        bl.gof.path_chi2(koch_fit)


@pytest.mark.parametrize(
    "options", [{"cutoff": 0}, {"given": 0}, {"strata": ["y"]}, {"schedule": "n"}, {"schedule": {}}]
)
def test_bad_options(koch_fit, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        bl.gof.path_chi2(koch_fit, **options)


def test_check_finds_each_fault(sim_fit, koch_fit, cav_fit):
    assert "Nothing here speaks against" in sim_fit.check().notes[0]
    assert "Raise lags=" in koch_fit.check().notes[0]
    checks = cav_fit.check()
    assert checks["proportional odds"].pvalue < 1e-6
    assert "No path test" in checks.notes[-1]


def test_checks_score_test_matches_statsmodels():
    frame = data("ohio")
    checks = bl.ALR("resp ~ smoke", frame, subject="id", time="visit").fit().check()
    frame = frame.assign(lag=frame.groupby("id")["resp"].shift(), one=1.0).dropna()
    peer = sm.GLM(frame["resp"], frame[["one", "lag", "smoke"]], sm.families.Binomial()).fit()
    expected = peer.score_test(exog_extra=frame[["visit"]].to_numpy())[0]
    assert checks["change over visits"].statistic == pytest.approx(float(expected[0]), rel=1e-5)


def koch(formula="y ~ trt", frame=None, **options):
    frame = data("koch") if frame is None else frame
    return bl.ALR(formula, frame, **(KEYS | {"logit": "ordinal"} | options)).fit()


def test_anova_across_lag_orders(koch_fit):
    two, shared = koch(lags=2, frame=data("koch").iloc[::-1]), koch(lags=2, shared_slopes=True)
    test = bl.anova(koch_fit, two)
    assert (test.statistic, test.df) == pytest.approx((2 * (192.49039 - 172.226549), 7))  # polr
    assert [bl.anova(*pair).df for pair in ((koch_fit, shared), (shared, two))] == [6, 1]
    for kind in ("score", "wald"):
        assert bl.anova(koch_fit, two, test=kind).statistic == pytest.approx(
            test.statistic, rel=0.25
        )
    (subspace,) = two.model.nesting.embedding(koch_fit.model).subspaces.values()
    point = subspace.basis @ koch_fit.model.layout.working(koch_fit.params.to_numpy())
    assert two.model.loglike(two.model.layout.transform @ point) == pytest.approx(koch_fit.llf)
    with pytest.raises(OptionError, match="not nested"):
        bl.anova(koch_fit, koch("y ~ 1", lags=2))
    with pytest.raises(DataError, match="different rows"):
        bl.compare({"given": koch_fit, "modelled": koch(first_visit=True)})


def test_ordinal_against_nominal():
    frame = data("cav").replace({"state": {1: "well", 2: "mild", 3: "severe", 4: "dead"}})
    kinds = {"levels": ["well", "mild", "severe", "dead"]}, {"logit": "nominal"}
    fits = [koch("state ~ sex + dage", frame, absorbing="dead", **kind) for kind in kinds]
    assert bl.compare(dict(zip(["ordinal", "nominal"], fits, strict=True))).index[0] == "nominal"
    with pytest.warns(InferenceWarning, match="not a special case"):
        test = bl.anova(*fits)
    assert (test.statistic, test.df) == pytest.approx((2 * (1983.07394 - 1820.88831), 8))
    # With one lag and no covariates the nominal model is saturated, so it does contain the other.
    assert bl.anova(*(koch("state ~ 1", frame, absorbing="dead", **kind) for kind in kinds)).df == 4
    with pytest.warns(InferenceWarning, match="can be negative"):
        assert bl.anova(koch(), koch(logit="nominal")).pvalue == 1


def test_selection_moves_a_term_in_all_tiers():
    actual = bl.select.backward(
        bl.ALR("y ~ V + W + Z", bl.simulate.transitions(random_seed=1), **HANSEN)
    )
    assert sorted(actual.terms) == ["V", "W"]
