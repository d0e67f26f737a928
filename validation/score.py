"""Score tests of dispersion and zeros, and the tests of `bayeslong.anova`."""

from functools import partial

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, nested, refits
from validation.harness import Case, Level, Power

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


def large_counts(slope=0.0, zero_inflation=0.0, random_seed=None):
    """50 Poisson counts with mean 6 exp(slope x), for x from -1 to 1."""
    rng, x = np.random.default_rng(random_seed), np.linspace(-1, 1, 50)
    y = rng.poisson(6 * np.exp(slope * x)) * (rng.random(50) >= zero_inflation)
    return pd.DataFrame({"x": x, "y": y})


def rare_zeros(data, random_seed, formula="y ~ 1"):
    """The bootstrap has many refits, since the p-value of a single zero is often near 5%."""
    null = fit(data, "poisson", formula)
    normal = gof.zero_inflation(null)
    if data["y"].all():  # with no zeros, the test cannot find too many
        return {"normal": normal, "bootstrap": {"pvalue": 1.0}}
    return {"normal": normal, "bootstrap": gof.zero_inflation(null, **refits(random_seed, 199))}


def bootstrapped(data, random_seed):
    fits = fit(data, "poisson", "y ~ x1"), fit(data, "poisson", "y ~ x1 + x2")
    return {"lr": bl.anova(*fits, **refits(random_seed))}


def spline(data):
    fits = fit(data, "poisson", "y ~ x1"), fit(data, "poisson", "y ~ x1 + s(x2)")
    return nested(*fits)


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


_JUST_ABOVE = "warns of a p-value just above 0.05"
_RARE_LEVELS = [Level("normal", known="warns, and names the bootstrap"), Level("bootstrap")]
COUNTS = bl.simulate.counts
CASES = [
    Case(
        "Poisson(2), n = 100",
        COUNTS,
        plain,
        [*map(Level, ("dispersion", "zeros", "zeros, two-sided", "both"))],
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
        [Level("zeros"), Level("zeros, two-sided")],
        {"dispersion": 0.5},
    ),
    Case(
        "The same with mean 4 and 20% structural zeros",
        COUNTS,
        lambda data: given_zeros(data) | given_dispersion(data),
        [Power("dispersion"), Power("zeros")],
        {"mu": 4.0, "dispersion": 0.5, "zero_inflation": 0.2},
    ),
    Case("Rare zeros: Poisson(6), n = 50", large_counts, rare_zeros, _RARE_LEVELS),
    Case(
        "Rare zeros, with a covariate",
        large_counts,
        partial(rare_zeros, formula="y ~ x"),
        _RARE_LEVELS,
        {"slope": 0.2},
    ),
    Case(
        "Rare zeros, and 4% structural ones",
        large_counts,
        rare_zeros,
        [Power("normal"), Power("bootstrap")],
        {"zero_inflation": 0.04},
        100,
        smoke=1,
    ),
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
