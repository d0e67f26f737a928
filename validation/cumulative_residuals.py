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


def _level_and_power(title, analyze, orders, setting, replicates=1000):
    bent = setting | {"square": 0.6}
    return (
        Case(title, visits, analyze, [*map(Level, orders)], setting, replicates),
        Case(f"{title}, a square left out", visits, analyze, [*map(Power, orders)], bent, 200),
    )


# x varies within a subject, and z only between subjects.
_FEW = partial(mixed, family="gaussian", method="reml", orders=("x", "z"))
_LINEAR = {"family": "gaussian"}

CASES = [
    *_level_and_power(
        "Poisson GLMM, 100 subjects", partial(mixed, orders=ORDERS), ORDERS, {}, 2500
    ),
    *_level_and_power(
        "Binary GLMM by Laplace",
        partial(mixed, family="binomial"),
        ["x"],
        {"family": "binomial", "effect_sd": 1.5},
    ),
    Case(
        "Linear mixed model by REML, 20 subjects",
        visits,
        _FEW,
        [Level("x"), Level("z")],
        _LINEAR | {"subjects": 20},
        1500,
    ),
    Case(
        "Linear mixed model by REML, 20 subjects, a square left out",
        visits,
        _FEW,
        [Power("x")],
        _LINEAR | {"subjects": 20, "square": 1.5},
        200,
    ),
    *_level_and_power(
        "Poisson GLM, 100 rows", independent, ORDERS, {"subjects": 25, "effect_sd": 0}
    ),
    *_level_and_power("Poisson GEE, 100 subjects", marginal, ["x"], {}),
    *_level_and_power("GEE weighted for dropout", weighted, ["x"], _LINEAR | {"dropout": True}),
]
