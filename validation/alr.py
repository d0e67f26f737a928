"""Transition models: the path test, the score tests of check(), anova and forecast intervals."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import bayeslong as bl
from validation.harness import Case, Coverage, Level, Power

KEYS = {"subject": "subject", "time": "visit"}
HANSEN = KEYS | {"logit": "ordinal", "absorbing": -1}

#: Hansen's moderate parameters give this risk by the fourth visit, over the balanced starts.
RISK = 0.42451231


def chain(subjects=400, visits=4, cuts=(0.5,), random_seed=None):
    """Ordinal series with one lag, and a continuous covariate that changes at every visit."""
    rng, shape = np.random.default_rng(random_seed), (subjects, visits)
    x, y = rng.normal(size=shape), rng.integers(len(cuts) + 1, size=shape)
    for t in range(1, visits):
        below = special.expit(np.array(cuts) - (y[:, t - 1] + 0.7 * x[:, t])[:, None])
        y[:, t] = (rng.random((subjects, 1)) > below).sum(axis=1)
    subject, visit = np.indices(shape).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "visit": visit, "x": x.ravel(), "y": y.ravel()})


def hansen(data, lags=2):
    return bl.ALR("y ~ V + W", data, **HANSEN, lags=lags).fit()


def checks_and_intervals(data):
    fit = hansen(data)
    risk = fit.forecast(data[data["visit"] == 1], visits=3).loc[(3, -1)]
    slope = fit.conf_int(names="V").iloc[0]
    return fit.check().tests | {
        "forecast": {"estimate": risk["mean"], **risk[["lower", "upper"]], "truth": RISK},
        "V": {"estimate": fit.params["V"], **slope, "truth": 1.8},
    }


def checks(data, lags=2):
    return hansen(data, lags).check().tests


def bootstrap(data, random_seed):
    options = {"replicates": 19, "random_seed": random_seed, "progressbar": False}
    return {"paths": bl.gof.path_chi2(hansen(data), **options)}


def unequal(data):
    fit = hansen(data[data["visit"] <= 3 + data["subject"] % 2])
    schedule = {subject: 3 + subject % 2 for subject in set(data["subject"])}
    return {"paths": bl.gof.path_chi2(fit, schedule=schedule)}


def windows(data):
    return {"paths": bl.gof.path_chi2(bl.ALR("y ~ x", data, **KEYS).fit())}


def comparisons(data):
    one, two, nominal = (
        bl.ALR("y ~ x", data, **KEYS, lags=lags, logit=logit).fit()
        for lags, logit in ((1, "ordinal"), (2, "ordinal"), (1, "nominal"))
    )
    return {"anova, two lags": bl.anova(one, two), "anova, nominal": bl.anova(one, nominal)}


CASES = [
    Case(
        "Two lags, moderate, n = 400",
        bl.simulate.transitions,
        checks_and_intervals,
        [
            Level("paths", printed=0.052, reference=0.049),
            *map(Level, ("further lag", "change over visits", "proportional odds")),
            *map(Coverage, ("V", "forecast")),
        ],
    ),
    Case(
        "Bootstrap, moderate, n = 400",
        bl.simulate.transitions,
        bootstrap,
        [Level("paths", reference=0.04)],
        replicates=200,
        smoke=1,
    ),
    Case(
        "Schedules of 3 and 4 visits",
        bl.simulate.transitions,
        unequal,
        [Level("paths")],
        replicates=300,
    ),
    Case(
        "Windows, 20 series of 61 visits, varying covariate",
        chain,
        windows,
        [Level("paths", known="mixed rows are conservative, and the result says so")],
        setting={"subjects": 20, "visits": 61},
        replicates=300,
    ),
    Case(
        "One lag, three states, n = 400",
        partial(chain, cuts=(0.0, 1.5)),
        comparisons,
        [Level("anova, two lags"), Level("anova, nominal", known="not nested, and warns so")],
        replicates=300,
    ),
    Case(
        "One lag too few, mild, n = 200",
        bl.simulate.transitions,
        partial(checks, lags=1),
        [Power("paths", printed=0.953), Power("further lag")],
        setting={"subjects": 200, "parameters": "mild"},
        replicates=100,
    ),
    Case(
        "Subject intercepts of SD 1, n = 2000",
        bl.simulate.transitions,
        checks,
        [Power("paths", printed=0.621)],
        setting={"subjects": 2000, "intercept_sd": 1.0},
        replicates=100,
    ),
]
