"""The Cramér-von Mises test, on the trial of Hansen (2012) and on others."""

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, refits
from validation.harness import Case, Level, Near, Power
from validation.single_index import ONE_GROUP

TRIAL = bl.simulate.clinical_trial


def grid(dispersion=0.0, random_seed=None):
    rng, x = np.random.default_rng(random_seed), np.linspace(-1, 1, 80)
    own = rng.gamma(1 / dispersion, dispersion, 80) if dispersion else 1.0
    return pd.DataFrame({"x": x, "y": rng.poisson(own * np.exp(1 + 0.5 * x))})


def _test(model, random_seed):
    return {"W2": bl.gof.cramer_von_mises(model.fit(), **refits(random_seed))}


def counts(data, random_seed):
    return _test(bl.GLM("y ~ x", data, family="poisson"), random_seed)


def continuous(data, random_seed):
    return _test(bl.GLM("y ~ x", data), random_seed)


def index(data, random_seed):
    return _test(bl.SingleIndexModel("y ~ index(x1, x2, x3)", data, family="poisson"), random_seed)


def trial(data, random_seed):
    model = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson")
    return _test(model, random_seed)


CASES = [
    Case("Poisson GLM, n = 80", grid, counts, [Level("W2", reference=Near(0.05, 0.025))]),
    Case("The same, over-dispersed", grid, counts, [Power("W2")], {"dispersion": 0.25}, RESAMPLED),
    *(
        Case(
            f"Normal GLM, {errors} errors, n = 40",
            bl.simulate.log_concave,
            continuous,
            [target("W2")],
            {"errors": errors},
            2 * RESAMPLED,
        )
        for errors, target in (("normal", Level), ("gamma", Power))
    ),
    *(
        Case(title, bl.simulate.sine_bump, index, [target("W2")], setting, count, smoke=1)
        for title, target, setting, count in (
            ("Single index, 400 rows", Level, ONE_GROUP, 3 * RESAMPLED),
            ("Single index, over-dispersed", Power, ONE_GROUP | {"dispersion": 0.1}, RESAMPLED),
        )
    ),
    *(
        Case(
            f"Trial {parameters}, 4 a cell",
            TRIAL,
            trial,
            [Level("W2", reference=Near(rate, 0.025))],
            {"parameters": parameters},
        )
        for parameters, rate in (("A", 0.06), ("B", 0.063))
    ),
]
