"""The log-concave model's tests and intervals, on the design of Chen (2010, chapter 2)."""

import numpy as np

import bayeslong as bl
from bayeslong.models.logconcave.bootstrap import Bootstrap
from validation._outcomes import INTERVAL_REFITS, RESAMPLED, covered, interval, refits
from validation.harness import Case, Coverage, Covers, Level, Mean, Power

SMALL = "small-sample bias, of which the fit warns, naming the bootstrap"


def _fit(data, formula="y ~ x"):
    return bl.LogConcaveGLM(formula, data).fit()


def tests(data):
    fit = _fit(data)
    ratio = fit.lr_test()
    return {
        "lr": ratio,
        "lr, unwarned": ratio.pvalue < 0.05 and not ratio.notes,
        "wald": fit.test("x"),
        "score": bl.anova(_fit(data, "y ~ 1"), fit, "score"),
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
        "wald": interval(fit, "x", slope),
        # The profile interval holds the values that the likelihood ratio does not reject.
        "profile covers": fit.lr_test({"x": slope}).pvalue > 0.05,
        "effect": {**fit.effects().loc["x"], "truth": slope},
        "mean covers": covered(means, slope * new["x"]),
        "prediction covers": covered(predicted, new["y"]),
    }


def idle_covariate(data, random_seed):
    noise = np.random.default_rng(random_seed).normal(size=len(data))
    ratio = _fit(data.assign(z=noise), "y ~ x + z").lr_test("z")
    return {"lr": ratio, "lr, unwarned": ratio.pvalue < 0.05 and not ratio.notes}


def permutation(data, random_seed):
    return {"permutation": _fit(data).permutation_test(**refits(random_seed))}


def bootstrap(data, random_seed):
    """The intervals of ``method="bootstrap"``. One set of refits serves all four of them."""
    fit, rng = _fit(data), np.random.default_rng(random_seed)
    new = bl.simulate.log_concave(200, random_seed=rng)
    rows = fit.model.new_rows(new)[1]
    resampled = Bootstrap(fit.model, fit.estimate, **refits(rng, INTERVAL_REFITS))
    draws_and_truths = {
        "coefficient": (resampled.combinations(np.eye(1)), 2.0),
        "effect": (resampled.effects(), 2.0),
        "mean": (resampled.means(rows), 2.0 * new["x"]),
        "new response": (resampled.responses(rows), new["y"]),
    }
    return {
        name: np.mean((draws.min(axis=0) <= truth) & (truth <= draws.max(axis=0)))
        for name, (draws, truth) in draws_and_truths.items()
    }


def check(data, random_seed):
    return _fit(data).check(**refits(random_seed))


def faulty(random_seed):
    """Two modes, which lie further apart as x rises, about a mean that bends."""
    rng = np.random.default_rng(random_seed)
    data = bl.simulate.log_concave(100, slope=0.5, random_seed=rng)
    x = data["x"]
    return data.assign(y=data["y"] + 0.7 * x**2 + (2.5 + 0.5 * x) * rng.choice([-1, 1], 100))


def _coverages(known):
    shares = (Covers(f"{x} covers", known=known) for x in ("profile", "mean", "prediction"))
    return [Coverage("wald", known=known), Coverage("effect", known=known), *shares]


CHECKS = ("shape", "spread", "linearity")
DESIGN = bl.simulate.log_concave
NOMINAL = (0.035, 0.065)
CASES = [
    Case(
        "No effect, n = 40",
        DESIGN,
        tests,
        [
            Level("lr", reference=0.059, known="a borderline result warns"),
            Mean("lr, unwarned", within=NOMINAL),
            Level("wald"),
            Level("score"),
        ],
        setting={"slope": 0.0},
    ),
    Case(
        "Slope 0.5, n = 40, power",
        DESIGN,
        tests,
        [Power("lr"), Power("wald"), Power("score")],
        setting={"slope": 0.5},
    ),
    Case(
        "An idle covariate beside slope 2, n = 40",
        DESIGN,
        idle_covariate,
        [Level("lr", known="a borderline result warns"), Mean("lr, unwarned", within=NOMINAL)],
    ),
    Case(
        "Intervals, slope 2, n = 40",
        DESIGN,
        intervals,
        [
            Mean("beta", reference=2.64),
            Mean("llf", reference=-48.1),
            *_coverages(SMALL),
        ],
        setting={"slope": 2.0},
    ),
    Case(
        "Intervals, slope 0.3, n = 400",
        DESIGN,
        intervals,
        [Mean("beta"), *_coverages("")],
        setting={"slope": 0.3, "n": 400},
    ),
    *(
        Case(title, DESIGN, permutation, [target("permutation")], setting, RESAMPLED, smoke=1)
        for title, target, setting in (
            ("No effect, gamma errors, n = 40", Level, {"slope": 0.0, "errors": "gamma"}),
            ("Slope 0.5, n = 40", Power, {"slope": 0.5}),
        )
    ),
    Case(
        "Bootstrap intervals, slope 2, n = 40",
        DESIGN,
        bootstrap,
        [Covers(name) for name in ("coefficient", "effect", "mean", "new response")],
        replicates=300,
        smoke=0,
    ),
    Case(
        "check(), slope 0.5, n = 40",
        DESIGN,
        check,
        [*map(Level, CHECKS)],
        {"slope": 0.5},
        RESAMPLED,
        smoke=1,
    ),
    Case(
        "check(), two modes, fanned and bent",
        faulty,
        check,
        [*map(Power, CHECKS)],
        {},
        RESAMPLED,
        smoke=0,
    ),
]
