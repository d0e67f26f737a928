"""Variances that the design leaves open are flagged in every sample, and no others are."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import BoundaryWarning, ConvergenceWarning, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::bayeslong.errors.BoundaryWarning")


def trial(times, seed=0, subjects=40):
    rng = np.random.default_rng(seed)
    who, t = np.repeat(np.arange(subjects), len(times)), np.tile(times, subjects)
    level, slope = rng.normal(size=(2, subjects))
    eta = 0.6 * level[who] + 0.4 * slope[who] * (t - t.mean()) / t.std()
    return pd.DataFrame(
        {
            "id": who,
            "row": np.arange(len(who)),
            "t": t,
            "arm": who % 2,
            "site": who % 4,
            "x": rng.normal(size=len(who)),
            "y": eta + 0.5 * rng.normal(size=len(who)),
            "count": rng.poisson(np.exp(1.5 + eta)),
            "amount": rng.gamma(8, np.exp(eta) / 8),
            "event": 1 * (rng.logistic(size=len(who)) < 2 * eta),
        }
    )


@pytest.mark.parametrize("method", ["ml", "reml", "pql"])
@pytest.mark.parametrize("seed", range(6))
def test_a_random_slope_with_two_visits_never_converges(seed, method):
    model = bl.GLMM("y ~ t + (t | id)", trial([0, 4], seed))
    with pytest.warns(ConvergenceWarning, match=r"'dispersion~Intercept', 'sd~id\|Intercept'"):
        assert not model.fit(method=method).converged


def covariance_rank(data, effects, residuals):
    """The rank of the map from variances to the covariance of the rows, by brute force."""
    matrices = [np.diag(x) for x in residuals]
    for group, columns in effects:
        same = data[group].to_numpy()[:, None] == data[group].to_numpy()
        for k, a in enumerate(columns):
            matrices += [same * (np.outer(a, b) + np.outer(b, a)) for b in columns[: k + 1]]
    return np.linalg.matrix_rank(np.array([x.ravel() for x in matrices])), len(matrices)


@pytest.mark.parametrize("times", [[0, 4], [-1, 1], [0, 1, 3], [0, 1, 2, 5]])
@pytest.mark.parametrize("by_visit", [False, True])
@pytest.mark.parametrize(
    ("terms", "effects"),
    [
        ("(1 | id)", lambda d: [("id", [d.t**0])]),
        ("(t | id)", lambda d: [("id", [d.t**0, d.t])]),
        ("(t || id)", lambda d: [("id", [d.t**0]), ("id", [d.t])]),
        ("(x | id)", lambda d: [("id", [d.t**0, d.x])]),
        ("(arm | id)", lambda d: [("id", [d.t**0, d.arm])]),
        ("(arm || id)", lambda d: [("id", [d.t**0]), ("id", [d.arm])]),
        ("(0 + C(t) | id)", lambda d: [("id", [1.0 * (d.t == x) for x in d.t.unique()])]),
        ("(1 | id) + (t | site)", lambda d: [("id", [d.t**0]), ("site", [d.t**0, d.t])]),
    ],
)
def test_the_verdict_is_the_rank_of_the_covariance(terms, effects, times, by_visit):
    data = trial(times, subjects=12)
    residuals = [1.0 * (data.t == x) for x in times] if by_visit else [data.t**0]
    rank, parameters = covariance_rank(data, effects(data), residuals)
    model = bl.GLMM(f"y ~ t + {terms}", data, dispersion="~ C(t)" if by_visit else "~ 1")
    assert (model.unidentified is not None) == (rank < parameters)


def test_units_and_origins_change_nothing():
    for times, flagged in ([2020, 2021], True), ([2020, 2021, 2022], False), ([0, 1e-6], True):
        model = bl.GLMM("y ~ t + (t | id)", trial(times))
        assert (model.unidentified is not None) == flagged


def test_one_subject_with_a_third_visit_identifies_the_variances():
    data = trial([0, 2, 4], subjects=2000).query("t != 2 or id == 0")
    assert bl.GLMM("y ~ t + (t | id)", data).unidentified is None


def test_only_the_parameters_at_fault_are_named():
    model = bl.GLMM("y ~ t + (arm | id) + (1 | site)", trial([0, 1, 2]))
    assert model.unidentified.names == ["sd~id|arm", "corr~id|Intercept,arm"]


@pytest.mark.parametrize("terms", ["C(site) + (1 | site)", "arm + (1 | arm)"])
def test_a_factor_that_is_both_fixed_and_random_is_named(terms):
    model = bl.GLMM(f"y ~ {terms} + (1 | id)", trial([0, 1, 2]))
    with pytest.warns(InferenceWarning, match=r"'sd~(site|arm)\|Intercept' from the fixed"):
        assert model.fit().converged
    with pytest.warns(ConvergenceWarning, match="from the fixed effects"):
        assert not model.fit(method="reml").converged


def said(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    return " ".join(str(x.message) for x in caught if x.category is not BoundaryWarning)


@pytest.mark.parametrize(
    ("response", "options", "flagged"),
    [
        ("count", {"family": "poisson"}, False),  # its variance is its mean
        ("count", {"family": "negative_binomial"}, True),
        ("amount", {"family": "gamma"}, True),
        ("event", {"family": "binomial"}, True),
        ("y", {"priors": "default"}, True),
    ],
)
def test_other_families_with_two_visits(response, options, flagged):
    model = bl.GLMM(f"{response} ~ t + (t | id)", trial([0, 1]), **options)
    assert ("the design cannot tell" in said(model)) == flagged


def test_repeats_of_a_row_show_the_residual_variance():
    assert bl.GLMM("y ~ t + (t | id)", trial([0, 1]), weights="1 + site").unidentified is None


def test_a_single_index_model_is_judged_alike():
    data = trial([0, 1], subjects=80).eval("z = sin(row)").eval("y = y + 2 * tanh(x + z)")
    with pytest.warns(ConvergenceWarning, match="the design cannot tell"):
        bl.SingleIndexModel("y ~ index(x, z) + (t | id)", data).fit()
