"""Bad input to an MMRM, and how its visits are ordered."""

import numpy as np
import pandas as pd
import pytest

from bayeslong.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    OptionError,
)
from tests.mmrm.trials import mmrm, trial

DATA = trial(30, missed=0)


def test_a_repeated_visit_names_the_subject_and_the_rows():
    with pytest.raises(DataError, match="id 1 has the visit visit = 'week 2' twice, in row 5 and"):
        mmrm(pd.concat([DATA, DATA[5:6]], ignore_index=True), time="visit")


def test_visits_that_are_never_seen_together_are_named():
    apart = DATA[DATA["week"] != np.where(DATA["id"] < 15, 2, 8)]
    with pytest.raises(DataError, match="No subject has responses at both 2 and 8 of 'week'"):
        mmrm(apart)
    assert mmrm(apart, covariance="ar1").fit().converged
    in_one_arm = pd.concat([apart.query("arm == 'b'"), DATA.query("arm == 'a'")])
    with pytest.raises(DataError, match="with arm = 'b' has responses at both 2 and 8"):
        mmrm(in_one_arm, group="arm")
    with pytest.raises(DataError, match="visits 3 apart, such as 0 and 8"):
        mmrm(DATA[DATA["week"] != np.where(DATA["id"] < 15, 0, 8)], covariance="toeplitz")
    with pytest.raises(DataError, match="arm = 'b' do not determine 'sd~8'"):
        mmrm(
            DATA.query("arm == 'a' or week < 8"), covariance="ar1", heterogeneous=True, group="arm"
        )


def test_actual_times_are_not_taken_for_visits_in_silence():
    data = DATA.assign(week=DATA["week"] + DATA["w"] / 10)
    with pytest.raises(DataError, match=r"120 distinct values.*covariance='exponential'"):
        mmrm(data)
    with pytest.warns(DataWarning, match="each counts as a visit"):
        mmrm(data, covariance="ar1")


@pytest.mark.parametrize("covariance", ["unstructured", "exchangeable", "toeplitz"])
def test_a_random_intercept_that_the_structure_holds_is_refused(covariance):
    with pytest.raises(DataError, match="already holds what a group term would add"):
        mmrm(DATA, "y ~ week + (1 | id)", covariance=covariance)


def test_labels_are_ordered_by_their_numbers_and_an_unknown_order_is_refused():
    weeks = DATA.assign(visit=DATA["visit"].replace("week 8", "week 12"))
    fit = mmrm(weeks, "y ~ 1", time="visit", covariance="ar1").fit()
    assert list(fit.covariance().index) == ["week 0", "week 2", "week 4", "week 12"]
    assert "week 0, week 2, week 4, week 12" in str(fit.summary())
    assert fit.llf == pytest.approx(mmrm(DATA, "y ~ 1", covariance="ar1").fit().llf)
    words = DATA.assign(visit=DATA["week"].map({0: "start", 2: "early", 4: "late", 8: "end"}))
    for unknown in (words, weeks.astype({"visit": "category"})):
        with pytest.raises(DataError, match="may not be the order of the visits"):
            mmrm(unknown, time="visit", covariance="ar1")
        assert mmrm(unknown, time="visit").fit().llf == pytest.approx(mmrm(DATA).fit().llf)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariance": "us"}, OptionError, "'unstructured'"),
        ({"heterogeneous": "yes"}, OptionError, "True or False"),
        ({"group": "visit"}, DataError, "changes from 'week 0' to 'week 2' within id 0"),
        ({"group": "id"}, OptionError, "one subject cannot determine"),
        ({"weights": "week"}, DataError, "'week' is 0 in row 0, but weights are precisions"),
        ({"formula": "y ~ x + (1 | arm)"}, FormulaError, "must be on its subject, 'id'"),
        ({"subject": "x"}, DataError, "occurs once"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        mmrm(DATA, **options)


def test_new_rows_and_groups_that_have_no_covariance_are_named():
    fit = mmrm(DATA, "y ~ week", group="arm").fit()
    assert fit.predict({"week": [3.0]}).notna().all()
    with pytest.raises(DataError, match="No fitted row has week = 3"):
        fit.predict({"week": [3.0], "arm": ["a"]}, interval="prediction")
    with pytest.raises(DataError, match="holds 'c', which has no fitted covariance"):
        fit.predict({"week": [2.0], "arm": ["c"]}, interval="prediction")
    for group in (None, "c"):
        with pytest.raises(OptionError, match="one of 'a', 'b'"):
            fit.covariance(group)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward_roger", "between_within"])
@pytest.mark.parametrize(
    ("data", "formula", "reason"),
    [
        (DATA.query("id < 4"), "y ~ visit", "singular matrix"),
        (DATA.assign(y=DATA["y"] * (DATA["week"] > 0)), "y ~ visit", "'sd~0' is heading for zero"),
        (DATA.query("id == 0 or week < 8"), "y ~ visit", "do not determine 'sd~8'"),
    ],
    ids=["too few subjects", "a constant visit", "a visit of one subject"],
)
def test_a_covariance_without_a_maximum_gives_no_p_values(data, formula, reason, df):
    with pytest.warns(ConvergenceWarning, match=reason):
        fit = mmrm(data, formula).fit(df=df)
    assert not fit.converged
    assert fit.pvalues.isna().all()
    assert "NOT CONVERGED" in str(fit.summary())
