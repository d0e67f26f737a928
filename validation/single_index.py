"""The single-index model on the designs of Chen (2010, section 3.5)."""

import numpy as np

import bayeslong as bl
from validation.harness import Bias, Case, Coverage, Level, Mean, Power

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
NAMES = ["index~x1", "index~x2", "index~x3"]
TRUE = 1 / np.sqrt(3)


def _fit(data, **options):
    return bl.SingleIndexModel(FORMULA, data, family="poisson").fit(**options)


def whole(data):
    fit = _fit(data)
    return {
        "fit": fit,
        "direction within 3 degrees": fit.direction.sum() * TRUE > np.cos(np.radians(3)),
        "squared error of x1": (fit.direction["x1"] - TRUE) ** 2,
        "group variance": fit.params["sd~group|Intercept"] ** 2,
        "deviance": fit.deviance,
        "Wald, true x1 and x2": fit.test(dict.fromkeys(NAMES[:2], TRUE)),
        "Wald, x1 = 0.55": fit.test({NAMES[0]: 0.55}),
        "check": fit.check(),
    }


def robust(data):
    fit = _fit(data, cov_type="robust")
    return {"sandwich": fit, "check": fit.check()}


def checks(data):
    return _fit(data).check()


def bootstrap(data, random_seed):
    fit = bl.SingleIndexModel("y ~ index(x1, x2, x3)", data, family="poisson").fit()
    # With 39 refits, the smallest and the largest are a 95% interval.
    options = {"replicates": 39, "random_seed": random_seed, "progressbar": False}
    return fit.conf_int(method="bootstrap", names="index", **options)


CASES = [
    Case(
        "Sine bump, 12 groups of 200",
        bl.simulate.sine_bump,
        whole,
        [
            Mean("direction within 3 degrees", reference=1, within=(0.99, 1)),
            *(Coverage(f"fit: {name}", reference=0.957) for name in NAMES),
            Bias("fit: index~x1", printed=0.0039),
            Mean("squared error of x1", printed=0.0007, reference=0.00015, within=(0, 0.0004)),
            Mean("group variance", reference=0.505, within=(0.435, 0.575)),
            Mean("deviance", printed=2492.9, reference=2523.4, within=(2493, 2553)),
            Level("Wald, true x1 and x2"),
            Power("Wald, x1 = 0.55"),
            Level("check: one index"),
            Level("check: over-dispersion"),
        ],
    ),
    Case(
        "Sine bump, 12 groups of 50, over-dispersed (c = 0.1)",
        bl.simulate.sine_bump,
        robust,
        [Coverage("sandwich: index~x1"), Power("check: over-dispersion")],
        setting={"size": 50, "dispersion": 0.1},
    ),
    Case(
        "Additive mean, 12 groups of 20",
        bl.simulate.sine_bump,
        checks,
        [Power("one index")],
        setting={"size": 20, "shape": "additive"},
        smoke=1,
    ),
    Case(
        "Sine bump, 400 rows, bootstrap",
        bl.simulate.sine_bump,
        bootstrap,
        [Coverage(name) for name in NAMES],
        setting={"groups": 1, "size": 400, "group_variance": 0.0},
        replicates=200,
        smoke=1,
    ),
]
