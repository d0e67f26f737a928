"""Score tests on the designs of Deng (2001), and covariate tests on those of Mamun (2019)."""

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, nested, refits
from validation.harness import Case, Level, Mean, Power

gof = bl.gof
TESTS = ("score", "wald", "lr")
TWO_SIDED = {"alternative": "two-sided"}


def fit(data, family, formula="y ~ 1", **options):
    trials = "trials" if "trials" in data else None
    return bl.GLM(formula, data, family=family, trials=trials, **options).fit()


def plain(data):
    null = fit(data, "binomial" if "trials" in data else "poisson")
    return {
        "dispersion": gof.overdispersion(null),
        "zeros": gof.zero_inflation(null),
        "zeros, two-sided": gof.zero_inflation(null, **TWO_SIDED),
        "both": gof.overdispersion_and_zero_inflation(null),
    }


def on_boundaries(data):
    null, dispersed = fit(data, "poisson"), fit(data, "negative_binomial")
    inflated = fit(data, "poisson", zero_inflation="~ 1")
    return {
        "dispersion given zeros": gof.overdispersion(inflated, **TWO_SIDED),
        "zeros given dispersion": gof.zero_inflation(dispersed, **TWO_SIDED),
        "lr, dispersion": bl.anova(null, dispersed),
        "lr, zeros": bl.anova(null, inflated),
        "wald, dispersion": bl.anova(null, dispersed, "wald"),
        "wald, zeros": bl.anova(null, inflated, "wald"),
        "first order": gof.zero_inflation(null, first_order=True, **TWO_SIDED),
    }


def given_zeros(data):
    return {"dispersion": gof.overdispersion(fit(data, "poisson", zero_inflation="~ 1"))}


def given_dispersion(data):
    null = fit(data, "negative_binomial")
    return {
        "zeros": gof.zero_inflation(null),
        "zeros, two-sided": gof.zero_inflation(null, **TWO_SIDED),
    }


def rare_zeros(data, random_seed):
    null = fit(data, "poisson")
    test = gof.zero_inflation(null, **refits(random_seed))
    return {"bootstrap": test.pvalue <= 0.05, "normal": {"pvalue": test.pvalue_asymptotic}}


def covariate(data, family):
    fits = fit(data, family, "y ~ x1"), fit(data, family, "y ~ x1 + x2")
    return nested(*fits, (*TESTS, *["f"] * (family == "gaussian")))


def bootstrapped(data, random_seed):
    fits = fit(data, "poisson", "y ~ x1"), fit(data, "poisson", "y ~ x1 + x2")
    return {"lr": bl.anova(*fits, **refits(random_seed))}


def spline(data):
    fits = fit(data, "poisson", "y ~ x1"), fit(data, "poisson", "y ~ x1 + s(x2)")
    return nested(*fits)


def forward(data):
    terms = bl.select.forward(bl.GLM("y ~ x1 + x2 + x3 + x4", data, family="poisson")).terms
    return {"x1 chosen": "x1" in terms, "x2 chosen": "x2" in terms}


def clusters(spread=0.0, slope=0.0, random_seed=None):
    rng, group = np.random.default_rng(random_seed), np.repeat(np.arange(50), 5)
    chance = 1 / (1 + np.exp(-spread * rng.normal(size=50)[group]))
    y = rng.random(250) < chance
    return pd.DataFrame({"y": y, "x": rng.normal(size=250) + slope * y, "g": group})


def mixed(data, formula):
    return bl.GLMM(formula, data, family="binomial").fit()


def variance(data):
    return {"lr": bl.anova(fit(data, "binomial"), mixed(data, "y ~ (1 | g)"))}


def mixed_covariate(data):
    fits = mixed(data, "y ~ (1 | g)"), mixed(data, "y ~ x + (1 | g)")
    return nested(*fits)


def covariate_case(title, family, targets, **setting):
    setting["family"] = family
    return Case(title, bl.simulate.regression, covariate, targets, setting, smoke=1)


