"""Intervals of generalised linear models, and the sparse-data and Cramér-von Mises tests."""

import bayeslong as bl
from validation.harness import Case, Coverage, Level, Power

SPARSE = ["Pearson", "Pearson, Edgeworth", "deviance", "deviance, Edgeworth", "Z3"]


def sparse(data):
    fit = bl.GLM("y ~ x", data, family="binomial", trials="trials").fit()
    pearson, deviance = bl.gof.modified_pearson(fit), bl.gof.modified_deviance(fit)
    values = [x for test in (pearson, deviance) for x in (test.pvalue, test.pvalue_edgeworth)]
    values.append(bl.gof.sparse_score(fit, version=3).pvalue)
    return {name: {"pvalue": value} for name, value in zip(SPARSE, values, strict=True)}


def slope(fit, method="wald"):
    return fit.conf_int(method=method, names="x1").iloc[0].to_dict() | {"truth": -1.0}


def inflated(data):
    fit = bl.GLM("y ~ x1", data, family="negative_binomial", zero_inflation="~ 1").fit()
    return {"Wald": slope(fit)}


def profiled(data):
    return {"profile": slope(bl.GLM("y ~ x1", data, family="poisson").fit(), "profile")}


def robust(data):
    model = bl.GLM("y ~ x1", data, family="poisson")
    return {"robust": slope(model.fit(cov_type="robust"))}


def bootstrapped(fit, random_seed, refits=19):
    """With 19 refits the level can be exactly 5%, though the power is less than with more."""
    return {CVM: bl.gof.cramer_von_mises(fit, refits, random_seed, progressbar=False)}


def plain(data, random_seed):
    return bootstrapped(bl.GLM("y ~ x1", data, family="poisson").fit(), random_seed)


def mixed(data, random_seed, refits=19):
    fit = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()
    return bootstrapped(fit, random_seed, refits)


def mixed_for_power(data, random_seed):
    return mixed(data, random_seed, 59)


CVM, TRIAL = "Cramér-von Mises", bl.simulate.clinical_trial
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
    Case("Poisson, n = 50", bl.simulate.regression, profiled, [Coverage("profile")]),
    Case(
        "Zero-inflated negative binomial, n = 200",
        bl.simulate.regression,
        inflated,
        [Coverage("Wald")],
        {"n": 200, "dispersion": 0.2, "zero_inflation": 0.2},
    ),
    Case(
        "Poisson fit to over-dispersed counts, n = 2,000",
        bl.simulate.regression,
        robust,
        [Coverage("robust")],
        {"n": 2000, "dispersion": 0.03},
    ),
    Case(
        "Poisson GLM, n = 80",
        bl.simulate.regression,
        plain,
        [Level(CVM, reference=0.05)],
        {"n": 80, "coefficients": (1.0, 0.5)},
        replicates=400,
    ),
    Case("Trial A, 4 a cell", TRIAL, mixed, [Level(CVM, printed=0.044, reference=0.06)], {}, 200),
    Case(
        "Trial B, 4 a cell",
        TRIAL,
        mixed,
        [Level(CVM, printed=0.04, reference=0.063)],
        {"parameters": "B"},
        200,
    ),
    Case(
        "Trial A, 4 a cell, negative binomial of size 5",
        TRIAL,
        mixed_for_power,
        [Power(CVM, printed=0.857)],
        {"dispersion": 0.2},
        100,
        smoke=0,
    ),
]
