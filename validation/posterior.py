"""Simulation-based calibration (Talts et al. 2018) of three posteriors sampled by NUTS.

Parameters are drawn from fixed priors by NumPy, data from those, and the truth's rank among the
posterior draws should then be uniform.
"""

import numpy as np
import pandas as pd

import bayeslong as bl
from bayeslong.engine import compat
from validation.harness import Case, Uniform

COUNTS = {"Intercept": (1.0, 0.5), "x": (0.0, 0.5), "zero~Intercept": (-1.0, 1.0)}
MIXED = {"Intercept": (1.0, 0.5), "x": (0.0, 0.5)}
SD, SD_SCALE = "sd~id|Intercept", 0.7
JOINT = {
    "x1": (0.0, 1.0),
    "x2": (0.0, 1.0),
    "variance~x1": (0.0, 0.3),
    "variance~x2": (0.0, 0.3),
    "correlation~Intercept": (1.1, 0.1),
    "correlation~lag": (0.2, 0.1),
}


def counts(random_seed):
    rng = np.random.default_rng(random_seed)
    a, b, zero = values = [rng.normal(*prior) for prior in COUNTS.values()]
    x = rng.normal(size=30)
    y = rng.poisson(np.exp(a + b * x)) * (rng.logistic(size=30) > zero)
    frame = pd.DataFrame({"x": x, "y": y})
    frame.attrs["truth"] = dict(zip(COUNTS, values, strict=True))
    return frame


def visits(random_seed):
    rng = np.random.default_rng(random_seed)
    mean, variance, angles = np.reshape([rng.normal(*prior) for prior in JOINT.values()], (3, 2))
    return bl.simulate.joint(
        5, coefficients=mean, variance=variance, correlation=angles, random_seed=rng
    )


def clusters(random_seed):
    rng, who = np.random.default_rng(random_seed), np.repeat(np.arange(12), 3)
    a, b, sd = *(rng.normal(*prior) for prior in MIXED.values()), abs(rng.normal(0, SD_SCALE))
    x = rng.normal(size=36)
    y = rng.poisson(np.exp(a + b * x + sd * rng.normal(size=12)[who]))
    frame = pd.DataFrame({"x": x, "y": y, "id": who})
    frame.attrs["truth"] = dict(zip([*MIXED, SD], (a, b, sd), strict=True))
    return frame


def _priors(table):
    pm = compat.pymc()
    return {name: pm.Normal.dist(*prior) for name, prior in table.items()}


def _ranks(model, truth, random_seed):
    posterior = model.sample(297, 100, 1, random_seed=random_seed, progressbar=False, loo_by=False)
    draws = posterior.draws[::3]  # ranks are uniform only among independent draws
    return {name: ((x < truth[name]).sum() + 0.5) / 100 for name, x in draws.items()}


def counts_ranks(data, random_seed):
    model = bl.GLM("y ~ x", data, family="poisson", zero_inflation="~ 1", priors=_priors(COUNTS))
    return _ranks(model, data.attrs["truth"], random_seed)


def mixed_ranks(data, random_seed):
    priors = _priors(MIXED) | {SD: compat.pymc().HalfNormal.dist(SD_SCALE)}
    model = bl.GLMM("y ~ x + (1 | id)", data, family="poisson", priors=priors)
    return _ranks(model, data.attrs["truth"], random_seed)


def joint_ranks(data, random_seed):
    options = {"subject": "subject", "time": "time", "variance": "0 + x1 + x2"}
    model = bl.JointModel("y ~ 0 + x1 + x2", data, priors=_priors(JOINT), **options)
    return _ranks(model, data.attrs["truth"], random_seed)


CASES = [
    Case(title, generate, analyze, [Uniform(name) for name in priors], replicates=400, smoke=1)
    for title, generate, analyze, priors in (
        ("Zero-inflated Poisson, 30 rows", counts, counts_ranks, COUNTS),
        ("Poisson mixed model, 12 subjects", clusters, mixed_ranks, [*MIXED, SD]),
        ("Joint model, 5 subjects", visits, joint_ranks, JOINT),
    )
]