_JUST_ABOVE = "warns of a p-value just above 0.05"
COUNTS = bl.simulate.counts
CASES = [
    Case(
        "Poisson(2), n = 100",
        COUNTS,
        plain,
        [
            Level("dispersion"),
            Level("zeros"),
            Level("zeros, two-sided", printed=0.0474),
            Level("both", printed=0.0487),
        ],
    ),
    Case(
        "10% structural zeros",
        COUNTS,
        plain,
        [Power("dispersion"), Power("zeros, two-sided", printed=0.4508), Power("both")],
        {"zero_inflation": 0.1},
    ),
    Case(
        "Binomial(10, 0.2), n = 100",
        COUNTS,
        plain,
        [Level("dispersion"), Level("zeros"), Level("both")],
        {"trials": 10},
    ),
    Case(
        "Poisson(2), estimates often on a boundary",
        COUNTS,
        on_boundaries,
        [
            Level("dispersion given zeros", reference=0.045),
            Level("zeros given dispersion", reference=0.052),
            Level("lr, dispersion"),
            Level("lr, zeros"),
            Level("wald, dispersion", known=_JUST_ABOVE),
            Level("wald, zeros", known=_JUST_ABOVE),
            Level("first order"),
        ],
    ),
    Case(
        "Mean 4, c = 0.2 and 5% structural zeros",
        COUNTS,
        on_boundaries,
        [Power(f"{test}, {part}") for test in ("lr", "wald") for part in ("dispersion", "zeros")]
        + [Power("first order")],
        {"mu": 4.0, "dispersion": 0.2, "zero_inflation": 0.05},
        smoke=1,
    ),
    Case(
        "Zero-inflated Poisson(2), 10%",
        COUNTS,
        given_zeros,
        [Level("dispersion")],
        {"zero_inflation": 0.1},
    ),
    Case(
        "Negative binomial(2), c = 0.5",
        COUNTS,
        given_dispersion,
        [Level("zeros"), Level("zeros, two-sided", printed=0.0487)],
        {"dispersion": 0.5},
    ),
    Case(
        "The same with mean 4 and 20% structural zeros",
        COUNTS,
        lambda data: given_zeros(data) | given_dispersion(data),
        [Power("dispersion"), Power("zeros")],
        {"mu": 4.0, "dispersion": 0.5, "zero_inflation": 0.2},
    ),
    Case(
        "Rare zeros: Poisson(6), n = 50",
        COUNTS,
        rare_zeros,
        [Mean("bootstrap", within=(0.0, 0.065)), Level("normal", known="warns in this setting")],
        {"n": 50, "mu": 6.0},
    ),
    covariate_case(
        "Normal, n = 50",
        "gaussian",
        [
            Level("score", printed=0.0561),
            Level("wald", printed=0.0577),
            Level("lr", printed=0.0609),
            Level("f", printed=0.0528),
        ],
    ),
    covariate_case("Normal, slope 0.5", "gaussian", [*map(Power, (*TESTS, "f"))], effect=0.5),
    *(
        Case(
            f"Poisson, slope {effect:g}, bootstrap",
            bl.simulate.regression,
            bootstrapped,
            [target("lr")],
            {"effect": effect},
            2 * RESAMPLED,
            smoke=1,
        )
        for effect, target in ((0.0, Level), (0.2, Power))
    ),
    covariate_case(
        "Negative binomial, n = 50",
        "negative_binomial",
        [Level(x, printed=p) for x, p in zip(TESTS, (0.0496, 0.0578, 0.0537), strict=True)],
        coefficients=(2.0, -0.3),
    ),
    covariate_case(
        "Negative binomial, slope 0.1",
        "negative_binomial",
        [Power(x, printed=p) for x, p in zip(TESTS, (0.401, 0.426, 0.416), strict=True)],
        coefficients=(2.0, -0.3),
        effect=0.1,
    ),
    covariate_case("Beta-binomial, n = 50", "beta_binomial", [Level(x) for x in TESTS]),
    Case(
        "An idle spline, n = 200",
        bl.simulate.regression,
        spline,
        [Level(x) for x in TESTS],
        {"n": 200},
    ),
    Case(
        "A spline for a slope of 0.1",
        bl.simulate.regression,
        spline,
        [Power(x) for x in TESTS],
        {"n": 200, "effect": 0.1},
    ),
    Case(
        "Forward selection, Poisson, n = 50",
        bl.simulate.selection,
        forward,
        [Mean("x1 chosen", within=(0.035, 0.065)), Mean("x2 chosen")],
    ),
    Case(
        "Logistic, 50 groups of 5, no variance",
        clusters,
        variance,
        [Level("lr", known=_JUST_ABOVE)],
    ),
    Case(
        "The same with sd 1.5, an idle covariate",
        clusters,
        mixed_covariate,
        [Level(x) for x in TESTS],
        {"spread": 1.5},
    ),
    Case(
        "The same with sd 0.8, and an active covariate",
        clusters,
        lambda data: {"variance": variance(data)["lr"]} | mixed_covariate(data),
        [Power(x) for x in ("variance", *TESTS)],
        {"spread": 0.8, "slope": 0.3},
    ),
]
