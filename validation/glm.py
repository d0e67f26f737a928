"""Generalised linear models: their intervals, the sparse-data tests, and the tests of check()."""

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, covered, interval
from validation.harness import Case, Coverage, Covers, Level, Power

SPARSE = ["Pearson", "Pearson, Edgeworth", "deviance", "deviance, Edgeworth", "Z1", "Z2", "Z3"]
SHAPE = ("link", "variance with the mean", "normality")
DESIGN = bl.simulate.regression


def sparse(data):
    fit = bl.GLM("y ~ x", data, family="binomial", trials="trials").fit()
    pearson, deviance = bl.gof.modified_pearson(fit), bl.gof.modified_deviance(fit)
    values = [x for test in (pearson, deviance) for x in (test.pvalue, test.pvalue_edgeworth)]
    values += [bl.gof.sparse_score(fit, version=version).pvalue for version in (1, 2, 3)]
    return {name: {"pvalue": value} for name, value in zip(SPARSE, values, strict=True)}


def _poisson(data, formula="y ~ x1", **options):
    return bl.GLM(formula, data, family="poisson").fit(**options)


def intervals(data):
    fit = _poisson(data)
    mean = covered(fit.predict(interval="confidence"), np.exp(1 - data["x1"]))
    return {x: interval(fit, "x1", -1, x) for x in ("wald", "profile")} | {"mean": mean}


def resampled(data, random_seed):
    rng = np.random.default_rng(random_seed)
    fit, new = _poisson(data), DESIGN(random_seed=rng)
    return {
        "bootstrap": interval(fit, "x1", -1, "bootstrap", rng),
        "new response": covered(fit.predict(new, interval="prediction"), new["y"]),
    }


def inflated(data):
    fit = bl.GLM("y ~ x1", data, family="negative_binomial", zero_inflation="~ 1").fit()
    return {"wald": interval(fit, "x1", -1)}


def robust(data):
    return {"robust": interval(_poisson(data, cov_type="robust"), "x1", -1)}


def clustered(data):
    fit = _poisson(data, "y ~ x1 + x2", cov_type="cluster", groups="subject")
    return {"cluster": interval(fit, "x1", data.attrs["truth"]["x1"])}


def wave(random_seed):
    rng = np.random.default_rng(random_seed)
    x = rng.uniform(-3, 3, 200)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(1 + np.sin(x)))})


def band(data):
    curve = np.sin(data["x"])
    return {
        "band": covered(_poisson(data, "y ~ s(x)").spline("s(x)", data["x"]), curve - curve.mean())
    }


def measurements(fault=0.0, random_seed=None):
    """A normal regression; `fault` bends its mean, skews its errors and widens them with x."""
    rng = np.random.default_rng(random_seed)
    x, noise = rng.normal(size=(2, 100))
    noise = (noise + fault * (noise**2 - 1)) * np.exp(fault * x)
    return pd.DataFrame({"x": x, "y": x + fault * x**2 + noise})


def shape(data):
    return bl.GLM("y ~ x", data).fit().check()


CASES = [
    Case(
        "Binomial, 50 rows of 5 trials", bl.simulate.sparse_binomial, sparse, [*map(Level, SPARSE)]
    ),
    Case(
        "The same, trials correlated 0.1",
        bl.simulate.sparse_binomial,
        sparse,
        [*map(Power, SPARSE)],
        {"correlation": 0.1},
    ),
    Case("Normal, n = 100", measurements, shape, [*map(Level, SHAPE)]),
    Case(
        "The same, bent, skewed and fanned",
        measurements,
        shape,
        [*map(Power, SHAPE)],
        {"fault": 0.15},
    ),
    Case(
        "Poisson, n = 50",
        DESIGN,
        intervals,
        [Coverage("wald"), Coverage("profile"), Covers("mean")],
    ),
    Case(
        "The same, resampled",
        DESIGN,
        resampled,
        [Coverage("bootstrap"), Covers("new response", within=(0.935, 1.0))],
        replicates=RESAMPLED,
        smoke=1,
    ),
    Case("Poisson with a spline, n = 200", wave, band, [Covers("band")]),
    Case(
        "Zero-inflated negative binomial, n = 200",
        DESIGN,
        inflated,
        [Coverage("wald")],
        {"n": 200, "dispersion": 0.2, "zero_inflation": 0.2},
    ),
    Case(
        "Poisson fit to over-dispersed counts, n = 2,000",
        DESIGN,
        robust,
        [Coverage("robust")],
        {"n": 2000, "dispersion": 0.03},
    ),
    Case(
        "Poisson fit to 100 AR(1) series", bl.simulate.count_panel, clustered, [Coverage("cluster")]
    ),
]
