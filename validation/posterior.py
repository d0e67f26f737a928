"""Simulation-based calibration (Talts et al. 2018) of two posteriors sampled by NUTS.

Parameters are drawn from fixed priors by NumPy, data from those, and the truth's rank among the
posterior draws should then be uniform.
"""

import numpy as np
import pandas as pd

import bayeslong as bl
from bayeslong.engine import compat
from validation.harness import Case, Uniform

COUNTS = {"Intercept": (1.0, 0.5), "x": (0.0, 0.5), "zero~Intercept": (-1.0, 1.0)}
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


def _priors(table):
    pm = compat.pymc()
    return {name: pm.Normal.dist(*prior) for name, prior in table.items()}


def _ranks(model, truth, random_seed):
    posterior = model.sample(99, 100, 1, random_seed=random_seed, progressbar=False, loo_by=False)
    return {name: ((x < truth[name]).sum() + 0.5) / 100 for name, x in posterior.draws.items()}


def counts_ranks(data, random_seed):
    model = bl.GLM("y ~ x", data, family="poisson", zero_inflation="~ 1", priors=_priors(COUNTS))
    return _ranks(model, data.attrs["truth"], random_seed)


def joint_ranks(data, random_seed):
    options = {"subject": "subject", "time": "time", "variance": "0 + x1 + x2"}
    model = bl.JointModel("y ~ 0 + x1 + x2", data, priors=_priors(JOINT), **options)
    return _ranks(model, data.attrs["truth"], random_seed)


CASES = [
    Case(title, generate, analyze, [Uniform(name) for name in priors], smoke=1)
    for title, generate, analyze, priors in (
        ("Zero-inflated Poisson, 30 rows", counts, counts_ranks, COUNTS),
        ("Joint model, 5 subjects", visits, joint_ranks, JOINT),
    )
]
