"""Small-sample tests of a linear GLMM, against lmerTest and pbkrtest; see peers.R."""

import warnings

import numpy as np
import pytest

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, OptionError
from tests.mmrm.trials import mmrm, trial
from tests.peers import peer_cases
from tests.support import data

METHODS = ("satterthwaite", "kenward_roger")
SLEEP, CARROTS = data("sleepstudy"), data("carrots")
OATS = data("oats").drop(index=[0, 7, 29])
CASES = {
    "few_subjects": (
        "Reaction ~ Days + I(Days**2) + (Days | Subject)",
        SLEEP.query("Days < 3 and Subject > 333").reset_index().drop(index=1),
    ),
    "uncorrelated": (
        "Reaction ~ Days + I(Days**2) + (Days || Subject)",
        SLEEP.query("(Subject + Days) % 4 > 0"),
    ),
    "three_levels": (
        "grain ~ variety + (1 | block/variety/high)",
        OATS.assign(high=OATS["nitrogen"] > "N2"),
    ),
    "crossed_slopes": (
        "preference ~ sweet + home + (sweet | consumer) + (1 | product)",
        CARROTS[CARROTS["consumer"].isin(CARROTS["consumer"].unique()[:25])],
    ),
}


@pytest.mark.parametrize("df", METHODS)
@pytest.mark.parametrize("name", CASES)
def test_errors_and_degrees_of_freedom_are_the_peers(name, df):
    case = peer_cases(__file__)[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        fit = bl.GLMM(*CASES[name]).fit(method="reml", df=df)
    peer, joint = case[df], fit.test(fit.params.index[1:3])
    assert bool(fit.boundary) == case["singular"]
    assert list(fit.bse[:3]) == pytest.approx(peer["se"], rel=1e-4)
    assert list(fit.df[:3]) == pytest.approx(peer["df"], rel=1e-3)
    assert (joint.statistic, joint.df_denominator) == pytest.approx((peer["f"], peer["df2"]), 1e-3)


@pytest.mark.parametrize("df", METHODS)
def test_a_weight_is_a_repeated_row(df):
    rows = trial().assign(n=lambda x: np.ceil(x["w"]).astype(int))
    weighted, repeated = (
        bl.GLMM("y ~ x + arm + (week | id)", x, **options).fit(method="reml", df=df)
        for x, options in ((rows, {"weights": "n"}), (rows.loc[rows.index.repeat(rows["n"])], {}))
    )
    assert list(weighted.df[:3]) == pytest.approx(list(repeated.df[:3]), rel=1e-4)
    assert list(weighted.bse[:3]) == pytest.approx(list(repeated.bse[:3]), rel=1e-4)


def test_a_dispersion_formula_has_the_df_of_the_same_mmrm():
    rows, formula = trial(40), "y ~ x + arm + (1 | id)"
    mixed = bl.GLMM(formula, rows, dispersion="~ visit").fit(method="reml", df="satterthwaite")
    same = mmrm(rows, formula, covariance="independence", heterogeneous=True).fit()
    assert list(mixed.df[:3]) == pytest.approx(list(same.df[:3]), rel=1e-4)


@pytest.mark.parametrize("df", METHODS)
def test_without_group_terms_the_df_are_the_residual_ones(df):
    fit = bl.GLMM("Reaction ~ Days", SLEEP).fit(method="reml", df=df)
    assert list(fit.df[:2]) == pytest.approx([178, 178], rel=1e-5)


def test_other_fits_are_refused():
    with pytest.raises(OptionError, match="method='reml'"):
        bl.GLMM(*CASES["uncorrelated"]).fit(df="satterthwaite")
    with pytest.raises(OptionError, match="needs a linear mixed model"):
        bl.GLMM(*CASES["uncorrelated"], family="gamma").fit(method="reml", df="kenward_roger")
