"""Deng's conditional tests, those of Hosmer-Lemeshow, Gu and Hansen, and normal effects."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import bayeslong as bl
from validation._outcomes import refits
from validation.alr import KEYS, chain
from validation.harness import Case, Level, PooledLevel, PooledPower, Power


def outcomes(family="binomial", square=0.0, random_seed=None):
    """500 rows with two categories, or with three that are ordered or not."""
    rng = np.random.default_rng(random_seed)
    x, z = rng.uniform(-2, 2, (2, 500))
    eta = 0.8 * x + 0.3 * z + square * (x**2 - 4 / 3)
    if family == "multinomial":
        below = softmax(np.c_[0 * x, eta, 0.5 * z], axis=1).cumsum(axis=1)[:, :2]
    else:
        below = expit(np.array([0.0] if family == "binomial" else [-0.7, 0.7]) - eta[:, None])
    return pd.DataFrame({"x": x, "z": z, "y": (rng.random((500, 1)) > below).sum(axis=1)})


def counts(dispersion=0.0, peaks=1, random_seed=None):
    """100 subjects of 4 counts, with log mean 0.5 + 0.5 x + b. Two peaks of b lie at ±0.7."""
    rng, subject = np.random.default_rng(random_seed), np.repeat(np.arange(100), 4)
    x = rng.uniform(-1, 1, 400)
    b = rng.normal(0, 0.5, 100) if peaks == 1 else rng.normal(rng.choice([-0.7, 0.7], 100), 0.2)
    own = rng.gamma(1 / dispersion, dispersion, 400) if dispersion else 1.0
    y = rng.poisson(own * np.exp(0.5 + 0.5 * x + b[subject]))
    return pd.DataFrame({"subject": subject, "x": x, "y": y})


def _mixed(data):
    return bl.GLMM("y ~ x + (1 | subject)", data, family="poisson").fit()


def _pooled(test):
    return {"test": test.statistic, "refit": dict(enumerate(test.null_distribution))}


def conditional(data):
    fit = bl.GLM("y ~ x", data, family="binomial", trials="trials").fit()
    return {
        "X2": bl.gof.modified_pearson(fit, modification="none"),
        "D": bl.gof.modified_deviance(fit, modification="none"),
        "D1*": bl.gof.modified_deviance(fit, modification="scaled"),
    }


def grouped(data, family="binomial", method="chi2"):
    fit = bl.GLM("y ~ x + z", data, family=family).fit()
    return {"test": bl.gof.hosmer_lemeshow(fit, method=method)}


def transitions(data, formula="y ~ x"):
    return {"test": bl.gof.hosmer_lemeshow(bl.ALR(formula, data, **KEYS).fit())}


def gu(data):
    return {"test": bl.gof.binned_chi2(_mixed(data), bins=range(5))}


def hansen(data, random_seed):
    fit = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()
    return {"test": bl.gof.binned_chi2(fit, effects="predicted", **refits(random_seed))}


def normal(data, random_seed):
    return _pooled(bl.gof.normal_effects(_mixed(data), **refits(random_seed, 1)))


CAUTIOUS = "says that it is cautious, and names the weighted method"
CUBIC = partial(transitions, formula="y ~ I(x**3)")
TRIAL = bl.simulate.clinical_trial
SPARSE = bl.simulate.sparse_binomial
CASES = [
    *(
        Case(title, SPARSE, conditional, [*map(target, ("X2", "D", "D1*"))], setting, count)
        for title, target, setting, count in (
            ("Conditional tests, 50 rows of 5 trials", Level, {}, 2000),
            ("Conditional tests, trials correlated 0.1", Power, {"correlation": 0.1}, 500),
        )
    ),
    *(
        Case(
            f"Hosmer-Lemeshow, {'weighted, ' * (method == 'weighted')}{family}{fault}",
            outcomes,
            partial(grouped, family=family, method=method),
            [target("test", known=CAUTIOUS * ((family, method) == ("multinomial", "chi2")))],
            {"family": family, "square": square},
            count,
        )
        for family, method, sets in (
            ("binomial", "chi2", 1000),
            ("ordinal", "chi2", 1000),
            ("multinomial", "chi2", 4000),
            ("multinomial", "weighted", 1500),
        )
        for fault, target, square, count in (
            ("", Level, 0.0, sets),
            (", a square left out", Power, 0.4, 200),
        )
    ),
    *(
        Case(title, generate, analyze, [target("test")], setting, count)
        for title, generate, analyze, target, setting, count in (
            ("Hosmer-Lemeshow, transitions", chain, transitions, Level, {}, 1500),
            ("Hosmer-Lemeshow, transitions, a cube for a line", chain, CUBIC, Power, {}, 200),
            ("Gu, Poisson GLMM", counts, gu, Level, {}, 1500),
            ("Gu, dispersion 0.3", counts, gu, Power, {"dispersion": 0.3}, 200),
            ("Hansen, trial A", TRIAL, hansen, Level, {}, 300),
            ("Hansen, dispersion 0.2", TRIAL, hansen, Power, {"dispersion": 0.2}, 60),
            ("Normal effects", counts, normal, PooledLevel, {}, 1000),
            ("Effects with two peaks", counts, normal, PooledPower, {"peaks": 2}, 50),
        )
    ),
]
