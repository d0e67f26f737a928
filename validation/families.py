"""The further families: their intervals, and the tests of check() that are theirs alone."""

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import interval
from validation.harness import Case, Coverage, Level, Power

ODDS, SLOPE = "proportional odds", 0.5
RESPONSES = {
    "ordinal": {"family": "ordinal"},
    "hurdle": {"family": "negative_binomial", "hurdle": "~ 1"},
    "censored": {"censored": "side"},
    "t": {"family": "student_t"},
    "tweedie": {"family": "tweedie"},
}


def ratings(subjects=200, visits=1, cuts=(-1.5, -0.5, 0.5, 1.5), spread=0.0, random_seed=None):
    """Ordinal responses whose odds are proportional, unless the arms differ in log `spread`."""
    rng, subject = np.random.default_rng(random_seed), np.arange(subjects).repeat(visits)
    x, arm = rng.normal(size=len(subject)), subject % 2
    latent = x + arm - 0.5 + np.exp(spread * arm) * rng.logistic(size=len(x))
    latent += (visits > 1) * rng.normal(size=subjects)[subject]
    return pd.DataFrame({"y": np.digitize(latent, cuts), "x": x, "arm": arm, "subject": subject})


def odds(data):
    return {ODDS: bl.GLM("y ~ x + arm", data, family="ordinal").fit().check()[ODDS]}


def mixed_odds(data):
    fit = bl.GLMM("y ~ x + arm + (1 | subject)", data, family="ordinal").fit()
    return {ODDS: fit.check()[ODDS]}


def responses(random_seed):
    """200 rows of each of the `RESPONSES`, with one slope."""
    rng = np.random.default_rng(random_seed)
    x = rng.normal(size=200)
    eta = 1 + SLOPE * x
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(eta)), (100, len(x)))
    first_positive = counts[(counts > 0).argmax(axis=0), np.arange(len(x))]
    latent = eta + rng.normal(size=len(x))
    columns = {
        "ordinal": np.digitize(eta + rng.logistic(size=len(x)), [0, 1, 2]),
        "hurdle": first_positive * (rng.random(len(x)) > 0.3),
        "censored": np.maximum(latent, 0.5),
        "t": eta + rng.standard_t(4, len(x)),
        "tweedie": rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2)),
    }
    return pd.DataFrame({"x": x, "side": -1 * (latent < 0.5), **columns})


def slopes(data):
    return {
        name: interval(bl.GLM(f"{name} ~ x", data, **options).fit(), "x", SLOPE)
        for name, options in RESPONSES.items()
    }


RARE, REPEATED = {"cuts": (-4.5, -1, 1, 4.5)}, {"subjects": 60, "visits": 5}
CASES = [
    Case("Five categories, n = 200", ratings, odds, [Level(ODDS)]),
    Case("The same, with 3% in each end category", ratings, odds, [Level(ODDS)], RARE),
    Case("One arm's scale 1.6 times the other's", ratings, odds, [Power(ODDS)], {"spread": 0.47}),
    Case("Mixed, 60 subjects of 5", ratings, mixed_odds, [Level(ODDS)], REPEATED),
    Case("The same, with rare end categories", ratings, mixed_odds, [Level(ODDS)], REPEATED | RARE),
    Case("Wald intervals of a slope, n = 200", responses, slopes, [*map(Coverage, RESPONSES)]),
]
