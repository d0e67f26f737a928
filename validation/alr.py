"""Transition models: the score tests of check(), anova, intervals, gaps and subject effects."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import bayeslong as bl
from validation._outcomes import RESAMPLED, interval, nested
from validation.harness import Bias, Case, Coverage, Level, Power

KEYS = {"subject": "subject", "time": "visit"}
HANSEN = KEYS | {"logit": "ordinal", "absorbing": -1}
CHECKS = ("further lag", "change over visits", "proportional odds")
SD = "sd~subject|Intercept"
TESTS = ("score", "wald", "lr")

#: Hansen's moderate parameters give this risk by the fourth visit, over the balanced starts.
RISK = 0.42451231


def chain(subjects=400, visits=4, cuts=(0.5,), fault=0.0, random_seed=None):
    """Ordinal series with one lag, and a continuous covariate that changes at every visit.

    `fault` is the size of a second lag, of a drift, and of the slope's change at each cutpoint.
    """
    rng, shape = np.random.default_rng(random_seed), (subjects, visits)
    x, y = rng.normal(size=shape), rng.integers(len(cuts) + 1, size=shape)
    for t in range(1, visits):
        eta = y[:, t - 1] + fault * ((t > 1) * y[:, t - 2] - t)
        slopes = 0.7 + fault * np.arange(len(cuts))
        below = special.expit(np.array(cuts) - eta[:, None] - slopes * x[:, t, None])
        y[:, t] = (rng.random((subjects, 1)) > below).sum(axis=1)
    subject, visit = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "visit": visit, "x": x.ravel(), "y": y.ravel()})


def with_missed_visits(random_seed=None):
    """Six visits, of which a subject misses half after being seen in state 2, and else a fifth."""
    rng = np.random.default_rng(random_seed)
    data = chain(visits=6, cuts=(0.0, 1.5), random_seed=rng)
    y = data["y"].to_numpy(float, copy=True).reshape(-1, 6)
    last = y[:, 0].copy()
    for states in y.T[1:]:
        missed = rng.random(len(y)) < np.where(last == 2, 0.5, 0.2)
        last, states[missed] = np.where(missed, last, states), np.nan
    return data.assign(y=pd.array(y.ravel(), "Int64"))


def hansen(data, lags=2, effects=False):
    return bl.ALR("y ~ V + W" + " + (1 | subject)" * effects, data, **HANSEN, lags=lags).fit()


def gaps(data):
    fit = bl.ALR("y ~ x", data, **KEYS, logit="ordinal", gaps="sum").fit()
    closed = bl.ALR("y ~ x", data.dropna(), **KEYS, logit="ordinal", spacing="rank").fit()
    return fit.check().tests | {
        "slope": interval(fit, "x", 0.7),
        "lag": interval(fit, "lag1[T.2]", 2.0),
        "lag, ignoring the gaps": interval(closed, "lag1[T.2]", 2.0),
    }


def unit_effects(data, checks=False):
    fit = hansen(data, effects=True)
    tests = fit.check().tests if checks else {"paths": bl.gof.path_chi2(fit)}
    return tests | {"SD": interval(fit, SD, 1.0), "V": interval(fit, "V", 1.8)}


def variance(data):
    fit = hansen(data, effects=True)
    return {"variance": bl.anova(hansen(data), fit), "paths": bl.gof.path_chi2(fit)}


def effects_for_a_lag(data):
    return {"paths": bl.gof.path_chi2(hansen(data, lags=1, effects=True))}


def checks_and_intervals(data):
    fit = hansen(data)
    risk = fit.forecast(data[data["visit"] == 1], visits=3).loc[(3, -1)]
    return fit.check().tests | {
        "forecast": {"estimate": risk["mean"], **risk[["lower", "upper"]], "truth": RISK},
        **{method: interval(fit, "V", 1.8, method) for method in ("wald", "profile")},
    }


def bootstrap(data, random_seed):
    return {"bootstrap": interval(hansen(data), "V", 1.8, "bootstrap", random_seed)}


def comparisons(data):
    one, two, nominal = (
        bl.ALR("y ~ x", data, **KEYS, lags=lags, logit=logit).fit()
        for lags, logit in ((1, "ordinal"), (2, "ordinal"), (1, "nominal"))
    )
    return {"two lags": nested(one, two), "nominal logits": bl.anova(one, nominal)}


def faults(data):
    return comparisons(data) | bl.ALR("y ~ x", data, **KEYS, logit="ordinal").fit().check().tests


THREE_STATES, LAGS = partial(chain, cuts=(0.0, 1.5)), [f"two lags: {test}" for test in TESTS]
RECOVERY = [target(name) for name in ("SD", "V") for target in (Bias, Coverage)]
CASES = [
    Case(
        "Two lags, moderate, n = 400",
        bl.simulate.transitions,
        checks_and_intervals,
        [*map(Level, CHECKS), *map(Coverage, ("wald", "profile", "forecast"))],
    ),
    Case(
        "The same, bootstrap interval",
        bl.simulate.transitions,
        bootstrap,
        [Coverage("bootstrap")],
        replicates=RESAMPLED,
        smoke=1,
    ),
    Case(
        "One lag, three states, n = 400",
        THREE_STATES,
        comparisons,
        [*map(Level, LAGS), Level("nominal logits", known="not nested, and warns so")],
    ),
    Case(
        "With a second lag, a drift and unequal slopes",
        THREE_STATES,
        faults,
        [*map(Power, (*CHECKS, *LAGS, "nominal logits"))],
        {"fault": 0.2},
        smoke=1,
    ),
    Case(
        "Visits missed at random, n = 400",
        with_missed_visits,
        gaps,
        [
            *(target(name) for name in ("slope", "lag") for target in (Bias, Coverage)),
            Bias("lag, ignoring the gaps", known="the wrong analysis, for comparison"),
            *map(Level, CHECKS),
        ],
    ),
    Case(
        "Subject effects of SD 1, n = 400",
        bl.simulate.transitions,
        partial(unit_effects, checks=True),
        [*map(Level, ("paths", *CHECKS)), *RECOVERY],
        {"intercept_sd": 1.0},
        smoke=1,
    ),
    Case(
        "Subject effects of SD 1, n = 2000",
        bl.simulate.transitions,
        unit_effects,
        [Level("paths"), *RECOVERY],
        {"subjects": 2000, "intercept_sd": 1.0},
        smoke=1,
    ),
    Case(
        "Subject effects fitted where there are none, n = 400",
        bl.simulate.transitions,
        variance,
        [Level("variance"), Level("paths")],
        smoke=1,
    ),
    Case(
        "Subject effects of SD 1 and one lag too few, mild, n = 400",
        bl.simulate.transitions,
        effects_for_a_lag,
        [Power("paths")],
        {"parameters": "mild", "intercept_sd": 1.0},
        smoke=1,
    ),
]
