"""Transition models: the score tests of check(), anova, and intervals."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import bayeslong as bl
from validation._outcomes import RESAMPLED, interval, nested
from validation.harness import Case, Coverage, Level, Power

KEYS = {"subject": "subject", "time": "visit"}
HANSEN = KEYS | {"logit": "ordinal", "absorbing": -1}
CHECKS = ("further lag", "change over visits", "proportional odds")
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


def hansen(data, lags=2):
    return bl.ALR("y ~ V + W", data, **HANSEN, lags=lags).fit()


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
]
