"""Outcomes that several areas measure in the same way."""

import bayeslong as bl

#: With 19 refits a test can have a level of exactly 5%, though less power than with more.
TEST_REFITS = 19
#: The smallest and the largest of 39 refits are a 95% interval.
INTERVAL_REFITS = 39
#: The data sets of a setting in which each is resampled.
RESAMPLED = 200


def refits(random_seed, replicates=TEST_REFITS):
    """The options of a quiet bootstrap."""
    return {"replicates": replicates, "random_seed": random_seed, "progressbar": False}


def interval(fit, name, truth, method=None, random_seed=None):
    """One parameter's interval, beside its true value."""
    ends = fit.conf_int(method=method, names=name, **refits(random_seed, INTERVAL_REFITS))
    return {**ends.loc[name], "estimate": fit.params[name], "truth": truth}


def covered(band, truth):
    """The share of the rows of `band` whose limits hold `truth`."""
    return ((band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())).mean()


def nested(smaller, larger, tests=("score", "wald", "lr")):
    return {test: bl.anova(smaller, larger, test) for test in tests}
