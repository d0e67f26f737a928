"""The test of a mean by cumulative residuals, under the right mean and an omitted square."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import bayeslong as bl
from validation.harness import Case, Level, Power

ORDERS = ("fitted", "all", "x")


def visits(
    subjects=100, family="poisson", square=0.0, effect_sd=0.5, dropout=False, random_seed=None
):
    """Four visits each. The predictor is 0.5 + 0.5 x + 0.3 z + b, with x and z uniform on ±1."""
    rng, subject = np.random.default_rng(random_seed), np.repeat(np.arange(subjects), 4)
    x, z = rng.uniform(-1, 1, len(subject)), rng.uniform(-1, 1, subjects)[subject]
    eta = 0.5 + 0.5 * x + 0.3 * z + square * x**2 + rng.normal(0, effect_sd, subjects)[subject]
    if family == "poisson":
        y = rng.poisson(np.exp(eta))
    else:
        y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))
    data = pd.DataFrame({"subject": subject, "x": x, "z": z, "y": y})
    data["visit"] = np.tile(np.arange(4), subjects)
    stays = rng.random((subjects, 4)) < expit(2.5 - 0.6 * y.reshape(-1, 4))
    seen = np.c_[np.ones(subjects, bool), stays[:, :-1].cumprod(axis=1) > 0].ravel()
    return data[seen] if dropout else data


def _tests(fit, orders, random_seed):
    return {by: bl.gof.cumulative_residuals(fit, by, 199, random_seed) for by in orders}


def mixed(data, random_seed, family="poisson", method="ml", orders=("x",)):
    model = bl.GLMM("y ~ x + z + (1 | subject)", data, family=family)
    return _tests(model.fit(method=method), orders, random_seed)


def independent(data, random_seed):
    return _tests(bl.GLM("y ~ x + z", data, family="poisson").fit(), ORDERS, random_seed)


def marginal(data, random_seed):
    model = bl.GEE("y ~ x + z", data, subject="subject", family="poisson")
    return _tests(model.fit(), ["x"], random_seed)


def weighted(data, random_seed):
    options = {"time": "visit", "correlation": "independence", "dropout": "~ previous"}
    return _tests(bl.GEE("y ~ x + z", data, subject="subject", **options).fit(), ["x"], random_seed)


_BENT, _LINEAR = {"square": 0.6}, {"family": "gaussian"}
_EVERY_ORDER = partial(mixed, orders=ORDERS)
_LEVELS, _POWERS = ([target(by) for by in ORDERS] for target in (Level, Power))

CASES = [
    Case("Poisson GLMM, 100 subjects", visits, _EVERY_ORDER, _LEVELS),
    Case("Poisson GLMM, a square left out", visits, _EVERY_ORDER, _POWERS, _BENT, 200),
    Case(
        "Binary GLMM by Laplace",
        visits,
        mixed,
        [Level("x")],
        {"family": "binomial", "effect_sd": 1.5},
    ),
    Case(
        "Linear mixed model by REML, 20 subjects",
        visits,
        partial(mixed, method="reml"),
        [Level("x", known="says that it is cautious with few subjects")],
        _LINEAR | {"subjects": 20},
    ),
    Case("Poisson GLM, 100 rows", visits, independent, _LEVELS, {"subjects": 25, "effect_sd": 0}),
    Case("Poisson GEE, 100 subjects", visits, marginal, [Level("x")]),
    Case("Poisson GEE, a square left out", visits, marginal, [Power("x")], _BENT, 200),
    Case(
        "GEE weighted for dropout", visits, weighted, [Level("x")], _LINEAR | {"dropout": True}, 600
    ),
]
