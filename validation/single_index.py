"""The single-index model on the designs of Chen (2010, section 3.5)."""

import numpy as np
from scipy import special

import bayeslong as bl
from validation._outcomes import INTERVAL_REFITS, RESAMPLED, refits
from validation.harness import Case, Coverage, Level, Mean, Near, Power, Spread

FORMULA = "y ~ index(x1, x2, x3) + (1 | group)"
NAMES = ["index~x1", "index~x2", "index~x3"]
TRUE = 1 / np.sqrt(3)
ONE_GROUP = {"groups": 1, "size": 400, "group_variance": 0.0}


def _fit(data, **options):
    return bl.SingleIndexModel(FORMULA, data, family="poisson").fit(**options)


def whole(data):
    fit, y, mean = _fit(data), data["y"], data["true_mean"]
    return {
        "fit": fit,
        "standard error": fit.bse[NAMES].mean(),
        "direction within 3 degrees": fit.direction.sum() * TRUE > np.cos(np.radians(3)),
        "squared error": ((fit.direction - TRUE) ** 2).to_dict(),
        "group variance": fit.params["sd~group|Intercept"] ** 2,
        "deviance": fit.deviance,
        "deviance of the true means": 2 * special.kl_div(y, mean).sum(),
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
    return fit.conf_int(method="bootstrap", names="index", **refits(random_seed, INTERVAL_REFITS))


def against_linear(data):
    linear = bl.GLM("y ~ x1 + x2 + x3", data, family="poisson").fit()
    fit = bl.SingleIndexModel("y ~ index(x1, x2, x3)", data, family="poisson").fit(method="ml")
    return {"lr": bl.anova(linear, fit)}


CASES = [
    Case(
        "Sine bump, 12 groups of 200",
        bl.simulate.sine_bump,
        whole,
        [
            Mean("direction within 3 degrees", reference=1, within=(0.99, 1)),
            *(Coverage(f"fit: {name}", reference=Near(0.957, 0.05)) for name in NAMES),
            *(
                Mean(f"fit: {name}", printed=Near(mean, 0.01))
                for name, mean in zip(NAMES, (0.5813, 0.5754, 0.5742), strict=True)
            ),
            *(
                Mean(f"squared error: {name}", printed=bound, within=(0, bound))
                for name, bound in (("x1", 0.0007), ("x2", 0.0004), ("x3", 0.0004))
            ),
            *(Spread(f"fit: {name}", reference=Near(0.0121, 0.003)) for name in NAMES),
            Mean("standard error", reference=Near(0.0122, 0.001)),
            Mean("group variance", reference=Near(0.505, 0.07)),
            Mean("deviance", printed=Near(2492.9, 60), reference=Near(2523.4, 30)),
            Mean(
                "deviance of the true means", printed=Near(2530.9, 60), reference=Near(2542.3, 30)
            ),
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
        setting=ONE_GROUP,
        replicates=RESAMPLED,
        smoke=1,
    ),
    *(
        Case(
            f"Against the GLM, {shape} mean, {size} rows",
            bl.simulate.sine_bump,
            against_linear,
            [target("lr")],
            setting=ONE_GROUP | {"shape": shape, "size": size},
            smoke=1,
        )
        for shape, size, target in (("linear", 400, Level), ("sine", 100, Power))
    ),
]
