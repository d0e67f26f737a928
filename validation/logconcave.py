"""The log-concave model's tests and intervals, on the design of Chen (2010, chapter 2)."""

import numpy as np

import bayeslong as bl
from validation.harness import Case, Coverage, Level, Mean, Power

SMALL = "small-sample bias, of which the fit warns"


def _fit(data, formula="y ~ x"):
    return bl.LogConcaveGLM(formula, data).fit()


def tests(data):
    fit = _fit(data)
    ratio = fit.lr_test()
    return {
        "lr": ratio,
        "lr, unwarned": ratio.pvalue < 0.05 and not ratio.notes,
        "wald": fit.test("x"),
    }


def intervals(data, random_seed):
    slope, rng = data.attrs["truth"]["x"], np.random.default_rng(random_seed)
    fit = _fit(data)
    new = bl.simulate.log_concave(200, slope=slope, random_seed=rng)
    predicted = fit.predict(new, interval="prediction")
    means = fit.predict(new, interval="confidence")
    return {
        "beta": fit.params["x"],
        "llf": fit.llf,
        "wald": {**fit.conf_int().loc["x"], "truth": slope},
        # The profile interval holds the values that the likelihood ratio does not reject.
        "profile covers": fit.lr_test({"x": slope}).pvalue > 0.05,
        "effect": {**fit.effects().loc["x"], "truth": slope},
        "mean covers": (slope * new["x"]).between(means["lower"], means["upper"]).mean(),
        "prediction covers": new["y"].between(predicted["lower"], predicted["upper"]).mean(),
    }


def idle_covariate(data, random_seed):
    noise = np.random.default_rng(random_seed).normal(size=len(data))
    ratio = _fit(data.assign(z=noise), "y ~ x + z").lr_test("z")
    return {"lr": ratio, "lr, unwarned": ratio.pvalue < 0.05 and not ratio.notes}


def permutation(data, random_seed):
    test = _fit(data).permutation_test(19, random_seed=random_seed, progressbar=False)
    return {"rejects": test.pvalue <= 0.05}


def bootstrap(data, random_seed):
    ends = _fit(data).conf_int(
        method="bootstrap", replicates=39, random_seed=random_seed, progressbar=False
    )
    return {"interval": {**ends.loc["x"], "truth": 2.0}}


def check(data, random_seed):
    found = _fit(data).check(replicates=19, random_seed=random_seed, progressbar=False)
    return {name: test.pvalue <= 0.05 for name, test in found.tests.items()}


def two_modes(random_seed):
    rng = np.random.default_rng(random_seed)
    data = bl.simulate.log_concave(100, slope=0.5, random_seed=rng)
    return data.assign(y=data["y"] + 5 * rng.integers(2, size=100))


def _coverages(known):
    within = (0.935, 0.965)
    return [
        Coverage("wald", known=known),
        Mean("profile covers", within=within, known=known),
        Coverage("effect", known=known),
        Mean("mean covers", within=within, known=known),
        Mean("prediction covers", within=within, known=known),
    ]


DESIGN = bl.simulate.log_concave
NOMINAL = (0.035, 0.065)
CASES = [
    Case(
        "No effect, n = 40",
        DESIGN,
        tests,
        [
            Level("lr", printed=0.069, reference=0.059, known="a borderline result warns"),
            Mean("lr, unwarned", within=NOMINAL),
            Level("wald"),
        ],
        setting={"slope": 0.0},
    ),
    Case(
        "Slope 0.5, n = 40, power",
        DESIGN,
        tests,
        [Power("lr", printed=0.964)],
        setting={"slope": 0.5},
        replicates=200,
    ),
    Case(
        "An idle covariate beside slope 2, n = 40",
        DESIGN,
        idle_covariate,
        [Level("lr", known="a borderline result warns"), Mean("lr, unwarned", within=NOMINAL)],
        replicates=500,
    ),
    Case(
        "Intervals, slope 2, n = 40",
        DESIGN,
        intervals,
        [
            Mean("beta", printed=2.29, reference=2.64),
            Mean("llf", printed=-42.97, reference=-48.1),
            *_coverages(SMALL),
        ],
        setting={"slope": 2.0},
        replicates=400,
    ),
    Case(
        "Intervals, slope 0.3, n = 400",
        DESIGN,
        intervals,
        [Mean("beta"), *_coverages("")],
        setting={"slope": 0.3, "n": 400},
        replicates=400,
    ),
    Case(
        "Permutation, no effect, gamma errors, n = 40",
        DESIGN,
        permutation,
        [Mean("rejects", within=NOMINAL)],
        setting={"slope": 0.0, "errors": "gamma"},
        replicates=100,
        smoke=1,
    ),
    Case(
        "Bootstrap interval, slope 2, n = 40",
        DESIGN,
        bootstrap,
        [Coverage("interval")],
        replicates=60,
        smoke=0,
    ),
    Case(
        "check(), slope 0.5, n = 40",
        DESIGN,
        check,
        [Mean(name, within=(0.0, 0.065)) for name in ("shape", "spread", "linearity")],
        setting={"slope": 0.5},
        replicates=100,
        smoke=1,
    ),
    Case(
        "check(), two modes, n = 100",
        two_modes,
        check,
        [Mean("shape", within=(0.5, 1.0))],
        replicates=20,
        smoke=0,
    ),
]
